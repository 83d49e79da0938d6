"""What earlier runs left in a dataset's folder: which scenes are current, and whether a plan may replace the rest."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..common.errors import InputError, format_list
from ..common.files import write_json
from ..datasets.manifest import (
    ERODED_LABELS,
    IMAGES,
    LABELS,
    MANIFEST,
    OBJECTS,
    PROGRESS_FOLDER,
    Manifest,
    SceneEntry,
    from_known_keys,
    scene_path,
)
from ..geo.tiff_layout import is_whole_tiff
from ..matching.classes import is_placeholder
from ..sources.diagnostics import Diagnostics, escape_message
from ..sources.records import content_key
from .plan import PreparePlan, SceneSource
from .report.overview import has_overview

FOLDERS = (IMAGES, LABELS, ERODED_LABELS, OBJECTS)
SceneKey = tuple[str, str]  # the split and the id


@dataclass
class PreparedScene:
    """A scene whose files have been written under ``root``."""

    root: Path
    split: str
    entry: SceneEntry
    # 'inputs': what it was made from; 'files': the content key of each of its files. Earlier releases wrote none.
    record: dict[str, Any] | None = None

    @property
    def files(self) -> list[Path]:
        """The image, the labels of each kind, and any object ids."""
        folders = [*FOLDERS[: 1 + len(self.entry.labels)], *([OBJECTS] if self.entry.object_counts else [])]
        return [scene_path(self.root, folder, self.split, self.entry.id) for folder in folders]

    def take_record(self, inputs: str) -> None:
        self.record = {'inputs': inputs, 'files': [content_key(path) for path in self.files]}

    def is_made_from(self, scene: SceneSource, manifest: Manifest) -> bool:
        is_same = self.entry.source == scene.cache_key
        return is_same and (not self.record or self.record['inputs'] == scene.record(manifest))

    def list_changed_files(self) -> list[Path]:
        """Return the files that are missing, or are no longer as they were written."""
        if not self.record:
            return [path for path in self.files if not is_whole_tiff(path)]
        pairs = zip(self.files, self.record['files'], strict=True)
        return [path for path, key in pairs if not path.is_file() or content_key(path) != key]

    def is_current(self, scene: SceneSource, manifest: Manifest) -> bool:
        has_counts = len(self.entry.class_counts) == len(manifest.classes)
        return has_counts and self.is_made_from(scene, manifest) and not self.list_changed_files()

    def save_progress(self, root: Path) -> None:
        write_json(progress_path(root, self.split, self.entry.id), {**asdict(self.entry), 'record': self.record})


def progress_path(root: Path, split: str, scene_id: str) -> Path:
    return root / PROGRESS_FOLDER / split / f'{scene_id}.json'


def record_name(split: str, scene_id: str) -> str:
    """Return a scene's key in the manifest's ``records``."""
    return f'{split}/{scene_id}'


def read_progress(root: Path) -> dict[SceneKey, PreparedScene]:
    """Return the scenes that an interrupted run finished."""
    scenes = {}
    for path in (root / PROGRESS_FOLDER).glob('*/*.json'):
        with suppress(ValueError, TypeError):  # if damaged, the scene is prepared again
            content, split = json.loads(path.read_bytes()), path.parent.name
            entry = from_known_keys(SceneEntry, content)
            scenes[split, entry.id] = PreparedScene(root, split, entry, content.get('record'))
    return scenes


def list_scenes(root: Path, manifest: Manifest) -> dict[SceneKey, PreparedScene]:
    return {
        (split, entry.id): PreparedScene(root, split, entry, manifest.records.get(record_name(split, entry.id)))
        for split, entries in manifest.splits.items()
        for entry in entries
    }


def read_finished_manifest(root: Path, overwrite: bool) -> Manifest | None:
    """Return the manifest of the dataset in ``root``, if there is one. Raise if something else is in the way."""
    is_ours = has_overview(root)
    try:
        if (root / MANIFEST).exists():
            return Manifest.load(root)
    except InputError as error:
        if not is_ours or not error.__cause__:  # a newer format has no cause
            raise
    else:
        if (root / PROGRESS_FOLDER).is_dir() or not any((root / folder).exists() for folder in FOLDERS):
            return None
        if not is_ours:
            raise InputError(f'{root} has an {IMAGES} or {LABELS} folder that mmrs did not write. Give another --out.')
    if not overwrite:
        raise InputError(f'{root / MANIFEST} is missing or damaged. Give another --out, or pass --overwrite.')
    return None


def _find_changed_scenes(root: Path, old: Manifest, plan: PreparePlan, scenes: list[SceneSource]) -> list[str]:
    """Return the ids of the prepared scenes that are not among ``scenes``, or whose inputs have changed."""
    planned = {(scene.split, scene.id): scene for scene in scenes}
    return [
        prepared.entry.id
        for key, prepared in list_scenes(root, old).items()
        if key not in planned or not prepared.is_made_from(planned[key], plan.manifest)
    ]


def keep_made_up_classes(root: Path, old: Manifest, plan: PreparePlan) -> None:
    """Keep such a name as 'foreground' if ``root`` was prepared with it, since models may have trained on it."""
    if old.classes == plan.made_up_classes != plan.manifest.classes:
        plan.manifest.classes, plan.manifest.palette = list(old.classes), old.palette
        plan.diagnostics.notes.add(escape_message(f'{root} keeps its class names, unless you pass --overwrite.'))


def keep_earlier_split(root: Path, old: Manifest, plan: PreparePlan) -> None:
    """Switch the plan to the random split if ``root`` was prepared with it, since models may have trained on it."""
    if not plan.random_split or not _find_changed_scenes(root, old, plan, plan.scenes):
        return
    if not _find_changed_scenes(root, old, plan, plan.random_split):
        plan.scenes = plan.random_split
        plan.split_diagnostics = Diagnostics()
        plan.split_diagnostics.warnings.add(
            f'{root} keeps its earlier split, in which whole scenes were drawn at random. '
            'Pass --overwrite for a new split that takes the classes and overlapping scenes into account.'
        )


def keep_undescribed_dataset(root: Path, old: Manifest, plan: PreparePlan) -> bool:
    """Tell whether ``root`` is a whole dataset that a release without descriptions made from the plan's inputs.

    Models may have been trained on it, so it stays as it is, even if these inputs are now read in another way.
    """
    prepared = list_scenes(root, old)
    sources = {key: scene.entry.source for key, scene in prepared.items()}
    has_same_classes = old.classes == plan.manifest.classes or all(map(is_placeholder, old.classes))
    if old.imagery or old.name != plan.manifest.name or not has_same_classes:
        return False
    if sources != {(scene.split, scene.id): scene.plain_cache_key for scene in plan.scenes}:
        return False
    if any(len(each.entry.class_counts) != len(old.classes) or each.list_changed_files() for each in prepared.values()):
        return False
    is_converted = any(scene.cache_key != scene.plain_cache_key for scene in plan.scenes)
    if is_converted or (old.bands, old.classes) != (plan.manifest.bands, plan.manifest.classes):
        plan.diagnostics = Diagnostics()  # which would describe the reading that was not used
        plan.diagnostics.warnings.add(
            f'{root} is kept as an earlier mmrs prepared it, which read the bands, values and classes by position. '
            'Pass --overwrite to read them by their names and units.'
        )
    return True


def _list_objects(manifest: Manifest) -> list[str]:
    return [manifest.classes[index] for index in manifest.objects] or ['none']


def require_same_dataset(root: Path, old: Manifest, plan: PreparePlan) -> None:
    """Raise if the plan would change or drop a scene of the finished dataset, or undo an edit to one."""
    changes = [
        f'{what} (prepared: {", ".join(prepared)}; requested: {", ".join(requested)})'
        for what, prepared, requested in (
            ('a different name', [old.name], [plan.manifest.name]),
            ('different bands', old.bands, plan.manifest.bands),
            ('different classes', old.classes, plan.manifest.classes),
            ('different object classes', _list_objects(old), _list_objects(plan.manifest)),
        )
        if prepared != requested
    ]
    if changed := _find_changed_scenes(root, old, plan, plan.scenes):
        changes.append(f'scenes from other files or settings: {format_list(changed, 3)}')
    files = [path for scene in list_scenes(root, old).values() for path in scene.list_changed_files()]
    if edited := [path.relative_to(root) for path in files if is_whole_tiff(path)]:
        changes.append(f'files that have been edited since: {format_list(edited, 3)}')
    if changes:
        raise InputError(f'{root} holds a prepared dataset with {changes[0]}. Give another --out, or pass --overwrite.')
