"""Wrappers for the private mmengine APIs that mmrs uses outside its subclasses, with fallbacks where possible."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mmengine.optim import OptimWrapper
from mmengine.runner import CheckpointLoader, Runner
from mmengine.visualization import Visualizer


def is_training(runner: Runner) -> bool:
    """Return whether the runner has built its optimiser, as only training does.

    The training loop would not tell, since ``EarlyStoppingHook`` builds it in a test too.
    """
    return isinstance(getattr(runner, 'optim_wrapper', None), OptimWrapper)


def list_vis_backends(visualizer: Visualizer) -> list[Any]:
    """Return a visualiser's backends, or none if this mmengine keeps them elsewhere."""
    return list(getattr(visualizer, '_vis_backends', {}).values())


def get_load_from(runner: Runner) -> str | None:
    """Return the runner's ``load_from``, falling back to the config's."""
    return getattr(runner, '_load_from', runner.cfg.get('load_from'))


def has_loaded(runner: Runner) -> bool:
    """Return whether the runner has loaded its checkpoint."""
    return getattr(runner, '_has_loaded', False)


def mark_loaded(runner: Runner) -> None:
    """Mark the checkpoint as loaded, so that mmengine does not unpickle the file itself."""
    runner._has_loaded = True


def set_epoch_and_iter(runner: Runner, epoch: int, iteration: int) -> None:
    """Set the training loop's epoch and iteration.

    There is no fallback, so this raises an error rather than let a run silently start again.
    """
    runner.train_loop._epoch, runner.train_loop._iter = epoch, iteration
    if runner.iter != iteration:
        raise RuntimeError('Cannot resume with this version of mmengine. Install one that docs/install.md lists.')


def reseed(runner: Runner, seed: int) -> None:
    """Seed the run again, keeping its other ``randomness`` settings."""
    settings = getattr(runner, '_randomness_cfg', None) or runner.cfg.get('randomness') or {}
    settings['seed'] = seed
    runner.set_randomness(**settings)


def accumulative_counts(wrapper: OptimWrapper) -> int:
    """Return the number of backward passes per update, falling back to 1."""
    return getattr(wrapper, '_accumulative_counts', 1)


def set_accumulative_counts(wrapper: OptimWrapper, count: int) -> None:
    wrapper._accumulative_counts = count


@contextmanager
def override_checkpoint_loader(read: Callable[[str], dict[str, Any]]) -> Iterator[None]:
    """Make mmengine read checkpoints with ``read``, within the context.

    Backbones load pretrained weights through ``CheckpointLoader.load_checkpoint``, which would unpickle them unsafely.
    The public ``register_scheme`` cannot be undone, so it would also affect later runs of plain mmseg.
    """
    original = vars(CheckpointLoader)['load_checkpoint']
    CheckpointLoader.load_checkpoint = staticmethod(lambda filename, *args, **kwargs: read(filename))
    try:
        yield
    finally:
        CheckpointLoader.load_checkpoint = original
