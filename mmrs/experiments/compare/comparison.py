"""Comparing experiments on the same scenes and protocol: their scores, and their differences from a reference."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError, format_list, plural
from ...datasets.manifest import MANIFEST, Manifest
from ...evaluation.objects import OBJECT_METRICS
from ...evaluation.protocols import Protocol, list_protocols
from ...evaluation.report import INDEPENDENCE_NOTE, display_name, is_independent, list_caveats
from ...evaluation.results import SUMMARY_METRICS
from ...matching.classes import pair_names
from .costs import Costs
from .runs import Entry, Run
from .significance import (
    CONFIDENCE,
    RESAMPLES,
    AveragedScenes,
    Bootstrap,
    Difference,
    MeanStd,
    PooledObjects,
    PooledScenes,
    SceneScorer,
    compute_difference,
    mean_iou,
    mean_std,
)

_MIN_RELIABLE_SCENES = 20  # with fewer, a bootstrap's interval is noticeably too narrow


def _require_same(runs: Sequence[Run], what: str, get_value: Callable[[dict[str, Any]], Any], remedy: str) -> None:
    first = get_value(runs[0].metrics)
    for run in runs[1:]:
        if (value := get_value(run.metrics)) != first:
            values = f': {first} and {value}' if isinstance(value, str) else ''
            raise InputError(
                f'{runs[0].folder} and {run.folder} have different {what}{values}, so they are not comparable. '
                + remedy
            )


def _align_classes(runs: Sequence[Run], data_root: Path | None) -> None:
    """Put the classes of all runs in one order: that of the dataset at ``data_root``, or else of the first run."""
    names = runs[0].classes
    if data_root and (data_root / MANIFEST).is_file():
        prepared = Manifest.load(data_root).classes
        names = prepared if len(pair_names(prepared, names)) == len(prepared) == len(names) else names
    for run in runs:
        pairs = pair_names(names, run.classes)
        if not len(pairs) == len(names) == len(run.classes):
            raise InputError(
                f'{runs[0].folder} and {run.folder} have different classes or labels, so they are not comparable: '
                f'{format_list(names, 40)} against {format_list(run.classes, 40)}. '
                'Score them on the same prepared data.'
            )
        if run.classes != names:
            run.reorder_classes(names, [pairs[index] for index in range(len(names))])


def _choose_protocol(runs: Sequence[Run], name: str | None, data_root: Path | None) -> Protocol:
    """Return the named protocol, or else the runs' headline one, after checking that they scored the same pixels."""
    _require_same(runs, 'datasets', lambda metrics: metrics['dataset'], 'Compare each dataset separately.')
    _require_same(runs, 'splits', lambda metrics: metrics['split'], 'Run `mmrs test` on all with the same --split.')
    _require_same(runs, 'scenes', lambda metrics: set(metrics['scenes']), 'Score them all on the same scenes.')
    _align_classes(runs, data_root)
    known = {protocol.name: protocol for protocol in list_protocols(runs[0].metrics['dataset'], ('eroded', 'full'))}
    shared = [each for each in known if all(each in run.metrics['protocols'] for run in runs)]
    remedy = 'Score them on the same prepared data.'
    if shared:
        remedy += f' Or give `mmrs compare` a --protocol that all have: {format_list(shared)}.'
    if name is None:
        _require_same(runs, 'protocols', lambda metrics: metrics['protocol'], remedy)
        name = runs[0].metrics['protocol']
    if name not in shared:
        raise InputError(f'Not every run was scored under the protocol {name!r}. {remedy}')

    def count_labels(metrics: dict[str, Any]) -> list[tuple[str, int]]:
        return [(each, values['pixels']) for each, values in metrics['protocols'][name]['classes'].items()]

    _require_same(runs, 'classes or labels', count_labels, 'Score them on the same prepared data.')
    return known[name]


