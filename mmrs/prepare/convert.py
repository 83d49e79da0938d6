"""Converting one scene to tiled GeoTIFFs, strip by strip."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from ..common.limits import IGNORE
from ..datasets.manifest import ERODED_LABELS, IMAGES, LABELS, Manifest, SceneEntry, scene_path
from ..geo.bands import Band, read_bands
from ..geo.measure import ground_resolution, value_counts
from ..geo.raster import strips
from ..geo.spectrum import common_name
from ..geo.writing import ImageWriter, tiled_writer, write_class_names
from ..matching.description import ImageryDescription
from .objects import write_object_ids
from .plan import SceneSource

# Reading a random 512 px window decodes 1.6 times as many pixels with tiles of 128, and 2.3 times with tiles of 256.
_IMAGE_TILE_SIZE = 128


def pooled_moments(
    counts: Sequence[int], means: Sequence[Any], variances: Sequence[Any]
) -> tuple[list[float], list[float]]:
    """Return the band means and variances of several groups of pixels taken together."""
    mean = np.average(means, axis=0, weights=counts)
    variance = np.average(np.add(variances, (np.array(means) - mean) ** 2), axis=0, weights=counts)
    return mean.tolist(), variance.tolist()


def _mean_and_variance(band: np.ndarray) -> tuple[float, float]:
    if band.dtype != np.uint8:
        return band.mean(dtype=np.float64), band.var(dtype=np.float64)
    counts, levels = value_counts(band), np.arange(256)
    mean = np.average(levels, weights=counts)
    return mean, np.average((levels - mean) ** 2, weights=counts)


class _BandStatistics:
    """The mean, variance and range of a scene's valid pixels, accumulated strip by strip."""

    def __init__(self) -> None:
        self._pixel_counts: list[int] = []
        self._moments: list[list[tuple[float, float]]] = []
        self._extremes: list[float] = []

    def add(self, pixels: np.ndarray, valid: np.ndarray) -> None:
        values = pixels.reshape(len(pixels), -1) if valid.all() else pixels[:, valid]
        if values.size:
            self._pixel_counts.append(values.shape[1])
            self._moments.append([_mean_and_variance(band) for band in values])
            self._extremes += [values.min().item(), values.max().item()]

    def store_in(self, entry: SceneEntry) -> None:
        if self._pixel_counts:
            means, variances = np.moveaxis(np.array(self._moments), 2, 0)
            entry.valid_pixels, entry.value_range = sum(self._pixel_counts), [min(self._extremes), max(self._extremes)]
            entry.band_mean, entry.band_variance = pooled_moments(self._pixel_counts, means, variances)


def _write_band_metadata(image: DatasetWriter, bands: Sequence[Band]) -> None:
    """Give a prepared image the dataset's band names and units, so that it can be predicted like any other file."""
    if [band.name for band in bands] != [band.name for band in read_bands(image, Path())]:
        image.descriptions = ImageryDescription(bands).qualified_names
    if any(band.units for band in bands):
        image.scales, image.offsets = zip(*(band.units or (1, 0) for band in bands), strict=True)


def convert_scene(source: SceneSource, manifest: Manifest, root: Path) -> SceneEntry:
    """Write the scene's image and labels, and return its entry for the manifest."""
    with ExitStack() as stack:
        imagery = stack.enter_context(source.image.open())
        readers = [stack.enter_context(labels.open(imagery.grid, imagery.name)) for labels in source.labels.values()]
        block = source.block or imagery.grid.whole
        whole_grid, grid = imagery.grid, imagery.grid.part(block)

        meanings = [common_name(name, None) for name in manifest.bands]
        is_rgb = meanings in (['red', 'green', 'blue'], ['nir', 'red', 'green']) and imagery.dtype == 'uint8'
        image_file = tiled_writer(
            scene_path(root, IMAGES, source.split, source.id),
            len(imagery.bands),
            imagery.dtype,
            _IMAGE_TILE_SIZE,
            nodata=imagery.nodata,
            compress='packbits',  # decodes three times as fast as deflate, and OpenCV reads it
            interleave='band',
            photometric='rgb' if is_rgb else 'minisblack',  # so that no band is taken for alpha
            **grid.profile(),
        )
        image = stack.enter_context(image_file)
        if description := manifest.description:
            _write_band_metadata(image, description.bands)
        image_writer = ImageWriter(image)
        label_paths = [scene_path(root, folder, source.split, source.id) for folder in (LABELS, ERODED_LABELS)]
        label_writers = [
            stack.enter_context(tiled_writer(path, 1, 'uint8', nodata=IGNORE, **grid.profile()))
            for path in label_paths[: len(readers)]
        ]
        for writer in label_writers:
            write_class_names(writer, range(len(manifest.classes)), manifest.classes, manifest.codes)

        counts, tallies = np.zeros(256, np.int64), [Counter[str]() for _ in readers]
        statistics = _BandStatistics()
        for strip in strips(*grid.shape):
            window = Window(block.col_off, block.row_off + strip.row_off, strip.width, strip.height)
            pixels, valid = imagery.read(window)
            image_writer.write(pixels, valid, strip)
            statistics.add(pixels, valid)
            for read, writer, tally in zip(readers, label_writers, tallies, strict=True):
                labels = read(window, tally)
                labels[~valid] = IGNORE
                writer.write(labels, 1, window=strip)
                if writer is label_writers[0]:
                    counts += value_counts(labels)

    entry = SceneEntry(
        source.id,
        grid.height,
        grid.width,
        list(source.labels),
        source.domain,
        ground_resolution(grid),
        imagery.dtype,
        counts[: len(manifest.classes)].tolist(),
        mended_pixels=sum(tally['snapped'] for tally in tallies),
        unknown_pixels=sum(tally['unknown'] for tally in tallies),
        source=source.cache_key,
        fill_values=sorted(source.image.fill_values),
    )
    if source.whole_id:
        entry.cut_from = {'id': source.whole_id, 'height': imagery.height, 'width': imagery.width}
        entry.cut_from.update(top=block.row_off, left=block.col_off)
    if source.objects:
        entry.object_counts = write_object_ids(source, whole_grid, root)[: len(manifest.classes)]
    statistics.store_in(entry)
    return entry
