"""Describing a folder in mmseg's patch layout, which has no ``dataset.json``, for ``mmrs config``."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..common.concurrency import map_in_threads
from ..common.errors import InputError, format_list, logger, plural, raise_problems
from ..common.limits import IGNORE, MAX_CLASSES
from ..common.shell import format_command, quote_argument
from ..datasets import scene_datasets
from ..datasets.catalog import Catalog, Selection, load_catalog
from ..datasets.facts import BENCHMARKS, ISAID, LOVEDA, POTSDAM, VAIHINGEN, DatasetFacts
from ..datasets.manifest import IMAGES, LABELS, Manifest
from ..datasets.scene import Scene
from ..prepare.convert import pooled_moments
from ..prepare.labels.class_file import read_class_file

OWN_DATA = 'folder'  # as --dataset: the patches are of no benchmark
_MAX_PATCHES_MEASURED = 500
_BOUNDS = re.compile(r'(_\d+){4}$')


@dataclass(frozen=True)
class PatchOptions:
    """The flags of ``mmrs config`` that say what the labels of mmseg's patches mean."""

    dataset: str | None = None
    classes: Path | None = None
    reduce_zero_label: bool = False


def _recognise_benchmark(root: Path) -> DatasetFacts | None:
    """Return the benchmark whose file names mmseg's converters gave to these patches."""
    names = [path.stem for path in (root / LABELS).rglob('[!.]*.png')]
    scenes = {_BOUNDS.sub('', name) for name in names}
    if not names:
        return None
    for facts in (POTSDAM, VAIHINGEN):
        if scenes <= {name for ids in facts.split_ids.values() for name in ids}:
            return facts
    if all(name.endswith('_instance_color_RGB') for name in names):
        return ISAID
    is_loveda = LOVEDA.name in root.resolve().name.lower() and all(name.isdecimal() for name in names)
    return LOVEDA if is_loveda else None


def _format_prepare_command(root: Path) -> str:
    return format_command(['mmrs', 'prepare', 'folder', '--images', str(root / IMAGES), '--labels', str(root / LABELS)])


def _read_classes(root: Path, options: PatchOptions) -> tuple[dict[str, Any], bool]:
    """Return the metainfo that the class file gives, and whether the label 0 means ignore."""
    assert options.classes
    entries = read_class_file(options.classes)
    if all(entry.value is None for entry in entries):  # numbered by their order, rows to ignore included
        first = int(options.reduce_zero_label and not entries[0].is_ignored)
        entries = [replace(entry, value=value) for value, entry in enumerate(entries, first)]
    classes = sorted((entry for entry in entries if not entry.is_ignored), key=lambda entry: entry.value or 0)
    values, names = [entry.value for entry in classes], [entry.name for entry in classes]
    first = int(values[0] == 1 or options.reduce_zero_label)
    if values != list(range(first, first + len(classes))) or len(set(names)) < len(names):
        raise InputError(
            f"{options.classes} gives its classes the values {format_list(values)}, but mmseg's layout needs one "
            f'value per class, counting up from {first}. Convert the labels with:\n'
            f'  {_format_prepare_command(root)} --classes {quote_argument(options.classes)} --out NEW_FOLDER'
        )
    metainfo: dict[str, Any] = {'classes': names}
    if all(entry.colour for entry in classes):
        metainfo['palette'] = [list(entry.colour or ()) for entry in classes]
    return metainfo, bool(first)


