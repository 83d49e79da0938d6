"""Class activation maps by Grad-CAM, drawn as in figures 10 and 11 of the SCSM paper.

The score is a class's logit, summed over the pixels that are predicted as that class. For a layer's features
A (C, h, w), channel c has the weight w_c = mean(d score / d A_c), and the heatmap is relu(sum_c w_c A_c), scaled to a
peak of 1.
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
from ..common.errors import InputError, format_list, logger, plural
from ..common.files import atomic_path
from ..geo.raster import Imagery, fill_nodata
from ..inference.preprocess import make_rescaler, select_bands
from ..models import SCSMHead
from ..models.layers.basic import channels_last, resize, spatial_size, to_feats
from ..ops.windows import merge_blocks
from ..visualization.grids import Panel, draw_heatmap_grid
from ..visualization.pictures import render_for_print
from .places import centred_window, require_inside

_STRIDES = (1, 2, 4, 8, 16, 32, 64)
_SCA_INPUT_LAYER = 'decode_head.bottleneck'  # its output is what SCSM's attention splits into blocks
_MAX_CLASSES = 8  # a model with more needs --class


@dataclass
class Activations:
    """A prediction, and a Grad-CAM heatmap for each class and layer."""

    prediction: np.ndarray  # (H, W) class indices
    heatmaps: dict[tuple[int, str], np.ndarray]  # keyed by (class index, layer): (H, W), from 0 to 1


def list_layers(segmentor: nn.Module, depth: int = 3) -> list[str]:
    """List the layers' names, down to ``depth`` levels.

    Module lists are never called themselves, so only their members are listed.
    """
    return [
        name
        for name, module in segmentor.named_modules()
        if name.startswith(('backbone', 'neck', 'decode_head'))
        and name.count('.') < depth
        and 'loss_decode' not in name
        and not isinstance(module, nn.ModuleList | nn.ModuleDict)
    ]


def default_layers(segmentor: nn.Module) -> list[str]:
    """Return the ``--layer`` names of the backbone's last output and the classifier's input, as in SCSM's figure 11."""
    classifiers = [name for name in list_layers(segmentor) if name.endswith('.conv_seg')]
    return ['backbone', f'{classifiers[-1]}:input' if classifiers else 'decode_head']


class _FeatureHook:
    """A hook that captures a layer's last output (LAYER), output N from 0 (LAYER:N) or input (LAYER:input)."""

    def __init__(self, segmentor: nn.Module, layer: str) -> None:
        self.layer = layer
        name, _, self.selector = layer.partition(':')
        modules = dict(segmentor.named_modules())
        if not name or name not in modules:
            similar = format_list(difflib.get_close_matches(name, modules, 3, 0.5))
            hint = f' Did you mean {similar}?' if similar else ''
            raise InputError(f'The network has no layer {name!r}.{hint} See --list-layers.')
        if self.selector not in ('', 'input') and not self.selector.isdecimal():
            raise InputError(f'--layer {layer} must end in the index of an output, such as :0, or in :input.')
        self.tensor: Tensor | None = None
        if self.selector == 'input':
            self.handle = modules[name].register_forward_pre_hook(lambda module, inputs: self._capture_item(inputs, 0))
        else:
            self.handle = modules[name].register_forward_hook(
                lambda module, inputs, output: self._capture_output(output)
            )

    def _capture(self, tensor: Any) -> Tensor:
        """Store the tensor, and pass a copy on to the network, since a later layer may work in place."""
        if not isinstance(tensor, Tensor) or not tensor.requires_grad:
            raise InputError(f'{self.layer} is not a feature map that depends on the image. Choose another --layer.')
        self.tensor = tensor
        return tensor.clone()

    def _capture_item(self, values: Sequence[Any], index: int) -> tuple[Any, ...]:
        changed = list(values)
        changed[index] = self._capture(values[index])
        return tuple(changed)

    def _capture_output(self, output: Any) -> Any:
        outputs = output if isinstance(output, list | tuple) else [output]
        indices = [index for index, value in enumerate(outputs) if isinstance(value, Tensor)]
        if not indices or (self.selector and int(self.selector) >= len(indices)):
            raise InputError(
                f'--layer {self.layer} is out of range: the layer gives {plural(len(indices), "feature map")}, '
                'and indices count from 0. Choose another --layer.'
            )
        changed = self._capture_item(outputs, indices[int(self.selector or -1)])
        return changed if outputs is output else changed[0]


def _is_feature_size(size: Sequence[int], image_size: Sequence[int]) -> bool:
    """Return whether ``size`` is the image's size at some stride, rounded either way."""
    height, width = image_size
    return any(abs(size[0] - height / stride) < 1 and abs(size[1] - width / stride) < 1 for stride in _STRIDES)


