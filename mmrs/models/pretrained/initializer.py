"""The loader as an ``init_cfg`` type, and what makes mmengine's and mmseg's modules keep what it loads."""

import functools
import inspect
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from mmengine.logging import print_log
from mmengine.model import BaseModule
from mmengine.registry import WEIGHT_INITIALIZERS
from mmseg.models import SwinTransformer
from torch import nn

from ...common.errors import InputError, format_list
from ...common.safe_load import extract_state_dict, is_safetensors, load_torch_file
from .download import FetchError, fetch_weights
from .hub import parse_hub_name
from .inputs import ModelInput
from .loading import MODEL_INPUT, convert_pretrained_cfg, load_pretrained
from .matching import MIN_LOADED_FRACTION, advise_scratch
from .timm_weights import is_timm_name

_TYPES = ('Pretrained', 'ImageNetWeights')


@WEIGHT_INITIALIZERS.register_module()
class ImageNetWeights:
    """An initialiser that runs :func:`load_pretrained`: ``init_cfg=dict(type='ImageNetWeights', checkpoint=...)``.

    Args:
        checkpoint: A file or folder, an http(s) URL, a hub's name such as 'hf://timm/resnet50.a1_in1k', or a name that
            mmengine knows, such as 'open-mmlab://resnet50_v1c'.
        prefix: Load only the weights under this name. By default it is found, and is 'backbone.' if the file has that.
        min_share: The minimum fraction of the parameters that the file must cover. The default applies only to a
            network of no known family. Below the default, a missing part is a warning, and not an error.
        **options: The keyword arguments of :func:`load_pretrained`: ``mirrors``, ``not_pretrained``, ``bands``,
            ``mean``, ``std`` and ``input_bands``.
    """

    def __init__(
        self, checkpoint: str, prefix: str | None = None, min_share: float = MIN_LOADED_FRACTION, **options: Any
    ) -> None:
        known = list(inspect.signature(load_pretrained).parameters)[1:]
        if unknown := [name for name in options if name not in known]:
            raise InputError(
                f'ImageNetWeights does not take {format_list(unknown)}. It takes {format_list(known, 20)}.'
            )
        self.checkpoint, self.prefix, self.min_share = checkpoint, prefix or '', min_share
        self.options = {name: value for name, value in options.items() if value is not None}

    @classmethod
    def from_cfg(cls, entry: Mapping[str, Any]) -> 'ImageNetWeights':
        return cls(**{key: value for key, value in entry.items() if key not in ('type', 'map_location', '_scope_')})

    def load(self, module: Any) -> None:
        load_pretrained(module, self.checkpoint, self.prefix, self.min_share, **self.options)
        module.has_pretrained_weights = True

    def __call__(self, module: Any) -> None:
        # mmengine initialises the children after any type but its own 'Pretrained', which would overwrite them.
        for child in module.children():
            if hasattr(child, 'init_weights') and not getattr(child, 'is_init', False):
                child.init_weights()
                child.is_init = True
        self.load(module)
        if type(module).__module__.startswith('mmpretrain.'):  # these go on to reset layers, unless they see this type
            module.init_cfg = {'type': 'Pretrained', 'checkpoint': self.checkpoint}


def pretrained_entries(init_cfg: Any, types: Sequence[str | None] = (*_TYPES, None)) -> list[Any]:
    """Return the entries of an ``init_cfg`` that name a checkpoint."""
    entries = init_cfg if isinstance(init_cfg, list | tuple) else [init_cfg]
    return [
        each for each in entries if isinstance(each, Mapping) and each.get('checkpoint') and each.get('type') in types
    ]


def restore_init_cfg(backbone: Any, settings: Mapping[str, Any]) -> None:
    """Give a backbone the ``ImageNetWeights`` in its config, if it took that ``init_cfg`` and did not keep it."""
    entries = pretrained_entries(settings.get('init_cfg'), ['ImageNetWeights'])
    if entries and not any(pretrained_entries(getattr(part, 'init_cfg', None)) for part in backbone.modules()):
        backbone.init_cfg = entries


