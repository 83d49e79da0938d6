"""The exception for bad user input, and helpers that format its messages."""

import logging
from collections.abc import Collection, Iterable, Sequence

logger = logging.getLogger('mmrs')


class InputError(ValueError):
    """An error in a file, flag or config. The message names the input, the cause and the remedy."""


def format_list(items: Iterable[object], limit: int = 8) -> str:
    """Join the first ``limit`` items with commas, and count the rest."""
    words = [str(item) for item in items]
    rest = f' and {len(words) - limit} more' if len(words) > limit else ''
    return ', '.join(words[:limit]) + rest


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
        raise InputError(f'{path} has format version {version}, but this mmrs reads only up to {newest}. Upgrade mmrs.')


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
