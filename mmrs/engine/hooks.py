"""The hooks that our configs name."""

import json
import math
from pathlib import Path
from typing import Any

import mmcv
from mmengine.dist import is_main_process, master_only
from mmengine.hooks import CheckpointHook, Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS

from ..checkpoints.format import numbered_checkpoints
from ..common.files import write_json, write_text
from ..evaluation.curves import save_curves
from ..evaluation.report import scene_panels
from ..geo.pictures import save_panels
from .distributed import average_buffers
from .private_mmengine import checkpoint_to_load, has_loaded, is_training
from .training_state import bare_model, load_weights


@HOOKS.register_module()
class SafeCheckpointHook(CheckpointHook):
    """Deletes an old checkpoint only once the new one is whole; mmengine's hook deletes first."""

    def _save_checkpoint_with_step(self, runner: Runner, step: int, meta: dict[str, Any]) -> None:
        average_buffers(bare_model(runner))
        path = Path(self.out_dir, self.filename_tmpl.format(step))
        self.last_ckpt = str(path)
        options = {'save_optimizer': self.save_optimizer, 'save_param_scheduler': self.save_param_scheduler}
        runner.save_checkpoint(self.out_dir, path.name, meta=meta, by_epoch=self.by_epoch, **options)
        if is_main_process():
            write_text(Path(runner.work_dir, 'last_checkpoint'), self.last_ckpt)
            saved = numbered_checkpoints(self.out_dir)
            if self.max_keep_ckpts > 0 and path in saved:
                for old in saved[saved.index(path) + self.max_keep_ckpts :]:
                    old.unlink()


@HOOKS.register_module()
class SafeLoadHook(Hook):
    """Loads the checkpoint safely under a stock runner, which mmseg's test.py builds whatever the config says."""

    priority = 'HIGHEST'

    def before_run(self, runner: Runner) -> None:
        source = checkpoint_to_load(runner)
        if source and not has_loaded(runner) and not is_training(runner):
            load_weights(runner, source)


@HOOKS.register_module()
class CurvesHook(Hook):
    """Keeps ``curves.png``, the loss and the validation scores, and their values in ``curves.json``."""

    def __init__(self) -> None:
        self.series: dict[str, list[list[float]]] = {'loss': []}

    def before_train(self, runner: Runner) -> None:
        path = Path(runner.work_dir, 'curves.json')
        if runner.iter and path.is_file():
            earlier = json.loads(path.read_bytes())
            self.series.update(
                {name: [point for point in points if point[0] <= runner.iter] for name, points in earlier.items()}
            )

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if math.isfinite(loss := outputs['loss'].item()):
            self.series['loss'].append([runner.iter + 1, round(loss, 5)])

    def after_val_epoch(self, runner: Runner, metrics: dict[str, float] | None = None) -> None:
        if self.series['loss']:
            for name, value in (metrics or {}).items():
                if math.isfinite(value):
                    self.series.setdefault(name, []).append([runner.iter, float(value)])
            self.after_train_epoch(runner)

    @master_only
    def after_train_epoch(self, runner: Runner) -> None:
        self.before_save_checkpoint(runner, {})
        validation = {name: points for name, points in self.series.items() if name != 'loss' and points}
        save_curves(self.series['loss'], validation, Path(runner.work_dir, 'curves.png'))

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        write_json(Path(runner.work_dir, 'curves.json'), self.series)


@HOOKS.register_module()
class SceneVisualizationHook(Hook):
    """Draws each tested scene with its labels and prediction, at any depth and band count.

    mmseg's ``--show-dir`` turns it on, and ``--show`` opens each picture for ``wait_time`` seconds.
    """

    def __init__(self, draw: bool = False, show: bool = False, wait_time: float = 2, interval: int = 1) -> None:
        self.draw, self.show, self.wait_time, self.interval = draw, show, wait_time, interval

    def after_test_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if not self.draw or batch_idx % self.interval:
            return
        meta, chosen = runner.test_dataloader.dataset.metainfo, runner.cfg.visualizer.get('save_dir')
        for sample in (sample for sample in outputs if 'scene' in sample.metainfo_keys()):
            path = Path(chosen or Path(runner.log_dir, 'pictures'), f'{sample.scene.id}.preview.png')
            panels = scene_panels(sample.scene, sample.pred_sem_seg.data[0].numpy(), meta['palette'], 1024)
            save_panels(panels, meta['classes'], meta['palette'], path)
            if self.show:
                runner.visualizer.show(mmcv.imread(str(path), channel_order='rgb'), sample.scene.id, self.wait_time)
