"""What a file says about each of its bands."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from .products import Units, find_product_units, find_sensor
from .spectrum import band_number, common_name, guess_sensor, has_landsat_prefix, sensor_in_names

_COLOUR_NAMES = {'red': 'R', 'green': 'G', 'blue': 'B'}
_SPECTRAL_TAGS = ('nir', 'rededge', 'coastal', 'pan')  # colour interpretations since GDAL 3.10
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_PLACEHOLDER = re.compile(r'band\d+')  # a prepared image has these too, to say which band of its source each is
_NUMBERED_DESCRIPTION = re.compile(r'(?:band|layer|channel|gdal band number)?[ _]?(\d{1,9})', re.IGNORECASE)
_UNKNOWN_SENSOR = 'unknown'


@dataclass(frozen=True)
class Band:
    """The name, units and sensor that a file declares for one band, by which it is matched to others.

    Args:
        name: Its name, or band1, band2 and so on if it has none.
        number: Its number in the scene, from 1.
        scale: With ``offset``, what turns a stored value into a real one. None if neither is declared.
        offset: What is added after scaling.
        sensor: The sensor whose band number ``name`` is: a key of ``SENSORS``, 'unknown' or None.
        is_guess: Whether the name is only the colour that GDAL gives any 8-bit file of three or four bands.
        is_sensor_stated: Whether a name states the sensor. If not, it is a guess from the band numbers.
        plain_name: Its name without the file's band descriptions, which models of earlier releases go by.
    """

    name: str
    number: int
    scale: float | None = None
    offset: float = 0.0
    sensor: str | None = None
    is_guess: bool = False
    is_sensor_stated: bool = False
    plain_name: str = field(default='', compare=False)

    @property
    def units(self) -> Units | None:
        return None if self.scale is None else (self.scale, self.offset)

    @property
    def meaning(self) -> str | None:
        """The band's name in the spectrum, such as 'red' or 'nir', if that is known."""
        return None if self.sensor == _UNKNOWN_SENSOR else common_name(self.name, self.sensor)

    @property
    def is_thermal(self) -> bool:
        return 'lwir' in (self.meaning or '')

    @property
    def is_named(self) -> bool:
        return not _PLACEHOLDER.fullmatch(self.name)

    @property
    def is_only_numbered(self) -> bool:
        """Whether the name is one of B1, B2, B3 and so on to the last band, which any sensor's could be."""
        return self.sensor == _UNKNOWN_SENSOR


def assign_sensor(bands: Sequence[Band], path: Path) -> list[Band]:
    """Give a sensor to the bands that are named by number: the one that is stated, or else a guess from the numbers."""
    names = [band.name for band in bands if band_number(band.name)]
    if not names:
        return list(bands)
    is_plain_count = set(map(band_number, names)) == {f'b{number}' for number in range(1, len(names) + 1)}
    stated = find_sensor(path) or sensor_in_names(names)
    guess = _UNKNOWN_SENSOR if is_plain_count and not any(map(has_landsat_prefix, names)) else guess_sensor(names)
    sensor = {'sensor': stated or guess, 'is_sensor_stated': bool(stated)}
    return [replace(band, **sensor) if band_number(band.name) else band for band in bands]  # type: ignore[arg-type]


def _read_descriptions(raster: DatasetReader) -> list[str | None]:
    """Return the bands' descriptions, without those that say nothing, such as 'Layer_1' or one that all share."""
    texts = [' '.join((text or '').split()) for text in raster.descriptions]
    counted = [_NUMBERED_DESCRIPTION.fullmatch(text) for text in texts]
    if len(texts) > 1 and len(set(texts)) == 1:
        return [None] * len(texts)
    is_plain_count = any(all(n and int(n[1]) == i for i, n in enumerate(counted, start)) for start in (0, 1))
    return [
        None if number and not _PLACEHOLDER.fullmatch(text) and (is_plain_count or not all(counted)) else text or None
        for text, number in zip(texts, counted, strict=True)
    ]


def _read_units(raster: DatasetReader, index: int, path: Path) -> Units | None:
    scale, offset = raster.scales[index], raster.offsets[index]
    if (scale, offset) != (1, 0) and scale and math.isfinite(scale + offset):
        return float(scale), float(offset)
    return find_product_units(path) if raster.count == 1 and raster.dtypes[0] in ('uint16', 'int16') else None


def read_bands(raster: DatasetReader, path: Path) -> list[Band]:
    """Describe a raster's bands, from their descriptions, colour tags, scales and offsets, and its product."""
    tags, descriptions = raster.colorinterp, _read_descriptions(raster)
    if tags[0] == ColorInterp.palette:
        return [Band(name, number, plain_name=name) for number, name in enumerate('RGB', 1)]
    has_default_tags = raster.dtypes[0] == 'uint8' and tags in (_RGB, (*_RGB, ColorInterp.alpha))
    sensor = guess_sensor([text for text in descriptions if text])
    meanings = [text and common_name(text, sensor) for text in descriptions]
    bands = []
    for index, (tag, description) in enumerate(zip(tags, descriptions, strict=True)):
        colour = _COLOUR_NAMES.get(tag.name) or (tag.name if tag.name in _SPECTRAL_TAGS else None)
        # A description may give that name to another band. ENVI's colours are only what a viewer shows first.
        if colour and (common_name(colour, None) in meanings or (raster.driver == 'ENVI' and raster.count > 3)):
            colour = None
        if (
            colour
            and description
            and _NUMBERED_DESCRIPTION.fullmatch(description)
            and not _PLACEHOLDER.fullmatch(description)
        ):
            description = None
        placeholder, (scale, offset) = f'band{index + 1}', _read_units(raster, index, path) or (None, 0.0)
        is_guess = has_default_tags and bool(colour) and not description
        name, plain_name = description or colour or placeholder, _COLOUR_NAMES.get(tag.name, placeholder)
        bands.append(Band(name, index + 1, scale, offset, is_guess=is_guess, plain_name=plain_name))
    return assign_sensor(bands, path)
