"""``--engine auto`` and ``--precision auto``: trying the faster ways on windows of the imagery itself."""

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...common.devices import most_threads, native_precisions
from ...common.errors import InputError, first_line, logger
from ...common.extras import is_installed
from ...common.stack import installed_version
from .base import Engine
from .catalog import AUTO, Engines, Way
from .graphs import Size
from .openvino_engine import OpenVinoEngine, int8_entry
from .trials import Trial, run_trial

KEPT_LABELS = 0.995
_KEPT_IN_FP32 = 0.999
_UNIT = 512 * 512  # pixels; work is counted in such windows
# The work from which a trial pays. Both its cost and its gain grow with the network, so that matters little.
_WORTH_A_TRIAL, _WORTH_CONVERTING, _WORTH_A_SECOND_ENGINE = 25, 100, 1000
# Quantising takes as long as some compilations and some passes over the sample. It then saves a share of the time.
_QUANTISING_COMPILATIONS, _QUANTISING_PASSES, _INT8_SAVES = 1.5, 1.5, 0.25
_CLEARLY = 0.9  # a smaller lead may be noise, and the choice should not change from run to run
_SHORT_TRIAL = 10  # seconds
_TO_TIME, _TO_COMPARE, _TO_CALIBRATE = 2, 6, 4  # units of work, at the least
_FP32, _BF16, _INT8 = (Way('openvino', precision) for precision in ('fp32', 'bf16', 'int8'))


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


