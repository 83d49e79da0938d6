"""Listing the scenes of one split, whether ``mmrs prepare`` wrote them or mmseg's converters cut them into patches."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..common.advice import advise
from ..common.concurrency import map_in_threads
from ..common.errors import InputError, format_list, logger, raise_problems, require_choice
from ..common.files import PathLike, is_hidden
from ..common.shell import quote_argument
from ..geo.bands import Band
from ..geo.raster import RASTER_SUFFIXES, open_raster
from ..matching.bands import pair_bands
from ..visualization.colours import choose_colours
from .facts import BENCHMARKS, ISAID, POTSDAM, POTSDAM_BANDS, SPLITS, DatasetFacts
from .manifest import (
    ERODED_LABELS,
    IMAGES,
    LABELS,
    MANIFEST,
    OBJECTS,
    PROGRESS_FOLDER,
    Manifest,
    SceneEntry,
    scene_path,
)
from .scene import Scene

_PATCH_ID = re.compile(r'(.+)_(\d+)_(\d+)_(\d+)_(\d+)')  # the scene's id, and the patch's bounds in it


@dataclass
class Selection:
    """The requested scenes, bands and labels of a dataset. The fields are arguments of ``SceneDataset``."""

    split: str
    scenes: Sequence[str] | None = None
    domain: str | None = None
    bands: Sequence[str | int] | None = None
    labels: str | None = None  # the labels to train on: 'full' or 'eroded'


@dataclass
class Catalog:
    """The selected scenes of a dataset, with its manifest."""

    manifest: Manifest  # with the selected bands only
    split: str
    scenes: list[Scene]
    partial_reason: str | None  # such as '3 of the 14 scenes of val'; None if the split is complete
    is_trained_on: bool = False  # whether training draws on these scenes, though their split is not named train
    caveats: list[str] = field(default_factory=list)  # why the scenes and the model may not belong together


def _parent_scene_id(patch_id: str) -> str:
    match = _PATCH_ID.fullmatch(patch_id)
    return match[1] if match else patch_id


def _find_rasters(folder: Path) -> dict[str, Path]:
    """Return a folder's rasters by stem, without the suffix of iSAID's labels."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return {
        path.stem.removesuffix('_instance_color_RGB'): path
        for path in paths
        if path.suffix.lower() in RASTER_SUFFIXES and not is_hidden(path.name)
    }


def _mark_overlaps(patches: list[Scene], facts: DatasetFacts | None) -> None:
    """Mark where edge patches overlap their neighbours, so that a shared pixel is scored in the first patch only."""
    earlier: dict[str, list[tuple[int, int, int, int]]] = defaultdict(list)
    for patch in patches:
        if not (match := _PATCH_ID.fullmatch(patch.id)):
            continue
        coordinates = [int(group) for group in match.groups()[1:]]
        # mmseg names iSAID's patches by top, bottom, left, right, and the others by left, top, right, bottom.
        top, bottom, left, right = coordinates if facts is ISAID else (coordinates[index] for index in (1, 3, 0, 2))
        if (bottom - top, right - left) != (patch.height, patch.width):
            continue
        patch.already_scored = [
            (max(0, other[0] - top), max(0, other[1] - left), other[2] - top, other[3] - left)
            for other in earlier[match[1]]
            if other[0] < bottom and top < other[2] and other[1] < right and left < other[3]
        ]
        earlier[match[1]].append((top, left, bottom, right))


def _has_split_folders(root: Path) -> bool:
    return any((root / IMAGES / split).is_dir() for split in SPLITS)


