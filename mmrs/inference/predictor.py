"""The predictor behind ``mmrs predict`` and :func:`mmrs.predict_scene`."""

import functools
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checkpoints.card import warn_of_skipped_steps
from ..common.concurrency import background_writer, progress_bar
from ..common.dist import get_dist_info
from ..common.errors import InputError, format_list, logger
from ..common.limits import TTA_SCALES
from ..common.locks import describe_job, lock_file
from ..geo.blocks import consecutive_runs
from ..geo.raster import Imagery, limit_gdal_cache
from ..sources.area import Area, read_area
from ..sources.cache_key import cache_key
from ..sources.diagnostics import Diagnostics
from ..sources.imagery import WEB_TILE_NOTE, ImagerySource, format_nodata_note
from .autotune import Autotuner, Workload
from .backends.base import Backend, BackendSpec
from .inputs import SceneJob, check_paths
from .model import SceneModel
from .options import PredictOptions
from .outputs import MapWriter
from .photo_resize import find_resized_shape, with_resize
from .polygons import PolygonClasses
from .preprocess import make_rescaler, resampling_factor, select_bands
from .records import MapRecord, record_map
from .resume import DiskStripStore, StripStore, StripStoreGoneError, remove_strip_stores
from .sharding import MIN_SHARDED_WINDOWS, Shard, shards_for
from .tiling.grid import check_tiling
from .tiling.sliding_window import SlidingWindow, default_batch_size
from .tiling.tta import SYMMETRIES, resize, with_tta

_MAX_SAMPLED_SCENES = 16
# The main rank waits for another rank's next strip for the longer of these: seconds, or the time of its own strips.
_TIMEOUT_SECONDS, _TIMEOUT_STRIPS = 120, 10
# With more rows of windows than this, storing the overlap sums of each costs more than repeating one on resuming.
_MAX_ROWS_TO_STORE_SUMS = 24


