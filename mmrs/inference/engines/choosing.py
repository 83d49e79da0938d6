"""``--engine auto`` and ``--precision auto``: trying the faster ways on windows of the imagery itself."""

import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...common.devices import native_precisions, torch_threads
from ...common.errors import InputError, first_line, logger
from ...common.extras import is_installed
from ...common.threads import in_flight
from ..blending import likeliest
from ..sliding import default_batch_size
from .base import Engine
from .catalog import AUTO, Engines, Way
from .graphs import Size
from .openvino_engine import int8_entry

KEPT_LABELS = 0.995
_KEPT_IN_FP32 = 0.999
_UNIT = 512 * 512  # pixels; work is counted in such windows
# The work from which a trial pays. Both its cost and its gain grow with the network, so that matters little.
_WORTH_A_TRIAL, _WORTH_CONVERTING, _WORTH_A_SECOND_ENGINE = 25, 100, 1000
_QUANTISING_SECONDS, _QUANTISING_WINDOWS, _INT8_SAVES = 4, 60, 0.4
_CLEARLY = 0.9  # a smaller lead may be noise, and the choice should not change from run to run
_TO_TIME, _TO_COMPARE, _TO_CALIBRATE = 2, 6, 4  # units of work, at the least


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


@dataclass
class _Trial:
    way: Way
    labels: np.ndarray
    seconds: float  # a window

    def kept(self, reference: '_Trial') -> tuple[float, float]:
        """The share of the labels, and its standard error over the windows."""
        shares = (self.labels == reference.labels).mean((1, 2))
        return float(shares.mean()), float(shares.std() / len(shares) ** 0.5)


def run_windows(engine: Engine, windows: Tensor) -> list[Tensor]:
    """Each window's probabilities, with the batches and threads that a scene gets."""

    def answer(batch: Tensor) -> Tensor:
        with torch.inference_mode():
            return engine(batch.to(engine.device)).cpu()

    if not engine.calls_at_once:
        batches = windows.split(default_batch_size(engine.device, windows.shape[2:]))
        return [each for batch in batches for each in answer(batch)]
    with torch_threads(1):
        return [batch[0] for batch in in_flight(answer, windows.split(1), engine.calls_at_once)]


def _run(engine: Engine, way: Way, windows: Tensor) -> _Trial:
    # The first call converts, packs weights and chooses kernels.
    run_windows(engine, windows[: engine.calls_at_once or default_batch_size(engine.device, windows.shape[2:])])
    start = time.perf_counter()
    answers = run_windows(engine, windows)
    seconds = (time.perf_counter() - start) / len(windows)
    with torch.inference_mode():
        return _Trial(way, np.stack([likeliest(answer).numpy() for answer in answers]), seconds)


class Chooser:
    """``first`` is the way that is ready without a trial. The others must agree with it."""

    def __init__(self, engines: Engines, asked: Way, first: Way, work: Work) -> None:
        self._engines, self._asked, self._first, self._work = engines, asked, first, work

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

    def _try(self, way: Way) -> _Trial:
        return _run(self.engine(way), way, self._windows[1])

    def _exported_engines(self) -> list[str]:
        """Those that are installed and worth a trial, the likeliest first."""
        if self._asked.engine != AUTO:
            return [] if self._asked.engine == 'torch' else [self._asked.engine]
        needed = _WORTH_A_TRIAL if self._engines.graphs.is_ready(self._work.window) else _WORTH_CONVERTING
        if self._work.units < needed or not is_installed('onnx') or not self.engine(self._first).is_on_cpu:
            return []
        installed = list(filter(is_installed, ('openvino', 'onnxruntime')))
        return installed if self._work.units >= _WORTH_A_SECOND_ENGINE else installed[:1]

    def _is_worth_quantising(self, seconds_a_window: float) -> bool:
        if self._engines.graphs.cache.has(int8_entry(self._work.window)):
            return True
        cost = _QUANTISING_SECONDS + _QUANTISING_WINDOWS * seconds_a_window
        return is_installed('nncf') and _INT8_SAVES * self._work.windows * seconds_a_window > cost

    def _candidates(self, agreeing: list[_Trial]) -> Iterator[Way]:
        """The likeliest first. ``agreeing`` grows meanwhile, and spares the trials that could not win."""
        exported, device = self._exported_engines(), self.engine(self._first).device
        halves = [precision for precision in native_precisions(device) if precision != 'fp32']
        if 'openvino' in exported:
            if 'bf16' in halves or self._asked.precision == 'bf16':
                yield Way('openvino', 'bf16')
            if self._asked.precision == AUTO and self._is_worth_quantising(min(each.seconds for each in agreeing)):
                yield Way('openvino', 'int8')
        if len(agreeing) == 1 and self._engines.has_torch and 'openvino' not in exported:
            yield from (Way('torch', precision) for precision in halves)
        if len(agreeing) == 1:
            yield from (Way(engine, 'fp32') for engine in exported)

    def _in_int8(self) -> tuple[Way, str]:
        way = Way('openvino', 'int8')
        kept, _ = self._try(way).kept(self._try(self._first))
        if kept < KEPT_LABELS:
            logger.warning(
                f'int8 keeps only {kept:.1%} of the labels of fp32 here. --precision auto would not take it.'
            )
        return way, f'it keeps {kept:.2%} of the labels'

    def _fastest(self) -> tuple[Way, str]:
        agreeing, refused = [reference := self._try(self._first)], []
        for way in self._candidates(agreeing):
            if way == self._first or not self._asked.allows(way):
                continue
            try:
                trial = self._try(way)
            except (InputError, RuntimeError) as error:
                refused.append(f'{way.engine} in {way.precision} failed ({first_line(error)})')
                continue
            kept, error_of_kept = trial.kept(reference)
            if kept - error_of_kept >= (_KEPT_IN_FP32 if way.precision == 'fp32' else KEPT_LABELS):
                agreeing.append(trial)
            else:
                refused.append(f'{way.engine} in {way.precision} keeps only {kept:.2%} of the labels')
        best, *others = [*agreeing[1:], reference]
        for trial in others:
            best = trial if trial.seconds < _CLEARLY * best.seconds else best
        speed, kept = reference.seconds / best.seconds, best.kept(reference)[0]
        gain = f'it is {speed:.1f} times as fast, and keeps {kept:.2%} of the labels'
        return best.way, '; '.join(['nothing else was faster' if best is reference else gain, *refused])

    def choose(self) -> tuple[Way, str]:
        """The way, and the reason if there was a choice."""
        asked = self._asked
        if asked.precision not in (AUTO, 'int8') and not (asked.engine == AUTO and self._exported_engines()):
            return self._first, ''
        if asked.precision == AUTO and self._work.units < _WORTH_A_TRIAL:
            return self._first, 'there is too little work to pay for trying others'
        if not len(self._windows[1]):
            return self._first, 'no data was found to try others on'
        way, reason = self._in_int8() if asked.precision == 'int8' else self._fastest()
        self._engines.keep_only(self._first, way)
        return way, reason
