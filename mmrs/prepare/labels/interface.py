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
from ...visualization.colours import choose_colours
from ..options import FolderOptions
from .class_file import ClassEntry

# Returns a window's class indices as uint8. The counter is a tally of the pixels that were 'snapped' to the nearest
# class's colour, and of the 'unknown' ones, which belong to no class.
LabelReader = Callable[[Window, Counter[str]], np.ndarray]


@dataclass
class Legend:
    """A dataset's classes, with their colours and their values in the user's labels."""

    classes: list[str]
    palette: list[Colour]
    codes: list[list[int]]  # each class's values in the user's labels; empty if the labels have no numeric values
    ignored_codes: list[int] = field(default_factory=list)

    @classmethod
    def from_entries(cls, entries: Sequence[ClassEntry]) -> 'Legend':
        """Build a legend in which entries that share a name, in any letter case, are one class."""
        rows: dict[str, list[ClassEntry]] = {}
        for entry in entries:
            rows.setdefault(entry.name.casefold(), []).append(entry)
        merged = list(rows.values())
        given = [next((entry.colour for entry in group if entry.colour), None) for group in merged]
        palette = choose_colours([group[0].name for group in merged], given)
        codes = [list(dict.fromkeys(entry.value for entry in group if entry.value is not None)) for group in merged]
        return cls([group[0].name for group in merged], palette, codes if any(codes) else [])

    def class_index(self, entry: ClassEntry) -> int:
        return [name.casefold() for name in self.classes].index(entry.name.casefold())

    def complete_codes(self) -> None:
        """Give a code to each class that has none, such as the background: 0 if that is free, or else the next one."""
        taken = {*self.ignored_codes, *(code for codes in self.codes for code in codes)}
        for codes in self.codes:
            if not codes:
                codes.append(max(taken) + 1 if 0 in taken else 0)
                taken.update(codes)


class LabelSource(Protocol):
    """The labels of one image."""

    @property
    def cache_key(self) -> str:
        """The labels' settings, and the sizes and times of their files. Datasets store it, so its form is fixed."""

    @property
    def record(self) -> object:
        """All else that the labels depend on: the content of their files and sidecars, and how they are read."""

    def open(self, grid: PixelGrid, name: str) -> AbstractContextManager[LabelReader]:
        """Open a reader of the labels on the image's ``grid``. ``name`` is the image's name, for messages."""


@dataclass
class LabelRequest:
    """The images, classes and options that a label format is given besides its files."""

    imagery: dict[InputFile, ImagerySource]
    grids: dict[InputFile, PixelGrid]  # unreadable images have no grid
    class_file_entries: Sequence[ClassEntry]  # empty without a class file
    ignored: Sequence[ClassEntry]  # one for each value of --ignore
    options: FolderOptions
    diagnostics: Diagnostics

    @property
    def images(self) -> list[InputFile]:
        return list(self.imagery)

    @property
    def class_file_names(self) -> set[str]:
        """The case-folded names in the class file."""
        return {entry.name.casefold() for entry in self.class_file_entries}

    def check_size(self, image: InputFile, size: tuple[int, int], label_file: Path) -> bool:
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
            'Some labels differ in size from their image: {files}. '
            "Export them on the image's grid, or georeference both.",
            f'{label_file} is {size[1]} x {size[0]} but {image.path.name} is {grid.width} x {grid.height}',
        )
        return False

    def warn_of_unannotated(self, labelled: Collection[InputFile]) -> None:
        """Warn about the images that are not in ``labelled``, or raise if it is empty.

        Some tools write nothing for an image that was never opened, so such an image is not taken as background.
        """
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
    sources: dict[InputFile, LabelSource]  # by image; an image with no entry is left out of the dataset
    used_classes: set[int]  # the class indices that occur in the label files
    splits: dict[InputFile, str] = field(default_factory=dict)  # each image's split, if the label files give it


class LabelFormat(Protocol):
    """A label format: a module with a title and two functions."""

    TITLE: str

    def select(self, files: Sequence[InputFile]) -> list[InputFile]:
        """Return the files that are in this format."""

    def read(self, files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
        """Read the files, adding each one's errors to ``request.diagnostics``. Return None if those are fatal."""
