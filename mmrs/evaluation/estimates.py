"""Areas and accuracies with 95% confidence intervals, from a stratified random sample (Olofsson et al., 2014)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .accuracy import SQUARE_METRES_PER_HECTARE, Rows, format_hectares, format_percent, to_percent

_Z = 1.96


def weigh_by_area(matrix: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return a sample's confusion matrix in the units of ``areas``, which has the area of each class of the map."""
    counts = matrix[:, : len(areas)]
    return np.pad(counts * areas / np.maximum(counts.sum(0), 1), ((0, 0), (0, 1)))


def estimate_areas(matrix: np.ndarray, square_metres: np.ndarray, names: Sequence[str]) -> dict[str, Any]:
    """Return ``area_estimates`` and ``OA_ci95`` of ``metrics.json``. Each ci95 is half its interval's width.

    ``matrix`` counts points, with a row for each true class and a column for each class of the map, which is a stratum.
    """
    counts, hectares = matrix[:, : len(names)], square_metres / SQUARE_METRES_PER_HECTARE
    sizes = counts.sum(0)
    fractions = counts / np.maximum(sizes, 1)
    variances = fractions * (1 - fractions) / np.maximum(sizes - 1, 1)
    areas, area_variances = fractions * hectares, variances * hectares**2
    estimates = {}
    for index, name in enumerate(names):
        total, own = areas[index].sum(), area_variances[index, index]
        found = areas[index, index] / total if total else 0
        spread = np.sqrt((1 - found) ** 2 * own + found**2 * max(area_variances[index].sum() - own, 0))
        estimates[name] = {
            'hectares': float(total),
            'ci95': float(_Z * np.sqrt(area_variances[index].sum())),
            'mapped_hectares': float(hectares[index]),
            'points': int(sizes[index]),
            'users_accuracy': to_percent(counts[index, index], sizes[index]),
            'users_accuracy_ci95': float(100 * _Z * np.sqrt(variances[index, index])) if sizes[index] else None,
            'producers_accuracy': to_percent(areas[index, index], total),
            'producers_accuracy_ci95': to_percent(_Z * spread, total),
        }
    return {'area_estimates': estimates, 'OA_ci95': to_percent(_Z * np.sqrt(area_variances.trace()), hectares.sum())}


def estimate_rows(metrics: Mapping[str, Any]) -> Rows:
    estimates = metrics['area_estimates']
    largest = max(values['hectares'] for values in estimates.values())

    def format_accuracy(values: Mapping[str, Any], key: str) -> str:
        return '-' if values[key] is None else f'{values[key]:.1f} ± {values[f"{key}_ci95"]:.1f}'

    rows = [
        [
            name,
            f'{format_hectares(values["hectares"], largest)} ± {format_hectares(values["ci95"], largest)}',
            format_hectares(values['mapped_hectares'], largest),
            format_percent(metrics['accuracy'][name]['overstatement'], '+'),
            *(format_accuracy(values, key) for key in ('users_accuracy', 'producers_accuracy')),
        ]
        for name, values in estimates.items()
    ]
    titles = 'estimated, ha', 'mapped, ha', 'overstated by, %', "user's accuracy, %", "producer's accuracy, %"
    return [['class', *titles], *rows]
