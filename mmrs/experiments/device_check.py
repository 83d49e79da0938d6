"""Checking a device: a network's forward and backward pass is compared with the CPU's, and timed."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from mmengine.config import Config
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..checkpoints.builder import build_model
from ..checkpoints.card import ModelCard
from ..common.device.compute import Compute
from ..common.errors import first_line, is_out_of_memory
from ..common.private_torch import BATCH_NORMS
from ..models.layers.rewriting import replace_adaptive_pooling, to_channels_last
from ..ops.modes import imitate_device

BATCH_SIZE = 2
CHECK_SIDE = 128  # the side of the images whose results are compared
_LOSS_SCALE = 1024  # keeps fp16 gradients from rounding to zero
# For each precision, the maximum relative errors (logits, gradients) that rounding can explain.
TOLERANCES = {'fp32': (1e-3, 0.01), 'tf32': (0.02, 0.1), 'fp16': (0.02, 0.1), 'bf16': (0.08, 0.3)}
_MAX_CHOICE_MISMATCH = 0.2  # the fraction of an op's discrete choices that may differ from the CPU's, in fp32


@dataclass
class CheckResult:
    """The result of checking one network in one precision."""

    precision: str
    logit_error: float | None = None
    gradient_error: float | None = None  # in fp32, the largest of any submodule; otherwise the whole network's
    worst_module: str = ''  # the submodule with the largest gradient error
    side: int = CHECK_SIDE  # the side of the timed images
    seconds: float | None = None  # None if the timed batch did not fit in memory
    peak_bytes: int | None = None
    failure: str | None = None

    @property
    def agrees(self) -> bool:
        """Whether the pass ran, and its errors are within the precision's tolerances."""
        if self.logit_error is None or self.gradient_error is None or self.failure:
            return False
        logit_limit, gradient_limit = TOLERANCES[self.precision]
        return self.logit_error <= logit_limit and self.gradient_error <= gradient_limit


@dataclass
class _Pass:
    """The results of one forward and backward pass."""

    logits: Tensor
    gradients: dict[str, list[Tensor]]  # keyed by submodule, such as 'backbone.swin'
    choices: list[Tensor]  # see _ReplayChoices

    @property
    def all_gradients(self) -> list[Tensor]:
        return [gradient for group in self.gradients.values() for gradient in group]


class _ReplayChoices(TorchFunctionMode):
    """A mode that records a pass's discrete choices (indices and ReLU masks), and replays a reference pass's.

    Without the replay, rounding could flip a near tie, and later layers would differ even on a sound device.
    """

    def __init__(self, reference: Sequence[Tensor] | None) -> None:
        super().__init__()
        self.reference, self.recorded = reference, list[Tensor]()

    def _choose(self, choice: Tensor) -> Tensor:
        self.recorded.append(choice.to('cpu', copy=True))
        return choice if self.reference is None else self.reference[len(self.recorded) - 1].to(choice.device)

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (F.relu, Tensor.relu, Tensor.relu_):
            return args[0] * self._choose(args[0] > 0)
        result = function(*args, **(kwargs or {}))
        if function in (Tensor.argmax, Tensor.argmin):
            return self._choose(result)
        if function is Tensor.topk:
            return type(result)((result.values, self._choose(result.indices)))
        return result


def _make_images(num_bands: int, side: int) -> Tensor:
    """Make images of noisy flat patches. On pure noise, rounding would decide a clustering layer's assignments."""
    patches = F.interpolate(torch.randn(BATCH_SIZE, num_bands, 4, 4), (side, side))
    return (patches + 0.2 * torch.randn_like(patches)).contiguous(memory_format=torch.channels_last)


@torch.no_grad()
def _build_test_model(config: Config, images: Tensor) -> nn.Module:
    """Build a deterministic model whose random weights use every op and do not magnify rounding."""
    model = to_channels_last(replace_adaptive_pooling(build_model(config.model))).eval()
    for weight in model.parameters():
        if not weight.any():  # gates and offsets start at zero, where their ops would not matter
            weight.normal_(std=0.3 / weight[0].numel() ** 0.5 if weight.ndim > 1 else 0.1)
    norms = [module for module in model.modules() if isinstance(module, BATCH_NORMS)]
    for norm in norms:
        norm.register_forward_pre_hook(_calibrate_norm)
    return model


