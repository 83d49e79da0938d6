"""The CPU time and memory to turn the worst kinds of label map into a file of polygons, at two sizes."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from mmrs.common.limits import IGNORE
from mmrs.geo.blocks import blocks
from mmrs.geo.pixel_grid import PixelGrid
from mmrs.geo.polygon_files import write_polygons
from mmrs.geo.polygonize import POLYGON_BLOCK, LabelBlock, polygonize

from .measuring import memory_gb, print_hardware, print_header, print_row, run_in_new_process


def _noise(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return one of six classes for each pixel, by a hash of its position."""
    mixed = (rows << 32 | columns).astype(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(40)) % np.uint64(6)


# Each map's label at a row and column, and its height and width.
_MAPS: dict[str, tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], tuple[int, int]]] = {
    'noise': (_noise, (1414, 1414)),
    'checkerboard': (lambda rows, columns: (rows + columns) % 2, (1000, 1000)),
    'holes': (lambda rows, columns: rows % 2 * (columns % 2) * IGNORE, (2001, 2001)),  # a million, in one polygon
    'wide': (lambda rows, columns: _noise(rows // 8, columns // 8), (300, 200_000)),
}
_CASES = [(name, '.gpkg', 0) for name in _MAPS] + [('noise', '.gpkg', 2), ('holes', '.geojson', 0)]


def _make_blocks(name: str, grid: PixelGrid) -> Iterator[LabelBlock]:
    """Make the map a block at a time, so that it takes no memory itself."""
    for window in blocks(*grid.shape, POLYGON_BLOCK):
        (top, bottom), (left, right) = window.toranges()
        rows, columns = np.mgrid[top - 1 : bottom + 1, left - 1 : right + 1]
        is_inside = (rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width)
        labels = np.where(is_inside, _MAPS[name][0](rows, columns), IGNORE).astype(np.uint8)
        yield LabelBlock(window, labels, np.ones((window.height, window.width)), np.ones(window.width))


def _measure(name: str, shape: tuple[int, int], suffix: str, tolerance: float) -> tuple[float, float, float]:
    """Return the CPU seconds, the GB of memory beyond that of the imports, and the GB of the file."""
    grid = PixelGrid(*shape, Affine(0.5, 0, 400_000, 0, -0.5, 5_800_000), CRS.from_epsg(32633))
    with tempfile.TemporaryDirectory() as folder:
        path, start, before = Path(folder, f'map{suffix}'), time.process_time(), memory_gb('VmRSS')
        write_polygons(polygonize(_make_blocks(name, grid), tolerance), grid, range(6), list('abcdef'), path)
        return time.process_time() - start, memory_gb() - before, path.stat().st_size / 1e9


def main() -> None:
    print_hardware()
    print_header('map', 'output', 'size', 'file', 'CPU', 'memory', 'CPU for a tenth', 'memory for a tenth')
    for name, suffix, tolerance in _CASES:
        height, width = _MAPS[name][1]
        tenth = (height, width // 10) if name == 'wide' else (round(height / 10**0.5), round(width / 10**0.5))
        (cpu, memory, size), (small_cpu, small_memory, _) = (
            run_in_new_process(_measure, name, shape, suffix, tolerance) for shape in ((height, width), tenth)
        )
        output = suffix + (f', simplified by {tolerance} px' if tolerance else '')
        figures = f'{size:.2f} GB', f'{cpu:.1f} s', f'{memory:.2f} GB', f'{small_cpu:.1f} s', f'{small_memory:.2f} GB'
        print_row(name, output, f'{width:,} x {height:,}', *figures)


if __name__ == '__main__':
    main()
