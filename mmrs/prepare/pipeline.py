"""Writing a planned dataset, in parallel and resumably, and reporting on it."""

import math
import shutil
import statistics
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from rich.console import Console

from ..common.advice import advise
from ..common.errors import InputError, format_list, logger, plural, raise_problems
from ..common.files import remove_file, replace_file
from ..common.locks import lock_folder
from ..datasets.catalog import scene_from_entry
from ..datasets.class_locations import LOCATIONS_FILE, ClassLocations, ForegroundSampler
from ..datasets.facts import BENCHMARKS, SPLITS
from ..datasets.manifest import IMAGES, MANIFEST, PROGRESS_FOLDER, Manifest, SceneEntry, scene_path
from ..geo.raster import Imagery, limit_gdal_cache, sample_values
from ..matching.description import ImageryDescription
from ..matching.values import measure_percentiles
from ..sources.diagnostics import Diagnostics
from ..sources.harmonise import MAX_RESOLUTION_RATIO
from .convert import convert_scene, pooled_moments
from .labels.masks import MaskLabels
from .plan import PreparePlan, SceneSource
from .report.overview import OVERVIEW, write_overview
from .report.summary import review_dataset, summary_table
from .resume import (
    FOLDERS,
    PreparedScene,
    SceneKey,
    keep_earlier_split,
    keep_made_up_classes,
    keep_undescribed_dataset,
    list_scenes,
    progress_path,
    read_finished_manifest,
    read_progress,
    record_name,
    require_same_dataset,
)

_MAX_SAMPLED_SCENES, _MAX_SAMPLED_PIXELS = 48, 200_000  # for the percentiles
_STAGING = Path(PROGRESS_FOLDER, '.staged')  # where new scenes wait, so that a finished dataset stays whole meanwhile
ManifestCheck = Callable[[Manifest], None]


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
            "Every pixel of every image is nodata or blank. Check the images' nodata value"
            f'{advise(", or pass --nodata none")}.'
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
                f'the labels. Check {advise("--ignore, --nodata and --area, and the CRS", "the download")}.'
            )


def _convert_scenes(
    scenes: Sequence[SceneSource], manifest: Manifest, root: Path, workers: int | None
) -> dict[SceneKey, PreparedScene]:
    converted, diagnostics = {}, Diagnostics()

    def convert(scene: SceneSource) -> None:
        progress_path(root, scene.split, scene.id).unlink(missing_ok=True)
        inputs = scene.record(manifest)  # first, so that an edit during the conversion shows in the next run
        prepared = PreparedScene(root, scene.split, convert_scene(scene, manifest, root))
        prepared.take_record(inputs)
        prepared.save_progress(root)
        converted[scene.split, scene.id] = prepared

    if scenes:
        (root / PROGRESS_FOLDER).mkdir(parents=True, exist_ok=True)
        diagnostics.check_each(convert, scenes, 'Preparing scenes', _list_source_files, workers)
    raise_problems(
        'Some scenes could not be prepared. Fix them and run the command again; the others are kept.',
        diagnostics.problems.texts(),
    )
    return converted


def _build_manifest(plan: PreparePlan, scenes: dict[SceneKey, PreparedScene]) -> Manifest:
    splits = {split: [scenes[split, each.id].entry for each in plan.scenes if each.split == split] for split in SPLITS}
    manifest = _complete_manifest(plan.manifest, {split: entries for split, entries in splits.items() if entries})
    _require_labels(manifest)
    for source in plan.scenes:
        if not (scene := scenes[source.split, source.id]).record:  # from an earlier release
            scene.take_record(source.record(plan.manifest))
    manifest.records = {record_name(*key): scenes[key].record for key in sorted(scenes)}
    return manifest


def _remove_scene_files(root: Path, paths: Iterable[Path]) -> None:
    for path in paths:
        remove_file(path)
    for folder in (root / name / split for name in FOLDERS for split in (*SPLITS, '')):
        with suppress(OSError):  # it is not empty
            folder.rmdir()


def _put_in_place(root: Path, scenes: dict[SceneKey, PreparedScene], earlier: dict[SceneKey, PreparedScene]) -> None:
    """Mark the dataset as unfinished, and move the staged scenes into it."""
    for scene in {**earlier, **scenes}.values():
        scene.save_progress(root)
    (root / MANIFEST).unlink(missing_ok=True)
    for scene in (scene for scene in scenes.values() if scene.root != root):
        staged, scene.root = scene.files, root
        for source, path in zip(staged, scene.files, strict=True):
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(source, path)


