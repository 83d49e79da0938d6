"""A network's costs on one window: counted parameters and FLOPs, and measured time and memory."""

import copy
import json
import weakref
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...checkpoints.builder import build_embedded_model, describe_network, model_config, restore_segmentor, trust_config
from ...checkpoints.card import ModelCard
from ...checkpoints.format import Checkpoint
from ...common.custom_imports import has_own_modules
from ...common.device.compute import Compute, adaptive_num_threads, measure_median_seconds
from ...common.dist import get_dist_info
from ...common.errors import InputError, first_line, is_out_of_memory, logger
from ...common.files import write_json
from ...inference.backends.torch_backend import TorchBackend
from ...sources.cache_key import cache_key
from ..complexity import count_model_macs, count_parameters
from .runs import Run

_COUNTS_FILE = 'counts.json'


@dataclass(frozen=True)
class Costs:
    """The costs of predicting one window, without the auxiliary head, which prediction does not run."""

    window: list[int]
    parameters: int
    layer_macs: int  # in convolutions and linear layers
    attention_macs: int  # in matrix products between activations, which papers leave out
    # The last two are None if the network was not built here, and its counts are those that its test recorded.
    seconds: float | None  # the median latency of one forward pass
    memory: int | None  # peak bytes, including the weights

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
    except Exception as error:  # a user's module may raise anything
        cause = 'out of memory' if is_out_of_memory(error) else first_line(error)
        logger.warning(f'The costs of {name} are left blank: {error if isinstance(error, InputError) else f"{cause}."}')
        return None


def record_costs(config: Config) -> None:
    """Note a tested network's parameters and FLOPs in its work folder, if it has modules of the user's own.

    ``mmrs compare`` imports nothing on a run's word, so it could not count them itself.
    """

    def count() -> Costs:
        segmentor, card = build_embedded_model(model_cfg, config.filename), ModelCard.from_config(model_cfg, {})
        parameters, macs = count_parameters(segmentor), count_model_macs(segmentor, len(card.bands), card.window)
        return Costs(card.window, parameters, macs.layers, macs.products, None, None)

    if has_own_modules(config) and get_dist_info().rank == 0:
        model_cfg, key = model_config(config), cache_key((trust_config(config),))
        if costs := try_measure(config.filename, count):
            write_json(Path(config.work_dir, _COUNTS_FILE), {'network': key, 'costs': asdict(costs)})


def _read_recorded_costs(run: Run) -> Costs | None:
    """Return what :func:`record_costs` noted, if it is of the network that the run tested."""
    model_cfg = run.config.get('model') or {}
    key = cache_key((describe_network(model_cfg.get('module', model_cfg)),))
    for folder in (run.folder, run.folder.parent):  # a timestamped folder is inside its work folder
        with suppress(OSError, ValueError, KeyError, TypeError):
            content = json.loads((folder / _COUNTS_FILE).read_bytes())
            counts = [int(content['costs'][name]) for name in ('parameters', 'layer_macs', 'attention_macs')]
            height, width = map(int, content['costs']['window'])
            if content['network'] == key:
                return Costs([height, width], counts[0], counts[1], counts[2], None, None)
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

    def measure() -> Costs:
        try:
            segmentor, card = _load_network(run)
        except InputError as error:
            if (recorded := _read_recorded_costs(run)) is None:
                raise
            logger.warning(f'The time and memory of {run.folder} are left blank: {error}')
            return recorded
        return measure_costs(segmentor, card, compute)

    return try_measure(run.folder, measure)
