"""The one loader of pretrained weights: it fetches them, converts them, judges them, and only then loads them."""

import logging
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from mmengine.logging import print_log
from torch import nn

from ...common.advice import advise
from ...common.errors import InputError, format_list, plural
from ...common.files import PathLike
from .bands import TrainedBands
from .download import FetchError
from .inputs import ModelInput
from .matching import MIN_LOADED_FRACTION, advise_scratch, match_weights
from .source import PretrainedFile, read_pretrained
from .timm_weights import is_timm_name, read_timm_weights

# The runner sets this, since mmengine hands an initialiser nothing but the module.
MODEL_INPUT: ContextVar[ModelInput | None] = ContextVar('model_input', default=None)


def read_weights(checkpoint: str, mirrors: Sequence[str] = ()) -> PretrainedFile:
    """Fetch and read weights from any source, timm's own names included."""
    return read_timm_weights(checkpoint) if is_timm_name(checkpoint) else read_pretrained(checkpoint, mirrors)


def _as_words(value: Sequence[str]) -> list[str]:
    """Return a config's list of words. ``--cfg-options`` gives a list of one as a plain string."""
    return [value] if isinstance(value, str) else [str(word) for word in value]


def _find_model_input(module: nn.Module, input_bands: Sequence[str] | None) -> ModelInput:
    model_input = MODEL_INPUT.get() or ModelInput()
    if input_bands is None:
        return model_input
    bands = _as_words(input_bands)
    counts = (getattr(part, 'in_channels', None) for part in module.modules())
    if (count := next((each for each in counts if isinstance(each, int)), len(bands))) != len(bands):
        raise InputError(
            f"{type(module).__name__} takes {plural(count, 'band')}, but the init_cfg's input_bands names "
            f'{len(bands)}: {format_list(bands, 20)}. Name each band of the data, in order.'
        )
    return replace(model_input, bands=bands, is_reversed=False)


def load_pretrained(
    module: nn.Module,
    checkpoint: PathLike,
    prefix: str = '',
    min_share: float = MIN_LOADED_FRACTION,
    *,
    mirrors: Sequence[str] = (),
    not_pretrained: Sequence[str] = (),
    bands: Sequence[str] | None = None,
    mean: Sequence[float] | float | None = None,
    std: Sequence[float] | float | None = None,
    input_bands: Sequence[str] | None = None,
) -> float:
    """Load pretrained weights from any library's layout, adapting them to the module's bands, patches and windows.

    Args:
        module: A backbone. ResNets, Swins, CSWins and ViTs take other libraries' layouts; any other takes its own.
        checkpoint: A file or folder, an http(s) URL, a hub's name such as 'hf://timm/resnet50.a1_in1k', or a name that
            mmengine knows, such as 'open-mmlab://resnet50_v1c'.
        prefix: Load only the weights under this name. By default it is found, and is 'backbone.' if the file has that.
        min_share: The minimum fraction of the parameters that the file must cover. The default applies only to a
            network of no known family. Below the default, a missing part is a warning, and not an error.
        mirrors: Sources of the same weights, in the order to try them. They count only if ``checkpoint`` is one.
        not_pretrained: Prefixes of the module's layers that stay as initialised, such as 'stem' or 'layer4'.
        bands: The names of the bands that the weights were trained on, in order. Three default to red, green and blue.
        mean: The mean that training subtracted from all of ``bands``, or from each, in the imagery's units.
        std: What training then divided by. The runner checks both against the data preprocessor.
        input_bands: The names of the module's bands, in order. In the runner, the default is the dataset's.

    Returns:
        The fraction of the module's parameters that were loaded.

    Raises:
        InputError: If the file cannot be read, lacks a part of the module, or is of a network that computes something
            else. Nothing is loaded then.
    """
    trained, model_input = TrainedBands.parse(bands, mean, std), _find_model_input(module, input_bands)
    try:
        file = read_weights(str(checkpoint), _as_words(mirrors))
    except FetchError as error:
        key = model_input.config_keys.get(module)
        option = advise(
            f'--cfg-options {key}.init_cfg.checkpoint=FILE' if key else 'init_cfg.checkpoint, with --cfg-options',
            '--weights FILE',
            'init_cfg.checkpoint',
        )
        is_listed = not mirrors or str(checkpoint) in _as_words(mirrors)
        skipped = '' if is_listed else " The init_cfg's mirrors do not list this checkpoint, so they were not tried."
        raise FetchError(f'{error}{skipped} You can give a local copy as {option}. {advise_scratch()}') from error
    match = match_weights(module, file, model_input, trained, prefix, _as_words(not_pretrained), min_share)
    module.load_state_dict(match.state, strict=False)
    summary = f'{type(module).__name__}: {match.fraction:.1%} of the parameters loaded from {file.source}'
    print_log('; '.join([summary, *match.notes]), 'current')
    for warning in match.warnings:
        print_log(warning, 'current', logging.WARNING)
    return match.fraction


def convert_pretrained_cfg(init_cfg: Any) -> Any:
    """Turn a 'Pretrained' ``init_cfg`` into 'ImageNetWeights'. mmengine's loader would silently match no key."""
    if isinstance(init_cfg, list):
        return [convert_pretrained_cfg(entry) for entry in init_cfg]
    if isinstance(init_cfg, dict) and init_cfg.get('type') == 'Pretrained':
        return {**{key: value for key, value in init_cfg.items() if key != 'map_location'}, 'type': 'ImageNetWeights'}
    return init_cfg


def check_dual_encoder_init_cfg(init_cfg: Any, *parts: str) -> Any:
    """Return a dual encoder's ``init_cfg``, or raise if it names a checkpoint without a ``prefix``.

    A dual encoder has no ImageNet counterpart. Only a trained model's backbone, selected by a prefix, fits it.
    """
    if isinstance(init_cfg, dict) and init_cfg.get('checkpoint') and not init_cfg.get('prefix'):
        keys = ' and '.join(f'backbone.{part}.init_cfg' for part in parts)
        raise InputError(
            f'This backbone has several encoders. Give ImageNet weights in {keys}, '
            "or add prefix='backbone.' to load the backbone of a trained model."
        )
    return init_cfg
