"""Reading a YAML file that a person typed, so that each mistake is an error with its line."""

import difflib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from ...common.errors import InputError, first_line, format_list
from ...sources.text_files import detect_unicode


class Section(dict[Any, Any]):
    """A YAML mapping that knows its place in the file, and gives its values by type."""

    def __init__(self, path: Path, line: int) -> None:
        super().__init__()
        self.path, self.line = path, line
        self.nodes: dict[Any, yaml.Node] = {}

    def error(self, message: str, key: str | None = None) -> InputError:
        line = self.nodes[key].start_mark.line + 1 if key in self.nodes else self.line
        return InputError(f'{self.path}, line {line}: {message}')

    def check_keys(self, what: str, known: Collection[str]) -> None:
        for key in self:
            if key not in known:
                close = difflib.get_close_matches(str(key).lower(), known, 1)
                remedy = f'Did you mean {close[0]}?' if close else f'Its keys are {format_list(known, 20)}.'
                raise self.error(f'{what} has no key {key!r}. {remedy}', key)

    def text(self, key: str, default: str | None = None) -> str:
        """Return a value as it was typed, so that 1.10 and No stay text. Without a default, the key is required."""
        node = self.nodes.get(key)
        if node is not None and not isinstance(node, yaml.ScalarNode):
            raise self.error(f'{key} must be text. Put it in quotes.', key)
        text = ' '.join(node.value.split()) if node else ''
        if not text or (self[key] is None and text.lower() in ('~', 'null')):
            if default is None:
                raise self.error(f'{key} is missing. Add it, as in `{key}: ...`.', key)
            return default
        return text

    def choice(self, key: str, choices: Collection[str]) -> str:
        """Return one of ``choices``, in any case. The first is the default."""
        text = self.text(key, next(iter(choices)))
        if match := next((choice for choice in choices if choice.lower() == text.lower()), None):
            return match
        raise self.error(f'{key} is {text!r}. Use one of {format_list(choices)}.', key)

    def flag(self, key: str) -> bool:
        if not isinstance(self.get(key), bool | None):
            raise self.error(f'{key} is {self[key]!r}. Use true or false, without quotes.', key)
        return bool(self.get(key))

    def positive_int(self, key: str) -> int | None:
        if (text := self.text(key, '')) and not (text.isdecimal() and int(text) > 0):
            raise self.error(f'{key} is {text!r}. Give a whole number of at least 1.', key)
        return int(text) if text else None

    def texts(self, key: str) -> tuple[str, ...]:
        """Return a list of texts. A single one needs no brackets."""
        if self.get(key) is None:
            return ()
        nodes = self.nodes[key].value if isinstance(self[key], list) else [self.nodes[key]]
        if not all(isinstance(node, yaml.ScalarNode) for node in nodes):
            raise self.error(f'{key} must be a list of texts. Put each in quotes.', key)
        return tuple(node.value.strip() for node in nodes)

    def sections(self, key: str, example: str) -> list['Section']:
        """Return a list of mappings, which must not be empty."""
        items = self.get(key)
        if not isinstance(items, list) or not items or not all(isinstance(item, Section) for item in items):
            raise self.error(f'{key} must be a list, with items such as `- {example}`.', key)
        return items


class _Loader(yaml.SafeLoader):
    """A loader of :class:`Section` objects, which refuses a repeated key. PyYAML would keep the last in silence."""

    path: Path

    def construct_section(self, node: yaml.MappingNode) -> Section:
        section, seen = Section(self.path, node.start_mark.line + 1), set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                problem = f'{key.value} is given twice' if isinstance(key, yaml.ScalarNode) else 'a key must be text'
                raise InputError(f'{self.path}, line {key.start_mark.line + 1}: {problem}. Is a "- " missing?')
            seen.add(key.value)
        section.update(self.construct_mapping(node, deep=True))
        section.nodes = {key.value: value for key, value in node.value}
        return section


_Loader.add_constructor(yaml.resolver.BaseResolver.DEFAULT_MAPPING_TAG, _Loader.construct_section)
# YAML 1.1 reads 1e-3 as text.
_Loader.add_implicit_resolver('tag:yaml.org,2002:float', re.compile(r'[-+]?\d+\.?\d*[eE][-+]?\d+$'), '-+0123456789')


def read_yaml(path: Path) -> Any:
    """Return a file's content, with a :class:`Section` for each mapping."""
    data = path.read_bytes()
    try:
        text = data.decode(detect_unicode(data) or 'utf-8').lstrip('\ufeff')
        loader = _Loader(text.replace('\xa0', ' '))  # text pasted from a page has no-break spaces
        loader.path = path
        return loader.get_single_data()
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b'\n') + 1
        raise InputError(f'{path}, line {line}: the text is not valid UTF-8. Save the file as UTF-8.') from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f'{path}, line {line}: this is not valid YAML ({error.problem}). Indent with spaces, and put text that '
            'holds any of : # , [ ] { } in quotes.'
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f'{path} is not valid YAML ({first_line(error)}). Save it as plain text.') from None
