"""Class activation maps, as in SCSM's figures 10 and 11: Grad-CAM, of a class's logit over the pixels given to it.

For a layer's map A (C, h, w), channel c has the weight w_c = mean(d score / d A_c), and the result is
relu(sum_c w_c A_c), scaled to a peak of 1.

MERGED: The figure of class activation maps: a row for each class, and a column for each model and layer.
"""

import difflib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rasterio.windows import Window
from torch import Tensor, nn

from ..checkpoints.card import ModelCard
from ..common.device.compute import Compute
from ..common.errors import InputError, format_list, logger
from ..geo.raster import Imagery, fill_nodata
from ..inference.preprocess import rescale, select_bands
from ..models import SCSMHead
from ..models.layers.basic import channels_last, resize, size_of, to_map
from ..ops.windows import merge_blocks
from ..visualization.pictures import escape_mathtext, new_figure, save_figure

_STRIDES = (1, 2, 4, 8, 16, 32, 64)
_BLOCKED_MAP = 'decode_head.bottleneck'
_MAX_CLASSES = 8  # where none is chosen
_PANEL_INCHES = 2.8


@dataclass
class Activations:
    prediction: np.ndarray  # (H, W) classes
    maps: dict[tuple[int, str], np.ndarray]  # by class and layer: (H, W), from 0 to 1


def layer_names(segmentor: nn.Module, depth: int = 3) -> list[str]:
    """Down to ``depth`` parts. Lists of modules are never called themselves, so only their members are named."""
    return [
        name
        for name, module in segmentor.named_modules()
        if name.startswith(('backbone', 'neck', 'decode_head'))
        and name.count('.') < depth
        and 'loss_decode' not in name
        and not isinstance(module, nn.ModuleList | nn.ModuleDict)
    ]


def default_layers(segmentor: nn.Module) -> list[str]:
    """The backbone's last map and the one that is classified, as in figure 11."""
    classifiers = [name for name in layer_names(segmentor) if name.endswith('.conv_seg')]
    return ['backbone', f'{classifiers[-1]}:input' if classifiers else 'decode_head']


class _Tap:
    """Keeps the tensor at LAYER, at LAYER:N of a layer that gives several (else the last), or at LAYER:input."""

    def __init__(self, segmentor: nn.Module, layer: str) -> None:
        self.layer = layer
        name, _, self.part = layer.partition(':')
        modules = dict(segmentor.named_modules())
        if not name or name not in modules:
            near = format_list(difflib.get_close_matches(name, modules, 3, 0.5))
            guess = f' Did you mean {near}?' if near else ''
            raise InputError(f'The network has no layer {name!r}.{guess} --list-layers names them.')
        if self.part not in ('', 'input') and not self.part.isdecimal():
            raise InputError(f'--layer {layer} must end in the number of a map, from 0, or in :input.')
        self.tensor: Tensor | None = None
        if self.part == 'input':
            self.hook = modules[name].register_forward_pre_hook(lambda module, inputs: self._keep_one(inputs, 0))
        else:
            self.hook = modules[name].register_forward_hook(lambda module, inputs, output: self._keep_output(output))

    def _keep(self, tensor: Any) -> Tensor:
        """A copy goes on, since a later layer may write into it."""
        if not isinstance(tensor, Tensor) or not tensor.requires_grad:
            raise InputError(f'{self.layer} is not a map that the image passes through. Choose another --layer.')
        self.tensor = tensor
        return tensor.clone()

    def _keep_one(self, values: Sequence[Any], index: int) -> tuple[Any, ...]:
        changed = list(values)
        changed[index] = self._keep(values[index])
        return tuple(changed)

    def _keep_output(self, output: Any) -> Any:
        outputs = output if isinstance(output, list | tuple) else [output]
        maps = [number for number, value in enumerate(outputs) if isinstance(value, Tensor)]
        if not maps or (self.part and int(self.part) >= len(maps)):
            raise InputError(f'--layer {self.layer} is past the end: the layer gives {len(maps)}, counted from 0.')
        changed = self._keep_one(outputs, maps[int(self.part or -1)])
        return changed if outputs is output else changed[0]


def _is_size_of_a_map(size: Sequence[int], image: Sequence[int]) -> bool:
    """Whether it is the image's size at some stride, rounded either way."""
    return any(abs(size[0] - image[0] / stride) < 1 and abs(size[1] - image[1] / stride) < 1 for stride in _STRIDES)


