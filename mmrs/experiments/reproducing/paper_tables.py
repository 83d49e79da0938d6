"""The papers' tables, as ``configs/PAPER/tables.yaml`` holds them. docs/reproducing.md describes the file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import yaml

from ...common.configs import PAPER_CONFIGS, config_folder
from ...common.errors import InputError, listing

TABLES_FILE = 'tables.yaml'


@dataclass(frozen=True)
class Row:
    name: str
    quoted: dict[str, float] = field(default_factory=dict)  # by column
    model: str | None = None  # a config or a baseline, whose network replaces that of the table's config
    switches: tuple[str, ...] = ()  # as for --cfg-options
    crop_size: int | None = None
    quoted_only: bool = False  # there is no implementation


@dataclass(frozen=True)
class Table:
    number: str
    title: str
    config: str  # gives the data, the recipe and, unless a row has another, the network
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    kind: str = 'ablation'  # or 'comparison', or 'cost' for one that needs no training
    protocol: str | None = None
    oa_protocol: str | None = None  # where the paper's OA is under another
    per_class: str = 'IoU'  # the score in the classes' columns
    quoted_split: str | None = None  # where the paper's figures are not from the split that the config scores
    head_at: int | None = None  # costs are of the head alone, for an image of this size
    nano_switches: tuple[str, ...] = ()  # for all its rows, at the nano size
    note: str = ''

    @property
    def dataset(self) -> str:
        """Configs are named NETWORK_SIZE_DATASET-CROP."""
        return self.config.rpartition('_')[2].rpartition('-')[0]

    @property
    def crop_size(self) -> int:
        return int(self.config.rpartition('-')[2])

    @property
    def implemented_rows(self) -> list[Row]:
        return [row for row in self.rows if not row.quoted_only]


@dataclass(frozen=True)
class Paper:
    name: str
    title: str
    tables: tuple[Table, ...]
    nano: dict[str, dict[str, Any]]  # by config: how its network differs from the paper's, at the nano size
    tta: bool = False


def _read_row(content: dict[str, Any], columns: Sequence[str]) -> Row:
    settings = dict(content)
    figures = zip(columns, settings.pop('quoted', [None] * len(columns)), strict=True)
    quoted = {column: figure for column, figure in figures if figure is not None}
    switches = tuple(settings.pop('set', ()))
    return Row(**settings, quoted=quoted, switches=switches)


def _read_table(content: dict[str, Any]) -> Table:
    columns = tuple(content['columns'])
    rows = tuple(_read_row(row, columns) for row in content['rows'])
    settings = {**content, 'number': str(content['number']), 'columns': columns, 'rows': rows}
    nano_switches = tuple(settings.pop('nano_set', ()))
    return Table(**settings, nano_switches=nano_switches)


@cache
def load_paper(name: str) -> Paper:
    simplified = name.lower().replace('-', '').replace('_', '')
    if simplified not in PAPER_CONFIGS:
        raise InputError(f'{name!r} is not one of the papers. Use one of {listing(PAPER_CONFIGS)}.')
    content = yaml.safe_load((config_folder() / simplified / TABLES_FILE).read_text(encoding='utf-8'))
    tables = tuple(_read_table(table) for table in content['tables'])
    return Paper(simplified, content['paper'], tables, content.get('nano', {}), content.get('tta', False))


_ROMAN = ('i', 'ii', 'iii', 'iv', 'v', 'vi', 'vii', 'viii', 'ix', 'x')


def _arabic(number: str) -> str:
    number = number.lower()
    return str(_ROMAN.index(number) + 1) if number in _ROMAN else number


def choose_tables(paper: Paper, numbers: Sequence[str]) -> list[Table]:
    """All of them where ``numbers`` is empty. 4 and IV are the same, and a number may have one table a dataset."""
    known = {_arabic(table.number): f'{table.number} ({table.title})' for table in paper.tables}
    if unknown := [number for number in numbers if _arabic(number) not in known]:
        raise InputError(f'{paper.title} has no table {listing(unknown)}. It has: {listing(known.values(), 20)}.')
    wanted = [_arabic(number) for number in numbers] or known
    return [table for table in paper.tables if _arabic(table.number) in wanted]
