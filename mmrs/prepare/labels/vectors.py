"""Labels from polygons, in any CRS."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.windows import Window

from ...common.errors import InputError, listing
from ...common.files import fingerprint
from ...common.limits import IGNORE, MAX_CLASSES
from ...geo.pixel_grid import PixelGrid
from ...geo.vectors import VECTOR_SUFFIXES, Polygons, burn, footprint, read_polygons
from ..class_file import ClassEntry, clean, parse_integer
from ..pairing import UserFile
from .interface import LabelReader, LabelRequest, Labels
from .mask_survey import palette_for

_CLASS_FIELDS = ('class', 'class_name', 'classname', 'label', 'category', 'class_id', 'landcover', 'value')


def _class_cells(polygons: Polygons, field: str | None, notes: list[str]) -> list[str | None]:
    """Each polygon's class as text, or None throughout where the file has no field for it."""
    by_name = {name.casefold(): name for name in polygons.fields}
    found = next((by_name[name] for name in ([field.casefold()] if field else _CLASS_FIELDS) if name in by_name), None)
    if found is None:
        fields = listing(polygons.fields) or 'none'
        if field:
            raise InputError(f'{polygons.path} has no field {field!r}. Its fields: {fields}. Correct --label-field.')
        notes.append(
            f'{polygons.path} has no class field (its fields: {fields}), so all its polygons are one class. '
            '--label-field names one.'
        )
        return [None] * len(polygons.shapes)
    cells = ['' if cell is None or cell != cell else clean(cell) for cell in polygons.fields[found]]
    if '' in cells:
        raise InputError(
            f'{polygons.path}: {cells.count("")} polygons have nothing in {found!r}. Fill it in, or delete them.'
        )
    return [cell if (number := parse_integer(cell)) is None else str(number) for cell in cells]


def _found_classes(cells: Sequence[str | None]) -> list[ClassEntry]:
    names = {(cell or 'foreground').casefold(): cell or 'foreground' for cell in reversed(cells)}.values()
    numbers = sorted(number for name in names if (number := parse_integer(name)) is not None)
    words = sorted(name for name in names if parse_integer(name) is None)
    return [*(ClassEntry(f'class_{number}', number) for number in numbers), *map(ClassEntry, words)]


class VectorLabels:
    """Polygons from one or more files. Ground outside them is the class 'background', or is ignored."""

    def __init__(
        self,
        paths: Sequence[Path],
        listed: Sequence[ClassEntry],
        ignored: Sequence[ClassEntry],
        field: str | None,
        layer: str | None,
        ignore_uncovered: bool,
        notes: list[str],
    ) -> None:
        self._files = [read_polygons(path, layer) for path in paths]
        cells = [cell for polygons in self._files for cell in _class_cells(polygons, field, notes)]
        ignored_values = {entry.value for entry in ignored} - {None}
        entries = [*(listed or _found_classes(cells)), *ignored]
        classes = [entry for entry in entries if not entry.is_ignored and entry.value not in ignored_values]
        names = [entry.name.casefold() for entry in classes]
        if not ignore_uncovered and 'background' not in names:
            classes, names = [ClassEntry('background', None, (0, 0, 0)), *classes], ['background', *names]
            notes.append(
                "Ground outside the polygons is the class 'background'. To leave it out, pass --uncovered ignore."
            )
        if len(classes) > MAX_CLASSES:
            raise InputError(
                f'{listing(paths)}: {len(classes)} classes are past the limit of {MAX_CLASSES}. '
                'Choose another --label-field.'
            )

        numbers: dict[str | None, int] = {}
        for entry in (*entries, *classes):
            number = classes.index(entry) if entry in classes else IGNORE
            numbers.update({entry.name.casefold(): number, str(entry.value): number})
        if len(objects := [number for number, name in enumerate(names) if name != 'background']) == 1:
            numbers[None] = objects[0]
        keys = [cell and cell.casefold() for cell in cells]
        if unknown := {cell or 'no class' for cell, key in zip(cells, keys, strict=True) if key not in numbers}:
            raise InputError(
                f'{listing(paths)} has polygons of {listing(sorted(unknown))}, which is not among the classes '
                f'{listing(names)}. Add it to the class file, or choose another --label-field.'
            )
        self._values = np.array([numbers[key] for key in keys])
        self._fill = IGNORE if ignore_uncovered else names.index('background')
        self.classes, self.palette = [entry.name for entry in classes], palette_for(classes)
        self.fingerprint = repr(([fingerprint(path) for path in paths], hash(tuple(self._values.tolist())), self._fill))
        self._trees: dict[str, shapely.STRtree] = {}
        self._lock = threading.Lock()

    def _tree(self, crs: CRS) -> shapely.STRtree:
        with self._lock:
            if crs.wkt not in self._trees:
                self._trees[crs.wkt] = shapely.STRtree(np.concatenate([file.reprojected(crs) for file in self._files]))
            return self._trees[crs.wkt]

    def touches(self, image: PixelGrid, name: str) -> bool:
        if not image.is_placed:
            raise InputError(
                f'{name} has no CRS and transform, so polygons cannot be placed on it. Georeference it, or use masks.'
            )
        return len(self._tree(image.crs).query(footprint(image.transform, *image.shape))) > 0

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        tree = self._tree(grid.crs)

        def read(window: Window, tally: Counter[str]) -> np.ndarray:
            part = grid.part(window)
            return burn(tree, self._values, part.transform, part.shape, self._fill)

        yield read


def select(files: Sequence[UserFile]) -> list[UserFile]:
    return [file for file in files if file.path.suffix.lower() in VECTOR_SUFFIXES]


def read(files: Sequence[UserFile], request: LabelRequest) -> Labels:
    options, findings, paths = request.options, request.findings, [file.path for file in files]
    labels = VectorLabels(
        paths,
        request.listed,
        request.ignored,
        options.label_field,
        options.layer,
        options.uncovered == 'ignore',
        findings.notes,
    )
    touching = {}
    for image, grid in request.grids.items():
        try:
            touching[image] = labels.touches(grid, str(image.path))
        except InputError as error:
            findings.problems.append(str(error))
    if touching and not any(touching.values()):
        findings.problems.append(f'No polygon of {listing(paths)} lies on any image. Check the CRS of both.')
    elif bare := [image.path for image, touches in touching.items() if not touches]:
        findings.notes.append(f'No polygon lies on {listing(bare)}.')
    return Labels(labels.classes, labels.palette, dict.fromkeys(request.images, labels))
