"""A prepared dataset's manifest, ``dataset.json``. docs/datasets.md describes the format."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from ..common.errors import InputError, first_line, require_readable_version
from ..common.files import write_json
from ..matching.description import DescriptionMixin

FORMAT_VERSION = 1
MANIFEST = 'dataset.json'
PROGRESS_FOLDER = '.preparing'
SYNTHETIC_MARK = 'SYNTHETIC.txt'  # marks a download as synthetic, so that reports on it say so
IMAGES, LABELS, ERODED_LABELS, OBJECTS = 'img_dir', 'ann_dir', 'ann_eroded_dir', 'ann_object_dir'
Record = TypeVar('Record', 'SceneEntry', 'Manifest')


@dataclass
class SceneEntry:
    """One scene's entry in the manifest.

    Its repr is hashed, so renaming or reordering anything here stops earlier fits from resuming.
    """

    id: str
    height: int
    width: int
    labels: list[str] = field(default_factory=list)  # 'full', 'eroded' or both; ann_dir holds labels[0]
    domain: str | None = None
    resolution: float | None = None
    dtype: str = 'uint8'
    class_counts: list[int] = field(default_factory=list)
    valid_pixels: int = 0
    band_mean: list[float] = field(default_factory=list)
    band_variance: list[float] = field(default_factory=list)
    value_range: list[float] = field(default_factory=list)
    mended_pixels: int = 0  # mask pixels that were off the palette, and snapped to the nearest class
    unknown_pixels: int = 0  # mask pixels of no known colour, which are ignored
    source: str = ''  # the cache key of the files that it was made from
    fill_values: list[float] = field(default_factory=list)  # undeclared values that were treated as nodata
    # For a spatial block: the parent scene's id, height and width, and the block's top and left in it.
    cut_from: dict[str, Any] | None = None
    object_counts: list[int] = field(default_factory=list, repr=False)  # by class; empty if there are no object ids

    @property
    def whole_id(self) -> str:
        """The parent scene's id for a spatial block, and otherwise the scene's own."""
        return self.cut_from['id'] if self.cut_from else self.id


@dataclass
class Manifest(DescriptionMixin):
    """A prepared dataset's classes, bands, statistics and splits."""

    name: str
    classes: list[str]
    palette: list[list[int]]
    bands: list[str]
    dtype: str = 'uint8'
    band_mean: list[float] = field(default_factory=list)
    band_std: list[float] = field(default_factory=list)
    value_range: list[float] = field(default_factory=lambda: [0, 255])
    resolution: float | None = None
    synthetic: bool = False
    class_counts: dict[str, list[int]] = field(default_factory=dict)
    splits: dict[str, list[SceneEntry]] = field(default_factory=dict)
    missing: dict[str, list[str]] = field(default_factory=dict)  # by split, a benchmark's ids that were not found
    codes: list[list[int]] = field(default_factory=list)  # each class's values in the user's own labels
    ignored_codes: list[int] = field(default_factory=list)  # the values in those labels that mean ignore
    imagery: dict[str, Any] | None = None  # an ImageryDescription; earlier releases wrote none
    records: dict[str, Any] = field(default_factory=dict)  # by 'split/id': what a scene was made from, and its files
    objects: list[int] = field(default_factory=list)  # the indices of the classes whose objects are kept apart

    @property
    def entries(self) -> list[SceneEntry]:
        return [entry for entries in self.splits.values() for entry in entries]

    def count_objects(self, split: str, class_index: int) -> int:
        return sum(entry.object_counts[class_index] for entry in self.splits[split] if entry.object_counts)

    def save(self, root: Path) -> None:
        write_json(root / MANIFEST, {'format_version': FORMAT_VERSION, **asdict(self)})

    @classmethod
    def load(cls, root: Path) -> 'Manifest':
        path = root / MANIFEST
        try:
            content = json.loads(path.read_bytes())
            require_readable_version(path, content['format_version'], FORMAT_VERSION)
            splits = {
                split: [from_known_keys(SceneEntry, scene) for scene in scenes]
                for split, scenes in content['splits'].items()
            }
            return from_known_keys(Manifest, {**content, 'splits': splits})
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f'{path} is damaged or not from mmrs ({type(error).__name__}: {first_line(error)}). '
                'Run `mmrs prepare` into a new folder.'
            ) from error


def from_known_keys(record: type[Record], content: dict[str, Any]) -> Record:
    """Build a dataclass from ``content``, ignoring the keys that it has no field for."""
    return record(**{item.name: content[item.name] for item in fields(record) if item.name in content})


def scene_path(root: Path, folder: str, split: str, scene_id: str) -> Path:
    return root / folder / split / f'{scene_id}.tif'
