"""Reading a paper's tables from ``configs/PAPER/tables.yaml``, and building each row's config.

docs/reproducing.md describes the file. "Nano" means ``--nano``: small versions of the networks that train on a laptop.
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
    """A row of a table: how its network differs from the table's, and the paper's results for it."""

    name: str
    quoted: dict[str, float] = field(default_factory=dict)  # the numbers that the paper reports, keyed by column
    model: str | None = None  # a config or a baseline, whose network replaces that of the table's config
    overrides: tuple[str, ...] = ()  # KEY=VALUE strings, as for --cfg-options
    crop_size: int | None = None
    quoted_only: bool = False  # mmrs lacks this network, so the row shows only the paper's numbers


@dataclass(frozen=True)
class Table:
    """A results table from a paper, for a single dataset."""

    number: str
    title: str
    config: str  # the name of the config with the data, the training recipe and the default network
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
    def dataset(self) -> str:
        """The dataset's name, parsed from the config name NETWORK_SIZE_DATASET-CROP."""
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
    nano: dict[str, dict[str, Any]]  # for each config that is a row's ``model``: what to merge into the nano model
    tta: bool = False  # whether the paper uses test-time augmentation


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
    """Return the tables with these numbers, or every table if ``numbers`` is empty.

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

    nano_data: Manifest | None = None  # if set, train the nano networks on this dataset
    max_iters: int | None = None
    from_scratch: bool = False
    cfg_options: Sequence[str] = ()

    @property
    def is_nano(self) -> bool:
        return self.nano_data is not None


@cache
def _load_cached(name: str | Path) -> Config:
    return load_config(name)


def _load_copy(name: str | Path) -> Config:
    """Return a fresh copy of a built-in config."""
    return copy.deepcopy(_load_cached(name))


def _baseline_file(name: str) -> Path:
    return config_folder() / '_base_' / 'baselines' / f'{name}.py'


def _heads(model: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Return the head configs under ``key``, 'decode_head' or 'auxiliary_head', as a list, which may be empty."""
    heads = model.get(key) or []
    return list(heads) if isinstance(heads, list | tuple) else [heads]


def _is_pretrained(config: Config) -> bool:
    return any('checkpoint' in settings for settings in nested_dicts(config.model))


def _load_network_config(name: str, is_nano: bool) -> Config:
    """Load the config of a row's ``model``, which is a baseline or one of the papers' configs."""
    if _baseline_file(name).is_file():
        config = _load_copy(_baseline_file(name))
        nano_changes = config.nano
    else:
        paper = load_paper(name.partition('_')[0])
        config = _load_copy(NANO_CONFIGS[paper.name] if is_nano else name)
        nano_changes = paper.nano.get(name, {})
    if is_nano:
        config.merge_from_dict({'model': copy.deepcopy(nano_changes)})
    return config


def _set_num_classes(config: Config, num_classes: int) -> None:
    for key in ('decode_head', 'auxiliary_head'):
        for head in _heads(config.model, key):
            head['num_classes'] = num_classes


def _replace_network(config: Config, source: Config, is_nano: bool) -> None:
    """Put ``source``'s model into ``config``.

    ``config`` keeps its class count, decode loss, crop size and ``test_cfg``. If it is not pretrained, it stays so.
    """
    old, new = config.model, source.model
    if not _is_pretrained(config):
        drop_pretrained(source)
    new.data_preprocessor = {**old.data_preprocessor, **new.get('data_preprocessor', {})}
    new.data_preprocessor.size, new.test_cfg = old.data_preprocessor.size, old.test_cfg
    _heads(new, 'decode_head')[-1]['loss_decode'] = old.decode_head.get(
        'loss_decode', {'type': 'MaskedCrossEntropyLoss'}
    )
    config.model = new
    _set_num_classes(config, old.decode_head.num_classes)

    if is_nano:  # per-layer learning rates name the network's own layers, so take the source's
        config.optim_wrapper.pop('paramwise_cfg', None)
        if paramwise := source.get('optim_wrapper', {}).get('paramwise_cfg'):
            config.optim_wrapper.paramwise_cfg = paramwise


def _adapt_to_dataset(config: Config, manifest: Manifest) -> None:
    """Adapt a config to a dataset as ``mmrs config`` does.

    ``data_root`` is a placeholder that ``--data-root`` overrides, so moving the dataset does not change the config.
    """
    eval_split = 'val' if 'val' in manifest.splits else 'train'
    for loader, split in zip(DATALOADERS, ('train', eval_split, eval_split), strict=True):
        config[loader].dataset.update(type='SceneDataset', split=split, bands=None)
    set_data_root(config, f'data/{manifest.name}')
    config.default_data_root = config.data_root
    config.model.data_preprocessor.update(mean=manifest.band_mean, std=manifest.band_std)
    config.model.backbone.in_channels = len(manifest.bands)
    _set_num_classes(config, len(manifest.classes))


def _row_overrides(table: Table, row: Row, is_nano: bool) -> tuple[str, ...]:
    return (*table.nano_overrides, *row.overrides) if is_nano else row.overrides


def row_config(paper: Paper, table: Table, row: Row, recipe_changes: RecipeChanges) -> Config:
    """Build the whole config of a row."""
    config = _load_copy(NANO_CONFIGS[paper.name] if recipe_changes.is_nano else table.config)
    if row.model:
        _replace_network(config, _load_network_config(row.model, recipe_changes.is_nano), recipe_changes.is_nano)
    if recipe_changes.nano_data:
        _adapt_to_dataset(config, recipe_changes.nano_data)
    apply_options(config, _row_overrides(table, row, recipe_changes.is_nano))
    if crop_size := row.crop_size or table.head_at:
        # A nano config has smaller crops than the table's config, so scale the row's crop by the same ratio.
        set_crop_size(config, crop_size * config.model.test_cfg.crop_size[0] // table.crop_size)
    if recipe_changes.from_scratch:
        drop_pretrained(config)
    if not recipe_changes.is_nano and not _is_pretrained(config):
        config.optim_wrapper.pop('paramwise_cfg', None)  # a paper's lower learning rates are for pretrained weights

    apply_options(config, recipe_changes.cfg_options)
    if recipe_changes.max_iters:
        set_max_iters(config, recipe_changes.max_iters)
    return config


def experiment_name(paper: Paper, table: Table, row: Row, is_nano: bool) -> str:
    """Return a row's folder name. Identical rows in different tables get the same name, so they are trained once."""
    parts = [f'{paper.name}_nano' if is_nano else table.config]
    if row.model:
        without_dataset = row.model.rpartition('_')[0] or row.model
        parts.append(without_dataset.removeprefix(f'{paper.name}_'))
    # Drop each override's first two keys: 'model.backbone.depth=18' becomes 'depth=18'.
    parts += sorted(override.split('.', 2)[2] for override in _row_overrides(table, row, is_nano))
    if row.crop_size:
        parts.append(f'crop={row.crop_size}')
    if table.head_at:
        parts.append('head')
    return '+'.join(re.sub(r'[^\w.=,-]', '', part) for part in parts)