def _list_patches(
    root: Path, split: str, num_classes: int, facts: DatasetFacts | None, reduce_zero_label: bool
) -> list[Scene]:
    """List a split in mmseg's patch layout. All labels are read, so that a wrong value stops a run before it starts."""
    if not _has_split_folders(root):
        split = ''
    images, labels = _find_rasters(root / IMAGES / split), _find_rasters(root / LABELS / split)
    kind = 'eroded' if facts and facts.patches_eroded else 'full'

    def read_patch(name: str) -> Scene:
        if labels and name not in labels:
            raise InputError(f'{images[name]} has no labels in {root / LABELS / split}. Add them or remove the image.')
        with open_raster(images[name], GEOREF_SOURCES='NONE') as raster:
            scene = Scene(
                name, images[name], raster.height, raster.width, num_classes, reduce_zero_label=reduce_zero_label
            )
        if labels:
            scene.labels[kind] = labels[name]
            scene.read_labels()
        return scene

    patches, problems = map_in_threads(read_patch, list(images), f'Checking {root / LABELS / split}')
    raise_problems(f'{root} cannot be used:', problems)
    _mark_overlaps(patches, facts)
    return patches


def _format_prepare_command(root: Path, facts: DatasetFacts | None, bands: Sequence[str | int] | None) -> str:
    if facts is None:
        return f'mmrs prepare folder --images IMAGES --labels LABELS --out {quote_argument(root)}'
    flags = [f' --bands {name}' for name, known in POTSDAM_BANDS.items() if known == tuple(bands or ()) != facts.bands]
    source = facts.download + ''.join(flags) if facts is POTSDAM else facts.download
    return f'mmrs prepare {facts.name} {source} --out {quote_argument(root)}'


def require_dataset(root: Path, facts: DatasetFacts | None = None, bands: Sequence[str | int] | None = None) -> None:
    """Raise an error that says how to prepare the dataset, unless ``root`` holds one."""
    if (root / MANIFEST).is_file():
        return
    if (root / PROGRESS_FOLDER).is_dir():
        raise InputError(f'Preparing {root} did not finish. Run the same `mmrs prepare` command again to continue.')
    if not (root / IMAGES).is_dir():
        source = f'Get {facts.title} from {facts.source}, then prepare' if facts else 'Prepare'
        raise InputError(
            f'There is no dataset at {root}. {source} it with:\n  {_format_prepare_command(root, facts, bands)}\n'
            f'If it is prepared elsewhere, give that folder instead{advise(", with --data-root DIR")}.'
        )


def _resolve_bands(root: Path, manifest: Manifest, requested: Sequence[str | int] | None) -> list[int]:
    """Return the numbers, from 1, of the bands that are requested by name or number."""
    numbers: dict[str | int, int] = {
        key: number for number, name in enumerate(manifest.bands, 1) for key in (name, number)
    }
    if requested is None:
        return list(range(1, len(manifest.bands) + 1))
    if description := manifest.description:  # so that R finds Red, and band4 the band that was fourth in its file
        names = [band for band in requested if isinstance(band, str) and band not in numbers]
        pairs = pair_bands(description.bands, [Band(name, 0) for name in names])
        spellings: dict[str | int, int] = {
            f'band{band.number}': number for number, band in enumerate(description.bands, 1)
        }
        numbers = {**spellings, **{names[index]: own + 1 for index, own in pairs.items()}, **numbers}
    if not all(band in numbers for band in requested):
        command = _format_prepare_command(root.with_name('OTHER_FOLDER'), BENCHMARKS.get(manifest.name), requested)
        raise InputError(
            f'{root} has the bands {format_list(manifest.bands)}, but the config asks for {format_list(requested)}. '
            f"Change the dataset's bands in the config, or prepare a dataset with those bands:\n  {command}"
        )
    return [numbers[band] for band in requested]


def scene_from_entry(root: Path, split: str, entry: SceneEntry, manifest: Manifest) -> Scene:
    """Return the scene that an entry of ``dataset.json`` describes."""
    folders = zip(entry.labels, (LABELS, ERODED_LABELS), strict=False)
    labels = {kind: scene_path(root, folder, split, entry.id) for kind, folder in folders}
    details = {key: getattr(entry, key) for key in ('class_counts', 'valid_pixels', 'source', 'cut_from')}
    if entry.object_counts:
        details.update(objects=scene_path(root, OBJECTS, split, entry.id), object_classes=manifest.objects)
    image = scene_path(root, IMAGES, split, entry.id)
    return Scene(entry.id, image, entry.height, entry.width, len(manifest.classes), labels, **details)


