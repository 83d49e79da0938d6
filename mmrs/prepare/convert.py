"""Converting one scene, a strip at a time."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..common.limits import IGNORE
from ..datasets.manifest import ERODED_LABELS, IMAGES, LABELS, Manifest, SceneEntry, scene_path
from ..geo.measure import ground_resolution
from ..geo.raster import strips
from ..geo.writing import tiled_writer
from .plan import SceneSource

# A random 512 px window decodes 1.6 times its pixels from tiles of 128, and 2.3 times from tiles of 256.
_IMAGE_TILE = 128


def pooled_moments(
    counts: Sequence[int], means: Sequence[Any], variances: Sequence[Any]
) -> tuple[list[float], list[float]]:
    """The band means and variances of several groups of pixels together."""
    mean = np.average(means, axis=0, weights=counts)
    variance = np.average(np.add(variances, (np.array(means) - mean) ** 2), axis=0, weights=counts)
    return mean.tolist(), variance.tolist()


def convert_scene(source: SceneSource, about: Manifest, root: Path) -> SceneEntry:
    """Write the scene's image and labels, and return its statistics."""
    with ExitStack() as stack:
        imagery = stack.enter_context(source.image.open())
        raster = imagery.raster
        readers = [
            stack.enter_context(labels.open(imagery.grid, str(source.image))) for labels in source.labels.values()
        ]

        grid, count = imagery.grid.profile(), len(imagery.bands)
        is_rgb = about.bands in (['R', 'G', 'B'], ['IR', 'R', 'G']) and imagery.dtype == 'uint8'
        is_palette = imagery.count != raster.count
        image_out = stack.enter_context(
            tiled_writer(
                scene_path(root, IMAGES, source.split, source.id),
                count,
                imagery.dtype,
                _IMAGE_TILE,
                nodata=None if is_palette else raster.nodata,
                compress='packbits',  # decodes three times as fast as deflate, and OpenCV reads it
                interleave='band',
                photometric='rgb' if is_rgb else 'minisblack',  # so that no band is taken for alpha
                **grid,
            )
        )
        label_paths = [scene_path(root, folder, source.split, source.id) for folder in (LABELS, ERODED_LABELS)]
        label_outs = [
            stack.enter_context(tiled_writer(path, 1, 'uint8', nodata=IGNORE, **grid))
            for path in label_paths[: len(readers)]
        ]

        counts, tallies = np.zeros(256, np.int64), [Counter[str]() for _ in readers]
        groups = []
        for window in strips(imagery.height, imagery.width):
            pixels, valid = imagery.read(window)
            image_out.write(pixels, window=window)
            if imagery.has_mask or (is_palette and raster.nodata is not None):
                image_out.write_mask(valid, window=window)
            for read, out, tally in zip(readers, label_outs, tallies, strict=True):
                labels = read(window, tally)
                labels[~valid] = IGNORE
                out.write(labels, 1, window=window)
                if out is label_outs[0]:
                    counts += np.bincount(labels.ravel(), minlength=256)
            values = pixels.reshape(count, -1) if valid.all() else pixels[:, valid]
            if values.size:
                moments = [(band.mean(dtype=np.float64), band.var(dtype=np.float64)) for band in values]
                groups.append((values.shape[1], *zip(*moments, strict=True), values.min().item(), values.max().item()))

        entry = SceneEntry(
            source.id,
            imagery.height,
            imagery.width,
            list(source.labels),
            source.domain,
            ground_resolution(imagery.grid),
            imagery.dtype,
            counts[: len(about.classes)].tolist(),
            mended_pixels=sum(tally['mended'] for tally in tallies),
            unknown_pixels=sum(tally['unknown'] for tally in tallies),
            source=source.fingerprint,
        )
    if groups:
        sizes, means, variances, lows, highs = zip(*groups, strict=True)
        entry.valid_pixels, entry.value_range = sum(sizes), [min(lows), max(highs)]
        entry.band_mean, entry.band_variance = pooled_moments(sizes, means, variances)
    return entry
