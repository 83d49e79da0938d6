"""Writing a scene's map, and the files beside it: objects, probabilities, confidence, preview, polygons, areas."""

import csv
import functools
import io
import json
import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..checkpoints.card import ModelCard
from ..common.errors import InputError, logger
from ..common.files import escape_cell, write_csv
from ..common.limits import IGNORE
from ..geo.blocks import BLOCK, blocks
from ..geo.class_sidecar import write_class_sidecar
from ..geo.measure import ground_resolution, measure_class_areas, measure_column_areas, measure_width
from ..geo.object_files import format_count_tags, join_block_rows, read_counts
from ..geo.objects import ObjectSplitter, PaddedBlock, pad_window
from ..geo.pixel_grid import PixelGrid
from ..geo.polygon_files import check_geojson_support, write_polygons
from ..geo.polygonize import LabelBlock
from ..geo.raster import Imagery, apply_lut, open_raster
from ..geo.sieve import sieve
from ..geo.sparse_cog import SparseWriter, sparse_cog_writer
from ..geo.writing import RowWriter, cog_writer, write_class_metadata
from ..matching.description import ImageryDescription
from ..sources.area import Area
from ..visualization.pictures import read_thumbnail, save_figure, true_colours_selected
from .area_preview import read_area_thumbnails
from .options import PredictOptions
from .output_files import AREAS_HEADER, OBJECT_AREAS_HEADER, OutputFiles
from .polygons import PolygonClasses, trace_polygons
from .records import MapRecord, files_read
from .resume import StripStore
from .tiling.blender import Strip
from .uncertainty import confidence_percent, find_least_certain

# The data types of a map, smallest first, each with its nodata value.
_NODATA_BY_DTYPE = {'uint8': IGNORE, 'uint16': 65535, 'int32': -(2**31)}
IMAGERY_TAG = 'MMRS_IMAGERY'

_Writer = RowWriter | SparseWriter
_StripReader = Callable[..., Iterator[Strip]]  # from the top down, with the arrays that it is given the names of


@dataclass(frozen=True)
class MapEncoding:
    """The pixel value of each class in a map: its index from 0, or its code in the user's own labels."""

    values: list[int]
    dtype: str = 'uint8'
    nodata: int = IGNORE

    @classmethod
    def from_card(cls, card: ModelCard, use_codes: bool) -> 'MapEncoding':
        """Choose the pixel values, and the smallest dtype for them. A class with several codes takes its first."""
        if not use_codes:
            return cls(list(range(len(card.classes))))
        if not card.codes:
            raise InputError(
                'This model has no class codes: its labels had only names or colours, or an older mmrs trained it. '
                'Leave --codes out, or prepare the data with a value for each class and train again.'
            )
        values = [codes[0] for codes in card.codes]
        for dtype, nodata in _NODATA_BY_DTYPE.items():
            if nodata not in values and np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
                return cls(values, dtype, nodata)
        raise InputError(f'The codes {min(values)} to {max(values)} do not fit in 32 bits. Leave --codes out.')

    def encode(self, labels: np.ndarray) -> np.ndarray:
        table = np.full(256, self.nodata, self.dtype)
        table[: len(self.values)] = self.values
        return table[labels]

    def decode(self, stored: np.ndarray) -> np.ndarray:
        return apply_lut(stored, {value: index for index, value in enumerate(self.values)})[0]


def _read_predictions(strips: Iterator[Strip], windows: Iterable[Window], scores: str) -> Iterator[np.ndarray]:
    """Yield the labels and the ``scores``, 'confidence' or 'cores', as (2, H, W), for blocks that come row by row."""
    held: list[tuple[Strip, np.ndarray]] = []
    for window in windows:
        (top, bottom), (left, right) = window.toranges()
        while (not held or held[-1][0].top + len(held[-1][0].labels) < bottom) and (strip := next(strips, None)):
            held.append((strip, strip.pixel_columns))
        held = [(strip, columns) for strip, columns in held if strip.top + len(strip.labels) > top]
        found = np.full((2, window.height, window.width), IGNORE, np.uint8)
        for strip, columns in held:
            rows = slice(max(top - strip.top, 0), max(bottom - strip.top, 0))
            across = slice(*np.searchsorted(columns, (left, right)))
            part = np.array([array[rows, across] for array in (strip.labels, getattr(strip, scores))])
            at = slice(None) if part.shape[2] == window.width else columns[across] - left
            found[:, max(strip.top - top, 0) :][:, : part.shape[1], at] = part
        yield found


