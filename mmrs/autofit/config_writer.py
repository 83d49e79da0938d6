"""Formatting settings as a Python config file, with comments."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

_LINE_LENGTH = 120
_INDENT = '    '


@dataclass(frozen=True)
class Commented:
    """A setting, and the comment that goes above it."""

    value: Any
    reason: str


def quote(text: object) -> str:
    """Return a string literal in which mmengine finds no ``{{ }}`` template and no reference to a base config.

    Class names and paths come from users, and must never be read as code.
    """
    return ascii(str(text)).replace('{', r'\x7b').replace('}', r'\x7d')


def _format_comment(reason: str, indent: str) -> str:
    lines = textwrap.wrap(reason, _LINE_LENGTH, initial_indent=f'{indent}# ', subsequent_indent=f'{indent}# ')
    return '\n'.join(lines) + '\n'


def _format_entry(prefix: str, value: Any, indent: str, suffix: str) -> str:
    if isinstance(value, Commented):
        return _format_comment(value.reason, indent) + _format_entry(prefix, value.value, indent, suffix)
    return f'{indent}{prefix}{_format_value(value, indent, len(prefix))}{suffix}\n'


def _format_value(value: Any, indent: str, prefix_length: int) -> str:
    """Format a value on one line if it fits and has no comments, and otherwise with one item per line."""
    if isinstance(value, Mapping) and all(key.isidentifier() and not iskeyword(key) for key in value):
        brackets, items = ('dict(', ')'), [(f'{key}=', item) for key, item in value.items()]
    elif isinstance(value, Mapping):
        brackets, items = ('{', '}'), [(f'{quote(key)}: ', item) for key, item in value.items()]
    elif isinstance(value, list | tuple):
        brackets, items = ('[', ']') if isinstance(value, list) else ('(', ')'), [('', item) for item in value]
    else:
        return quote(value) if isinstance(value, str) else repr(value)
    entries = [_format_entry(prefix, item, indent + _INDENT, ',') for prefix, item in items]
    inner = ' '.join(entry.strip() for entry in entries)
    if not (isinstance(value, tuple) and len(value) == 1):
        inner = inner.removesuffix(',')
    line = brackets[0] + inner + brackets[1]
    if '\n' not in line and len(indent) + prefix_length + len(line) < _LINE_LENGTH:
        return line
    return f'{brackets[0]}\n{"".join(entries)}{indent}{brackets[1]}'


def format_config(settings: Mapping[str, Any]) -> str:
    return ''.join(_format_entry(f'{name} = ', value, '', '') for name, value in settings.items())


def strip_comments(value: Any) -> Any:
    """Return the settings with every :class:`Commented` replaced by its value."""
    if isinstance(value, Commented):
        return strip_comments(value.value)
    if isinstance(value, Mapping):
        return {key: strip_comments(item) for key, item in value.items()}
    return type(value)(map(strip_comments, value)) if isinstance(value, list | tuple) else value
