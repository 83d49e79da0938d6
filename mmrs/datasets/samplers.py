"""Samplers whose order of training windows depends only on the seed and the iteration."""

import itertools
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mmengine.dist import get_dist_info, sync_random_seed
from mmseg.registry import DATA_SAMPLERS
from torch.utils.data import Sampler


class Draw(int):
    """A scene's index that also carries the seed of the window and its augmentation."""

    seed: int


@contextmanager
def seeded_by(index: int) -> Iterator[None]:
    """Seed the generators that transforms use, mmseg's too, so that no worker's history matters."""
    if not isinstance(index, Draw):
        yield
        return
    numpy_state, python_state = np.random.get_state(), random.getstate()
    np.random.seed(index.seed)
    random.seed(index.seed)
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


@DATA_SAMPLERS.register_module()
class WindowSampler(Sampler):
    """Draws scenes without end, in proportion to their area. ``start`` skips ahead at no cost."""

    def __init__(self, dataset: Any, seed: int | None = None) -> None:
        self.rank, self.world_size = get_dist_info()
        self.seed = sync_random_seed() if seed is None else seed
        self.start = 0
        weights = [self._weight(dataset.get_data_info(index)) for index in range(len(dataset))]
        self._bounds = np.cumsum(weights, dtype=np.float64) / sum(weights)

    def _weight(self, info: dict[str, Any]) -> int:
        return info.get('area', 1)

    def __iter__(self) -> Iterator[int]:
        for position in itertools.count(self.start):
            generator = np.random.default_rng((self.seed, position * self.world_size + self.rank))
            draw = Draw(np.searchsorted(self._bounds, generator.random(), side='right'))
            draw.seed = int(generator.integers(2**32))
            yield draw

    def __len__(self) -> int:
        return len(self._bounds)


@DATA_SAMPLERS.register_module()
class EvenWindowSampler(WindowSampler):
    """Gives every scene the same chance, so that a few large ones do not fill a short run."""

    def _weight(self, info: dict[str, Any]) -> int:
        return 1
