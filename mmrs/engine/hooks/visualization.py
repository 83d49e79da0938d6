"""Hooks that plot training curves and draw predictions."""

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
from ...evaluation.report import draw_scene_panels
from ...visualization.charts import save_curves
from ...visualization.pictures import save_panels


@HOOKS.register_module()
class CurvesHook(Hook):
    """A hook that plots the loss and the validation scores in ``curves.png``, and stores them in ``curves.json``."""

    def __init__(self) -> None:
        self.series: dict[str, list[list[float]]] = {'loss': []}  # [iteration, value] points, by name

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
    """A hook that draws each tested scene with its labels and prediction, at any bit depth and band count.

    Pictures go to the visualiser's ``save_dir``, or else to ``pictures/`` in the run's log folder.

    Args:
        draw: Whether to draw at all. ``--show-dir`` and ``--show`` turn it on.
        show: Whether to open each picture in a window too, as ``--show`` does.
        wait_time: The seconds for which each window stays open.
        interval: Draw every ``interval``-th scene.
    """

    def __init__(self, draw: bool = False, show: bool = False, wait_time: float = 2, interval: int = 1) -> None:
        self.draw, self.show, self.wait_time, self.interval = draw, show, wait_time, interval

    def after_test_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if not self.draw or batch_idx % self.interval:
            return
        meta, save_dir = runner.test_dataloader.dataset.metainfo, runner.cfg.visualizer.get('save_dir')
        for sample in (sample for sample in outputs if 'scene' in sample.metainfo_keys()):
            path = Path(save_dir or Path(runner.log_dir, 'pictures'), f'{sample.scene.id}.preview.png')
            panels = draw_scene_panels(sample.scene, sample.pred_sem_seg.data[0].numpy(), meta['palette'], 1024)
            save_panels(panels, meta['classes'], meta['palette'], path)
            if self.show:
                runner.visualizer.show(mmcv.imread(str(path), channel_order='rgb'), sample.scene.id, self.wait_time)
