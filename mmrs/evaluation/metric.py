"""The segmentation metric for mmengine's evaluator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.dist import all_gather_object, barrier, is_main_process
from mmengine.evaluator import BaseMetric
from mmengine.logging import print_log
from mmseg.registry import METRICS

from ..common.files import check_overwrite
from ..common.limits import IGNORE
from ..datasets.catalog import Catalog
from ..datasets.manifest import Manifest
from ..geo.object_files import objects_path
from ..geo.objects import split_array
from .confusion import confusion_matrix
from .prediction_files import prediction_path, write_prediction, write_submission
from .report import METRICS_FILE, REPORT_FILE, format_scores, write_report
from .results import HEADLINE_METRICS, SceneResult, monitored_scores, score_scene, summarise_results


@METRICS.register_module()
class SceneMetric(BaseMetric):
    """An IoU metric that reports mIoU, mF1 and OA under the dataset's headline (default) protocol.

    In mmrs's whole-scene loops it scores every protocol and any objects, and when testing writes ``metrics.json`` and
    ``report.html``.
    In mmseg's own loops it scores each sample's ``gt_sem_seg``, with all classes in the mean. It also reports any
    score that a hook monitors, under our name for it or that of mmseg's ``IoUMetric``.

    Args:
        output_dir: A folder to write each prediction to, as a PNG. ``--out`` sets it.
        overwrite: Whether to replace existing predictions in ``output_dir``.
        keep_results: Unused. It is accepted because mmseg's ``tools/test.py`` passes it with ``--out``.
        used_for_choices: Whether this split was used for tuning or to select a checkpoint. If True, the report warns
            that the scores are optimistic; if False, it notes that they are independent; if None, it says neither.
        caveats: Reasons not to take the scores at face value, which the report shows first.
        before_and_after: The scores of this model and of the one that it improves, from ``mmrs fit --from``.
    """

    default_prefix = 'scene'

    def __init__(
        self,
        output_dir: str | None = None,
        overwrite: bool = False,
        keep_results: bool = False,
        used_for_choices: bool | None = None,
        caveats: Sequence[str] = (),
        before_and_after: Sequence[dict[str, Any]] = (),
    ) -> None:
        super().__init__()
        self.output_dir, self.overwrite = Path(output_dir) if output_dir else None, overwrite
        self.used_for_choices, self.caveats, self.before_and_after = used_for_choices, caveats, before_and_after
        self.reported = [*HEADLINE_METRICS, 'object_F1']  # the runner adds the scores that hooks monitor
        self._catalog: Catalog | None = None
        self._report_folders: Sequence[Path] = ()
        self._source: dict[str, Any] = {}

    def attach(self, catalog: Catalog, report_folders: Sequence[Path], source: dict[str, Any]) -> None:
        """Set up the metric at the start of a whole-scene loop.

        ``report_folders`` is empty for validation. ``source`` describes the model, for ``metrics.json``.
        """
        self._catalog, self._report_folders, self._source = catalog, report_folders, source
        if report_folders and not self.output_dir and not catalog.scenes[0].labels:
            self.output_dir = report_folders[0] / f'predictions_{catalog.split}'
        if self.output_dir and report_folders:
            for scene in catalog.scenes:
                check_overwrite(path := prediction_path(self.output_dir, scene.id), self.overwrite)
                if scene.object_classes:
                    check_overwrite(objects_path(path), self.overwrite)
            barrier()

    def process(self, data_batch: Any, data_samples: Sequence[dict[str, Any]]) -> None:
        for sample in data_samples:
            prediction = sample['pred_sem_seg']['data'][0].cpu().numpy().astype(np.uint8, copy=False)
            scene, object_ids = sample.get('scene'), None
            if scene:
                if 'pred_cores' in sample and scene.object_classes:
                    cores = sample['pred_cores']['data'][0].numpy()
                    prediction, object_ids = split_array(prediction, cores, scene.object_classes)
                result = score_scene(scene, prediction, bool(self._report_folders), object_ids)
            else:
                name, matrices = str(sample.get('img_path', len(self.results))), {}
                if 'gt_sem_seg' in sample:
                    labels = sample['gt_sem_seg']['data'][0].cpu().numpy()
                    matrices['full'] = confusion_matrix(labels, prediction, len(self.dataset_meta['classes']))
                result = SceneResult(name, matrices)
            self.results.append(result)
            if self.output_dir:
                if self._is_loveda_test():  # the test server takes only class indices
                    prediction = np.where(prediction == IGNORE, 0, prediction)
                write_prediction(self.output_dir, scene.id if scene else Path(result.id).stem, prediction, object_ids)

    def _is_loveda_test(self) -> bool:
        return self._catalog is not None and (self._catalog.manifest.name, self._catalog.split) == ('loveda', 'test')

    def evaluate(self, size: int) -> dict[str, float]:
        """Gather the results of all ranks, and compute the metrics.

        Ranks may hold unequal numbers of scenes, and a sampler may repeat some. Each scene counts once.
        """
        by_id = {result.id: result for per_rank in all_gather_object(self.results) for result in per_rank}
        self.results.clear()
        order = [scene.id for scene in self._catalog.scenes] if self._catalog else list(by_id)
        return self.compute_metrics([by_id[name] for name in order])

    def compute_metrics(self, results: list[SceneResult]) -> dict[str, float]:
        catalog = self._catalog or Catalog(
            Manifest('folder', list(self.dataset_meta['classes']), [], []), 'val', [], None
        )
        if self.output_dir and is_main_process():
            print_log(f'The predictions are in {self.output_dir}', 'current')
            if self._is_loveda_test():
                submission = write_submission(self.output_dir, (result.id for result in results))
                print_log(f"Upload {submission} to LoveDA's test server for the scores.", 'current')
        if not any(result.matrices for result in results):
            return {}
        metrics = {**summarise_results(catalog, results), 'source': self._source}
        if self.used_for_choices is not None:
            metrics['used_for_choices'] = self.used_for_choices
        if self.caveats:
            metrics['caveats'] = [*metrics.get('caveats', ()), *self.caveats]
        if self.before_and_after:
            metrics['before_and_after'] = list(self.before_and_after)
        if is_main_process():
            print_log(format_scores(metrics, catalog), 'current')
            if self._report_folders:
                write_report(metrics, catalog, results, *self._report_folders)
                print_log(f'Wrote {self._report_folders[0] / METRICS_FILE} and {REPORT_FILE}', 'current')
        scores = monitored_scores(metrics)
        return {key: score for key in self.reported if (score := scores[key]) is not None}
