"""Checking a row before anything runs, so that a mistake does not surface after the other rows' days of training."""

import difflib
import os
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmengine.dataset import Compose
from mmengine.model import revert_sync_batchnorm
from mmengine.optim import build_optim_wrapper
from mmengine.registry import DefaultScope, Registry
from mmengine.structures import PixelData
from mmseg.registry import DATA_SAMPLERS, DATASETS, HOOKS, LOOPS, METRICS, OPTIMIZERS, PARAM_SCHEDULERS
from mmseg.structures import SegDataSample

from ...checkpoints.builder import build_model, model_config
from ...checkpoints.card import ModelCard
from ...common.config import nested_dicts
from ...common.errors import InputError, format_list, logger
from ...common.portable_paths import replace_paths
from ...datasets.catalog import Catalog, Selection, load_catalog
from ...datasets.facts import BENCHMARKS
from ...datasets.manifest import Manifest
from ...engine.preflight import check_model_fits_data
from ...evaluation.protocols import list_protocols
from ...evaluation.results import SUMMARY_METRICS
from .paper_tables import load_named
from .tables_file import COST_KEYS, Paper, Row, Table

_PROBE_SIZE = 64  # the side of the dummy crops
_WEIGHT_SUFFIXES = ('.pth', '.pt', '.ckpt', '.bin', '.safetensors')
_RECIPE_PATHS = (
    *('optim_wrapper.optimizer', 'param_scheduler', 'train_cfg', 'custom_hooks', 'model.test_cfg'),
    *('train_dataloader.batch_size', 'train_dataloader.dataset.pipeline'),
)


def load_catalogs(dataloader: Any) -> list[Catalog]:
    """Return the catalog of each of mmrs's datasets in a dataloader's config."""
    catalogs = []
    for dataset in nested_dicts(dataloader):
        dataset_type: Any = DATASETS.module_dict.get(dataset.get('type')) if 'data_root' in dataset else None
        if hasattr(dataset_type, 'facts'):
            split, classes = dataset.get('split', 'train'), (dataset.get('metainfo') or {}).get('classes')
            selection = Selection(split, dataset.get('scenes'), dataset.get('domain'), dataset.get('bands'))
            facts, reduce_zero_label = dataset_type.facts, dataset.get('reduce_zero_label')
            catalogs.append(load_catalog(dataset['data_root'], selection, facts, classes, reduce_zero_label))
    return catalogs


def check_data(table: Table, config: Config) -> Manifest:
    """Check a table's training and test data, and return the manifest of the latter."""
    load_catalogs(config.train_dataloader)
    tested = load_catalogs(config.test_dataloader)[0]
    check_columns(table, tested.manifest)
    available = [protocol.name for protocol in list_protocols(tested.manifest.name, tested.scenes[0].labels)]
    if table.protocol not in (None, *available):
        logger.warning(
            f'{config.test_dataloader.dataset.data_root} lacks the labels for {table.protocol}, so table '
            f"{table.number} will not be under the paper's protocol. Prepare both the full and the eroded labels."
        )
    return tested.manifest


class TableError(InputError):
    """A mistake in a table itself, as opposed to data that is missing."""


def check_columns(table: Table, manifest: Manifest | None) -> None:
    """Check a table's columns and protocols against its dataset, if that is a benchmark or its manifest is given."""
    dataset = BENCHMARKS[table.dataset] if table.is_benchmark else manifest
    if dataset is None:
        return
    protocols = [protocol.name for protocol in list_protocols(dataset.name, ('full', 'eroded'))]
    requested = [('column', name, [*SUMMARY_METRICS, *COST_KEYS, *dataset.classes]) for name in table.columns]
    requested += [('protocol', name, protocols) for name in (table.protocol, table.oa_protocol) if name]
    for what, name, known in requested:
        if name not in known:
            close = [other for other in known if other.lower() == name.lower()] or difflib.get_close_matches(
                name, known
            )
            remedy = f'Did you mean {close[0]}?' if close else f'Use one of {format_list(known, 30)}.'
            raise TableError(f'Table {table.number} has the {what} {name!r}, which {table.dataset} lacks. {remedy}')


