"""What a model card says of a model's origin: its data, its encoder's weights, the date and the versions. No paths."""

import datetime
import re
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any
from urllib.parse import urlsplit

from mmengine.runner import Runner

from ..checkpoints.builder import model_config
from ..checkpoints.format import Checkpoint
from ..common.config import nested_dicts, type_name
from ..common.env import installed_stacks, installed_version
from ..common.errors import InputError
from ..datasets.facts import BENCHMARKS
from ..datasets.scene_datasets import SceneDataset
from ..datasets.wrappers import list_members
from ..models.layers.timm_networks import get_pretrained_cfg
from ..models.pretrained.hub import parse_hub_name
from ..version import __version__

_ATTRIBUTE = '_mmrs_inherited'


def inherit_provenance(runner: Runner, checkpoint: Checkpoint, is_fine_tuning: bool) -> None:
    """Keep what the loaded weights say of their origin, for the checkpoints of this run."""
    known = (checkpoint.meta.get('card') or {}).get('provenance') or {}
    earlier = [*known.get('earlier_data', ()), *(known.get('data', ()) if is_fine_tuning else ())]
    encoder = known.get('encoder') or ({'weights': checkpoint.path.name, 'licence': None} if is_fine_tuning else None)
    setattr(runner, _ATTRIBUTE, {'earlier_data': earlier, **({'encoder': encoder} if encoder else {})})


def _describe_weights(source: str) -> dict[str, Any]:
    """Return the name of pretrained weights, without any folder or query, and their licence if timm states it."""
    name = None if Path(source).exists() else parse_hub_name(source)
    timm_name = name.repository.removeprefix('timm/') if name and name.repository.startswith('timm/') else source
    licence = None
    if re.fullmatch(r'\w+(\.\w+)?', timm_name) and not Path(source).exists():
        with suppress(InputError):
            licence = get_pretrained_cfg(timm_name).license or 'apache-2.0'  # timm's own, where it names no other
    if name or re.fullmatch(r'(?!https?|file)[\w-]+://[\w./-]+', source):
        return {'weights': str(name or source), 'licence': licence}
    return {'weights': PureWindowsPath(urlsplit(source).path if '://' in source else source).name, 'licence': licence}


def _describe_encoder(model: dict[str, Any]) -> dict[str, Any]:
    parts = list(nested_dicts(model))
    sources = [part[key] for part in parts for key in ('checkpoint', 'pretrained') if part.get(key)]
    names = [each if isinstance(each, str) else each[0] for each in sources if isinstance(each, str | list | tuple)]
    described = list(map(_describe_weights, dict.fromkeys(names)))
    licences = [each['licence'] for each in described]
    return {
        'weights': ', '.join(each['weights'] for each in described) or ("its library's own" if sources else None),
        'licence': ', '.join(dict.fromkeys(licences)) if licences and all(licences) else None,
    }


def _describe_dataset(dataset: Any) -> dict[str, Any]:
    if not isinstance(dataset, SceneDataset):
        return {'name': type(dataset).__name__, 'scenes': len(dataset)}
    catalog, folder = dataset.used_catalog, Path(dataset.data_root).resolve().name
    manifest, benchmark = catalog.manifest, BENCHMARKS.get(catalog.manifest.name)
    labelled = sum(sum(scene.class_counts or ()) for scene in catalog.scenes)
    return {
        'name': benchmark.title if benchmark else None if folder == 'data' else folder,
        'split': catalog.split,
        'scenes': len(catalog.scenes),
        'labelled_pixels': labelled or None,
        'square_kilometres': labelled * manifest.resolution**2 / 1e6 if labelled and manifest.resolution else None,
        'synthetic': manifest.synthetic,
    }


def describe_training(runner: Runner, steps: int | None) -> dict[str, Any]:
    """Return the ``provenance`` of the model card of a run's checkpoint."""
    model = model_config(runner.cfg)
    parts = [
        each
        for key in ('backbone', 'neck', 'decode_head', 'object_head')
        for each in list(nested_dicts(model.get(key)))[:1]
    ]
    stack = {name: version for versions in installed_stacks().values() for name, version in versions.items()}
    return {
        'date': datetime.date.today().isoformat(),
        'versions': {'mmrs': __version__, 'torch': installed_version('torch'), **stack},
        'network': [str(each.get('name') or type_name(each)) for each in parts],
        'encoder': _describe_encoder(model),
        'data': list(map(_describe_dataset, list_members(runner.train_dataloader.dataset))),
        'steps': steps,
        **getattr(runner, _ATTRIBUTE, {}),
    }
