"""What every label format answers: which classes there are, and which labels lie on a window of a grid."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np
from rasterio.windows import Window

from ...common.errors import InputError, listing
from ...geo.exif import swaps_sides
from ...geo.pixel_grid import PixelGrid
from ..class_file import ClassEntry
from ..findings import Findings
from ..imagery import ImagerySource
from ..options import FolderOptions
from ..pairing import UserFile
from .legend import Legend

# Gives a window's class numbers as uint8, and adds to the counts of 'mended' and 'unknown' pixels.
LabelReader = Callable[[Window, Counter[str]], np.ndarray]


class LabelSource(Protocol):
    """The labels of one image."""

    @property
    def fingerprint(self) -> str:
        """Changes when the labels do."""

    def open(self, grid: PixelGrid, name: str) -> AbstractContextManager[LabelReader]:
        """``grid`` is the image's, and ``name`` is for messages."""


@dataclass
class LabelRequest:
    """What a format is given besides its files."""

    imagery: dict[UserFile, ImagerySource]
    grids: dict[UserFile, PixelGrid]  # of the images that can be read
    listed: Sequence[ClassEntry]  # the class file's entries
    ignored: Sequence[ClassEntry]  # the --ignore flags
    options: FolderOptions
    findings: Findings

    @property
    def images(self) -> list[UserFile]:
        return list(self.imagery)

    def has_size(self, image: UserFile, size: tuple[int, int], labels: Path) -> bool:
        """Whether labels of that height and width fit the image. If not, that is a problem."""
        grid, source = self.grids.get(image), self.imagery[image]
        if grid is None or grid.shape == size:
            return grid is not None
        if swaps_sides(source.orientation) and grid.shape == size[::-1]:
            self.imagery[image] = replace(source, exif=False)
            with self.imagery[image].open() as stored:
                self.grids[image] = stored.grid
            self.findings.notes.add(
                'The labels of {files} fit it as it is stored, so its EXIF tag was passed over.', image
            )
            return True
        self.findings.problems.add(
            "Labels of another size than their image: {files}. Export them on the image's grid, or georeference both.",
            f'{labels} is {size[1]} x {size[0]} but {image.path.name} is {grid.width} x {grid.height}',
        )
        return False

    def leave_out_others(self, labelled: Collection[UserFile]) -> None:
        """For tools that write nothing about the images that nobody has opened yet."""
        if not labelled:
            raise InputError(f'{listing(self.options.labels, 4)} annotates none of the images. Check --images.')
        if others := [image for image in self.imagery if image not in labelled]:
            self.findings.warnings.add('No annotations for {files}, which was left out.', *others)


@dataclass
class Labels:
    """What a format makes of its files."""

    legend: Legend
    sources: dict[UserFile, LabelSource]  # by image; an image without one is left out
    splits: dict[UserFile, str] = field(default_factory=dict)  # where the label files give them


class LabelFormat(Protocol):
    """A module with a title and two functions."""

    TITLE: str

    def select(self, files: Sequence[UserFile]) -> list[UserFile]:
        """Those of the files that are in this format."""

    def read(self, files: Sequence[UserFile], request: LabelRequest) -> Labels | None:
        """Faults of single files become problems of ``request.findings``. None if they leave nothing to go on."""
