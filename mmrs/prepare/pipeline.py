"""Writing a planned dataset, in parallel and resumably, and reporting on it."""

import json
import math
import shutil
import statistics
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from rich.console import Console

from ..common.errors import InputError, format_list, logger, plural, raise_problems
from ..common.files import write_json
from ..datasets.catalog import scene_from_entry
from ..datasets.class_locations import ClassLocations, ForegroundSampler
from ..datasets.facts import BENCHMARKS, SPLITS
from ..datasets.manifest import (
    ERODED_LABELS,
    IMAGES,
    LABELS,
    MANIFEST,
    PROGRESS_FOLDER,
    Manifest,
    SceneEntry,
    from_known_keys,
    scene_path,
)
from ..geo.raster import Imagery, limit_gdal_cache, sample_values
from ..matching.classes import is_placeholder
from ..matching.description import ImageryDescription
from ..matching.values import measure_percentiles
from ..sources.diagnostics import Diagnostics
from ..sources.harmonise import MAX_RESOLUTION_RATIO
from .convert import convert_scene, pooled_moments
from .labels.masks import MaskLabels
from .plan import PreparePlan, SceneSource
from .report.overview import OVERVIEW, write_overview
from .report.summary import review_dataset, summary_table

_FOLDERS = (IMAGES, LABELS, ERODED_LABELS)
_MAX_SAMPLED_SCENES, _MAX_SAMPLED_PIXELS = 48, 200_000  # for the percentiles
FinishedScenes = dict[tuple[str, str], SceneEntry]  # by split and id


def _progress_path(root: Path, split: str, scene_id: str) -> Path:
    return root / PROGRESS_FOLDER / split / f'{scene_id}.json'


def _read_progress(root: Path) -> FinishedScenes:
    """Return the scenes that an interrupted run finished."""
    paths = (root / PROGRESS_FOLDER).glob('*/*.json')
    return {(path.parent.name, path.stem): from_known_keys(SceneEntry, json.loads(path.read_bytes())) for path in paths}


def _find_changed_scenes(old: Manifest, scenes: list[SceneSource]) -> list[str]:
    """Return the ids of the prepared scenes that are not among ``scenes``, or whose inputs have changed."""
    planned = {(scene.split, scene.id): scene.cache_key for scene in scenes}
    return [
        entry.id
        for split, entries in old.splits.items()
        for entry in entries
        if planned.get((split, entry.id)) != entry.source  # `source` is the stored cache key
    ]


def _keep_earlier_split(root: Path, plan: PreparePlan) -> None:
    """Switch the plan to the random split if ``root`` was prepared with it, since models may have trained on it."""
    if not plan.random_split or not (root / MANIFEST).is_file():
        return
    old = Manifest.load(root)
    if _find_changed_scenes(old, plan.scenes) and not _find_changed_scenes(old, plan.random_split):
        plan.scenes = plan.random_split
        plan.split_diagnostics = Diagnostics()
        plan.split_diagnostics.warnings.add(
            f'{root} keeps its earlier split, in which whole scenes were drawn at random. '
            'Pass --overwrite for a new split that takes the classes and overlapping scenes into account.'
        )


def _describe_files(manifest: Manifest) -> tuple[object, ...]:
    """Return what the prepared files say about themselves."""
    return manifest.classes, manifest.codes, manifest.description and list(manifest.description.bands)


def _keep_undescribed_dataset(root: Path, plan: PreparePlan) -> Manifest | None:
    """Return the manifest of a whole dataset that a release without descriptions made from the plan's inputs.

    Models may have been trained on it, so it stays as it is, even if these inputs are now read in another way.
    """
    if not (root / MANIFEST).is_file() or (old := Manifest.load(root)).imagery:
        return None
    prepared = {(split, entry.id): entry.source for split, entries in old.splits.items() for entry in entries}
    has_same_classes = old.classes == plan.manifest.classes or all(map(is_placeholder, old.classes))
    if prepared != {(scene.split, scene.id): scene.plain_cache_key for scene in plan.scenes} or not has_same_classes:
        return None
    if old.name != plan.manifest.name or not all(_has_files(root, scene) for scene in plan.scenes):
        return None
    is_converted = any(scene.cache_key != scene.plain_cache_key for scene in plan.scenes)
    if is_converted or (old.bands, old.classes) != (plan.manifest.bands, plan.manifest.classes):
        plan.diagnostics = Diagnostics()  # which would describe the reading that was not used
        plan.diagnostics.warnings.add(
            f'{root} is kept as an earlier mmrs prepared it, which read the bands, values and classes by position. '
            'Pass --overwrite to read them by their names and units.'
        )
    return old


def _has_files(root: Path, scene: SceneSource) -> bool:
    folders = _FOLDERS[: 1 + len(scene.labels)]  # the image's, and one for each kind of labels
    return all(scene_path(root, folder, scene.split, scene.id).is_file() for folder in folders)


