"""What is to be prepared, once the source has been searched."""

from dataclasses import dataclass, field, replace

from rasterio.windows import Window

from ..datasets.manifest import Manifest
from ..sources.cache_key import cache_key
from ..sources.diagnostics import Diagnostics
from ..sources.imagery import ImagerySource
from .labels.interface import LabelSource


@dataclass
class SceneSource:
    id: str
    split: str
    image: ImagerySource
    labels: dict[str, LabelSource] = field(default_factory=dict)  # by kind, 'full' before 'eroded'
    domain: str | None = None
    block: Window | None = None  # where it is only a part of the image
    whole_id: str | None = None  # and that image's id
    nodata_flag: float | str | None = None

    def cut(self, block: Window, split: str) -> 'SceneSource':
        return replace(
            self, id=f'{self.id}_r{block.row_off}c{block.col_off}', split=split, block=block, whole_id=self.id
        )

    @property
    def cache_key(self) -> str:
        """Of all that its files are made from. Folders hold it, so a setting at its default must add nothing."""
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
        return cache_key(parts, 16)


@dataclass
class PreparePlan:
    manifest: Manifest  # the name, classes, bands and missing scenes; preparing fills in the rest
    scenes: list[SceneSource]
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    split_diagnostics: Diagnostics = field(default_factory=Diagnostics)  # which hold only if the split is used
    # The same images, whole and split by the seed alone. A folder that holds them so may keep them so.
    plainly_split: list[SceneSource] = field(default_factory=list)
