"""Scoring maps against any reference, and drawing the sample from which areas can be estimated."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..common.errors import InputError, format_list, require_choice
from ..common.files import PathLike, check_overwrite, write_json
from ..common.locks import lock_file
from ..common.public import public
from ..datasets.catalog import Selection, load_catalog
from ..datasets.facts import BENCHMARKS
from ..datasets.manifest import IMAGES, MANIFEST, PROGRESS_FOLDER
from ..evaluation.assessment import assess
from ..evaluation.assessment_report import format_assessment, write_assessment
from ..evaluation.class_maps import open_maps
from ..evaluation.offline import evaluate_folder
from ..evaluation.report import METRICS_FILE, REPORT_FILE, format_scores, format_table
from ..evaluation.sampling import SAMPLE_SUFFIXES, Strata, draw_sample, sample_rows, write_sample
from ..geo.raster import limit_gdal_cache, read_grid
from ..prepare.labels.class_file import read_class_file
from ..prepare.options import FolderOptions
from ..sources.in_memory import TemporaryFiles, is_array, temporary_files
from .results import Scores

_REFERENCE_OPTIONS = ('classes', 'encoding', 'ignore', 'label_field', 'layer', 'line_width', 'area', 'objects')


def _is_dataset(path: Path) -> bool:
    return any((path / name).exists() for name in (MANIFEST, IMAGES, PROGRESS_FOLDER))


def _refuse(arguments: dict[str, Any], reason: str, remedy: str) -> None:
    if given := [
        f'--{name.replace("_", "-")}' for name, value in arguments.items() if value not in (None, False, 0, (), [])
    ]:
        raise InputError(f'{reason}, so {format_list(given)} cannot apply. {remedy}')


def _as_paths(prediction: Any, reference: Any, temporary: TemporaryFiles) -> tuple[Path, list[Path]]:
    """Return the files of both sides. An array of classes takes the georeference of a raster on the other side."""
    if is_array(prediction) and not is_array(reference):
        references = temporary.as_paths(reference, 'reference')
        try:
            grid = read_grid(references[0])
        except InputError:
            raise InputError(
                f'An array has no georeference to compare with {references[0]}. Give the map as a file.'
            ) from None
        profile = {key: value for key, value in grid.profile().items() if key not in ('height', 'width')}
        return temporary.add_array(
            prediction, 'map', **(profile if grid.shape == prediction.shape[-2:] else {})
        ), references
    first, *others = temporary.as_paths(prediction, 'map')
    if others:
        raise InputError('Give one map, or the folder of several.')
    return first, temporary.as_paths(reference, 'reference')


@public
def evaluate(
    prediction: Any,
    reference: Any,
    out: PathLike | None = None,
    *,
    stratified: bool = False,
    classes: PathLike | Sequence[str] | None = None,
    encoding: str | None = None,
    ignore: str | int | Sequence[str | int] = (),
    label_field: str | None = None,
    layer: str | Sequence[str] = (),
    line_width: float | None = None,
    area: PathLike | None = None,
    uncovered: str | None = None,
    objects: str | int | Sequence[str | int] = (),
    split: str | None = None,
    first_class: int = 0,
    codes: bool | None = None,
    dataset: str | None = None,
    overwrite: bool = False,
    verbose: bool = False,
) -> Scores:
    """Score a map against a raster, polygons, points or a prepared dataset, as ``mmrs evaluate`` does.

    Args:
        prediction: A map, a folder of maps, an open dataset, or an (H, W) array of classes.
        reference: A raster, a vector file, a CSV, a folder or list of those, or a prepared dataset. It may also be an
            open dataset or an array.
        out: A folder for ``metrics.json`` and ``report.html``. By default nothing is written.
        stratified: The reference is a stratified random sample of points, such as :func:`sample_points` draws. The
            scores are then weighted by area, and ``area_estimates`` has each class's area with a 95% interval.
        classes: A class file, which names the values of a reference, or of a map, that has no names of its own.
            A list, such as a model's ``classes``, names the values from 0.
        encoding: The code page of a class file or shapefile that is not Unicode.
        ignore: Values, colours or names in the reference that are not a class.
        label_field: The attribute of a vector reference that holds the class.
        layer: The layers to read from a vector file that has several.
        line_width: The width of lines, and the diameter of points, in metres. Without it, each point is one sample.
        area: A vector file of polygons inside which the reference is complete. Nothing else is scored.
        uncovered: The label of pixels that no shape covers: 'background' or 'ignore'. The default is 'background' if
            the map has that class or the reference has only one, unless the reference has a background of its own.
        objects: The classes to score as objects. The default is those that the map was split in.
        split: For a prepared dataset, the split to score against. The default is 'val'.
        first_class: For a prepared dataset, the first class's value in the maps: 0 or 1.
        codes: For a prepared dataset, whether the maps hold its class codes. By default that is detected.
        dataset: The benchmark, for a dataset in mmseg's patch layout.
        overwrite: Replace the files in ``out``.
        verbose: Print the tables.

    Returns:
        The scores, as a dict that shows the report in a notebook.

    Raises:
        InputError: If either side cannot be read, or their classes or places do not match.

    Example:
        >>> import mmrs
        >>> path = mmrs.predict_scene('model.pth', 'scene.tif', 'map.tif', polygons='gpkg')
        >>> mmrs.evaluate(path, 'map.gpkg')['OA']
        100.0
    """
    arguments = dict(locals())
    own = {name: arguments[name] for name in _REFERENCE_OPTIONS}
    require_choice('uncovered', uncovered, (None, 'background', 'ignore'))
    require_choice('dataset', dataset, (None, *BENCHMARKS))
    require_choice('first_class', first_class, (0, 1))
    with temporary_files() as temporary:
        folder = temporary.folder / 'scores' if out is None else Path(out)
        if classes is not None and not isinstance(classes, str | os.PathLike):
            own['classes'] = temporary.folder / 'classes.json'
            write_json(own['classes'], list(classes))
        source, references = _as_paths(prediction, reference, temporary)
        if missing := [path for path in references if not os.path.exists(path)]:
            raise InputError(
                f'{missing[0]}: no such file or folder. Give a raster, a vector file, a CSV or a prepared dataset.'
            )
        with lock_file(folder / METRICS_FILE), limit_gdal_cache():
            if _is_dataset(root := references[0]):
                others = {**own, 'uncovered': uncovered, 'stratified': stratified}
                _refuse(
                    others,
                    f'{root} is a prepared dataset',
                    'Areas can be estimated only from the points of `mmrs sample`.'
                    if stratified
                    else 'Leave that out.',
                )
                catalog = load_catalog(root, Selection(split or 'val'), BENCHMARKS.get(dataset or ''))
                text = format_scores(evaluate_folder(source, catalog, folder, first_class, overwrite, codes), catalog)
            else:
                others = {'split': split, 'first_class': first_class, 'codes': codes is not None, 'dataset': dataset}
                _refuse(
                    others,
                    f'{root} is no prepared dataset',
                    'To name the values of a map, list them in a file for --classes.',
                )
                for name in (METRICS_FILE, REPORT_FILE):
                    check_overwrite(folder / name, overwrite)
                assessment = assess(FolderOptions(images=[source], labels=references, **own), uncovered, stratified)
                write_assessment(assessment, folder)
                text = format_assessment(assessment.metrics)
        if verbose:
            print(temporary.rename_in(text))
        return Scores.read(folder)


@public
def sample_points(
    prediction: PathLike,
    points: int,
    out: PathLike,
    *,
    seed: int = 0,
    classes: PathLike | None = None,
    overwrite: bool = False,
    verbose: bool = False,
) -> Path:
    """Draw random points within each class of a map, as ``mmrs sample`` does.

    Fill in each point's ``class`` from the imagery or in the field, and give them to :func:`evaluate` with
    ``stratified=True``. The file does not show the map's class, which would sway whoever labels it.

    Args:
        prediction: A georeferenced map, or a folder of maps that do not overlap.
        points: How many to draw in all. They are shared by area, but a rare class gets more than its share.
        out: The ``.gpkg``, ``.geojson`` or ``.csv`` to write.
        seed: The random seed.
        classes: A class file, which names the values of a map that has no names of its own.
        overwrite: Replace ``out``, with any labels that it has.
        verbose: Print each class's area and number of points.

    Returns:
        ``out``, as a path.

    Raises:
        InputError: If the map cannot be read or has no CRS, the points are too few, or ``out`` exists.

    Example:
        >>> import mmrs
        >>> path = mmrs.predict_scene('model.pth', 'scene.tif', 'map.tif')
        >>> mmrs.sample_points(path, 60, 'points.gpkg').name
        'points.gpkg'
    """
    path = Path(out)
    if path.suffix.lower() not in SAMPLE_SUFFIXES:
        raise InputError(f'--out {path} must end in one of {format_list(SAMPLE_SUFFIXES)}.')
    if seed < 0:
        raise InputError(f'--seed {seed} must be at least 0.')
    with lock_file(path), limit_gdal_cache():
        check_overwrite(path, overwrite)
        maps = open_maps(Path(prediction), read_class_file(Path(classes), None) if classes else [])
        strata = Strata.measure(maps)
        sample = draw_sample(maps, strata, points, seed)
        write_sample(sample, maps, path)
    if verbose:
        print(format_table(sample_rows(sample, maps, strata)))
    return path
