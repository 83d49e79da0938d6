"""One of our configs, pointed at a prepared dataset."""

from pathlib import Path
from typing import Any

from ..common.config import NANO_CONFIGS, PAPER_CONFIGS, builtin_configs, load_config
from ..common.errors import InputError, format_list, logger
from ..datasets.catalog import require_dataset
from ..datasets.manifest import MANIFEST, Manifest
from .encoders import Encoder, encoder_normalisation, fitted_to_encoder, rounded

HEADS = ('decode_head', 'auxiliary_head')


def base_config(network: str) -> Path:
    known = {**PAPER_CONFIGS, **{f'{name}_nano': config for name, config in NANO_CONFIGS.items()}}
    simplified = {name.replace('_', ''): config for name, config in known.items()}
    name = simplified.get(network.lower().replace('-', '').replace('_', ''), network)
    if name not in builtin_configs():
        raise InputError(
            f'{network!r} is not a network. Use one of {format_list(known, 10)}, or the name of one of our configs.'
        )
    return builtin_configs()[name]


def read_dataset(data_dir: Path) -> Manifest:
    require_dataset(data_dir)
    if not (data_dir / MANIFEST).is_file():
        raise InputError(
            f'{data_dir} has no {MANIFEST}, so its classes and bands are not known. Run `mmrs prepare folder` on it.'
        )
    manifest = Manifest.load(data_dir)
    if 'train' not in manifest.splits:
        raise InputError(f'{data_dir} has no training scenes. Prepare some.')
    return manifest


def dataset_settings(data_dir: Path, manifest: Manifest) -> dict[str, Any]:
    scored = 'val' if 'val' in manifest.splits else 'train'
    if scored == 'train':
        logger.warning(f'{data_dir} has no val scenes, so this config scores on the training scenes.')
    root = str(data_dir.resolve())

    def loader(split: str) -> dict[str, Any]:
        return {'dataset': {'type': 'SceneDataset', 'data_root': root, 'bands': None, 'split': split}}

    return {
        'data_root': root,
        'default_data_root': root,
        'train_dataloader': loader('train'),
        'val_dataloader': loader(scored),
        'test_dataloader': loader(scored),
    }


def own_data_settings(network: str, data_dir: Path, encoder: Encoder | None) -> dict[str, Any]:
    base, manifest = base_config(network), read_dataset(data_dir)
    config = load_config(base)
    settings = {'_base_': str(base), **dataset_settings(data_dir, manifest)}
    mean, std = rounded(manifest.band_mean), rounded(manifest.band_std)
    model: dict[str, Any] = {'backbone': {'in_channels': len(manifest.bands)}}
    if encoder:
        mean, std = encoder_normalisation(manifest, encoder.name)
        model = fitted_to_encoder(config.model, encoder)
        image_size = config.model.data_preprocessor.size[0]
        model['backbone'] = {'_delete_': True, **encoder.backbone(manifest, **model['backbone'], image_size=image_size)}
        if config.optim_wrapper.optimizer.type == 'MuonAdamW':
            settings['optim_wrapper'] = {
                'paramwise_cfg': {'custom_keys': {'backbone.network': encoder.learning_rate()}}
            }
    for head in filter(config.model.get, HEADS):
        model[head] = {**model.get(head, {}), 'num_classes': len(manifest.classes)}
    return {**settings, 'model': {'data_preprocessor': {'mean': mean, 'std': std}, **model}}