@dataclass
class Comparison:
    """Entries that were scored on the same scenes, under one protocol."""

    entries: list[Entry]
    protocol: Protocol
    reference: Entry  # the entry that differences are measured from
    data_root: Path | None = None  # from --data-root
    costs: dict[str, Costs | None] = field(default_factory=dict)  # keyed by entry name
    hardware: str = ''  # the device on which the costs were measured

    @property
    def metrics(self) -> dict[str, Any]:
        """The reference run's metrics, for the fields that all runs share."""
        return self.reference.runs[0].metrics

    @cached_property
    def data_roots(self) -> list[Path]:
        """The candidate paths of the dataset: ``data_root`` if it is given, or else those that the runs recorded."""
        if self.data_root:
            return [self.data_root]
        return list(dict.fromkeys(root for run in self.runs for root in run.recorded_data_roots()))

    @property
    def dataset_name(self) -> str:
        # Skip a run's relative paths: their working directory is unknown, so they would resolve to a wrong name.
        root = self.data_root or next((root for root in self.data_roots if root.is_absolute()), None)
        return display_name(self.metrics['dataset'], root)

    @property
    def classes(self) -> list[str]:
        return list(self.protocol_scores(self.reference.runs[0])['classes'])

    @property
    def scenes(self) -> list[str]:
        return sorted(self.metrics['scenes'])

    @property
    def runs(self) -> list[Run]:
        return [run for entry in self.entries for run in entry.runs]

    def protocol_scores(self, run: Run) -> dict[str, Any]:
        """Return a run's scores under the comparison's protocol."""
        return run.metrics['protocols'][self.protocol.name]

    def mean_score(self, entry: Entry, key: str) -> MeanStd | None:
        return mean_std([self.protocol_scores(run)[key] for run in entry.runs])

    def class_score(self, entry: Entry, name: str, key: str = 'IoU') -> MeanStd | None:
        return mean_std([self.protocol_scores(run)['classes'][name][key] for run in entry.runs])

    @property
    def has_scene_counts(self) -> bool:
        """Whether all runs have per-scene pixel counts. The first release saved only each scene's mIoU, mF1 and OA."""
        return all('scene_counts' in self.protocol_scores(run) for run in self.runs)

    @property
    def has_scene_scores(self) -> bool:
        """Whether each scene's mIoU is known under this protocol, from the counts or from the saved scores."""
        return self.has_scene_counts or all(run.metrics['protocol'] == self.protocol.name for run in self.runs)

    def scene_counts(self, entry: Entry) -> np.ndarray:
        """Return an entry's correct, labelled and predicted pixels, as (seeds, scenes, 3, classes)."""
        by_seed = [self.protocol_scores(run)['scene_counts'] for run in entry.runs]
        return np.array([[counts[scene] for scene in self.scenes] for counts in by_seed], float)

    def scene_miou(self, entry: Entry) -> np.ndarray:
        """Return an entry's mIoU as (seeds, scenes), with NaN for a scene that has nothing to score."""
        if self.has_scene_counts:
            return mean_iou(self.scene_counts(entry), self.protocol.out_of_mean)
        return np.array([[run.metrics['scenes'][scene]['mIoU'] for scene in self.scenes] for run in entry.runs], float)

    @cached_property
    def _bootstraps(self) -> dict[str, Bootstrap]:
        bootstraps = {}
        for entry in self.entries:
            if self.has_scene_counts:
                scorer: SceneScorer = PooledScenes(self.scene_counts(entry), self.protocol.out_of_mean)
            else:
                scorer = AveragedScenes(self.scene_miou(entry))
            bootstraps[entry.name] = Bootstrap.from_scorer(scorer, len(self.scenes))
        return bootstraps

    def difference(self, entry: Entry, other: Entry | None = None) -> Difference | None:
        """Return ``entry`` minus ``other`` (default: the reference), or None if it is ``other`` or lacks scores."""
        other = other or self.reference
        if entry is other or not self.has_scene_scores:
            return None
        return compute_difference(self._bootstraps[entry.name], self._bootstraps[other.name])

    @cached_property
    def has_objects(self) -> bool:
        """Whether all runs were scored on the same labelled objects."""
        classes = [run.metrics.get('objects', {}).get('classes', {}) for run in self.runs]
        counts = [{name: values['labelled'] for name, values in each.items()} for each in classes]
        return any(counts[0].values()) and all(each == counts[0] for each in counts)

    def object_score(self, entry: Entry, key: str) -> MeanStd | None:
        return mean_std([run.metrics['objects'][key] for run in entry.runs])

    @cached_property
    def _object_bootstraps(self) -> dict[str, Bootstrap]:
        def bootstrap(entry: Entry) -> Bootstrap:
            counts = [[run.metrics['objects']['scene_counts'][scene] for scene in self.scenes] for run in entry.runs]
            return Bootstrap.from_scorer(PooledObjects(np.array(counts, float)), len(self.scenes))

        return {entry.name: bootstrap(entry) for entry in self.entries}

    def object_difference(self, entry: Entry) -> Difference | None:
        """Return an entry's object F1 minus the reference's, or None if it is the reference."""
        if entry is self.reference:
            return None
        return compute_difference(self._object_bootstraps[entry.name], self._object_bootstraps[self.reference.name])

    def _object_caveats(self) -> list[str]:
        if not self.has_objects:
            has_any = any('objects' in run.metrics for run in self.runs)
            return ['The runs were not all scored on the same labelled objects, so those are not compared.'] * has_any
        names = [each.name for each in self.entries if any(run.metrics['objects']['from_regions'] for run in each.runs)]
        return [f'For {", ".join(names)}: each connected region of the prediction counts as one object.'] * bool(names)

    def _objects_json(self, entry: Entry) -> dict[str, Any]:
        if not self.has_objects:
            return {}
        scores = {
            key: mean_std_json(self.object_score(entry, key)) for key in (*OBJECT_METRICS, 'predicted', 'labelled')
        }
        difference = self.object_difference(entry)
        return {'objects': {**scores, 'lead': difference and asdict(difference)}}

    def _run_caveats(self) -> list[str]:
        """Return every run's caveats. One that does not hold for all the rows names those that it holds for."""
        names_by_note: dict[str, list[str]] = {}
        for entry in self.entries:
            for note in dict.fromkeys(note for run in entry.runs for note in list_caveats(run.metrics)):
                names_by_note.setdefault(note, []).append(entry.name)
        return [
            note if len(names) == len(self.entries) else f'For {", ".join(names)}: {note}'
            for note, names in names_by_note.items()
        ]

    def caveats(self) -> list[str]:
        notes = [*self._run_caveats(), *self._object_caveats()]
        uses_tta = {
            entry.name: {bool(run.metrics['source'].get('tta')) for run in entry.runs} for entry in self.entries
        }
        if set().union(*uses_tta.values()) == {True, False}:
            augmented = [
                f'some seeds of {name}' if False in uses else name for name, uses in uses_tta.items() if True in uses
            ]
            notes.append(f'Test-time augmentation was used only for {", ".join(augmented)}.')
        if len(self.entries) < 2:
            return notes
        if not self.has_scene_scores:
            notes.append(
                'Some runs have no per-scene scores under this protocol, so no difference is tested. Score them again.'
            )
        elif not self.has_scene_counts:
            notes.append(
                'Some runs were scored by an earlier mmrs, which saved no per-scene pixel counts. The differences '
                "therefore use the mean of the per-scene mIoUs, not the table's mIoU. To use the table's, score those "
                'runs again.'
            )
        if len(self.scenes) == 1:
            notes.append('With only 1 scene, there are no confidence intervals over scenes.')
        elif len(self.scenes) < _MIN_RELIABLE_SCENES:
            notes.append(f'With only {len(self.scenes)} scenes, the intervals over scenes tend to be too narrow.')
        return notes

    def method_notes(self) -> list[str]:
        """Return the notes that explain the tables."""
        notes = [
            f'Scores are in percent, on {plural(len(self.scenes), "scene")} of {self.dataset_name} '
            f'({self.metrics["split"]} split), under {self.protocol.name}: {self.protocol.description}. '
            'With several seeds, they are the mean ± the standard deviation.'
        ]
        if all(is_independent(run.metrics) for run in self.runs):
            notes.append(INDEPENDENCE_NOTE)
        if len(self.entries) > 1 and self.has_scene_scores:
            notes.append(
                f"A difference is a row's mIoU minus that of {self.reference.name}. Its {CONFIDENCE:.0%} confidence "
                f"intervals are from a paired bootstrap over scenes ({RESAMPLES:,} resamples) and Student's t over "
                'seeds. A difference is within noise if either interval includes zero. There is no correction for '
                'multiple comparisons.'
            )
        return notes

    def _entry_json(self, entry: Entry) -> dict[str, Any]:
        costs, difference = self.costs.get(entry.name), self.difference(entry)
        return {
            'name': entry.name,
            'runs': [
                {'folder': str(run.folder), 'seed': run.seed, 'mIoU': self.protocol_scores(run)['mIoU']}
                for run in entry.runs
            ],
            **{key: mean_std_json(self.mean_score(entry, key)) for key in SUMMARY_METRICS},
            'classes': {
                name: {key: mean_std_json(self.class_score(entry, name, key)) for key in ('IoU', 'F1')}
                for name in self.classes
            },
            'lead': difference and asdict(difference),
            **self._objects_json(entry),
            'costs': costs and costs.as_json(),
        }

    def as_json(self) -> dict[str, Any]:
        """Return the content of ``comparison.json``. Its keys are a stable format, in which 'lead' means difference."""
        pairs = [(one, other, self.difference(one, other)) for one, other in combinations(self.entries, 2)]
        return {
            **{key: self.metrics[key] for key in ('dataset', 'split')},
            **{key: any(run.metrics[key] for run in self.runs) for key in ('partial', 'synthetic')},
            'protocol': self.protocol.name,
            'scenes': len(self.scenes),
            'reference': self.reference.name,
            'leads_in': 'mIoU' if self.has_scene_counts else 'mean scene mIoU',
            'hardware': self.hardware or None,
            'caveats': self.caveats(),
            'rows': [self._entry_json(entry) for entry in self.entries],
            'pairs': [
                {'row': one.name, 'over': other.name, **asdict(difference)}
                for one, other, difference in pairs
                if difference
            ],
        }


