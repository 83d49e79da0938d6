"""The interface of a label format: what it is given, and the classes and per-image labels that it returns."""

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
from ...geo.exif import swaps_axes
from ...geo.pixel_grid import PixelGrid
from ...sources.diagnostics import Diagnostics
from ...sources.discovery import InputFile
from ...sources.imagery import ImagerySource
from ...visualization.pictures import distinct_colours
from ..options import FolderOptions
from .class_file import ClassEntry

# Returns a window's class indices as uint8, and adds to the counts of 'snapped' and 'unknown' pixels.
LabelReader = Callable[[Window, Counter[str]], np.ndarray]


@dataclass
class Legend:
    """A dataset's classes, with their colours and their values in the user's labels."""

    classes: list[str]
    palette: list[Colour]
    codes: list[list[int]]  # each class's values in the user's labels; empty if they have none
    ignored_codes: list[int] = field(default_factory=list)

    @classmethod
    def from_entries(cls, entries: Sequence[ClassEntry]) -> 'Legend':
        """Build a legend in which entries that share a name, in any letter case, are one class."""
        rows: dict[str, list[ClassEntry]] = {}
        for entry in entries:
            rows.setdefault(entry.name.casefold(), []).append(entry)
        merged = list(rows.values())
        palette = [
            next((entry.colour for entry in group if entry.colour), default_colour)
            for group, default_colour in zip(merged, distinct_colours(len(merged)), strict=True)
        ]
        codes = [list(dict.fromkeys(entry.value for entry in group if entry.value is not None)) for group in merged]
        return cls([group[0].name for group in merged], palette, codes if any(codes) else [])

    def class_index(self, entry: ClassEntry) -> int:
        return [name.casefold() for name in self.classes].index(entry.name.casefold())

    def complete_codes(self) -> None:
        """Give each class that has no code, such as the background, 0 or else one above the highest."""
        taken = {*self.ignored_codes, *(code for codes in self.codes for code in codes)}
        for codes in self.codes:
            if not codes:
                codes.append(max(taken) + 1 if 0 in taken else 0)
                taken.update(codes)


class LabelSource(Protocol):
    """The labels of one image."""

    @property
    def cache_key(self) -> str:
        """A text that changes when the labels do."""

    def open(self, grid: PixelGrid, name: str) -> AbstractContextManager[LabelReader]:
        """Open a reader of windows of ``grid``, which is the image's. ``name`` is the image's in messages."""


@dataclass
class LabelRequest:
    """The images, classes and options that a label format is given besides its files."""

    imagery: dict[InputFile, ImagerySource]
    grids: dict[InputFile, PixelGrid]  # of the images that can be read
    listed: Sequence[ClassEntry]  # the class file's entries
    ignored: Sequence[ClassEntry]  # the --ignore flags
    options: FolderOptions
    diagnostics: Diagnostics

    @property
    def images(self) -> list[InputFile]:
        return list(self.imagery)

    def check_size(self, image: InputFile, size: tuple[int, int], labels: Path) -> bool:
        """Return whether labels of this height and width fit the image, and add a problem if they do not.

        If they fit only the unrotated photo, its EXIF orientation is ignored from then on.
        """
        grid, source = self.grids.get(image), self.imagery[image]
        if grid is None or grid.shape == size:
            return grid is not None
        if swaps_axes(source.orientation) and grid.shape == size[::-1]:
            self.imagery[image] = replace(source, exif=False)
            with self.imagery[image].open() as stored:
                self.grids[image] = stored.grid
            self.diagnostics.notes.add(
                'The labels of {files} fit the unrotated [photo|photos], so the EXIF orientation was ignored.', image
            )
            return True
        self.diagnostics.problems.add(
            "Labels of another size than their image: {files}. Export them on the image's grid, or georeference both.",
            f'{labels} is {size[1]} x {size[0]} but {image.path.name} is {grid.width} x {grid.height}',
        )
        return False

    def warn_of_unannotated(self, labelled: Collection[InputFile]) -> None:
        """Warn about images that have no annotations, since some tools write nothing for an unopened image."""
        if not labelled:
            raise InputError(
                f'The labels in {format_list(self.options.labels, 4)} annotate none of the images. Check --images.'
            )
        if unannotated := [image for image in self.imagery if image not in labelled]:
            self.diagnostics.warnings.add('No annotations for {files}, which [was|were] left out.', *unannotated)


@dataclass
class Labels:
    """The classes and each image's labels, as a format has read them."""

    legend: Legend
    sources: dict[InputFile, LabelSource]  # by image; an image without one is left out
    used_classes: set[int]  # the indices that occur in the label files
    splits: dict[InputFile, str] = field(default_factory=dict)  # where the label files give them


class LabelFormat(Protocol):
    """A label format: a module with a title and two functions."""

    TITLE: str

    def select(self, files: Sequence[InputFile]) -> list[InputFile]:
        """Return the files that are in this format."""

    def read(self, files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
        """Read the files. Errors of single files go to ``request.diagnostics``; return None if they are fatal."""
