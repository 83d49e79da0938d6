"""``NAME.objects.tif``: the raster of object ids beside a map."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

OBJECTS_SUFFIX = '.objects.tif'
_COUNTS_TAG = 'MMRS_COUNTS'


def objects_path(map_path: Path) -> Path:
    return map_path.with_name(map_path.stem + OBJECTS_SUFFIX)


def format_count_tags(counts: Mapping[str, int]) -> dict[str, str]:
    return {_COUNTS_TAG: json.dumps(counts)}


def read_counts(raster: DatasetReader) -> dict[str, int]:
    """Return the count of objects by the name of each class that was split. It is empty for another tool's file."""
    with suppress(ValueError, TypeError, AttributeError):
        return {str(name): int(count) for name, count in json.loads(raster.tags().get(_COUNTS_TAG, '{}')).items()}
    return {}


def join_block_rows(blocks: Iterable[tuple[Window, np.ndarray]]) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Yield each row of blocks as one array, with its top and the map's columns that it holds."""
    for top, row in groupby(blocks, lambda block: block[0].row_off):
        windows, arrays = zip(*row, strict=True)
        yield np.hstack(arrays), top, np.concatenate([np.arange(*window.toranges()[1]) for window in windows])
