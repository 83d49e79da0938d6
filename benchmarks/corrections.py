"""What ``mmrs fit --from`` gains on new imagery and costs on the earlier, with the earlier data and without it.

The corrections are simulated: they are cut from a fully labelled dataset, where the model's errors are largest.
"""

import argparse
import csv
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image
from scipy import ndimage

import mmrs
from mmrs.autofit.earlier import EarlierModel
from mmrs.common.limits import IGNORE
from mmrs.datasets.catalog import Selection, load_catalog
from mmrs.datasets.manifest import Manifest
from mmrs.datasets.scene import Scene
from mmrs.evaluation import confusion_matrix, scores

from .measuring import print_hardware, print_header, print_row

_MARGIN = 16  # how far beyond an error a drawn object reaches, in pixels
_MAX_RADIUS = 64  # of a correction, in pixels


def _predict(model: Path, scenes: Sequence[Scene], folder: Path) -> list[np.ndarray]:
    loaded, maps = mmrs.load_model(model), []
    for scene in scenes:
        with rasterio.open(mmrs.predict_scene(loaded, scene.image, folder / 'map.tif', overwrite=True)) as raster:
            maps.append(raster.read(1))
    return maps


def draw_corrections(
    truths: Sequence[np.ndarray], maps: Sequence[np.ndarray], classes: Sequence[int], count: int, errors_only: bool
) -> list[np.ndarray]:
    """Return masks that label the ``count`` largest places where one of ``classes`` was missed, an equal share each."""
    masks = [np.full_like(truth, IGNORE) for truth in truths]
    for index in classes:
        regions = [
            ndimage.label((truth == index) & (found != index))[0] for truth, found in zip(truths, maps, strict=True)
        ]
        sizes = [
            (size, number, region)
            for number, each in enumerate(regions)
            for region, size in enumerate(np.bincount(each.ravel())[1:], 1)
        ]
        for _, number, region in sorted(sizes, reverse=True)[: count // len(classes)]:
            shape = regions[number] == region
            depth = ndimage.distance_transform_edt(np.pad(shape, 1))[1:-1, 1:-1]
            if not errors_only:
                shape = ndimage.binary_dilation(shape, iterations=_MARGIN, mask=truths[number] == index)
            box = tuple(
                slice(max(centre - _MAX_RADIUS, 0), centre + _MAX_RADIUS)
                for centre in np.unravel_index(depth.argmax(), depth.shape)
            )
            masks[number][box][shape[box]] = index
    return masks


def write_corrections(
    folder: Path, scenes: Sequence[Scene], masks: Sequence[np.ndarray], classes: Sequence[str]
) -> list[object]:
    """Write the corrected scenes and their masks, and return the flags that name them."""
    for name in ('images', 'masks'):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for scene, mask in zip(scenes, masks, strict=True):
        shutil.copyfile(scene.image, folder / 'images' / f'{scene.id}.tif')
        Image.fromarray(mask).save(folder / 'masks' / f'{scene.id}.png')
    with (folder / 'classes.csv').open('w', newline='') as file:
        csv.writer(file).writerows([('name', 'value'), *((name, index) for index, name in enumerate(classes))])
    return [
        '--images',
        folder / 'images',
        '--labels',
        folder / 'masks',
        '--classes',
        folder / 'classes.csv',
        '--val-fraction',
        0,
    ]


def _score(model: Path, scenes: Sequence[Scene], classes: Sequence[str], folder: Path) -> np.ndarray:
    """Return the OA and the mIoU."""
    pairs = zip(scenes, _predict(model, scenes, folder), strict=True)
    result = scores(np.sum([confusion_matrix(s.read_labels(), found, len(classes)) for s, found in pairs], 0), classes)
    return np.array([result['OA'], result['mIoU']])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('fit', type=Path, help="the earlier fit's folder")
    parser.add_argument('new', type=Path, help='a prepared dataset of the same classes; every third scene is held out')
    parser.add_argument('--out', type=Path, required=True)
    parser.add_argument('--prefix', default='', help='take only the new scenes whose ids begin with this')
    parser.add_argument('--classes', nargs='+', required=True, help='the classes to correct')
    parser.add_argument('--count', type=int, default=78, help='the number of corrections')
    parser.add_argument('--errors-only', action='store_true', help='label the wrong pixels, and not the object around')
    parser.add_argument('--minutes', type=float, default=10)
    args = parser.parse_args()
    print_hardware()
    earlier, manifest = EarlierModel(args.fit), Manifest.load(args.new)
    ids = [entry.id for split in manifest.splits.values() for entry in split if entry.id.startswith(args.prefix)]
    scenes = sorted(load_catalog(args.new, Selection('train', ids)).scenes, key=lambda scene: scene.id)
    corrected, held_out = [scene for index, scene in enumerate(scenes) if index % 3 != 1], scenes[1::3]
    old = [scene for scene in load_catalog(earlier.data[0].root, Selection('val')).scenes if scene.id not in ids]

    args.out.mkdir(parents=True, exist_ok=True)
    truths, maps = [scene.read_labels() for scene in corrected], _predict(earlier.path, corrected, args.out)
    indices = [manifest.classes.index(name) for name in args.classes]
    masks = draw_corrections(truths, maps, indices, args.count, args.errors_only)
    flags = write_corrections(args.out, corrected, masks, manifest.classes)
    print(f'The corrections cover {np.mean(np.concatenate([mask.ravel() for mask in masks]) != IGNORE):.1%}.')

    def score(model: Path) -> list[np.ndarray]:
        return [_score(model, group, manifest.classes, args.out) for group in (corrected, held_out, old)]

    before, alone = score(earlier.path), shutil.copyfile(earlier.path, args.out / 'alone.pth')
    rows = [['before', *(f'{oa:.1f} ({miou:.1f})' for oa, miou in before)]]
    for name, source in (('without', alone), ('with', args.fit)):
        words = 'fit', '--from', source, *flags, '--minutes', args.minutes, '--out', args.out / name, '--overwrite'
        with (args.out / f'{name}.log').open('w') as log:
            subprocess.run([sys.executable, '-m', 'mmrs', *map(str, words)], stdout=log, stderr=log, check=True)
        changes = np.subtract(score(args.out / name / 'model.pth'), before)
        rows.append([f'{name} the earlier data', *(f'{oa:+.1f} ({miou:+.1f})' for oa, miou in changes)])
    print_header('OA (mIoU)', 'corrected scenes', 'other new scenes', 'earlier scenes')
    for row in rows:
        print_row(*row)


if __name__ == '__main__':
    main()