def check_schedule(config: Config, tta: bool) -> None:
    """Check that training will leave ``iter_N.pth`` and the test a report, which is how a job finds them."""
    loop, hook = config.get('train_cfg') or {}, config.get('default_hooks', {}).get('checkpoint') or {}
    if 'max_iters' not in loop or loop.get('minutes'):
        raise InputError(
            "It trains for a number of epochs or minutes, and a table's rows need the same number of iterations. "
            "Use train_cfg = dict(_delete_=True, type='ResumableTrainLoop', max_iters=...) and a schedule to match."
        )
    if (
        hook.get('by_epoch', True)
        or hook.get('out_dir')
        or hook.get('filename_tmpl')
        or not hook.get('save_last', True)
    ):
        raise InputError(
            'Its last checkpoint would not be iter_N.pth in its work folder. In default_hooks.checkpoint, set '
            'by_epoch=False, and leave out out_dir, filename_tmpl and save_last.'
        )
    if not any(metric.get('type') == 'SceneMetric' for metric in nested_dicts(config.get('test_evaluator'))):
        raise InputError("A table is made from SceneMetric's scores. Add dict(type='SceneMetric') to test_evaluator.")
    if tta and not ('tta_model' in config and 'tta_pipeline' in config):
        raise InputError('The file has `tta: true`, and the config lacks tta_model or tta_pipeline. Add them.')


def describe_unused_settings(paper: Paper, table: Table, row: Row) -> str:
    """Return a message if a row's own config changes the table's recipe, since only its network is taken."""

    def look_up(config: Any, path: str) -> Any:
        for key in path.split('.'):
            config = config.get(key) if config else None
        return config

    if row.model in paper.own_configs:
        own, tables = paper.own_configs[row.model].config, load_named(paper, table.config)
        if keys := [path for path in _RECIPE_PATHS if look_up(own, path) not in (None, look_up(tables, path))]:
            return (
                f'The row {row.name!r} takes only the network of {paper.label(row.model)}. These settings of it differ '
                f"from the table's, and are not used: {format_list(keys)}. To change them for the row, use `set`."
            )
    return ''


def _require_file(path: str) -> str:
    if Path(path).suffix in _WEIGHT_SUFFIXES and ':' not in path[2:] and not os.path.isfile(os.path.expanduser(path)):
        remedy = "A plain relative path starts at the current directory, and '{{ fileDirname }}/...' at the config."
        raise InputError(f'There is no file of weights at {path}. {remedy}')
    return path


def _require_registered(registry: Registry, settings: Any) -> None:
    for part in settings if isinstance(settings, list | tuple) else [settings]:
        if part and 'type' in part and registry.get(part['type']) is None:
            raise KeyError(f'{part["type"]} is not in the {registry.name} registry')


def _take_step(model: Any, card: ModelCard, size: list[int]) -> None:
    labels = [SegDataSample(gt_sem_seg=PixelData(data=torch.randint(len(card.classes), (1, *size)))) for _ in range(2)]
    model.parse_losses(model.train().loss(torch.randn(2, len(card.bands), *size), labels))[0].backward()


def rehearse(config: Config, manifest: Manifest | None) -> None:
    """Build a row's parts as its job will, and take a small training step on the CPU."""
    replace_paths([dict(config.model), {'load_from': config.get('load_from')}], _require_file)
    metainfo = {'classes': manifest.classes, 'bands': manifest.bands} if manifest else {}
    card = ModelCard.from_config(model_config(config), metainfo)
    model = revert_sync_batchnorm(build_model(model_config(config)))
    check_model_fits_data(model, card)
    with DefaultScope.overwrite_default_scope('mmseg'):
        for registry, settings in (
            (DATASETS, config.train_dataloader.dataset),
            (DATA_SAMPLERS, config.train_dataloader.get('sampler')),
            (OPTIMIZERS, config.optim_wrapper.get('optimizer')),
            (LOOPS, config.train_cfg),
            (PARAM_SCHEDULERS, config.get('param_scheduler')),
            (METRICS, config.test_evaluator),
        ):
            _require_registered(registry, settings)
        for dataset in nested_dicts(config.train_dataloader):
            Compose(dataset.get('pipeline'))
        wrapper = {
            key: config.optim_wrapper[key]
            for key in ('optimizer', 'paramwise_cfg', 'constructor')
            if key in config.optim_wrapper
        }
        build_optim_wrapper(model, wrapper)
        for hook in config.get('custom_hooks') or ():
            HOOKS.build({key: value for key, value in hook.items() if key != 'priority'})
    try:
        _take_step(model, card, [_PROBE_SIZE] * 2)
    except RuntimeError:  # a network may take its own size only
        _take_step(model, card, list(config.model.data_preprocessor.get('size') or card.window))