def _write_rows(out: _Writer, pixels: Any, top: int, columns: np.ndarray) -> None:
    if isinstance(out, SparseWriter):
        out.write(pixels, top, columns)
    else:
        out.append(pixels)


def _write_strip(out: _Writer, strip: Strip, pixels: Any) -> None:
    _write_rows(out, pixels, strip.top, strip.pixel_columns)


class MapWriter:
    """Writes one scene's outputs: the map at ``path``, and the other files beside it under the same stem.

    Making one finds the outputs that are missing, and raises if another file is in the way of any.
    """

    def __init__(
        self,
        path: Path,
        imagery: Imagery,
        card: ModelCard,
        options: PredictOptions,
        record: MapRecord,
        area: Area | None,
    ) -> None:
        self.path, self._imagery, self._card, self._options = path, imagery, card, options
        self._area, self._encoding = area, MapEncoding.from_card(card, options.codes)
        if options.polygons == 'geojson':
            check_geojson_support(imagery.grid, imagery.name)
        inputs = files_read(imagery) | ({os.path.realpath(options.area_file)} if options.area_file else set())
        self._files = OutputFiles(path, record, options, inputs, bool(card.objects))
        self.missing = self._files.find_missing(self._is_current_table)

    @property
    def needs_network(self) -> bool:
        """Whether any missing output cannot be derived from the map. Polygons hold the network's confidence."""
        return any(path.suffix not in ('.png', '.csv') and path != self._files.review for path in self.missing)

    def write(self, store: StripStore, indices: Sequence[int]) -> None:
        """Write the missing outputs, from the strips at ``indices``.

        A new map takes the place of an earlier one, and of all its by-products.
        """

        def strips(*arrays: str) -> Iterator[Strip]:
            return (store.get(index, *arrays) for index in indices)

        files = self._files
        files.remove_scratch_files()
        earlier = files.list_earlier_files() if self.path in self.missing else {}
        self._write_rasters(strips)
        with suppress(PermissionError):  # a finished map may lie in a folder that is now read-only
            write_class_sidecar(self.path, self._encoding.values, self._card.classes, self._card.palette)
        files.discard(earlier, self._is_current_table)
        for path in (path for path in self.missing if path not in files.rasters):
            with open_raster(self.path) as raster:
                if path.suffix == '.png':
                    self._write_preview(raster, path)
                elif path.suffix == '.csv':
                    self._write_areas(raster, path)
                elif path == files.review:
                    self._write_review(raster, path)
                else:
                    self._write_polygons(raster, path, strips)
            files.mark_unedited(path)

    def _write_rasters(self, strips: _StripReader) -> None:
        """Write the map and the other rasters. The map appears last, so that its presence means all are complete."""
        card, encoding, grid = self._card, self._encoding, self._imagery.grid.profile()
        tags = self._files.record.tags
        open_cog: Callable[..., Any] = sparse_cog_writer if self._area else cog_writer
        with ExitStack() as stack:
            map_out = None
            if self.path in self.missing:
                out = map_out = stack.enter_context(
                    open_cog(self.path, 1, encoding.dtype, 'nearest', nodata=encoding.nodata, **grid)
                )
                write_class_metadata(out.raster, encoding.values, card.classes, card.palette, card.codes)
                out.raster.update_tags(**tags, **{IMAGERY_TAG: self._describe_imagery()})
                for strip in () if card.objects else self._sieved(strips):
                    _write_strip(out, strip, encoding.encode(strip.labels)[None])
            if (path := self._files.probabilities) in self.missing:
                profile = {'nodata': np.nan, 'interleave': 'band', 'photometric': 'minisblack', **grid}
                out = stack.enter_context(open_cog(path, len(card.classes), 'float32', 'average', **profile))
                out.raster.descriptions = card.classes
                out.raster.update_tags(**tags)
                for strip in strips('probabilities'):
                    _write_strip(out, strip, strip.probabilities)
            if (path := self._files.confidence) in self.missing:
                out = stack.enter_context(open_cog(path, 1, 'uint8', 'average', nodata=IGNORE, **grid))
                out.raster.descriptions = ['confidence, %']
                out.raster.update_tags(**tags)
                for strip in strips('confidence'):
                    _write_strip(out, strip, confidence_percent(strip)[None])
            ids_out = None
            if (path := self._files.objects) in self.missing:
                ids_out = stack.enter_context(open_cog(path, 1, 'int32', 'nearest', nodata=0, **grid))
                ids_out.raster.descriptions = ['object id']
                ids_out.raster.update_tags(**tags)
            if card.objects and (map_out or ids_out):
                self._write_objects(strips, map_out, ids_out)

    def _write_objects(self, strips: _StripReader, map_out: _Writer | None, ids_out: _Writer | None) -> None:
        """Write the map without specks, and the ids of its objects."""
        padded = (pad_window(window, self._imagery.grid.shape) for window in self._blocks(BLOCK))
        planes = _read_predictions(self._sieved(strips, 'cores'), padded, 'cores')
        found = (PaddedBlock(window, *each) for window, each in zip(self._blocks(BLOCK), planes, strict=True))
        with tempfile.TemporaryFile(dir=self.path.parent) as file:
            splitter = ObjectSplitter(self._card.objects, file, self._min_pixels)
            for labels, top, columns in join_block_rows(splitter.split(found)):
                if map_out:
                    _write_rows(map_out, self._encoding.encode(labels)[None], top, columns)
            if ids_out:
                counts = {self._card.classes[index]: int(splitter.counts[index]) for index in self._card.objects}
                ids_out.raster.update_tags(**format_count_tags(counts))
                for ids, top, columns in join_block_rows(splitter.read_ids()):
                    _write_rows(ids_out, ids[None], top, columns)

    def _describe_imagery(self) -> str:
        """Return the description of the bands that the map was made from, as JSON."""
        imagery = self._imagery
        count = imagery.count - imagery.num_extra_bands
        return json.dumps(ImageryDescription(imagery.selected_bands, band_count=count).to_dict())

    def _pixel_size(self, flag: str) -> float:
        """Return the metres per pixel at the scene's centre, or 1 without a CRS. ``flag`` is for the warning."""
        resolution = ground_resolution(self._imagery.grid)
        if resolution is None:
            logger.warning(f'{self._imagery.name} has no CRS, so {flag} is taken to be in pixels.')
        return resolution or 1

    @functools.cached_property
    def _min_pixels(self) -> int:
        """The size of --min-area. It is less a little, so that a rounding error does not add a pixel."""
        area = self._options.min_area
        return math.ceil(area / self._pixel_size('--min-area') ** 2 - 1e-6) if area else 0

    def _sieved(self, strips: _StripReader, *arrays: str) -> Iterator[Strip]:
        if not self._options.min_area:
            return strips(*arrays)
        columns = [strip.pixel_columns for strip in strips()] if self._area else None
        sieved = sieve(lambda: (strip.labels for strip in strips()), self._min_pixels, columns)
        return (replace(strip, labels=labels) for strip, labels in zip(strips(*arrays), sieved, strict=True))

    def _blocks(self, side: int) -> Iterable[Window]:
        """Return the blocks of the map that may hold data, row by row."""
        return self._area.blocks(side) if self._area else blocks(*self._imagery.grid.shape, side)

    def _write_preview(self, raster: DatasetReader, path: Path) -> None:
        from ..visualization.previews import PREVIEW_SIDE, draw_preview  # matplotlib is slow to import

        card, grid, ids = self._card, self._imagery.grid, None
        with true_colours_selected(self._imagery) as imagery:
            if self._area:
                image, labels = read_area_thumbnails(imagery, raster, self._area, PREVIEW_SIDE)
            else:
                image = read_thumbnail(imagery, PREVIEW_SIDE)
                labels = raster.read(1, out_shape=image.shape[:2])
        window = self._area.bounding_window if self._area else grid.whole
        if card.objects:
            with open_raster(self._files.objects) as objects:
                ids = objects.read(1, window=window, out_shape=labels.shape)
        metres = measure_width(grid.part(window))
        figure = draw_preview(image, self._encoding.decode(labels), card.classes, card.palette, metres, ids)
        save_figure(figure, path, self._files.by_product_metadata(path))

    def _label_blocks(
        self, raster: DatasetReader, objects: DatasetReader | None, strips: _StripReader, side: int
    ) -> Iterator[LabelBlock]:
        grid, predictions = (
            PixelGrid.of(raster),
            _read_predictions(strips('confidence'), self._blocks(side), 'confidence'),
        )
        for window, (predicted, stored) in zip(self._blocks(side), predictions, strict=True):
            wanted = np.add(window.toranges(), (-1, 1))
            there = wanted.clip(0, np.reshape(grid.shape, (2, 1)))
            around, padding = Window.from_slices(*there.tolist()), np.abs(wanted - there)
            labels = np.pad(self._encoding.decode(raster.read(1, window=around)), padding, constant_values=IGNORE)
            ids = np.pad(objects.read(1, window=around), padding) if objects else None
            confidence = np.full(stored.shape, np.nan, np.float32)
            # Where the sieve changed the class, the stored confidence is that of another class.
            np.divide(stored, np.float32(255), out=confidence, where=predicted == labels[1:-1, 1:-1])
            yield LabelBlock(window, labels, confidence, measure_column_areas(grid, window), ids)

    def _write_polygons(self, raster: DatasetReader, path: Path, strips: _StripReader) -> None:
        grid, card, simplify = PixelGrid.of(raster), self._card, self._options.simplify
        if path.suffix == '.geojson' and not grid.has_coordinates:
            logger.warning(f'{self._imagery.name} has no georeference, so {path} holds columns and rows, not degrees.')
        tolerance = simplify / self._pixel_size('--simplify') if simplify else 0
        with open_raster(self._files.objects) if card.objects else nullcontext() as objects:
            read_blocks = functools.partial(self._label_blocks, raster, objects, strips)
            regions = trace_polygons(
                read_blocks, grid, PolygonClasses.choose(card, self._options), tolerance, path.parent
            )
            metadata = self._files.by_product_metadata(path)
            write_polygons(regions, grid, self._encoding.values, card.classes, path, metadata, bool(card.objects))

    def _write_review(self, raster: DatasetReader, path: Path) -> None:
        def read_labels(window: Window) -> np.ndarray:
            return self._encoding.decode(raster.read(1, window=window))

        with open_raster(self._files.confidence) as confidence:
            places = find_least_certain(confidence, read_labels, self._blocks(BLOCK))
        values, metadata = self._encoding.values, self._files.by_product_metadata(path)
        write_polygons([places], PixelGrid.of(raster), values, self._card.classes, path, metadata)

    def _is_current_table(self, path: Path) -> bool:
        """Tell whether a table of areas is whole, and has the map's classes and numbers of pixels."""
        with open_raster(self.path) as raster:
            pixels, _ = measure_class_areas(raster, self._blocks(BLOCK), len(self._card.classes), self._encoding.decode)
        text = path.read_bytes().decode('utf-8-sig', 'replace')
        columns = self._encoding.values, map(escape_cell, self._card.classes), pixels
        expected = [list(map(str, row)) for row in zip(*columns, strict=True)]
        return text.endswith('\n') and [row[:3] for row in csv.reader(io.StringIO(text, ''))][1:] == expected

    def _write_areas(self, raster: DatasetReader, path: Path) -> None:
        pixels, areas = measure_class_areas(raster, self._blocks(BLOCK), len(self._card.classes), self._encoding.decode)
        if areas is None:
            logger.warning(f'{self._imagery.name} has no CRS, so {path} gives pixels but no square metres.')
        sizes = pixels if areas is None else areas
        rows: list[list[object]] = [list(OBJECT_AREAS_HEADER if self._card.objects else AREAS_HEADER)]
        for index, name in enumerate(self._card.classes):
            area = '' if areas is None else f'{areas[index]:.4f}'
            percent = 100 * sizes[index] / (sizes.sum() or 1)
            rows.append([self._encoding.values[index], name, pixels[index], area, f'{percent:.3f}'])
        if self._card.objects:
            with open_raster(self._files.objects) as objects:
                counts = read_counts(objects)
            for row, name in zip(rows[1:], self._card.classes, strict=True):
                row.append(counts.get(name, ''))
        write_csv(path, rows)