def _choose_reshape(layer: str, x: Tensor, image_size: tuple[int, int]) -> Callable[[Tensor], Tensor]:
    """Return a function that reshapes a layer's tensor ``x``, or its gradient, to (1, C, h, w)."""
    if x.ndim == 4 and len(x) == 1:
        is_nchw, is_nhwc = _is_feature_size(x.shape[2:], image_size), _is_feature_size(x.shape[1:3], image_size)
        # If both layouts fit, the channels are the contiguous axis, since the network runs in channels-last.
        return to_feats if is_nhwc and (not is_nchw or x.stride(3) == 1) else Tensor.detach
    if x.ndim == 3 and len(x) == 1:
        for stride in _STRIDES:
            height, width = (math.ceil(side / stride) for side in image_size)
            if x.shape[1] - height * width in (0, 1):  # 1 for a class token
                return partial(_unflatten_tokens, height=height, width=width)
    raise InputError(
        f'{layer} gives a tensor of shape {tuple(x.shape)}, which is not a feature map. Choose another --layer.'
    )


def _unflatten_tokens(tokens: Tensor, height: int, width: int) -> Tensor:
    return to_feats(tokens[:, -height * width :].reshape(1, height, width, -1))


def _grad_cam(activation: Tensor, gradient: Tensor, size: tuple[int, int]) -> np.ndarray:
    weights = gradient.mean((2, 3), keepdim=True)
    heatmap = resize((weights * activation).sum(1, keepdim=True).relu(), size)[0, 0]
    return (heatmap / heatmap.max().clamp(min=torch.finfo(heatmap.dtype).tiny)).cpu().numpy()


def _forward_with_hooks(segmentor: Any, image: Tensor, layers: Sequence[str]) -> tuple[Tensor, dict[str, Tensor]]:
    """Run the segmentor, and return the logits (classes, H, W) and each layer's tensor."""
    size, hooks = spatial_size(image), []
    metas = [{'ori_shape': size, 'img_shape': size, 'pad_shape': size}]
    try:
        for layer in dict.fromkeys(layers):
            hooks.append(_FeatureHook(segmentor, layer))
        logits = segmentor.encode_decode(channels_last(image).detach().requires_grad_(), metas)[0]
    finally:
        for hook in hooks:
            hook.handle.remove()
    if len(logits) == 1:  # a binary head: turn its logit and threshold into two logits
        margin = logits - torch.tensor(segmentor.decode_head.threshold).logit().item()
        logits = torch.cat((-margin, margin))
    tensors = {}
    for hook in hooks:
        if hook.tensor is None:
            raise InputError(f'The network does not call {hook.layer} directly. Give its parent as --layer.')
        tensors[hook.layer] = hook.tensor
    return logits, tensors


def compute_heatmaps(segmentor: Any, image: Tensor, classes: Sequence[int], layers: Sequence[str]) -> Activations:
    """Compute a heatmap for each class and layer, from a normalised ``image`` (1, bands, H, W).

    If a class is not predicted anywhere, its logit is summed over all pixels.
    """
    size, head = spatial_size(image), segmentor.decode_head
    # SCSM's attention runs on overlapping blocks of the bottleneck's features, so merge its blocks again.
    blockwise = [layer for layer in layers if isinstance(head, SCSMHead) and layer.startswith('decode_head.sca')]
    logits, tensors = _forward_with_hooks(segmentor, image, [*layers, _SCA_INPUT_LAYER] if blockwise else layers)
    reshapes: dict[str, Callable[[Tensor], Tensor]] = {}
    for layer in layers:
        if layer in blockwise and tensors[layer].ndim == 4:
            height, width = spatial_size(tensors[_SCA_INPUT_LAYER])
            reshapes[layer] = partial(merge_blocks, height=height, width=width, block=head.block_size)
        else:
            reshapes[layer] = _choose_reshape(layer, tensors[layer], size)

    prediction, heatmaps = logits.argmax(0), {}
    for class_index in classes:
        is_predicted = prediction == class_index
        score = logits[class_index][is_predicted].sum() if is_predicted.any() else logits[class_index].sum()
        gradients = torch.autograd.grad(
            score, [tensors[layer] for layer in layers], retain_graph=True, allow_unused=True
        )
        for layer, gradient in zip(layers, gradients, strict=True):
            if gradient is None:
                raise InputError(
                    f'The prediction has no gradient through {layer}. Choose another --layer, such as backbone:0 for '
                    "the backbone's first output."
                )
            heatmaps[class_index, layer] = _grad_cam(
                reshapes[layer](tensors[layer].detach()), reshapes[layer](gradient), size
            )
    return Activations(prediction.cpu().numpy(), heatmaps)


