"""How much a run has to map, and the windows of it that trials are made on.

MERGED: Running an engine on some windows, to learn its speed and its labels.

MERGED: What earlier runs have learned of a model's speed on this machine.

MERGED: Finding the fastest of some ways that keeps the labels of another.

MERGED: ``--engine auto`` and ``--precision auto``: which faster ways are worth a trial, and in which order.
"""

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..common.concurrency import imap
from ..common.device.compute import max_threads, native_precisions, num_threads
from ..common.device.cpu import core_count
from ..common.env import installed_version, is_installed
from ..common.errors import InputError, first_line, logger
from .backends.base import Backend
from .backends.cache import ModelCache, Size
from .backends.catalog import AUTO, BackendSpec, Engines
from .backends.openvino_backend import OpenVinoBackend, int8_entry
from .tiling.blender import argmax
from .tiling.sliding_window import default_batch_size

_UNIT = 512 * 512  # pixels; work is counted in such windows
_TO_TIME, _TO_COMPARE, _TO_CALIBRATE = 2, 6, 4  # units of work, at the least
KEPT_LABELS = 0.995
_KEPT_IN_FP32 = 0.999
_CLEARLY = 0.9  # a smaller lead may be noise, and the choice should not change from run to run
_SHORT_TRIAL = 10  # seconds
# The work from which a trial pays. Both its cost and its gain grow with the network, so that matters little.
_WORTH_A_TRIAL, _WORTH_CONVERTING, _WORTH_A_SECOND_ENGINE = 25, 100, 1000
# Quantising takes as long as some compilations and some passes over the sample. It then saves a share of the time.
_QUANTISING_COMPILATIONS, _QUANTISING_PASSES, _INT8_SAVES = 1.5, 1.5, 0.25
_FP32, _BF16, _INT8 = (BackendSpec('openvino', precision) for precision in ('fp32', 'bf16', 'int8'))


@dataclass
class Work:
    window: Size
    windows: int  # in the whole run, over all its processes
    sample: Callable[[int], Tensor]  # about that many of them, as the engines take them

    @property
    def units(self) -> float:
        return self.windows * self.window[0] * self.window[1] / _UNIT

    def count(self, units: int) -> int:
        return max(units, min(round(units * _UNIT / (self.window[0] * self.window[1])), 32))


class Sample:
    """It is read when first needed. Where no lower precision may be tried, a few windows are enough."""

    def __init__(self, work: Work, is_for_fp32: bool) -> None:
        self._work, self._is_for_fp32 = work, is_for_fp32
        self.enough_to_time = work.count(_TO_TIME)

    @functools.cached_property
    def _parts(self) -> tuple[Tensor, Tensor]:
        if self._is_for_fp32:
            windows = self._work.sample(self.enough_to_time)
            return windows, windows
        count = self._work.count(_TO_CALIBRATE)
        windows = self._work.sample(count + self._work.count(_TO_COMPARE))
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(windows)))
        return (windows[order[:count]], windows[order[count:]]) if len(windows) > count else (windows, windows)

    @property
    def to_calibrate(self) -> Tensor:
        """For int8's ranges."""
        return self._parts[0]

    @property
    def to_compare(self) -> Tensor:
        """Other windows than those, if there are any."""
        return self._parts[1]


@dataclass
class Trial:
    way: BackendSpec
    labels: np.ndarray
    seconds: float  # a window

    def kept(self, reference: 'Trial') -> tuple[float, float]:
        """The share of the labels, and its standard error over the windows."""
        shares = (self.labels == reference.labels).mean((1, 2))
        return float(shares.mean()), float(shares.std() / len(shares) ** 0.5)


def run_windows(engine: Backend, windows: Tensor) -> list[Tensor]:
    """Each window's probabilities, with the batches and threads that a scene gets."""

    def answer(batch: Tensor) -> Tensor:
        with torch.inference_mode():
            return engine(batch.to(engine.device)).cpu()

    if not engine.num_requests:
        batches = windows.split(default_batch_size(engine.device, windows.shape[2:]))
        return [each for batch in batches for each in answer(batch)]
    with num_threads(1):
        return [batch[0] for batch in imap(answer, windows.split(1), engine.num_requests)]


def run_trial(engine: Backend, way: BackendSpec, windows: Tensor) -> Trial:
    # The first call converts, packs weights and chooses kernels.
    first = min(engine.num_requests, core_count()) or default_batch_size(engine.device, windows.shape[2:])
    run_windows(engine, windows[:first])
    start = time.perf_counter()
    answers = run_windows(engine, windows)
    seconds = (time.perf_counter() - start) / len(windows)
    with torch.inference_mode():
        return Trial(way, np.stack([argmax(answer).numpy() for answer in answers]), seconds)