def _window_and_overlap(model: SceneModel, options: PredictOptions) -> tuple[list[int], list[int]]:
    """Return the window and overlap in the network's pixels. The default overlap scales with the window."""
    card = model.card
    window = card.window if options.window is None else [options.window] * 2
    if model.backend.has_fixed_window and window != card.window:
        raise InputError(
            f'This exported model has a fixed window of {card.window[0]}. Export it again with --window {window[0]}.'
        )
    if options.overlap is None:
        overlap = [window[axis] * card.overlap[axis] // card.window[axis] for axis in (0, 1)]
    else:
        overlap = [options.overlap] * 2
    for axis in (0, 1):
        check_tiling(window[axis], overlap[axis])
    return window, overlap


@contextmanager
def _suppress_problems() -> Iterator[None]:
    """Hide a scene's errors and warnings while it is only inspected. They are reported when it is predicted."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with suppress(InputError):
            yield
    finally:
        logger.setLevel(level)


def _outside_area_error(area: object, scenes: str) -> InputError:
    return InputError(f'No polygon of --area {area} lies on {scenes}. Check the CRS of both.')


class ScenePredictor:
    """Predicts scenes of any size by sliding window, in one process or sharded over ranks.

    Args:
        model: The loaded model.
        options: How to read, predict and write.
        jobs: The scenes of all ranks. Those outside ``options.area`` are dropped.
        log: Called with a message that says which backend was chosen, and why.
    """

    def __init__(
        self,
        model: SceneModel,
        options: PredictOptions,
        jobs: Sequence[SceneJob],
        log: Callable[[str], None] = logger.info,
    ) -> None:
        self.model, self.options, self._log = model, options, log
        self._said: set[str] = set()  # what is said once, however many scenes there are
        PolygonClasses.choose(model.card, options)  # raises once, and not for each scene
        self._area_shapes = read_area(options.area) if isinstance(options.area, Path) else options.area
        self._window, self._overlap = _window_and_overlap(model, options)
        is_multi_scale = options.symmetries != 'none' and not model.backend.has_fixed_window
        self._scales = TTA_SCALES if is_multi_scale else (1.0,)
        self.jobs = [job for job in jobs if not options.area or self._is_in_area(job.source)]
        if not self.jobs:
            scenes = format_list((job.source for job in jobs), 3)
            raise _outside_area_error(options.area, scenes)

    def shards(self) -> list[Shard]:
        """Return the scenes, and parts of scenes, that this rank is to predict."""
        dist = get_dist_info()
        if dist.world_size == 1:
            return [Shard(index) for index in range(len(self.jobs))]
        return shards_for(dist.rank, dist.world_size, [self._count_windows(job.source) for job in self.jobs])

    def predict(self, shard: Shard) -> bool:
        """Predict a shard and, on the scene's main rank, write the outputs. Return whether the network had to run."""
        job = self.jobs[shard.scene]
        check_paths([file.path for file in job.source.files], job.out)
        with lock_file(job.out, shared=not shard.is_whole), limit_gdal_cache(), job.source.open() as imagery:
            try:
                is_new = self._predict_open_scene(job, imagery, shard)
            except StripStoreGoneError:
                if not shard.is_main:  # the main rank has finished the map without this shard
                    return False
                raise InputError(f'Another run is writing {job.out}. Wait for it, or give another --out.') from None
        if shard.is_main:
            diagnostics = Diagnostics()
            job.source.report(diagnostics)
            diagnostics.notes.say_once(WEB_TILE_NOTE, self._said)
            if job.source.fill_values:
                diagnostics.notes.add(format_nodata_note(list(job.source.fill_values)), job.source)
            diagnostics.log()
        return is_new

    def _open_store(self, out: Path, record: MapRecord, shard: Shard, windows: int) -> StripStore:
        """Return the store for a scene's strips. With --overwrite, it holds none from an earlier run."""
        options = self.options
        if shard.is_whole and options.overwrite:
            remove_strip_stores(out)
        if shard.is_whole and windows < MIN_SHARDED_WINDOWS:
            return StripStore()
        content = f'{self.model.requested.backend}-{options.probabilities:d}{options.keeps_confidence:d}'
        if not options.overwrite:
            return DiskStripStore(out, f'{record.digest}-{content}', f'{record.released_key}-{content}')
        # No rank can clear the store, since the others may have started first.
        job = '' if shard.is_whole else f'-{cache_key(describe_job(), 8)}'
        return DiskStripStore(out, f'{record.digest}-{content}{job}')

    def _predict_open_scene(self, job: SceneJob, imagery: Imagery, shard: Shard) -> bool:
        sliding = self._sliding_window(imagery, is_logged=shard.is_main)
        record = record_map(self.model, job.source, imagery, sliding, self.options)
        writer = MapWriter(job.out, imagery, self.model.card, self.options, record, sliding.area)
        store = self._open_store(job.out, record, shard, math.prod(sliding.grid_shape(imagery)))
        indices = [row.index for row in sliding.rows(imagery)]
        if writer.needs_network and not store.indices().issuperset(indices):
            if shard.is_main and job.out not in writer.missing:
                self._log(f'{job.out} is complete, but the network must run again for {writer.missing[0].name}')
            self._predict_shard(sliding, imagery, store, shard)
        if shard.is_main:
            writer.write(store, indices)
            remove_strip_stores(job.out)
        return writer.needs_network

    def _predict_shard(self, sliding: SlidingWindow, imagery: Imagery, store: StripStore, shard: Shard) -> None:
        """Put the shard's strips into the store. The main rank then waits for the other ranks' strips."""
        if (spec := store.shared_backend(lambda: self._chosen_backend)) != self.model.backends.default:
            sliding = replace(sliding, **self._backend_settings(self._autotuner.backend(spec), sliding.window, imagery))
        windows_by_row = sliding.windows_by_row(imagery)
        seconds_per_strip = self._predict_strips(sliding, imagery, store, shard.rows(windows_by_row))
        timeout = max(_TIMEOUT_SECONDS, _TIMEOUT_STRIPS * seconds_per_strip)
        indices = {index for index, count in enumerate(windows_by_row) if count}
        if shard.is_main and not store.wait_for(indices, timeout):
            logger.warning(f'Timed out waiting for the other ranks, so this one predicts the rest of {imagery.name}.')
            self._predict_strips(sliding, imagery, store, range(len(windows_by_row)))

    def _predict_strips(self, sliding: SlidingWindow, imagery: Imagery, store: StripStore, wanted: range) -> float:
        """Predict the wanted strips that the store lacks, and return the seconds per strip."""
        options, start = self.options, time.monotonic()
        counts = {row.index: len(row.columns) for row in sliding.rows(imagery) if row.index in wanted}
        missing, num_rows = counts.keys() - store.indices(), sliding.grid_shape(imagery)[0]
        with progress_bar(options.progress) as bar, background_writer(store.put) as submit:
            done = sum(count for index, count in counts.items() if index not in missing)
            task = bar.add_task(Path(imagery.name).name, total=sum(counts.values()), completed=done)
            for _, indices in consecutive_runs(np.array(sorted(missing), int)):
                strips = sliding.strips(
                    imagery,
                    keep_probabilities=options.probabilities,
                    keep_confidence=options.keeps_confidence,
                    indices=indices,
                    advance=functools.partial(bar.advance, task),
                    overlap_sums=store.overlap_sums(indices.start - 1),
                    keep_overlap_sums=isinstance(store, DiskStripStore) and num_rows <= _MAX_ROWS_TO_STORE_SUMS,
                )
                with closing(strips):
                    for indexed_strip in zip(indices, strips, strict=True):
                        submit(indexed_strip)
        return (time.monotonic() - start) / max(len(missing), 1)

    def _area(self, imagery: Imagery) -> Area | None:
        return Area(self._area_shapes, imagery.grid, imagery.name) if self._area_shapes else None

    def _is_in_area(self, source: ImagerySource) -> bool:
        with _suppress_problems(), source.open() as imagery:
            return not (area := self._area(imagery)) or not area.is_empty
        return True  # keep a scene that cannot be opened, so that its error is reported

    def _resized_shape(self, imagery: Imagery) -> tuple[int, int] | None:
        """Return the size that the model's own pipeline gives a photo, unless an option asks for windows."""
        options = self.options
        if options.window or options.overlap is not None or options.resample or self.model.backend.has_fixed_window:
            return None
        return find_resized_shape(imagery, self.model.card)

    def _log_reading(self, imagery: Imagery, band_note: str | None) -> None:
        """Say, once in a run, which bands are read and what becomes of the model's test pipeline."""
        card, is_resized = self.model.card, self._resized_shape(imagery)
        applied = card.resize['step'] if card.resize and is_resized else None
        resize_note = (
            applied and f"Applying the model's {applied} to photos. To predict at their own size, pass --window"
        )
        for note in filter(None, (band_note, resize_note)):
            if note not in self._said:
                self._log(note)
                self._said.add(note)
        steps = [step for step in card.skipped_steps if step != applied and step not in self._said]
        warn_of_skipped_steps(steps, self.model.backends.graphs.name)
        self._said.update(steps)

    def _backend_settings(self, backend: Backend, scene_window: Sequence[int], imagery: Imagery) -> dict[str, Any]:
        """Return the arguments of :class:`SlidingWindow` that depend on the backend."""
        largest = max(self._window, list(scene_window))
        batch_size = 1 if backend.num_requests else default_batch_size(backend.device, largest)
        resized = self._resized_shape(imagery)
        network = with_tta(backend, self.options.symmetries, self._scales, None if resized else self._window)
        return {
            'network': with_resize(network, resized) if resized else network,
            'device': backend.device,
            'batch_size': self.options.batch_size or batch_size,
            'num_requests': backend.num_requests,
        }

    def _sliding_window(self, imagery: Imagery, is_logged: bool = False) -> SlidingWindow:
        """Select the imagery's bands, and return its sliding window on the model's default backend."""
        card, options, area = self.model.card, self.options, self._area(imagery)
        if area and area.is_empty:
            raise _outside_area_error(options.area, imagery.name)
        band_note = select_bands(imagery, card, options.bands is not None)
        if is_logged:
            self._log_reading(imagery, band_note)
        convert = make_rescaler(imagery, card, options.input_range, area.bounding_window if area else None)
        factor = resampling_factor(imagery, card, self._window, options.resample)
        window = [round(length / factor) for length in self._window]
        overlap = [min(round(self._overlap[axis] / factor), window[axis] - 1) for axis in (0, 1)]
        if self._resized_shape(imagery):
            window, overlap = [imagery.height, imagery.width], [0, 0]
        return SlidingWindow(
            num_classes=len(card.classes),
            window=window,
            overlap=overlap,
            fill=card.mean,
            convert=convert,
            area=area,
            has_cores=bool(card.objects),
            **self._backend_settings(self.model.backend, window, imagery),
        )

    def _count_windows(self, source: ImagerySource) -> int:
        """Count a scene's windows. A scene that cannot be predicted has none."""
        with _suppress_problems(), source.open() as imagery:
            return len(self._sliding_window(imagery).windows(imagery))
        return 0

    @property
    def _sampled_sources(self) -> list[ImagerySource]:
        return [job.source for job in self.jobs[:: math.ceil(len(self.jobs) / _MAX_SAMPLED_SCENES)]]

    def _sample_windows(self, count: int) -> Tensor:
        """Return about ``count`` windows from across the scenes, as one batch at the network's window size."""
        windows = [torch.empty(0, len(self.model.card.bands), *self._window)]
        per_scene = math.ceil(count / len(self._sampled_sources))
        for source in self._sampled_sources:
            with _suppress_problems(), source.open() as imagery:
                for window in self._sliding_window(imagery).sample(imagery, per_scene):
                    windows.append(resize(torch.from_numpy(window).permute(2, 0, 1)[None], tuple(self._window)))
        return torch.cat(windows).contiguous(memory_format=torch.channels_last)

    @functools.cached_property
    def _autotuner(self) -> Autotuner:
        passes = len(SYMMETRIES[self.options.symmetries]) * len(self._scales)
        per_scene = np.mean([self._count_windows(source) for source in self._sampled_sources])
        window, count = (self._window[0], self._window[1]), round(per_scene * len(self.jobs) * passes)
        workload = Workload(window, count, self._sample_windows, len(self.model.card.classes))
        return Autotuner(self.model.backends, self.model.requested, workload)

    @functools.cached_property
    def _chosen_backend(self) -> BackendSpec:
        """The backend for all scenes, chosen when the first one needs it."""
        if self.model.requested == self.model.backends.default:
            return self.model.requested
        spec, reason = self._autotuner.choose()
        if reason:
            self._log(f'Chose {self._autotuner.backend(spec).description}: {reason}')
        return spec
