"""The ways in which each dataset is scored. Published figures differ by up to 8 points on these alone.

MERGED: The papers' own scores, quoted, with the protocol and split that they compare with.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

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


class Quoted(NamedTuple):
    network: str
    dataset: str
    split: str
    protocol: str
    miou: float
    mf1: float | None
    oa: float | None
    source: str
    note: str = ''


_SUDNET_OA = "SUD-Net's OA probably leaves clutter out, as eroded_clutter_ignored does."

# No paper says whether its ISPRS labels are eroded. The level of its scores, next to those of the
# methods that it compares with, suggests which. ST-UNet's code drops the pixels labelled clutter.
# SSDT's LoveDA split is unknown, so it has no row.
QUOTED = (
    Quoted('SUD-Net', 'potsdam', 'val', 'eroded_clutter_excluded', 86.4, 92.57, 92.98, 'Table 2', _SUDNET_OA),
    Quoted('SUD-Net', 'vaihingen', 'val', 'eroded_clutter_excluded', 81.26, 89.49, 90.95, 'Table 3', _SUDNET_OA),
    Quoted('SCSM', 'potsdam', 'val', 'eroded_clutter_excluded', 87.79, 93.60, 92.13, 'Table 2'),
    Quoted('SCSM', 'vaihingen', 'val', 'eroded_clutter_excluded', 84.68, 91.59, 92.22, 'Table 2'),
    Quoted('SCSM', 'loveda', 'test', 'all_classes', 54.6, None, None, 'Table 1'),
    Quoted('SCSM', 'isaid', 'val', 'background_excluded', 66.9, None, None, 'the iSAID table'),
    Quoted('EGUNet', 'potsdam', 'val', 'eroded_clutter_excluded', 86.7, 92.7, 91.2, 'Table II'),
    Quoted('EGUNet', 'vaihingen', 'val', 'eroded_clutter_excluded', 83.2, 90.7, 91.2, 'Table I'),
    Quoted('ST-UNet', 'potsdam', 'val', 'full_clutter_ignored', 75.97, 86.13, None, 'Table IV'),
    Quoted('ST-UNet', 'vaihingen', 'stunet_val', 'full_clutter_ignored', 70.23, 82.15, None, 'Table III'),
    Quoted('SSDT', 'potsdam', 'val', 'eroded_clutter_excluded', 82.75, None, 88.45, 'Table I'),
    Quoted('SSDT', 'vaihingen', 'val', 'eroded_clutter_excluded', 78.30, None, 89.73, 'Table II'),
)