class History:
    """Speed does not depend on the imagery, so a win holds until the machine or one of the ``rivals`` changes."""

    def __init__(self, cache: ModelCache, window: Size, rivals: Sequence[str]) -> None:
        self._cache, self._size = cache, f'{window[0]}x{window[1]}'
        self._rivals = '-'.join(f'{name}{installed_version(name)}' for name in rivals)
        self._machine = f'{torch.backends.cpu.get_cpu_capability()}-{max_threads()}'
        self._entry_of_compiling = f'{self._size}-seconds-to-compile'

    def _entry_of_win(self, way: BackendSpec) -> str:
        return f'{self._size}-{way.engine}-{way.precision}-won-{self._rivals}-{self._machine}'

    def note_win(self, way: BackendSpec) -> None:
        self._cache.write(self._entry_of_win(way), b'')

    def has_won(self, way: BackendSpec) -> bool:
        return self._cache.has(self._entry_of_win(way))

    def note_compiling(self, seconds: float) -> None:
        """Only the first time counts. Later runs may load what was compiled, which is quicker."""
        self._cache.get(self._entry_of_compiling, lambda: b'%f' % seconds)

    @property
    def seconds_to_compile(self) -> float:
        return float(self._cache.read(self._entry_of_compiling) or 0)


class Contest:
    """``refusals`` gathers why ways were ruled out."""

    def __init__(self, engine: Callable[[BackendSpec], Backend], sample: Sample) -> None:
        self._engine, self._sample = engine, sample
        self.refusals: list[str] = []

    def trial(self, way: BackendSpec, count: int | None = None) -> Trial:
        return run_trial(self._engine(way), way, self._sample.to_compare[:count])

    def _agreeing(self, way: BackendSpec, reference: Trial) -> Trial | None:
        try:
            trial = self.trial(way, len(reference.labels))
        except (InputError, RuntimeError) as error:
            self.refusals.append(f'{way.engine} in {way.precision} failed ({first_line(error)})')
            return None
        kept, error_of_kept = trial.kept(reference)
        needed = _KEPT_IN_FP32 if way.precision == 'fp32' else KEPT_LABELS
        if kept - error_of_kept >= needed:
            return trial
        doubt = f', give or take {error_of_kept:.2%}' if kept >= needed else ''
        self.refusals.append(f'{way.engine} in {way.precision} keeps only {kept:.2%} of the labels{doubt}')
        return None

    def _is_clearly_faster(self, outsider: Trial, favourite: Trial) -> bool:
        """On a busy machine, one moment's load can upset a short trial. So an upset must happen twice."""
        was_short = favourite.seconds * len(favourite.labels) < _SHORT_TRIAL
        if was_short and outsider.seconds < _CLEARLY * favourite.seconds:
            for trial in (favourite, outsider):
                trial.seconds = min(trial.seconds, self.trial(trial.way, len(trial.labels)).seconds)
        return outsider.seconds < _CLEARLY * favourite.seconds

    def fastest(self, reference: Trial, ways: Iterable[BackendSpec], agreeing: list[Trial]) -> tuple[BackendSpec, str]:
        """Those that agree are added to ``agreeing``, as they are found. A tie goes to int8, else to the first."""
        for way in ways:
            if trial := self._agreeing(way, reference):
                agreeing.append(trial)
        best, *others = [*sorted(agreeing, key=lambda trial: trial.way.precision != 'int8'), reference]
        for trial in others:
            best = trial if self._is_clearly_faster(trial, best) else best
        if best is reference:
            return best.way, ''
        speed, other = reference.seconds / best.seconds, f'{reference.way.engine} in {reference.way.precision}'
        kept, _ = best.kept(reference)
        return best.way, f'it is {speed:.1f} times as fast as {other}, and keeps {kept:.2%} of the labels'


