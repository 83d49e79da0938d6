"""A model at work on some scenes: how each is cut into windows, and the engine that runs them all."""

import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.errors import InputError, logger
from ..common.limits import TTA_SCALES
from ..geo.raster import Imagery
from ..geo.vectors import VectorIndex
from ..sources.area import Area, read_area
from ..sources.imagery import ImagerySource
from .autotune import Chooser, Work
from .backends.base import Backend
from .backends.catalog import BackendSpec
from .model import SceneModel
from .options import PredictOptions
from .preprocess import resampling_factor, rescale, select_bands
from .tiling.grid import check_tiling
from .tiling.sliding_window import SlidingWindow, default_batch_size
from .tiling.tta import SYMMETRIES, resize, with_tta

_MAX_SAMPLED_SCENES = 16


def _window_and_overlap(model: SceneModel, options: PredictOptions) -> tuple[list[int], list[int]]:
    """In the network's pixels. By default, the overlap keeps its share of the window."""
    card = model.card
    window = card.window if options.window is None else [options.window] * 2
    if model.engine.has_fixed_window and window != card.window:
        raise InputError(
            f'This exported model has a fixed window of {card.window[0]}. Export it again with --window {window[0]}.'
        )
    if options.overlap is None:
        overlap = [window[axis] * card.overlap[axis] // card.window[axis] for axis in (0, 1)]
    else:
        overlap = [options.overlap] * 2
    for length, margin in zip(window, overlap, strict=True):
        check_tiling(length, margin)
    return window, overlap


@contextmanager
def _quietly() -> Iterator[None]:
    """A scene's faults and warnings are told when its turn comes."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with suppress(InputError):
            yield
    finally:
        logger.setLevel(level)


@dataclass
class MapJob:
    """``sources`` are those of all the processes. ``tell`` gets a line when an engine has been chosen."""

    model: SceneModel
    options: PredictOptions
    sources: Sequence[ImagerySource]
    tell: Callable[[str], None] = logger.info

    def __post_init__(self) -> None:
        self._shapes: VectorIndex | None = read_area(self.options.area) if self.options.area else None
        self._window, self._overlap = _window_and_overlap(self.model, self.options)
        has_scales = self.options.symmetries != 'none' and not self.model.engine.has_fixed_window
        self._scales = TTA_SCALES if has_scales else (1.0,)

    def area_on(self, imagery: Imagery) -> Area | None:
        return Area(self._shapes, imagery) if self._shapes else None

    def _running_on(self, engine: Backend, scene_window: Sequence[int]) -> dict[str, Any]:
        """The settings of a sliding window that depend on the engine."""
        usual = 1 if engine.num_requests else default_batch_size(engine.device, max(self._window, list(scene_window)))
        return {
            'network': with_tta(engine, self.options.symmetries, self._scales, self._window),
            'device': engine.device,
            'batch_size': self.options.batch_size or usual,
            'calls_at_once': engine.num_requests,
        }

    def sliding_window(self, imagery: Imagery) -> SlidingWindow:
        """With the engine that needs no trial. This also selects the imagery's bands."""
        card, options, area = self.model.card, self.options, self.area_on(imagery)
        if area and not area.pixels:
            raise InputError(f'No polygon of --area {options.area} lies on {imagery.name}. Check the CRS of both.')
        select_bands(imagery, card, options.bands is not None)
        convert = rescale(imagery, card, options.input_range, area.bounds if area else None)
        factor = resampling_factor(imagery, card, self._window, options.resample)
        window = [round(length / factor) for length in self._window]
        overlap = [min(round(self._overlap[axis] / factor), window[axis] - 1) for axis in (0, 1)]
        running = self._running_on(self.model.engine, window)
        return SlidingWindow(
            classes=len(card.classes),
            window=window,
            overlap=overlap,
            fill=card.mean,
            convert=convert,
            area=area,
            **running,
        )

    def count_windows(self, source: ImagerySource) -> int:
        """0 for a scene that cannot be mapped."""
        with _quietly(), source.open() as imagery:
            return len(self.sliding_window(imagery).windows(imagery))
        return 0

    @property
    def _sampled_sources(self) -> Sequence[ImagerySource]:
        return self.sources[:: math.ceil(len(self.sources) / _MAX_SAMPLED_SCENES)]

    def _sample(self, count: int) -> Tensor:
        found = [torch.empty(0, len(self.model.card.bands), *self._window)]
        a_scene = math.ceil(count / len(self._sampled_sources))
        for source in self._sampled_sources:
            with _quietly(), source.open() as imagery:
                for window in self.sliding_window(imagery).sample(imagery, a_scene):
                    found.append(resize(torch.from_numpy(window).permute(2, 0, 1)[None], tuple(self._window)))
        return torch.cat(found).contiguous(memory_format=torch.channels_last)

    @functools.cached_property
    def _chooser(self) -> Chooser:
        passes = len(SYMMETRIES[self.options.symmetries]) * len(self._scales)
        a_scene = np.mean([self.count_windows(source) for source in self._sampled_sources])
        work = Work((self._window[0], self._window[1]), round(a_scene * len(self.sources) * passes), self._sample)
        return Chooser(self.model.engines, self.model.asked, self.model.first, work)

    @functools.cached_property
    def way(self) -> BackendSpec:
        """Chosen when the first scene needs it, for all of them."""
        if self.model.asked == self.model.first:
            return self.model.first
        way, reason = self._chooser.choose()
        if reason:
            self.tell(f'Chose {self._chooser.engine(way).description}: {reason}')
        return way

    def in_way(self, sliding: SlidingWindow, way: BackendSpec) -> SlidingWindow:
        if way == self.model.first:
            return sliding
        return replace(sliding, **self._running_on(self._chooser.engine(way), sliding.window))
