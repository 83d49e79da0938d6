"""The ways in which each dataset is scored. Published figures differ by up to 8 points on these alone."""

from collections.abc import Collection
from dataclasses import dataclass

_CLUTTER, _BACKGROUND = 5, 0


@dataclass(frozen=True)
class Protocol:
    name: str
    description: str
    labels: str = 'full'
    out_of_mean: tuple[int, ...] = ()
    ignored: tuple[int, ...] = ()


def _isprs(labels: str) -> list[Protocol]:
    return [
        Protocol(
            f'{labels}_clutter_excluded',
            f'{labels} labels; clutter is left out of the means, but its pixels count as errors and in OA',
            labels,
            out_of_mean=(_CLUTTER,),
        ),
        Protocol(f'{labels}_clutter_included', f'{labels} labels; all six classes are in the means', labels),
        Protocol(
            f'{labels}_clutter_ignored',
            f'{labels} labels; pixels labelled clutter are dropped',
            labels,
            ignored=(_CLUTTER,),
        ),
    ]


def protocols_for(dataset: str, label_kinds: Collection[str]) -> list[Protocol]:
    """The headline protocol comes first."""
    if dataset in ('potsdam', 'vaihingen'):
        return [protocol for labels in ('eroded', 'full') if labels in label_kinds for protocol in _isprs(labels)]
    if dataset == 'isaid':
        return [
            Protocol('background_included', 'all 16 classes are in the means'),
            Protocol('background_excluded', 'background is left out of the means', out_of_mean=(_BACKGROUND,)),
        ]
    return [Protocol('all_classes', 'every class is in the means')]
