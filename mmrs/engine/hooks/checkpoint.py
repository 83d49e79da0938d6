"""Hooks that save and load checkpoints safely."""

from pathlib import Path
from typing import Any

from mmengine.dist import is_main_process
from mmengine.hooks import CheckpointHook, Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS

from ...checkpoints.format import list_checkpoints
from ...common.files import write_text
from ..checkpointing import load_weights, unwrap_model
from ..distributed import average_buffers
from ..private_mmengine import get_load_from, has_loaded, is_training


@HOOKS.register_module()
class SafeCheckpointHook(CheckpointHook):
    """A ``CheckpointHook`` that deletes an old checkpoint only once the new one is completely written.

    mmengine's hook, whose arguments it takes, deletes before it writes.
    """

    def _save_checkpoint_with_step(self, runner: Runner, step: int, meta: dict[str, Any]) -> None:
        average_buffers(unwrap_model(runner))
        path = Path(self.out_dir, self.filename_tmpl.format(step))
        self.last_ckpt = str(path)
        options = {'save_optimizer': self.save_optimizer, 'save_param_scheduler': self.save_param_scheduler}
        runner.save_checkpoint(self.out_dir, path.name, meta=meta, by_epoch=self.by_epoch, **options)
        if is_main_process():
            write_text(Path(runner.work_dir, 'last_checkpoint'), self.last_ckpt)
            saved = list_checkpoints(self.out_dir)
            if self.max_keep_ckpts > 0 and path in saved:
                for old in saved[saved.index(path) + self.max_keep_ckpts :]:
                    old.unlink()


@HOOKS.register_module()
class SafeLoadHook(Hook):
    """A hook that makes mmengine's ``Runner`` load a checkpoint for testing without running any code in it.

    It is needed because mmseg's test.py ignores ``runner_type``.
    """

    priority = 'HIGHEST'

    def before_run(self, runner: Runner) -> None:
        source = get_load_from(runner)
        if source and not has_loaded(runner) and not is_training(runner):
            load_weights(runner, source)
