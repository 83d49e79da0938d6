"""``NAME.objects.tif``: the raster of object ids beside a map."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

OBJECTS_SUFFIX = '.objects.tif'
_COUNT_TAG = 'COUNT_{}'  # with a class's index


def objects_path(map_path: Path) -> Path:
    return map_path.with_name(map_path.stem + OBJECTS_SUFFIX)


def format_count_tags(counts: np.ndarray, classes: Sequence[int]) -> Mapping[str, str]:
    return {_COUNT_TAG.format(index): str(counts[index]) for index in classes}


def read_counts(raster: DatasetReader, num_classes: int) -> list[str]:
    """Return each class's count of objects, or '' for a class that is not split."""
    return [raster.tags().get(_COUNT_TAG.format(index), '') for index in range(num_classes)]


def join_block_rows(blocks: Iterable[tuple[Window, np.ndarray]]) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Yield each row of blocks as one array, with its top and the map's columns that it holds."""
    for top, row in groupby(blocks, lambda block: block[0].row_off):
        windows, arrays = zip(*row, strict=True)
        yield np.hstack(arrays), top, np.concatenate([np.arange(*window.toranges()[1]) for window in windows])
