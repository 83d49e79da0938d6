"""Imagery whose bands lie in several files, each with its own grid and dtype."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from rasterio.enums import Resampling
from rasterio.windows import Window

from .bands import Band, assign_sensor
from .pixel_grid import PixelGrid
from .raster import Imagery, valid_mask
from .warping import Warper


@dataclass
class RasterLayer:
    """The bands that one file, or one mosaic of files, adds to a :class:`StackedImagery`."""

    tiles: Sequence[Imagery]
    band_names: Sequence[str] = ()  # by default, the first tile's own
    by_georeference: bool = True  # True: warp the layer by its CRS and transform. False: stretch it over the scene.

    @property
    def count(self) -> int:
        return len(self.tiles[0].bands)

    @property
    def bands(self) -> list[Band]:
        own = self.tiles[0].selected_bands
        if not self.band_names:
            return own
        pairs = zip(own, self.band_names, strict=True)
        return [
            replace(band, name=name, plain_name=name, sensor=None, is_guess=False, is_sensor_stated=False)
            for band, name in pairs
        ]


def read_with_nan(tile: Imagery, window: Window, size: tuple[int, int] | None) -> np.ndarray:
    """Read a window as float32, with NaN for nodata."""
    pixels, valid = tile.read(window, size)
    return np.where(valid, pixels.astype(np.float32), np.float32('nan'))


class StackedImagery(Imagery):
    """The bands of several layers, resampled to one grid and promoted to a common dtype. Floats become float32.

    A pixel is valid only if it is valid in every layer that has a selected band.
    """

    def __init__(self, layers: Sequence[RasterLayer], grid: PixelGrid, name: str, num_extra_bands: int = 0) -> None:
        self._layers, self._grid = layers, grid
        self.name, self.num_extra_bands = name, num_extra_bands
        self.height, self.width = grid.shape
        # For each band: its layer's index, and its 0-based index in that layer.
        self._band_sources = [
            (index, layer_band) for index, layer in enumerate(layers) for layer_band in range(layer.count)
        ]
        self._warpers = [[Warper(tile.grid, grid, layer.by_georeference) for tile in layer.tiles] for layer in layers]
        self._is_on_grid = [len(warpers) == 1 and warpers[0].is_same_grid for warpers in self._warpers]
        self.count = len(self._band_sources)
        self.bands = list(range(1, self.count + 1))
        dtype = np.result_type(*{tile.dtype for layer in layers for tile in layer.tiles})
        self.dtype = 'float32' if dtype.kind == 'f' else dtype.name

    @property
    def grid(self) -> PixelGrid:
        return self._grid

    @property
    def files(self) -> list[str]:
        return [name for layer in self._layers for tile in layer.tiles for name in tile.files]

    @cached_property
    def all_bands(self) -> list[Band]:
        bands = [band for layer in self._layers for band in layer.bands]
        numbered = [replace(band, number=number) for number, band in enumerate(bands, 1)]
        return assign_sensor(numbered, Path(self._layers[0].tiles[0].name))

    def _read_layer(self, index: int, window: Window, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Return one layer's pixels and valid mask on the common grid, warping them if need be."""
        layer = self._layers[index]
        if self._is_on_grid[index]:
            return layer.tiles[0].read(window, size)
        pixels = np.full((layer.count, *size), np.nan, np.float32)
        for tile, warper in zip(layer.tiles, self._warpers[index], strict=True):
            warper.warp(partial(read_with_nan, tile), window, pixels, Resampling.bilinear, np.nan)
        valid = valid_mask(pixels, None)
        pixels[:, ~valid] = 0
        return (pixels if self.dtype == 'float32' else np.rint(pixels)), valid

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        window = window or self._grid.whole
        size = size or (window.height, window.width)
        sources = [self._band_sources[band - 1] for band in self.bands]
        pixels, valid = np.zeros((len(sources), *size), self.dtype), np.ones(size, bool)
        for index in sorted({index for index, _ in sources}):
            values, layer_valid = self._read_layer(index, window, size)
            valid &= layer_valid
            for channel, (layer_index, layer_band) in enumerate(sources):
                if layer_index == index:
                    np.copyto(pixels[channel], values[layer_band], casting='unsafe', where=layer_valid)
        return pixels, valid
