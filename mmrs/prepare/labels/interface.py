"""From a list of names, values and colours to a dataset's classes.

MERGED: What every label format answers: which classes there are, and which labels lie on a window of a grid.
"""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np
from rasterio.windows import Window

from ...common.errors import InputError, format_list
from ...datasets.facts import Colour
from ...geo.exif import swaps_sides
from ...geo.pixel_grid import PixelGrid
from ...sources.diagnostics import Diagnostics
from ...sources.discovery import InputFile
from ...sources.imagery import ImagerySource
from ...visualization.pictures import distinct_colours
from ..options import FolderOptions
from .class_file import ClassEntry

# Gives a window's class numbers as uint8, and adds to the counts of 'mended' and 'unknown' pixels.
LabelReader = Callable[[Window, Counter[str]], np.ndarray]


@dataclass
class Legend:
    classes: list[str]
    palette: list[Colour]
    codes: list[list[int]]  # each class's values in the user's labels; empty if they have none
    ignored_codes: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, entries: Sequence[ClassEntry]) -> 'Legend':
        """Entries that share a name, in any letter case, become one class."""
        rows: dict[str, list[ClassEntry]] = {}
        for entry in entries:
            rows.setdefault(entry.name.casefold(), []).append(entry)
        merged = list(rows.values())
        palette = [
            next((entry.colour for entry in group if entry.colour), spare)
            for group, spare in zip(merged, distinct_colours(len(merged)), strict=True)
        ]
        codes = [list(dict.fromkeys(entry.value for entry in group if entry.value is not None)) for group in merged]
        return cls([group[0].name for group in merged], palette, codes if any(codes) else [])

    def number_of(self, entry: ClassEntry) -> int:
        return [name.casefold() for name in self.classes].index(entry.name.casefold())

    def complete_codes(self) -> None:
        """A class without a code, such as the ground between polygons, gets 0, or else one above the highest."""
        taken = {*self.ignored_codes, *(code for codes in self.codes for code in codes)}
        for codes in self.codes:
            if not codes:
                codes.append(max(taken) + 1 if 0 in taken else 0)
                taken.update(codes)


class LabelSource(Protocol):
    """The labels of one image."""

    @property
    def cache_key(self) -> str:
        """Changes when the labels do."""

    def open(self, grid: PixelGrid, name: str) -> AbstractContextManager[LabelReader]:
        """``grid`` is the image's, and ``name`` is for messages."""


@dataclass
class LabelRequest:
    """What a format is given besides its files."""

    imagery: dict[InputFile, ImagerySource]
    grids: dict[InputFile, PixelGrid]  # of the images that can be read
    listed: Sequence[ClassEntry]  # the class file's entries
    ignored: Sequence[ClassEntry]  # the --ignore flags
    options: FolderOptions
    diagnostics: Diagnostics

    @property
    def images(self) -> list[InputFile]:
        return list(self.imagery)

    def has_size(self, image: InputFile, size: tuple[int, int], labels: Path) -> bool:
        """Whether labels of that height and width fit the image. If not, that is a problem."""
        grid, source = self.grids.get(image), self.imagery[image]
        if grid is None or grid.shape == size:
            return grid is not None
        if swaps_sides(source.orientation) and grid.shape == size[::-1]:
            self.imagery[image] = replace(source, exif=False)
            with self.imagery[image].open() as stored:
                self.grids[image] = stored.grid
            self.diagnostics.notes.add(
                'The labels of {files} fit it as it is stored, so its EXIF tag was passed over.', image
            )
            return True
        self.diagnostics.problems.add(
            "Labels of another size than their image: {files}. Export them on the image's grid, or georeference both.",
            f'{labels} is {size[1]} x {size[0]} but {image.path.name} is {grid.width} x {grid.height}',
        )
        return False

    def leave_out_others(self, labelled: Collection[InputFile]) -> None:
        """For tools that write nothing about the images that nobody has opened yet."""
        if not labelled:
            raise InputError(f'{format_list(self.options.labels, 4)} annotates none of the images. Check --images.')
        if others := [image for image in self.imagery if image not in labelled]:
            self.diagnostics.warnings.add('No annotations for {files}, which was left out.', *others)


@dataclass
class Labels:
    """What a format makes of its files."""

    legend: Legend
    sources: dict[InputFile, LabelSource]  # by image; an image without one is left out
    splits: dict[InputFile, str] = field(default_factory=dict)  # where the label files give them


class LabelFormat(Protocol):
    """A module with a title and two functions."""

    TITLE: str

    def select(self, files: Sequence[InputFile]) -> list[InputFile]:
        """Those of the files that are in this format."""

    def read(self, files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
        """Faults of single files become problems of ``request.findings``. None if they leave nothing to go on."""
