"""The picture of footprints in the README: a fit on synthetic terraces, and its polygons on another such town."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely
from PIL import Image

import mmrs
from mmrs.cli import main as run_command
from mmrs.geo.objects import split_array
from mmrs.geo.pixel_grid import transform_shapes
from mmrs.geo.raster import open_raster
from mmrs.visualization.colours import distinct_colours
from mmrs.visualization.pictures import new_figure, save_figure

_SHOWN = np.s_[50:440, 470:860]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--out', type=Path, required=True)
    parser.add_argument('--picture', type=Path, default=Path('docs/images/footprints.png'))
    args = parser.parse_args()
    run_command(['demo', '--data-only', '--out', str(args.out)])
    sources = {'images': args.out / 'town.tif', 'labels': args.out / 'buildings.gpkg', 'objects': 'buildings'}
    model = mmrs.fit(out=args.out / 'roofs', minutes=2, **sources)
    options: dict[str, Any] = {'polygons': 'gpkg', 'regularize': True, 'only': 'buildings', 'overwrite': True}
    path = mmrs.predict_scene(model, args.out / 'new_town.tif', args.out / 'picture.tif', **options)
    with open_raster(args.out / 'new_town.tif') as scene, open_raster(path) as labels:
        image, transform, regions = (
            np.moveaxis(scene.read(), 0, 2),
            scene.transform,
            split_array(labels.read(1), None, [1])[1],
        )
    with open_raster(args.out / 'picture.objects.tif') as raster:
        objects = raster.read(1)
    colours = np.array(distinct_colours(23), np.uint8)
    tinted = [np.where(ids[..., None] > 0, colours[ids % len(colours)], image // 2) for ids in (regions, objects)]
    titles = 'Synthetic imagery', 'Connected regions', '--objects', '--regularize'
    figure = new_figure(11, 3.1)
    for axes, title, picture in zip(figure.subplots(1, 4), titles, (image, *tinted, image), strict=True):
        axes.imshow(picture, extent=(0, *image.shape[1::-1], 0), interpolation='nearest')
        axes.set(
            title=title,
            xticks=[],
            yticks=[],
            xlim=(_SHOWN[1].start, _SHOWN[1].stop),
            ylim=(_SHOWN[0].stop, _SHOWN[0].start),
        )
    for polygon in transform_shapes(shapely.from_wkb(pyogrio.raw.read(path.with_suffix('.gpkg'))[2]), ~transform):
        figure.axes[-1].plot(*polygon.exterior.xy, '-o', color='#ffe000', linewidth=1.1, markersize=2)
    save_figure(figure, args.picture)
    Image.open(args.picture).convert('RGB').quantize(128).save(args.picture, optimize=True)


if __name__ == '__main__':
    main()