@dataclass(frozen=True)
class ImageCrop:
    """A square crop of an image file, and the options for reading it."""

    image: Path
    side: int
    centre: Sequence[int] | None = None  # (row, column); by default, the image's centre
    bands: Sequence[int] | None = None
    input_range: Sequence[float] | None = None

    def _window(self, imagery: Imagery) -> Window:
        row, column = self.centre or (imagery.height // 2, imagery.width // 2)
        require_inside(row, column, imagery.height, imagery.width, self.image)
        return centred_window(row, column, self.side, imagery.height, imagery.width)

    def read_normalised(self, card: ModelCard) -> np.ndarray:
        """Read the window as normalised (H, W, bands), in the file's band order, with zeros at nodata."""
        if not self.image.is_file():
            raise InputError(f'{self.image}: no such file. Check the path.')
        with Imagery.open(self.image) as imagery:
            select_bands(imagery.select(self.bands), card, self.bands is not None)
            rescaler = make_rescaler(imagery, card, self.input_range)
            pixels, valid = imagery.read(self._window(imagery))
        if not valid.any():
            raise InputError(f'{self.image} has no data in that window. Choose another with --at ROW COLUMN.')
        image = fill_nodata(rescaler(pixels) if rescaler else pixels, valid, card.mean)
        return ((image - card.mean) / card.std).astype(np.float32)


@dataclass(frozen=True)
class NamedModel:
    """A model, and its name in the figure."""

    name: str
    segmentor: nn.Module
    card: ModelCard


def parse_class(text: str, card: ModelCard) -> int:
    """Return the index of a class that is given by its name, or else by its index from 0."""
    for names, requested in ((card.classes, text), ([name.lower() for name in card.classes], text.lower())):
        if requested in names:
            return names.index(requested)
    if text.isdecimal() and int(text) < len(card.classes):
        return int(text)
    raise InputError(
        f'The model has no class {text!r}. Give an index from 0, or one of: {format_list(card.classes, 30)}.'
    )


def _compute_columns(
    model: NamedModel, image: np.ndarray, side: int, classes: Sequence[str], layers: Sequence[str], compute: Compute
) -> dict[str, list[np.ndarray]]:
    """Compute one model's columns of the figure: for each layer, one heatmap per class."""
    card = model.card
    class_indices, layers = [parse_class(name, card) for name in classes], layers or default_layers(model.segmentor)
    height, width = image.shape[:2]
    padded = np.pad(image, ((0, side - height), (0, side - width), (0, 0)), 'symmetric')
    batch = torch.from_numpy(padded).to(compute.device)[None].permute(0, 3, 1, 2)
    segmentor = model.segmentor.to(compute.device).requires_grad_(False)
    with compute.activate():
        activations = compute_heatmaps(segmentor, batch.flip(1) if card.reverse_bands else batch, class_indices, layers)
    if unpredicted := [
        card.classes[class_index] for class_index in class_indices if class_index not in activations.prediction
    ]:
        logger.warning(
            f'{model.name} predicts no {format_list(unpredicted)} in this window. '
            "The heatmap of an unpredicted class is computed from all pixels' logits."
        )
    return {
        layer: [activations.heatmaps[class_index, layer][:height, :width] for class_index in class_indices]
        for layer in layers
    }


def _to_rgb(normalised: np.ndarray) -> np.ndarray:
    """Return the first three bands as RGB, or else the first as grey, stretched over the training mean ± 2.5 std."""
    bands = [0, 1, 2] if normalised.shape[2] >= 3 else [0, 0, 0]
    return np.clip(0.5 + normalised[..., bands] / 5, 0, 1)


def save_activation_figure(
    models: Sequence[NamedModel],
    crop: ImageCrop,
    classes: Sequence[str],
    layers: Sequence[str],
    compute: Compute,
    paths: Sequence[Path],
) -> None:
    """Draw the heatmaps, with a row for each class and a column for each model and layer, to PNG or PDF files."""
    card = models[0].card
    names = [card.classes[parse_class(text, card)] for text in classes] or card.classes
    if not classes and len(names) > _MAX_CLASSES:
        raise InputError(f'The model has {len(names)} classes. Choose some with --class: {format_list(names, 30)}.')
    columns, images = [], [crop.read_normalised(model.card) for model in models]
    for model, image in zip(models, images, strict=True):
        for layer, heatmaps in _compute_columns(model, image, crop.side, names, layers, compute).items():
            columns.append((f'{model.name}\n{layer}' if len(models) > 1 else layer, heatmaps))

    picture = _to_rgb(images[0])
    rows = [
        (name, [Panel('image', picture), *(Panel(title, picture, heatmap=each[row]) for title, each in columns)])
        for row, name in enumerate(names)
    ]
    contents = render_for_print(draw_heatmap_grid(rows, "fraction of the heatmap's peak"))
    for path in paths:
        with atomic_path(path) as scratch:
            scratch.write_bytes(contents[path.suffix.lower()])
