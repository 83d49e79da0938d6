"""Finding the fastest of some ways that keeps the labels of another."""

from collections.abc import Callable, Iterable

from ...common.errors import InputError, first_line
from .base import Engine
from .catalog import Way
from .trials import Trial, run_trial
from .work import Sample

KEPT_LABELS = 0.995
_KEPT_IN_FP32 = 0.999
_CLEARLY = 0.9  # a smaller lead may be noise, and the choice should not change from run to run
_SHORT_TRIAL = 10  # seconds


class Contest:
    """``refusals`` gathers why ways were ruled out."""

    def __init__(self, engine: Callable[[Way], Engine], sample: Sample) -> None:
        self._engine, self._sample = engine, sample
        self.refusals: list[str] = []

    def trial(self, way: Way, count: int | None = None) -> Trial:
        return run_trial(self._engine(way), way, self._sample.to_compare[:count])

    def _agreeing(self, way: Way, reference: Trial) -> Trial | None:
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

    def fastest(self, reference: Trial, ways: Iterable[Way], agreeing: list[Trial]) -> tuple[Way, str]:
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
