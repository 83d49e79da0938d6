"""Writing a Cloud-Optimised GeoTIFF that is mostly nodata, at a cost that follows the pixels with data.

GDAL's COG driver visits every tile of every overview, even in a sparse file. So GDAL makes only the tags, and the tiles
are laid out here, as that driver would.
"""

import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import rasterio
from rasterio.io import DatasetWriter, MemoryFile

from ..common.files import atomic_path
from .blocks import BLOCK, consecutive_runs

# Only GDAL reads a file whose empty tiles are left out. So they are written, while that takes no more than this.
_MAX_EMPTY_BYTES = 2 << 20
_MAX_CLASSIC_BYTES = 4_000_000_000  # of tiles; a larger file is a BigTIFF
_LAYOUT = (
    b'LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n'
    b'BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n '
)
_GHOST_AREA = b'GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%b\0' % (len(_LAYOUT), _LAYOUT)
_SUBFILE_TYPE, _WIDTH, _HEIGHT, _TILE_OFFSETS, _TILE_SIZES = 254, 256, 257, 324, 325
_PIXEL_FORMAT_TAGS = {258, 259, 262, 277, 284, 317, 320, 322, 323, 338, 339, 42113}  # all that an overview repeats
_LONG, _LONG8 = 4, 16
_BYTES_BY_TYPE = {1: 1, 2: 1, 3: 2, _LONG: 4, 5: 8, 7: 1, 11: 4, 12: 8, _LONG8: 8}

_Level = dict[tuple[int, int], tuple[int, int]]  # by row and column, each tile's offset and size in the spool


class _Tag(NamedTuple):
    kind: int
    data: bytes


def _number_tag(values: Any, kind: int = _LONG) -> _Tag:
    return _Tag(kind, np.asarray(values, f'<u{_BYTES_BY_TYPE[kind]}').tobytes())


def _read_tags(tiff: bytes) -> dict[int, _Tag]:
    """Return the tags of a little-endian classic TIFF's first image."""
    (start,) = struct.unpack_from('<I', tiff, 4)
    tags = {}
    for entry in range(start + 2, start + 2 + 12 * struct.unpack_from('<H', tiff, start)[0], 12):
        number, kind, count, offset = struct.unpack_from('<HHII', tiff, entry)
        size = count * _BYTES_BY_TYPE[kind]
        offset = offset if size > 4 else entry + 8
        tags[number] = _Tag(kind, tiff[offset : offset + size])
    return tags


def _format_header(images: list[dict[int, _Tag]], is_big: bool) -> bytes:
    """Return all that comes before the tiles: the images' directories, and then the values that those point to."""
    counter, word, size = ('<Q', '<Q', 8) if is_big else ('<H', '<I', 4)
    magic = b'II+\0\x08\0\0\0' if is_big else b'II*\0'
    head = bytearray(magic + struct.pack(word, len(magic) + size + len(_GHOST_AREA)) + _GHOST_AREA)
    values_start = len(head) + sum(struct.calcsize(counter) + len(tags) * (4 + 2 * size) + size for tags in images)
    # The long lists of tiles come last, so that a reader's first request gets all the rest.
    in_order = sorted(
        (number in (_TILE_OFFSETS, _TILE_SIZES), index, number) for index, tags in enumerate(images) for number in tags
    )
    values, fields = bytearray(), {}
    for _, index, number in in_order:
        data = images[index][number].data
        fields[index, number] = data.ljust(size, b'\0')
        if len(data) > size:
            fields[index, number] = struct.pack(word, values_start + len(values))
            values += data + bytes(len(data) % 2)
    for index, tags in enumerate(images):
        head += struct.pack(counter, len(tags))
        for number, (kind, data) in sorted(tags.items()):
            count = len(data) // _BYTES_BY_TYPE[kind]
            head += struct.pack('<HH', number, kind) + struct.pack(word, count) + fields[index, number]
        head += struct.pack(word, 0 if tags is images[-1] else len(head) + size)
    return bytes(head + values)


def _halve(pixels: np.ndarray, resampling: str) -> np.ndarray:
    """Halve (H, W, bands) pixels: by 'nearest', or by the 'average' of those that are not NaN."""
    if resampling == 'nearest':
        return pixels[::2, ::2]
    quarters = np.array([pixels[row::2, column::2] for row, column in np.ndindex(2, 2)])
    counts = (~np.isnan(quarters)).sum(0, np.float32)
    return np.nansum(quarters, 0) / np.where(counts, counts, np.nan)