def _read_prepared_scenes(root: Path, plan: PreparePlan, overwrite: bool) -> FinishedScenes:
    """Return the finished dataset's scenes. Without ``overwrite``, raise if the plan would change or drop any."""
    old = Manifest.load(root)
    scenes = {(split, entry.id): entry for split, entries in old.splits.items() for entry in entries}
    if overwrite and _describe_files(old) != _describe_files(plan.manifest):
        scenes = {key: replace(entry, source='') for key, entry in scenes.items()}  # so that all are written again
    changes = [
        f'{what} (prepared: {", ".join(prepared)}; requested: {", ".join(requested)})'
        for what, prepared, requested in (
            ('a different name', [old.name], [plan.manifest.name]),
            ('different bands', old.bands, plan.manifest.bands),
            ('different classes', old.classes, plan.manifest.classes),
        )
        if prepared != requested
    ]
    if changed := _find_changed_scenes(old, plan.scenes):
        changes.append(f'scenes from other files or settings: {format_list(changed, 3)}')
    if changes and not overwrite:
        raise InputError(f'{root} holds a prepared dataset with {changes[0]}. Give another --out, or pass --overwrite.')
    return scenes


def _init_output_folder(root: Path, plan: PreparePlan, overwrite: bool) -> FinishedScenes:
    """Mark the folder as unfinished, and return the scenes that are already in it."""
    if root.exists() and not root.is_dir():
        raise InputError(f'{root} is a file. Give a folder as --out.')
    finished = _read_progress(root)
    if (root / MANIFEST).exists():
        finished = _read_prepared_scenes(root, plan, overwrite)
        for key, entry in finished.items():
            write_json(_progress_path(root, *key), asdict(entry))
    elif not (root / PROGRESS_FOLDER).is_dir() and any((root / folder).exists() for folder in _FOLDERS):
        raise InputError(f'{root} has an {IMAGES} or {LABELS} folder that mmrs did not write. Give another --out.')
    (root / PROGRESS_FOLDER).mkdir(parents=True, exist_ok=True)
    (root / MANIFEST).unlink(missing_ok=True)
    return finished


def _choose_resolution(resolutions: list[float]) -> float | None:
    """Return the median resolution. Between two that differ, it is the finer, so that some scene has it."""
    if not resolutions:
        return None
    low, high = statistics.median_low(resolutions), statistics.median_high(resolutions)
    return low if high > MAX_RESOLUTION_RATIO * low else (low + high) / 2


