"""Scoring a folder of saved predictions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..common.concurrency import map_in_threads
from ..common.errors import InputError, format_list, logger, plural, raise_problems
from ..common.files import check_overwrite
from ..datasets.catalog import Catalog
from ..datasets.scene import Scene
from ..geo.raster import limit_gdal_cache
from ..sources.diagnostics import Diagnostics
from .object_reader import read_object_ids
from .prediction_reader import choose_numbering, find_predictions, read_prediction
from .report import METRICS_FILE, REPORT_FILE, write_report
from .results import SceneResult, score_scene, summarise_results


def evaluate_folder(
    folder: Path, catalog: Catalog, out: Path, first_class: int, overwrite: bool, as_codes: bool | None = None
) -> dict[str, Any]:
    """Score the predictions in ``folder``, write the report to ``out``, and return the metrics."""
    if not catalog.scenes[0].labels:
        raise InputError(f'The split {catalog.split!r} has no labels to score against. Choose another with --split.')
    for name in (METRICS_FILE, REPORT_FILE):
        check_overwrite(out / name, overwrite)
    diagnostics = Diagnostics()
    paths = find_predictions(folder, catalog.scenes, catalog.manifest, diagnostics)
    if missing := [scene.id for scene in catalog.scenes if scene.id not in paths]:
        logger.warning(f'{folder} has no prediction for {format_list(missing)}, so the scores are marked partial.')
        reason = f'predictions for {len(paths)} of the {len(catalog.scenes)} prepared scenes of {catalog.split}'
        catalog = replace(
            catalog, scenes=[scene for scene in catalog.scenes if scene.id in paths], partial_reason=reason
        )

    numbering = choose_numbering(paths, catalog.scenes, catalog.manifest, first_class, as_codes, diagnostics)

    def score(scene: Scene) -> SceneResult:
        prediction = read_prediction(paths[scene.id], scene, numbering, diagnostics)
        ids = read_object_ids(paths[scene.id], scene, prediction) if scene.object_classes else None
        return score_scene(scene, prediction, object_ids=ids)

    with limit_gdal_cache():
        results, problems = map_in_threads(score, catalog.scenes, 'Scoring')
    raise_problems('Some predictions cannot be scored:', problems)
    metrics = {**summarise_results(catalog, results), 'source': {'predictions': folder.resolve().name}}
    if unpredicted := sum(metrics['protocols'][metrics['protocol']]['unpredicted']):
        diagnostics.warnings.add(
            f'The maps have 255, nodata or no class of the dataset at {plural(unpredicted, "labelled pixel")}. Such '
            'pixels count as errors.'
        )
    for note in diagnostics.notes.texts():
        logger.warning(note)
    if caveats := diagnostics.warnings.texts():
        metrics['caveats'] = caveats
        logger.warning('The maps and the labels may not belong together. See the notes below the scores.')
    write_report(metrics, catalog, results, out)
    return metrics
