"""Working out a run's band order from its loaders, its data preprocessor and its checkpoint."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from mmengine.config import Config
from mmengine.dataset import Compose
from mmengine.runner import Runner
from mmseg.models import SegDataPreProcessor
from mmseg.registry import TRANSFORMS

from ..checkpoints.builder import model_config, recorded_model_config
from ..checkpoints.card import ModelCard
from ..checkpoints.format import Checkpoint
from ..common.config import DATALOADERS, nested_dicts, type_name
from ..common.errors import InputError, format_list
from ..datasets.pipelines import is_users_own, measure_reversal
from ..datasets.wrappers import is_scene_config, list_members, merge_metainfo
from ..models.band_order import STATE_KEY, BandOrder, get_band_order, set_band_order, swaps_bands
from ..models.data_preprocessor import ScenePreProcessor

Pipeline = Sequence[Mapping[str, Any]]

_OUR_LOADERS = {'LoadScene', 'LoadRandomWindow', 'FromBGRArray'}
_FILE_ORDER_LOADERS = {*_OUR_LOADERS, 'LoadSingleRSImageFromFile', 'LoadMultipleRSImageFromFile'}
_IMAGENET_BGR_MEAN = (103.53, 116.28, 123.675)


def _get_preprocessor(runner: Runner) -> Any:
    return next((module for module in runner.model.modules() if isinstance(module, SegDataPreProcessor)), None)


def is_stock_run(runner: Runner) -> bool:
    """Return whether the data reaches the network through none of our datasets, loaders or preprocessor."""
    parts = nested_dicts([runner.cfg.get(name) for name in DATALOADERS])
    has_our_data = any(is_scene_config(part) or type_name(part) in _OUR_LOADERS for part in parts)
    return not has_our_data and not isinstance(_get_preprocessor(runner), ScenePreProcessor)


def _list_loading_datasets(dataloader: Any) -> list[dict[str, Any]]:
    """Return the configs of the datasets that load images, from inside any wrappers."""
    return [part for part in nested_dicts(dataloader) if part.get('pipeline') and 'dataset' not in part]


def _guess_reversal(pipeline: Pipeline) -> bool:
    """Return whether a pipeline gives BGR, from its names alone. A loader that is not known is taken to be mmseg's."""
    if any(type_name(step) in _FILE_ORDER_LOADERS for step in pipeline):
        return False
    return pipeline[0].get('imdecode_backend') != 'tifffile'


def _guess_training_reversal(config: Any) -> bool | None:
    """Return whether a config's network saw reversed bands if nothing corrected them, or None if it does not say."""
    datasets = _list_loading_datasets(config.get('train_dataloader'))
    if not datasets or not isinstance(config.get('model'), Mapping):
        return None
    preprocessor = config['model'].get('data_preprocessor') or config.get('data_preprocessor') or {}
    swaps = bool(preprocessor.get('bgr_to_rgb') or preprocessor.get('rgb_to_bgr'))
    return _guess_reversal(datasets[0]['pipeline']) != swaps


def _find_reversal(pipeline: Pipeline, dataset: Any) -> bool | None:
    """Return whether a pipeline gives BGR. A user's own loader is tried on an image of ``dataset``."""
    kinds = [TRANSFORMS.get(step['type']) if isinstance(step['type'], str) else step['type'] for step in pipeline[:2]]
    if any(type_name(step) in _OUR_LOADERS for step in pipeline) or not any(map(is_users_own, filter(None, kinds))):
        return _guess_reversal(pipeline)
    with suppress(InputError, KeyError, AttributeError):  # the files are no rasters, or the loader needs other keys
        return measure_reversal(Compose(pipeline).transforms, list_members(dataset)[0].get_data_info(0))
    return None


def _list_unmarked_pipelines(config: Config, stages: Sequence[str]) -> Iterator[tuple[str, Pipeline]]:
    """Yield the pipelines whose samples do not say which order they are in, by their place in the config."""

    def marks(pipeline: Pipeline) -> bool:
        return any('in_file_order' in step.get('meta_keys', ()) for step in pipeline)

    for stage in stages:
        for dataset in _list_loading_datasets(config.get(f'{stage}_dataloader')):
            pipeline = dataset['pipeline']
            is_packed = any('Pack' in type_name(step) for step in nested_dicts(pipeline))
            # A scene dataset marks what it has packed, but MMSegInferencer takes the test pipeline out of it.
            if not marks(pipeline) and (stage == 'test' or not (is_scene_config(dataset) and is_packed)):
                yield f'{stage}_dataloader', pipeline
    if config.get('test_pipeline') and not marks(config.test_pipeline):
        yield 'test_pipeline', config.test_pipeline


def _wants_bgr(config: Config) -> bool:
    """Return whether the config asks for BGR on purpose, as those with weights from Caffe do."""
    preprocessor = model_config(config)['data_preprocessor'] or {}
    mean = preprocessor.get('mean') or ()
    has_bgr_mean = len(mean) == 3 and np.allclose(mean, _IMAGENET_BGR_MEAN, atol=1e-3)
    return bool(has_bgr_mean or preprocessor.get('rgb_to_bgr')) and _guess_training_reversal(config) is not False