def mean_std_json(value: MeanStd | None) -> dict[str, float | None] | None:
    return value and {'mean': value.mean, 'sd': value.sd}


def compare(
    entries: Sequence[Entry], protocol: str | None = None, reference: str | None = None, data_root: Path | None = None
) -> Comparison:
    """Check that the entries are comparable, and return their comparison.

    The default reference has the best mIoU or, on a dataset with objects, the best object F1.
    """
    runs = [run for entry in entries for run in entry.runs]
    shared = _choose_protocol(runs, protocol, data_root)
    for run in runs:
        if run.metrics['protocols'][shared.name]['mIoU'] is None:
            raise InputError(
                f'{run.folder} has no labelled pixels under {shared.name}, so there is nothing to compare.'
            )
    by_name = {entry.name: entry for entry in entries}
    if reference is not None and reference not in by_name:
        raise InputError(
            f'--reference {reference!r} is not the name of a row. The rows are: {format_list(by_name, 40)}.'
        )

    def miou(entry: Entry) -> float:
        return float(np.mean([run.metrics['protocols'][shared.name]['mIoU'] for run in entry.runs]))

    comparison = Comparison(
        list(entries), shared, by_name[reference] if reference else max(entries, key=miou), data_root
    )
    if comparison.has_objects and not reference:
        comparison.reference = max(entries, key=lambda entry: (comparison.object_score(entry, 'F1') or (0,))[0])
    return comparison
