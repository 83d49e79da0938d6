"""The papers' own scores, quoted, with the protocol and split that they compare with."""

from typing import NamedTuple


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
