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
_SPARSE = 0.5  # labels are sparse below this share of the pixels that hold data
_RARE = 0.01  # a class is rare below this share of the labels
_SHARE_FOR_RARE = 0.5  # of the windows, where labels are dense
_AREA_A_PLACE = 128**2
Pixel = tuple[int, int]


def _class_counts(scene: Scene) -> np.ndarray:
    if scene.class_counts is not None and scene.training_kind is None:
        return np.array(scene.class_counts)
    with scene.label_reader() as read:
        return np.sum([value_counts(read(strip))[:IGNORE] for strip in strips(scene.height, scene.width)], 0)


def sample_class_locations(scene: Scene) -> np.ndarray:
    """(N, 3) classes, rows and columns: of each class, a random sample of its pixels that is always the same."""
    most = int(np.clip(scene.height * scene.width // _AREA_A_PLACE, 16, 4096))
    generator = np.random.default_rng(0)
    # Counted through the scene in reading order, so that one pass finds them.
    ranks = {
        number: np.sort(generator.choice(count, min(count, most), replace=False))
        for number, count in enumerate(_class_counts(scene).tolist())
        if count
    }
    found = [np.empty((0, 3), int)]
    if not ranks:
        return found[0]
    with limit_gdal_cache(), scene.label_reader() as read:
        for strip in strips(scene.height, scene.width):
            labels = read(strip)
            counts = value_counts(labels)
            for number, wanted in ranks.items():
                here = wanted[wanted < counts[number]]
                ranks[number] = wanted[len(here) :] - counts[number]
                if len(here):
                    rows, columns = np.divmod(np.flatnonzero(labels == number)[here], scene.width)
                    found.append(np.column_stack((np.full(len(here), number), rows + strip.row_off, columns)))
    return np.concatenate(found).astype(np.int32)


class ClassLocations:
    """The places of a dataset's scenes: as preparing stored them, or else found when they are first needed."""

    def __init__(self, root: Path) -> None:
        self._path = root / LOCATIONS_FILE

    @cached_property
    def _known(self) -> dict[str, np.ndarray]:
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), self._path.open('rb') as file:
            stored = np.load(file)
            return dict(zip(stored['scenes'].tolist(), np.split(stored['places'], stored['ends'])[:-1], strict=True))
        return {}

    @staticmethod
    def _key(scene: Scene) -> str:
        return f'{scene.image.parent.name}/{scene.id}:{scene.source}:{scene.training_kind}'

    def of(self, scene: Scene) -> np.ndarray:
        if self._key(scene) not in self._known:
            self._known[self._key(scene)] = sample_class_locations(scene)
        return self._known[self._key(scene)]

    def save(self, scenes: Sequence[Scene]) -> None:
        """Those of these scenes, and no others."""
        places = [self.of(scene) for scene in scenes]
        if not places:
            self._path.unlink(missing_ok=True)
            return
        keys, ends = [self._key(scene) for scene in scenes], np.cumsum([len(found) for found in places])
        with atomic_path(self._path) as scratch, scratch.open('wb') as file:
            np.savez(file, scenes=np.array(keys), ends=ends, places=np.concatenate(places))


class ForegroundSampler:
    """Draws labelled pixels for training windows to hold, with numpy's global generator.

    Where labels are sparse, every window gets one: half by each class's share, and half evenly among the classes.
    Where they are dense, half of the windows get one of a rare class, if there is such a class.
    ``chances``, the share of the windows for each class, takes the place of these rules.
    """

    def __init__(
        self,
        scenes: Sequence[Scene],
        places: ClassLocations,
        enabled: bool = True,
        chances: Sequence[float] | None = None,
    ) -> None:
        self._scenes = [scene for scene in scenes if scene.labels and scene.class_counts]
        self._places = places
        self.share = 0.0  # of the windows
        self._counts = np.array([scene.class_counts for scene in self._scenes], float)
        if not self._counts.any():
            return
        totals = self._counts.sum(0)
        shares, present = totals / totals.sum(), totals > 0
        is_sparse = totals.sum() < _SPARSE * sum(scene.valid_pixels for scene in self._scenes)
        self._chances = (shares + present / present.sum()) / 2
        rare = present & (shares < _RARE)
        if chances:
            wanted = np.array(chances) * present
            if wanted.any():
                self.share, self._chances = min(wanted.sum(), 1), wanted / wanted.sum()
        elif enabled and is_sparse:
            self.share = 1.0
        elif enabled and rare.any():
            self.share, self._chances = _SHARE_FOR_RARE, rare / rare.sum()

    @property
    def target_classes(self) -> list[int]:
        return np.flatnonzero(self._chances).tolist() if self.share else []

    @property
    def target_scenes(self) -> list[Scene]:
        sought = self.target_classes
        return [scene for scene, counts in zip(self._scenes, self._counts, strict=True) if counts[sought].any()]

    def _pixel(self, scene: Scene, number: int | None) -> tuple[Scene, Pixel] | None:
        places = self._places.of(scene)
        places = places if number is None else places[places[:, 0] == number]
        if not len(places):
            return None
        _, row, column = places[np.random.randint(len(places))].tolist()
        return scene, (row, column)

    def _anywhere(self) -> tuple[Scene, Pixel] | None:
        number = int(np.random.choice(len(self._chances), p=self._chances))
        counts = self._counts[:, number]
        return self._pixel(self._scenes[np.random.choice(len(counts), p=counts / counts.sum())], number)

    def draw(self) -> tuple[Scene, Pixel] | None:
        """None if this window is to fall anywhere. Where nothing is sought, no random number is used."""
        if self.share and np.random.random() < self.share:
            return self._anywhere()
        return None

    def instead_of(self, scene: Scene) -> tuple[Scene, Pixel] | None:
        """For a window that fell where there are no labels: a pixel of the same scene, or else of another."""
        return self._pixel(scene, None) or (self._anywhere() if self._counts.any() else None)
