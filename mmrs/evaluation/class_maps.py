"""Reading maps without a dataset: their classes, from their own tags or a class file, and each class's area."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..common.errors import InputError, format_list, plural
from ..common.limits import IGNORE, MAX_CLASSES
from ..geo.blocks import blocks
from ..geo.class_tags import read_class_tags
from ..geo.georeference import find_grid
from ..geo.measure import pixel_area, value_counts
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import apply_lut, open_raster, read_palette, wrap_read_errors
from ..matching.classes import Classes
from ..prepare.labels.class_file import ClassEntry
from ..prepare.labels.interface import Legend
from ..sources.discovery import list_files
from ..sources.raster_files import sort_files
from ..sources.vector_files import VECTOR_SUFFIXES
from ..sources.vector_tables import TABLE_SUFFIXES
from .prediction_reader import BY_PRODUCTS


@dataclass
class ClassMap:
    """Reads a map's pixel values as class indices, and measures its pixels on the ground."""

    path: Path
    grid: PixelGrid
    lut: dict[int, int]

    @contextmanager
    def open(self) -> Iterator[Callable[..., np.ndarray]]:
        """Yield a function that reads a window, perhaps at another size, as class indices with 255 for nodata."""
        with open_raster(self.path) as raster, wrap_read_errors(self.path):

            def read(window: Window | None, size: tuple[int, int] | None = None) -> np.ndarray:
                values = raster.read(1, window=window, out_shape=size)
                labels, is_unknown = apply_lut(values, self.lut)
                if (is_unknown := is_unknown & ~_is_nodata(values, raster)).any():
                    raise InputError(
                        f'{self.path} has the value {values[is_unknown][0]:g}, to which its own tags give no class. '
                        'Correct them, or declare it as nodata.'
                    )
                return labels

            yield read

    def measure_pixel(self, window: Window) -> float:
        """Return the square metres of a pixel in the middle of a block, or NaN without a CRS."""
        return pixel_area(self.grid, window.row_off + window.height / 2, window.col_off + window.width / 2) or np.nan


@dataclass
class ClassMaps:
    """Maps with one list of classes."""

    maps: list[ClassMap]
    classes: Classes  # its codes are the classes' values in the maps
    label_codes: list[list[int]]  # their values in the labels that the model was trained on, if the maps say

    def count_by_block(self) -> Iterator[tuple[ClassMap, Window, np.ndarray, float]]:
        """Yield each block with its map, its count of pixels by class, and the square metres of one."""
        for each in self.maps:
            with each.open() as read:
                for window in blocks(*each.grid.shape):
                    yield (
                        each,
                        window,
                        value_counts(read(window))[: len(self.classes.names)],
                        each.measure_pixel(window),
                    )


def _is_nodata(values: np.ndarray, raster: DatasetReader) -> np.ndarray:
    return (values != values) | (values == (IGNORE if raster.nodata is None else raster.nodata))


def _list_values(raster: DatasetReader, path: Path) -> list[int]:
    """Return the values that are classes. Without a nodata value, 255 is one only in a map of black and white."""
    found: set[float] = set()
    for window in blocks(*raster.shape):
        values = np.unique(raster.read(1, window=window))
        found.update(values[(values == values) & (values != raster.nodata)].tolist())
        if len(found) > MAX_CLASSES or any(value % 1 for value in found):
            raise InputError(
                f'{path} does not hold classes: it has fractions, or over {MAX_CLASSES} values. Give the map first, '
                'and not its imagery or its probabilities.'
            )
    return sorted(map(int, found if raster.nodata is not None or found == {0, IGNORE} else found - {IGNORE}))


def _list_entries(raster: DatasetReader, path: Path, listed: Sequence[ClassEntry]) -> list[ClassEntry]:
    """Return a map's classes with their values: its own, else those of the class file, else made-up ones."""
    if raster.count != 1:
        raise InputError(
            f'{path} has {plural(raster.count, "band")}, but a map has one of classes. Give the map first.'
        )
    palette = read_palette(raster)

    def describe(value: int, name: str) -> ClassEntry:
        is_coloured = palette is not None and 0 <= value < len(palette)
        return ClassEntry(name, value, tuple(palette[value].tolist()) if palette is not None and is_coloured else None)

    if tags := read_class_tags(raster):
        return [describe(*each) for each in tags.names.items()]
    values = _list_values(raster, path)
    if not listed:
        names = ['background', 'foreground'] if values == [0, IGNORE] else [f'class_{value}' for value in values]
        return list(map(describe, values, names))
    if all(entry.value is None for entry in listed):
        numbers = values if values == [0, IGNORE] and len(listed) == 2 else range(len(listed))
        listed = [ClassEntry(entry.name, number, entry.colour) for entry, number in zip(listed, numbers, strict=True)]
    if unknown := set(values) - {entry.value for entry in listed}:
        raise InputError(f'{path} has values that --classes does not list: {format_list(sorted(unknown))}. Add them.')
    return list(listed)


def find_maps(source: Path) -> list[Path]:
    """Return a map, or the maps in a folder without the files that were derived from them."""
    if not source.exists():
        raise InputError(f'{source}: no such file or folder. Give a map, or a folder of maps.')
    if source.suffix.lower() in (*VECTOR_SUFFIXES, *TABLE_SUFFIXES):
        raise InputError(f'{source} is no raster. Give the map first, as a GeoTIFF or PNG of classes.')
    if source.is_file():
        return [source]
    paths = [file.path for file in sort_files(list_files([source], 'MAP')).rasters]
    if not (paths := [path for path in paths if not path.stem.endswith(BY_PRODUCTS)]):
        raise InputError(f'{source} holds no map. Give a GeoTIFF or PNG of classes, or a folder of them.')
    return paths


def open_maps(source: Path, listed: Sequence[ClassEntry] = ()) -> ClassMaps:
    """Read the classes of a map or a folder of maps. ``listed`` names the values of those that name none."""
    grids, by_map, label_codes = {}, {}, dict[str, list[int]]()
    for path in find_maps(source):
        with open_raster(path) as raster, wrap_read_errors(path):
            grids[path], by_map[path] = find_grid(raster), _list_entries(raster, path, listed)
            if tags := read_class_tags(raster):
                label_codes.update(zip(tags.names.values(), tags.codes, strict=False))
    entries = [entry for each in by_map.values() for entry in each if not entry.is_ignored]
    if not entries:
        raise InputError(f'{source} holds only nodata. Check that it is the map.')
    legend = Legend.from_entries(entries)
    maps = [
        ClassMap(
            path,
            grids[path],
            {
                entry.value: IGNORE if entry.is_ignored else legend.class_index(entry)
                for entry in each
                if entry.value is not None
            }
            or {IGNORE: IGNORE},
        )
        for path, each in by_map.items()
    ]
    codes = [label_codes.get(name, []) for name in legend.classes]
    return ClassMaps(
        maps, Classes('the map', legend.classes, legend.codes, legend.palette), codes if any(codes) else []
    )
