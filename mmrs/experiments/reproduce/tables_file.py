"""Reading and checking a tables file: a paper's ``configs/PAPER/tables.yaml``, or a user's own.

docs/reproducing.md describes the file. Here, a config is referred to by the name of a built-in config or baseline, or
else by its absolute path, and is then called the user's own.
"""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmseg.registry import DATASETS

from ...checkpoints.card import ModelCard
from ...checkpoints.format import to_plain_data
from ...common.config import (
    BUILTIN_PREFIX,
    PAPER_CONFIGS,
    builtin_configs,
    builtin_reference,
    config_folder,
    find_config,
    read_config,
    wrap_config_errors,
)
from ...common.custom_imports import import_custom_modules, list_imports
from ...common.errors import InputError, format_list, plural
from ...datasets.facts import BENCHMARKS
from ...evaluation.results import HEADLINE_METRICS
from .strict_yaml import Section, read_yaml

TABLES_FILE = 'tables.yaml'
COST_KEYS = ('parameters', 'GMAC', 'GFLOP', 'images/s', 'seconds', 'memory')
_FILE_KEYS = ('paper', 'title', 'tables', 'custom_imports', 'nano', 'tta')
_TABLE_KEYS = (
    *('number', 'title', 'config', 'columns', 'rows', 'kind', 'protocol', 'oa_protocol', 'per_class'),
    *('quoted_split', 'head_at', 'nano', 'nano_set', 'note'),
)
_ROW_KEYS = ('name', 'model', 'set', 'crop_size', 'custom_imports', 'nano', 'quoted', 'quoted_only')
_BUILTIN_NAME = re.compile(rf'.+_({"|".join(BENCHMARKS)})-(\d+)')  # NETWORK_SIZE_DATASET-CROP
_ROMAN = ('i', 'ii', 'iii', 'iv', 'v', 'vi', 'vii', 'viii', 'ix', 'x')


@dataclass(frozen=True)
class Row:
    """A row of a table: how its network differs from the table's, and the paper's results for it."""

    name: str
    quoted: dict[str, float] = field(default_factory=dict)  # the numbers that the paper reports, keyed by column
    model: str | None = None  # a config or a baseline, whose network replaces that of the table's config
    overrides: tuple[str, ...] = ()  # KEY=VALUE strings, as for --cfg-options
    crop_size: int | None = None
    quoted_only: bool = False  # mmrs lacks this network, so the row shows only the paper's numbers
    imports: tuple[str, ...] = ()  # the modules that the tables file names for this row


@dataclass(frozen=True)
class Table:
    """A results table, for a single dataset."""

    number: str
    title: str
    config: str  # the config with the data, the training recipe and the default network
    dataset: str  # a benchmark's name, or else the name of the dataset's folder
    is_benchmark: bool
    crop_size: int
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    kind: str = 'ablation'  # 'ablation', 'comparison', or 'cost' for a table that needs no training
    protocol: str | None = None  # the name of the evaluation protocol, from evaluation/protocols.py
    oa_protocol: str | None = None  # the protocol for overall accuracy, if it differs
    per_class: str = 'IoU'  # the metric in the per-class columns: 'IoU' or 'F1'
    quoted_split: str | None = None  # the split that the paper reports on, if it is not the one that the config tests
    head_at: int | None = None  # if set, measure only the head's costs, for an image with this side in pixels
    nano_overrides: tuple[str, ...] = ()  # overrides for every row under --nano
    note: str = ''

    @property
    def implemented_rows(self) -> list[Row]:
        return [row for row in self.rows if not row.quoted_only]


@dataclass(frozen=True)
class OwnConfig:
    """A user's config that a tables file names."""

    config: Config
    is_nano: bool  # whether it inherits the built-in nano settings, and so is small already


