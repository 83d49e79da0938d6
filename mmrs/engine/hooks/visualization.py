"""Hooks that plot training curves and draw predictions, and a visualiser for mmseg's own tools."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mmcv
import numpy as np
from mmengine.dist import is_main_process, master_only
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmengine.visualization import LocalVisBackend
from mmseg.registry import HOOKS, VISUALIZERS
from mmseg.visualization import SegLocalVisualizer

from ...common.errors import InputError, first_line
from ...common.files import write_json
from ...datasets.scene import Scene
from ...datasets.wrappers import holds_scenes, list_members
from ...evaluation.report import draw_scene_panels
from ...geo.raster import Imagery
from ...visualization.charts import save_curves
from ...visualization.colours import choose_colours
from ...visualization.pictures import Palette, read_picture, save_figure, stretch
from ..private_mmengine import is_training, list_vis_backends

_PICTURE_SIDE = 1024


@HOOKS.register_module()
class CurvesHook(Hook):
    """A hook that plots the loss and the validation scores in ``curves.png``, and stores them in ``curves.json``."""

    def __init__(self) -> None:
        self.series: dict[str, list[list[float]]] = {'loss': []}  # [iteration, value] points, by name
        self._failed: set[Path] = set()

    @contextmanager
    def _optional_file(self, runner: Runner, name: str) -> Iterator[Path]:
        """Yield a file's path, and only warn if writing it fails. Windows cannot replace a file that a viewer holds."""
        path = Path(runner.work_dir, name)
        try:
            yield path
        except (OSError, InputError) as error:
            if path not in self._failed:
                runner.logger.warning(
                    f'{path} was not updated, but training goes on ({first_line(error)}). '
                    'If another program has it open, close it there.'
                )
            self._failed.add(path)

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
        with self._optional_file(runner, 'curves.png') as path:
            save_curves(self.series['loss'], validation, path)

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        with self._optional_file(runner, 'curves.json') as path:
            write_json(path, self.series)


@HOOKS.register_module()
class SceneVisualizationHook(Hook):
    """A hook that draws scenes with their labels and predictions, at any bit depth and band count.

    Pictures go to the visualiser's backends, such as TensorBoard. A test also saves them with a legend.

    Args:
        draw: Whether to draw at all. ``--show-dir`` and ``--show`` turn it on.
        show: Whether to open each picture of a test in a window too, as ``--show`` does.
        wait_time: The seconds for which each window stays open.
        interval: Draw every ``interval``-th scene.
        max_val_scenes: The most scenes to draw in a validation. They are the same each time.
        out_dir: The folder for a test's pictures. By default, the visualiser's ``save_dir``, or else ``pictures/``
            in the run's log folder.
    """

    def __init__(
        self,
        draw: bool = False,
        show: bool = False,
        wait_time: float = 2,
        interval: int = 1,
        max_val_scenes: int = 8,
        out_dir: str | None = None,
    ) -> None:
        self.draw, self.show, self.wait_time, self.interval = draw, show, wait_time, interval
        self.max_val_scenes, self.out_dir = max_val_scenes, out_dir

    def _draw_panels(self, outputs: Any, dataset: Any) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
        """Yield the name and the pictures of each sample, from a scene loop or from one of mmengine's."""
        for sample in outputs:
            prediction = sample.pred_sem_seg.data[0].cpu().numpy().astype(np.uint8)
            scene = sample.get('scene') or _find_scene(sample.img_path, dataset, prediction.shape)
            yield scene.id, draw_scene_panels(scene, prediction, _get_palette(dataset), _PICTURE_SIDE)

    def after_val_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        interval = max(self.interval, math.ceil(len(runner.val_dataloader) / self.max_val_scenes))
        if self.draw and batch_idx % interval == 0:
            step = runner.iter if is_training(runner) else 0
            for name, panels in self._draw_panels(outputs, runner.val_dataloader.dataset):
                runner.visualizer.add_image(f'val_{name}', np.hstack(list(panels.values())), step)

    def after_test_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if not self.draw or batch_idx % self.interval:
            return
        dataset = runner.test_dataloader.dataset
        folder = self.out_dir or runner.cfg.get('visualizer', {}).get('save_dir') or Path(runner.log_dir, 'pictures')
        for name, panels in self._draw_panels(outputs, dataset):
            path = Path(folder, f'{name}.preview.png')
            from ...visualization.previews import draw_panels  # matplotlib is slow to import

            save_figure(draw_panels(panels, dataset.metainfo['classes'], _get_palette(dataset)), path)
            for backend in list_vis_backends(runner.visualizer) if is_main_process() else ():
                if not isinstance(backend, LocalVisBackend):  # which would save it a second time
                    backend.add_image(f'test_{name}', np.hstack(list(panels.values())), 0)
            if self.show:
                runner.visualizer.show(mmcv.imread(str(path), channel_order='rgb'), name, self.wait_time)


def _get_palette(dataset: Any) -> Palette:
    return dataset.metainfo.get('palette') or choose_colours(dataset.metainfo['classes'])


def _find_scene(path: str, dataset: Any, size: tuple[int, ...]) -> Scene:
    """Return the scene at ``path``. For a dataset of mmseg's, that is the image alone."""
    members = list_members(dataset) if holds_scenes(dataset) else []
    scenes = (scene for member in members for scene in member.catalog.scenes)
    unlabelled = Scene(Path(path).stem, Path(path), size[0], size[1], len(dataset.metainfo['classes']))
    return next((scene for scene in scenes if scene.image == Path(path)), unlabelled)


@VISUALIZERS.register_module()
class SceneVisualizer(SegLocalVisualizer):
    """mmseg's ``SegLocalVisualizer``, with the same arguments, but true to the colours of scenes.

    ``browse_dataset.py`` takes every sample to be 8-bit BGR, and ``MMSegInferencer`` reads every file as such.
    """

    def add_datasample(self, name: str, image: np.ndarray, data_sample: Any = None, *args: Any, **kwargs: Any) -> None:
        if data_sample is not None and data_sample.get('in_file_order'):
            if 'pred_sem_seg' not in data_sample:  # browse_dataset.py has reversed the first three bands
                image = _to_picture(image[..., ::-1], data_sample.get('is_8_bit'))
            elif data_sample.get('img_path'):
                with Imagery.open(data_sample.img_path) as imagery:
                    image = read_picture(imagery)
            elif image.shape[2:] == (3,):  # an array for MMSegInferencer, which is BGR
                image = _to_picture(image[..., ::-1], False)
        super().add_datasample(name, np.ascontiguousarray(image), data_sample, *args, **kwargs)


def _to_picture(image: np.ndarray, is_8_bit: bool) -> np.ndarray:
    """Render (H, W, 3) values as uint8. Jittering has made 8-bit values float, but they need no stretch."""
    pixels = image.transpose(2, 0, 1)
    return stretch(pixels.clip(0, 255).astype(np.uint8) if is_8_bit else pixels, np.ones(image.shape[:2], bool))
