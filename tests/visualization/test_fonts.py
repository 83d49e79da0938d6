import io

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from PIL import Image

from mmrs.common.errors import logger
from mmrs.visualization.pictures import new_figure, png_bytes

LETTER, UNKNOWN = '\U00030001', '\U00030002'  # ideographs that almost no font has


def write_font(path):
    """Write a font whose only glyph, for LETTER, is a filled square."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in ((0, 1000), (1000, 1000), (1000, 0)):
        pen.lineTo(corner)
    pen.closePath()
    glyphs = {'.notdef': TTGlyphPen(None).glyph(), 'square': pen.glyph()}
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(LETTER): 'square'})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=1000, descent=0)
    builder.setupNameTable({'familyName': 'Squares', 'styleName': 'Regular'})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)


def test_an_installed_font_is_used_and_a_missing_one_is_warned_of(tmp_path, monkeypatch):
    write_font(tmp_path / 'squares.ttf')
    warnings = []
    monkeypatch.setattr(font_manager, 'findSystemFonts', lambda: [str(tmp_path / 'squares.ttf')])
    monkeypatch.setattr(font_manager.fontManager, 'ttflist', list(font_manager.fontManager.ttflist))
    monkeypatch.setattr(logger, 'warning', warnings.append)

    def black_pixels(text):
        figure = new_figure(2, 2)
        figure.text(0.1, 0.1, text, size=72)
        with Image.open(io.BytesIO(png_bytes(figure))) as picture:
            return np.sum(np.array(picture.convert('L')) < 128)

    assert black_pixels(LETTER) == pytest.approx(100**2, rel=0.03) and not warnings
    black_pixels(f'a{UNKNOWN}')
    assert len(warnings) == 1 and f'No installed font has the characters of a{UNKNOWN}' in warnings[0]
