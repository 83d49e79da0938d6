"""Reading a dataset scene's pixels and labels, from disk or from memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.windows import Window

from ..common.errors import InputError, format_list, plural
from ..common.limits import IGNORE
from ..geo.raster import Imagery, WrappedImagery, open_raster, wrap_read_errors
from ..matching.classes import ClassMatch
from ..matching.values import Conversion

# Looking for a CRS and sidecar files takes longer than reading a window.
_PIXELS_ONLY = {'GEOREF_SOURCES': 'NONE'}


class _ConvertedImagery(WrappedImagery):
    """Imagery whose selected bands are read in other units."""

    def __init__(self, inner: Imagery, conversion: Conversion) -> None:
        super().__init__(inner)
        self._conversion, self._numbers, self.dtype, self.nodata = conversion, list(inner.bands), conversion.dtype, None

    def read(self, window: Window | None = None, size: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        pixels, valid = self._inner.read(window, size)
        return self._conversion.select([self._numbers.index(number) for number in self.bands])(pixels), valid


@dataclass
class Scene:
    """An image or one of mmseg's patches, with its label files."""

    id: str
    image: Path
    height: int
    width: int
    num_classes: int
    labels: dict[str, Path] = field(default_factory=dict)  # by kind, 'full' before 'eroded'
    bands: list[int] | None = None  # the 1-based indices of the bands to read; by default, all
    reduce_zero_label: bool = False  # as in mmseg: the stored classes start at 1, and 0 is ignore
    # The overlaps with earlier patches, each as (top, left, bottom, right).
    already_scored: list[tuple[int, int, int, int]] = field(default_factory=list)
    training_label_kind: str | None = None  # a key of labels; by default, the first
    # These fields are copied from a prepared scene's SceneEntry.
    class_counts: list[int] | None = None
    valid_pixels: int = 0
    source: str = ''  # the cache key of the files that it was prepared from
    cut_from: dict[str, Any] | None = None
    # For a scene that is read in the classes and units of a model.
    class_indices: list[int | None] | None = None  # what each stored class is read as; None is ignore
    conversion: Conversion | None = None
    objects: Path | None = None  # the file of its object ids
    object_classes: Sequence[int] = ()  # the indices of the classes that have them

    def __deepcopy__(self, memo: dict[int, Any]) -> 'Scene':
        """Return the scene itself: mmengine copies an item for every sample, but a dataset's scenes never change."""
        return self

    @property
    def training_labels(self) -> Path | None:
        if self.training_label_kind:
            return self.labels[self.training_label_kind]
        return next(iter(self.labels.values()), None)

    @property
    def may_have_labels(self) -> bool:
        """Whether any pixel is labelled, as far as the scene's counts tell."""
        return any(self.class_counts or [1])

    @contextmanager
    def imagery(self) -> Iterator[Imagery]:
        with Imagery.open(self.image, **_PIXELS_ONLY) as imagery:
            imagery.select(self.bands)
            yield _ConvertedImagery(imagery, self.conversion) if self.conversion else imagery

    def read_pixels(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixels (bands, H, W) and their valid mask (H, W)."""
        with self.imagery() as imagery:
            return imagery.read(window)

    @contextmanager
    def label_reader(self, kind: str | None = None) -> Iterator[Callable[[Window | None], np.ndarray]]:
        """Yield a function that reads a window as class indices from 0, with 255 for ignore.

        By default, it reads the kind of labels that training uses.
        """
        path = self.labels[kind] if kind else self.training_labels
        if path is None:
            raise InputError(f'{self.image} has no labels. Train on a labelled split.')
        with open_raster(path, **_PIXELS_ONLY) as raster, wrap_read_errors(path):
            if raster.count != 1 or raster.shape != (self.height, self.width):
                raise InputError(
                    f'{path} has {plural(raster.count, "band")} of {raster.width} x {raster.height}, but labels must '
                    f"be one band of their image's size, {self.width} x {self.height}. "
                    '`mmrs prepare` converts colour masks.'
                )
            yield lambda window: self._to_class_indices(raster.read(1, window=window), path)

    def read_labels(self, kind: str | None = None) -> np.ndarray:
        with self.label_reader(kind) as read:
            return read(None)

    def read_objects(self, window: Window | None = None) -> np.ndarray:
        """Return each pixel's object id as int32, with 0 for none. An id may go on under ignored pixels."""
        if not self.objects:
            return np.zeros((window.height, window.width) if window else (self.height, self.width), np.int32)
        with open_raster(self.objects, **_PIXELS_ONLY) as raster, wrap_read_errors(self.objects):
            if raster.shape != (self.height, self.width):
                raise InputError(f'{self.objects} differs in size from its image. Run `mmrs prepare` again.')
            return raster.read(1, window=window, out_dtype='int32')

    def _to_class_indices(self, stored: np.ndarray, path: Path) -> np.ndarray:
        first = int(self.reduce_zero_label)
        end = first + (len(self.class_indices) if self.class_indices else self.num_classes)
        if stored.dtype == np.uint8:  # check in one pass: adding 1 wraps IGNORE round to 0
            has_invalid = (stored + np.uint8(1)).max() > end
        else:
            has_invalid = stored.min() < 0 or np.any((stored >= end) & (stored != IGNORE))
        if has_invalid:
            invalid = (stored >= end) & (stored != IGNORE) | (stored < 0)
            values = np.unique(stored[invalid])
            raise InputError(
                f'{path} has the label {"value" if len(values) == 1 else "values"} {format_list(values)}, but the '
                f"dataset's classes are {first} to {end - 1}, with {IGNORE} for ignore. Fix the "
                'file, or use the config of the dataset that it belongs to.'
            )
        labels = stored.astype(np.uint8, copy=False)
        labels = np.where(labels == IGNORE, labels, labels - np.uint8(1)) if first else labels
        return ClassMatch(self.class_indices).lut[labels] if self.class_indices else labels

    def scoring_labels(self, kind: str) -> np.ndarray:
        """Return the labels, with ignore for the pixels that an overlapping patch has scored."""
        labels = self.read_labels(kind)
        for top, left, bottom, right in self.already_scored:
            labels[top:bottom, left:right] = IGNORE
        return labels


class InMemoryScene(Scene):
    """A scene whose pixels and training labels are held in memory. Other labels still come from their files.

    Reading a small window is then much faster, since no file is opened.
    """

    def __init__(self, scene: Scene) -> None:
        vars(self).update(vars(scene))
        self._pixels, valid = scene.read_pixels()
        self._valid = None if valid.all() else valid
        self._labels = scene.read_labels() if scene.labels else None
        ids = scene.read_objects() if scene.objects else None
        self._ids = None if ids is None else ids.astype(np.min_scalar_type(ids.max()))

    def read_pixels(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = _to_slices(window)
        pixels = self._pixels[:, rows, columns].copy()
        return pixels, np.ones(pixels.shape[1:], bool) if self._valid is None else self._valid[rows, columns]

    @contextmanager
    def label_reader(self, kind: str | None = None) -> Iterator[Callable[[Window | None], np.ndarray]]:
        labels = self._labels
        if kind or labels is None:
            with super().label_reader(kind) as read:
                yield read
        else:
            yield lambda window: labels[_to_slices(window)].copy()

    def read_objects(self, window: Window | None = None) -> np.ndarray:
        return super().read_objects(window) if self._ids is None else self._ids[_to_slices(window)].astype(np.int32)


def _to_slices(window: Window | None) -> tuple[slice, slice]:
    return window.toslices() if window else (slice(None), slice(None))