def _describe_values(manifest: Manifest, root: Path) -> ImageryDescription | None:
    """Return the manifest's description, with the percentiles and resolutions of its training scenes."""
    with_data = [
        (split, entry) for split, entries in manifest.splits.items() for entry in entries if entry.valid_pixels
    ]
    chosen = [pair for pair in with_data if pair[0] == 'train'] or with_data
    sampled, samples = chosen[:: math.ceil(len(chosen) / _MAX_SAMPLED_SCENES)], []
    for split, entry in sampled:
        with Imagery.open(scene_path(root, IMAGES, split, entry.id)) as imagery:
            values = sample_values(imagery.select(range(1, imagery.count + 1)), 5 if len(sampled) < 4 else 2)
        count = min(values.shape[1], _MAX_SAMPLED_PIXELS // len(sampled))
        samples.append(values[:, np.random.default_rng(0).choice(values.shape[1], count, replace=False)])
    known = [manifest.resolution or 0, *(entry.resolution or 0 for _, entry in chosen)]
    resolutions = [pick(filter(None, known)) for pick in (min, max)] if any(known) else []
    percentiles = measure_percentiles(np.concatenate(samples, 1)).tolist()
    return manifest.description and replace(manifest.description, percentiles=percentiles, resolutions=resolutions)


def _complete_manifest(manifest: Manifest, splits: dict[str, list[SceneEntry]]) -> Manifest:
    """Add the scenes and their statistics. Band statistics come from train alone, so that val and test do not leak."""
    with_data = [entry for entries in splits.values() for entry in entries if entry.valid_pixels]
    stats_entries = [entry for entry in splits.get('train', ()) if entry.valid_pixels] or with_data
    if not stats_entries:
        raise InputError(
            "Every pixel of every image is nodata or blank. Check the images' nodata value, or pass --nodata none."
        )
    mean, variance = pooled_moments(
        *zip(*((entry.valid_pixels, entry.band_mean, entry.band_variance) for entry in stats_entries), strict=True)
    )
    dtype, resolutions = stats_entries[0].dtype, [entry.resolution for entry in stats_entries if entry.resolution]
    extremes = [value for entry in stats_entries for value in entry.value_range]
    return replace(
        manifest,
        dtype=dtype,
        band_mean=mean,
        band_std=[value**0.5 or 1.0 for value in variance],
        value_range=[0, 255] if dtype == 'uint8' else [min(extremes), max(extremes)],
        resolution=manifest.resolution or _choose_resolution(resolutions),
        class_counts={
            split: np.sum([entry.class_counts for entry in entries], 0).tolist() for split, entries in splits.items()
        },
        splits=splits,
    )


def _list_source_files(scene: SceneSource) -> list[object]:
    masks = [labels.file for labels in scene.labels.values() if isinstance(labels, MaskLabels)]
    return [scene.image, *scene.image.files, *masks]


def _require_labels(manifest: Manifest) -> None:
    for split in ('train', 'val'):
        if split in manifest.splits and not any(manifest.class_counts[split]):
            scene_ids = format_list((entry.id for entry in manifest.splits[split]), 4)
            raise InputError(
                f'The {split} split ({scene_ids}) has no labelled pixel: every pixel is ignored, nodata, or outside '
                'the labels. Check --ignore, --nodata and --area, and the CRS.'
            )


def prepare(plan: PreparePlan, root: Path, workers: int | None = None, overwrite: bool = False) -> tuple[Manifest, int]:
    """Write the dataset to ``root``. Return its manifest, and how many scenes were kept from an earlier run."""
    inputs = [file.path.resolve() for scene in plan.scenes for file in scene.image.files]
    if any(path.is_relative_to((root / folder).resolve()) for folder in _FOLDERS for path in inputs):
        raise InputError(f'The images lie in the folders that would be written under {root}. Give another --out.')
    if not overwrite:
        _keep_earlier_split(root, plan)
        if old := _keep_undescribed_dataset(root, plan):
            return old, len(plan.scenes)
    finished = _init_output_folder(root, plan, overwrite)

    def is_finished(scene: SceneSource) -> bool:
        entry = finished.get((scene.split, scene.id))
        return entry is not None and entry.source == scene.cache_key and _has_files(root, scene)

    def convert(scene: SceneSource) -> None:
        progress_file = _progress_path(root, scene.split, scene.id)
        progress_file.unlink(missing_ok=True)
        entry = finished[scene.split, scene.id] = convert_scene(scene, plan.manifest, root)
        write_json(progress_file, asdict(entry))

    pending = [scene for scene in plan.scenes if not is_finished(scene)]
    diagnostics = Diagnostics()
    with limit_gdal_cache():
        diagnostics.check_each(convert, pending, 'Preparing scenes', _list_source_files, workers)
    raise_problems(
        'Some scenes could not be prepared. Fix them and run the command again; the others are kept.',
        diagnostics.problems.texts(),
    )

    splits = {split: [finished[split, scene.id] for scene in plan.scenes if scene.split == split] for split in SPLITS}
    manifest = _complete_manifest(plan.manifest, {split: entries for split, entries in splits.items() if entries})
    _require_labels(manifest)
    with limit_gdal_cache():
        description = _describe_values(manifest, root)
    manifest.imagery = description.to_dict() if description else None
    for key in finished.keys() - {(scene.split, scene.id) for scene in plan.scenes}:  # dropped from the plan
        for folder in _FOLDERS:
            scene_path(root, folder, *key).unlink(missing_ok=True)
    manifest.save(root)
    shutil.rmtree(root / PROGRESS_FOLDER)
    return manifest, len(plan.scenes) - len(pending)


def _save_class_locations(manifest: Manifest, root: Path, locations: ClassLocations, diagnostics: Diagnostics) -> None:
    """Save the locations of sparse labels and rare classes, with a note on how training will oversample them."""
    scenes = [
        scene_from_entry(root, 'train', entry, len(manifest.classes)) for entry in manifest.splits.get('train', ())
    ]
    foreground_sampler = ForegroundSampler(scenes, locations, enabled=manifest.name not in BENCHMARKS)
    locations.save(foreground_sampler.oversampled_scenes)
    if foreground_sampler.oversample_prob == 1:
        diagnostics.notes.add('The labels are sparse, so every training window will be placed on labelled pixels.')
    elif foreground_sampler.oversample_prob:
        rare = format_list(manifest.classes[index] for index in foreground_sampler.oversampled_classes)
        diagnostics.notes.add(f'Training will oversample the rare classes: {rare}.')


def prepare_and_report(plan: PreparePlan, out: Path, workers: int | None = None, overwrite: bool = False) -> None:
    """Write the dataset and its overview page, and print a summary with all notes and warnings."""
    print(f'Found {plural(len({scene.whole_id or scene.id for scene in plan.scenes}), "scene")}.', flush=True)
    manifest, kept = prepare(plan, out, workers, overwrite)

    diagnostics, locations = plan.diagnostics, ClassLocations(out)
    diagnostics.include(plan.split_diagnostics)
    review_dataset(plan, manifest, diagnostics)
    _save_class_locations(manifest, out, locations, diagnostics)
    write_overview(manifest, out, locations, diagnostics)

    Console().print(summary_table(manifest, out))
    for note in diagnostics.notes.texts():
        print(note, flush=True)
    for warning in diagnostics.warnings.texts():
        logger.warning(warning)
    earlier = f' ({kept} of {len(plan.scenes)} scenes were there from an earlier run)' if kept else ''
    print(f'Prepared {out}{earlier}. {out / OVERVIEW} shows the split, the classes and samples of the labels.')