def _write_dataset(
    plan: PreparePlan, root: Path, old: Manifest | None, workers: int | None, overwrite: bool, check: ManifestCheck
) -> tuple[Manifest, int]:
    """Write what ``root`` lacks. Any earlier dataset there stays as it is until the new one has passed every check."""
    was_unfinished = not old and (root / PROGRESS_FOLDER).is_dir()
    is_staged = not was_unfinished and any((root / name).exists() for name in (MANIFEST, *FOLDERS))
    earlier = list_scenes(root, old) if old else read_progress(root)
    scenes: dict[SceneKey, PreparedScene] = {}
    for found in () if overwrite else (read_progress(root / _STAGING), earlier):
        for source in plan.scenes:
            if (scene := found.get((source.split, source.id))) and scene.is_current(source, plan.manifest):
                scenes[source.split, source.id] = scene
    pending = [source for source in plan.scenes if (source.split, source.id) not in scenes]

    with ExitStack() as undo:
        if is_staged and overwrite:  # no rerun would take these scenes
            undo.callback(shutil.rmtree, root / PROGRESS_FOLDER, ignore_errors=True)
        scenes |= _convert_scenes(pending, plan.manifest, root / _STAGING if is_staged else root, workers)
        try:
            check(manifest := _build_manifest(plan, scenes))
        except InputError:
            if not was_unfinished:
                if not is_staged:
                    _remove_scene_files(root, [path for scene in scenes.values() for path in scene.files])
                shutil.rmtree(root / PROGRESS_FOLDER, ignore_errors=True)
            raise
        undo.pop_all()

    if pending or any(scene.root != root for scene in scenes.values()):
        _put_in_place(root, scenes, earlier)
        (root / LOCATIONS_FILE).unlink(missing_ok=True)
    description = _describe_values(manifest, root)
    manifest.imagery = description.to_dict() if description else None
    written = {path for scene in earlier.values() for path in scene.files}
    if is_staged and not old:  # its manifest was lost
        written = {path for name in FOLDERS for path in (root / name).glob('*/*.tif')}
    _remove_scene_files(root, written - {path for scene in scenes.values() for path in scene.files})
    manifest.save(root)
    shutil.rmtree(root / PROGRESS_FOLDER, ignore_errors=True)
    return manifest, len(plan.scenes) - len(pending)


def prepare(
    plan: PreparePlan,
    root: Path,
    workers: int | None = None,
    overwrite: bool = False,
    check: ManifestCheck = lambda manifest: None,
) -> tuple[Manifest, int]:
    """Write the dataset to ``root``. Return its manifest, and how many scenes were kept from an earlier run.

    ``check`` may refuse the new manifest with an ``InputError``, and ``root`` then stays as it was.
    """
    inputs = [file.path.resolve() for scene in plan.scenes for file in scene.image.files]
    if any(path.is_relative_to((root / folder).resolve()) for folder in FOLDERS for path in inputs):
        raise InputError(f'The images lie in the folders that would be written under {root}. Give another --out.')
    if root.exists() and not root.is_dir():
        raise InputError(f'{root} is a file. Give a folder as --out.')
    with lock_folder(root), limit_gdal_cache():
        old = read_finished_manifest(root, overwrite)
        if old and not overwrite:
            keep_made_up_classes(root, old, plan)
            keep_earlier_split(root, old, plan)
            if keep_undescribed_dataset(root, old, plan):
                check(old)
                return old, len(plan.scenes)
            require_same_dataset(root, old, plan)
        return _write_dataset(plan, root, old, workers, overwrite, check)


def _save_class_locations(manifest: Manifest, root: Path, locations: ClassLocations, diagnostics: Diagnostics) -> None:
    """Save the locations of sparse labels and rare classes, with a note on how training will oversample them."""
    scenes = [scene_from_entry(root, 'train', entry, manifest) for entry in manifest.splits.get('train', ())]
    foreground_sampler = ForegroundSampler(scenes, locations, enabled=manifest.name not in BENCHMARKS)
    locations.save(foreground_sampler.oversampled_scenes)
    if foreground_sampler.oversample_prob == 1:
        diagnostics.notes.add('The labels are sparse, so every training window will be placed on labelled pixels.')
    elif foreground_sampler.oversample_prob:
        rare = format_list(manifest.classes[index] for index in foreground_sampler.oversampled_classes)
        diagnostics.notes.add(f'Training will oversample the rare classes: {rare}.')


def prepare_and_report(
    plan: PreparePlan,
    out: Path,
    workers: int | None = None,
    overwrite: bool = False,
    check: ManifestCheck = lambda manifest: None,
) -> None:
    """Write the dataset and its overview page, and print a summary with all notes and warnings."""
    print(f'Found {plural(len({scene.whole_id or scene.id for scene in plan.scenes}), "scene")}.', flush=True)
    manifest, kept = prepare(plan, out, workers, overwrite, check)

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
