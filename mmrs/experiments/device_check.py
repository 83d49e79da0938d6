"""Checking a device: a network's forward and backward pass on it, against the CPU's, with its speed and memory."""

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
from ..models.layers.rewriting import to_channels_last, with_portable_pooling
from ..ops.modes import paths_of

IMAGES, SMALL_SIDE = 2, 128
_LOSS_SCALE = 1024  # keeps fp16 gradients from rounding to zero
# The largest relative errors of the logits and of the gradients that rounding alone explains.
TOLERANCES = {'fp32': (1e-3, 0.01), 'tf32': (0.02, 0.1), 'fp16': (0.02, 0.1), 'bf16': (0.08, 0.3)}
_MAX_OTHER_CHOICES = 0.2  # as a share, in fp32


@dataclass
class Verdict:
    """On one network in one precision."""

    precision: str
    logit_error: float | None = None
    gradient_error: float | None = None  # in fp32, of the worst part; else of the whole network
    worst_part: str = ''
    side: int = SMALL_SIDE  # of the images that were timed
    seconds: float | None = None  # None where they did not fit
    peak_bytes: int | None = None
    failure: str | None = None

    @property
    def agrees(self) -> bool:
        if self.logit_error is None or self.gradient_error is None or self.failure:
            return False
        logit_limit, gradient_limit = TOLERANCES[self.precision]
        return self.logit_error <= logit_limit and self.gradient_error <= gradient_limit


@dataclass
class _Pass:
    logits: Tensor
    gradients: dict[str, list[Tensor]]  # by part, such as 'backbone.swin'
    choices: list[Tensor]

    @property
    def all_gradients(self) -> list[Tensor]:
        return [gradient for part in self.gradients.values() for gradient in part]


class _SameChoices(TorchFunctionMode):
    """Notes which indices a pass picks and which values pass a ReLU. Given an earlier pass's, it goes on with those.

    Rounding may tip a near tie, and all that follows would differ though nothing is wrong.
    """

    def __init__(self, earlier: Sequence[Tensor] | None) -> None:
        super().__init__()
        self.earlier, self.own = earlier, list[Tensor]()

    def _chosen(self, own: Tensor) -> Tensor:
        self.own.append(own.to('cpu', copy=True))
        return own if self.earlier is None else self.earlier[len(self.own) - 1].to(own.device)

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (F.relu, Tensor.relu, Tensor.relu_):
            return args[0] * self._chosen(args[0] > 0)
        result = function(*args, **(kwargs or {}))
        if function in (Tensor.argmax, Tensor.argmin):
            return self._chosen(result)
        if function is Tensor.topk:
            return type(result)((result.values, self._chosen(result.indices)))
        return result


def _images(bands: int, side: int) -> Tensor:
    """Patches with some grain. Pure noise would have no clusters, and rounding would decide where pixels go."""
    patches = F.interpolate(torch.randn(IMAGES, bands, 4, 4), (side, side))
    return (patches + 0.2 * torch.randn_like(patches)).contiguous(memory_format=torch.channels_last)


@torch.no_grad()
def _test_model(config: Config, images: Tensor) -> nn.Module:
    """With random weights that use every op and do not magnify rounding, and with nothing random in its passes."""
    model = to_channels_last(with_portable_pooling(build_model(config.model))).eval()
    for weight in model.parameters():
        if not weight.any():  # gates and offsets start at zero, where their ops would not matter
            weight.normal_(std=0.3 / weight[0].numel() ** 0.5 if weight.ndim > 1 else 0.1)
    norms = [module for module in model.modules() if isinstance(module, BATCH_NORMS)]
    for norm in norms:
        norm.register_forward_pre_hook(_fit_scale)
    return model


def _fit_scale(norm: nn.BatchNorm2d, inputs: tuple[Tensor]) -> None:
    """Only on the first pass, which is the CPU's. One scale for all channels keeps a quiet one from being blown up."""
    if not hasattr(norm, 'is_fitted') and norm.running_var is not None:
        norm.running_var.fill_(inputs[0].detach().square().mean())
        norm.is_fitted = True  # type: ignore[assignment]


