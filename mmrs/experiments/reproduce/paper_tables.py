"""The papers' tables, as ``configs/PAPER/tables.yaml`` holds them, and the config of each row.

docs/reproducing.md describes the file.
"""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from mmengine.config import Config

from ...common.config import (
    DATALOADERS,
    NANO_CONFIGS,
    PAPER_CONFIGS,
    apply_options,
    config_folder,
    drop_pretrained,
    load_config,
    nested_dicts,
    set_crop_size,
    set_data_root,
    set_max_iters,
)
from ...common.errors import InputError, format_list
from ...datasets.manifest import Manifest

TABLES_FILE = 'tables.yaml'
_ROMAN = ('i', 'ii', 'iii', 'iv', 'v', 'vi', 'vii', 'viii', 'ix', 'x')


@dataclass(frozen=True)
class Row:
    """A row of a table: how its network differs from the table's, and the paper's figures for it."""

    name: str
    quoted: dict[str, float] = field(default_factory=dict)  # by column
    model: str | None = None  # a config or a baseline, whose network replaces that of the table's config
    overrides: tuple[str, ...] = ()  # as for --cfg-options
    crop_size: int | None = None
    quoted_only: bool = False  # there is no implementation


@dataclass(frozen=True)
class Table:
    """One of a paper's tables, on one dataset."""

    number: str
    title: str
    config: str  # gives the data, the recipe and, unless a row has another, the network
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    kind: str = 'ablation'  # or 'comparison', or 'cost' for one that needs no training
    protocol: str | None = None
    oa_protocol: str | None = None  # where the paper's OA is under another
    per_class: str = 'IoU'  # the score in the classes' columns
    quoted_split: str | None = None  # where the paper's scores are not from the split that the config scores
    head_at: int | None = None  # costs are of the head alone, for an image of this size
    nano_overrides: tuple[str, ...] = ()  # for all its rows, at the nano size
    note: str = ''

    @property
    def dataset(self) -> str:
        """The dataset's name, from the config's, which is NETWORK_SIZE_DATASET-CROP."""
        return self.config.rpartition('_')[2].rpartition('-')[0]

    @property
    def crop_size(self) -> int:
        return int(self.config.rpartition('-')[2])

    @property
    def implemented_rows(self) -> list[Row]:
        return [row for row in self.rows if not row.quoted_only]


@dataclass(frozen=True)
class Paper:
    """The content of a paper's ``tables.yaml``."""

    name: str
    title: str
    tables: tuple[Table, ...]
    nano: dict[str, dict[str, Any]]  # by config: how its network differs from the paper's, at the nano size
    tta: bool = False


def _read_row(content: dict[str, Any], columns: Sequence[str]) -> Row:
    settings = dict(content)
    pairs = zip(columns, settings.pop('quoted', [None] * len(columns)), strict=True)
    quoted = {column: value for column, value in pairs if value is not None}
    overrides = tuple(settings.pop('set', ()))
    return Row(**settings, quoted=quoted, overrides=overrides)


def _read_table(content: dict[str, Any]) -> Table:
    columns = tuple(content['columns'])
    rows = tuple(_read_row(row, columns) for row in content['rows'])
    settings = {**content, 'number': str(content['number']), 'columns': columns, 'rows': rows}
    nano_overrides = tuple(settings.pop('nano_set', ()))
    return Table(**settings, nano_overrides=nano_overrides)


@cache
def load_paper(name: str) -> Paper:
    key = name.lower().replace('-', '').replace('_', '')
    if key not in PAPER_CONFIGS:
        raise InputError(f'{name!r} is not one of the papers. Use one of {format_list(PAPER_CONFIGS)}.')
    content = yaml.safe_load((config_folder() / key / TABLES_FILE).read_text(encoding='utf-8'))
    tables = tuple(_read_table(table) for table in content['tables'])
    return Paper(key, content['paper'], tables, content.get('nano', {}), content.get('tta', False))


def _to_arabic(number: str) -> str:
    number = number.lower()
    return str(_ROMAN.index(number) + 1) if number in _ROMAN else number


def choose_tables(paper: Paper, numbers: Sequence[str]) -> list[Table]:
    """Return the tables with these numbers, or all of them if there are none.

    4 and IV are the same, and a number may have one table per dataset.
    """
    known = {_to_arabic(table.number): f'{table.number} ({table.title})' for table in paper.tables}
    if unknown := [number for number in numbers if _to_arabic(number) not in known]:
        raise InputError(
            f'{paper.title} has no table {format_list(unknown)}. It has: {format_list(known.values(), 20)}.'
        )
    requested = [_to_arabic(number) for number in numbers] or known
    return [table for table in paper.tables if _to_arabic(table.number) in requested]


@dataclass(frozen=True)
class RecipeChanges:
    """The user's changes to the paper's recipe, which apply to every row alike."""

    nano_data: Manifest | None = None  # train the nano networks, on this dataset
    max_iters: int | None = None
    from_scratch: bool = False
    options: Sequence[str] = ()

    @property
    def is_nano(self) -> bool:
        return self.nano_data is not None


@cache
def _load_cached(name: str | Path) -> Config:
    return load_config(name)