def _map_reader(layer: str, x: Tensor, image: tuple[int, int]) -> Callable[[Tensor], Tensor]:
    """The function that gives a layer's tensor ``x``, or its gradient, as (1, C, h, w)."""
    if x.ndim == 4 and len(x) == 1:
        fits_map, fits_tokens = _is_size_of_a_map(x.shape[2:], image), _is_size_of_a_map(x.shape[1:3], image)
        # Where both fit, the channels are the axis that runs fastest in memory.
        return to_map if fits_tokens and (not fits_map or x.stride(3) == 1) else Tensor.detach
    if x.ndim == 3 and len(x) == 1:
        for stride in _STRIDES:
            height, width = (math.ceil(whole / stride) for whole in image)
            if x.shape[1] - height * width in (0, 1):  # the one is a class token
                return partial(_unflattened, height=height, width=width)
    raise InputError(f'{layer} gives a tensor of shape {tuple(x.shape)}, which is not a map. Choose another --layer.')


def _unflattened(tokens: Tensor, height: int, width: int) -> Tensor:
    return to_map(tokens[:, -height * width :].reshape(1, height, width, -1))


def _heat(activation: Tensor, gradient: Tensor, size: tuple[int, int]) -> np.ndarray:
    weights = gradient.mean((2, 3), keepdim=True)
    heat = resize((weights * activation).sum(1, keepdim=True).relu(), size)[0, 0]
    return (heat / heat.max().clamp(min=torch.finfo(heat.dtype).tiny)).cpu().numpy()


def _tapped_pass(segmentor: Any, image: Tensor, layers: Sequence[str]) -> tuple[Tensor, dict[str, Tensor]]:
    """The logits (classes, H, W), and each layer's tensor."""
    size, taps = size_of(image), []
    metas = [{'ori_shape': size, 'img_shape': size, 'pad_shape': size}]
    try:
        for layer in dict.fromkeys(layers):
            taps.append(_Tap(segmentor, layer))
        logits = segmentor.encode_decode(channels_last(image).detach().requires_grad_(), metas)[0]
    finally:
        for tap in taps:
            tap.hook.remove()
    if len(logits) == 1:  # one logit and a threshold stand for two classes
        margin = logits - torch.tensor(segmentor.decode_head.threshold).logit().item()
        logits = torch.cat((-margin, margin))
    tensors = {}
    for tap in taps:
        if tap.tensor is None:
            raise InputError(f'The network does not call {tap.layer} by itself. Choose the layer that holds it.')
        tensors[tap.layer] = tap.tensor
    return logits, tensors


def activation_maps(segmentor: Any, image: Tensor, classes: Sequence[int], layers: Sequence[str]) -> Activations:
    """``image`` is (1, bands, H, W), normalised. For a class that is predicted nowhere, all pixels count."""
    size, head = size_of(image), segmentor.decode_head
    # SCSM's attention runs on overlapping blocks of the bottleneck's map, which are merged again here.
    blocked = [layer for layer in layers if isinstance(head, SCSMHead) and layer.startswith('decode_head.sca')]
    logits, tensors = _tapped_pass(segmentor, image, [*layers, _BLOCKED_MAP] if blocked else layers)
    readers: dict[str, Callable[[Tensor], Tensor]] = {}
    for layer in layers:
        if layer in blocked and tensors[layer].ndim == 4:
            height, width = size_of(tensors[_BLOCKED_MAP])
            readers[layer] = partial(merge_blocks, height=height, width=width, block=head.block_size)
        else:
            readers[layer] = _map_reader(layer, tensors[layer], size)

    prediction, maps = logits.argmax(0), {}
    for number in classes:
        is_predicted = prediction == number
        score = logits[number][is_predicted].sum() if is_predicted.any() else logits[number].sum()
        gradients = torch.autograd.grad(
            score, [tensors[layer] for layer in layers], retain_graph=True, allow_unused=True
        )
        for layer, gradient in zip(layers, gradients, strict=True):
            if gradient is None:
                raise InputError(f'The prediction has no gradient through {layer}. Choose another --layer.')
            maps[number, layer] = _heat(readers[layer](tensors[layer].detach()), readers[layer](gradient), size)
    return Activations(prediction.cpu().numpy(), maps)


