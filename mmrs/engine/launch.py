"""Training or testing a config."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch.distributed
from mmengine.config import Config
from mmseg.registry import DATASETS, RUNNERS

from ..common.config import nested_dicts, propagate_data_root, wrap_config_errors
from ..common.errors import InputError
from ..common.locks import lock_file, lock_folder
from ..common.safe_load import trust_checkpoints
from ..datasets.catalog import require_dataset
from ..evaluation.report import METRICS_FILE


def _require_data(config: Config, stage: str) -> None:
    """Check that the dataset exists before a large model is built, since missing data is the commonest error."""
    if not config.get(f'{stage}_dataloader'):
        raise InputError(f'{config.filename} has no {stage}_dataloader. Give a complete config, not a _base_ file.')
    dataloader = config[f'{stage}_dataloader']
    propagate_data_root(config, dataloader)
    for dataset in nested_dicts(dataloader):
        dataset_type = DATASETS.module_dict.get(dataset.get('type'))
        if hasattr(dataset_type, 'facts') and 'data_root' in dataset:
            require_dataset(Path(str(dataset['data_root'])), dataset_type.facts, dataset.get('bands'))


@contextmanager
def _lock_results(config: Config, stage: str) -> Iterator[None]:
    """Lock what a stage writes. Testing leaves the work folder free, so that it can run beside a training."""
    with ExitStack() as stack:
        if work_dir := config.get('work_dir'):
            lock, path = (lock_folder, work_dir) if stage == 'train' else (lock_file, Path(work_dir, METRICS_FILE))
            stack.enter_context(lock(path, shared=True))
        for metric in nested_dicts(config.get(f'{stage}_evaluator')):
            if folder := metric.get('output_dir'):
                stack.enter_context(lock_file(Path(folder, METRICS_FILE), shared=True))
        yield


def run_stage(config: Config, stage: str, trust: bool = False) -> Any:
    """Run the ``stage`` of a config, 'train' or 'test', and return the runner's result.

    A config without ``runner_type`` gets ``SceneRunner``, so that mmseg's configs also load checkpoints safely.
    """
    _require_data(config, stage)
    config.runner_type = config.get('runner_type', 'SceneRunner')
    with _lock_results(config, stage), trust_checkpoints(trust):
        with wrap_config_errors(config.filename):
            runner = RUNNERS.get(config.runner_type).from_cfg(config)
            getattr(runner, f'{stage}_loop')  # build the loop here, so that its errors are blamed on the config
        result = getattr(runner, stage)()
    if torch.distributed.is_initialized():
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()
    return result