def _load_copy(name: str | Path) -> Config:
    """Return a fresh copy of one of our configs."""
    return copy.deepcopy(_load_cached(name))


def _baseline_file(name: str) -> Path:
    return config_folder() / '_base_' / 'baselines' / f'{name}.py'


def _heads(model: dict[str, Any], part: str) -> list[dict[str, Any]]:
    """Return the heads under ``part``. A cascade has several decode heads, and there may be no auxiliary one."""
    heads = model.get(part) or []
    return list(heads) if isinstance(heads, list | tuple) else [heads]


def _is_pretrained(config: Config) -> bool:
    return any('checkpoint' in settings for settings in nested_dicts(config.model))


def _network_config(name: str, is_nano: bool) -> Config:
    """Load a config that holds the network which a row names."""
    if _baseline_file(name).is_file():
        config = _load_copy(_baseline_file(name))
        changes = config.nano
    else:
        paper = load_paper(name.partition('_')[0])
        config = _load_copy(NANO_CONFIGS[paper.name] if is_nano else name)
        changes = paper.nano.get(name, {})
    if is_nano:
        config.merge_from_dict({'model': copy.deepcopy(changes)})
    return config


def _set_classes(config: Config, count: int) -> None:
    for part in ('decode_head', 'auxiliary_head'):
        for head in _heads(config.model, part):
            head['num_classes'] = count


def _replace_network(config: Config, source: Config, is_nano: bool) -> None:
    """Put ``source``'s network into ``config``, keeping the classes, loss, windows and use of pretraining."""
    recipe, model = config.model, source.model
    if not _is_pretrained(config):
        drop_pretrained(source)
    model.data_preprocessor = {**recipe.data_preprocessor, **model.get('data_preprocessor', {})}
    model.data_preprocessor.size, model.test_cfg = recipe.data_preprocessor.size, recipe.test_cfg
    _heads(model, 'decode_head')[-1]['loss_decode'] = recipe.decode_head.get(
        'loss_decode', {'type': 'MaskedCrossEntropyLoss'}
    )
    config.model = model
    _set_classes(config, recipe.decode_head.num_classes)

    if is_nano:  # the learning rates by layer belong to the network
        config.optim_wrapper.pop('paramwise_cfg', None)
        if paramwise := source.get('optim_wrapper', {}).get('paramwise_cfg'):
            config.optim_wrapper.paramwise_cfg = paramwise


def _adapt_to_dataset(config: Config, manifest: Manifest) -> None:
    """Adapt a config to a dataset as ``mmrs config`` does, but leave its path to the commands, so that it can move."""
    scored = 'val' if 'val' in manifest.splits else 'train'
    for loader, split in zip(DATALOADERS, ('train', scored, scored), strict=True):
        config[loader].dataset.update(type='SceneDataset', split=split, bands=None)
    set_data_root(config, f'data/{manifest.name}')
    config.default_data_root = config.data_root
    config.model.data_preprocessor.update(mean=manifest.band_mean, std=manifest.band_std)
    config.model.backbone.in_channels = len(manifest.bands)
    _set_classes(config, len(manifest.classes))


def _row_overrides(table: Table, row: Row, is_nano: bool) -> tuple[str, ...]:
    return (*table.nano_overrides, *row.overrides) if is_nano else row.overrides


def row_config(paper: Paper, table: Table, row: Row, recipe_changes: RecipeChanges) -> Config:
    """Build the whole config of a row."""
    config = _load_copy(NANO_CONFIGS[paper.name] if recipe_changes.is_nano else table.config)
    if row.model:
        _replace_network(config, _network_config(row.model, recipe_changes.is_nano), recipe_changes.is_nano)
    if recipe_changes.nano_data:
        _adapt_to_dataset(config, recipe_changes.nano_data)
    apply_options(config, _row_overrides(table, row, recipe_changes.is_nano))
    if crop_size := row.crop_size or table.head_at:
        set_crop_size(config, crop_size * config.model.test_cfg.crop_size[0] // table.crop_size)
    if recipe_changes.from_scratch:
        drop_pretrained(config)
    if not recipe_changes.is_nano and not _is_pretrained(config):
        config.optim_wrapper.pop('paramwise_cfg', None)  # a paper's lower learning rates are for pretrained weights

    apply_options(config, recipe_changes.options)
    if recipe_changes.max_iters:
        set_max_iters(config, recipe_changes.max_iters)
    return config


def experiment_name(paper: Paper, table: Table, row: Row, is_nano: bool) -> str:
    """Return a row's folder name. Rows of several tables that are one experiment get the same, and run once."""
    parts = [f'{paper.name}_nano' if is_nano else table.config]
    if row.model:
        without_dataset = row.model.rpartition('_')[0] or row.model
        parts.append(without_dataset.removeprefix(f'{paper.name}_'))
    parts += sorted(
        override.split('.', 2)[2] for override in _row_overrides(table, row, is_nano)
    )  # without model.PART.
    if row.crop_size:
        parts.append(f'crop={row.crop_size}')
    if table.head_at:
        parts.append('head')
    return '+'.join(re.sub(r'[^\w.=,-]', '', part) for part in parts)
