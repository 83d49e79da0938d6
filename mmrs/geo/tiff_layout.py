"""Telling whether a TIFF is truncated. GDAL opens such a file, and fails only at the first missing tile."""

import os
import struct
from typing import BinaryIO

import numpy as np

from ..common.files import PathLike

_BLOCK_TAGS = ((324, 325), (273, 279))  # the offsets and lengths of the tiles, and of the strips
_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}  # any other has one


def _find_end(file: BinaryIO) -> int:
    """Return the offset at which the last part ends, of any directory: the image, its mask and their overviews."""
    order = '<' if file.read(2) == b'II' else '>'

    def unpack(layout: str) -> tuple[int, ...]:
        return struct.unpack(order + layout, file.read(struct.calcsize(order + layout)))

    count_type, word = {42: ('H', 'I'), 43: ('Q', 'Q')}[unpack('H')[0]]  # TIFF, and BigTIFF
    word_bytes, end, seen = struct.calcsize(word), 0, {0}
    file.seek(word_bytes)
    (directory,) = unpack(word)
    while directory not in seen:
        seen.add(directory)
        file.seek(directory)
        arrays = {}
        for _ in range(unpack(count_type)[0]):
            tag, kind, count, offset = unpack(f'HH{word}{word}')
            item_bytes = _TYPE_BYTES.get(kind, 1)
            offset = offset if count * item_bytes > word_bytes else file.tell() - word_bytes
            arrays[tag], end = (offset, count, item_bytes), max(end, offset + count * item_bytes)
        (directory,) = unpack(word)
        for tags in (tags for tags in _BLOCK_TAGS if set(tags) <= set(arrays)):
            if end > os.fstat(file.fileno()).st_size:
                return end
            values = []
            for offset, count, item_bytes in map(arrays.__getitem__, tags):
                file.seek(offset)
                values.append(np.frombuffer(file.read(count * item_bytes), f'{order}u{item_bytes}').astype(np.uint64))
            end = max(end, int(np.add(*values).max()))
    return end


def is_whole_tiff(path: PathLike) -> bool:
    """Tell whether a file exists, is a TIFF, and holds every tile that it lists."""
    try:
        with open(path, 'rb') as file:
            return 0 < _find_end(file) <= os.path.getsize(path)
    except (OSError, KeyError, ValueError, OverflowError, struct.error):
        return False