def _list_prepared_scenes(root: Path, manifest: Manifest, split: str, domain: str | None) -> list[Scene]:
    entries = manifest.splits.get(split, [])
    domains = {entry.domain for entry in entries if entry.domain}
    if domain and entries and domain.lower() not in domains:
        raise InputError(
            f'{root} has no domain {domain!r} in {split}. It has: {format_list(sorted(domains)) or "none"}.'
        )
    entries = [entry for entry in entries if not domain or entry.domain == domain.lower()]
    scenes = [scene_from_entry(root, split, entry, manifest) for entry in entries]
    missing = [
        f'{path} is missing.'
        for scene in scenes
        for path in (scene.image, *scene.labels.values(), scene.objects)
        if path and not path.is_file()
    ]
    raise_problems(f'{root} is incomplete. Run `mmrs prepare` again.', missing)
    return scenes


def _patch_manifest(root: Path, facts: DatasetFacts | None, classes: Sequence[str] | None) -> Manifest:
    """Make a manifest for a folder in mmseg's patch layout, which has no ``dataset.json``."""
    if facts:
        palette = [list(colour) for colour in facts.palette]
        return Manifest(facts.name, list(facts.classes), palette, list(facts.bands), resolution=facts.resolution)
    if not classes:
        raise InputError(
            f'{root} has no {MANIFEST}, so its classes are not known. Name the benchmark '
            f"{advise('with --dataset', 'by its dataset type')}, give the dataset's metainfo=dict(classes=[...]), "
            'or run `mmrs prepare folder`.'
        )
    return Manifest('folder', list(classes), [list(colour) for colour in choose_colours(classes)], [])


def _partial_reason(manifest: Manifest, selection: Selection, scenes: list[Scene], is_prepared: bool) -> str | None:
    """Describe how much of the split these scenes are, or return None if they are all of it."""
    facts = BENCHMARKS.get(manifest.name)
    found = len({scene.id if is_prepared else _parent_scene_id(scene.id) for scene in scenes})
    expected = facts.split_size(selection.split) if facts else len(manifest.splits.get(selection.split, ()))
    if found >= expected:
        return None
    return f'{found} of the {expected} scenes of {selection.split}' + (
        f', {selection.domain} only' if selection.domain else ''
    )


def _choose_training_labels(root: Path, scenes: list[Scene], kind: str, is_prepared: bool) -> None:
    require_choice('labels', kind, ('full', 'eroded', None))
    without_kind = [scene for scene in scenes if scene.labels and kind not in scene.labels]
    if without_kind and is_prepared:
        raise InputError(
            f'{root} has no {kind} labels for {format_list(scene.id for scene in without_kind)}. '
            "Run `mmrs prepare` on a download that has them, or set labels=None in the dataset's config to train on "
            'the available labels.'
        )
    if without_kind:
        logger.warning(
            f"{root} is in mmseg's layout, with {format_list(without_kind[0].labels)} labels only, so those are used."
        )
    for scene in scenes:
        if kind in scene.labels:
            scene.training_label_kind = kind


