"""Writing settings as a config's text, in which a user's words stay words."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

_WIDTH = 120
_INDENT = '    '


@dataclass(frozen=True)
class Commented:
    """A setting, and the comment that goes above it."""

    value: Any
    reason: str


def quoted(text: object) -> str:
    """A Python literal in which mmengine finds no ``{{ }}`` template, and no name of a base."""
    return ascii(str(text)).replace('{', r'\x7b').replace('}', r'\x7d')


def _comment(reason: str, indent: str) -> str:
    lines = textwrap.wrap(reason, _WIDTH, initial_indent=f'{indent}# ', subsequent_indent=f'{indent}# ')
    return '\n'.join(lines) + '\n'


def _entry(prefix: str, value: Any, indent: str, ending: str) -> str:
    if isinstance(value, Commented):
        return _comment(value.reason, indent) + _entry(prefix, value.value, indent, ending)
    return f'{indent}{prefix}{_literal(value, indent, len(prefix))}{ending}\n'


def _literal(value: Any, indent: str, used: int) -> str:
    """On one line where that fits after ``used`` characters, and holds no comment."""
    if isinstance(value, Mapping) and all(key.isidentifier() and not iskeyword(key) for key in value):
        brackets, items = ('dict(', ')'), [(f'{key}=', item) for key, item in value.items()]
    elif isinstance(value, Mapping):
        brackets, items = ('{', '}'), [(f'{quoted(key)}: ', item) for key, item in value.items()]
    elif isinstance(value, list | tuple):
        brackets, items = ('[', ']') if isinstance(value, list) else ('(', ')'), [('', item) for item in value]
    else:
        return quoted(value) if isinstance(value, str) else repr(value)
    entries = [_entry(prefix, item, indent + _INDENT, ',') for prefix, item in items]
    inner = ' '.join(entry.strip() for entry in entries)
    if not (isinstance(value, tuple) and len(value) == 1):
        inner = inner.removesuffix(',')
    line = brackets[0] + inner + brackets[1]
    if '\n' not in line and len(indent) + used + len(line) < _WIDTH:
        return line
    return f'{brackets[0]}\n{"".join(entries)}{indent}{brackets[1]}'


def config_text(settings: Mapping[str, Any]) -> str:
    return ''.join(_entry(f'{name} = ', value, '', '') for name, value in settings.items())


def strip_comments(value: Any) -> Any:
    if isinstance(value, Commented):
        return strip_comments(value.value)
    if isinstance(value, Mapping):
        return {key: strip_comments(item) for key, item in value.items()}
    return type(value)(map(strip_comments, value)) if isinstance(value, list | tuple) else value
