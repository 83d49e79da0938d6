"""Carrying out a plan: in parallel, resumably, and without harm to what the output folder holds.

MERGED: What follows the conversion: the places of sparse labels, a review of the result, and the overview.

MERGED: Preparing a dataset from start to end, and telling the user what was found.
"""

import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from rich.console import Console

from ..common.errors import InputError, format_list, logger, raise_problems
from ..common.files import write_json
from ..datasets.catalog import prepared_scene
from ..datasets.class_locations import ClassLocations, ForegroundSampler
from ..datasets.facts import FACTS, SPLITS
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
from ..geo.raster import limit_gdal_cache
from ..sources.diagnostics import Diagnostics
from .convert import convert_scene, pooled_moments
from .labels.masks import MaskLabels
from .plan import PreparePlan, SceneSource
from .report.overview import OVERVIEW, write_overview
from .report.summary import review, summary_table

_FOLDERS = (IMAGES, LABELS, ERODED_LABELS)
Finished = dict[tuple[str, str], SceneEntry]


def _record_path(root: Path, split: str, scene_id: str) -> Path:
    return root / PROGRESS_FOLDER / split / f'{scene_id}.json'


def _interrupted_scenes(root: Path) -> Finished:
    records = (root / PROGRESS_FOLDER).glob('*/*.json')
    return {
        (path.parent.name, path.stem): from_known_keys(SceneEntry, json.loads(path.read_bytes())) for path in records
    }


def _changed_scenes(old: Manifest, scenes: list[SceneSource]) -> list[str]:
    planned = {(scene.split, scene.id): scene.cache_key for scene in scenes}
    return [
        entry.id
        for split, entries in old.splits.items()
        for entry in entries
        if planned.get((split, entry.id)) != entry.source
    ]


def _keep_earlier_split(root: Path, plan: PreparePlan) -> None:
    """Models may have been trained on it, so a folder whose only difference is a plainer split keeps that."""
    if not plan.plainly_split or not (root / MANIFEST).is_file():
        return
    old = Manifest.load(root)
    if _changed_scenes(old, plan.scenes) and not _changed_scenes(old, plan.plainly_split):
        plan.scenes = plan.plainly_split
        plan.split_diagnostics = Diagnostics()
        plan.split_diagnostics.warnings.add(
            f'{root} keeps the split that it has, of whole scenes drawn by the seed alone. '
            '--overwrite splits anew, by labels and ground.'
        )


def _prepared_scenes(root: Path, plan: PreparePlan, overwrite: bool) -> Finished:
    """The scenes of a finished dataset in ``root``, provided that the plan only adds to it."""
    old = Manifest.load(root)
    scenes = {(split, entry.id): entry for split, entries in old.splits.items() for entry in entries}
    changes = [
        f'{key} {getattr(old, key)}, not {getattr(plan.manifest, key)}'
        for key in ('name', 'bands', 'classes')
        if getattr(old, key) != getattr(plan.manifest, key)
    ]
    if changed := _changed_scenes(old, plan.scenes):
        changes.append(f'scenes from other files or settings: {format_list(changed, 3)}')
    if changes and not overwrite:
        raise InputError(f'{root} holds a prepared dataset with {changes[0]}. Give another --out, or pass --overwrite.')
    return scenes


def _begin(root: Path, plan: PreparePlan, overwrite: bool) -> Finished:
    """Mark the folder as unfinished, and return the scenes that it has already."""
    if root.exists() and not root.is_dir():
        raise InputError(f'{root} is a file. Give a folder as --out.')
    finished = _interrupted_scenes(root)
    if (root / MANIFEST).exists():
        finished = _prepared_scenes(root, plan, overwrite)
        for key, entry in finished.items():
            write_json(_record_path(root, *key), asdict(entry))
    elif not (root / PROGRESS_FOLDER).is_dir() and any((root / folder).exists() for folder in _FOLDERS):
        raise InputError(f'{root} holds {IMAGES} or {LABELS} that mmrs did not write. Give another --out.')
    (root / PROGRESS_FOLDER).mkdir(parents=True, exist_ok=True)
    (root / MANIFEST).unlink(missing_ok=True)
    return finished


def _summarise(manifest: Manifest, splits: dict[str, list[SceneEntry]]) -> Manifest:
    """Band statistics come from the training scenes alone, so that nothing of the others leaks."""
    everything = [entry for entries in splits.values() for entry in entries if entry.valid_pixels]
    basis = [entry for entry in splits.get('train', ()) if entry.valid_pixels] or everything
    if not basis:
        raise InputError(
            "Every pixel of every image is nodata or blank. Check the images' nodata value, or pass --nodata none."
        )
    mean, variance = pooled_moments(*zip(*((e.valid_pixels, e.band_mean, e.band_variance) for e in basis), strict=True))
    dtype, resolutions = basis[0].dtype, [entry.resolution for entry in basis if entry.resolution]
    extremes = [value for entry in basis for value in entry.value_range]
    return replace(
        manifest,
        dtype=dtype,
        band_mean=mean,
        band_std=[value**0.5 or 1.0 for value in variance],
        value_range=[0, 255] if dtype == 'uint8' else [min(extremes), max(extremes)],
        resolution=manifest.resolution or (float(np.median(resolutions)) if resolutions else None),
        class_counts={
            split: np.sum([e.class_counts for e in entries], 0).tolist() for split, entries in splits.items()
        },
        splits=splits,
    )


