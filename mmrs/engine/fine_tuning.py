"""Rearranging a checkpoint's weights for fine-tuning, so that each class and band keeps its own by name."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from mmengine.runner import Runner
from torch import Tensor, nn

from ..checkpoints.builder import build_without_weights, model_config
from ..checkpoints.format import Checkpoint
from ..common.config import drop_pretrained, nested_dicts
from ..common.errors import InputError, format_list
from ..matching.bands import format_bands, pair_bands
from ..matching.classes import match_classes, pair_names
from .checkpoint_match import CheckpointMatch, DataDescription, match_dataset_bands

Sources = Sequence[int | None]  # for each of the dataset's classes or bands, its index in the checkpoint


def _find_axes(runner: Runner, model: nn.Module, part: str, key: str, count: int) -> dict[str, int]:
    """Return the axis of each tensor that has one entry per class or band, by building the model with one more."""
    config = copy.deepcopy(runner.cfg)
    drop_pretrained(config)
    model_cfg = model_config(config)
    parts = [value for name, value in model_cfg.items() if name.endswith(part)]
    for settings in parts if part == 'backbone' else [each for each in nested_dicts(parts) if key in each]:
        settings[key] = count + 1
        for name in ('loss_decode', 'rgb_bands') if part == 'head' else ():
            settings.pop(name, None)  # class weights would no longer fit
        if settings.get('out_channels') == count and part == 'head':
            settings['out_channels'] = count + 1
    state, axes = model.state_dict(), {}
    with suppress(Exception):  # a user's module may not allow it, which the caller reports
        for name, wider in build_without_weights(model_cfg).state_dict().items():
            sizes = list(zip(state[name].shape, wider.shape, strict=True)) if name in state else []
            if sizes.count((count, count + 1)) == 1:
                axes[name] = sizes.index((count, count + 1))
    return axes


def _rearrange(
    checkpoint: Checkpoint, model: nn.Module, axes: dict[str, int], sources: Sources, count: int, zero: bool
) -> bool:
    """Put the checkpoint's ``count`` entries in the dataset's order, and return whether any tensor had them.

    A new entry keeps the model's initial weights, or with ``zero`` starts at zero.
    """
    state, changed = model.state_dict(), False
    for name, axis in axes.items():
        trained: Tensor | None = checkpoint.weights.get(name)
        result = state[name].detach().cpu().clone() * (not zero)
        if trained is None or trained.shape != (*result.shape[:axis], count, *result.shape[axis + 1 :]):
            continue
        for index, source in enumerate(sources):
            if source is not None:
                result.select(axis, index).copy_(trained.select(axis, source))
        checkpoint.weights[name], changed = result, True
    return changed


def _find_class_sources(trained: DataDescription, data: DataDescription) -> Sources | None:
    """Return each class's index in the checkpoint, or None if the names say nothing."""
    old, new = trained.classes, data.classes
    if list(new.names[: len(old.names)]) == list(old.names):  # even made-up names agree then
        return [*range(len(old.names)), *[None] * (len(new.names) - len(old.names))]
    pairs = pair_names(new.names, old.names)
    if not (old.is_named and new.is_named):
        match = match_classes(new, old, '')
        return match.indices if match else None
    if len(old.names) == len(new.names):  # a class of another name may be the same one, so its weights are kept
        free = [index for index in range(len(old.names)) if index not in pairs.values()]
        pairs |= dict(zip((index for index in range(len(new.names)) if index not in pairs), free, strict=True))
    return [pairs.get(index) for index in range(len(new.names))]


def _match_classes(
    runner: Runner, model: nn.Module, checkpoint: Checkpoint, trained: DataDescription, data: DataDescription
) -> None:
    old, new = trained.classes, data.classes
    if not (old.names and new.names) or (sources := _find_class_sources(trained, data)) is None:
        return
    is_identity = list(sources) == list(range(len(old.names)))
    named = pair_names(new.names, old.names)
    if is_identity and len(named) == len(new.names):
        return
    axes = {} if is_identity else _find_axes(runner, model, 'head', 'num_classes', len(new.names))
    if not (is_identity or _rearrange(checkpoint, model, axes, sources, len(old.names), zero=False)):
        runner.logger.warning(f'{old}, but {new}. This classifier cannot be rearranged, and must learn them again.')
        return
    origins = [
        f'{name} from {"its initial weights" if source is None else old.names[source]}'
        for index, (name, source) in enumerate(zip(new.names, sources, strict=True))
        if index not in named
    ]
    rest = f' The others start: {format_list(origins, 40)}.' if origins else ''
    runner.logger.warning(f'{old}, and {new}. Classes of the same name keep their weights.{rest}')


def _find_band_sources(trained: DataDescription, data: DataDescription) -> Sources:
    old, new, match = trained.described_bands, data.described_bands, CheckpointMatch()
    with suppress(InputError):
        match_dataset_bands(trained, data, match)
        if len(old) == len(new) or match.band_indices:
            order = match.band_indices or list(range(len(old)))
            return [order.index(index) if index in order else None for index in range(len(new))]
    pairs = pair_bands(old, new)
    free = iter(index for index in range(len(old)) if index not in pairs.values() and len(old) == len(new))
    return [pairs[index] if index in pairs else next(free, None) for index in range(len(new))]


def _match_bands(
    runner: Runner, model: nn.Module, checkpoint: Checkpoint, trained: DataDescription, data: DataDescription
) -> None:
    if not (trained.bands and data.bands) or (checkpoint.meta.get('card') or {}).get('reverse_bands'):
        return
    old, new, sources = trained.described_bands, data.described_bands, _find_band_sources(trained, data)
    sides = f'{checkpoint.path} was trained on the bands {format_bands(old)}, and the dataset has {format_bands(new)}.'
    if list(sources) == list(range(len(old))):
        if len(pair_bands(old, new)) < sum(a.is_named and b.is_named for a, b in zip(old, new, strict=True)):
            runner.logger.warning(f'{sides} They were paired by position.')
    elif any(source is not None for source in sources):
        axes = _find_axes(runner, model, 'backbone', 'in_channels', len(new))
        if _rearrange(checkpoint, model, axes, sources, len(old), zero=True):
            runner.logger.warning(f'{sides} Bands of the same name keep their filters, and any new one starts at zero.')
        else:
            runner.logger.warning(f'{sides} This backbone cannot be rearranged, and must learn them again.')


def rearrange_for_dataset(runner: Runner, model: nn.Module, checkpoint: Checkpoint, dataset: Any) -> None:
    """Change ``checkpoint.weights`` to the dataset's classes and bands."""
    trained, data = DataDescription.of_checkpoint(checkpoint), DataDescription.of_dataset(dataset)
    _match_classes(runner, model, checkpoint, trained, data)
    _match_bands(runner, model, checkpoint, trained, data)
