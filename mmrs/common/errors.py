"""The exception for bad user input, and helpers that format its messages."""

import logging
import os
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import PurePath

# Control characters, and the surrogates that stand for bytes that are not UTF-8. Messages use NUL, tab and line feed.
_UNPRINTABLE = re.compile(r'[\x01-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]')
_names_with_line_breaks: set[str] = set()


def register_odd_name(path: str | os.PathLike[str]) -> None:
    """Note the line breaks in a path, so that :func:`printable` can tell them from a message's own."""
    for part in PurePath(path).parts:
        # The stem also finds the files that are named after this one.
        name = stem if '\n' in (stem := PurePath(part).stem) and stem.strip() else part
        if '\n' in name and name.strip():
            _names_with_line_breaks.add(name)


def _escape(match: re.Match[str]) -> str:
    code = ord(match[0])
    return f'\\x{code - 0xDC00:02x}' if 0xDC80 <= code <= 0xDCFF else ascii(match[0])[1:-1]


def printable(text: object) -> str:
    """Return a message with backslash escapes for what a file's name may hold, but a terminal or a log cannot."""
    message = str(text)
    if '\n' in message:
        for name in sorted(_names_with_line_breaks, key=len, reverse=True):
            message = message.replace(name, name.replace('\n', '\\n'))
    return _UNPRINTABLE.sub(_escape, message)


def _make_printable(record: logging.LogRecord) -> bool:
    record.msg, record.args = printable(record.getMessage()), ()
    return True


logger = logging.getLogger('mmrs')
logger.addFilter(_make_printable)


class InputError(ValueError):
    """An error in a file, flag or config. The message names the input, the cause and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())


def format_list(items: Iterable[object], limit: int = 8) -> str:
    """Join the first ``limit`` items with commas, and count the rest."""
    words = [str(item).replace('\n', '\\n') for item in items]
    rest = f' and {len(words) - limit} more' if len(words) > limit else ''
    return printable(', '.join(words[:limit])) + rest


def plural(count: int, noun: str, plural_noun: str | None = None) -> str:
    """Return a count with its noun, as in '1 scene' and '1,200 classes'."""
    if count == 1:
        return f'1 {noun}'
    return f'{count:,} {plural_noun or noun + ("es" if noun.endswith(("s", "x", "ch")) else "s")}'


def raise_problems(heading: str, problems: Sequence[str], limit: int = 100) -> None:
    """Raise one error that lists all the problems, if there are any, so that one round of fixes is enough."""
    if problems:
        rest = [f'... and {len(problems) - limit} more'] if len(problems) > limit else []
        raise InputError('\n  - '.join([heading, *problems[:limit], *rest]))


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise InputError(f'{name}={value!r} is not known. Use one of {format_list(map(repr, choices), 20)}.')


def require_readable_version(path: object, version: object, newest: int) -> None:
    if not isinstance(version, int) or version > newest:
        raise InputError(
            f'{path} has format version {version}, but this mmrs reads only up to {newest}. '
            'Upgrade mmrs from a newer checkout.'
        )


def first_line(error: BaseException) -> str:
    """Return the first line of an exception's message, shortened for quoting in another message."""
    lines = str(error).strip().splitlines()
    return lines[0].rstrip('.')[:200] if lines else type(error).__name__


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an error means that memory ran out. Often only a RuntimeError's message shows it."""
    clues = ('out of memory', "can't allocate memory", 'not enough memory', 'alloc_failed', 'invalid buffer size')
    if isinstance(error, MemoryError) or type(error).__name__ == 'OutOfMemoryError':
        return True
    return isinstance(error, RuntimeError) and any(clue in str(error).lower() for clue in clues)
