"""Formatting settings as a Python config file, with comments."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from keyword import iskeyword
from pathlib import Path
from typing import Any

from ..common.config import BUILTIN_PREFIX, DATALOADERS, builtin_reference
from ..common.portable_paths import PATH_KEYS, Expression, anchor_path, quote

_LINE_LENGTH = 120
_INDENT = '    '


@dataclass(frozen=True)
class Commented:
    """A setting, and the comment that goes above it."""

    value: Any
    reason: str


@dataclass(frozen=True)
class Reference:
    """A setting that is written as the name of an earlier top-level one, so that its value stands once."""

    name: str
    value: Any


def _format_comment(reason: str, indent: str) -> str:
    lines = textwrap.wrap(reason, _LINE_LENGTH, initial_indent=f'{indent}# ', subsequent_indent=f'{indent}# ')
    return '\n'.join(lines) + '\n'


def _format_entry(prefix: str, value: Any, indent: str, suffix: str) -> str:
    if isinstance(value, Commented):
        return _format_comment(value.reason, indent) + _format_entry(prefix, value.value, indent, suffix)
    return f'{indent}{prefix}{_format_value(value, indent, len(prefix))}{suffix}\n'


def _format_value(value: Any, indent: str, prefix_length: int) -> str:
    """Format a value on one line if it fits and has no comments, and otherwise with one item per line."""
    if isinstance(value, Reference):
        return value.name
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


def _anchor_paths(value: Any, folder: Path, key: str = '') -> Any:
    if isinstance(value, Commented):
        return Commented(_anchor_paths(value.value, folder, key), value.reason)
    if isinstance(value, Mapping):
        return {name: _anchor_paths(item, folder, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_anchor_paths(item, folder, key) for item in value)
    return anchor_path(value, folder) if key in PATH_KEYS and isinstance(value, str) else value


def format_portable_config(settings: Mapping[str, Any], folder: Path) -> str:
    """Format the settings of a config in ``folder``, with no path into the install and relative ones to its files.

    ``_base_`` is the path of a built-in config.
    """
    portable = _anchor_paths(settings, folder)
    for part in [portable, *(portable[name]['dataset'] for name in DATALOADERS if portable.get(name))]:
        key = 'default_data_root' if part is portable else 'data_root'
        if part.get(key) == portable['data_root']:
            part[key] = Expression('data_root')  # so that there is one place to edit
    # mmengine evaluates this line before anything else in the file, and so before custom_imports.
    base = Expression(f"__import__('mmrs') and {quote(builtin_reference(settings['_base_']))}")
    reason = f"The import lets mmseg's own tools find a base that starts with {BUILTIN_PREFIX}, as mmrs's commands do."
    return format_config({**portable, '_base_': Commented(base, reason)})


def strip_comments(value: Any) -> Any:
    """Return the settings with every :class:`Commented` and :class:`Reference` replaced by its value."""
    if isinstance(value, Commented | Reference):
        return strip_comments(value.value)
    if isinstance(value, Mapping):
        return {key: strip_comments(item) for key, item in value.items()}
    return type(value)(map(strip_comments, value)) if isinstance(value, list | tuple) else value
