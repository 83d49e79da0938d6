"""A scene of any size through a network, window by window."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..common.devices import following_load, pinned_for, pixels_at_once, upload
from ..common.threads import read_ahead
from ..geo.grid import Span, axis_spans
from ..geo.raster import Imagery
from .blending import Blender, Strip
from .reading import read_batches
from .tta import Network


def default_batch_size(device: torch.device, window: Sequence[int]) -> int:
    return int(np.clip(pixels_at_once(device) // (window[0] * window[1]), 1, 16))


@dataclass
class SlidingWindow:
    network: Network
    classes: int
    window: Sequence[int]
    overlap: Sequence[int]
    fill: Sequence[float]  # what the network sees in place of missing pixels
    device: torch.device
    batch_size: int

    def spans(self, imagery: Imagery) -> tuple[list[Span], list[Span]]:
        rows, columns = map(axis_spans, (imagery.height, imagery.width), self.window, self.overlap)
        return rows, columns

    def strips(
        self,
        imagery: Imagery,
        keep_probabilities: bool = False,
        convert: Callable[[np.ndarray], np.ndarray] | None = None,
        advance: Callable[[int], None] = lambda windows: None,
    ) -> Generator[Strip, None, None]:
        """The map from the top down, each strip as soon as its rows are complete."""
        rows, columns = self.spans(imagery)
        blender = Blender(self.classes, rows, columns, self.device, keep_probabilities)
        batches = read_batches(imagery, rows, columns, self.window, self.batch_size, self.fill, convert)
        with read_ahead(batches) as ready, following_load() as refit_threads:
            for batch in ready:
                refit_threads()
                with torch.inference_mode():
                    answers = iter(self._answer(batch.windows))
                    strips = [blender.add(cell, next(answers) if cell.has_data else None) for cell in batch.cells]
                advance(len(batch.cells))
                yield from filter(None, strips)

    def _answer(self, windows: list[np.ndarray]) -> Sequence[torch.Tensor]:
        if not windows:
            return ()
        stacked = pinned_for(torch.from_numpy(np.stack(windows)), self.device)
        return self.network(upload(stacked, self.device).permute(0, 3, 1, 2)).unbind()

    def labels(self, imagery: Imagery) -> np.ndarray:
        """The whole map in memory, at one byte a pixel."""
        labels = np.empty((imagery.height, imagery.width), np.uint8)
        for strip in self.strips(imagery):
            labels[strip.top : strip.top + len(strip.labels)] = strip.labels
        return labels
