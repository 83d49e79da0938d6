"""Reading a scene as if it had the bands and units of another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rasterio.windows import Window

from ..common.errors import InputError
from ..geo.bands import Band
from ..geo.raster import Imagery, WrappedImagery
from ..matching.bands import SceneBands
from ..matching.values import Conversion


@dataclass(frozen=True)
class Conformance:
    """How a scene becomes like the others."""

    like: SceneBands
    numbers: Sequence[int]  # the scene's own band for each of the selected bands of ``like``
    conversion: Conversion | None
    dtype: str

    def cache_key_parts(self, selected: Sequence[int]) -> list[object]:
        """Return what makes the pixels differ from those of the scene's ``selected`` bands as they are stored."""
        parts: list[object] = [] if list(self.numbers) == list(selected) else [f'bands {list(self.numbers)}']
        return [*parts, self.conversion] if self.conversion else parts


class ConformedImagery(WrappedImagery):
    """A scene with the band numbers and the units of the others. Only their selected bands can be read."""

    def __init__(self, inner: Imagery, conformance: Conformance) -> None:
        super().__init__(inner)
        self._conformance, like = conformance, conformance.like
        self.count, self.num_extra_bands, self.dtype = len(like.bands), like.num_extra_bands, conformance.dtype
        self.nodata = None if conformance.conversion else inner.nodata
        self.select(like.selected)

    @property
    def all_bands(self) -> list[Band]:
        return list(self._conformance.like.bands)

    def select(self, bands: Sequence[int] | None) -> Imagery:
        if bands is None:
            return self
        matched = list(self._conformance.like.selected)
        if not set(bands) <= set(matched):
            raise InputError(
                f'{self.name} has other bands than the other tiles, and the model needs some that are not read by '
                f'default. Pass --bands {",".join(map(str, bands))}.'
            )
        self.bands, self._indices = list(bands), [matched.index(band) for band in bands]
        self._inner.select([self._conformance.numbers[index] for index in self._indices])
        return self

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        pixels, valid = self._inner.read(window, size)
        if conversion := self._conformance.conversion:
            pixels = conversion.select(self._indices)(pixels)
            pixels[:, ~valid] = 0
        return pixels, valid
