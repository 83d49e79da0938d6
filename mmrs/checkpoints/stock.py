"""What the checkpoints and configs of mmseg 0.x and 1.x say outside the model: its classes and its test pipeline."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..common.config import nested_dicts, type_name
from ..geo.bands import Band
from ..matching.description import ImageryDescription
from .card import ANY_DTYPE, ModelCard

Step = Mapping[str, Any]
# These load, pack or pad. A flip in a test pipeline happens only under test-time augmentation.
_NEUTRAL_PREFIXES = ('Load', 'Pack', 'FromBGRArray', 'RestoreScene', 'Collect', 'ImageToTensor', 'ToTensor')
_NEUTRAL_PREFIXES += ('DefaultFormatBundle', 'Pad', 'RandomFlip', 'ResizeToMultiple')  # type: ignore[assignment]
_RASTER_LOADERS = ('LoadSingleRSImageFromFile', 'LoadMultipleRSImageFromFile')
_PATCH_DATASETS = {
    'PotsdamDataset',
    'ISPRSDataset',
    'iSAIDDataset',
    'LoveDADataset',
}  # whose Resize is to their own size


def read_dataset_meta(meta: Mapping[str, Any]) -> dict[str, Any]:
    """Return the metainfo of a checkpoint's dataset. mmseg 0.x has only CLASSES and PALETTE."""
    old = {'classes': meta.get('CLASSES'), 'palette': meta.get('PALETTE')}
    found = {
        **{key: value for key, value in old.items() if isinstance(value, list | tuple)},
        **(meta.get('dataset_meta') or {}),
    }
    if 'palette' in found and len(found['palette'] or ()) != len(found.get('classes') or ()):
        del found['palette']
    return found


def _find_test_dataset(config: Mapping[str, Any]) -> Mapping[str, Any]:
    loaders = [config.get('test_dataloader'), (config.get('data') or {}).get('test')]
    return next((part for part in nested_dicts(loaders) if part.get('pipeline')), {})


def _list_test_steps(config: Mapping[str, Any]) -> Iterator[Step]:
    """Yield the test pipeline's steps. Those in 0.x's MultiScaleFlipAug get its unaugmented scale."""
    for step in _find_test_dataset(config).get('pipeline') or config.get('test_pipeline') or ():
        if not isinstance(step, Mapping):
            continue
        if type_name(step) != 'MultiScaleFlipAug':
            yield step
            continue
        scale = step.get('img_scale') or step.get('scales')
        scale = scale[0] if scale and isinstance(scale[0], list | tuple) else scale
        ratios = step.get('img_ratios') or step.get('scale_factor') or [1]
        ratios = ratios if isinstance(ratios, list | tuple) else [ratios]
        ratio = 1 if 1 in ratios else ratios[0]
        size = {'scale': [int(side * ratio) for side in scale]} if scale else {'scale_factor': ratio}
        for inner in step.get('transforms') or ():
            yield {**inner, **size} if type_name(inner) == 'Resize' else inner


def _normalises(model_cfg: Mapping[str, Any]) -> bool:
    return bool((model_cfg.get('data_preprocessor') or {}).get('mean'))


def add_pipeline_settings(model_cfg: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's config with what mmseg 0.x keeps outside it: the normalisation, and at first ``test_cfg``."""
    completed = dict(model_cfg)
    if not completed.get('test_cfg') and 'mode' in (config.get('test_cfg') or {}):
        completed['test_cfg'] = dict(config['test_cfg'])
    steps = [step for step in _list_test_steps(config) if type_name(step) == 'Normalize']
    settings = steps[0] if steps else config.get('img_norm_cfg')
    if settings and not _normalises(model_cfg):
        preprocessor = {'type': 'SegDataPreProcessor', **(model_cfg.get('data_preprocessor') or {})}
        swaps = bool(preprocessor.pop('bgr_to_rgb', False)) != bool(settings.get('to_rgb', True))
        statistics = {key: list(settings[key]) for key in ('mean', 'std')}
        completed['data_preprocessor'] = {**preprocessor, **statistics, 'bgr_to_rgb': swaps}
    return completed


def add_loader(card: ModelCard, config: Mapping[str, Any]) -> ModelCard:
    """Return a stock model's card with what its loader and dataset say against 8-bit RGB that is loaded as BGR."""
    loader = next(_list_test_steps(config), {})
    keeps_file = type_name(loader) in _RASTER_LOADERS or loader.get('imdecode_backend') == 'tifffile'
    if keeps_file and len(card.bands) == 3:
        card = replace(card, reverse_bands=not card.reverse_bands, mean=card.mean[::-1], std=card.std[::-1])
    if keeps_file and not 1 < max(card.mean) <= 255 and max(card.std) != 1:
        lows, highs = (
            [mean + 3 * sign * std for mean, std in zip(card.mean, card.std, strict=True)] for sign in (-1, 1)
        )
        return replace(card, dtype=ANY_DTYPE, value_range=[min(lows), max(highs)], imagery=None)
    if type_name(loader) == 'LoadImageFromFile' and len(card.bands) == 4 and not keeps_file:  # OpenCV gives BGRA
        bands = [Band(name, number, is_guess=True) for name, number in zip('BGR', (3, 2, 1), strict=True)]
        return replace(card, imagery=ImageryDescription([*bands, Band('band4', 4)], band_count=4).to_dict())
    if type_name(_find_test_dataset(config)) == 'ISPRSDataset' and (photos := card.description):  # Vaihingen's IR, R, G
        unnamed = [Band(f'band{band.number}', band.number) for band in photos.bands]
        return replace(card, imagery=replace(photos, bands=unnamed).to_dict())
    return card


def add_pipeline_steps(card: ModelCard, config: Mapping[str, Any], can_resize: bool) -> ModelCard:
    """Return the card with the steps of the config's test pipeline that prediction leaves out, and its Resize."""
    model_cfg, skipped, resize = config.get('model') or {}, [], None
    has_own_normalisation = _normalises(model_cfg) or _normalises(config)
    is_whole = (model_cfg.get('test_cfg') or config.get('test_cfg') or {}).get('mode', 'whole') == 'whole'
    for step in _list_test_steps(config):
        name, scale = type_name(step), step.get('scale') or step.get('img_scale')
        if name.startswith(_NEUTRAL_PREFIXES) or (name == 'Normalize' and not has_own_normalisation):
            continue
        if name != 'Resize':
            skipped.append(name)
        elif scale or step.get('scale_factor') not in (None, 1):
            scale, factor = [scale] * 2 if isinstance(scale, int) else scale and list(scale), step.get('scale_factor')
            skipped.append(f'Resize to {scale[0]} x {scale[1]}' if scale else f'Resize by {factor}')
            is_known = scale or isinstance(factor, int | float)
            if can_resize and is_whole and is_known and type_name(_find_test_dataset(config)) not in _PATCH_DATASETS:
                resize = {
                    'step': skipped[-1],
                    'scale': scale,
                    'factor': factor,
                    'keep_ratio': bool(step.get('keep_ratio')),
                }
    return replace(card, skipped_steps=skipped, resize=resize)
