"""The hooks that our configs name."""

import json
import math
from pathlib import Path
from typing import Any

import mmcv
from mmengine.dist import master_only
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS

from ...common.files import write_json
from ...evaluation.report import scene_panels
from ...visualization.charts import save_curves
from ...visualization.pictures import save_panels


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
