"""Checking before a run that the model matches the dataset, and that its parts match each other."""

from typing import Any

import torch
from mmseg.datasets.transforms import PackSegInputs
from mmseg.models import EncoderDecoder
from torch import nn

from ..checkpoints.card import ModelCard
from ..common.errors import InputError, format_list, plural
from ..datasets.wrappers import list_members
from ..models.layers.wiring import check_widths, select_feats

_PROBE_SIZE = 64  # the side of the dummy image


def list_heads(model: nn.Module) -> list[Any]:
    """Return the decode heads and then the auxiliary heads."""
    heads: list[Any] = []
    for name in ('decode_head', 'auxiliary_head'):
        part = getattr(model, name, None)
        if isinstance(part, nn.ModuleList):
            heads += part
        elif part is not None:
            heads.append(part)
    return heads


def _check_head(head: Any, feats: tuple[torch.Tensor, ...]) -> None:
    indices = [head.in_index] if isinstance(head.in_index, int) else head.in_index
    selected = select_feats(head, feats, indices)
    if head.input_transform == 'resize_concat':
        selected = [torch.cat([x[:, :, :1, :1] for x in selected], 1)]
    check_widths(head, selected, [head.in_channels] if isinstance(head.in_channels, int) else head.in_channels)


def check_object_targets(model: nn.Module, dataset: Any) -> None:
    """Check that an object head has something to learn from, since its loss would be zero in silence."""
    if not hasattr(model, 'object_head'):
        return
    if not any(member.metainfo.get('objects') for member in list_members(dataset)):
        raise InputError(
            f'{type(model).__name__} learns to separate objects, but the training dataset has none. Run `mmrs prepare '
            "folder` again with --objects CLASS, or set the model's type to 'EncoderDecoder' and remove object_head."
        )
    steps = getattr(dataset, 'pipeline', None)  # a list in MultiImageMixDataset
    if isinstance(steps, list) and any(type(step) is PackSegInputs for step in steps):
        raise InputError(
            f"The pipeline of {type(dataset).__name__} drops the objects. Replace its 'PackSegInputs' with "
            "'PackObjectInputs'."
        )


def check_model_fits_data(model: EncoderDecoder, card: ModelCard) -> None:
    """Check the model's classes and bands against the dataset's, and the channels between backbone, neck and heads.

    This works for mmseg's modules as well as ours.
    """
    heads = [head for head in list_heads(model) if hasattr(head, 'in_index')]
    for head in heads:
        if head.num_classes != len(card.classes):
            raise InputError(
                f'{type(head).__name__} has num_classes={head.num_classes}, but the dataset has {len(card.classes)}: '
                f'{format_list(card.classes)}. Set num_classes, or write a config for this data with `mmrs config`.'
            )
    first_conv = next((module for module in model.modules() if isinstance(module, nn.Conv2d)), None)
    if first_conv and first_conv.in_channels != len(card.bands):
        raise InputError(
            f'The backbone takes {plural(first_conv.in_channels, "band")}, but the dataset has {len(card.bands)}: '
            f'{format_list(card.bands)}. Set its in_channels, or write a config for this data with `mmrs config`.'
        )
    if first_conv is None or not hasattr(model, 'backbone'):
        return
    was_training = model.training
    model.eval()
    with torch.no_grad():
        feats = model.backbone(first_conv.weight.new_zeros(1, first_conv.in_channels, _PROBE_SIZE, _PROBE_SIZE))
        if neck := getattr(model, 'neck', None):
            if isinstance(getattr(neck, 'in_channels', None), list | tuple):
                check_widths(neck, feats, neck.in_channels)
            feats = neck(feats)
    model.train(was_training)
    if isinstance(feats, list | tuple) and all(map(torch.is_tensor, feats)):
        for head in heads:
            _check_head(head, tuple(feats))
