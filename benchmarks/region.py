"""The time of ``mmrs predict`` from start to exit, on a large scene that is tiled from real images. Linux only."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio

from mmrs.inference.backends.cache import cache_folder

from .measuring import print_hardware, print_header, print_row
from .synthetic import write_repeated

_CHECKOUT = Path(__file__).resolve().parents[1]


def _patchwork(images: list[Path]) -> np.ndarray:
    """Join the images side by side as (H, W, bands), cropped to the smallest height."""
    pixels = []
    for path in images:
        with rasterio.open(path) as raster:
            pixels.append(raster.read().transpose(1, 2, 0))
    return np.concatenate([each[: min(map(len, pixels))] for each in pixels], 1)


def _predict(source: Path, checkpoint: Path, scene: Path, out: Path, *flags: str) -> tuple[float, float, str]:
    """Predict with the mmrs in the folder ``source``. Return the seconds, the peak GB and the chosen backend."""
    words = (sys.executable, '-m', 'mmrs', 'predict', checkpoint.resolve(), scene, '--out', out, '--overwrite', *flags)
    start = time.perf_counter()
    with subprocess.Popen([str(word) for word in words], cwd=source, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(printed)
    chosen = printed.partition('Chose cpu ')[2].partition(':')[0]
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, chosen


def _labels(path: Path) -> np.ndarray:
    with rasterio.open(path) as raster:
        return raster.read(1)


def _cache_entries() -> set[Path]:
    return set(cache_folder().glob('*'))


def _cached_run(checkpoint: Path, scene: Path, out: Path) -> tuple[float, float, str]:
    """Time a run that adds nothing to the cache, repeating it if need be."""
    while True:
        entries = _cache_entries()
        run = _predict(_CHECKOUT, checkpoint, scene, out, '--precision', 'auto')
        if _cache_entries() == entries:
            return run


def _speed(args: argparse.Namespace, folder: Path, scene: Path) -> None:
    print_header('model', 'baseline', 'auto, first run', 'auto, cached', 'chosen', 'equal pixels')
    gains, exact, auto = [], folder / 'before.tif', folder / 'auto.tif'
    for checkpoint in (*args.checkpoints, *args.newer):
        is_known_before = args.before and checkpoint not in args.newer
        source, flags = (args.before, ()) if is_known_before else (_CHECKOUT, ('--engine', 'torch'))
        first_run = _predict(_CHECKOUT, checkpoint, scene, auto, '--precision', 'auto')[0]
        befores, cached_runs = [], []
        for _ in range(args.repeats):
            befores.append(_predict(source, checkpoint, scene, exact, *flags)[0])
            seconds, _memory, chosen = _cached_run(checkpoint, scene, auto)
            cached_runs.append(seconds)
        before, runs = statistics.median(befores), (first_run, statistics.median(cached_runs))
        gains.append([before / run for run in runs])
        times = (f'{run:.1f} s ({before / run:.1f})' for run in runs)
        print_row(checkpoint, f'{before:.1f} s', *times, chosen, f'{np.mean(_labels(exact) == _labels(auto)):.2%}')
    first, cached = (statistics.geometric_mean(column) for column in zip(*gains, strict=True))
    print(f'\nIn the geometric mean, {first:.2f} times as fast at first, and {cached:.2f} once cached.\n')


def _polygons(args: argparse.Namespace, folder: Path, pattern: np.ndarray) -> None:
    print_header('side', 'time', 'peak memory', 'polygons', "their area over the map's")
    for side in (args.side, round(args.side * 10**0.5)):
        scene = write_repeated(folder / 'scene.tif', side, pattern)
        flags = ('--polygons', '--precision', 'bf16', '--engine', 'openvino')
        seconds, memory, _ = _predict(_CHECKOUT, args.checkpoints[0], scene, folder / 'map.tif', *flags)
        (areas,) = pyogrio.raw.read(folder / 'map.gpkg', columns=['area_m2'], read_geometry=False)[3]
        with rasterio.open(folder / 'map.tif') as raster:
            mapped = np.count_nonzero(raster.read_masks(1)) * raster.res[0] * raster.res[1]
        print_row(side, f'{seconds:.0f} s', f'{memory:.2f} GB', len(areas), f'{areas.sum() / mapped:.9f}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('checkpoints', type=Path, nargs='+')
    parser.add_argument('--images', type=Path, nargs='+', required=True)
    parser.add_argument('--side', type=int, default=6000)
    parser.add_argument('--repeats', type=int, default=2)
    parser.add_argument('--before', type=Path, help='a clone of mmrs as the baseline (default: this one, on torch)')
    parser.add_argument('--newer', type=Path, nargs='+', default=[], help='more models, which --before cannot load')
    parser.add_argument('--polygons', action='store_true', help="instead, the first model's polygons at two sizes")
    args = parser.parse_args()
    print_hardware()
    with tempfile.TemporaryDirectory() as name:
        os.environ['MMRS_CACHE'] = name
        folder, pattern = Path(name), _patchwork(args.images)
        if args.polygons:
            _polygons(args, folder, pattern)
        else:
            _speed(args, folder, write_repeated(folder / 'scene.tif', args.side, pattern))


if __name__ == '__main__':
    main()