def _run(model: nn.Module, images: Tensor, compute: Compute) -> Tensor:
    """Forward and backward. The gradients are left on the weights."""
    model.zero_grad()
    with compute.in_use():
        with compute.autocast():
            logits = model(images).float()
        labels = torch.arange(len(logits), device=logits.device) % logits.shape[1]
        (_LOSS_SCALE * F.cross_entropy(logits, labels[:, None, None].expand_as(logits[:, 0]))).backward()
    return logits.detach()


def _recorded_pass(model: nn.Module, images: Tensor, compute: Compute, earlier: _Pass | None = None) -> _Pass:
    with _SameChoices(earlier.choices if earlier else None) as choices:
        logits = _run(model, images.to(compute.device), compute)
    gradients = defaultdict(list)
    for name, weight in model.named_parameters():
        if weight.grad is not None:
            gradients['.'.join(name.split('.')[:2])].append(weight.grad.cpu())
    return _Pass(logits.cpu(), gradients, choices.own)


def _relative_error(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """Of all the tensors as one vector."""
    errors = torch.stack([(ours - theirs).norm() for ours, theirs in zip(found, expected, strict=True)])
    size = torch.stack([tensor.norm() for tensor in expected]).norm()
    return float((errors.norm() / size.clamp(min=1e-30)).nan_to_num(torch.inf, torch.inf))


def _compare(found: _Pass, expected: _Pass, verdict: Verdict) -> None:
    verdict.logit_error = _relative_error([found.logits], [expected.logits])
    errors = {part: _relative_error(found.gradients[part], values) for part, values in expected.gradients.items()}
    verdict.gradient_error, verdict.worst_part = max((error, part) for part, error in errors.items())
    if verdict.precision != 'fp32':  # with fewer digits, a part with small gradients is off even where all is well
        verdict.gradient_error = _relative_error(found.all_gradients, expected.all_gradients)
        return
    for ours, theirs in zip(found.choices, expected.choices, strict=True):
        if (ours != theirs).float().mean() > _MAX_OTHER_CHOICES:
            verdict.failure = 'a comparison, argmax, argmin or topk chooses otherwise than on the CPU'


def _time(model: nn.Module, images: Tensor, compute: Compute, verdict: Verdict) -> None:
    try:
        images = images.to(compute.device)
        if verdict.side != SMALL_SIDE:  # the first pass at a size loads kernels
            _run(model, images, compute)
        compute.synchronize()
        compute.reset_peak_memory()
        start = time.perf_counter()
        _run(model, images, compute)
        compute.synchronize()
        verdict.seconds, verdict.peak_bytes = time.perf_counter() - start, compute.peak_memory()
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise


@contextmanager
def _other_kernels() -> Iterator[None]:
    """A CPU would agree with itself whatever was wrong. So its reference takes our GPU code, and no oneDNN."""
    earlier, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False  # type: ignore[assignment]
    try:
        with paths_of('cuda'):
            yield
    finally:
        torch.backends.mkldnn.enabled = earlier


def check_network(config: Config, computes: Sequence[Compute]) -> Iterator[Verdict]:
    """One verdict for each of ``computes``, which share a device."""
    torch.manual_seed(0)
    card, is_cpu = ModelCard.from_config(config.model, {}), computes[0].is_cpu
    images = _images(len(card.bands), SMALL_SIDE)
    model = _test_model(config, images)
    with _other_kernels() if is_cpu else nullcontext():
        expected = _recorded_pass(model, images, Compute(torch.device('cpu')))
    model.zero_grad()

    side = SMALL_SIDE if is_cpu else card.window[0]
    for compute in computes:
        verdict = Verdict(compute.precision, side=side)
        try:
            _compare(_recorded_pass(model.to(compute.device), images, compute, expected), expected, verdict)
            _time(model, _images(len(card.bands), side), compute, verdict)
        except Exception as error:  # one broken op must not hide the other rows
            verdict.failure = f'{type(error).__name__}: {first_line(error)}'
        yield verdict
