"""What a run starts from: a checkpoint of its own, another run's weights, or nothing."""

import shutil
from pathlib import Path

from mmengine.dist import barrier, is_main_process
from mmengine.runner import Runner

from ..checkpoints.format import numbered_checkpoints
from ..common.files import remove_partial_files
from ..common.safe_load import DamagedFileError
from .training_state import load_weights


def checkpoint_folder(runner: Runner) -> Path:
    """Where the checkpoint hook will write. It works that out itself only after the run has resumed."""
    hook = runner.cfg.get('default_hooks', {}).get('checkpoint') or {}
    chosen = hook.get('out_dir')
    if chosen and chosen != runner.work_dir:
        return Path(chosen, Path(runner.work_dir).name)
    return Path(runner.work_dir)


def own_checkpoints(runner: Runner) -> list[Path]:
    """The newest first."""
    return numbered_checkpoints(checkpoint_folder(runner))


def _resume_newest(runner: Runner) -> None:
    *newer, oldest = own_checkpoints(runner)
    for path in newer:
        try:
            runner.resume(str(path))
            return
        except DamagedFileError as error:
            runner.logger.warning(f'{error} Falling back to the checkpoint before it.')
    runner.resume(str(oldest))


def _set_earlier_run_aside(runner: Runner) -> None:
    """A new run would overwrite its checkpoints, and a later --resume would mix the two."""
    folder, earlier = checkpoint_folder(runner), own_checkpoints(runner)
    barrier()
    if earlier and is_main_process():
        aside = folder / f'before_{runner.timestamp}'
        aside.mkdir(exist_ok=True)
        for path in (*earlier, *Path(runner.work_dir).glob('curves.*'), *folder.glob('best_*.pth')):
            shutil.move(path, aside / path.name)
        runner.logger.warning(
            f"Moved an earlier run's checkpoints to {aside}. To continue a run instead, pass --resume."
        )


def start_training(runner: Runner, load_from: str | None, resume: bool) -> None:
    folder = checkpoint_folder(runner)
    if is_main_process():
        remove_partial_files(folder, 'iter_')
    # After a fine-tuning run has saved, --resume means that run, not the weights that it began with.
    names_own = load_from and Path(load_from).resolve().parent == folder.resolve()
    if resume and own_checkpoints(runner) and not names_own:
        _resume_newest(runner)
    elif resume and load_from:
        runner.resume(load_from)
    else:
        if resume:
            runner.logger.warning(f'{folder} has no checkpoint to resume from. Starting from the beginning.')
        if load_from:
            load_weights(runner, str(load_from), fine_tuning=True)
        _set_earlier_run_aside(runner)
