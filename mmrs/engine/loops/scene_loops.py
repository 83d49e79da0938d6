"""Validation and test loops over whole scenes, with the sliding window that ``mmrs predict`` uses."""

import copy
import math
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.dist import all_gather_object, get_dist_info
from mmengine.model import revert_sync_batchnorm
from mmengine.runner import Runner, TestLoop, ValLoop
from mmengine.structures import PixelData
from mmseg.engine import SegVisualizationHook
from mmseg.registry import LOOPS
from mmseg.structures import SegDataSample

from ...checkpoints.builder import model_config
from ...checkpoints.card import ModelCard
from ...common.config import propagate_data_root
from ...common.device.compute import Compute, choose_compute
from ...datasets.scene import Scene
from ...datasets.wrappers import merge_catalogs
from ...evaluation.metric import SceneMetric
from ...evaluation.report import CHECKPOINT_KEY
from ...geo.raster import limit_gdal_cache
from ...inference.backends.torch_backend import TorchBackend
from ...inference.sharding import Shard, shards_for
from ...inference.tiling.grid import axis_spans
from ...inference.tiling.sliding_window import SlidingWindow, default_batch_size
from ...inference.tiling.tta import with_tta
from ...models import SceneTTAModel
from ...models.layers.rewriting import replace_adaptive_pooling
from ...sources.records import content_key
from ..band_order import build_card
from ..checkpoint_match import CheckpointMatch, DataDescription, get_trained_on, match_checkpoint
from ..checkpointing import unwrap_model
from ..compatibility import check_scene_loop
from ..distributed import average_buffers
from ..preflight import check_model_fits_data
from ..private_mmengine import get_load_from, is_training


def _predict_shard(scene: Scene, sliding: SlidingWindow, shard: Shard, match: CheckpointMatch) -> np.ndarray:
    """Return the labels and any core scores, as (1 or 2, H, W)."""
    with scene.imagery() as imagery:
        imagery.select(match.select_bands(scene))
        planes = sliding.planes(imagery, shard.rows(sliding.windows_by_row(imagery)))
    planes[0] = match.relabel(planes[0])
    return planes


def _count_windows(scene: Scene, sliding: SlidingWindow) -> int:
    return math.prod(map(len, map(axis_spans, (scene.height, scene.width), sliding.window, sliding.overlap)))


def _join_shards(parts: Sequence[tuple[bytes, tuple[int, ...]]]) -> np.ndarray:
    return np.concatenate([np.frombuffer(zlib.decompress(part), np.uint8).reshape(shape) for part, shape in parts], 1)


def _predict_sharded(
    scenes: Sequence[Scene], make_sliding_window: Callable[[Scene], SlidingWindow], match: CheckpointMatch
) -> Iterator[tuple[Scene, Callable[[], np.ndarray]]]:
    """Yield the scenes that this rank is to score, each with a function that returns its whole prediction.

    Every rank must exhaust this generator, since it all-gathers the shards of large scenes.
    """
    rank, world_size = get_dist_info()
    shards = shards_for(rank, world_size, [_count_windows(scene, make_sliding_window(scene)) for scene in scenes])
    parts = []
    for shard in shards:
        scene = scenes[shard.scene]
        if shard.is_whole:
            yield scene, partial(_predict_shard, scene, make_sliding_window(scene), shard, match)
        else:
            planes = _predict_shard(scene, make_sliding_window(scene), shard, match)
            parts.append((shard.scene, (zlib.compress(planes.tobytes(), 1), planes.shape)))
    gathered = [part for rank_parts in all_gather_object(parts) for part in rank_parts]
    for shard in shards:
        if shard.is_main and not shard.is_whole:
            compressed = [content for index, content in gathered if index == shard.scene]
            yield scenes[shard.scene], partial(_join_shards, compressed)


