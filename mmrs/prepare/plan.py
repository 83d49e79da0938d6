"""The plan of a dataset: its scenes, and where the imagery and labels of each come from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from rasterio.windows import Window

from ..datasets.manifest import Manifest
from ..sources.cache_key import cache_key
from ..sources.diagnostics import Diagnostics
from ..sources.imagery import ImagerySource
from .labels.interface import LabelSource


@dataclass
class SceneSource:
    """One scene to prepare: its imagery, its labels and its split."""

    id: str
    split: str
    image: ImagerySource
    labels: dict[str, LabelSource] = field(default_factory=dict)  # 'full', 'eroded' or both, in that order
    domain: str | None = None
    block: Window | None = None  # set if the scene is only a part of the image
    whole_id: str | None = None  # the id of the image that the block was cut from
    nodata_flag: float | str | None = None  # the value of --nodata, only for the cache key
    objects: Sequence[int] = ()  # the indices of the classes whose objects get ids

    def cut(self, block: Window, split: str) -> 'SceneSource':
        """Return a block of this scene as a scene of its own."""
        return replace(
            self, id=f'{self.id}_r{block.row_off}c{block.col_off}', split=split, block=block, whole_id=self.id
        )

    @property
    def cache_key(self) -> str:
        """A hash of the scene's inputs and settings. It is stored, so a new setting's default must not change it."""
        return self._hash(self.image.conformance_key_parts)

    @property
    def plain_cache_key(self) -> str:
        """The key of the scene as it is stored, which is how releases that did not match bands or units read it."""
        return self._hash([])

    def record(self, manifest: Manifest) -> str:
        """Return a hash of every file that is read for the scene, and of the names that its own files are given."""
        described = manifest.description.bands if manifest.description else ()
        bands = [(band.name, band.units and list(band.units)) for band in described]
        labels = [labels.record for labels in self.labels.values()]
        return cache_key([self.image.record, labels, manifest.classes, manifest.codes, bands], 16)

    def _hash(self, more: list[object]) -> str:
        parts = [
            self.image.files[0].cache_key,
            self.image.bands,
            *((kind, labels.cache_key) for kind, labels in self.labels.items()),
            *self.image.cache_key_parts,
        ]
        if self.nodata_flag is not None:
            parts.append(self.nodata_flag)
        if self.block:
            parts.append(self.block.flatten())
        if self.objects:
            parts.append(f'objects {list(self.objects)}')
        return cache_key([*parts, *more], 16)


@dataclass
class PreparePlan:
    """A dataset's classes and scenes, and the messages about them, before anything is written."""

    manifest: Manifest  # the name, classes, bands and missing scenes; preparing fills in the rest
    scenes: list[SceneSource]
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    split_diagnostics: Diagnostics = field(default_factory=Diagnostics)  # dropped if `random_split` is used
    # The same images, uncut and split by the seed alone. It replaces `scenes` if the output already has this split.
    random_split: list[SceneSource] = field(default_factory=list)
    used_classes: set[int] = field(default_factory=set)  # the indices in a user's labels; empty for a benchmark
    made_up_classes: list[str] = field(default_factory=list)  # before a single class was named after its file