class Chooser:
    """``first`` is the way that is ready without a trial.

    The engine is chosen in its precision, and must agree with it. Lower precisions are then compared with that engine.
    """

    def __init__(self, engines: Engines, asked: BackendSpec, first: BackendSpec, work: Work) -> None:
        self._engines, self._asked, self._first, self._work = engines, asked, first, work
        self._sample = Sample(work, is_for_fp32=asked.precision == 'fp32')
        self._contest = Contest(self.engine, self._sample)

    def engine(self, way: BackendSpec) -> Backend:
        return self._engines.get(way, self._work.window, lambda: self._sample.to_calibrate)

    @functools.cached_property
    def _exported_engines(self) -> list[str]:
        """Those that are installed and worth a trial, the likeliest first."""
        if self._asked.engine != AUTO:
            return [] if self._asked.engine == 'torch' else [self._asked.engine]
        needed = _WORTH_A_TRIAL if self._engines.graphs.is_ready(self._work.window) else _WORTH_CONVERTING
        if self._work.units < needed or not is_installed('onnx') or not self.engine(self._first).is_on_cpu:
            return []
        installed = list(filter(is_installed, ('openvino', 'onnxruntime')))
        return installed if self._work.units >= _WORTH_A_SECOND_ENGINE else installed[:1]

    @functools.cached_property
    def _history(self) -> History:
        return History(self._engines.graphs.cache, self._work.window, self._exported_engines)

    @property
    def _halves(self) -> list[str]:
        """The device's precisions below fp32."""
        return [each for each in native_precisions(self.engine(self._first).device) if each != 'fp32']

    def _compile_side_by_side(self, ways: Sequence[BackendSpec]) -> None:
        """OpenVINO compiles on one core, for seconds. A failure is met again in the trial, which tells of it."""
        with suppress(InputError, RuntimeError), ThreadPoolExecutor(len(ways)) as pool:
            engines = [engine for engine in map(self.engine, ways) if isinstance(engine, OpenVinoBackend)]
            if engines:
                if not self._engines.graphs.is_ready(self._work.window):
                    self._engines.graphs.onnx(self._work.window)
                start = time.perf_counter()
                list(pool.map(lambda engine: engine.prepare(self._work.window), engines))
                self._history.note_compiling(time.perf_counter() - start)

    def _best_engine(self) -> tuple[BackendSpec, str]:
        first, contest = self._first, self._contest
        rivals = [BackendSpec(engine, first.precision) for engine in self._exported_engines if engine != first.engine]
        rivals = [way for way in rivals if way.is_possible]
        if not rivals:
            return first, ''
        if first.precision != 'fp32':  # which may keep the labels of one scene, and not those of another
            return contest.fastest(contest.trial(first), rivals, [])
        if winners := list(filter(self._history.has_won, rivals)):  # in fp32, engines that agree do so on any imagery
            return winners[0], 'it was the fastest engine in an earlier run'
        way, reason = contest.fastest(contest.trial(first, self._sample.enough_to_time), rivals, [])
        if way != first:
            self._history.note_win(way)
        return way, reason

    @property
    def _is_quantised(self) -> bool:
        return self._engines.graphs.cache.has(int8_entry(self._work.window))

    def _is_worth_quantising(self, seconds_a_window: float) -> bool:
        sampled = len(self._sample.to_calibrate) + len(self._sample.to_compare)
        cost = _QUANTISING_COMPILATIONS * self._history.seconds_to_compile
        cost += _QUANTISING_PASSES * sampled * seconds_a_window
        return self._is_quantised or _INT8_SAVES * self._work.windows * seconds_a_window > cost

    def _has_nothing_for_int8(self) -> bool:
        with suppress(InputError, RuntimeError):  # it is met again in the trial, which tells of it
            engine = self.engine(_INT8)
            return isinstance(engine, OpenVinoBackend) and not engine.int8_layers(self._work.window)
        return False

    def _lower_ways(self) -> list[BackendSpec]:
        """In the order of their trials."""
        if 'openvino' not in self._exported_engines:
            can_use_torch = self._engines.has_torch and self._asked.engine in (AUTO, 'torch')
            return [BackendSpec('torch', precision) for precision in self._halves] if can_use_torch else []
        halves = [_BF16] if 'bf16' in self._halves else []
        return [_INT8, *halves] if self._history.has_won(_INT8) else [*halves, _INT8]

    def _with_a_chance(self, ways: list[BackendSpec], reference: Trial, agreeing: list[Trial]) -> Iterator[BackendSpec]:
        """``agreeing`` grows meanwhile, and spares the trials that could not win."""
        for way in ways:
            seconds = min(trial.seconds for trial in (reference, *agreeing))
            if way == _INT8 and (not self._is_worth_quantising(seconds) or self._has_nothing_for_int8()):
                continue
            yield way
            if way == _INT8 and agreeing:  # if bf16 is still to come, int8 has beaten it before
                return
            if way == _BF16 and not agreeing:  # int8 would keep even fewer labels
                return

    def _best_way(self) -> tuple[BackendSpec, str]:
        if self._asked.precision != AUTO:
            return self._best_engine()
        lower = self._lower_ways()
        if 'openvino' in self._exported_engines:
            is_sure_to_be_tried = lower[0] != _INT8 or self._is_quantised
            self._compile_side_by_side([_FP32, lower[0]] if is_sure_to_be_tried else [_FP32])
        exact, reason = self._best_engine()
        reference, agreeing = self._contest.trial(exact), list[Trial]()
        way, gain = self._contest.fastest(reference, self._with_a_chance(lower, reference, agreeing), agreeing)
        if way == _INT8:
            self._history.note_win(way)
        return way, gain or reason

    def _in_int8(self) -> tuple[BackendSpec, str]:
        if self._has_nothing_for_int8():
            return _FP32, 'no layer of this network is heavy enough for int8'
        kept, _ = self._contest.trial(_INT8).kept(self._contest.trial(self._first))
        if kept < KEPT_LABELS:
            logger.warning(
                f'int8 keeps only {kept:.1%} of the labels of fp32 here. --precision auto would not take it.'
            )
        return _INT8, f'it keeps {kept:.2%} of the labels'

    def choose(self) -> tuple[BackendSpec, str]:
        """The way, and the reason if there was a choice."""
        asked = self._asked
        if asked.precision not in (AUTO, 'int8') and not (asked.engine == AUTO and self._exported_engines):
            return self._first, ''
        if asked.precision == AUTO and self._work.units < _WORTH_A_TRIAL:
            return self._first, 'there is too little work to pay for trying others'
        if not len(self._sample.to_compare):
            return self._first, 'no data was found to try others on'
        way, reason = self._in_int8() if asked.precision == 'int8' else self._best_way()
        self._engines.keep_only(self._first, way)
        return way, '; '.join([reason or 'nothing else was faster', *self._contest.refusals])
