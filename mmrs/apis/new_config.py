"""Writing a config for a user's own prepared data."""

from pathlib import Path

from ..common.configs import NANO_CONFIGS, PAPER_CONFIGS, load_config, shipped_configs
from ..common.errors import InputError, listing, logger
from ..common.files import refuse_overwrite, write_text
from ..datasets.catalog import require_dataset
from ..datasets.manifest import MANIFEST, Manifest


def _quoted(text: object) -> str:
    """A Python literal in which mmengine finds no ``{{ }}`` template, and no name of a base."""
    return ascii(str(text)).replace('{', r'\x7b').replace('}', r'\x7d')


def _base_config(network: str) -> Path:
    known = {**PAPER_CONFIGS, **{f'{name}_nano': config for name, config in NANO_CONFIGS.items()}}
    simplified = {name.replace('_', ''): config for name, config in known.items()}
    name = simplified.get(network.lower().replace('-', '').replace('_', ''), network)
    if name not in shipped_configs():
        raise InputError(
            f'{network!r} is not a network. Use one of {listing(known, 10)}, or the name of one of our configs.'
        )
    return shipped_configs()[name]


def write_config(network: str, data_dir: Path, out: Path, overwrite: bool = False) -> None:
    base = _base_config(network)
    if out.suffix != '.py':
        raise InputError(f'--out {out} must end in .py.')
    refuse_overwrite(out, overwrite)
    require_dataset(data_dir)
    if not (data_dir / MANIFEST).is_file():
        raise InputError(
            f'{data_dir} has no {MANIFEST}, so its classes and bands are not known. Run `mmrs prepare folder` on it.'
        )
    about = Manifest.load(data_dir)
    if 'train' not in about.splits:
        raise InputError(f'{data_dir} has no training scenes. Prepare some.')
    scored = 'val' if 'val' in about.splits else 'train'
    if scored == 'train':
        logger.warning(f'{data_dir} has no val scenes, so this config scores on the training scenes.')
    model = load_config(base).model
    heads = [head for head in ('decode_head', 'auxiliary_head') if model.get(head)]
    mean, std = ([float(f'{value:.7g}') for value in values] for values in (about.band_mean, about.band_std))
    lines = [
        f'_base_ = {_quoted(base)}',
        '',
        f'data_root = default_data_root = {_quoted(data_dir.resolve())}',
        "dataset = dict(type='SceneDataset', data_root=data_root, bands=None)",
        "train_dataloader = dict(dataset=dict(dataset, split='train'))",
        f"val_dataloader = test_dataloader = dict(dataset=dict(dataset, split='{scored}'))",
        '',
        'model = dict(',
        f'    data_preprocessor=dict(mean={mean}, std={std}),',
        f'    backbone=dict(in_channels={len(about.bands)}),',
        *(f'    {head}=dict(num_classes={len(about.classes)}),' for head in heads),
        ')',
    ]
    write_text(out, '\n'.join(lines) + '\n')
