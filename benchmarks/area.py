"""The time to predict the same small --area, with every by-product, on rasters of 6,300 and 63,000 px a side."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.shutil
import shapely
import torch
from affine import Affine
from rasterio.windows import Window

from mmrs import load_model, predict_scene
from mmrs.checkpoints.builder import build_model
from mmrs.checkpoints.format import write_checkpoint
from mmrs.common.config import NANO_CONFIGS, load_config
from mmrs.datasets.synthetic import draw_town

from .measuring import median_times, print_hardware, print_header, print_row

_SIDES, _CRS, _PATCH = (6300, 63_000), 'EPSG:32633', 1400
_OPTIONS: dict[str, Any] = {'polygons': 'gpkg', 'areas': True, 'preview': True, 'min_area': 2, 'overwrite': True}
_FLAGS = ('--polygons', '--areas', '--preview', '--min-area', '2', '--overwrite', '--engine', 'torch')
_KINDS = ('GeoTIFF', 'two far parts', 'VRT', 'mosaic', 'black margin')


def _write_sparse(path: Path, side: int, left: int = 0, top: int = 0, nodata: int | None = 0) -> Path:
    """Write a GeoTIFF that has imagery, with some black pixels, only in two opposite corners."""
    image = np.tile(draw_town(_PATCH // 2, 0)[0].transpose(2, 0, 1), (1, 2, 2))
    image[:, ::37, ::37] = 0
    profile = {'crs': _CRS, 'transform': Affine(1, 0, 400_000 + left, 0, -1, 5_800_000 - top), 'nodata': nodata}
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(path, 'w', 'GTiff', side, side, 3, dtype='uint8', tiled=True, sparse_ok=True, **profile) as out:
        for corner in (0, side - _PATCH):
            out.write(image, window=Window(corner, corner, _PATCH, _PATCH))
    return path


def _write_inputs(folder: Path, kind: str, side: int) -> tuple[Path, Path]:
    """Write a scene and its area, which is 100 px wide."""
    folder.mkdir()
    corners = np.array([600, side - 700] if kind == 'two far parts' else [600])
    xs, ys = 400_000 + corners, 5_800_000 - corners
    boxes = shapely.to_wkb(shapely.box(xs, ys - 100, xs + 100, ys))
    pyogrio.raw.write(area := folder / 'area.gpkg', boxes, [], [], geometry_type='Polygon', crs=_CRS)
    if kind == 'mosaic':
        for row, column in np.ndindex(2, 2):
            _write_sparse(folder / f'tiles/{row}{column}.tif', side // 2, column * side // 2, row * side // 2)
        return folder / 'tiles', area
    scene = _write_sparse(folder / 'scene.tif', side, nodata=None if kind == 'black margin' else 0)
    if kind == 'VRT':
        rasterio.shutil.copy(scene, scene := folder / 'scene.vrt', driver='VRT')
    return scene, area


def _write_model(path: Path) -> Path:
    torch.manual_seed(0)
    model = load_config(NANO_CONFIGS['scsm'], ['model.decode_head.num_classes=6']).model
    meta = {'model': model, 'dataset_meta': {'classes': list('abcdef')}}
    write_checkpoint({'meta': meta, 'state_dict': build_model(model).state_dict()}, path)
    return path


def _cpu_seconds() -> float:
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _measure(runs: list[Callable[[], object]], repeats: int, clock: Callable[[], float]) -> list[str]:
    """Return the median seconds of two runs, which alternate, and their ratio."""
    small, large = median_times(runs, repeats, clock)
    return [f'{small:.2f} s', f'{large:.2f} s', f'{large / small:.2f}']


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--cpu-time', action='store_true', help='measure CPU time, not wall time')
    parser.add_argument('--repeats', type=int, default=3)
    args = parser.parse_args()
    clock = _cpu_seconds if args.cpu_time else time.perf_counter
    print_hardware()
    print_header('scene', *(f'{what}, {side}' for what in ('command', 'call') for side in (*_SIDES, 'ratio')))
    with tempfile.TemporaryDirectory() as name:
        checkpoint = _write_model(Path(name, 'model.pth'))
        model = load_model(checkpoint, 'cpu', engine='torch')
        for kind in _KINDS:
            commands: list[Callable[[], object]] = []
            calls: list[Callable[[], object]] = []
            for side in _SIDES:
                scene, area = _write_inputs(Path(name, f'{kind} {side}'), kind, side)
                out, mosaic = area.with_name('map.tif'), ['--mosaic'] * (kind == 'mosaic')
                words = [sys.executable, '-m', 'mmrs', 'predict', checkpoint, scene, '--area', area, '--out', out]
                commands.append(
                    partial(subprocess.run, [*map(str, words), *_FLAGS, *mosaic], check=True, capture_output=True)
                )
                calls.append(partial(predict_scene, model, scene, out, area=area, mosaic=bool(mosaic), **_OPTIONS))
            print_row(kind, *_measure(commands, args.repeats, clock), *_measure(calls, args.repeats, clock))


if __name__ == '__main__':
    main()
