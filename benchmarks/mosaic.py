"""The time and memory to prepare a synthetic 30,000 px mosaic with 100,000 polygons, and a tenth of it.

It needs 6 GB of scratch space.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely

from .measuring import print_hardware, print_header, print_row
from .synthetic import write_scene

_SIDE, _POLYGONS = 30_000, 100_000
_MEASURING_SCRIPT = """
import sys, time
sys.argv[0] = 'mmrs'  # as the command, which imports torch only where it needs it
from mmrs.cli import main
status = main(sys.argv[1:])
print(time.process_time(), open('/proc/self/status').read().partition('VmHWM:')[2].split()[0])
sys.exit(status)
"""


def _write_polygons(path: Path, image: Path, count: int) -> None:
    """Write octagons of 10 to 40 pixels across, in three classes."""
    generator = np.random.default_rng(0)
    with rasterio.open(image) as raster:
        centres = generator.uniform(raster.bounds[:2], raster.bounds[2:], (count, 2))
        radii, crs = generator.uniform(5, 20, count) * raster.res[0], raster.crs.to_wkt()
    shapes = shapely.to_wkb(shapely.buffer(shapely.points(centres), radii, quad_segs=2))
    classes = generator.choice(np.array(['roof', 'tree', 'pond'], object), count)
    pyogrio.raw.write(path, shapes, [classes], ['class'], geometry_type='Polygon', crs=crs)


def _run(folder: Path) -> tuple[float, float, float]:
    """Run ``mmrs prepare`` in a process without torch, and return its wall seconds, CPU seconds and peak GB."""
    arguments = ['prepare', 'folder', '--images', folder / 'mosaic.tif', '--labels', folder / 'labels.gpkg']
    command = [sys.executable, '-c', _MEASURING_SCRIPT, *map(str, arguments), '--out', str(folder / 'data')]
    start = time.perf_counter()
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    cpu, kilobytes = printed.split()[-2:]
    return time.perf_counter() - start, float(cpu), int(kilobytes) * 1024 / 1e9


def main() -> None:
    print_hardware()
    print_header('side', 'polygons', 'wall', 'CPU', 'peak memory')
    for fraction in (0.1, 1):
        side, count = round(_SIDE * fraction**0.5), round(_POLYGONS * fraction)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_scene(folder / 'mosaic.tif', side)
            _write_polygons(folder / 'labels.gpkg', folder / 'mosaic.tif', count)
            elapsed, cpu, memory = _run(folder)
        print_row(f'{side:,} px', f'{count:,}', f'{elapsed:.1f} s', f'{cpu:.1f} s', f'{memory:.2f} GB')


if __name__ == '__main__':
    main()
