"""The start of a run's log: the environment, the device and batch size, and warnings if they do not suit the config."""

import io
import logging
import platform
import sys
from typing import Any

import torch
from mmengine.runner import Runner

from ..common.advice import advise
from ..common.device.compute import Compute
from ..common.env import installed_stacks, installed_version
from ..common.errors import first_line
from .activation_checkpointing import describe_checkpointing
from .checkpointing import unwrap_model
from .loops.train_loops import ResumableTrainLoop
from .memory import memory_warning
from .private_mmengine import accumulative_counts


def write_log_in_utf8(logger: logging.Logger) -> None:
    """Make a logger write its files in UTF-8, and escape what the terminal's code page cannot show."""
    for handler in logger.handlers:
        stream = getattr(handler, 'stream', None)
        if isinstance(handler, logging.FileHandler):
            handler.encoding, handler.errors = 'utf-8', 'backslashreplace'  # for when it opens the file again
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding=handler.encoding, errors=handler.errors)
        elif isinstance(stream, io.TextIOWrapper) and stream.errors == 'strict':
            stream.reconfigure(errors='backslashreplace')


def log_environment(runner: Runner, env_cfg: dict[str, Any], failure: Exception) -> None:
    """Log the versions and the config, in place of mmengine's report, which ended in ``failure``."""
    facts = {
        'Platform': platform.platform(),
        'Python': sys.version.replace('\n', ''),
        'Compiler': f'n/a ({first_line(failure)})',
        'PyTorch': torch.__version__,
        'TorchVision': installed_version('torchvision'),
        **{name: version for versions in installed_stacks().values() for name, version in versions.items()},
        **env_cfg,
        'seed': runner.seed,
        'Distributed launcher': runner.launcher,
        'Processes': runner.world_size,
    }
    rule, lines = '-' * 60, ''.join(f'    {name}: {value}\n' for name, value in facts.items())
    runner.logger.info(f'\n{rule}\nSystem environment:\n{lines}{rule}\n')
    if runner.cfg:
        runner.logger.info(f'Config:\n{runner.cfg.pretty_text}')


def _local_batch_size(runner: Runner) -> int:
    loader = runner.train_dataloader
    return loader.batch_size or getattr(loader.batch_sampler, 'batch_size', 1)


def _batches_per_update(runner: Runner) -> int:
    wrapper = runner.optim_wrapper
    return wrapper.get('accumulative_counts', 1) if isinstance(wrapper, dict) else accumulative_counts(wrapper)


def _recipe_batch_size(runner: Runner) -> int | None:
    """Return the total batch size that the config is tuned for, or None for mmseg's, which give it per GPU."""
    if isinstance(runner.train_loop, ResumableTrainLoop):
        in_config = runner.cfg.get('train_dataloader', {}).get('batch_size')
        return runner.cfg.get('recipe_batch_size', in_config)
    return None


def _warn_about_memory(runner: Runner, compute: Compute, batch_size: int, accumulate: int) -> None:
    if runner.cfg.get('checkpoint_activations'):
        message, covers_backbone = describe_checkpointing(unwrap_model(runner))
        (runner.logger.info if covers_backbone else runner.logger.warning)(message)
    try:
        warning = memory_warning(runner.cfg, compute, batch_size, accumulate, compute.free_memory())
    except Exception as error:  # a model that cannot run on the meta device may still train
        runner.logger.debug(f'Could not estimate the memory that training needs: {first_line(error)}')
        return
    if warning:
        runner.logger.warning(warning)


def log_training_start(runner: Runner, compute: Compute) -> None:
    """Log the device and the effective batch size, and warn if the batch is not the config's or will not fit."""
    if runner.rank:
        return
    batch_size, processes = _local_batch_size(runner), runner.world_size
    accumulate = getattr(runner.train_loop, 'accumulate', 1)
    effective = batch_size * processes * _batches_per_update(runner)
    details = []
    if processes > 1:
        details.append(f'{batch_size} in each of {processes} processes')
    if accumulate > 1:
        details.append(f'accumulated in {accumulate} parts')
    details.append(f'loader workers: {runner.train_dataloader.num_workers}')
    runner.logger.info(f'Training on {compute}, with an effective batch of {effective} ({"; ".join(details)})')

    tuned = _recipe_batch_size(runner)
    if tuned and effective != tuned:
        batch = advise(f'--batch-size {tuned}', f'a total batch size of {tuned}')
        remedy = batch if tuned % processes == 0 else f'a number of processes that divides {tuned}'
        runner.logger.warning(
            f"The effective batch is {effective}, but the config's learning rate and schedule are for {tuned}. "
            f'To match them, train with {remedy}.'
        )
    _warn_about_memory(runner, compute, batch_size, accumulate)
