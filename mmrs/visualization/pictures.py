"""Rendering imagery of any dtype, and labels, as 8-bit pictures, and saving matplotlib figures."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rasterio.windows import Window

from ..common.files import atomic_path
from ..geo.bands import Band
from ..geo.raster import Imagery

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Palette = Sequence[Sequence[int]]
PRINT_SUFFIXES = ('.png', '.pdf')
_TRUE_COLOURS = ('red', 'green', 'blue')
_MIN_SATELLITE_BANDS = 6
_MAX_NAME_LENGTH = 36
_PRINT_DPI = 300
# Publishers refuse matplotlib's default Type 3 fonts. The rest overrides what a user's matplotlibrc may say.
_PRINT_SETTINGS: dict[Any, Any] = {'pdf.fonttype': 42, 'pdf.use14corefonts': False, 'savefig.transparent': False}


def thumbnail_size(height: int, width: int, max_side: int) -> tuple[int, int]:
    scale = min(1, max_side / max(height, width))
    return max(1, round(height * scale)), max(1, round(width * scale))


def find_shown_bands(bands: Sequence[Band]) -> list[int]:
    """Return the indices of red, green and blue. Without them, those of the first three bands, or the first as grey."""
    meanings = [band.meaning for band in bands]
    if set(_TRUE_COLOURS) <= set(meanings):
        return list(map(meanings.index, _TRUE_COLOURS))
    if len(bands) >= _MIN_SATELLITE_BANDS and not any(meanings):
        return [2, 1, 0]  # satellites list theirs by wavelength, most of them from blue
    return [0, 1, 2] if len(bands) >= 3 else [0, 0, 0]


def stretch(
    pixels: np.ndarray, valid: np.ndarray, value_range: np.ndarray | None = None, bands: Sequence[Band] = ()
) -> np.ndarray:
    """Render pixels as (H, W, 3) uint8, in true colours if their ``bands`` have them.

    Types other than uint8 are stretched between the rows of ``value_range`` (2, bands), or else between their own 2nd
    and 98th percentiles. A satellite's bands are stretched one by one, even in uint8, which takes the haze out.
    """
    shown = find_shown_bands(bands if len(bands) == len(pixels) else [Band('', 0)] * len(pixels))
    picture = np.where(valid[..., None], pixels[shown].transpose(1, 2, 0), 0)
    is_satellite = any(band.sensor for band in bands) or len(pixels) >= _MIN_SATELLITE_BANDS
    if (picture.dtype != np.uint8 or is_satellite) and valid.any():
        axis = 0 if is_satellite else None
        low, high = np.percentile(picture[valid], (2, 98), axis) if value_range is None else value_range[:, shown]
        picture = np.clip((picture - low) / np.maximum(high - low, 1e-12), 0, 1) * 255 * valid[..., None]
    return picture.astype(np.uint8)


def read_picture(
    imagery: Imagery,
    window: Window | None = None,
    size: tuple[int, int] | None = None,
    value_range: np.ndarray | None = None,
) -> np.ndarray:
    """Render a window of the selected bands, as :func:`stretch` does."""
    return stretch(*imagery.read(window, size), value_range, imagery.selected_bands)


@contextmanager
def true_colours_selected(imagery: Imagery) -> Iterator[Imagery]:
    """Select red, green and blue for a while, if the imagery has them, even where a model reads other bands."""
    selected, bands = list(imagery.bands), imagery.all_bands
    shown = find_shown_bands(bands)
    has_them = [bands[index].meaning for index in shown] == list(_TRUE_COLOURS)
    try:
        yield imagery.select([index + 1 for index in shown]) if has_them else imagery
    finally:
        imagery.select(selected)


def read_thumbnail(imagery: Imagery, max_side: int, value_range: np.ndarray | None = None) -> np.ndarray:
    return read_picture(imagery, None, thumbnail_size(imagery.height, imagery.width, max_side), value_range)


def resize_labels(labels: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Resize labels, or a picture of them, to (height, width) by nearest neighbour."""
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(int) for old, new in zip(labels.shape[:2], size, strict=True)
    )
    return labels[np.ix_(rows, columns)]


def colourise_labels(labels: np.ndarray, palette: Palette) -> np.ndarray:
    """Render labels as RGB. Ignored pixels are black."""
    colours = np.zeros((256, 3), np.uint8)
    colours[: len(palette)] = palette
    return colours[labels]


def new_figure(width: float, height: float, auto_layout: bool = True) -> 'Figure':
    """Create a figure that needs no display and leaves pyplot's state alone."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height))
    figure.set_layout_engine('constrained' if auto_layout else 'none')
    return figure


def shorten(name: str, length: int = _MAX_NAME_LENGTH) -> str:
    """Shorten a long name to about ``length``. It loses its middle, since runs often differ only at the end."""
    half = length // 2
    return name if len(name) <= length else f'{name[:half]}…{name[-half:]}'


def escape_mathtext(text: str) -> str:
    """Escape dollar signs, between which matplotlib would read a formula."""
    return text.replace('$', r'\$')


def _encode(figure: 'Figure', **options: Any) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():  # assign_fonts has already warned of missing glyphs
        warnings.filterwarnings('ignore', 'Glyph .* missing|Matplotlib currently does not support')
        figure.savefig(buffer, **options)
    return buffer.getvalue()


def png_bytes(figure: 'Figure', metadata: Mapping[str, str] | None = None) -> bytes:
    from .fonts import assign_fonts

    assign_fonts(figure)
    return _encode(figure, format='png', dpi=100, metadata=metadata)


def render_for_print(figure: 'Figure') -> dict[str, bytes]:
    """Return a figure as a 300 dpi PNG and as a PDF, keyed by suffix. The figure is changed, and cannot be reused.

    The PDF has vector text in embedded fonts, and each picture at its own resolution. It has no date, so the same
    figure gives the same file.
    """
    from matplotlib import rc_context

    from .fonts import assign_fonts

    assign_fonts(figure)
    with rc_context(_PRINT_SETTINGS):
        png = _encode(figure, format='png', dpi=_PRINT_DPI)
        figure.set_layout_engine(None)  # keep the layout, which takes longer than the drawing
        for image in (image for axes in figure.axes for image in axes.images):
            image.set_interpolation('none')
        return {'.png': png, '.pdf': _encode(figure, format='pdf', dpi=_PRINT_DPI, metadata={'CreationDate': None})}


def save_figure(figure: 'Figure', path: Path, metadata: Mapping[str, str] | None = None) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(png_bytes(figure, metadata))
