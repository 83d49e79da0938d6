"""Checks that a model's backbone, neck and head fit each other, with errors that name the setting to change."""

from collections.abc import Sequence

from torch import Tensor, nn

from ...common.errors import InputError, plural


def as_channel_list(owner: nn.Module, in_channels: object, minimum: int = 1) -> list[int]:
    """Return ``in_channels`` as a list, which must have at least ``minimum`` entries."""
    widths = [in_channels] if isinstance(in_channels, int) else in_channels
    if not isinstance(widths, Sequence) or len(widths) < minimum:
        raise InputError(
            f'{type(owner).__name__} has in_channels={in_channels}, but needs the channels of at least '
            f'{plural(minimum, "feature map")}, finest first.'
        )
    return list(widths)


def require_length(owner: nn.Module, name: str, values: Sequence[object], length: int, explanation: str) -> None:
    if len(values) != length:
        raise InputError(
            f'{type(owner).__name__} has {name}={list(values)}, but needs {plural(length, "value")}: {explanation}.'
        )


def check_widths(owner: nn.Module, feats: Sequence[Tensor], in_channels: Sequence[int]) -> None:
    found = [int(x.shape[1]) for x in feats]
    if found != list(in_channels):
        raise InputError(
            f'{type(owner).__name__} has in_channels={list(in_channels)}, but the part before it gives '
            f"feature maps with {found} channels. Set in_channels to match, or change that part's out_indices."
        )


def select_feats(head: nn.Module, feats: Sequence[Tensor], in_index: Sequence[int]) -> list[Tensor]:
    if any(not -len(feats) <= index < len(feats) for index in in_index):
        raise InputError(
            f'{type(head).__name__} reads the feature maps in_index={list(in_index)}, but the part before it '
            f'gives {len(feats)}, with {[int(x.shape[1]) for x in feats]} channels. '
            'Set in_channels and in_index to match.'
        )
    return [feats[index] for index in in_index]


def check_bands(owner: nn.Module, image: Tensor, in_channels: int) -> None:
    if int(image.shape[1]) != in_channels:
        raise InputError(
            f'{type(owner).__name__} has in_channels={in_channels}, but the image has '
            f"{plural(int(image.shape[1]), 'band')}. Set the backbone's in_channels to the number of bands."
        )
