"""Samplers whose order of training windows depends only on the seed and the iteration."""

import itertools
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mmengine.dist import get_dist_info, sync_random_seed
from mmseg.registry import DATA_SAMPLERS
from torch.utils.data import Sampler

from ..common.errors import InputError


class SeededIndex(int):
    """A scene's index that also carries the seed of the window and its augmentation."""

    seed: int

    # ConcatDataset and RepeatDataset find an index in their members with these two.
    def __sub__(self, other: int) -> 'SeededIndex':
        return seeded_index(int(self) - other, self.seed)

    def __mod__(self, other: int) -> 'SeededIndex':
        return seeded_index(int(self) % other, self.seed)


def seeded_index(value: int, seed: int) -> SeededIndex:
    index = SeededIndex(value)
    index.seed = seed
    return index


@contextmanager
def seed_generators(index: int) -> Iterator[None]:
    """Seed numpy's and Python's global generators from a :class:`SeededIndex`, within the context.

    Our transforms and mmseg's use these generators, so a sample does not depend on what its worker loaded before.
    """
    if not isinstance(index, SeededIndex):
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
    """An infinite sampler that draws scenes in proportion to their area, each with a seed for its window.

    Setting the attribute ``start`` skips that many samples at no cost. Its length is that of an epoch, which an
    epoch-based loop sets in the attribute ``epoch_size``.

    Args:
        dataset: The dataset. An item without an ``area`` has the weight 1.
        seed: The seed, which all ranks must share. By default, a random one.
    """

    def __init__(self, dataset: Any, seed: int | None = None) -> None:
        self.rank, self.world_size = get_dist_info()
        self.seed = sync_random_seed() if seed is None else seed
        self.start, self.epoch_size = 0, len(dataset)
        weights = [self._weight(dataset.get_data_info(index)) for index in range(len(dataset))]
        self._cumulative_probs = np.cumsum(weights, dtype=np.float64) / sum(weights)

    def _weight(self, info: dict[str, Any]) -> int:
        return info.get('area', 1)

    def _draw_scene(self, generator: np.random.Generator, position: int) -> int:
        return int(np.searchsorted(self._cumulative_probs, generator.random(), side='right'))

    def __iter__(self) -> Iterator[int]:
        for position in itertools.count(self.start):
            generator = np.random.default_rng((self.seed, position * self.world_size + self.rank))
            yield seeded_index(self._draw_scene(generator, position), int(generator.integers(2**32)))

    def __len__(self) -> int:
        return self.epoch_size


@DATA_SAMPLERS.register_module()
class EvenWindowSampler(WindowSampler):
    """A :class:`WindowSampler` that draws scenes uniformly, so that a few large ones do not fill a short run.

    Args:
        dataset: The dataset.
        seed: The seed, which all ranks must share. By default, a random one.
    """

    def _weight(self, info: dict[str, Any]) -> int:
        return 1


@DATA_SAMPLERS.register_module()
class MixingWindowSampler(WindowSampler):
    """A :class:`WindowSampler` that gives each member of a ``ConcatDataset`` a fixed share, whatever its size.

    The members take turns, so that even a small batch holds each. Within one, scenes are drawn uniformly.

    Args:
        dataset: The ``ConcatDataset``.
        turns: The indices of the members from which consecutive windows come, repeated without end.
        seed: The seed, which all ranks must share. By default, a random one.
    """

    def __init__(self, dataset: Any, turns: Sequence[int], seed: int | None = None) -> None:
        super().__init__(dataset, seed)
        self._bounds, self.turns = [0, *getattr(dataset, 'cumulative_sizes', [len(dataset)])], list(turns)
        if not self.turns or not all(0 <= turn < len(self._bounds) - 1 for turn in self.turns):
            raise InputError(f"turns={self.turns} must list indices of the ConcatDataset's datasets, counted from 0.")

    def _draw_scene(self, generator: np.random.Generator, position: int) -> int:
        turn = self.turns[position % len(self.turns)]
        return int(generator.integers(self._bounds[turn], self._bounds[turn + 1]))
