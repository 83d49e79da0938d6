"""Fallback fonts for figures. matplotlib's default font lacks Chinese, Japanese, Korean, Thai and Indic scripts."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from ..common.errors import format_list, logger

_DEFAULT_FAMILY = 'DejaVu Sans'


def _find_supported(path: str, characters: frozenset[str]) -> frozenset[str]:
    """Return those of the characters that a font file has glyphs for."""
    with suppress(OSError, RuntimeError):  # a damaged file, or a bitmap font
        font = FT2Font(path)
        # The Last Resort font has every character, but only as a placeholder box.
        if font.scalable and 'lastresort' not in font.family_name.lower().replace(' ', ''):
            return frozenset(character for character in characters if font.get_char_index(ord(character)))
    return frozenset()


@cache
def _select_families(characters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Return font families that together draw the characters, and the characters that none draws."""
    missing = characters - _find_supported(font_manager.findfont(_DEFAULT_FAMILY), characters)
    families = [_DEFAULT_FAMILY]
    if not missing:
        return families, missing
    # Rescan the system, since matplotlib's cached list misses newly installed fonts.
    known = {entry.fname for entry in font_manager.fontManager.ttflist}
    supported = {path: _find_supported(path, missing) for path in sorted({*font_manager.findSystemFonts(), *known})}
    for path in sorted(supported, key=lambda path: -len(supported[path])):
        if supported[path] & missing:
            with suppress(OSError, RuntimeError, NotImplementedError):
                font_manager.fontManager.addfont(path)
                families.append(FT2Font(path).family_name)
                missing -= supported[path]
    return families, missing


@cache
def character_width(character: str) -> float:
    """Return a character's width in ems, in the default font. One that it lacks is taken to be square."""
    font = FT2Font(font_manager.findfont(_DEFAULT_FAMILY))
    font.set_size(100, 72)
    return font.load_char(ord(character)).linearHoriAdvance / 65536 / 100 if font.get_char_index(ord(character)) else 1


def assign_fonts(figure: Figure) -> None:
    """Give each text the fonts that it needs. Warn of characters that no font has."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    characters = frozenset(character for text in texts for character in text.get_text() if character.isprintable())
    if not characters:
        return
    families, missing = _select_families(characters)
    for text in texts:
        text.set_fontfamily(families)
    if names := dict.fromkeys(text.get_text() for text in texts if missing & set(text.get_text())):
        logger.warning(
            f'No installed font has the characters of {format_list(names)}, so a picture shows boxes for them. '
            'Install a font for that script, such as one of the Noto family, and run the command again.'
        )
