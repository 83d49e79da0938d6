"""One scene on disk, and reading its pixels and labels.

MERGED: Scenes that are held in memory, where a small window costs a fraction of opening its files.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.windows import Window

from ..common.errors import InputError, format_list
from ..common.limits import IGNORE
from ..geo.raster import Imagery, open_raster, read_errors

# Looking for a CRS and sidecar files takes longer than reading a window.
_PIXELS_ONLY = {'GEOREF_SOURCES': 'NONE'}


@dataclass
class Scene:
    id: str
    image: Path
    height: int
    width: int
    classes: int
    labels: dict[str, Path] = field(default_factory=dict)  # by kind, 'full' before 'eroded'
    bands: list[int] | None = None
    counts_from_one: bool = False
    scored_elsewhere: list[tuple[int, int, int, int]] = field(default_factory=list)  # top, left, bottom, right
    training_kind: str | None = None  # by default, the first of the labels
    # These are known of a prepared scene, and described with its SceneEntry.
    class_counts: list[int] | None = None
    valid_pixels: int = 0
    source: str = ''
    cut_from: dict[str, Any] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> 'Scene':
        """mmengine copies an item's description for every sample. Once it is in a dataset, a scene never changes."""
        return self

    @property
    def training_labels(self) -> Path | None:
        if self.training_kind:
            return self.labels[self.training_kind]
        return next(iter(self.labels.values()), None)

    @contextmanager
    def imagery(self) -> Iterator[Imagery]:
        with Imagery.open(self.image, **_PIXELS_ONLY) as imagery:
            yield imagery.select(self.bands)

    def read_pixels(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """(bands, H, W), and (H, W) that is True where they hold data."""
        with self.imagery() as imagery:
            return imagery.read(window)

    @contextmanager
    def label_reader(self, kind: str | None = None) -> Iterator[Callable[[Window | None], np.ndarray]]:
        """Reads windows as classes from 0, and 255 for ignore. By default, of the kind that training uses."""
        path = self.labels[kind] if kind else self.training_labels
        if path is None:
            raise InputError(f'{self.image} has no labels. Train on a labelled split.')
        with open_raster(path, **_PIXELS_ONLY) as raster, read_errors(path):
            if raster.count != 1 or raster.shape != (self.height, self.width):
                raise InputError(
                    f'{path} has {raster.count} bands of {raster.width} x {raster.height}, but labels are one band '
                    f"of their image's size, {self.width} x {self.height}. `mmrs prepare` converts colour masks."
                )
            yield lambda window: self._as_classes(raster.read(1, window=window), path)

    def read_labels(self, kind: str | None = None) -> np.ndarray:
        with self.label_reader(kind) as read:
            return read(None)

    def _as_classes(self, stored: np.ndarray, path: Path) -> np.ndarray:
        first = int(self.counts_from_one)
        if stored.dtype == np.uint8:  # in one pass: 255 wraps round to 0
            is_wrong = (stored + np.uint8(1)).max() > self.classes + first
        else:
            is_wrong = stored.min() < 0 or np.any((stored >= self.classes + first) & (stored != IGNORE))
        if is_wrong:
            wrong = (stored >= self.classes + first) & (stored != IGNORE) | (stored < 0)
            raise InputError(
                f'{path} has the label value {format_list(np.unique(stored[wrong]))}, but its {self.classes} classes are '
                f'{first} to {self.classes + first - 1}, with {IGNORE} for ignore. Mend the file, or use the '
                'config of the dataset that it belongs to.'
            )
        labels = stored.astype(np.uint8, copy=False)
        return np.where(labels == IGNORE, labels, labels - np.uint8(1)) if first else labels

    def scoring_labels(self, kind: str) -> np.ndarray:
        """Labels without the pixels that an overlapping patch has scored."""
        labels = self.read_labels(kind)
        for top, left, bottom, right in self.scored_elsewhere:
            labels[top:bottom, left:right] = IGNORE
        return labels


class InMemoryScene(Scene):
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
