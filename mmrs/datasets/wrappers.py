"""Seeing through dataset wrappers, such as ``ConcatDataset`` and ``RepeatDataset``, to the scene datasets inside."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mmseg.registry import DATASETS

from ..common.config import nested_dicts
from ..common.errors import InputError, format_list, logger
from ..geo.bands import Band
from ..matching.description import ImageryDescription
from ..matching.values import format_units, have_same_units
from .catalog import Catalog
from .scene_datasets import SceneDataset

_MATCHING_KEYS = ('classes', 'bands', 'dtype', 'units')


def list_members(dataset: Any) -> list[Any]:
    """Return the datasets inside any wrappers, or the dataset itself if it is not a wrapper."""
    if hasattr(dataset, 'datasets'):
        return [member for inner in dataset.datasets for member in list_members(inner)]
    return list_members(dataset.dataset) if hasattr(dataset, 'dataset') else [dataset]


def holds_scenes(dataset: Any) -> bool:
    """Return whether a dataset is a scene dataset, or wraps only such."""
    return all(isinstance(member, SceneDataset) for member in list_members(dataset))


def is_scene_config(settings: dict[str, Any]) -> bool:
    """Return whether a dict in a config builds a scene dataset."""
    kind = settings.get('type')
    kind = DATASETS.module_dict.get(kind.removeprefix('mmseg.')) if isinstance(kind, str) else kind
    return isinstance(kind, type) and issubclass(kind, SceneDataset)


def with_pipeline(dataset: Any, pipeline: Callable[..., Any]) -> Any:
    """Return a dataset with another pipeline. The copy is shallow, to share the scenes that are held in memory."""
    dataset = copy.copy(dataset)
    if hasattr(dataset, 'datasets'):
        dataset.datasets = [with_pipeline(inner, pipeline) for inner in dataset.datasets]
    elif hasattr(dataset, 'dataset'):
        dataset.dataset = with_pipeline(dataset.dataset, pipeline)
        dataset.pipeline = []  # MultiImageMixDataset's own transforms
    else:
        dataset.pipeline = pipeline
    return dataset


def _list_declared_bands(dataset: SceneDataset) -> list[Band]:
    description = dataset.catalog.manifest.description
    return [band for band in description.bands if band.units] if description else []


def describe_mismatch(first: SceneDataset, second: SceneDataset, key: str) -> str | None:
    """Show both sides if two datasets differ in their 'classes', 'bands', 'dtype' or declared 'units'."""
    if key == 'units':
        ours, theirs = (_list_declared_bands(dataset) for dataset in (first, second))
        if len(ours) != len(theirs) or have_same_units(ours, theirs):
            return None
        return f'{first.data_root} has {format_units(ours)}, but {second.data_root} has {format_units(theirs)}'
    values = [dataset.metainfo[key] for dataset in (first, second)]
    if values[0] == values[1]:
        return None
    left, right = (value if isinstance(value, str) else format_list(value) for value in values)
    return f'{first.data_root} has the {key} {left}, but {second.data_root} has {right}'


def _check_members(members: Sequence[SceneDataset], ignored: Sequence[str]) -> None:
    remedies = {
        'classes': "Prepare both with the same classes in the same order, or rename them with a dataset's metainfo",
        'bands': "Select the same bands in the same order, with each dataset's bands=(...)",
        'dtype': 'Convert the imagery to one type',
        'units': 'Prepare all the images as one dataset, which converts them',
    }
    for key in _MATCHING_KEYS:
        for member in members[1:]:
            if not (mismatch := describe_mismatch(members[0], member, key)):
                continue
            can_pair = key in ('dtype', 'units') or len(members[0].metainfo[key]) == len(member.metainfo[key])
            if not (can_pair and key in ignored):
                waiver = f", or give ConcatDataset ignore_keys=['{key}'] to mix them as they are" if can_pair else ''
                raise InputError(f'ConcatDataset cannot join its datasets: {mismatch}. {remedies[key]}{waiver}.')
            logger.warning(f'{mismatch}. ConcatDataset mixes them as they are, since ignore_keys has {key!r}.')


def build_concat_members(dataloader: dict[str, Any]) -> dict[str, Any]:
    """Return a dataloader's config with its dataset built, if that joins scene datasets, which are checked.

    ``ConcatDataset`` checks them too, but its error names neither the datasets nor what differs.
    """

    def build(settings: Any) -> Any:
        if not isinstance(settings, dict):
            return settings
        settings = dict(settings)
        if 'dataset' in settings and 'pipeline' not in settings:  # MultiImageMixDataset must build its own
            settings['dataset'] = build(settings['dataset'])
        elif 'datasets' in settings:
            settings['datasets'] = [build(inner) for inner in settings['datasets']]
            members = [member for inner in settings['datasets'] for member in list_members(inner)]
            ignored = settings.get('ignore_keys') or []
            scene_datasets = [member for member in members if isinstance(member, SceneDataset)]
            _check_members(scene_datasets, [ignored] if isinstance(ignored, str) else ignored)
        return DATASETS.build(settings)

    parts = list(nested_dicts(dataloader.get('dataset')))
    if any('datasets' in part for part in parts) and any(map(is_scene_config, parts)):
        return {**dataloader, 'dataset': build(dataloader['dataset'])}
    return dataloader


def merge_descriptions(stored: Sequence[dict[str, Any] | None]) -> dict[str, Any] | None:
    """Return the first member's description, with values and resolutions that span those of all, if all have one."""
    described = [each for each in map(ImageryDescription.from_dict, stored) if each and each.percentiles]
    if len(stored) == 1 or len(described) < len(stored):
        return stored[0] if len(stored) == 1 else None
    percentiles = np.array([each.percentiles for each in described])
    merged = np.median(percentiles, 0)
    merged[:, 0], merged[:, -1] = percentiles[:, :, 0].min(0), percentiles[:, :, -1].max(0)
    known = [metres for each in described for metres in each.resolutions]
    return replace(described[0], percentiles=merged.tolist(), resolutions=known and [min(known), max(known)]).to_dict()


