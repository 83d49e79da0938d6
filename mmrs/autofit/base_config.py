"""Built-in configs, adapted to a user's prepared dataset."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..common.config import BUILTIN_PREFIX, NANO_CONFIGS, PAPER_CONFIGS, builtin_configs, find_config, load_config
from ..common.errors import InputError, format_list, logger
from ..datasets.catalog import require_dataset
from ..datasets.manifest import MANIFEST, Manifest
from .config_writer import Commented
from .encoders import Encoder, connect_encoder, round_statistics
from .patches import PatchOptions, describe_patches

HEADS = ('decode_head', 'auxiliary_head')


def find_base_config(network: str) -> Path:
    """Return the built-in config for a network's name, such as 'SUD-Net' or 'scsm_nano', or for a config's name."""
    if network.startswith(BUILTIN_PREFIX):
        network = find_config(network).stem
    known = {**PAPER_CONFIGS, **{f'{name}_nano': config for name, config in NANO_CONFIGS.items()}}
    simplified = {name.replace('_', ''): config for name, config in known.items()}
    name = simplified.get(network.lower().replace('-', '').replace('_', ''), network)
    if name not in builtin_configs():
        raise InputError(
            f'{network!r} is not a network. Use one of {format_list(known, 10)}, or the name of a built-in config.'
        )
    return builtin_configs()[name]


def read_manifest(data_dir: Path) -> Manifest:
    """Return the manifest of a prepared dataset, which must have a train split."""
    require_dataset(data_dir)
    if not (data_dir / MANIFEST).is_file():
        raise InputError(
            f'{data_dir} has no {MANIFEST}, so its classes and bands are not known. Run `mmrs prepare folder` on it.'
        )
    manifest = Manifest.load(data_dir)
    if 'train' not in manifest.splits:
        raise InputError(f'{data_dir} has no training scenes. Run `mmrs prepare` again with data for the train split.')
    return manifest


def choose_eval_split(data_dir: Path, manifest: Manifest) -> str:
    if 'val' in manifest.splits:
        return 'val'
    logger.warning(f'{data_dir} has no val scenes, so the model will be scored on the training scenes.')
    return 'train'


def dataset_settings(data_dir: Path, manifest: Manifest, **extra: Any) -> dict[str, Any]:
    """Return the settings that point the three dataloaders at a dataset, each with the ``extra`` ones."""
    eval_split, root = choose_eval_split(data_dir, manifest), os.path.abspath(data_dir)

    def dataloader(split: str) -> dict[str, Any]:
        return {'dataset': {'type': 'SceneDataset', 'data_root': root, 'bands': None, 'split': split, **extra}}

    return {
        'data_root': root,
        'default_data_root': root,
        'train_dataloader': dataloader('train'),
        'val_dataloader': dataloader(eval_split),
        'test_dataloader': dataloader(eval_split),
    }


def object_settings(objects: Sequence[int], **head: Any) -> dict[str, Any]:
    """Return the model settings that add an object head, if the dataset has any classes of objects."""
    if not objects:
        return {}
    reason = 'The dataset has objects, so a second head learns what separates them.'
    return {'type': 'ObjectEncoderDecoder', 'object_head': Commented({'type': 'ObjectHead', **head}, reason)}


def _describe_dataset(data_dir: Path, options: PatchOptions) -> tuple[Manifest, dict[str, Any]]:
    """Return the manifest of a prepared dataset or of mmseg's patches, and any settings that its dataset needs."""
    require_dataset(data_dir)
    if not (data_dir / MANIFEST).is_file():
        return describe_patches(data_dir, options)
    if options != PatchOptions():
        raise InputError(
            f'{data_dir} is prepared, so its classes are known. Leave out --dataset, --classes and --reduce-zero-label.'
        )
    return read_manifest(data_dir), {}


def make_dataset_config(network: str, data_dir: Path, encoder: Encoder | None, options: PatchOptions) -> dict[str, Any]:
    """Return what ``mmrs config`` writes: a built-in config with the dataset's classes, bands and normalisation."""
    base, (manifest, extra) = find_base_config(network), _describe_dataset(data_dir, options)
    config = load_config(base)
    settings = {'_base_': str(base), **dataset_settings(data_dir, manifest, **extra)}
    mean, std = round_statistics(manifest.band_mean), round_statistics(manifest.band_std)
    model: dict[str, Any] = {'backbone': {'in_channels': len(manifest.bands)}}
    if encoder:
        mean, std = encoder.normalisation(manifest)
        model = connect_encoder(config.model, encoder)
        image_size = config.model.data_preprocessor.size[0]
        model['backbone'] = {
            '_delete_': True,
            **encoder.backbone_cfg(manifest, **model['backbone'], image_size=image_size),
        }
        if config.optim_wrapper.optimizer.type == 'MuonAdamW':
            settings['optim_wrapper'] = {
                'paramwise_cfg': {'custom_keys': {'backbone.network': encoder.choose_lr_mult()}}
            }
    for head in filter(config.model.get, HEADS):
        model[head] = {**model.get(head, {}), 'num_classes': len(manifest.classes)}
    return {
        **settings,
        'model': {'data_preprocessor': {'mean': mean, 'std': std}, **model, **object_settings(manifest.objects)},
    }