def _honour_our_type(backbone: Any) -> None:
    """Make a stock backbone that reads any ``init_cfg`` as 'Pretrained' run ours. It would match no key, in silence."""
    stock = backbone.init_weights

    @functools.wraps(stock)
    def init_weights(self: Any) -> None:
        (BaseModule.init_weights if pretrained_entries(self.init_cfg, ['ImageNetWeights']) else stock)(self)

    backbone.init_weights = init_weights


_honour_our_type(SwinTransformer)


def _is_beyond_mmengine(source: str) -> bool:
    """Tell whether mmengine cannot read a source, so that no stock config can depend on how it is loaded."""
    path = Path(source).expanduser()
    if os.path.exists(path):  # Path.exists raises for a long URL
        return path.is_dir() or is_safetensors(path)
    return source.endswith('.safetensors') or parse_hub_name(source) is not None or is_timm_name(source)


def _warn_of_random_stem(module: nn.Module, source: str, content: dict[str, Any]) -> None:
    stem = next((part.weight.detach().cpu() for part in module.modules() if isinstance(part, nn.Conv2d)), None)
    try:
        candidates = extract_state_dict(content, source).values()
    except InputError:  # the backbone reads a layout of its own
        return
    if stem is not None and not any(torch.equal(stem, value.to(stem.dtype)) for value in candidates):
        message = (
            f"{type(module).__name__} did not take its stem from {source}: mmengine's type 'Pretrained' skips what "
            "has another name or shape. With type='ImageNetWeights', the weights are converted and checked."
        )
        print_log(message, 'current', logging.WARNING)


def _describe_input(model: nn.Module, bands: Sequence[str], is_reversed: bool) -> ModelInput:
    preprocessor = getattr(model, 'data_preprocessor', None)
    mean, std = (
        [float(f'{value:.7g}') for value in values.flatten().tolist()] if torch.is_tensor(values) else []
        for values in (getattr(preprocessor, name, None) for name in ('mean', 'std'))
    )
    if preprocessor is not None:  # it may have one value for all bands, or not normalise at all
        mean, std = (each * len(bands) if len(each) == 1 else each for each in (mean or [0.0], std or [1.0]))
    # SSDT builds each of its streams from the one config 'swin'.
    keys = {part: re.sub(r'streams\.\d+$', 'swin', f'model.{path}'.rstrip('.')) for path, part in model.named_modules()}
    return ModelInput(bands[::-1] if is_reversed else bands, mean, std, is_reversed, keys)


@contextmanager
def pretrained_init(
    model: nn.Module, bands: Sequence[str] = (), is_reversed: bool = False
) -> Iterator[Callable[[str], dict[str, Any]]]:
    """Tell the loader about the model's data while ``init_weights`` runs, and yield a safe reader for mmengine's.

    ``bands`` are the dataset's, in file order, and ``is_reversed`` says that the network gets them in reverse.
    """
    modules: list[Any] = [part for part in model.modules() if pretrained_entries(getattr(part, 'init_cfg', None))]
    for module in modules:
        if any(
            _is_beyond_mmengine(str(each['checkpoint'])) for each in pretrained_entries(module.init_cfg, _TYPES[:1])
        ):
            module.init_cfg = convert_pretrained_cfg(module.init_cfg)
    contents: dict[str, dict[str, Any]] = {}

    def read(source: str) -> dict[str, Any]:
        try:
            contents[source] = load_torch_file(fetch_weights(source))
        except FetchError as error:
            raise FetchError(f'{error} {advise_scratch()}') from error
        return contents[source]

    token = MODEL_INPUT.set(_describe_input(model, bands, is_reversed))
    try:
        yield read
        for module in modules:
            if getattr(module, 'has_pretrained_weights', False):
                continue
            for entry in pretrained_entries(module.init_cfg):
                if entry.get('type') == 'ImageNetWeights':  # its own init_weights has ignored the init_cfg
                    ImageNetWeights.from_cfg(entry).load(module)
                elif entry['checkpoint'] in contents:
                    _warn_of_random_stem(module, entry['checkpoint'], contents[entry['checkpoint']])
    finally:
        MODEL_INPUT.reset(token)