@dataclass(frozen=True)
class View:
    """Which square of which image to look at, and how to read it."""

    image: Path
    side: int
    centre: Sequence[int] | None = None  # row and column; by default the image's
    bands: Sequence[int] | None = None
    input_range: Sequence[float] | None = None

    def _window(self, imagery: Imagery) -> Window:
        row, column = self.centre or (imagery.height // 2, imagery.width // 2)
        if not (0 <= row < imagery.height and 0 <= column < imagery.width):
            raise InputError(
                f'--at {row} {column} is outside {self.image}, which has {imagery.height} rows and '
                f'{imagery.width} columns.'
            )
        height, width = min(self.side, imagery.height), min(self.side, imagery.width)
        top = min(max(row - height // 2, 0), imagery.height - height)
        left = min(max(column - width // 2, 0), imagery.width - width)
        return Window(left, top, width, height)

    def normalised(self, card: ModelCard) -> np.ndarray:
        """(H, W, bands) in the file's order, with zeros where there is no data."""
        if not self.image.is_file():
            raise InputError(f'{self.image}: no such file. Check the path.')
        with Imagery.open(self.image) as imagery:
            select_bands(imagery.select(self.bands), card, self.bands is not None)
            convert = rescale(imagery, card, self.input_range)
            pixels, valid = imagery.read(self._window(imagery))
        if not valid.any():
            raise InputError(f'{self.image} has no data in that window. Choose another with --at ROW COLUMN.')
        image = fill_nodata(convert(pixels) if convert else pixels, valid, card.mean)
        return ((image - card.mean) / card.std).astype(np.float32)


@dataclass(frozen=True)
class Subject:
    name: str
    segmentor: nn.Module
    card: ModelCard


def class_number(text: str, card: ModelCard) -> int:
    """By name, or else by number from 0."""
    for names, wanted in ((card.classes, text), ([name.lower() for name in card.classes], text.lower())):
        if wanted in names:
            return names.index(wanted)
    if text.isdecimal() and int(text) < len(card.classes):
        return int(text)
    raise InputError(
        f'The model has no class {text!r}. Give a number from 0, or one of: {format_list(card.classes, 30)}.'
    )


def _columns(
    subject: Subject, view: View, classes: Sequence[str], layers: Sequence[str], compute: Compute
) -> dict[str, list[np.ndarray]]:
    """Each layer's maps, one a class."""
    card, image = subject.card, view.normalised(subject.card)
    numbers, layers = [class_number(name, card) for name in classes], layers or default_layers(subject.segmentor)
    height, width = image.shape[:2]
    padded = np.pad(image, ((0, view.side - height), (0, view.side - width), (0, 0)), 'symmetric')
    batch = torch.from_numpy(padded).to(compute.device)[None].permute(0, 3, 1, 2)
    segmentor = subject.segmentor.to(compute.device).requires_grad_(False)
    with compute.in_use():
        found = activation_maps(segmentor, batch.flip(1) if card.reverse_bands else batch, numbers, layers)
    if absent := [card.classes[number] for number in numbers if number not in found.prediction]:
        logger.warning(
            f'{subject.name} predicts no {format_list(absent)} here. Those maps are of the logit everywhere.'
        )
    return {layer: [found.maps[number, layer][:height, :width] for number in numbers] for layer in layers}


def _picture(normalised: np.ndarray) -> np.ndarray:
    """The first three bands, or the first as grey, over five deviations of the training data."""
    bands = [0, 1, 2] if normalised.shape[2] >= 3 else [0, 0, 0]
    return np.clip(0.5 + normalised[..., bands] / 5, 0, 1)


def save_activation_figure(
    subjects: Sequence[Subject], view: View, classes: Sequence[str], layers: Sequence[str], compute: Compute, out: Path
) -> None:
    card = subjects[0].card
    names = [card.classes[class_number(text, card)] for text in classes] or card.classes
    if not classes and len(names) > _MAX_CLASSES:
        raise InputError(f'The model has {len(names)} classes. Choose some with --class: {format_list(names, 30)}.')
    columns = []
    for subject in subjects:
        for layer, maps in _columns(subject, view, names, layers, compute).items():
            columns.append((f'{subject.name}\n{layer}' if len(subjects) > 1 else layer, maps))

    picture = _picture(view.normalised(card))
    aspect = min(max(picture.shape[0] / picture.shape[1], 0.3), 2)
    figure = new_figure(_PANEL_INCHES * (len(columns) + 1) + 1, math.ceil(_PANEL_INCHES * aspect * len(names) + 0.5))
    grid = figure.subplots(len(names), len(columns) + 1, squeeze=False, subplot_kw={'xticks': [], 'yticks': []})
    for row, name in enumerate(names):
        for axes in grid[row]:
            axes.imshow(picture)
        grid[row, 0].set_ylabel(escape_mathtext(name))
        for axes, (_, maps) in zip(grid[row, 1:], columns, strict=True):
            heat = axes.imshow(maps[row], cmap='turbo', vmin=0, vmax=1, alpha=0.55)
    for axes, title in zip(grid[0], ['image', *(title for title, _ in columns)], strict=True):
        axes.set_title(escape_mathtext(title), fontsize=9)
    figure.colorbar(heat, ax=grid, shrink=min(1, 1.5 / len(names)), label="share of the map's peak")
    save_figure(figure, out)
