"""Reading grey, palette, RGB and JPEG masks as class indices.

A pixel's key is what is looked up in the table of classes: its value, or its colour packed into one integer.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from rasterio.enums import ColorInterp, Resampling
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ...common.errors import InputError, format_list
from ...common.limits import IGNORE
from ...datasets.facts import Colour
from ...geo.exif import apply_orientation
from ...geo.georeference import find_grid
from ...geo.pixel_grid import PixelGrid
from ...geo.raster import apply_lut, read_palette, wrap_read_errors
from ...geo.warping import Warper
from ...sources.archives import ArchivePath
from ...visualization.pictures import resize_labels
from .interface import LabelReader
from .jpeg_masks import SEARCH_RADIUS, nearest_colours, read_picture
from .smoothed_masks import unblend_colours

GREY = 0x010101  # a grey value times this is its packed colour
CLEAR = 1 << 24  # the key of a transparent pixel, in a mask whose alpha tells classes apart


def pack_colour(colour: Sequence[int]) -> int:
    """Return an RGB colour as one integer, 0xRRGGBB."""
    return colour[0] << 16 | colour[1] << 8 | colour[2]


def unpack_colour(key: int) -> tuple[int, int, int]:
    return key >> 16, key >> 8 & 255, key & 255


def has_colours(raster: DatasetReader) -> bool:
    return raster.count >= 3


def has_alpha(raster: DatasetReader) -> bool:
    return raster.count in (2, 4) and raster.colorinterp[-1] == ColorInterp.alpha


@contextmanager
def open_mask(file: ArchivePath, exif: bool) -> Iterator[DatasetReader]:
    with ExitStack() as stack:
        raster = stack.enter_context(file.open())
        yield stack.enter_context(apply_orientation(raster, file.path)) if exif else raster


def read_keys(
    raster: DatasetReader, window: Window | None, by_colour: bool, size: tuple[int, int] | None = None
) -> np.ndarray:
    """Read a mask's values, or with ``by_colour`` its packed colours. ``size`` is rasterio's ``out_shape``."""
    if by_colour and has_colours(raster):
        red, green, blue = raster.read([1, 2, 3], window=window, out_shape=size).astype(np.int32)
        return red << 16 | green << 8 | blue
    values = raster.read(1, window=window, out_shape=size)
    if not by_colour:
        return np.where(np.isnan(values), IGNORE, values) if values.dtype.kind == 'f' else values
    palette = read_palette(raster)
    if palette is None:
        return values.astype(np.int32) * GREY
    return np.array([pack_colour(colour) for colour in palette.tolist()])[values]


@dataclass(frozen=True)
class MaskLabels:
    """An image's labels from one mask.

    Args:
        file: The mask.
        table: The class index for each value or packed colour.
        by_colour: Look up colours in ``table``, not values.
        thresholded: Round each channel to 0 or 255 first, which fixes ISPRS's off-palette tiles.
        tolerance: The fraction of the pixels that may belong to no class, and are ignored. More is an error.
        use_georeference: Warp the mask onto the image's grid, if both are georeferenced.
        exif: Rotate the mask by its EXIF orientation.
        jpeg_colours: For a JPEG or a smoothed mask, the colours that its pixels are snapped to.
        is_smoothed: The mask was resized with smoothing.
        min_alpha: A pixel with less alpha has the key ``CLEAR``.
    """

    file: ArchivePath
    table: Mapping[int, int]
    by_colour: bool
    thresholded: bool = False
    tolerance: float = 0
    use_georeference: bool = False
    exif: bool = False
    jpeg_colours: Sequence[Colour] = ()
    is_smoothed: bool = False
    min_alpha: float = 0

    @property
    def cache_key(self) -> str:
        return f'{self.file.cache_key}:{self.by_colour}:{sorted(self.table.items())}{self.jpeg_colours or ""}'

    @cached_property
    def record(self) -> object:
        return self.file.record(), self.use_georeference, self.exif, self.is_smoothed, float(self.min_alpha)

    def _read_snapped_keys(self, mask: DatasetReader, window: Window, tally: Counter[str]) -> np.ndarray:
        margin = SEARCH_RADIUS + 1
        padded = Window(
            window.col_off - margin, window.row_off - margin, window.width + 2 * margin, window.height + 2 * margin
        )
        padded = padded.intersection(Window(0, 0, mask.width, mask.height))
        inner = Window(window.col_off - padded.col_off, window.row_off - padded.row_off, window.width, window.height)
        picture = read_picture(mask, padded)
        snap = unblend_colours if self.is_smoothed else nearest_colours
        nearest = snap(picture, self.jpeg_colours)[inner.toslices()]
        tally['snapped'] += int(
            (picture[inner.toslices()] != np.array(self.jpeg_colours, np.uint8)[nearest]).any(2).sum()
        )
        return np.array([pack_colour(colour) if self.by_colour else colour[0] for colour in self.jpeg_colours])[nearest]

    def _read_keys(
        self, mask: DatasetReader, window: Window, size: tuple[int, int] | None, tally: Counter[str]
    ) -> np.ndarray:
        with wrap_read_errors(self.file.path):
            if self.jpeg_colours:
                keys = self._read_snapped_keys(mask, window, tally)
                keys = resize_labels(keys, size) if size else keys
            else:
                keys = read_keys(mask, window, self.by_colour, size)
            if self.min_alpha:
                is_clear = mask.read(mask.count, window=window, out_shape=size) < self.min_alpha
                keys = np.where(is_clear, CLEAR, keys.astype(np.int32))
        if self.thresholded:
            exact, keys = keys, (keys >> 7 & GREY) * 255  # each channel's top bit
            tally['snapped'] += int(np.count_nonzero(keys != exact))
        return keys

    def _check_known(self, keys: np.ndarray, unknown: np.ndarray, pixel_count: int, tally: Counter[str]) -> None:
        tally['unknown'] += int(np.count_nonzero(unknown))
        if tally['unknown'] > self.tolerance * pixel_count:
            found = np.unique(keys[unknown]).tolist()
            kind, examples = ('colours', map(unpack_colour, found)) if self.by_colour else ('values', iter(found))
            raise InputError(
                f'{self.file} has {kind} that belong to no class: {format_list(examples, 4)}. '
                "Check that it is this dataset's mask."
            )

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        with open_mask(self.file, self.exif) as mask:
            warper = Warper(find_grid(mask), grid, self.use_georeference)
            if not warper.is_by_georeference and mask.shape != grid.shape:
                raise InputError(
                    f'{self.file} is {mask.width} x {mask.height}, but its image {name} is {grid.width} x '
                    f"{grid.height}. Export the labels on the image's grid."
                )

            def read(window: Window, tally: Counter[str]) -> np.ndarray:
                keys = self._read_keys(mask, window, None, tally)
                labels, unknown = apply_lut(keys, self.table)
                self._check_known(keys, unknown, mask.width * mask.height, tally)
                return labels

            def read_warped(window: Window, tally: Counter[str]) -> np.ndarray:
                def read_source(part: Window, size: tuple[int, int] | None) -> np.ndarray:
                    return apply_lut(self._read_keys(mask, part, size, tally), self.table)[0][None]

                labels = np.full((1, window.height, window.width), IGNORE, np.uint8)
                return warper.warp(read_source, window, labels, Resampling.nearest, IGNORE)[0]

            yield read if warper.is_same_grid else read_warped


@dataclass(frozen=True)
class MaskMosaic:
    """An image's labels from several masks. Where they overlap, the first that has a label wins."""

    parts: Sequence[MaskLabels]

    @property
    def cache_key(self) -> str:
        return ' '.join(part.cache_key for part in self.parts)

    @property
    def record(self) -> object:
        return [part.record for part in self.parts]

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        with ExitStack() as stack:
            readers = [stack.enter_context(part.open(grid, name)) for part in self.parts]

            def read(window: Window, tally: Counter[str]) -> np.ndarray:
                labels = readers[0](window, tally)
                for reader in readers[1:]:
                    labels = np.where(labels == IGNORE, reader(window, tally), labels)
                return labels

            yield read
