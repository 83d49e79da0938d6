"""Where each class lies in a scene, so that training can oversample sparse labels and rare classes."""

import zipfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from ..common.files import atomic_path
from ..common.limits import IGNORE
from ..geo.measure import value_counts
from ..geo.raster import limit_gdal_cache, strips
from .scene import Scene

LOCATIONS_FILE = 'label_places.npz'
_SPARSE_FRACTION = 0.5  # labels are sparse below this fraction of the valid pixels
_RARE_FRACTION = 0.01  # a class is rare below this fraction of the labels
_RARE_WINDOW_FRACTION = 0.5  # with dense labels, this fraction of the windows is placed on a rare class
_PIXELS_PER_LOCATION = 128**2  # for each class, sample one location per this many pixels of the scene
Pixel = tuple[int, int]  # row, column


def _count_classes(scene: Scene) -> np.ndarray:
    if scene.class_counts is not None and scene.training_label_kind is None:  # stored for the default labels only
        return np.array(scene.class_counts)
    with scene.label_reader() as read:
        return np.sum([value_counts(read(strip))[:IGNORE] for strip in strips(scene.height, scene.width)], 0)


def sample_class_locations(scene: Scene) -> np.ndarray:
    """Return a repeatable random sample of each class's pixels, as an (N, 3) array of class, row and column."""
    max_per_class = int(np.clip(scene.height * scene.width // _PIXELS_PER_LOCATION, 16, 4096))
    generator = np.random.default_rng(0)
    # For each class, the sorted ranks of its sampled pixels in row-major order, so that one pass finds them all.
    pending_ranks = {
        class_index: np.sort(generator.choice(count, min(count, max_per_class), replace=False))
        for class_index, count in enumerate(_count_classes(scene).tolist())
        if count
    }
    found = [np.empty((0, 3), int)]
    if not pending_ranks:
        return found[0]
    with limit_gdal_cache(), scene.label_reader() as read:
        for strip in strips(scene.height, scene.width):
            labels = read(strip)
            counts = value_counts(labels)
            for class_index, ranks in pending_ranks.items():
                in_strip = ranks[ranks < counts[class_index]]
                pending_ranks[class_index] = ranks[len(in_strip) :] - counts[class_index]
                if len(in_strip):
                    rows, columns = np.divmod(np.flatnonzero(labels == class_index)[in_strip], scene.width)
                    found.append(np.column_stack((np.full(len(in_strip), class_index), rows + strip.row_off, columns)))
    return np.concatenate(found).astype(np.int32)


class ClassLocations:
    """The sampled class locations of a dataset's scenes, loaded from ``LOCATIONS_FILE`` or else computed lazily."""

    def __init__(self, root: Path) -> None:
        self._path = root / LOCATIONS_FILE

    @cached_property
    def _by_scene(self) -> dict[str, np.ndarray]:
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), self._path.open('rb') as file:
            stored = np.load(file)
            return dict(zip(stored['scenes'].tolist(), np.split(stored['places'], stored['ends'])[:-1], strict=True))
        return {}

    @staticmethod
    def _cache_key(scene: Scene) -> str:
        return f'{scene.image.parent.name}/{scene.id}:{scene.source}:{scene.training_label_kind}'

    def for_scene(self, scene: Scene) -> np.ndarray:
        """Return a scene's locations, as :func:`sample_class_locations` does."""
        if self._cache_key(scene) not in self._by_scene:
            self._by_scene[self._cache_key(scene)] = sample_class_locations(scene)
        return self._by_scene[self._cache_key(scene)]

    def save(self, scenes: Sequence[Scene]) -> None:
        """Replace the stored locations with those of ``scenes``."""
        locations = [self.for_scene(scene) for scene in scenes]
        if not locations:
            self._path.unlink(missing_ok=True)
            return
        keys, ends = [self._cache_key(scene) for scene in scenes], np.cumsum([len(found) for found in locations])
        with atomic_path(self._path) as scratch, scratch.open('wb') as file:
            np.savez(file, scenes=np.array(keys), ends=ends, places=np.concatenate(locations))


class ForegroundSampler:
    """Foreground oversampling: samples a labelled pixel that the next training window must contain.

    With sparse labels, every window gets such a pixel, whose class is sampled by frequency half of the time and
    uniformly otherwise. With dense labels, half of the windows get a pixel of a rare class, if any class is rare.
    ``enabled=False`` turns off these two rules. ``chances``, the fraction of the windows to place on each class,
    replaces them whatever ``enabled`` is. Sampling uses numpy's global generator.
    """

    def __init__(
        self,
        scenes: Sequence[Scene],
        locations: ClassLocations,
        enabled: bool = True,
        chances: Sequence[float] | None = None,
    ) -> None:
        self._scenes = [scene for scene in scenes if scene.labels and scene.class_counts]
        self._locations = locations
        self.oversample_prob = 0.0  # the probability that a window is placed on a sampled pixel
        self._counts = np.array([scene.class_counts for scene in self._scenes], float)
        if not self._counts.any():
            return
        totals = self._counts.sum(0)
        fractions, present = totals / totals.sum(), totals > 0
        is_sparse = totals.sum() < _SPARSE_FRACTION * sum(scene.valid_pixels for scene in self._scenes)
        self._class_probs = (fractions + present / present.sum()) / 2
        rare = present & (fractions < _RARE_FRACTION)
        if chances:
            requested = np.array(chances) * present
            if requested.any():
                self.oversample_prob, self._class_probs = min(requested.sum(), 1), requested / requested.sum()
        elif enabled and is_sparse:
            self.oversample_prob = 1.0
        elif enabled and rare.any():
            self.oversample_prob, self._class_probs = _RARE_WINDOW_FRACTION, rare / rare.sum()

    @property
    def oversampled_classes(self) -> list[int]:
        return np.flatnonzero(self._class_probs).tolist() if self.oversample_prob else []

    @property
    def oversampled_scenes(self) -> list[Scene]:
        classes = self.oversampled_classes
        return [scene for scene, counts in zip(self._scenes, self._counts, strict=True) if counts[classes].any()]

    def _sample_in_scene(self, scene: Scene, class_index: int | None) -> tuple[Scene, Pixel] | None:
        locations = self._locations.for_scene(scene)
        locations = locations if class_index is None else locations[locations[:, 0] == class_index]
        if not len(locations):
            return None
        _, row, column = locations[np.random.randint(len(locations))].tolist()
        return scene, (row, column)

    def _sample_by_class(self) -> tuple[Scene, Pixel] | None:
        class_index = int(np.random.choice(len(self._class_probs), p=self._class_probs))
        counts = self._counts[:, class_index]
        return self._sample_in_scene(self._scenes[np.random.choice(len(counts), p=counts / counts.sum())], class_index)

    def sample(self) -> tuple[Scene, Pixel] | None:
        """Return a scene and a pixel that the next window must contain, or None for a uniformly placed window.

        If nothing is oversampled, no random number is consumed.
        """
        if self.oversample_prob and np.random.random() < self.oversample_prob:
            return self._sample_by_class()
        return None

    def sample_fallback(self, scene: Scene) -> tuple[Scene, Pixel] | None:
        """Return a scene and a labelled pixel for a window that missed all labels, preferring ``scene``."""
        return self._sample_in_scene(scene, None) or (self._sample_by_class() if self._counts.any() else None)