def merge_metainfo(dataset: Any) -> dict[str, Any]:
    """Return a dataset's metainfo as a plain dict. A wrapper's would describe only its first member."""
    metainfo = dict(getattr(dataset, 'metainfo', {}).items())
    if not holds_scenes(dataset):
        return metainfo
    members = [member.metainfo for member in list_members(dataset)]
    lows, highs = zip(*(member['value_range'] for member in members), strict=True)
    metainfo['value_range'] = [min(lows), max(highs)]
    for key, unknown in (('resolution', None), ('codes', [])):
        if any(member[key] != metainfo[key] for member in members):
            metainfo[key] = unknown
    metainfo['objects'] = sorted({index for member in members for index in member['objects']})
    metainfo['imagery'] = merge_descriptions([member['imagery'] for member in members])
    return metainfo


def _join_distinct(names: Sequence[str | None], separator: str) -> str:
    return separator.join(dict.fromkeys(filter(None, names)))


def merge_catalogs(dataset: Any) -> Catalog:
    """Return one catalog of all the scenes inside a dataset's wrappers, each once."""
    members = list_members(dataset)
    catalogs = [member.used_catalog for member in members]
    if len(catalogs) == 1:
        return catalogs[0]
    by_image = {
        scene.image.resolve(): (number, scene) for number, catalog in enumerate(catalogs) for scene in catalog.scenes
    }
    folders = [Path(member.data_root).resolve().name for member in members]
    prefixes = folders if len(set(folders)) == len(folders) else [str(number) for number in range(len(members))]
    counts = Counter(scene.id for _, scene in by_image.values())
    scenes = [
        replace(scene, id=f'{prefixes[number]}_{scene.id}') if counts[scene.id] > 1 else scene
        for number, scene in by_image.values()
    ]
    manifests = [catalog.manifest for catalog in catalogs]
    manifest = replace(
        manifests[0],
        name=_join_distinct([manifest.name for manifest in manifests], '+'),
        synthetic=any(manifest.synthetic for manifest in manifests),
        class_counts={},
    )
    return Catalog(
        manifest,
        _join_distinct([catalog.split for catalog in catalogs], '+'),
        scenes,
        _join_distinct([catalog.partial_reason for catalog in catalogs], '; ') or None,
        any(catalog.is_trained_on for catalog in catalogs),
    )
