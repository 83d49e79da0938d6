"""The object F1 of ``mmrs fit`` with and without ``--objects``, and after ``--regularize``. Finished fits are kept."""

import argparse
import json
import statistics
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely
from rasterio.features import rasterize

import mmrs
from mmrs.datasets.catalog import Catalog, Selection, load_catalog
from mmrs.datasets.manifest import IMAGES, LABELS, MANIFEST, Manifest
from mmrs.evaluation.results import score_scene, summarise_results
from mmrs.geo.raster import read_grid

from .measuring import print_hardware, print_header, print_row


def _link_without_objects(data: Path, root: Path) -> Path:
    """Return the same dataset, as it would be prepared without ``--objects``."""
    if not (root / MANIFEST).is_file():
        root.mkdir(parents=True)
        for name in (IMAGES, LABELS):
            (root / name).symlink_to((data / name).resolve())
        manifest = Manifest.load(data)
        splits = {
            key: [replace(each, object_counts=[]) for each in entries] for key, entries in manifest.splits.items()
        }
        replace(manifest, objects=[], splits=splits).save(root)
    return root


def _run(folder: Path, *words: object) -> dict[str, Any]:
    """Run a command that writes its scores to ``folder``, unless they are there, and return them."""
    if not (folder / 'metrics.json').is_file():
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / 'printed.log').open('w') as log:
            subprocess.run([sys.executable, '-m', 'mmrs', *map(str, words)], stdout=log, stderr=log, check=True)
    return json.loads((folder / 'metrics.json').read_bytes())


def _score_squared(model: Path, catalog: Catalog, folder: Path) -> tuple[float, float]:
    """Return the object F1 of the squared polygons, and their median number of corners."""
    loaded, results, corners = mmrs.load_model(model), [], []
    names = [catalog.manifest.classes[index] for index in catalog.manifest.objects]
    for scene in catalog.scenes:
        out = mmrs.predict_scene(
            loaded, scene.image, folder / f'{scene.id}.tif', polygons='gpkg', regularize=True, only=names
        )
        _, _, stored, (values, *_, ids) = pyogrio.raw.read(out.with_suffix('.gpkg'))
        shapes, grid = shapely.from_wkb(stored), read_grid(scene.image)
        labels, object_ids = (
            rasterize(zip(shapes, each.tolist(), strict=True), grid.shape, transform=grid.transform, dtype='int32')
            for each in (values, ids)
        )
        results.append(score_scene(scene, labels.astype(np.uint8), False, object_ids))
        corners += (shapely.get_num_coordinates(shapely.get_exterior_ring(shapes)) - 1).tolist()
    return summarise_results(catalog, results)['objects']['F1'], statistics.median(corners)


def _measure(data: Path, out: Path, minutes: float, seed: int, with_objects: bool) -> list[float]:
    """Return the object F1, the PQ, the mIoU, the count over the true count, and any scores after squaring."""
    folder = out / f'{data.name}-{"objects" if with_objects else "plain"}' / f'seed{seed}'
    source = data if with_objects else _link_without_objects(data, out / f'{data.name}-data')
    metrics = _run(folder, 'fit', source, '--out', folder, '--minutes', minutes, '--seed', seed, '--overwrite')
    if not with_objects:
        scored = folder / 'objects'
        metrics = _run(
            scored, 'test', folder / 'config.py', folder / 'model.pth', '--data-root', data, '--work-dir', scored
        )
    objects = metrics['objects']
    scores = [objects['F1'], objects['PQ'], metrics['mIoU'], 100 * objects['predicted'] / objects['labelled']]
    if with_objects:
        scores += _score_squared(folder / 'model.pth', load_catalog(data, Selection('val')), folder / 'maps')
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('data', type=Path, nargs='+', help='datasets that were prepared with --objects')
    parser.add_argument('--out', type=Path, required=True)
    parser.add_argument('--minutes', type=float, default=10)
    parser.add_argument('--seeds', type=int, nargs='+', default=[0, 1])
    parser.add_argument('--objects-only', action='store_true', help='leave out the fits without --objects')
    args = parser.parse_args()
    print_hardware()
    print_header('dataset', '--objects', 'object F1', 'PQ', 'mIoU', 'count, %', 'F1, squared', 'median corners')
    for data in args.data:
        for with_objects in (True,) if args.objects_only else (False, True):
            by_seed = [_measure(data, args.out, args.minutes, seed, with_objects) for seed in args.seeds]
            cells = [f'{mean:.1f}' for mean in np.mean(by_seed, 0)]
            cells[0] += f' ({", ".join(f"{scores[0]:.1f}" for scores in by_seed)})'
            print_row(data.name, 'yes' if with_objects else 'no', *cells)


if __name__ == '__main__':
    main()
