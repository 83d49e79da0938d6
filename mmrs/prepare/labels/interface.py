"""What every label format answers: which classes there are, and which labels lie on a window of a grid."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from rasterio.windows import Window

from ...datasets.facts import Colour
from ...geo.pixel_grid import PixelGrid
from ..class_file import ClassEntry
from ..findings import Findings
from ..options import FolderOptions
from ..pairing import UserFile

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

    images: Sequence[UserFile]
    grids: dict[UserFile, PixelGrid]  # of the images that can be read
    listed: Sequence[ClassEntry]  # the class file's entries
    ignored: Sequence[ClassEntry]  # the --ignore flags
    options: FolderOptions
    findings: Findings


@dataclass
class Labels:
    """What a format makes of its files."""

    classes: list[str]
    palette: list[Colour]
    sources: dict[UserFile, LabelSource]  # by image


class LabelFormat(Protocol):
    """A module with these two functions."""

    def select(self, files: Sequence[UserFile]) -> list[UserFile]:
        """Those of the files that are in this format."""

    def read(self, files: Sequence[UserFile], request: LabelRequest) -> Labels:
        """Faults of single files go to ``request.findings``, so that all are reported together."""