class SparseWriter:
    """A writer of some columns of some rows, from the top down. All other pixels are nodata."""

    def __init__(self, raster: DatasetWriter, resampling: str, spool: IO[bytes]) -> None:
        self.raster, self._resampling, self._spool = raster, resampling, spool
        self._empty = np.full((BLOCK, BLOCK, raster.count), raster.nodata, np.dtype(raster.dtypes[0]).newbyteorder('<'))
        self._pending: dict[tuple[int, int], np.ndarray] = {}
        self._levels: list[_Level] = [{}]
        self._shapes = [raster.shape]

    def _store(self, tile: np.ndarray) -> tuple[int, int]:
        return self._spool.seek(0, 2), self._spool.write(zlib.compress(tile.tobytes(), 4))

    def _load(self, offset: int, size: int) -> bytes:
        self._spool.seek(offset)
        return self._spool.read(size)

    def _flush(self) -> None:
        while self._pending:
            position, tile = self._pending.popitem()
            self._levels[0][position] = self._store(tile)

    def write(self, pixels: np.ndarray, top: int, columns: np.ndarray) -> None:
        """Write (bands, H, N) pixels to the rows from ``top``, and to these N increasing columns."""
        for down, rows in consecutive_runs(top + np.arange(pixels.shape[1]), BLOCK):
            row, y = divmod(rows.start, BLOCK)
            if self._pending and next(iter(self._pending))[0] != row:
                self._flush()
            for across, run in consecutive_runs(columns, BLOCK):
                column, x = divmod(run.start, BLOCK)
                if (row, column) not in self._pending:
                    self._pending[row, column] = self._empty.copy()
                self._pending[row, column][y : y + len(rows), x : x + len(run)] = np.moveaxis(
                    pixels[:, down, across], 0, 2
                )

    def _add_overview(self) -> None:
        finer, level, half = self._levels[-1], {}, BLOCK // 2
        for row, column in {(row // 2, column // 2) for row, column in finer}:
            tile = self._empty.copy()
            for down, across in np.ndindex(2, 2):
                if place := finer.get((2 * row + down, 2 * column + across)):
                    pixels = np.frombuffer(zlib.decompress(self._load(*place)), tile.dtype).reshape(tile.shape)
                    tile[down * half :, across * half :][:half, :half] = _halve(pixels, self._resampling)
            level[row, column] = self._store(tile)
        self._levels.append(level)
        self._shapes.append(tuple(-(-length // 2) for length in self._shapes[-1]))

    def save(self, tags: dict[int, _Tag], file: IO[bytes]) -> None:
        """Make the overviews, and write the file. ``tags`` are those of the full-size image."""
        self._flush()
        while max(self._shapes[-1]) > BLOCK:
            self._add_overview()
        grids = [(-(-height // BLOCK), -(-width // BLOCK)) for height, width in self._shapes]
        empty = self._store(self._empty)
        if sum(rows * columns for rows, columns in grids) * empty[1] <= _MAX_EMPTY_BYTES:
            for index, grid in enumerate(grids):
                self._levels[index] = {(row, column): empty for row, column in np.ndindex(grid)} | self._levels[index]

        images = [tags]
        for height, width in self._shapes[1:]:
            own = {_SUBFILE_TYPE: _number_tag(1), _WIDTH: _number_tag(width), _HEIGHT: _number_tag(height)}
            images.append({number: tags[number] for number in _PIXEL_FORMAT_TAGS & tags.keys()} | own)
        # The smallest overview comes first. Each tile has 4 bytes before it, and 4 after.
        tiles = [
            (index, *tile) for index in reversed(range(len(grids))) for tile in sorted(self._levels[index].items())
        ]
        offsets, sizes = ([np.zeros(grid, np.int64) for grid in grids] for _ in range(2))
        end = 0
        for index, position, (_, size) in tiles:
            offsets[index][position], sizes[index][position], end = end + 4, size, end + size + 8
        is_big = end > _MAX_CLASSIC_BYTES

        def format_header(length: int) -> bytes:
            for image, offset, size in zip(images, offsets, sizes, strict=True):
                image[_TILE_OFFSETS] = _number_tag(np.where(size, offset + length, 0), _LONG8 if is_big else _LONG)
                image[_TILE_SIZES] = _number_tag(size)
            return _format_header(images, is_big)

        file.write(format_header(len(format_header(0))))
        for _, _, place in tiles:
            data = self._load(*place)
            file.write(struct.pack('<I', len(data)) + data + data[-4:])


@contextmanager
def sparse_cog_writer(path: Path, count: int, dtype: str, resampling: str, **profile: Any) -> Iterator[SparseWriter]:
    """Open a Cloud-Optimised GeoTIFF of which only parts will be written. ``profile`` must have a nodata value."""
    layout = {'tiled': True, 'blockxsize': BLOCK, 'blockysize': BLOCK, 'compress': 'deflate', 'interleave': 'pixel'}
    options = {**profile, **layout, 'sparse_ok': True, 'bigtiff': 'no', 'endianness': 'little'}
    with atomic_path(path) as scratch, tempfile.TemporaryFile(dir=path.parent) as spool, MemoryFile() as template:
        with (
            rasterio.Env(GDAL_PAM_ENABLED=False),
            template.open('GTiff', count=count, dtype=dtype, **options) as raster,
        ):
            writer = SparseWriter(raster, resampling, spool)
            yield writer
        with scratch.open('wb') as file:
            writer.save(_read_tags(bytes(template.getbuffer())), file)
