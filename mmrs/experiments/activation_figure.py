"""The figure of class activation maps: a row for each class, and a column for each model and layer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from rasterio.windows import Window
from torch import nn

from ..checkpoints.card import ModelCard
from ..common.devices import Compute
from ..common.errors import InputError, listing, logger
from ..geo.pictures import literal, new_figure, save_figure
from ..geo.raster import Imagery, filled
from ..inference.fitting import fit_bands, fit_values
from .activation_maps import activation_maps, default_layers

_MOST_CLASSES = 8  # where none is chosen
_PANEL_INCHES = 2.8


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
            fit_bands(imagery.select(self.bands), card, self.bands is not None)
            convert = fit_values(imagery, card, self.input_range)
            pixels, valid = imagery.read(self._window(imagery))
        if not valid.any():
            raise InputError(f'{self.image} has no data in that window. Choose another with --at ROW COLUMN.')
        image = filled(convert(pixels) if convert else pixels, valid, card.mean)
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
    raise InputError(f'The model has no class {text!r}. Give a number from 0, or one of: {listing(card.classes, 30)}.')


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
        logger.warning(f'{subject.name} predicts no {listing(absent)} here. Those maps are of the logit everywhere.')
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
    if not classes and len(names) > _MOST_CLASSES:
        raise InputError(f'The model has {len(names)} classes. Choose some with --class: {listing(names, 30)}.')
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
        grid[row, 0].set_ylabel(literal(name))
        for axes, (_, maps) in zip(grid[row, 1:], columns, strict=True):
            heat = axes.imshow(maps[row], cmap='turbo', vmin=0, vmax=1, alpha=0.55)
    for axes, title in zip(grid[0], ['image', *(title for title, _ in columns)], strict=True):
        axes.set_title(literal(title), fontsize=9)
    figure.colorbar(heat, ax=grid, shrink=min(1, 1.5 / len(names)), label="share of the map's peak")
    save_figure(figure, out)
