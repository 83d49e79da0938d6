"""Hooks that save and load checkpoints safely."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from mmengine.dist import is_main_process
from mmengine.hooks import CheckpointHook, Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS

from ...checkpoints.format import list_checkpoints
from ...common.errors import InputError, format_list
from ...common.files import write_text
from ...evaluation.results import MONITORED_METRICS
from ..band_order import match_band_order
from ..checkpoint_match import check_stock_loop_order
from ..checkpointing import load_weights, unwrap_model
from ..distributed import average_buffers
from ..private_mmengine import get_load_from, has_loaded, is_training


@HOOKS.register_module()
class SafeCheckpointHook(CheckpointHook):
    """A ``CheckpointHook`` that deletes an old checkpoint only once the new one is completely written.

    mmengine's hook, whose arguments it takes, deletes before it writes. ``save_best`` needs no ``rule`` for any score
    of ``SceneMetric`` or ``IoUMetric``.
    """

    def _init_rule(self, rules: list[str | None], key_indicators: list[str]) -> None:
        self.greater_keys: list[str] = [*self.greater_keys, *MONITORED_METRICS]
        try:
            super()._init_rule(rules, key_indicators)
        except ValueError as error:
            raise InputError(
                f'save_best={format_list(map(repr, key_indicators))} names a score that is not known. Use one of '
                f"{format_list(MONITORED_METRICS, 20)}, or give rule='greater' or 'less' for a metric of your own."
            ) from error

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
                    with suppress(PermissionError):  # Windows keeps a file that is open; the next save tries again
                        old.unlink()


@HOOKS.register_module()
class SafeLoadHook(Hook):
    """A hook that makes mmengine's ``Runner`` load a checkpoint for testing without running any code in it.

    It is needed because mmseg's test.py ignores ``runner_type``.
    """

    priority = 'LOWEST'  # other hooks, such as EMAHook, must be set up before they are shown the checkpoint

    def before_run(self, runner: Runner) -> None:
        source = get_load_from(runner)
        is_safe_already = hasattr(runner, 'compute')  # a SceneRunner
        if source and not (is_safe_already or has_loaded(runner) or is_training(runner)):
            match_band_order(runner, 'test', None)
            load_weights(runner, source)
            check_stock_loop_order(runner, 'test')