def _files_of(scene: SceneSource) -> list[object]:
    masks = [labels.member for labels in scene.labels.values() if isinstance(labels, MaskLabels)]
    return [scene.image, *scene.image.files, *masks]


def _require_labels(manifest: Manifest) -> None:
    for split in ('train', 'val'):
        if split in manifest.splits and not any(manifest.class_counts[split]):
            raise InputError(
                f'{split} has no labelled pixel in {format_list((entry.id for entry in manifest.splits[split]), 4)}: all '
                'are ignored, nodata, or outside the labels. Check --ignore, --nodata and --area, and the CRS.'
            )


def prepare(plan: PreparePlan, root: Path, workers: int | None = None, overwrite: bool = False) -> tuple[Manifest, int]:
    """The manifest, and how many scenes were there from an earlier run."""
    inputs = [file.path.resolve() for scene in plan.scenes for file in scene.image.files]
    if any(path.is_relative_to((root / folder).resolve()) for folder in _FOLDERS for path in inputs):
        raise InputError(f'The images lie in the folders that would be written under {root}. Give another --out.')
    if not overwrite:
        _keep_earlier_split(root, plan)
    finished = _begin(root, plan, overwrite)

    def is_finished(source: SceneSource) -> bool:
        entry = finished.get((source.split, source.id))
        paths = (scene_path(root, folder, source.split, source.id) for folder in _FOLDERS[: 1 + len(source.labels)])
        return entry is not None and entry.source == source.cache_key and all(map(Path.is_file, paths))

    def convert(source: SceneSource) -> None:
        record = _record_path(root, source.split, source.id)
        record.unlink(missing_ok=True)
        entry = finished[source.split, source.id] = convert_scene(source, plan.manifest, root)
        write_json(record, asdict(entry))

    pending = [source for source in plan.scenes if not is_finished(source)]
    faults = Diagnostics()
    with limit_gdal_cache():
        faults.check_each(convert, pending, 'Preparing scenes', _files_of, workers)
    raise_problems(
        'Some scenes could not be prepared. Mend them and run the command again; the others are kept.',
        faults.problems.texts(),
    )

    splits = {split: [finished[split, s.id] for s in plan.scenes if s.split == split] for split in SPLITS}
    manifest = _summarise(plan.manifest, {split: entries for split, entries in splits.items() if entries})
    _require_labels(manifest)
    for key in finished.keys() - {(source.split, source.id) for source in plan.scenes}:
        for folder in _FOLDERS:
            scene_path(root, folder, *key).unlink(missing_ok=True)
    manifest.save(root)
    shutil.rmtree(root / PROGRESS_FOLDER)
    return manifest, len(plan.scenes) - len(pending)


def _store_places(manifest: Manifest, root: Path, places: ClassLocations, diagnostics: Diagnostics) -> None:
    scenes = [prepared_scene(root, 'train', entry, len(manifest.classes)) for entry in manifest.splits.get('train', ())]
    foreground_sampler = ForegroundSampler(scenes, places, enabled=manifest.name not in FACTS)
    places.save(foreground_sampler.target_scenes)
    override = "The dataset's seek_labels=False, in a config, draws them anywhere."
    if foreground_sampler.share == 1:
        diagnostics.notes.add(f'The labels are sparse, so every training window will be put on some. {override}')
    elif foreground_sampler.share:
        rare = format_list(manifest.classes[number] for number in foreground_sampler.target_classes)
        diagnostics.notes.add(f'Half of the training windows will be put on the rare classes: {rare}. {override}')


def finish(plan: PreparePlan, manifest: Manifest, root: Path) -> Diagnostics:
    """Return all that there is to say about the dataset."""
    diagnostics, places = plan.diagnostics, ClassLocations(root)
    diagnostics.include(plan.split_diagnostics)
    review(manifest, diagnostics)
    _store_places(manifest, root, places, diagnostics)
    write_overview(manifest, root, places, diagnostics)
    return diagnostics


def prepare_and_report(plan: PreparePlan, out: Path, workers: int | None = None, overwrite: bool = False) -> None:
    print(f'Found {len({scene.whole_id or scene.id for scene in plan.scenes})} scenes.', flush=True)
    manifest, kept = prepare(plan, out, workers, overwrite)
    diagnostics = finish(plan, manifest, out)
    Console().print(summary_table(manifest))
    for note in diagnostics.notes.texts():
        print(note, flush=True)
    for warning in diagnostics.warnings.texts():
        logger.warning(warning)
    earlier = f' ({kept} scenes were there from an earlier run)' if kept else ''
    print(f'Prepared {out}{earlier}. Look at {out / OVERVIEW} before training.')