def match_band_order(runner: Runner, stage: str, dataset: Any) -> None:
    """Make every loader of the config give the network the same order. A stock config is left as it is."""
    preprocessor = _get_preprocessor(runner)
    if preprocessor is None or is_stock_run(runner):
        return
    stages = ('train', 'val', 'test') if stage == 'train' else (stage,)
    found = [(name, _find_reversal(steps, dataset)) for name, steps in _list_unmarked_pipelines(runner.cfg, stages)]
    bgr, rgb = ([name for name, is_reversed in found if is_reversed is value] for value in (True, False))
    if bgr and rgb and stage == 'train' and len(getattr(preprocessor, 'mean', 'RGB')) == 3:
        raise InputError(
            f'The images are loaded as BGR in {format_list(bgr)}, but in file order in {format_list(rgb)}, so the '
            'network would be trained on one order and used on the other. Begin these pipelines with the same loader.'
        )
    in_unmarked = next((is_reversed for _, is_reversed in found if is_reversed is not None), None)
    current = get_band_order(preprocessor)  # a checkpoint's, if one has been loaded
    set_band_order(preprocessor, BandOrder(current.in_network if current else _wants_bgr(runner.cfg), in_unmarked))


def _read_trained_reversal(runner: Runner, checkpoint: Checkpoint) -> bool | None:
    """Return whether a checkpoint's network was trained on reversed bands, or None if it does not say."""
    on_card = (checkpoint.meta.get('card') or {}).get('reverse_bands')
    if 'reverse_bands' in checkpoint.meta:
        return bool(checkpoint.meta['reverse_bands'])
    if STATE_KEY in checkpoint.weights:
        return BandOrder.from_tensor(checkpoint.weights[STATE_KEY]).in_network
    trained = None
    with suppress(InputError):
        config = checkpoint.config
        loaders = [dataset['pipeline'][0] for dataset in _list_loading_datasets(config.get('train_dataloader'))]
        if loaders and type_name(loaders[0]) in {*_FILE_ORDER_LOADERS, 'LoadImageFromFile'}:
            trained = _guess_training_reversal(config)
        elif 'data' in config and 'card' not in checkpoint.meta and (recorded := recorded_model_config(checkpoint)):
            trained = ModelCard.from_config(recorded, {}).reverse_bands  # mmseg 0.x
    if None not in (trained, on_card) and trained != on_card and len(checkpoint.meta['card']['bands']) == 3:
        runner.logger.warning(
            f'{checkpoint.path} was trained on another band order than its model card says. This run uses the order '
            'that it was trained on, but `mmrs predict` goes by the card. The checkpoints of a resumed run are right.'
        )
    return on_card if trained is None else trained


def restore_band_order(runner: Runner, checkpoint: Checkpoint) -> None:
    """Give the network the order that a checkpoint's weights were trained on."""
    preprocessor = _get_preprocessor(runner)
    if preprocessor is None:
        return
    saved = BandOrder.from_tensor(checkpoint.weights[STATE_KEY]) if STATE_KEY in checkpoint.weights else None
    if is_stock_run(runner):
        if saved:  # as under mmseg's runner, which would load it with the weights
            set_band_order(preprocessor, saved)
    elif (trained := _read_trained_reversal(runner, checkpoint)) is not None:
        current = get_band_order(preprocessor)
        if trained and current and not current.in_network and len(getattr(preprocessor, 'mean', 'RGB')) == 3:
            runner.logger.warning(
                f'{checkpoint.path} was trained on BGR, so this run gives the network that order too.'
            )
        known = [order.in_unmarked for order in (current, saved) if order]
        set_band_order(preprocessor, BandOrder(trained, next((flag for flag in known if flag is not None), None)))


def band_order_state(runner: Runner) -> dict[str, Any]:
    """Return what a checkpoint's weights must also hold for mmseg's inference: nothing, if the config is right."""
    preprocessor = _get_preprocessor(runner)
    order = get_band_order(preprocessor)
    if order is None:
        return {}
    arriving = {order.in_unmarked} - {None}
    if any('in_file_order' in part.get('meta_keys', ()) for part in nested_dicts(runner.cfg.to_dict())):
        arriving.add(False)
    is_right = all(bool(is_reversed) ^ swaps_bands(preprocessor) == order.in_network for is_reversed in arriving)
    return {} if is_right else {STATE_KEY: order.to_tensor()}


def build_card(runner: Runner, dataset: Any, **metainfo: Any) -> ModelCard:
    """Return the model card of a run on ``dataset``, with the band order that the network really gets.

    ``metainfo`` replaces entries of the dataset's.
    """
    card = ModelCard.from_config(model_config(runner.cfg), {**merge_metainfo(dataset), **metainfo})
    order = get_band_order(_get_preprocessor(runner))
    is_reversed = order.in_network if order else _guess_training_reversal(runner.cfg)
    if is_reversed in (None, card.reverse_bands) or len(card.bands) != 3:
        return card
    # The config's statistics are in the network's order, and the card's in the file's.
    return replace(card, reverse_bands=bool(is_reversed), mean=card.mean[::-1], std=card.std[::-1])
