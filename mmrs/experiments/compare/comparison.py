"""Entries that were scored alike, with their scores and their leads over one of them."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ...common.errors import InputError, format_list
from ...evaluation.protocols import Protocol, protocols_for
from ...evaluation.report import caveats
from ...evaluation.results import MEANS
from . import significance
from .costs import Costs
from .runs import Entry, Run
from .significance import (
    AveragedScenes,
    Bootstrap,
    Difference,
    PooledScenes,
    Spread,
    difference_between,
    mean_iou,
    spread_of,
)

_SOME_SCENES = 20  # with fewer, a bootstrap's interval is noticeably too narrow


def _require_same(runs: Sequence[Run], what: str, value_of: Callable[[dict[str, Any]], Any], remedy: str) -> None:
    first = value_of(runs[0].metrics)
    for run in runs[1:]:
        if (value := value_of(run.metrics)) != first:
            values = f': {first} and {value}' if isinstance(value, str) else ''
            raise InputError(
                f'{runs[0].folder} and {run.folder} have different {what}{values}, so their scores do not compare. '
                + remedy
            )


def _shared_protocol(runs: Sequence[Run], name: str | None) -> Protocol:
    """The named one, or else the headline, once the runs are known to be of the same pixels under it."""
    _require_same(runs, 'datasets', lambda metrics: metrics['dataset'], 'Compare each dataset by itself.')
    _require_same(runs, 'splits', lambda metrics: metrics['split'], 'Score them all with the same --split.')
    _require_same(runs, 'scenes', lambda metrics: set(metrics['scenes']), 'Score them all on the same scenes.')
    known = {protocol.name: protocol for protocol in protocols_for(runs[0].metrics['dataset'], ('eroded', 'full'))}
    shared = [each for each in known if all(each in run.metrics['protocols'] for run in runs)]
    remedy = f'With --protocol, all have: {format_list(shared)}.' if shared else 'Score them on the same prepared data.'
    if name is None:
        _require_same(runs, 'protocols', lambda metrics: metrics['protocol'], remedy)
        name = runs[0].metrics['protocol']
    if name not in shared:
        raise InputError(f'Not every run was scored under the protocol {name!r}. {remedy}')

    def labelled(metrics: dict[str, Any]) -> list[tuple[str, int]]:
        return [(each, values['pixels']) for each, values in metrics['protocols'][name]['classes'].items()]

    _require_same(runs, 'classes or labels', labelled, 'Score them on the same prepared data.')
    return known[name]


@dataclass
class Comparison:
    entries: list[Entry]
    protocol: Protocol
    reference: Entry  # leads are over this one
    costs: dict[str, Costs | None] = field(default_factory=dict)  # by entry
    hardware: str = ''  # that the costs were measured on

    @property
    def metrics(self) -> dict[str, Any]:
        """Of one run, for what they all share."""
        return self.reference.runs[0].metrics

    @property
    def classes(self) -> list[str]:
        return list(self.table_of(self.reference.runs[0])['classes'])

    @property
    def scenes(self) -> list[str]:
        return sorted(self.metrics['scenes'])

    @property
    def runs(self) -> list[Run]:
        return [run for entry in self.entries for run in entry.runs]

    def table_of(self, run: Run) -> dict[str, Any]:
        return run.metrics['protocols'][self.protocol.name]

    def mean_score(self, entry: Entry, key: str) -> Spread | None:
        return spread_of([self.table_of(run)[key] for run in entry.runs])

    def class_score(self, entry: Entry, name: str, key: str = 'IoU') -> Spread | None:
        return spread_of([self.table_of(run)['classes'][name][key] for run in entry.runs])

    @property
    def has_counts(self) -> bool:
        """The first release kept each scene's mIoU under the headline protocol, and no counts."""
        return all('scene_counts' in self.table_of(run) for run in self.runs)

    @property
    def has_scene_scores(self) -> bool:
        return self.has_counts or all(run.metrics['protocol'] == self.protocol.name for run in self.runs)

    def scene_counts(self, entry: Entry) -> np.ndarray:
        """(seeds, scenes, 3, classes)"""
        by_seed = [self.table_of(run)['scene_counts'] for run in entry.runs]
        return np.array([[counts[scene] for scene in self.scenes] for counts in by_seed], float)

    def scene_miou(self, entry: Entry) -> np.ndarray:
        """(seeds, scenes), with NaN for a scene that has nothing to score."""
        if self.has_counts:
            return mean_iou(self.scene_counts(entry), self.protocol.out_of_mean)
        return np.array([[run.metrics['scenes'][scene]['mIoU'] for scene in self.scenes] for run in entry.runs], float)

    @cached_property
    def _bootstraps(self) -> dict[str, Bootstrap]:
        bootstraps = {}
        for entry in self.entries:
            if self.has_counts:
                source: significance.Scenes = PooledScenes(self.scene_counts(entry), self.protocol.out_of_mean)
            else:
                source = AveragedScenes(self.scene_miou(entry))
            bootstraps[entry.name] = Bootstrap.of(source, len(self.scenes))
        return bootstraps

    def lead(self, entry: Entry, over: Entry | None = None) -> Difference | None:
        over = over or self.reference
        if entry is over or not self.has_scene_scores:
            return None
        return difference_between(self._bootstraps[entry.name], self._bootstraps[over.name])

    def caveats(self) -> list[str]:
        notes = caveats(self.metrics)
        augmented = [entry.name for entry in self.entries if entry.runs[0].metrics['source'].get('tta')]
        if 0 < len(augmented) < len(self.entries):
            notes.append(f'Test-time augmentation was used only for {format_list(augmented)}.')
        if len(self.entries) < 2:
            return notes
        if not self.has_scene_scores:
            notes.append(
                'Some runs kept no scores by scene under this protocol, so no lead is judged. Score them again.'
            )
        elif not self.has_counts:
            notes.append(
                'Some runs were scored by an earlier mmrs, which kept no counts by scene. Leads are therefore in the '
                "mean of the scenes' own mIoUs, which is not the table's mIoU. Score those runs again to change that."
            )
        if len(self.scenes) < _SOME_SCENES:
            notes.append(f'With only {len(self.scenes)} scenes, the intervals over scenes tend to be too narrow.')
        return notes

    def method(self) -> list[str]:
        notes = [
            f'Scores are in percent, on {len(self.scenes)} scenes of {self.metrics["dataset"]} '
            f'({self.metrics["split"]}), under {self.protocol.name}: {self.protocol.description}. '
            'With several seeds, they are the mean ± the standard deviation.'
        ]
        if len(self.entries) > 1 and self.has_scene_scores:
            notes.append(
                f'A lead is in points of mIoU over {self.reference.name}. Its {significance.CONFIDENCE:.0%} intervals are a '
                f"paired bootstrap over scenes ({significance.RESAMPLES:,} resamples) and Student's t over seeds. It is "
                'within noise if either holds zero. No allowance is made for the number of rows.'
            )
        return notes

    def _entry_json(self, entry: Entry) -> dict[str, Any]:
        costs, lead = self.costs.get(entry.name), self.lead(entry)
        return {
            'name': entry.name,
            'runs': [
                {'folder': str(run.folder), 'seed': run.seed, 'mIoU': self.table_of(run)['mIoU']} for run in entry.runs
            ],
            **{key: spread_json(self.mean_score(entry, key)) for key in MEANS},
            'classes': {
                name: {key: spread_json(self.class_score(entry, name, key)) for key in ('IoU', 'F1')}
                for name in self.classes
            },
            'lead': lead and asdict(lead),
            'costs': costs and costs.as_json(),
        }

    def as_json(self) -> dict[str, Any]:
        pairs = [(one, other, self.lead(one, other)) for one, other in combinations(self.entries, 2)]
        return {
            **{key: self.metrics[key] for key in ('dataset', 'split', 'partial', 'synthetic')},
            'protocol': self.protocol.name,
            'scenes': len(self.scenes),
            'reference': self.reference.name,
            'leads_in': 'mIoU' if self.has_counts else 'mean scene mIoU',
            'hardware': self.hardware or None,
            'caveats': self.caveats(),
            'rows': [self._entry_json(entry) for entry in self.entries],
            'pairs': [{'row': one.name, 'over': other.name, **asdict(lead)} for one, other, lead in pairs if lead],
        }


def spread_json(spread: Spread | None) -> dict[str, float | None] | None:
    return spread and {'mean': spread.mean, 'sd': spread.sd}


def compare(entries: Sequence[Entry], protocol: str | None = None, reference: str | None = None) -> Comparison:
    """The reference is by default the entry with the best mIoU."""
    runs = [run for entry in entries for run in entry.runs]
    shared = _shared_protocol(runs, protocol)
    for run in runs:
        if run.metrics['protocols'][shared.name]['mIoU'] is None:
            raise InputError(
                f'{run.folder} has no labelled pixels under {shared.name}, so there is nothing to compare.'
            )
    by_name = {entry.name: entry for entry in entries}
    if reference is not None and reference not in by_name:
        raise InputError(f'--reference {reference!r} is none of the rows, which are: {format_list(by_name, 40)}.')

    def miou(entry: Entry) -> float:
        return float(np.mean([run.metrics['protocols'][shared.name]['mIoU'] for run in entry.runs]))

    return Comparison(list(entries), shared, by_name[reference] if reference else max(entries, key=miou))
