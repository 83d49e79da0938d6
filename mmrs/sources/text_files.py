"""Reading text and JSON label files, with encoding detection and a size limit."""

import codecs
import json
from pathlib import Path
from typing import Any

from ..common import limits
from ..common.advice import advise
from ..common.errors import InputError, first_line

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, 'utf-32'),
    (codecs.BOM_UTF32_BE, 'utf-32'),
    (codecs.BOM_UTF16_LE, 'utf-16'),
    (codecs.BOM_UTF16_BE, 'utf-16'),
    (codecs.BOM_UTF8, 'utf-8'),
)
_SNIFF_BYTES = 1 << 16


def check_label_file_size(name: object, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f'{name} has {size:,} bytes, past the limit of {limit:,} for a label file in this format. '
            'Split it, or keep only the labels that lie on the images.'
        )


def check_encoding_name(encoding: str | None) -> None:
    try:
        ''.encode(encoding or 'utf-8')
    except LookupError:
        raise InputError(f'--encoding {encoding} is not known. Try cp1252, gbk or shift_jis.') from None


def detect_unicode(data: bytes) -> str | None:
    """Detect the encoding from a byte-order mark, or UTF-16 from its many zero bytes. Return None for neither."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    start = data[:_SNIFF_BYTES]
    if start.count(0) > len(start) / 8:
        return 'utf-16-le' if start[1::2].count(0) > start[::2].count(0) else 'utf-16-be'
    return None


def decode(data: bytes, name: object, encoding: str | None, prefer_utf8: bool = False) -> str:
    """Decode text as :func:`detect_unicode` finds, or else try ``encoding`` and then UTF-8. NULs are removed.

    ``prefer_utf8`` tries UTF-8 first. It is for files that tools write, since --encoding may be meant for another file.
    """
    check_encoding_name(encoding)
    candidates = [encoding or 'utf-8']
    if detected := detect_unicode(data):
        candidates = [detected]
    elif encoding:
        candidates = ['utf-8', encoding] if prefer_utf8 else [encoding, 'utf-8']
    for candidate in candidates:
        try:
            return data.decode(candidate).lstrip('\ufeff').replace('\0', '')
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b'\n') + 1
    alternative = '' if detected else advise(', or give its encoding, for example --encoding cp1252')
    raise InputError(
        f'{name}, line {line}: the text is not valid {" or ".join(candidates).upper()}. '
        f'Save it as UTF-8 (in a spreadsheet, "CSV UTF-8"){alternative}.'
    )


def read_text(path: Path, encoding: str | None, limit: int) -> str:
    check_label_file_size(path, path.stat().st_size, limit)
    return decode(path.read_bytes(), path, encoding, prefer_utf8=True)


def read_json(path: Path, encoding: str | None) -> Any:
    text = read_text(path, encoding, limits.MAX_TEXT_LABEL_BYTES)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f'{path} is not valid JSON ({first_line(error)}). Export it again.') from None


def read_head_and_tail(path: Path) -> str:
    """Return the start and the end of a file, which is enough to tell formats apart."""
    with path.open('rb') as file:
        start = file.read(_SNIFF_BYTES)
        file.seek(max(_SNIFF_BYTES, path.stat().st_size - _SNIFF_BYTES))
        return (start + file.read(_SNIFF_BYTES)).replace(b'\0', b'').decode('latin-1')
