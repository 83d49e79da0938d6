"""Every private name of mmengine that mmrs needs outside its subclasses, each with what happens where it is gone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mmengine.optim import OptimWrapper
from mmengine.runner import BaseLoop, CheckpointLoader, Runner


def is_training(runner: Runner) -> bool:
    """Whether its training loop has been built. Asking ``runner.train_loop`` would build it. Else False."""
    return isinstance(getattr(runner, '_train_loop', None), BaseLoop)


def checkpoint_to_load(runner: Runner) -> str | None:
    """Else what the config says, which is where a runner usually has it from."""
    return getattr(runner, '_load_from', runner.cfg.get('load_from'))


def has_loaded(runner: Runner) -> bool:
    return getattr(runner, '_has_loaded', False)


def mark_loaded(runner: Runner) -> None:
    """So that mmengine does not unpickle the file itself."""
    runner._has_loaded = True


def set_position(runner: Runner, epoch: int, iteration: int) -> None:
    """There is no other way, so a loop that does not take it must not start again in silence."""
    runner.train_loop._epoch, runner.train_loop._iter = epoch, iteration
    if runner.iter != iteration:
        raise RuntimeError('This mmengine does not let a run resume. Install a version that docs/install.md lists.')


def reseed(runner: Runner, seed: int) -> None:
    """With the run's other settings for randomness, or else those of its config."""
    settings = getattr(runner, '_randomness_cfg', None) or runner.cfg.get('randomness') or {}
    settings['seed'] = seed
    runner.set_randomness(**settings)


def accumulative_counts(wrapper: OptimWrapper) -> int:
    """The backward passes for each update. Else 1."""
    return getattr(wrapper, '_accumulative_counts', 1)


def set_accumulative_counts(wrapper: OptimWrapper, count: int) -> None:
    wrapper._accumulative_counts = count


@contextmanager
def checkpoints_read_by(read: Callable[[str], dict[str, Any]]) -> Iterator[None]:
    """Stock backbones, and users' own, get their pretrained weights from this one method, which would unpickle them.

    mmengine's public way, registering a scheme, could not be undone, and so would change how stock runs behave.
    """
    stock = vars(CheckpointLoader)['load_checkpoint']
    CheckpointLoader.load_checkpoint = staticmethod(lambda filename, *args, **kwargs: read(filename))
    try:
        yield
    finally:
        CheckpointLoader.load_checkpoint = stock
