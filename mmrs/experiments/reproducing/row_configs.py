"""From a row of a table to a whole config."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ...common.config_edits import (
    DATALOADERS,
    drop_pretrained,
    nested_dicts,
    set_crop_size,
    set_data_root,
    set_max_iters,
)
from ...common.configs import NANO_CONFIGS, apply_options, config_folder, load_config
from ...datasets.manifest import Manifest
from .paper_tables import Paper, Row, Table, load_paper


@dataclass(frozen=True)
class Variation:
    """How the user's runs differ from the paper's. It applies to every row alike."""

    nano_data: Manifest | None = None  # train the nano networks, on this dataset
    max_iters: int | None = None
    from_scratch: bool = False
    options: Sequence[str] = ()

    @property
    def is_nano(self) -> bool:
        return self.nano_data is not None


@cache
def _read_once(name: str | Path) -> Config:
    return load_config(name)


def _shipped(name: str | Path) -> Config:
    return copy.deepcopy(_read_once(name))


def _baseline_file(name: str) -> Path:
    return config_folder() / '_base_' / 'baselines' / f'{name}.py'


def _heads(model: dict[str, Any], part: str) -> list[dict[str, Any]]:
    """A cascade has several decode heads, and a network may have no auxiliary one."""
    heads = model.get(part) or []
    return list(heads) if isinstance(heads, list | tuple) else [heads]


def _is_pretrained(config: Config) -> bool:
    return any('checkpoint' in settings for settings in nested_dicts(config.model))


def _network_config(name: str, is_nano: bool) -> Config:
    """A config that holds the network which a row names."""
    if _baseline_file(name).is_file():
        config = _shipped(_baseline_file(name))
        changes = config.nano
    else:
        paper = load_paper(name.partition('_')[0])
        config = _shipped(NANO_CONFIGS[paper.name] if is_nano else name)
        changes = paper.nano.get(name, {})
    if is_nano:
        config.merge_from_dict({'model': copy.deepcopy(changes)})
    return config


def _set_classes(config: Config, count: int) -> None:
    for part in ('decode_head', 'auxiliary_head'):
        for head in _heads(config.model, part):
            head['num_classes'] = count


def _replace_network(config: Config, source: Config, is_nano: bool) -> None:
    """The recipe stays: the classes, the loss, the windows, and whether anything is pretrained."""
    host, model = config.model, source.model
    if not _is_pretrained(config):
        drop_pretrained(source)
    model.data_preprocessor = {**host.data_preprocessor, **model.get('data_preprocessor', {})}
    model.data_preprocessor.size, model.test_cfg = host.data_preprocessor.size, host.test_cfg
    _heads(model, 'decode_head')[-1]['loss_decode'] = host.decode_head.get(
        'loss_decode', {'type': 'MaskedCrossEntropyLoss'}
    )
    config.model = model
    _set_classes(config, host.decode_head.num_classes)

    if is_nano:  # its rates by layer belong to the network
        config.optim_wrapper.pop('paramwise_cfg', None)
        if rates := source.get('optim_wrapper', {}).get('paramwise_cfg'):
            config.optim_wrapper.paramwise_cfg = rates


def _fit_to_data(config: Config, about: Manifest) -> None:
    """As ``mmrs config`` does, but the commands say where the data is, so that it can move."""
    scored = 'val' if 'val' in about.splits else 'train'
    for loader, split in zip(DATALOADERS, ('train', scored, scored), strict=True):
        config[loader].dataset.update(type='SceneDataset', split=split, bands=None)
    set_data_root(config, f'data/{about.name}')
    config.default_data_root = config.data_root
    config.model.data_preprocessor.update(mean=about.band_mean, std=about.band_std)
    config.model.backbone.in_channels = len(about.bands)
    _set_classes(config, len(about.classes))


def _switches(table: Table, row: Row, is_nano: bool) -> tuple[str, ...]:
    return (*table.nano_switches, *row.switches) if is_nano else row.switches


def row_config(paper: Paper, table: Table, row: Row, variation: Variation) -> Config:
    config = _shipped(NANO_CONFIGS[paper.name] if variation.is_nano else table.config)
    if row.model:
        _replace_network(config, _network_config(row.model, variation.is_nano), variation.is_nano)
    if variation.nano_data:
        _fit_to_data(config, variation.nano_data)
    apply_options(config, _switches(table, row, variation.is_nano))
    if crop_size := row.crop_size or table.head_at:
        set_crop_size(config, crop_size * config.model.test_cfg.crop_size[0] // table.crop_size)
    if variation.from_scratch:
        drop_pretrained(config)
    if not variation.is_nano and not _is_pretrained(config):
        config.optim_wrapper.pop('paramwise_cfg', None)  # a paper's lower rates are for pretrained weights

    apply_options(config, variation.options)
    if variation.max_iters:
        set_max_iters(config, variation.max_iters)
    return config


def experiment_name(paper: Paper, table: Table, row: Row, is_nano: bool) -> str:
    """A folder's name. Rows of several tables that are one experiment get the same, and run once."""
    parts = [f'{paper.name}_nano' if is_nano else table.config]
    if row.model:
        without_dataset = row.model.rpartition('_')[0] or row.model
        parts.append(without_dataset.removeprefix(f'{paper.name}_'))
    parts += sorted(switch.split('.', 2)[2] for switch in _switches(table, row, is_nano))  # without model.PART.
    if row.crop_size:
        parts.append(f'crop={row.crop_size}')
    if table.head_at:
        parts.append('head')
    return '+'.join(re.sub(r'[^\w.=,-]', '', part) for part in parts)
