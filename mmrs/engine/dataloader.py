"""The training loader's settings that depend on the machine: its share of the batch, its workers and pinned memory."""

import math
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.structures import BaseDataElement
from torch import Tensor

from ..common.device.compute import Compute
from ..common.errors import InputError
from .distributed import processes_on_this_machine

_SHARED_MEMORY = Path('/dev/shm')
_BATCHES_A_WORKER = 3  # two fetched ahead, and one being made


def _pinned(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.pin_memory()
    if isinstance(value, BaseDataElement):
        value.set_data({name: _pinned(item) for name, item in value.items()})
        return value
    if isinstance(value, dict):
        return {key: _pinned(item) for key, item in value.items()}
    return [_pinned(item) for item in value] if isinstance(value, list) else value


@dataclass
class Pinnable:
    """A batch for torch's pinning thread, which by itself would pass over the labels inside mmseg's samples."""

    batch: Any

    def pin_memory(self) -> 'Pinnable':
        return Pinnable(_pinned(self.batch))


def collate_pinnable(collate: Callable[[list[Any]], Any], samples: list[Any]) -> Pinnable:
    return Pinnable(collate(samples))


def share_of_batch(total: int, processes: int) -> int:
    if total % processes:
        lower = total - total % processes
        choices = f'{lower} or {lower + processes}' if lower else str(processes)
        raise InputError(f'--batch-size {total} cannot be shared equally among {processes} processes. Give {choices}.')
    return total // processes


def choose_workers(compute: Compute, processes: int, batch_bytes: int) -> int:
    """From the cores, and no more than fit into shared memory: Docker gives 64 MB, and a worker dies past it."""
    room = shutil.disk_usage(_SHARED_MEMORY).free / processes if _SHARED_MEMORY.is_dir() else math.inf
    return int(min(compute.loader_workers(processes), room / (_BATCHES_A_WORKER * batch_bytes)))


def configure_dataloader(settings: dict[str, Any], config: Config, compute: Compute, processes: int) -> None:
    """Apply ``total_batch_size``, and fill in what the config of a loader of our windows leaves open."""
    if config.get('total_batch_size'):
        settings['batch_size'] = share_of_batch(config.total_batch_size, processes)
    if 'WindowSampler' not in str(settings.get('sampler')):
        return
    settings.setdefault('pin_memory', compute.is_cuda)
    if 'num_workers' not in settings:
        preprocessor = config.get('model', {}).get('data_preprocessor') or {}
        bands, (height, width) = len(preprocessor.get('mean') or 'RGB'), preprocessor.get('size') or (512, 512)
        sample_bytes = (4 * bands + 8) * height * width  # float32 pixels and int64 labels
        batch_bytes = settings.get('batch_size', 1) * sample_bytes
        settings['num_workers'] = choose_workers(compute, processes_on_this_machine(), batch_bytes)
    if not settings['num_workers']:
        settings.pop('prefetch_factor', None)  # torch refuses it without workers
