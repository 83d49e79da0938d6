"""The training dataloader's settings that depend on the machine: batch size per rank, workers and pinned memory."""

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
from ..common.device.ram import available_memory
from ..common.errors import InputError
from .distributed import count_local_processes

_SHARED_MEMORY = Path('/dev/shm')
_BATCHES_PER_WORKER = 3  # two prefetched, and one being loaded


def _pin_memory(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.pin_memory()
    if isinstance(value, BaseDataElement):
        value.set_data({name: _pin_memory(item) for name, item in value.items()})
        return value
    if isinstance(value, dict):
        return {key: _pin_memory(item) for key, item in value.items()}
    return [_pin_memory(item) for item in value] if isinstance(value, list) else value


@dataclass
class PinnableBatch:
    """A batch wrapper that also pins the labels, since torch does not look inside mmseg's data samples."""

    batch: Any

    def pin_memory(self) -> 'PinnableBatch':
        return PinnableBatch(_pin_memory(self.batch))


def collate_pinnable(collate: Callable[[list[Any]], Any], samples: list[Any]) -> PinnableBatch:
    return PinnableBatch(collate(samples))


def batch_size_per_rank(total: int, num_processes: int) -> int:
    if total % num_processes:
        lower = total - total % num_processes
        choices = f'{lower} or {lower + num_processes}' if lower else str(num_processes)
        raise InputError(
            f'--batch-size {total} cannot be divided equally among {num_processes} processes. Give {choices}.'
        )
    return total // num_processes


def _choose_num_workers(compute: Compute, num_processes: int, batch_bytes: int) -> int:
    """Return the number of workers that the cores allow and whose batches fit into shared memory.

    Docker's /dev/shm has only 64 MB by default, and a worker dies when it is full. What it holds also counts against
    a limit on RAM.
    """
    shared_bytes = shutil.disk_usage(_SHARED_MEMORY).free if _SHARED_MEMORY.is_dir() else math.inf
    free_bytes = min(shared_bytes, available_memory()) / num_processes
    return int(min(compute.loader_workers(num_processes), free_bytes / (_BATCHES_PER_WORKER * batch_bytes)))


def configure_dataloader(loader_cfg: dict[str, Any], config: Config, compute: Compute, num_processes: int) -> None:
    """Apply ``total_batch_size`` in place. With a ``WindowSampler``, fill in ``num_workers`` and ``pin_memory``."""
    if config.get('total_batch_size'):
        loader_cfg['batch_size'] = batch_size_per_rank(config.total_batch_size, num_processes)
    if 'WindowSampler' not in str(loader_cfg.get('sampler')):
        return
    loader_cfg.setdefault('pin_memory', compute.is_cuda)
    if 'num_workers' not in loader_cfg:
        preprocessor = config.get('model', {}).get('data_preprocessor') or {}
        num_bands = len(preprocessor.get('mean') or 'RGB')
        height, width = preprocessor.get('size') or (512, 512)
        sample_bytes = (4 * num_bands + 8) * height * width  # float32 pixels and int64 labels
        batch_bytes = loader_cfg.get('batch_size', 1) * sample_bytes
        loader_cfg['num_workers'] = _choose_num_workers(compute, count_local_processes(), batch_bytes)
    if not loader_cfg['num_workers']:
        loader_cfg.pop('prefetch_factor', None)  # torch refuses it without workers
