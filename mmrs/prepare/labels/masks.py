"""Label images of every kind, decoded to class numbers."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ...common.errors import InputError, listing
from ...common.limits import IGNORE
from ...geo.pixel_grid import PixelGrid
from ...geo.raster import palette_of, reading
from ..members import Member
from .interface import LabelReader


def pack(colour: Sequence[int]) -> int:
    return colour[0] << 16 | colour[1] << 8 | colour[2]


def unpack(key: int) -> tuple[int, int, int]:
    return key >> 16, key >> 8 & 255, key & 255


def has_colours(raster: DatasetReader) -> bool:
    return raster.count >= 3


def read_keys(raster: DatasetReader, window: Window | None, by_colour: bool) -> np.ndarray:
    """A mask's values, or its colours as packed numbers. A grey mask has grey colours."""
    if not by_colour:
        values = raster.read(1, window=window)
        return np.where(np.isnan(values), IGNORE, values) if values.dtype.kind == 'f' else values
    if has_colours(raster):
        red, green, blue = raster.read([1, 2, 3], window=window).astype(np.int32)
        return red << 16 | green << 8 | blue
    palette, values = palette_of(raster), raster.read(1, window=window)
    return (
        values.astype(np.int32) * 0x010101 if palette is None else np.array(list(map(pack, palette.tolist())))[values]
    )


def look_up(keys: np.ndarray, table: Mapping[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Each key's class, and where it has none; those pixels are ignored."""
    known = np.array(sorted(table))
    places = np.searchsorted(known, keys).clip(max=len(known) - 1)
    unknown = known[places] != keys
    labels = np.array([table[key] for key in known], np.uint8)[places]
    labels[unknown] = IGNORE
    return labels, unknown


def check_same_grid(image: PixelGrid, image_name: str, mask: PixelGrid, mask_name: str, placed: bool) -> None:
    if mask.shape != image.shape:
        raise InputError(
            f'{mask_name} is {mask.width} x {mask.height}, but its image {image_name} is {image.width} x '
            f"{image.height}. Export the labels on the image's grid."
        )
    if placed and not (image.transform.is_identity or mask.transform.is_identity):
        corners = np.array([(0, 0), (mask.width, 0), (0, mask.height)])
        shift = np.abs([~image.transform * (mask.transform * tuple(corner)) for corner in corners] - corners).max()
        other_crs = image.crs and mask.crs and image.crs != mask.crs
        if shift > 0.5 or other_crs:
            cause = f'its CRS is {mask.crs}, not {image.crs}' if other_crs else f'it lies {shift:.1f} pixels off'
            raise InputError(
                f"{mask_name} is on another grid than {image_name}: {cause}. Warp it onto the image's grid."
            )


@dataclass(frozen=True)
class MaskLabels:
    """Labels from a mask, by a table of its values or packed colours.

    Args:
        thresholded: Each channel is rounded to 0 or 255 first, which mends ISPRS's off-palette tiles.
        tolerance: The share of unknown pixels that is ignored and reported, rather than an error.
        placed: Its georeference must agree with the image's.
    """

    member: Member
    table: Mapping[int, int]
    by_colour: bool
    thresholded: bool = False
    tolerance: float = 0
    placed: bool = False

    @property
    def fingerprint(self) -> str:
        return f'{self.member.fingerprint}:{self.by_colour}:{sorted(self.table.items())}'

    @contextmanager
    def open(self, grid: PixelGrid, name: str) -> Iterator[LabelReader]:
        with self.member.open() as mask:
            check_same_grid(grid, name, PixelGrid.of(mask), str(self.member), self.placed)

            def read(window: Window, tally: Counter[str]) -> np.ndarray:
                with reading(self.member.path):
                    keys = read_keys(mask, window, self.by_colour)
                if self.thresholded:
                    exact, keys = keys, (keys >> 7 & 0x010101) * 255
                    tally['mended'] += int(np.count_nonzero(keys != exact))
                labels, unknown = look_up(keys, self.table)
                tally['unknown'] += int(np.count_nonzero(unknown))
                if tally['unknown'] > self.tolerance * mask.width * mask.height:
                    found = np.unique(keys[unknown]).tolist()
                    kind = (
                        f'colour {listing(map(unpack, found), 4)}' if self.by_colour else f'value {listing(found, 4)}'
                    )
                    raise InputError(
                        f"{self.member} has the {kind}, which is no class. Check that it is this dataset's mask."
                    )
                return labels

            yield read
