"""Building the config of each row of a paper's tables, and naming its folder.

"Nano" means ``--nano``: small versions of the networks that train on a laptop.
"""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from mmengine.config import Config
from mmengine.registry import Registry
from mmseg import registry

from ...checkpoints.builder import describe_network
from ...common.config import (
    DATALOADERS,
    NANO_CONFIGS,
    PAPER_CONFIGS,
    apply_options,
    builtin_configs,
    config_folder,
    drop_pretrained,
    load_config,
    nested_dicts,
    propagate_data_root,
    read_config,
    set_crop_size,
    set_data_root,
    set_max_iters,
    wrap_config_errors,
)
from ...common.custom_imports import is_own_module, list_imports
from ...common.errors import InputError, format_list
from ...datasets.manifest import Manifest
from ...sources.cache_key import cache_key
from .tables_file import Paper, Row, Table, list_baselines, slug
from .tables_file import choose_tables as choose_tables
from .tables_file import load_paper as load_paper

_MAX_NAME_LENGTH = 120
_ROLES = ('backbone', 'neck', 'decode_head')
# Keys that a runner reads although the built-in configs do not set them.
_OPTIONAL_KEYS = ('total_batch_size', 'find_unused_parameters', 'compile', 'auto_scale_lr', 'import_paths')


@dataclass(frozen=True)
class RecipeChanges:
    """The user's changes to the paper's recipe, which apply to every row alike."""

    nano_data: Manifest | None = None  # if set, train the nano networks on this dataset
    max_iters: int | None = None
    from_scratch: bool = False
    cfg_options: Sequence[str] = ()
    allow_full_size: bool = False  # under --nano, keep a network that has no small version at its own size

    @property
    def is_nano(self) -> bool:
        return self.nano_data is not None


@cache
def _load_builtin(name: str) -> tuple[Config, bool]:
    """Return a built-in config or baseline, and whether it is of the nano size."""
    config, files = read_config(builtin_configs().get(name) or list_baselines()[name])
    return config, config_folder() / '_base_' / 'nano.py' in files


@cache
def _load_nano_recipe() -> Config:
    return load_config(config_folder() / '_base_' / 'nano.py')


def _is_nano_size(paper: Paper, name: str) -> bool:
    return paper.own_configs[name].is_nano if name in paper.own_configs else _load_builtin(name)[1]


def load_named(paper: Paper, name: str) -> Config:
    """Return a fresh copy of a config that a tables file names."""
    config = copy.deepcopy(paper.own_configs[name].config if name in paper.own_configs else _load_builtin(name)[0])
    propagate_data_root(config, [config.get(loader) for loader in DATALOADERS])
    return config


