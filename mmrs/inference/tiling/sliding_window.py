"""Sliding-window inference over a scene of any size."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import torch
from rasterio.windows import Window

from ...common.concurrency import imap, prefetch
from ...common.device.compute import adaptive_num_threads, num_threads, pin_memory, pixels_per_batch, to_device
from ...geo.blocks import consecutive_runs
from ...geo.raster import Imagery
from ...sources.area import Area
from .blender import Blender, Strip
from .grid import Span, WindowRow, axis_spans, count_spans
from .reader import Batch, Converter, read_batches, to_network_input
from .tta import Network

BatchOutputs = tuple[Batch, Sequence[torch.Tensor]]


def default_batch_size(device: torch.device, window: Sequence[int]) -> int:
    return int(np.clip(pixels_per_batch(device) // (window[0] * window[1]), 1, 16))


def _spans_by_index(length: int, window: int, overlap: int, indices: np.ndarray) -> dict[int, Span]:
    runs = (run for _, run in consecutive_runs(indices))
    return {
        index: span for run in runs for index, span in zip(run, axis_spans(length, window, overlap, run), strict=True)
    }


@dataclass
class SlidingWindow:
    """Runs a network over a scene in overlapping windows, and blends their probabilities."""

    network: Network
    num_classes: int
    window: Sequence[int]
    overlap: Sequence[int]
    fill: Sequence[float]  # what the network sees in place of missing pixels
    device: torch.device
    batch_size: int
    num_requests: int = 0  # the number of batches to run concurrently; 0 runs one at a time on torch's threads
    convert: Converter | None = None  # rescales the pixels
    area: Area | None = None
    has_cores: bool = False  # whether to blend the network's core scores too

    def grid_shape(self, imagery: Imagery) -> tuple[int, int]:
        """Count the rows and the columns of windows in the whole scene."""
        rows, columns = map(count_spans, (imagery.height, imagery.width), self.window, self.overlap)
        return rows, columns

    def rows(self, imagery: Imagery) -> list[WindowRow]:
        """List the rows of windows to run. With an area, they have only the windows within a pixel of it."""
        down, across = zip((imagery.height, imagery.width), self.window, self.overlap, strict=True)
        if not self.area:
            spans = axis_spans(*across)
            return [WindowRow(index, span, spans) for index, span in enumerate(axis_spans(*down))]
        stride = [window - overlap for window, overlap in zip(self.window, self.overlap, strict=True)]
        cells = self.area.find_cells(self.window, stride, self.grid_shape(imagery))
        rows = _spans_by_index(*down, np.array(list(cells)))
        columns = _spans_by_index(*across, np.unique(np.concatenate(list(cells.values()))))
        return [WindowRow(index, rows[index], [columns[each] for each in cells[index].tolist()]) for index in cells]

    def _run_batch(self, batch: Batch) -> BatchOutputs:
        if not batch.windows:
            return batch, ()
        with torch.inference_mode():
            stacked = pin_memory(torch.from_numpy(np.stack(batch.windows)), self.device)
            return batch, self.network(to_device(stacked, self.device).permute(0, 3, 1, 2)).unbind()

    def _run_batches(self, batches: Iterator[Batch]) -> Generator[BatchOutputs, None, None]:
        if self.num_requests:
            # torch's idle threads would spin on the cores that the network needs.
            with num_threads(1), closing(imap(self._run_batch, batches, self.num_requests)) as outputs:
                yield from outputs
        else:
            with adaptive_num_threads() as adapt_threads:
                for batch in batches:
                    adapt_threads()
                    yield self._run_batch(batch)

    def strips(
        self,
        imagery: Imagery,
        keep_probabilities: bool = False,
        keep_confidence: bool = False,
        indices: range | None = None,
        advance: Callable[[int], None] = lambda windows: None,
        overlap_sums: np.ndarray | None = None,
        keep_overlap_sums: bool = False,
    ) -> Generator[Strip, None, None]:
        """Yield the map from the top down, one strip for each of :meth:`rows`.

        Args:
            imagery: The scene.
            keep_probabilities: Give each strip its probabilities.
            keep_confidence: Give each strip the probability of its labels.
            indices: Yield only the strips of these rows of the grid. Their pixels are exactly as in the whole map.
            advance: Called after each batch with its number of windows, for a progress bar.
            overlap_sums: The sums of the strip before ``indices``. Without them, the windows above are run again.
            keep_overlap_sums: Give each strip its overlap sums, so that a later call can resume after it.
                With an area, sums are neither kept nor used.
        """
        all_rows = self.rows(imagery)
        rows = [row for row in all_rows if indices is None or row.index in indices]
        if not rows:
            return
        if self.area:  # the sums span the whole width
            overlap_sums, keep_overlap_sums = None, False
        top = rows[0].span.start
        if overlap_sums is None:
            rows[:0] = [row for row in all_rows if row.span.start < top < row.span.start + len(row.span.weights)]
        kept = keep_probabilities, keep_confidence, self.has_cores
        blender = Blender(self.num_classes, rows, imagery.width, self.device, *kept)
        if overlap_sums is not None:
            blender.load_overlap_sums(overlap_sums, rows[0].columns)
        batches = read_batches(imagery, rows, self.window, self.batch_size, self.fill, self.convert, self.area)
        with prefetch(batches) as ready, closing(self._run_batches(ready)) as results:
            for batch, outputs in results:
                with torch.inference_mode():
                    remaining = iter(outputs)
                    strips = [blender.add(tile, next(remaining) if tile.has_data else None) for tile in batch.tiles]
                    if keep_overlap_sums and strips[-1]:
                        strips[-1].overlap_sums = blender.overlap_sums()
                if batch.tiles[0].row.span.start >= top:
                    advance(len(batch.tiles))
                    yield from filter(None, strips)

    def labels(self, imagery: Imagery, indices: range | None = None) -> np.ndarray:
        """Return the map, or only the strips in ``indices``, as one uint8 array. It takes no area."""
        return self.planes(imagery, indices)[0]

    def planes(self, imagery: Imagery, indices: range | None = None) -> np.ndarray:
        """Return :meth:`labels` and any core scores, as (1 or 2, H, W)."""
        parts = [np.empty((1 + self.has_cores, 0, imagery.width), np.uint8)]
        for strip in self.strips(imagery, indices=indices):
            parts.append(strip.labels[None] if strip.cores is None else np.stack((strip.labels, strip.cores)))
        return np.concatenate(parts, 1)

    def windows(self, imagery: Imagery) -> list[Window]:
        """List the windows to run: all, or those that touch the area."""
        size = min(self.window[1], imagery.width), min(self.window[0], imagery.height)
        return [Window(column.offset, row.span.offset, *size) for row in self.rows(imagery) for column in row.columns]

    def windows_by_row(self, imagery: Imagery) -> list[int]:
        """Count the windows to run in each row of the grid."""
        counts = [0] * self.grid_shape(imagery)[0]
        for row in self.rows(imagery):
            counts[row.index] = len(row.columns)
        return counts

    def sample(self, imagery: Imagery, count: int) -> list[np.ndarray]:
        """Return up to ``count`` windows with data, drawn from the whole scene with a fixed seed."""
        windows = self.windows(imagery)
        order = np.random.default_rng(0).permutation(len(windows))
        found: list[np.ndarray] = []
        for attempt in range(4):
            for index in sorted(order[attempt * count :][: count - len(found)]):  # PNGs decode top down
                pixels, valid = imagery.read(windows[index])
                if valid.any():
                    found.append(to_network_input(pixels, valid, self.window, self.fill, self.convert))
        return found