class _SceneLoop:
    """The mixin of the validation and test loops. It shards scenes among the ranks, and splits large ones by rows.

    Only the dataloader's dataset is used.
    """

    runner: Runner
    dataloader: Any
    evaluator: Any
    fp16: bool
    matches_checkpoint = True

    def _make_sample(self, scene: Scene, planes: np.ndarray) -> SegDataSample:
        prediction, *cores = planes
        sample = SegDataSample(metainfo={'img_path': str(scene.image), 'scene': scene, 'ori_shape': prediction.shape})
        sample.pred_sem_seg = PixelData(data=torch.from_numpy(prediction)[None])
        if cores:
            sample.pred_cores = PixelData(data=torch.from_numpy(cores[0])[None])
        has_stock_metric = not all(isinstance(metric, SceneMetric) for metric in self.evaluator.metrics)
        is_drawn = any(isinstance(hook, SegVisualizationHook) and hook.draw for hook in self.runner.hooks)
        if scene.labels and (has_stock_metric or is_drawn):
            # mmseg's metrics get the eroded labels if there are any, as they would from mmseg's converters.
            sample.gt_sem_seg = PixelData(data=torch.from_numpy(scene.scoring_labels(list(scene.labels)[-1]))[None])
        return sample

    def _choose_compute(self, stage: str) -> Compute:
        """Choose the precision. A test uses the requested one; validation is mixed only if ``fp16`` is set."""
        requested = (self.runner.cfg.get('env_cfg') or {}).get('precision')
        if stage == 'test' and requested and hasattr(self.runner, 'compute'):
            return self.runner.compute
        if stage == 'test':
            precision = requested or ('amp' if self.fp16 else 'fp32')
        elif self.fp16:
            precision = 'amp'
        else:
            precision = 'fp32' if requested == 'fp32' else 'tf32_or_fp32'
        return choose_compute(next(self.runner.model.parameters()).device, precision)

    def _match_checkpoint(self, stage: str) -> tuple[CheckpointMatch, ModelCard]:
        """Match the dataset to the loaded checkpoint, if any. Return that, and the card of the network as it is."""
        runner, dataset = self.runner, self.dataloader.dataset
        trained = None if stage == 'val' and is_training(runner) else get_trained_on(runner)
        match = match_checkpoint(trained, DataDescription.of_dataset(dataset))
        match.log(runner)
        metainfo: dict[str, Any] = {}
        if trained and match.classes:
            metainfo.update(classes=list(trained.classes.names), palette=[], codes=[])
        if trained and match.band_indices:
            metainfo.update(bands=list(trained.bands))
        return match, build_card(runner, dataset, **metainfo)

    def _evaluate(self, stage: str, report_folders: Sequence[Path] = ()) -> dict[str, float]:
        runner, dataset = self.runner, self.dataloader.dataset
        catalog = merge_catalogs(dataset)
        runner.call_hook(f'before_{stage}')
        runner.call_hook(f'before_{stage}_epoch')
        model, config = unwrap_model(runner), model_config(runner.cfg)
        match, card = self._match_checkpoint(stage)
        catalog = replace(catalog, caveats=match.caveats)
        check_model_fits_data(replace_adaptive_pooling(model), card)
        average_buffers(model)
        backend = TorchBackend(revert_sync_batchnorm(copy.deepcopy(model)), card, self._choose_compute(stage))
        if stage == 'test':
            runner.logger.info(f'Testing on {backend.description}')
        tta = next((module for module in runner.model.modules() if isinstance(module, SceneTTAModel)), None)
        predict = with_tta(backend, tta.symmetries, tta.scales) if tta else backend

        checkpoint = get_load_from(runner)
        provenance = {
            'checkpoint': checkpoint and Path(checkpoint).name,
            **(
                {CHECKPOINT_KEY: content_key(checkpoint)}
                if stage == 'test' and checkpoint and os.path.isfile(checkpoint)
                else {}
            ),
            'tta': tta and f'{tta.symmetries}, scales {tta.scales}',
        }
        for metric in self.evaluator.metrics:
            if isinstance(metric, SceneMetric):
                metric.attach(catalog, report_folders, provenance)
        is_whole_mode = (config.get('test_cfg') or {}).get('mode') == 'whole'

        def make_sliding_window(scene: Scene) -> SlidingWindow:
            window, overlap = ((scene.height, scene.width), (0, 0)) if is_whole_mode else (card.window, card.overlap)
            batch_size = default_batch_size(backend.device, window)
            settings = len(card.classes), window, overlap, card.mean, backend.device, batch_size
            return SlidingWindow(predict, *settings, convert=match.conversion, has_cores=bool(card.objects))

        with limit_gdal_cache():
            predictions = _predict_sharded(catalog.scenes, make_sliding_window, match)
            for index, (scene, get_prediction) in enumerate(predictions):
                runner.call_hook(f'before_{stage}_iter', batch_idx=index, data_batch=None)
                outputs = [self._make_sample(scene, get_prediction())]
                self.evaluator.process(data_samples=outputs, data_batch=None)
                runner.call_hook(f'after_{stage}_iter', batch_idx=index, data_batch=None, outputs=outputs)
        metrics = self.evaluator.evaluate(len(catalog.scenes))
        runner.call_hook(f'after_{stage}_epoch', metrics=metrics)
        runner.call_hook(f'after_{stage}')
        return metrics


@LOOPS.register_module()
class SceneValLoop(_SceneLoop, ValLoop):
    """A validation loop over whole scenes, in the sliding windows of the model's ``test_cfg``.

    Args:
        runner: The runner.
        dataloader: A dataloader of a scene dataset, or its config. Only its dataset is used.
        evaluator: An evaluator, or the config of one or more metrics.
        fp16: Whether to use mixed precision.
    """

    def __init__(self, runner: Runner, dataloader: Any, evaluator: Any, fp16: bool = False) -> None:
        super().__init__(runner, dataloader, evaluator, fp16)
        check_scene_loop(runner, 'val', self)

    def run(self) -> dict[str, float]:
        return self._evaluate('val')


@LOOPS.register_module()
class SceneTestLoop(_SceneLoop, TestLoop):
    """A test loop over whole scenes, in the sliding windows of the model's ``test_cfg``.

    The report goes to the work folder, and a copy to the run's log folder, where no later test replaces it.

    Args:
        runner: The runner.
        dataloader: A dataloader of a scene dataset, or its config. Only its dataset is used.
        evaluator: An evaluator, or the config of one or more metrics.
        fp16: Whether to use mixed precision, unless ``env_cfg.precision`` is set.
    """

    def __init__(self, runner: Runner, dataloader: Any, evaluator: Any, fp16: bool = False) -> None:
        if isinstance(dataloader, dict):
            propagate_data_root(runner.cfg, dataloader)  # mmseg's test.py does not use SceneRunner
        super().__init__(runner, dataloader, evaluator, fp16)
        check_scene_loop(runner, 'test', self)

    def run(self) -> dict[str, float]:
        return self._evaluate('test', [Path(self.runner.work_dir), Path(self.runner.log_dir)])