@dataclass(frozen=True)
class Paper:
    """The content of a tables file."""

    name: str
    title: str
    tables: tuple[Table, ...]
    nano: dict[str, dict[str, Any] | str]  # for a config: what to merge into its model under --nano, or a small config
    tta: bool
    path: Path
    own_configs: dict[str, OwnConfig]
    imports: tuple[str, ...]  # of all its rows and configs
    import_paths: tuple[str, ...]  # the folders that hold those modules

    @property
    def is_builtin(self) -> bool:
        return self.name in PAPER_CONFIGS and self.path == config_folder() / self.name / TABLES_FILE

    def label(self, config: str) -> str:
        """Return the name by which the file refers to a config, which does not change when its folder moves."""
        if config not in self.own_configs:
            return config
        return builtin_reference(config) or Path(os.path.relpath(config, self.path.parent)).as_posix()


def list_baselines() -> dict[str, Path]:
    return {path.stem: path for path in sorted((config_folder() / '_base_' / 'baselines').glob('*.py'))}


def slug(text: str) -> str:
    """Return text that can be part of a file's name."""
    return re.sub(r'[^\w.-]+', '-', text).strip('.-')


def _to_arabic(number: str) -> str:
    number = number.lower()
    return str(_ROMAN.index(number) + 1) if number in _ROMAN else number


def _read_overrides(section: Section, key: str) -> tuple[str, ...]:
    """Return KEY=VALUE strings, from a list of them or from a mapping."""
    if isinstance(values := section.get(key), Section):
        if nested := [name for name, value in values.items() if isinstance(value, dict)]:
            raise values.error(f'{key} takes whole keys with dots, such as {nested[0]}.a.b: 1.', nested[0])
        return tuple(f'{name}={value}' for name, value in values.items())
    for text in (overrides := section.texts(key)):
        is_balanced = text.count('(') == text.count(')') and text.count('[') == text.count(']')
        if not re.fullmatch(r'[\w.]+\s*=.+', text) or not is_balanced:
            raise section.error(f'{key} takes KEY=VALUE, not {text!r}. Put an item with a comma in quotes.', key)
    return tuple(re.sub(r'\s*=\s*', '=', text, count=1) for text in overrides)


def _read_quoted(row: Section, columns: Sequence[str]) -> dict[str, float]:
    figures = row.get('quoted') or []
    if isinstance(figures, Section):
        figures.check_keys("The table's `columns`", columns)
    elif not isinstance(figures, list) or len(figures) not in (0, len(columns)):
        raise row.error(
            f"quoted must be a list of {plural(len(columns), 'figure')}, for the table's columns "
            f'{format_list(columns, 20)}. Write null for a gap, and a point for decimals.',
            'quoted',
        )
    pairs = figures.items() if isinstance(figures, Section) else zip(columns, figures, strict=False)
    quoted = {column: value for column, value in pairs if value is not None}
    for column, value in quoted.items():
        if type(value) not in (int, float) or not math.isfinite(value):
            raise row.error(f'The quoted {column} is {value!r}. Give a number without quotes, or null.', 'quoted')
    return quoted