def _heads(model: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Return the head configs under ``key``, 'decode_head' or 'auxiliary_head', as a list, which may be empty."""
    heads = model.get(key) or []
    return list(heads) if isinstance(heads, list | tuple) else [heads]


def _is_pretrained(config: Config) -> bool:
    parts = nested_dicts(config.model)
    return any('checkpoint' in settings or isinstance(settings.get('pretrained'), str) for settings in parts)


def _list_types(config: Config) -> list[str]:
    return [f'{role} {part.get("type")}' for role in _ROLES for part in _heads(config.model, role)]


def _without_dataset(name: str) -> str:
    return name.rpartition('_')[0] or name


def _merge_into_model(config: Config, changes: Any) -> Config:
    with wrap_config_errors(f'The nano version of {config.filename}'):
        config.merge_from_dict({'model': copy.deepcopy(changes)})
    return config


def _describe_without_classes(paper: Paper, name: str) -> Any:
    config = load_named(paper, name)
    _set_num_classes(config, 0)
    return describe_network(config.model)


def _shrink_papers_config(paper: Paper, name: str) -> Config | None:
    """Return the paper's nano network with the changes that its file lists for this network, if it lists any."""
    key = name.partition('_')[0]
    if name in paper.own_configs or key not in PAPER_CONFIGS or _is_nano_size(paper, name):
        return None
    owner, network = load_paper(key), _describe_without_classes(paper, name)
    listed = {PAPER_CONFIGS[key]: {}, **owner.nano}
    for known in [name] if name in listed else listed:
        if isinstance(listed[known], dict) and _describe_without_classes(owner, known) == network:
            config = _merge_into_model(load_named(paper, NANO_CONFIGS[key]), paper.nano.get(name, listed[known]))
            _add_imports(config, load_named(paper, name))
            return config
    return None


def _shrink(paper: Paper, name: str) -> Config | None:
    """Return the nano version of a config or a baseline, or None if it has none."""
    config, version = load_named(paper, name), paper.nano.get(name)
    if isinstance(version, str):
        small = load_named(paper, version)
        _add_imports(small, config)
    elif papers_nano := _shrink_papers_config(paper, name):
        return papers_nano
    elif (changes := config.get('nano') if version is None else version) is not None:
        small = _merge_into_model(copy.deepcopy(config), changes)
    else:
        return config if _is_nano_size(paper, name) else None
    if _list_types(small) != _list_types(config):
        raise InputError(
            f'{paper.label(name)} has the {format_list(_list_types(config))}, but its nano version has the '
            f'{format_list(_list_types(small))}, which is another network. In {paper.path}, make it narrower instead.'
        )
    return small


def _load_network(paper: Paper, name: str, recipe_changes: RecipeChanges) -> Config:
    """Load the config that has a row's network, at the requested size."""
    if not recipe_changes.is_nano:
        return load_named(paper, name)
    config = _shrink(paper, name)
    if config is None and not recipe_changes.allow_full_size:
        raise InputError(
            f'{paper.label(name)} has no nano version. Beside it in {paper.path}, add `nano:` with the changes to its '
            'model, such as `nano: {backbone: {depth: 18}}`, or with a small config. `nano: {}` keeps its size.'
        )
    config = config or load_named(paper, name)
    if name in paper.own_configs and _is_pretrained(config):  # the nano recipe starts from scratch
        drop_pretrained(config)
        config.get('optim_wrapper', {}).pop('paramwise_cfg', None)
    return config


def _set_num_classes(config: Config, num_classes: int) -> None:
    for key in ('decode_head', 'auxiliary_head'):
        for head in _heads(config.model, key):
            head['num_classes'] = num_classes


def _set_num_bands(config: Config, num_bands: int) -> None:
    """Set the backbone's ``in_channels``, unless it is the usual 3, since a user's backbone need not take it."""
    if config.model.backbone.get('in_channels', 3) != num_bands:
        config.model.backbone.in_channels = num_bands


def _add_imports(config: Config, source: Any) -> None:
    """Make ``config`` import all that ``source`` does."""
    names = [*list_imports(config, config.filename), *list_imports(source, config.filename)]
    if names:
        config.custom_imports = {**(config.get('custom_imports') or {}), 'imports': list(dict.fromkeys(names))}
    if source.get('import_paths'):
        config.import_paths = list(dict.fromkeys([*config.get('import_paths', ()), *source['import_paths']]))


def _import_used_modules(paper: Paper, config: Config, row: Row) -> None:
    """Add the row's modules, and those of other rows that it needs. This process has them all; a job's will not."""
    packages = {name.partition('.')[0] for name in paper.imports if is_own_module(name)}
    if not packages:
        return
    tables = [table for table in vars(registry).values() if isinstance(table, Registry)]
    types = [part['type'] for part in nested_dicts(config.to_dict()) if isinstance(part.get('type'), str)]
    classes = [owner.module_dict.get(name) for name in types for table in tables for owner in (table, table.root)]
    modules = [*(getattr(value, '__module__', '') for value in classes), *(name.rpartition('.')[0] for name in types)]
    if names := [*row.imports, *(module for module in modules if module.partition('.')[0] in packages)]:
        _add_imports(config, {'custom_imports': {'imports': names}, 'import_paths': paper.import_paths})


def _copy_paramwise(config: Config, source: Config) -> None:
    """Take the source's per-layer learning rates, since they name the network's own layers."""
    config.optim_wrapper.pop('paramwise_cfg', None)
    if paramwise := source.get('optim_wrapper', {}).get('paramwise_cfg'):
        config.optim_wrapper.paramwise_cfg = paramwise


def _replace_network(config: Config, source: Config, keep_loss: bool) -> None:
    """Put ``source``'s model into ``config``, which keeps its class count, crop size, ``test_cfg`` and decode loss.

    With ``keep_loss``, the model keeps a loss of its own.
    """
    old, new, old_head = config.model, source.model, _heads(config.model, 'decode_head')[-1]
    preprocessor = new.get('data_preprocessor') or source.get('data_preprocessor') or {}
    for_loaders = ('bgr_to_rgb', 'rgb_to_bgr', 'size_divisor')  # these must suit the table's loaders
    new.data_preprocessor = {**old.data_preprocessor, **{k: v for k, v in preprocessor.items() if k not in for_loaders}}
    new.data_preprocessor.size, new.test_cfg = old.data_preprocessor.get('size'), old.get('test_cfg')
    head = _heads(new, 'decode_head')[-1]
    if not (keep_loss and 'loss_decode' in head):
        head['loss_decode'] = old_head.get('loss_decode', {'type': 'MaskedCrossEntropyLoss'})
    config.model = new
    _set_num_classes(config, old_head.get('num_classes', 0))
    _add_imports(config, source)


def _loss(config: Config) -> Any:
    return _heads(config.model, 'decode_head')[-1].get('loss_decode')


def _normalisation(config: Config) -> dict[str, Any]:
    settings = config.model.get('data_preprocessor') or {}
    return {key: settings[key] for key in ('mean', 'std') if settings.get(key)}


def _use_rows_network(config: Config, paper: Paper, table: Table, name: str, recipe_changes: RecipeChanges) -> None:
    """Put a row's ``model`` into the table's config.

    A built-in network is adapted to the table. A user's own keeps its pretrained weights, and what its config changed
    of the loss and the normalisation, since any of these may be the point of the row.
    """
    source, is_own = _load_network(paper, name, recipe_changes), name in paper.own_configs
    normalisation = _normalisation(config)
    if not is_own and not _is_pretrained(config):
        drop_pretrained(source)
    if recipe_changes.is_nano or ('optim_wrapper' in source and (is_own or _is_nano_size(paper, name))):
        _copy_paramwise(config, source)
    keep_loss = is_own and _loss(source) != _loss(load_named(paper, table.config))
    _replace_network(config, source, keep_loss)
    config.load_from = None if recipe_changes.is_nano else source.get('load_from')
    if is_own and 'channels_last' in source:
        config.channels_last = source.channels_last
    if table.config in paper.own_configs and normalisation:
        num_bands, own = len(normalisation['mean']), _normalisation(config)
        is_default = own == _normalisation(load_named(paper, NANO_CONFIGS['scsm']))
        if not is_own or is_default or len(own['mean']) != num_bands:
            config.model.data_preprocessor.update(normalisation)
        _set_num_bands(config, num_bands)


def _load_table_config(paper: Paper, table: Table, row: Row, recipe_changes: RecipeChanges) -> Config:
    """Load a table's config, or under --nano the nano recipe, with the table's network if the row needs that."""
    if not recipe_changes.is_nano:
        return load_named(paper, table.config)
    config = copy.deepcopy(_load_nano_recipe())
    is_own = table.config in paper.own_configs
    source = load_named(paper, table.config) if row.model else _load_network(paper, table.config, recipe_changes)
    drop_pretrained(source)
    _copy_paramwise(config, source)
    _replace_network(config, source, keep_loss=is_own)
    return config


def _adapt_to_dataset(config: Config, manifest: Manifest) -> None:
    """Adapt a config to a dataset as ``mmrs config`` does. ``data_root`` is a placeholder for the job's."""
    eval_split = 'val' if 'val' in manifest.splits else 'train'
    for loader, split in zip(DATALOADERS, ('train', eval_split, eval_split), strict=True):
        config[loader].dataset.update(type='SceneDataset', split=split, bands=None)
    set_data_root(config, f'data/{manifest.name}')
    config.default_data_root = config.data_root
    config.model.data_preprocessor.update(mean=manifest.band_mean, std=manifest.band_std)
    _set_num_bands(config, len(manifest.bands))
    _set_num_classes(config, len(manifest.classes))


def _row_overrides(table: Table, row: Row, is_nano: bool) -> tuple[str, ...]:
    return (*table.nano_overrides, *row.overrides) if is_nano else row.overrides


def _apply_overrides(config: Config, overrides: Sequence[str]) -> None:
    """Apply a row's ``set``. mmengine would take a misspelt first key as a new one, and the row would not differ."""
    for override in overrides:
        if (key := re.split('[.=]', override)[0]) not in (*config, *_OPTIONAL_KEYS, 'custom_imports', 'load_from'):
            raise InputError(
                f'`set` has {override}, but the config has no key {key!r}. Give the whole key, such as '
                'model.decode_head.channels or optim_wrapper.optimizer.lr.'
            )
    imports = copy.deepcopy({key: config.get(key) for key in ('custom_imports', 'import_paths')})
    apply_options(config, overrides)
    _add_imports(config, imports)


def row_config(paper: Paper, table: Table, row: Row, recipe_changes: RecipeChanges) -> Config:
    """Build the whole config of a row."""
    config = _load_table_config(paper, table, row, recipe_changes)
    was_pretrained = _is_pretrained(config)
    if row.model:
        _use_rows_network(config, paper, table, row.model, recipe_changes)
        was_pretrained = _is_pretrained(config) if row.model in paper.own_configs else was_pretrained
    if recipe_changes.nano_data:
        _adapt_to_dataset(config, recipe_changes.nano_data)
    _apply_overrides(config, _row_overrides(table, row, recipe_changes.is_nano))
    if crop_size := row.crop_size or table.head_at:
        if recipe_changes.is_nano:  # which has other crops than the table's config, so scale by the same ratio
            crop_size = crop_size * config.model.test_cfg.crop_size[0] // table.crop_size
        set_crop_size(config, crop_size)
    if recipe_changes.from_scratch:
        drop_pretrained(config)
    if was_pretrained and not _is_pretrained(config):
        config.optim_wrapper.pop('paramwise_cfg', None)  # a paper's lower learning rates are for pretrained weights

    apply_options(config, recipe_changes.cfg_options)
    if recipe_changes.max_iters:
        set_max_iters(config, recipe_changes.max_iters)
    _import_used_modules(paper, config, row)
    return config


def _name_own_experiment(paper: Paper, table: Table, row: Row, is_nano: bool) -> str:
    """Name a row of a user's file. Where the name cannot hold all that defines the row, a hash keeps it unique."""
    labels = [paper.label(name).removesuffix('.py') for name in (table.config, row.model) if name]
    parts = [f'{labels[0]}_nano' if is_nano else labels[0], *labels[1:]]
    parts += [override.removeprefix('model.') for override in _row_overrides(table, row, is_nano)]
    parts += [f'crop={row.crop_size}'] if row.crop_size else []
    parts += [f'head={table.head_at}'] if table.head_at else []
    name = '+'.join('='.join(map(slug, part.split('='))) for part in parts)
    if name == '+'.join(parts) and len(name.encode()) <= _MAX_NAME_LENGTH:
        return name
    return f'{name.encode()[:_MAX_NAME_LENGTH].decode(errors="ignore")}-{cache_key(parts, 6)}'


def experiment_name(paper: Paper, table: Table, row: Row, is_nano: bool) -> str:
    """Return a row's folder name. Identical rows in different tables get the same name, so they are trained once."""
    is_own = {table.config, row.model} & set(paper.own_configs) or any(text.count('.') < 2 for text in row.overrides)
    if is_own or not paper.is_builtin:
        return _name_own_experiment(paper, table, row, is_nano)
    parts = [f'{paper.name}_nano' if is_nano else table.config]
    if row.model:
        parts.append(_without_dataset(row.model).removeprefix(f'{paper.name}_'))
    # Drop each override's first two keys: 'model.backbone.depth=18' becomes 'depth=18'.
    parts += sorted(override.split('.', 2)[2] for override in _row_overrides(table, row, is_nano))
    if row.crop_size:
        parts.append(f'crop={row.crop_size}')
    if table.head_at:
        parts.append('head')
    return '+'.join(re.sub(r'[^\w.=,-]', '', part) for part in parts)
