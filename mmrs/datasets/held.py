"""Scenes that are held in memory, where a small window costs a fraction of opening its files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rasterio.windows import Window

from .scene import Scene


class HeldScene(Scene):
    """Answers from arrays for the windows that training reads, and from the files for everything else."""

    def __init__(self, scene: Scene) -> None:
        vars(self).update(vars(scene))
        self._pixels, valid = scene.read_pixels()
        self._valid = None if valid.all() else valid
        self._labels = scene.read_labels() if scene.labels else None

    def read_pixels(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = _slices(window)
        pixels = self._pixels[:, rows, columns].copy()
        return pixels, np.ones(pixels.shape[1:], bool) if self._valid is None else self._valid[rows, columns]

    @contextmanager
    def label_reader(self, kind: str | None = None) -> Iterator[Callable[[Window | None], np.ndarray]]:
        labels = self._labels
        if kind or labels is None:
            with super().label_reader(kind) as read:
                yield read
        else:
            yield lambda window: labels[_slices(window)].copy()


def _slices(window: Window | None) -> tuple[slice, slice]:
    return window.toslices() if window else (slice(None), slice(None))