def load_catalog(
    root: PathLike,
    selection: Selection,
    facts: DatasetFacts | None = None,
    classes: Sequence[str] | None = None,
    reduce_zero_label: bool | None = None,
) -> Catalog:
    """Load the selected scenes of the dataset at ``root``.

    ``facts``, ``classes`` and ``reduce_zero_label`` describe a folder that has no ``dataset.json``.
    """
    root = Path(root)
    require_dataset(root, facts, selection.bands)
    is_prepared = (root / MANIFEST).is_file()
    manifest = Manifest.load(root) if is_prepared else _patch_manifest(root, facts, classes)
    if facts and manifest.name != facts.name:
        raise InputError(
            f'{root} holds the dataset {manifest.name!r}, but the config is for {facts.title}. '
            f'Use a config for it, or write one with: mmrs config NETWORK {quote_argument(root)} --out FILE'
        )
    facts = BENCHMARKS.get(manifest.name)
    if is_prepared and reduce_zero_label and not (facts and facts.patches_reduce_zero_label):
        logger.warning(
            f"reduce_zero_label has no effect on {root}, since a prepared dataset's classes start at 0. "
            'To ignore a label value, prepare it again with that value as ignore in the class file.'
        )

    # A list of ids, or a named split such as 'stunet_val', may take scenes from the train, val and test folders.
    scene_ids = selection.scenes
    if scene_ids is None and facts and selection.split not in SPLITS:
        scene_ids = facts.split_ids.get(selection.split)
    folders = SPLITS if scene_ids is not None else (selection.split,)
    if is_prepared:
        scenes = [
            scene for split in folders for scene in _list_prepared_scenes(root, manifest, split, selection.domain)
        ]
    elif selection.domain:
        raise InputError(
            f"{root} is in mmseg's layout, which does not record the domain. Run `mmrs prepare` on the download."
        )
    else:
        reduce_zero = (
            bool(facts and facts.patches_reduce_zero_label) if reduce_zero_label is None else reduce_zero_label
        )
        by_id = {
            scene.id: scene
            for split in folders
            for scene in _list_patches(root, split, len(manifest.classes), facts, reduce_zero)
        }
        scenes = list(by_id.values())
    if scene_ids is not None:
        names = {scene.id: scene.id if is_prepared else _parent_scene_id(scene.id) for scene in scenes}
        if missing := [name for name in selection.scenes or () if name not in names.values()]:
            raise InputError(
                f"{root} has no scene {format_list(missing)}. Correct the dataset's scenes in the config, and put "
                'each id in quotes.'
            )
        scenes = [scene for scene in scenes if names[scene.id] in scene_ids]
    if not scenes:
        present = [split for split in SPLITS if any((root / IMAGES / split).glob('*.*'))]
        raise InputError(
            f'{root} has no scenes in the split {selection.split!r}. It has: {format_list(present) or "none"}. '
            f'Choose one of those {advise("with --split", "in the config")}, or prepare the missing scenes.'
        )

    if is_prepared and all(scene.labels and not scene.may_have_labels for scene in scenes):
        raise InputError(
            f'{root} has no labelled pixel in the split {selection.split!r}, so there is nothing to learn or score. '
            'Run `mmrs prepare` again with --overwrite: it will split only the labelled area.'
        )
    if selection.labels is not None:
        _choose_training_labels(root, scenes, selection.labels, is_prepared)
    if not manifest.bands:
        with scenes[0].imagery() as imagery:
            manifest = replace(
                manifest, bands=[band.plain_name for band in imagery.selected_bands], dtype=imagery.dtype
            )
    numbers = _resolve_bands(root, manifest, selection.bands)
    for scene in scenes:
        scene.bands = numbers
    for name in ('bands', 'band_mean', 'band_std'):
        if values := getattr(manifest, name):
            setattr(manifest, name, [values[number - 1] for number in numbers])
    if description := manifest.description:
        manifest.imagery = description.select([number - 1 for number in numbers]).to_dict()
    is_unsplit = not is_prepared and scene_ids is None and not _has_split_folders(root)
    if is_unsplit and selection.split != 'train':
        logger.warning(
            f'{root / IMAGES} has no train and val folders, so all splits use the same images, and the scores will '
            'overstate the accuracy. Move the patches and their labels into such folders, or run `mmrs prepare folder`.'
        )
    partial_reason = _partial_reason(manifest, selection, scenes, is_prepared)
    return Catalog(manifest, selection.split, scenes, partial_reason, is_unsplit)
