"""Giving a network its bands in one order, whichever loader read them.

mmseg's loaders give BGR and ours give the file's order, while ``bgr_to_rgb`` swaps whatever arrives. A
:class:`BandOrder` on the data preprocessor makes up the difference. The runner sets it. A checkpoint that needs it
holds it among its weights, since ``init_model`` and ``MMSegInferencer`` run none of our code but these hooks.
"""

from dataclasses import dataclass
from typing import Any

import torch
from mmseg.models import SegDataPreProcessor
from torch import Tensor, nn

from ..common.errors import logger
from ..common.private_torch import register_load_pre_hook

STATE_KEY = 'data_preprocessor.band_order'


@dataclass(frozen=True)
class BandOrder:
    """Where three bands are in the reverse of their file's order, as BGR is of RGB."""

    in_network: bool
    in_unmarked: bool | None = None  # in samples without ``in_file_order``; None leaves those to ``bgr_to_rgb``

    def to_tensor(self) -> Tensor:
        return torch.tensor([flag for flag in (self.in_network, self.in_unmarked) if flag is not None])

    @classmethod
    def from_tensor(cls, flags: Tensor) -> 'BandOrder':
        return cls(*flags.bool().tolist()[:2])


def swaps_bands(preprocessor: nn.Module) -> bool:
    """Return whether a preprocessor has ``bgr_to_rgb`` or ``rgb_to_bgr``, which each stack keeps under its own name."""
    return bool(getattr(preprocessor, 'channel_conversion', getattr(preprocessor, '_channel_conversion', False)))


def get_band_order(preprocessor: nn.Module) -> BandOrder | None:
    return getattr(preprocessor, 'band_order', None)


def _reorder_bands(preprocessor: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Any] | None:
    """Reverse the images that would otherwise leave the preprocessor in the wrong order."""
    order, data = preprocessor.band_order, args[0] if args else kwargs['data']

    def is_wrong(image: Tensor, sample: Any) -> bool:
        in_file_order = None if sample is None else sample.get('in_file_order')
        is_reversed = order.in_unmarked if in_file_order is None else not in_file_order
        return (
            len(image) == 3 and is_reversed is not None and is_reversed ^ swaps_bands(preprocessor) != order.in_network
        )

    wrong = list(map(is_wrong, data['inputs'], data.get('data_samples') or [None] * len(data['inputs'])))
    if not any(wrong):
        return None
    images = preprocessor.cast_data(data['inputs'])  # first, since a flipped copy would not be in pinned memory
    images = [image[[2, 1, 0]] if flips else image for image, flips in zip(images, wrong, strict=True)]
    data = {**data, 'inputs': images}
    return ((data, *args[1:]), kwargs) if args else (args, {**kwargs, 'data': data})


def set_band_order(preprocessor: Any, order: BandOrder) -> None:
    if get_band_order(preprocessor) is None:
        preprocessor.register_forward_pre_hook(_reorder_bands, with_kwargs=True)
    preprocessor.band_order = order


def _load_band_order(preprocessor: nn.Module, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
    if (flags := state.pop(f'{prefix}band_order', None)) is not None:
        set_band_order(preprocessor, BandOrder.from_tensor(flags))


def _warn_of_swap(preprocessor: Any, args: tuple[Any, ...]) -> None:
    """Warn once if our loaders' images are swapped, with no runner or checkpoint to say whether that is meant."""
    samples = args[0].get('data_samples') if args else None
    if not samples or get_band_order(preprocessor) or hasattr(preprocessor, 'has_warned'):
        return
    if samples[0].get('in_file_order') and len(args[0]['inputs'][0]) == 3:
        preprocessor.has_warned = True
        logger.warning(
            "The data preprocessor swaps bands that are already in the file's order, so the network sees BGR. Unless "
            "its weights were trained so, set bgr_to_rgb=False, or train with runner_type='SceneRunner'."
        )


def _watch_preprocessor(parent: nn.Module, name: str, module: Any) -> None:
    """Let a segmentor's preprocessor load a band order. Nothing changes for a checkpoint that has none."""
    if name != 'data_preprocessor' or not isinstance(module, SegDataPreProcessor):
        return
    register_load_pre_hook(module, _load_band_order)
    if swaps_bands(module):
        module.register_forward_pre_hook(_warn_of_swap)


nn.modules.module.register_module_module_registration_hook(_watch_preprocessor)