def _calibrate_norm(norm: nn.BatchNorm2d, inputs: tuple[Tensor]) -> None:
    """Set a batch norm's running variance to the mean square of its first input, from the CPU's reference pass.

    All channels share the value, so that a channel with little variance is not amplified.
    """
    if not hasattr(norm, 'is_calibrated') and norm.running_var is not None:
        norm.running_var.fill_(inputs[0].detach().square().mean())
        norm.is_calibrated = True  # type: ignore[assignment]


def _forward_backward(model: nn.Module, images: Tensor, compute: Compute) -> Tensor:
    """Run forward and backward, and return the logits. The gradients are left on the weights."""
    model.zero_grad()
    with compute.activate():
        with compute.autocast():
            logits = model(images).float()
        labels = torch.arange(len(logits), device=logits.device) % logits.shape[1]
        (_LOSS_SCALE * F.cross_entropy(logits, labels[:, None, None].expand_as(logits[:, 0]))).backward()
    return logits.detach()


def _run_pass(model: nn.Module, images: Tensor, compute: Compute, reference: _Pass | None = None) -> _Pass:
    with _ReplayChoices(reference.choices if reference else None) as choices:
        logits = _forward_backward(model, images.to(compute.device), compute)
    gradients = defaultdict(list)
    for name, weight in model.named_parameters():
        if weight.grad is not None:
            gradients['.'.join(name.split('.')[:2])].append(weight.grad.cpu())
    return _Pass(logits.cpu(), gradients, choices.recorded)


def _relative_error(actual: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """Return the relative L2 error of all the tensors, taken as one vector."""
    errors = torch.stack([(ours - theirs).norm() for ours, theirs in zip(actual, expected, strict=True)])
    size = torch.stack([tensor.norm() for tensor in expected]).norm()
    return float((errors.norm() / size.clamp(min=1e-30)).nan_to_num(torch.inf, torch.inf))


def _record_errors(actual: _Pass, expected: _Pass, result: CheckResult) -> None:
    result.logit_error = _relative_error([actual.logits], [expected.logits])
    errors = {name: _relative_error(actual.gradients[name], values) for name, values in expected.gradients.items()}
    result.gradient_error, result.worst_module = max((error, name) for name, error in errors.items())
    if result.precision != 'fp32':  # in low precision, small gradients are inaccurate even on a sound device
        result.gradient_error = _relative_error(actual.all_gradients, expected.all_gradients)
        return
    for ours, theirs in zip(actual.choices, expected.choices, strict=True):
        if (ours != theirs).float().mean() > _MAX_CHOICE_MISMATCH:
            result.failure = 'a comparison, argmax, argmin or topk gives results that differ from those on the CPU'


def _record_speed(model: nn.Module, images: Tensor, compute: Compute, result: CheckResult) -> None:
    try:
        images = images.to(compute.device)
        if result.side != CHECK_SIDE:  # warm up, since a new input size loads new kernels
            _forward_backward(model, images, compute)
        compute.synchronize()
        compute.reset_peak_memory()
        start = time.perf_counter()
        _forward_backward(model, images, compute)
        compute.synchronize()
        result.seconds, result.peak_bytes = time.perf_counter() - start, compute.peak_memory()
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise


@contextmanager
def _reference_kernels() -> Iterator[None]:
    """Use the GPU code paths and disable oneDNN, so that checking a CPU does not compare the same code with itself."""
    was_enabled, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False  # type: ignore[assignment]
    try:
        with imitate_device('cuda'):
            yield
    finally:
        torch.backends.mkldnn.enabled = was_enabled


def check_network(config: Config, computes: Sequence[Compute]) -> Iterator[CheckResult]:
    """Check a network against the CPU, and yield a result for each of ``computes``: one device in each precision."""
    torch.manual_seed(0)
    card, is_cpu = ModelCard.from_config(config.model, {}), computes[0].is_cpu
    images = _make_images(len(card.bands), CHECK_SIDE)
    model = _build_test_model(config, images)
    with _reference_kernels() if is_cpu else nullcontext():
        expected = _run_pass(model, images, Compute(torch.device('cpu')))
    model.zero_grad()

    side = CHECK_SIDE if is_cpu else card.window[0]
    for compute in computes:
        result = CheckResult(compute.precision, side=side)
        try:
            _record_errors(_run_pass(model.to(compute.device), images, compute, expected), expected, result)
            _record_speed(model, _make_images(len(card.bands), side), compute, result)
        except Exception as error:  # one broken op must not hide the other rows
            result.failure = f'{type(error).__name__}: {first_line(error)}'
        yield result
