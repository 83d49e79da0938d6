"""A network's costs on one window: counted parameters and FLOPs, and measured time and memory."""

import copy
import weakref
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...checkpoints.builder import build_embedded_model, restore_segmentor
from ...checkpoints.card import ModelCard
from ...checkpoints.format import Checkpoint
from ...common.device.compute import Compute, adaptive_num_threads, measure_median_seconds
from ...common.errors import InputError, first_line, is_out_of_memory, logger
from ...inference.backends.torch_backend import TorchBackend
from ..complexity import count_model_macs, count_parameters
from .runs import Run


@dataclass(frozen=True)
class Costs:
    """The costs of predicting one window, without the auxiliary head, which prediction does not run."""

    window: list[int]
    parameters: int
    layer_macs: int  # in convolutions and linear layers
    attention_macs: int  # in matrix products between activations, which papers leave out
    seconds: float  # the median latency of one forward pass
    memory: int  # peak bytes, including the weights

    @property
    def flops(self) -> int:
        return 2 * (self.layer_macs + self.attention_macs)

    def as_json(self) -> dict[str, Any]:
        return {**asdict(self), 'flops': self.flops}


def _tensors(values: Any) -> list[Tensor]:
    """Return the dense tensors among a function's arguments or results."""
    values = values if isinstance(values, list | tuple) else [values]
    return [x for x in values if isinstance(x, Tensor) and x.layout == torch.strided]


class _LiveTensors(TorchFunctionMode):
    """A mode that counts the bytes of new tensors for as long as they, or views of them, are alive."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._sizes: dict[int, int] = {}  # the bytes of each live storage, keyed by its data_ptr
        self._references: Counter[int] = Counter()

    def _release(self, address: int) -> None:
        self._references[address] -= 1
        if not self._references[address]:
            del self._sizes[address]

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        input_addresses = {tensor.untyped_storage().data_ptr() for tensor in _tensors(args)}
        for tensor in _tensors(result):
            storage = tensor.untyped_storage()
            address = storage.data_ptr()
            # Skip views of tensors that existed before, such as weights.
            if address in self._sizes or address not in input_addresses:
                self._sizes[address] = storage.nbytes()
                self._references[address] += 1
                weakref.finalize(tensor, self._release, address)
        self.peak = max(self.peak, sum(self._sizes.values()))
        return result


def peak_cpu_bytes(work: Callable[[], Any]) -> int:
    """Return the peak bytes of the tensors that ``work`` allocates. Unlike RSS, this ignores earlier allocations."""
    with _LiveTensors() as live:
        work()
    return live.peak


def measure_costs(segmentor: nn.Module, card: ModelCard, compute: Compute) -> Costs:
    """Measure the costs of one window, as in ``mmrs predict``. The segmentor is modified and cannot be reused."""
    parameters = count_parameters(segmentor)
    macs = count_model_macs(copy.deepcopy(segmentor), len(card.bands), card.window)
    backend = TorchBackend(segmentor.eval().to(compute.device), card, compute)
    noise = torch.randn(1, *card.window, len(card.bands), generator=torch.Generator().manual_seed(0))
    window = (noise * torch.tensor(card.std) + torch.tensor(card.mean)).to(compute.device).permute(0, 3, 1, 2)
    with adaptive_num_threads(), torch.inference_mode():
        backend(window)  # the first call packs weights and chooses kernels
        compute.reset_peak_memory()
        seconds = measure_median_seconds(lambda: backend(window), compute)
        # torch reports no peak on a CPU, so there add the fp32 weights to the peak of the activations.
        memory = compute.peak_memory() or 4 * parameters + peak_cpu_bytes(lambda: backend(window))
    return Costs(card.window, parameters, macs.layers, macs.products, seconds, memory)


def try_measure(name: object, measurement: Callable[[], Costs]) -> Costs | None:
    """Return the costs, or warn and return None if the network cannot run here, so that the report goes on."""
    try:
        return measurement()
    except (InputError, RuntimeError) as error:
        cause = 'out of memory' if is_out_of_memory(error) else first_line(error)
        logger.warning(f'The costs of {name} are left blank: {cause}.')
        return None


def _load_network(run: Run) -> tuple[nn.Module, ModelCard]:
    """Build a run's network, with its weights if the checkpoint is still there."""
    if run.checkpoint:
        return restore_segmentor(Checkpoint.read(run.checkpoint), None)[:2]
    model_cfg = run.config['model'].get('module', run.config['model'])  # unwrap a TTA model's config
    return build_embedded_model(model_cfg, run.folder), ModelCard.from_config(model_cfg, {})


def measure_run(run: Run, compute: Compute) -> Costs | None:
    """Return a run's costs, or None if its network is unknown (another tool's predictions) or cannot run here."""
    if not run.checkpoint and 'model' not in run.config:
        return None
    return try_measure(run.folder, lambda: measure_costs(*_load_network(run), compute))
