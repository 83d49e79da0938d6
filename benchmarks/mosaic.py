"""Preparing a synthetic 30,000 px mosaic with 100,000 polygons, and a tenth of it. Needs 6 GB of scratch space."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely

from .measuring import in_new_process, print_hardware, print_header, print_row, seconds
from .synthetic import write_scene

_SIDE, _POLYGONS = 30_000, 100_000


def _write_polygons(path: Path, image: Path, count: int) -> None:
    """Octagons of 10 to 40 pixels across, in three classes."""
    generator = np.random.default_rng(0)
    with rasterio.open(image) as raster:
        centres = generator.uniform(raster.bounds[:2], raster.bounds[2:], (count, 2))
        radii, crs = generator.uniform(5, 20, count) * raster.res[0], raster.crs.to_wkt()
    shapes = shapely.to_wkb(shapely.buffer(shapely.points(centres), radii, quad_segs=2))
    classes = generator.choice(np.array(['roof', 'tree', 'pond'], object), count)
    pyogrio.raw.write(path, shapes, [classes], ['class'], geometry_type='Polygon', crs=crs)


def _run(folder: Path) -> tuple[float, float, float]:
    """The whole command: wall and CPU seconds, and peak GB."""
    words = ['prepare', 'folder', '--images', folder / 'mosaic.tif', '--labels', folder / 'labels.gpkg']
    command = [sys.executable, '-m', 'mmrs', *map(str, words), '--out', str(folder / 'data')]
    elapsed = seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return elapsed, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    print_hardware()
    print_header('side', 'polygons', 'wall', 'CPU', 'peak memory')
    for share in (0.1, 1):
        side, count = round(_SIDE * share**0.5), round(_POLYGONS * share)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            in_new_process(write_scene, folder / 'mosaic.tif', side)
            _write_polygons(folder / 'labels.gpkg', folder / 'mosaic.tif', count)
            elapsed, cpu, memory = in_new_process(_run, folder)
        print_row(f'{side:,} px', f'{count:,}', f'{elapsed:.1f} s', f'{cpu:.1f} s', f'{memory:.2f} GB')


if __name__ == '__main__':
    main()
