"""``--engine auto`` and ``--precision auto``: which faster ways are worth a trial, and in which order."""

import functools
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from ...common.devices import native_precisions
from ...common.errors import InputError, logger
from ...common.extras import is_installed
from .base import Engine
from .catalog import AUTO, Engines, Way
from .contest import KEPT_LABELS, Contest
from .history import History
from .openvino_engine import OpenVinoEngine, int8_entry
from .trials import Trial
from .work import Sample, Work

# The work from which a trial pays. Both its cost and its gain grow with the network, so that matters little.
_WORTH_A_TRIAL, _WORTH_CONVERTING, _WORTH_A_SECOND_ENGINE = 25, 100, 1000
# Quantising takes as long as some compilations and some passes over the sample. It then saves a share of the time.
_QUANTISING_COMPILATIONS, _QUANTISING_PASSES, _INT8_SAVES = 1.5, 1.5, 0.25
_FP32, _BF16, _INT8 = (Way('openvino', precision) for precision in ('fp32', 'bf16', 'int8'))


class Chooser:
    """``first`` is the way that is ready without a trial.

    The engine is chosen in its precision, and must agree with it. Lower precisions are then compared with that engine.
    """

    def __init__(self, engines: Engines, asked: Way, first: Way, work: Work) -> None:
        self._engines, self._asked, self._first, self._work = engines, asked, first, work
        self._sample = Sample(work, is_for_fp32=asked.precision == 'fp32')
        self._contest = Contest(self.engine, self._sample)

    def engine(self, way: Way) -> Engine:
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

    def _compile_side_by_side(self, ways: Sequence[Way]) -> None:
        """OpenVINO compiles on one core, for seconds. A failure is met again in the trial, which tells of it."""
        with suppress(InputError, RuntimeError), ThreadPoolExecutor(len(ways)) as pool:
            engines = [engine for engine in map(self.engine, ways) if isinstance(engine, OpenVinoEngine)]
            if engines:
                if not self._engines.graphs.is_ready(self._work.window):
                    self._engines.graphs.onnx(self._work.window)
                start = time.perf_counter()
                list(pool.map(lambda engine: engine.prepare(self._work.window), engines))
                self._history.note_compiling(time.perf_counter() - start)

    def _best_engine(self) -> tuple[Way, str]:
        first, contest = self._first, self._contest
        rivals = [Way(engine, first.precision) for engine in self._exported_engines if engine != first.engine]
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
            return isinstance(engine, OpenVinoEngine) and not engine.int8_layers(self._work.window)
        return False

    def _lower_ways(self) -> list[Way]:
        """In the order of their trials."""
        if 'openvino' not in self._exported_engines:
            can_use_torch = self._engines.has_torch and self._asked.engine in (AUTO, 'torch')
            return [Way('torch', precision) for precision in self._halves] if can_use_torch else []
        halves = [_BF16] if 'bf16' in self._halves else []
        return [_INT8, *halves] if self._history.has_won(_INT8) else [*halves, _INT8]

    def _with_a_chance(self, ways: list[Way], reference: Trial, agreeing: list[Trial]) -> Iterator[Way]:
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

    def _best_way(self) -> tuple[Way, str]:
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

    def _in_int8(self) -> tuple[Way, str]:
        if self._has_nothing_for_int8():
            return _FP32, 'no layer of this network is heavy enough for int8'
        kept, _ = self._contest.trial(_INT8).kept(self._contest.trial(self._first))
        if kept < KEPT_LABELS:
            logger.warning(
                f'int8 keeps only {kept:.1%} of the labels of fp32 here. --precision auto would not take it.'
            )
        return _INT8, f'it keeps {kept:.2%} of the labels'

    def choose(self) -> tuple[Way, str]:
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
