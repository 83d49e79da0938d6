"""Large synthetic scenes, tiled from the demo's town."""

from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from mmrs.datasets.facts import POTSDAM
from mmrs.datasets.synthetic import draw_town
from mmrs.geo.raster import strips


def write_repeated(path: Path, side: int, pattern: np.ndarray) -> Path:
    """Write a GeoTIFF that repeats an (H, W, 3) pattern, uncompressed and in strips, as the ISPRS tiles are."""
    profile = {'dtype': 'uint8', 'crs': 'EPSG:25833', 'transform': Affine(0.05, 0, 367000, 0, -0.05, 5808000)}
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, 'w', 'GTiff', side, side, 3, **profile) as raster:
        for window in strips(side, side):
            rows = np.arange(window.row_off, window.row_off + window.height) % pattern.shape[0]
            raster.write(pattern[np.ix_(rows, np.arange(side) % pattern.shape[1])].transpose(2, 0, 1), window=window)
    return path


def write_scene(path: Path, side: int, labels_path: Path | None = None) -> Path:
    image, labels = draw_town(700, 0)
    if labels_path:
        write_repeated(labels_path, side, np.array(POTSDAM.palette, np.uint8)[labels])
    return write_repeated(path, side, image)
