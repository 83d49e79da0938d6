"""Setting how readily a trained network names each class.

Training seeks out rare classes and weights them up, so the network learns them early but expects too many of them.
"""

import copy
from typing import Any

import numpy as np
import torch
from mmengine.dist import broadcast
from mmengine.hooks import Hook
from mmengine.model import revert_sync_batchnorm
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from rasterio.windows import Window

from ..checkpoints.card import ModelCard
from ..checkpoints.embedded_config import model_config
from ..common.devices import choose_compute
from ..common.limits import IGNORE
from ..datasets.scene import Scene
from ..inference.engines.base import Engine
from ..inference.engines.torch_engine import TorchEngine
from ..inference.reading import as_window
from .training_state import bare_model

_MOST_SCORES = 8_000_000  # pixels times classes
_SHIFTS = np.array(sorted(np.linspace(-2, 2, 41), key=abs))  # of one class in one round; of equals, the least wins
_ROUNDS = 3
_ENOUGH_WINDOWS = 3  # that hold a class, for its IoU to count


def _mean_iou_by_shift(scores: np.ndarray, labels: np.ndarray, number: int, counted: np.ndarray) -> np.ndarray:
    """For each of the shifts of one class's score. A pixel goes either to it or to the best of the others."""
    classes = len(scores)
    others = scores.copy()
    others[number] = -np.inf
    rival, needed = others.argmax(0), others.max(0) - scores[number]
    ascending = np.sort(_SHIFTS)
    # The first shift at which the class takes the pixel.
    step, steps = np.searchsorted(ascending, needed), len(ascending) + 1

    def taken(groups: np.ndarray, chosen: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Of the chosen pixels by group: those that it has taken at each shift, and all."""
        counts = np.bincount(step[chosen] * classes + groups[chosen], minlength=steps * classes)
        sums = counts.reshape(steps, classes).cumsum(0)
        return sums[:-1], sums[-1]

    (lost, held), (hits_lost, hits_held) = taken(rival), taken(rival, rival == labels)
    by_label, labelled = taken(labels)
    predicted, hits = held - lost, hits_held - hits_lost
    predicted[:, number], hits[:, number] = lost.sum(1), by_label[:, number]
    iou = hits / np.maximum(predicted + labelled - hits, 1)
    return iou[:, counted].mean(1)[np.searchsorted(ascending, _SHIFTS)]


def best_shifts(scores: np.ndarray, labels: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """What to add to each row of (classes, pixels) logits for the highest mIoU of the ``counted`` classes."""
    scores, shifts = scores.copy(), np.zeros(len(scores))
    for _ in range(_ROUNDS):
        for number in np.flatnonzero(counted):
            shift = _SHIFTS[_mean_iou_by_shift(scores, labels, number, counted).argmax()]
            scores[number] += shift
            shifts[number] += shift
    return shifts


def _answers(engine: Engine, card: ModelCard, scenes: list[Scene], count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Log probabilities and labels of some pixels in each of ``count`` windows, which fall anywhere."""
    generator, (height, width) = np.random.default_rng(0), card.window
    labelled = np.array([sum(scene.class_counts or [scene.height * scene.width]) for scene in scenes], float)
    found = []
    # Evenly spaced draws, so that each scene gets its share.
    for index in np.searchsorted(labelled.cumsum() / labelled.sum(), (np.arange(count) + 0.5) / count):
        scene = scenes[index]
        rows, columns = min(height, scene.height), min(width, scene.width)
        top, left = generator.integers((scene.height - rows + 1, scene.width - columns + 1)).tolist()
        with scene.label_reader() as read:
            labels = read(window := Window(left, top, columns, rows))
        if len(places := np.flatnonzero(labels != IGNORE)):
            image = as_window(*scene.read_pixels(window), card.window, card.mean, None)
            with torch.inference_mode():
                answer = engine(torch.from_numpy(image).permute(2, 0, 1)[None].to(engine.device))[0].cpu().numpy()
            share = min(_MOST_SCORES / (len(answer) * count * rows * columns), 1)
            down, across = np.divmod(generator.choice(places, max(1, round(share * len(places)))), columns)
            found.append((np.log(answer[:, down, across] + 1e-12), labels[down, across]))
    return found


@HOOKS.register_module()
class ClassShiftHook(Hook):
    """After the last step, shifts the classifier's biases to the best mIoU on ``windows`` of the training scenes."""

    priority = 'HIGH'  # before the checkpoint is saved

    def __init__(self, windows: int = 100) -> None:
        self.windows = windows

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if not self.is_last_train_iter(runner):
            return
        model: Any = bare_model(runner)
        dataset, bias = runner.train_dataloader.dataset, model.decode_head.conv_seg.bias
        card = ModelCard.from_config(model_config(runner.cfg), dataset.metainfo)
        engine = TorchEngine(revert_sync_batchnorm(copy.deepcopy(model)), card, choose_compute(bias.device, 'fastest'))
        answers = _answers(engine, card, [info['scene'] for info in dataset.data_list], self.windows)
        seen_in = np.sum([np.bincount(labels, minlength=len(card.classes)) > 0 for _, labels in answers], 0)
        shifts = np.zeros(len(card.classes))
        if np.sum(seen_in >= _ENOUGH_WINDOWS) > 1:
            scores, labels = (np.concatenate(each, -1) for each in zip(*answers, strict=True))
            shifts = best_shifts(scores, labels.astype(np.int64), seen_in >= _ENOUGH_WINDOWS)
        agreed = torch.tensor(shifts, dtype=bias.dtype, device=bias.device)
        broadcast(agreed)
        bias.data += agreed
        runner.logger.info(f"Shifted the classes' logits by {shifts.round(1).tolist()}, to fit the training scenes")
