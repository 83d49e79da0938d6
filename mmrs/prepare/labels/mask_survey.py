"""Collecting the values, colours and class names in one of a user's masks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ...common.errors import InputError
from ...common.limits import MAX_CLASSES
from ...datasets.facts import Colour
from ...geo.class_tags import read_class_tags
from ...geo.raster import is_jpeg, read_palette, window_strips, wrap_read_errors
from ...matching.classes import Classes
from ...sources.archives import ArchivePath
from ...sources.diagnostics import format_message
from .jpeg_masks import JpegSurvey, read_picture
from .masks import CLEAR, GREY, has_alpha, has_colours, open_mask, pack_colour, read_keys
from .smoothed_masks import find_smoothed_classes

_MAX_KEYS = 4096  # the most values or colours in a mask; above MAX_CLASSES, since a class file may merge them
_MIN_SMOOTHED_KEYS = 4  # two classes, and two blends of them
TOO_MANY_KEYS = (
    f'{{files}} [has|have] more than {MAX_CLASSES} different values or colours, the limit for classes. Save masks '
    'without smoothing, which creates new colours, or merge values in a file for --classes.'
)


@dataclass
class MaskSurvey:
    """The values and colours in one mask. A grey or palette mask can be read by either."""

    path: Path
    values: set[int] | None  # None if the mask can be read only by colour
    colours: set[int]  # packed
    palette: dict[int, int] = field(default_factory=dict)  # value to colour, for a palette mask
    nodata: float | None = None
    jpeg: JpegSurvey | None = None
    smoothed: list[Colour] | None = None  # the class colours, if it seems to have been resized with smoothing
    min_alpha: float = 0  # what separates its transparent pixels from the others; 0 if it has none
    opaque: set[int] = field(default_factory=set)  # the colours of those others
    hidden: set[int] = field(default_factory=set)  # and those that the transparent pixels hold
    names: dict[int, str] = field(default_factory=dict)  # the classes that its own tags give its values
    renumbering: dict[int, int] = field(default_factory=dict)  # from its own values to those that all masks share

    def set_colours(self, colours: set[int]) -> None:
        self.colours = colours
        is_grey = all(key == (key & 255) * GREY for key in colours - {CLEAR})
        self.values = {key if key == CLEAR else key & 255 for key in colours} if is_grey else None


def _survey_jpeg(raster: DatasetReader, path: Path, strips: Sequence[Window]) -> MaskSurvey:
    jpeg = JpegSurvey()
    for strip in strips:
        jpeg.add(read_picture(raster, strip))
    if jpeg.is_photo:
        raise InputError(
            f'{path} is not made of a few uniform colours: it looks like a photo, not a mask. Check --labels.'
        )
    return MaskSurvey(path, None, set(), jpeg=jpeg)


def _list_keys(keys: np.ndarray) -> list[int]:
    found = keys.ravel()
    # Labels come in long runs, so only the changes need sorting.
    return np.unique(found[np.r_[True, found[1:] != found[:-1]]] if found.size else found)[: _MAX_KEYS + 1].tolist()


def _survey_alpha(survey: MaskSurvey, raster: DatasetReader, strips: Sequence[Window]) -> None:
    """Note which colours are opaque and which transparent. Paint may be translucent, so half its alpha is opaque."""
    min_alpha = max(1, max((int(raster.read(raster.count, window=strip).max()) for strip in strips), default=0) / 2)
    for strip in strips:
        keys, is_clear = read_keys(raster, strip, True), raster.read(raster.count, window=strip) < min_alpha
        survey.opaque.update(_list_keys(keys[~is_clear]))
        survey.hidden.update(_list_keys(keys[is_clear]))
    survey.min_alpha = min_alpha if survey.hidden else 0


def _read_paint(raster: DatasetReader, window: Window, min_alpha: float) -> np.ndarray:
    """Read a window's colours, with black where it is transparent."""
    picture = read_picture(raster, window)
    if min_alpha:
        picture[raster.read(raster.count, window=window) < min_alpha] = 0
    return picture


def survey_mask(path: Path, windows: Sequence[Window], exif: bool) -> MaskSurvey:
    """Collect the values and colours in these windows of a mask."""
    strips = [strip for window in windows for strip in window_strips(window)]
    with open_mask(ArchivePath(path, ()), exif) as raster, wrap_read_errors(path):
        if is_jpeg(raster):
            return _survey_jpeg(raster, path, strips)
        is_colour, palette, keys = has_colours(raster), read_palette(raster), set[int]()
        for strip in strips:
            if len(keys) <= _MAX_KEYS:
                keys.update(_list_keys(read_keys(raster, strip, is_colour)))
        survey, tags = MaskSurvey(path, None, set()), read_class_tags(raster)
        survey.nodata, is_8_bit = None if is_colour else raster.nodata, raster.dtypes[0] == 'uint8'
        if is_8_bit and has_alpha(raster):
            _survey_alpha(survey, raster, strips)
        if tags and Classes('', list(tags.names.values())).is_named:
            survey.names = tags.names
        elif is_8_bit and palette is None and len(keys) >= _MIN_SMOOTHED_KEYS and max(keys) >= 64:
            pictures = (_read_paint(raster, strip, survey.min_alpha) for strip in strips)
            survey.smoothed = find_smoothed_classes(pictures, len(keys))
    if len(survey.opaque if survey.min_alpha else keys) > _MAX_KEYS and not survey.smoothed:
        raise InputError(format_message(TOO_MANY_KEYS, [path]))
    if is_colour:
        survey.set_colours(keys)
        return survey
    if fractions := [key for key in keys - {survey.nodata} if key % 1 != 0]:
        raise InputError(f'{path} has values such as {fractions[0]}, but labels are whole numbers. Round them first.')
    survey.values = {int(key) for key in keys}
    if palette is not None:
        survey.palette = {value: pack_colour(palette[value].tolist()) for value in survey.values}
    survey.colours = set(survey.palette.values()) or {value * GREY for value in survey.values}
    return survey