class Chooser:
    """``first`` is the way that is ready without a trial.

    The engine is chosen in its precision, and must agree with it. Lower precisions are then compared with that engine.
    """

    def __init__(self, engines: Engines, asked: Way, first: Way, work: Work) -> None:
        self._engines, self._asked, self._first, self._work = engines, asked, first, work
        self._refusals: list[str] = []

    @functools.cached_property
    def _windows(self) -> tuple[Tensor, Tensor]:
        """Those for int8's ranges, and others to compare on."""
        if self._asked.precision == 'fp32':
            windows = self._work.sample(self._work.count(_TO_TIME))
            return windows, windows
        count = self._work.count(_TO_CALIBRATE)
        windows = self._work.sample(count + self._work.count(_TO_COMPARE))
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(windows)))
        return (windows[order[:count]], windows[order[count:]]) if len(windows) > count else (windows, windows)

    def engine(self, way: Way) -> Engine:
        return self._engines.get(way, self._work.window, lambda: self._windows[0])

    def _try(self, way: Way, count: int | None = None) -> Trial:
        return run_trial(self.engine(way), way, self._windows[1][:count])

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

    @property
    def _halves(self) -> list[str]:
        """The device's precisions below fp32."""
        return [each for each in native_precisions(self.engine(self._first).device) if each != 'fp32']

    @property
    def _entry_of_compiling(self) -> str:
        return '{}x{}-seconds-to-compile'.format(*self._work.window)

    def _compile_side_by_side(self, ways: Sequence[Way]) -> None:
        """OpenVINO compiles on one core, for seconds. A failure is met again in the trial, which tells of it."""
        with suppress(InputError, RuntimeError), ThreadPoolExecutor(len(ways)) as pool:
            engines = [engine for engine in map(self.engine, ways) if isinstance(engine, OpenVinoEngine)]
            if engines:
                if not self._engines.graphs.is_ready(self._work.window):
                    self._engines.graphs.onnx(self._work.window)
                start = time.perf_counter()
                list(pool.map(lambda engine: engine.prepare(self._work.window), engines))
                # Later runs may load what was compiled, which is quicker.
                self._engines.graphs.cache.get(self._entry_of_compiling, lambda: b'%f' % (time.perf_counter() - start))

    def _agreeing(self, way: Way, reference: Trial) -> Trial | None:
        try:
            trial = self._try(way, len(reference.labels))
        except (InputError, RuntimeError) as error:
            self._refusals.append(f'{way.engine} in {way.precision} failed ({first_line(error)})')
            return None
        kept, error_of_kept = trial.kept(reference)
        needed = _KEPT_IN_FP32 if way.precision == 'fp32' else KEPT_LABELS
        if kept - error_of_kept >= needed:
            return trial
        doubt = f', give or take {error_of_kept:.2%}' if kept >= needed else ''
        self._refusals.append(f'{way.engine} in {way.precision} keeps only {kept:.2%} of the labels{doubt}')
        return None

    def _is_clearly_faster(self, outsider: Trial, favourite: Trial) -> bool:
        """On a busy machine, one moment's load can upset a short trial. So an upset must happen twice."""
        was_short = favourite.seconds * len(favourite.labels) < _SHORT_TRIAL
        if was_short and outsider.seconds < _CLEARLY * favourite.seconds:
            for trial in (favourite, outsider):
                trial.seconds = min(trial.seconds, self._try(trial.way, len(trial.labels)).seconds)
        return outsider.seconds < _CLEARLY * favourite.seconds

    def _fastest(self, reference: Trial, ways: Iterable[Way], agreeing: list[Trial]) -> tuple[Way, str]:
        """Those that agree are added to ``agreeing``, as they are found. A tie goes to int8, else to the first."""
        for way in ways:
            if trial := self._agreeing(way, reference):
                agreeing.append(trial)
        best, *others = [*sorted(agreeing, key=lambda trial: trial.way != _INT8), reference]
        for trial in others:
            best = trial if self._is_clearly_faster(trial, best) else best
        if best is reference:
            return best.way, ''
        speed, other = reference.seconds / best.seconds, f'{reference.way.engine} in {reference.way.precision}'
        return (
            best.way,
            f'it is {speed:.1f} times as fast as {other}, and keeps {best.kept(reference)[0]:.2%} of the labels',
        )

    def _entry_of_win(self, way: Way) -> str:
        """Speed does not depend on the imagery, so a win holds until the machine or a library changes."""
        machine = f'{torch.backends.cpu.get_cpu_capability()}-{most_threads()}'
        rivals = '-'.join(f'{name}{installed_version(name)}' for name in self._exported_engines)
        return '{}x{}-'.format(*self._work.window) + f'{way.engine}-{way.precision}-won-{rivals}-{machine}'

    def _note_win(self, way: Way) -> None:
        self._engines.graphs.cache.write(self._entry_of_win(way), b'')

    def _has_won(self, way: Way) -> bool:
        return self._engines.graphs.cache.has(self._entry_of_win(way))

    def _best_engine(self) -> tuple[Way, str]:
        first = self._first
        rivals = [Way(engine, first.precision) for engine in self._exported_engines if engine != first.engine]
        rivals = [way for way in rivals if way.is_possible]
        if not rivals:
            return first, ''
        if first.precision != 'fp32':  # which may keep the labels of one scene, and not those of another
            return self._fastest(self._try(first), rivals, [])
        if winners := list(filter(self._has_won, rivals)):  # in fp32, engines that agree do so on any imagery
            return winners[0], 'it was the fastest engine in an earlier run'
        way, reason = self._fastest(self._try(first, self._work.count(_TO_TIME)), rivals, [])
        if way != first:
            self._note_win(way)
        return way, reason

    @property
    def _is_quantised(self) -> bool:
        return self._engines.graphs.cache.has(int8_entry(self._work.window))

    def _is_worth_quantising(self, seconds_a_window: float) -> bool:
        cache = self._engines.graphs.cache
        cost = _QUANTISING_COMPILATIONS * float(cache.read(self._entry_of_compiling) or 0)
        cost += _QUANTISING_PASSES * sum(map(len, self._windows)) * seconds_a_window
        return self._is_quantised or _INT8_SAVES * self._work.windows * seconds_a_window > cost

    def _lower_ways(self, reference: Trial, agreeing: list[Trial]) -> Iterator[Way]:
        """``agreeing`` grows meanwhile, and spares the trials that could not win."""
        if 'openvino' not in self._exported_engines:
            if self._engines.has_torch and self._asked.engine in (AUTO, 'torch'):
                yield from (Way('torch', precision) for precision in self._halves)
            return
        if int8_has_won := self._has_won(_INT8):
            yield _INT8
            if agreeing:
                return
        if 'bf16' in self._halves:
            yield _BF16
            if not agreeing:  # int8 would keep even fewer labels
                return
        if not int8_has_won and self._is_worth_quantising(min(trial.seconds for trial in (reference, *agreeing))):
            yield _INT8

    def _first_lower_way(self) -> list[Way]:
        """The one that OpenVINO is sure to be tried in, if any."""
        if self._has_won(_INT8):
            return [_INT8]
        if 'bf16' in self._halves:
            return [_BF16]
        return [_INT8] if self._is_quantised else []

    def _best_way(self) -> tuple[Way, str]:
        if self._asked.precision != AUTO:
            return self._best_engine()
        if 'openvino' in self._exported_engines:
            self._compile_side_by_side([_FP32, *self._first_lower_way()])
        exact, reason = self._best_engine()
        reference, agreeing = self._try(exact), list[Trial]()
        way, gain = self._fastest(reference, self._lower_ways(reference, agreeing), agreeing)
        if way == _INT8:
            self._note_win(way)
        return way, gain or reason

    def _in_int8(self) -> tuple[Way, str]:
        kept, _ = self._try(_INT8).kept(self._try(self._first))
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
        if not len(self._windows[1]):
            return self._first, 'no data was found to try others on'
        way, reason = self._in_int8() if asked.precision == 'int8' else self._best_way()
        self._engines.keep_only(self._first, way)
        return way, '; '.join([reason or 'nothing else was faster', *self._refusals])