class _Reader:
    """A reader of one tables file, which loads each of the user's configs once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.own_configs: dict[str, OwnConfig] = {}
        self.nano: dict[str, dict[str, Any] | str] = {}
        self.importers: list[Config] = []  # everything that has custom_imports

    def _find(self, name: str) -> Path:
        folder = self.path.parent
        if name.startswith(BUILTIN_PREFIX):
            return find_config(name)
        name = os.path.expanduser(name.replace('\\', '/'))
        builtin = {**builtin_configs(), **list_baselines()}.get(name.lower())
        beside = folder / f'{name}.py'
        if builtin and beside.is_file() and not builtin_reference(beside):
            raise InputError(
                f'{name} is built in, and is also a file. Write {name}.py or {builtin_reference(builtin)}.'
            )
        if builtin or beside.is_file():
            return builtin or beside
        try:
            return find_config(name, folder)
        except InputError as error:
            if '/' in name or name.endswith('.py'):
                raise
            raise InputError(f'{error} The baselines are {format_list(list_baselines(), 30)}.') from None

    def resolve(self, name: str, section: Section, key: str) -> str:
        """Return the built-in name or the absolute path of a config that the file names, and load it if it is own."""
        try:
            path = Path(os.path.abspath(self._find(name)))
            is_papers = builtin_configs().get(path.stem) == path and _BUILTIN_NAME.fullmatch(path.stem)
            if is_papers or list_baselines().get(path.stem) == path:
                return path.stem
            if str(path) not in self.own_configs:
                config, files = read_config(path)
                if not isinstance(config.get('model'), dict) or not config.model.get('decode_head'):
                    raise InputError(f'{path} has no model with a decode_head. Give a config, not a module.')
                is_nano = f'{BUILTIN_PREFIX}_base_/nano.py' in map(builtin_reference, files)
                self.own_configs[str(path)] = OwnConfig(config, is_nano)
                self.importers.append(config)
        except InputError as error:
            raise section.error(str(error), key) from error
        return str(path)

    def read_imports(self, section: Section) -> tuple[str, ...]:
        """Import the modules of ``custom_imports``, which is a list, or a mapping as in a config."""
        nested = section.get('custom_imports')
        if isinstance(nested, Section):
            nested.check_keys('custom_imports', ('imports',))
        names = nested.texts('imports') if isinstance(nested, Section) else section.texts('custom_imports')
        if names:
            config = Config({'custom_imports': {'imports': list(names)}}, cfg_text=' ', filename=self.path)
            import_custom_modules(config, [self.path])
            self.importers.append(config)
        return names

    def read_nano(self, config: str, section: Section, key: str) -> None:
        if key not in section:
            return
        if isinstance(section[key], str):
            version: dict[str, Any] | str = self.resolve(section[key], section, key)
        elif isinstance(section[key], dict):
            version = to_plain_data(section[key].get('model', section[key]))
        else:
            raise section.error('nano takes a small config, or changes to the model. Write {} for none.', key)
        if self.nano.setdefault(config, version) != version:
            raise section.error('This config has another nano version elsewhere in the file. Give it one.', key)

    def read_row(self, row: Section, columns: Sequence[str], config: str, imports: tuple[str, ...]) -> Row:
        row.check_keys('A row', _ROW_KEYS)
        name, quoted_only = row.text('name'), row.flag('quoted_only')
        if 'model' in row and not row.text('model', ''):
            raise row.error("model is empty. Name a config, or remove the key to train the table's network.", 'model')
        imports = (*imports, *self.read_imports(row))
        model = self.resolve(row.text('model'), row, 'model') if 'model' in row else None
        self.read_nano(model or config, row, 'nano')
        overrides, crop_size = _read_overrides(row, 'set'), row.positive_int('crop_size')
        return Row(name, _read_quoted(row, columns), model, overrides, crop_size, quoted_only, imports)

    def describe_data(self, config: str, table: Section) -> tuple[str, bool, int]:
        """Return a table's dataset, whether that is a benchmark, and its window's side."""
        if config not in self.own_configs and (match := _BUILTIN_NAME.fullmatch(config)):
            return match[1], True, int(match[2])
        settings = self.own_configs[config].config if config in self.own_configs else Config()
        tested = (settings.get('test_dataloader') or {}).get('dataset') or {}
        dataset_type: Any = DATASETS.module_dict.get(tested.get('type'))
        if not hasattr(dataset_type, 'facts') or not settings.get('train_dataloader'):
            raise table.error(
                f"{table.text('config')} does not train and test on one of mmrs's datasets, so it can only be a row's "
                'model. Write a config for the table with `mmrs config`.',
                'config',
            )
        with wrap_config_errors(config):
            crop_size = ModelCard.from_config(settings.model, {'classes': ['any']}).window[0]
        facts = dataset_type.facts
        is_default = tested.get('data_root') == settings.get('default_data_root')
        root = settings.get('data_root') if is_default else tested.get('data_root')
        return facts.name if facts else slug(Path(str(root)).name) or 'data', facts is not None, crop_size

    def read_table(self, table: Section, position: int, imports: tuple[str, ...]) -> Table:
        table.check_keys('A table', _TABLE_KEYS)
        number = table.text('number', str(position))
        if slug(number) != number:
            raise table.error(f'number goes into file names, so {number!r} will not do. Use 2, IV or 2a.', 'number')
        config = self.resolve(table.text('config'), table, 'config')
        self.read_nano(config, table, 'nano')
        columns, sections = table.texts('columns') or HEADLINE_METRICS, table.sections('rows', 'name: Baseline')
        if len(set(columns)) < len(columns):
            raise table.error('A column is listed twice. Remove one.', 'columns')
        rows = [self.read_row(row, columns, config, imports) for row in sections]
        for index, row in enumerate(rows):
            if row.name.lower() in (other.name.lower() for other in rows[:index]):
                raise sections[index].error(f'This table has two rows named {row.name!r}. Rename one.')
        dataset, is_benchmark, crop_size = self.describe_data(config, table)
        return Table(
            number,
            table.text('title', ''),
            config,
            dataset,
            is_benchmark,
            crop_size,
            columns,
            tuple(rows),
            kind=table.choice('kind', ('ablation', 'comparison', 'cost')),
            protocol=table.text('protocol', '') or None,
            oa_protocol=table.text('oa_protocol', '') or None,
            per_class=table.choice('per_class', ('IoU', 'F1')),
            quoted_split=table.text('quoted_split', '') or None,
            head_at=table.positive_int('head_at'),
            nano_overrides=_read_overrides(table, 'nano_set'),
            note=table.text('note', ''),
        )

    def read(self, name: str) -> Paper:
        content = read_yaml(self.path)
        if not isinstance(content, Section):
            raise InputError(f'{self.path} is not a tables file. It needs a line `tables:`, above the list of tables.')
        content.check_keys('A tables file', _FILE_KEYS)
        imports, nano = self.read_imports(content), content.get('nano') or Section(self.path, 0)
        if not isinstance(nano, Section):
            raise content.error('nano must give each config its changes, as in `mine.py: {backbone: ...}`.', 'nano')
        for config in nano:
            self.read_nano(self.resolve(str(config), nano, config), nano, config)
        tables: dict[tuple[str, str], Table] = {}
        for position, section in enumerate(content.sections('tables', 'config: mine.py'), 1):
            table = self.read_table(section, position, imports)
            if tables.setdefault((_to_arabic(table.number), table.dataset), table) is not table:
                raise section.error(f'There are two tables {table.number} on {table.dataset}. Renumber one.')
        return Paper(
            name,
            content.text('paper', content.text('title', name)),
            tuple(tables.values()),
            self.nano,
            content.flag('tta'),
            self.path,
            self.own_configs,
            tuple(module for config in self.importers for module in list_imports(config, self.path)),
            tuple(dict.fromkeys(path for config in self.importers for path in config.get('import_paths', ()))),
        )


@cache
def _load_builtin(name: str) -> Paper:
    return _Reader(config_folder() / name / TABLES_FILE).read(name)


def load_paper(name: str) -> Paper:
    """Read the tables of a paper, which is given by its name, or those in a file."""
    key, path = name.lower().replace('-', '').replace('_', ''), Path(name)
    if key in PAPER_CONFIGS:
        return _load_builtin(key)
    if (path / TABLES_FILE).is_file():
        path /= TABLES_FILE
    if not path.is_file():
        raise InputError(
            f'{name!r} is not one of the papers, and there is no such tables file. '
            f'Use one of {format_list(PAPER_CONFIGS)}, or the path of a .yaml file.'
        )
    if path.suffix == '.py':
        raise InputError(
            f'{name} is a config. Give a .yaml file that lists it, such as:\n'
            f'  tables:\n  - config: {path.name}\n    rows:\n    - name: Mine'
        )
    if (key := path.resolve().parent.name) in PAPER_CONFIGS and path.resolve() == config_folder() / key / TABLES_FILE:
        return _load_builtin(key)
    return _Reader(path).read(slug(path.stem) or 'tables')


def choose_tables(paper: Paper, numbers: Sequence[str]) -> list[Table]:
    """Return the tables with these numbers, or every table if ``numbers`` is empty.

    4 and IV are the same, and a number may have one table per dataset.
    """
    known = {
        _to_arabic(table.number): f'{table.number} ({table.title})' if table.title else table.number
        for table in paper.tables
    }
    if unknown := [number for number in numbers if _to_arabic(number) not in known]:
        raise InputError(
            f'{paper.title} has no table {format_list(unknown)}. It has: {format_list(known.values(), 20)}.'
        )
    requested = [_to_arabic(number) for number in numbers] or known
    return [table for table in paper.tables if _to_arabic(table.number) in requested]
