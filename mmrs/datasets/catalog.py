"""The scenes of one split, whether ``mmrs prepare`` or mmseg's converters laid them out."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..common.errors import InputError, listing, logger, raise_together, require_choice
from ..common.files import PathLike
from ..geo.pictures import distinct_colours
from .facts import FACTS, POTSDAM, POTSDAM_BANDS, SPLITS, DatasetFacts
from .manifest import ERODED_LABELS, IMAGES, LABELS, MANIFEST, PROGRESS_FOLDER, Manifest, SceneEntry, scene_path
from .patches import list_patches, source_scene
from .scene import Scene


@dataclass
class Selection:
    """Which scenes, bands and labels of a dataset to use."""

    split: str
    scenes: Sequence[str] | None = None
    domain: str | None = None
    bands: Sequence[str | int] | None = None
    labels: str | None = None  # the kind that training reads


@dataclass
class Catalog:
    about: Manifest  # with the selected bands only
    split: str
    scenes: list[Scene]
    partial: str | None  # why scores on these scenes are not the whole split's


def _prepare_command(root: Path, facts: DatasetFacts | None, bands: Sequence[str | int] | None) -> str:
    if facts is None:
        return f'mmrs prepare folder --images IMAGES --labels LABELS --out {shlex.quote(str(root))}'
    flags = [f' --bands {name}' for name, known in POTSDAM_BANDS.items() if known == tuple(bands or ()) != facts.bands]
    source = facts.download + ''.join(flags) if facts is POTSDAM else facts.download
    return f'mmrs prepare {facts.name} {source} --out {shlex.quote(str(root))}'


def require_dataset(root: Path, facts: DatasetFacts | None = None, bands: Sequence[str | int] | None = None) -> None:
    if (root / MANIFEST).is_file():
        return
    if (root / PROGRESS_FOLDER).is_dir():
        raise InputError(f'Preparing {root} did not finish. Run the same `mmrs prepare` command again to continue.')
    if not (root / IMAGES).is_dir():
        source = f'Get {facts.title} from {facts.source}, then prepare' if facts else 'Prepare'
        raise InputError(
            f'There is no dataset at {root}. {source} it with:\n  {_prepare_command(root, facts, bands)}\n'
            'If it is prepared elsewhere, pass --data-root DIR.'
        )


def _band_numbers(root: Path, about: Manifest, wanted: Sequence[str | int] | None) -> list[int]:
    known: dict[str | int, int] = {key: number for number, name in enumerate(about.bands, 1) for key in (name, number)}
    if wanted is None:
        return list(range(1, len(about.bands) + 1))
    if not all(band in known for band in wanted):
        command = _prepare_command(root.with_name('OTHER_FOLDER'), FACTS.get(about.name), wanted)
        raise InputError(
            f'{root} has the bands {listing(about.bands)}, but the config asks for {listing(wanted)}. '
            f"Change the dataset's bands in the config, or prepare those:\n  {command}"
        )
    return [known[band] for band in wanted]


def prepared_scene(root: Path, split: str, entry: SceneEntry, classes: int) -> Scene:
    folders = zip(entry.labels, (LABELS, ERODED_LABELS), strict=False)
    labels = {kind: scene_path(root, folder, split, entry.id) for kind, folder in folders}
    known = {key: getattr(entry, key) for key in ('class_counts', 'valid_pixels', 'source', 'cut_from')}
    return Scene(
        entry.id, scene_path(root, IMAGES, split, entry.id), entry.height, entry.width, classes, labels, **known
    )


def _prepared_scenes(root: Path, about: Manifest, split: str, domain: str | None) -> list[Scene]:
    entries = about.splits.get(split, [])
    domains = {entry.domain for entry in entries if entry.domain}
    if domain and entries and domain.lower() not in domains:
        raise InputError(f'{root} has no domain {domain!r} in {split}. It has: {listing(sorted(domains)) or "none"}.')
    entries = [entry for entry in entries if not domain or entry.domain == domain.lower()]
    scenes = [prepared_scene(root, split, entry, len(about.classes)) for entry in entries]
    lost = [
        f'{path} is missing.'
        for scene in scenes
        for path in (scene.image, *scene.labels.values())
        if not path.is_file()
    ]
    raise_together(f'{root} is incomplete. Run `mmrs prepare` again.', lost)
    return scenes


def _describe_patches(root: Path, facts: DatasetFacts | None, classes: Sequence[str] | None) -> Manifest:
    if facts:
        palette = [list(colour) for colour in facts.palette]
        return Manifest(facts.name, list(facts.classes), palette, list(facts.bands), resolution=facts.resolution)
    if not classes:
        raise InputError(
            f'{root} has no {MANIFEST}, so its classes are not known. Name the benchmark (its dataset class, '
            "or --dataset), give the dataset's metainfo=dict(classes=[...]), or run `mmrs prepare folder`."
        )
    return Manifest('folder', list(classes), [list(colour) for colour in distinct_colours(len(classes))], [])


def _partial(about: Manifest, selection: Selection, scenes: list[Scene], is_prepared: bool) -> str | None:
    facts = FACTS.get(about.name)
    found = len({scene.id if is_prepared else source_scene(scene.id) for scene in scenes})
    expected = facts.split_size(selection.split) if facts else len(about.splits.get(selection.split, ()))
    if found >= expected:
        return None
    return f'{found} of the {expected} scenes of {selection.split}' + (
        f', {selection.domain} only' if selection.domain else ''
    )


def _choose_training_labels(root: Path, scenes: list[Scene], kind: str, is_prepared: bool) -> None:
    require_choice('labels', kind, ('full', 'eroded', None))
    lacking = [scene for scene in scenes if scene.labels and kind not in scene.labels]
    if lacking and is_prepared:
        raise InputError(
            f'{root} has no {kind} labels for {listing(scene.id for scene in lacking)}. Run `mmrs prepare` on a '
            "download that has them, or set the dataset's labels=None to train on those that are there."
        )
    if lacking:
        logger.warning(f"{root} is in mmseg's layout, with {listing(lacking[0].labels)} labels only: those are used.")
    for scene in scenes:
        if kind in scene.labels:
            scene.training_kind = kind


def load_catalog(
    root: PathLike,
    selection: Selection,
    facts: DatasetFacts | None = None,
    classes: Sequence[str] | None = None,
    reduce_zero_label: bool | None = None,
) -> Catalog:
    """``facts``, ``classes`` and ``reduce_zero_label`` describe a folder that has no ``dataset.json``."""
    root = Path(root)
    require_dataset(root, facts, selection.bands)
    is_prepared = (root / MANIFEST).is_file()
    about = Manifest.load(root) if is_prepared else _describe_patches(root, facts, classes)
    if facts and about.name != facts.name:
        raise InputError(
            f'{root} holds the dataset {about.name!r}, but the config is for {facts.title}. '
            f'Use a config for it, or write one with: mmrs config NETWORK {shlex.quote(str(root))} --out FILE'
        )
    facts = FACTS.get(about.name)

    # A named split, such as ST-UNet's, and a list of scenes draw on all the folders.
    wanted = selection.scenes
    if wanted is None and facts and selection.split not in SPLITS:
        wanted = facts.split_ids.get(selection.split)
    folders = SPLITS if wanted is not None else (selection.split,)
    if is_prepared:
        scenes = [scene for split in folders for scene in _prepared_scenes(root, about, split, selection.domain)]
    elif selection.domain:
        raise InputError(
            f"{root} is in mmseg's layout, which does not keep the domain. Run `mmrs prepare` on the download."
        )
    else:
        from_one = bool(facts and facts.patches_count_from_one) if reduce_zero_label is None else reduce_zero_label
        by_id = {
            scene.id: scene
            for split in folders
            for scene in list_patches(root, split, len(about.classes), facts, from_one)
        }
        scenes = list(by_id.values())
    if wanted is not None:
        names = {scene.id: scene.id if is_prepared else source_scene(scene.id) for scene in scenes}
        if absent := [name for name in selection.scenes or () if name not in names.values()]:
            raise InputError(f"{root} has no scene {listing(absent)}. Correct the dataset's scenes, quoting each id.")
        scenes = [scene for scene in scenes if names[scene.id] in wanted]
    if not scenes:
        present = [split for split in SPLITS if any((root / IMAGES / split).glob('*.*'))]
        raise InputError(
            f'{root} has no scenes in the split {selection.split!r}. It has: {listing(present) or "none"}. '
            'Choose one of those with --split, or prepare the missing scenes.'
        )

    if is_prepared and all(scene.labels and not any(scene.class_counts or [1]) for scene in scenes):
        raise InputError(
            f'{root} has no labelled pixel in the split {selection.split!r}, so there is nothing to learn or score. '
            'Run `mmrs prepare` again with --overwrite: it splits only the ground that has labels.'
        )
    if selection.labels is not None:
        _choose_training_labels(root, scenes, selection.labels, is_prepared)
    if not about.bands:
        with scenes[0].imagery() as imagery:
            about = replace(about, bands=imagery.band_names(), dtype=imagery.dtype)
    numbers = _band_numbers(root, about, selection.bands)
    for scene in scenes:
        scene.bands = numbers
    for name in ('bands', 'band_mean', 'band_std'):
        if values := getattr(about, name):
            setattr(about, name, [values[number - 1] for number in numbers])
    return Catalog(about, selection.split, scenes, _partial(about, selection, scenes, is_prepared))
