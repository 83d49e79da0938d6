"""The evaluation protocols of each dataset, and the scores that papers report under them.

The choice of protocol alone moves a score by up to 8 points.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

_CLUTTER, _BACKGROUND = 5, 0  # class indices in the ISPRS datasets and in iSAID
_OA_NOTE = "SUD-Net's OA probably leaves clutter out, as eroded_clutter_ignored does."


@dataclass(frozen=True)
class Protocol:
    """A way to score a dataset: which labels are used, and which classes count."""

    name: str
    description: str
    labels: str = 'full'  # 'full', or 'eroded' for labels without the class boundaries
    out_of_mean: tuple[int, ...] = ()  # classes left out of the means, whose pixels still count
    ignored: tuple[int, ...] = ()  # classes whose labelled pixels are dropped


def _isprs_protocols(labels: str) -> list[Protocol]:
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


def list_protocols(dataset: str, label_kinds: Collection[str]) -> list[Protocol]:
    """Return a dataset's protocols for the kinds of labels that it has. The first is the headline (default) one."""
    if set(dataset.split('+')) <= {'potsdam', 'vaihingen'}:  # a ConcatDataset's names are joined with +
        return [
            protocol for labels in ('eroded', 'full') if labels in label_kinds for protocol in _isprs_protocols(labels)
        ]
    if dataset == 'isaid':
        return [
            Protocol('background_included', 'all 16 classes are in the means'),
            Protocol('background_excluded', 'background is left out of the means', out_of_mean=(_BACKGROUND,)),
        ]
    return [Protocol('all_classes', 'every class is in the means')]


class PaperScore(NamedTuple):
    """A paper's scores for its own network, with the split and the protocol that they most likely use."""

    network: str
    dataset: str
    split: str
    protocol: str
    miou: float
    mf1: float | None
    oa: float | None
    source: str  # the table in the paper
    note: str = ''


# No paper says whether its ISPRS labels are eroded, so that is inferred from how high its scores and its
# baselines' scores are. ST-UNet's code drops the pixels labelled clutter.
# SSDT's LoveDA split is unknown, so it has no row.
PAPER_SCORES = (
    PaperScore('SUD-Net', 'potsdam', 'val', 'eroded_clutter_excluded', 86.4, 92.57, 92.98, 'Table 2', _OA_NOTE),
    PaperScore('SUD-Net', 'vaihingen', 'val', 'eroded_clutter_excluded', 81.26, 89.49, 90.95, 'Table 3', _OA_NOTE),
    PaperScore('SCSM', 'potsdam', 'val', 'eroded_clutter_excluded', 87.79, 93.60, 92.13, 'Table 2'),
    PaperScore('SCSM', 'vaihingen', 'val', 'eroded_clutter_excluded', 84.68, 91.59, 92.22, 'Table 2'),
    PaperScore('SCSM', 'loveda', 'test', 'all_classes', 54.6, None, None, 'Table 1'),
    PaperScore('SCSM', 'isaid', 'val', 'background_excluded', 66.9, None, None, 'the iSAID table'),
    PaperScore('EGUNet', 'potsdam', 'val', 'eroded_clutter_excluded', 86.7, 92.7, 91.2, 'Table II'),
    PaperScore('EGUNet', 'vaihingen', 'val', 'eroded_clutter_excluded', 83.2, 90.7, 91.2, 'Table I'),
    PaperScore('ST-UNet', 'potsdam', 'val', 'full_clutter_ignored', 75.97, 86.13, None, 'Table IV'),
    PaperScore('ST-UNet', 'vaihingen', 'stunet_val', 'full_clutter_ignored', 70.23, 82.15, None, 'Table III'),
    PaperScore('SSDT', 'potsdam', 'val', 'eroded_clutter_excluded', 82.75, None, 88.45, 'Table I'),
    PaperScore('SSDT', 'vaihingen', 'val', 'eroded_clutter_excluded', 78.30, None, 89.73, 'Table II'),
)
