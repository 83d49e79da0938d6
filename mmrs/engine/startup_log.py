"""What a training says before it starts: its device and batch, and whether they suit the config."""

from mmengine.runner import Runner

from ..common.device.compute import Compute
from ..common.errors import first_line
from .loops.train_loops import ResumableTrainLoop
from .memory import memory_warning
from .private_mmengine import accumulative_counts


def _batch_of_one_process(runner: Runner) -> int:
    loader = runner.train_dataloader
    return loader.batch_size or getattr(loader.batch_sampler, 'batch_size', 1)


def _batches_an_update(runner: Runner) -> int:
    wrapper = runner.optim_wrapper
    return wrapper.get('accumulative_counts', 1) if isinstance(wrapper, dict) else accumulative_counts(wrapper)


def _recipe_batch(runner: Runner) -> int | None:
    """Our configs give the batch of the whole recipe. mmseg's give one GPU's, so theirs is not known."""
    if isinstance(runner.train_loop, ResumableTrainLoop):
        in_config = runner.cfg.get('train_dataloader', {}).get('batch_size')
        return runner.cfg.get('recipe_batch_size', in_config)
    return None


def _warn_about_memory(runner: Runner, compute: Compute, batch: int, parts: int) -> None:
    if runner.cfg.get('checkpoint_activations'):
        return  # the estimate does not cover it
    try:
        warning = memory_warning(runner.cfg, compute, batch, parts, compute.free_memory())
    except Exception as error:  # a model that needs values cannot be counted from shapes, but may well train
        runner.logger.debug(f'The memory that training needs is not known: {first_line(error)}')
        return
    if warning:
        runner.logger.warning(warning)


def log_training_start(runner: Runner, compute: Compute) -> None:
    if runner.rank:
        return
    batch, processes = _batch_of_one_process(runner), runner.world_size
    parts = getattr(runner.train_loop, 'accumulate', 1)
    effective = batch * processes * _batches_an_update(runner)
    details = []
    if processes > 1:
        details.append(f'{batch} in each of {processes} processes')
    if parts > 1:
        details.append(f'in {parts} parts')
    details.append(f'loader workers: {runner.train_dataloader.num_workers}')
    runner.logger.info(f'Training on {compute}, with an effective batch of {effective} ({"; ".join(details)})')

    recipe = _recipe_batch(runner)
    if recipe and effective != recipe:
        remedy = f'--batch-size {recipe}' if recipe % processes == 0 else f'a number of processes that divides {recipe}'
        runner.logger.warning(
            f"The effective batch is {effective}, but the config's learning rate and schedule are for {recipe}. "
            f'To follow its recipe, train with {remedy}.'
        )
    _warn_about_memory(runner, compute, batch, parts)
