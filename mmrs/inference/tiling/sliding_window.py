"""A scene of any size through a network, window by window."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import torch
from rasterio.windows import Window

from ...common.concurrency import imap, prefetch
from ...common.device.compute import adaptive_num_threads, num_threads, pin_memory, pixels_per_batch, to_device
from ...geo.raster import Imagery
from ...sources.area import Area
from .blender import Blender, Strip
from .grid import Span, axis_spans
from .reader import Batch, Converter, read_batches, to_network_input
from .tta import Network

Answered = tuple[Batch, Sequence[torch.Tensor]]


def default_batch_size(device: torch.device, window: Sequence[int]) -> int:
    return int(np.clip(pixels_per_batch(device) // (window[0] * window[1]), 1, 16))


def _first_needed(rows: Sequence[Span], first: int) -> int:
    """The first row of windows that reaches down into the strip of row ``first``."""
    return next(number for number, row in enumerate(rows) if row.start + len(row.weights) > rows[first].start)


@dataclass
class SlidingWindow:
    network: Network
    classes: int
    window: Sequence[int]
    overlap: Sequence[int]
    fill: Sequence[float]  # what the network sees in place of missing pixels
    device: torch.device
    batch_size: int
    num_requests: int = 0  # of a network that has threads of its own, and not torch's
    convert: Converter | None = None
    area: Area | None = None

    def spans(self, imagery: Imagery) -> tuple[list[Span], list[Span]]:
        rows, columns = map(axis_spans, (imagery.height, imagery.width), self.window, self.overlap)
        return rows, columns

    def _answer(self, batch: Batch) -> Answered:
        if not batch.windows:
            return batch, ()
        with torch.inference_mode():
            stacked = pin_memory(torch.from_numpy(np.stack(batch.windows)), self.device)
            return batch, self.network(to_device(stacked, self.device).permute(0, 3, 1, 2)).unbind()

    def _answers(self, batches: Iterator[Batch]) -> Generator[Answered, None, None]:
        if self.num_requests:
            # torch's idle threads would spin on the cores that the network needs.
            with num_threads(1), closing(imap(self._answer, batches, self.num_requests)) as answers:
                yield from answers
        else:
            with adaptive_num_threads() as adapt_threads:
                for batch in batches:
                    adapt_threads()
                    yield self._answer(batch)

    def strips(
        self,
        imagery: Imagery,
        keep_probabilities: bool = False,
        keep_confidence: bool = False,
        numbers: range | None = None,
        advance: Callable[[int], None] = lambda windows: None,
        carry: np.ndarray | None = None,
        keep_carry: bool = False,
    ) -> Generator[Strip, None, None]:
        """The map from the top down, a strip for each row of windows, as soon as it is complete.

        With ``numbers``, only those strips. They have exactly the pixels that they have in the whole map. The windows
        above them are run for that, unless ``carry`` is given, which is that of the strip before the first.
        """
        rows, columns = self.spans(imagery)
        numbers = range(len(rows)) if numbers is None else numbers
        if not numbers:
            return
        first = _first_needed(rows, numbers.start) if carry is None else numbers.start
        top, rows = rows[numbers.start].start, rows[first : numbers.stop]
        blender = Blender(self.classes, rows, columns, self.device, keep_probabilities, keep_confidence)
        if carry is not None:
            blender.load_overlap(carry, columns)
        batches = read_batches(imagery, rows, columns, self.window, self.batch_size, self.fill, self.convert, self.area)
        with prefetch(batches) as ready, closing(self._answers(ready)) as answered:
            for batch, answers in answered:
                with torch.inference_mode():
                    waiting = iter(answers)
                    strips = [blender.add(cell, next(waiting) if cell.has_data else None) for cell in batch.cells]
                    if keep_carry and strips[-1]:
                        strips[-1].carry = blender.carry()
                if batch.cells[0].row.start >= top:
                    advance(len(batch.cells))
                    yield from filter(None, strips)

    def labels(self, imagery: Imagery, numbers: range | None = None) -> np.ndarray:
        """The map, or those strips of it, in memory at one byte a pixel."""
        none = np.empty((0, imagery.width), np.uint8)
        return np.concatenate([none, *(strip.labels for strip in self.strips(imagery, numbers=numbers))])

    def windows(self, imagery: Imagery) -> list[Window]:
        """Those that may have to be run."""
        rows, columns = self.spans(imagery)
        size = min(self.window[1], imagery.width), min(self.window[0], imagery.height)
        windows = [Window(column.read, row.read, *size) for row in rows for column in columns]
        return list(filter(self.area.touches, windows)) if self.area else windows

    def windows_by_row(self, imagery: Imagery) -> list[int]:
        counts = Counter(window.row_off for window in self.windows(imagery))
        return [counts[row.read] for row in self.spans(imagery)[0]]

    def sample(self, imagery: Imagery, count: int) -> list[np.ndarray]:
        """Up to ``count`` of the windows that hold data, from all over the scene, and always the same."""
        windows = self.windows(imagery)
        drawn = np.random.default_rng(0).permutation(len(windows))
        found: list[np.ndarray] = []
        for attempt in range(4):
            for number in sorted(drawn[attempt * count :][: count - len(found)]):  # from the top down, for PNGs
                pixels, valid = imagery.read(windows[number])
                if valid.any():
                    found.append(to_network_input(pixels, valid, self.window, self.fill, self.convert))
        return found