def _name_classes(root: Path, catalogs: list[Catalog], reduce_zero_label: bool) -> list[str]:
    """Name a class after each label value, up to the largest that occurs."""
    scenes = [scene for catalog in catalogs for scene in catalog.scenes if scene.labels]
    found, problems = map_in_threads(lambda scene: np.unique(scene.read_labels()), scenes, 'Reading the labels')
    raise_problems(f'{root} cannot be used:', problems)
    first = int(reduce_zero_label)
    values = sorted({int(value) + first for values in found for value in values if value != IGNORE})
    if len(values) < 2 or values[-1] - first + 1 > 2 * len(values):
        raise InputError(
            f'The labels in {root} have the values {format_list(values) or "none"} besides {IGNORE}, which is ignored, '
            f'so they are not class numbers from {first}. Name the classes with --classes, or convert the labels with:'
            f'\n  {_format_prepare_command(root)} --out NEW_FOLDER'
        )
    logger.warning(
        f'{root} does not name its classes, so the label values {first} to {values[-1]} became class_{first} to '
        f'class_{values[-1]}. Name them with --classes FILE.'
        + ('' if first else ' If 0 means unlabelled, pass --reduce-zero-label.')
    )
    return [f'class_{value}' for value in range(first, values[-1] + 1)]


def _measure_bands(root: Path, scenes: list[Scene], num_bands: int) -> tuple[list[float], list[float]]:
    """Return each band's mean and standard deviation over evenly spaced patches."""

    def measure(scene: Scene) -> tuple[int, np.ndarray, np.ndarray] | None:
        pixels, valid = scene.read_pixels()
        values = pixels[:, valid].astype(np.float64)
        return (values.shape[1], values.mean(1), values.var(1)) if values.size else None

    sample = scenes[:: -(-len(scenes) // _MAX_PATCHES_MEASURED)]
    moments, problems = map_in_threads(measure, sample, f'Measuring {plural(num_bands, "band")}')
    raise_problems(f'{root} cannot be used:', problems)
    if not any(moments):
        raise InputError(f'Every pixel of the training patches in {root} is nodata. Check their nodata value.')
    mean, variance = pooled_moments(*zip(*filter(None, moments), strict=True))
    return mean, [value**0.5 or 1.0 for value in variance]


def _dataset_type(facts: DatasetFacts) -> str:
    return next(name for name, value in vars(scene_datasets).items() if getattr(value, 'facts', None) is facts)


def describe_patches(root: Path, options: PatchOptions) -> tuple[Manifest, dict[str, Any]]:
    """Return a manifest for a folder of mmseg's patches, and the settings that its dataset needs in a config."""
    has_own_classes = options.classes or options.reduce_zero_label
    facts = BENCHMARKS.get(options.dataset or '')
    if facts and has_own_classes:
        raise InputError(f'--dataset {facts.name} has its own classes. Leave out --classes and --reduce-zero-label.')
    if not options.dataset and not has_own_classes and (facts := _recognise_benchmark(root)):
        logger.warning(
            f"The files in {root} are named as in {facts.title}, so they get that benchmark's classes. "
            f'If they are something else, pass --dataset {OWN_DATA}.'
        )
    metainfo, reduce_zero = _read_classes(root, options) if options.classes else ({}, options.reduce_zero_label)
    classes = metainfo.get('classes') or [str(value) for value in range(MAX_CLASSES - reduce_zero)]
    splits = ['train', 'val'] if (root / IMAGES / 'val').is_dir() else ['train']
    catalogs = [
        load_catalog(root, Selection(split), facts, classes, None if facts else reduce_zero) for split in splits
    ]
    manifest, scenes = catalogs[0].manifest, catalogs[0].scenes
    if not scenes[0].labels:
        raise InputError(f'{root} has no training labels. They belong in {root / LABELS}, named as their images are.')
    if facts:
        settings: dict[str, Any] = {'type': _dataset_type(facts)}
    else:
        metainfo = metainfo or {'classes': _name_classes(root, catalogs, reduce_zero)}
        manifest.classes, settings = metainfo['classes'], {'metainfo': metainfo, 'reduce_zero_label': reduce_zero}
    manifest.band_mean, manifest.band_std = _measure_bands(root, scenes, len(manifest.bands))
    manifest.splits = {split: [] for split in splits}
    return manifest, settings
