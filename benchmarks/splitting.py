"""What objects add to the time and memory of ``mmrs predict``, on a scene that is tiled from real images."""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from itertools import cycle
from pathlib import Path

import rasterio
import torch

import mmrs
from mmrs.geo.blocks import blocks

from .measuring import median_times, memory_gb, print_hardware, print_header, print_row, run_in_new_process

_WIDTH, _TILE = 4096, 512


def _write_scene(path: Path, images: list[Path], height: int) -> Path:
    with rasterio.open(images[0]) as first:
        profile = {**first.profile, 'height': height, 'width': _WIDTH}
    with rasterio.open(path, 'w', **profile) as out:
        for window, image in zip(blocks(height, _WIDTH, _TILE), cycle(images)):
            with rasterio.open(image) as tile:
                out.write(tile.read(), window=window)
    return path


def _write_without_objects(model: Path, path: Path) -> Path:
    """Write the same network and weights, but for the object head."""
    checkpoint = torch.load(model, weights_only=True)
    weights, meta = checkpoint['state_dict'], checkpoint['meta']
    checkpoint['state_dict'] = {key: value for key, value in weights.items() if not key.startswith('object_head.')}
    del meta['model']['object_head']
    meta['model']['type'], meta['card']['objects'] = 'EncoderDecoder', []
    torch.save(checkpoint, path)
    return path


def _predict(model: Path, scene: Path, *flags: str) -> None:
    words = 'predict', model, scene, '--out', scene.with_name('map.tif'), '--overwrite', *flags
    subprocess.run([sys.executable, '-m', 'mmrs', *map(str, words)], check=True, capture_output=True)


def _measure_memory(model: Path, scene: Path) -> float:
    mmrs.predict_scene(model, scene, scene.with_name('map.tif'), overwrite=True, polygons='gpkg', regularize=True)
    return memory_gb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('objects', type=Path, help='the model.pth of a fit with --objects')
    parser.add_argument('--images', type=Path, nargs='+', required=True, help=f'GeoTIFFs of {_TILE} px')
    parser.add_argument('--repeats', type=int, default=3)
    args = parser.parse_args()
    print_hardware()
    with tempfile.TemporaryDirectory() as folder:
        scene = _write_scene(Path(folder, 'scene.tif'), args.images, _WIDTH)
        baseline = _write_without_objects(args.objects, Path(folder, 'plain.pth'))
        print_header('flags', 'without objects', 'with', 'added')
        for flags in ((), ('--polygons',), ('--polygons', '--regularize')):
            plain = [flag for flag in flags if flag != '--regularize']
            runs = partial(_predict, baseline, scene, *plain), partial(_predict, args.objects, scene, *flags)
            before, after = median_times(runs, args.repeats)
            print_row(' '.join(flags), f'{before:.1f} s', f'{after:.1f} s', f'{after / before - 1:.0%}')
        print()
        print_header('height', 'peak memory')
        for height in (_WIDTH, 4 * _WIDTH):
            peak = run_in_new_process(_measure_memory, args.objects, _write_scene(scene, args.images, height))
            print_row(f'{height:,} px', f'{peak:.2f} GB')


if __name__ == '__main__':
    main()
