"""The report of a map against a reference: a page for a client, and the same tables for a terminal."""

import datetime
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..common.advice import FLAG
from ..common.errors import plural
from ..common.files import write_json, write_text
from ..common.limits import IGNORE
from ..version import __version__
from ..visualization import html
from ..visualization.pictures import colourise_labels
from .accuracy import (
    DEFINITIONS,
    Rows,
    accuracy_rows,
    describe_empty_map,
    format_hectares,
    format_percent,
    render_accuracy,
    render_matrix,
)
from .assessment import Assessment
from .estimates import estimate_rows
from .object_report import describe_object_scores, object_rows
from .report import ERROR_COLOURS, METRICS_FILE, REPORT_FILE, format_table

_KINDS = {'raster': 'a reference raster', 'shapes': 'reference shapes', 'points': 'reference points'}
_ESTIMATE_METHOD = (
    'The points are a random sample within each class of the map. Each class is weighted by its mapped area, which '
    "corrects the areas for the map's errors (Olofsson et al., 2014). Each ± is a 95% confidence interval. It covers "
    "the chance of sampling, and not mistakes in the points' labels."
)
_NO_INTERVALS = 'The reference is not known to be a probability sample, so these figures have no confidence intervals.'
_BLANK = (255, 255, 255)  # where there is nothing to show


def _get_protocol(metrics: Mapping[str, Any]) -> Mapping[str, Any]:
    return metrics['protocols'][metrics['protocol']]


def _describe_sides(metrics: Mapping[str, Any]) -> str:
    reference = metrics['reference']
    amount = plural(_get_protocol(metrics)['pixels'], 'point' if reference['kind'] == 'points' else 'pixel')
    name, kind = metrics['source']['predictions'], _KINDS[reference['kind']]
    return f'{name} was compared with {kind}, {reference["name"]}, at {amount}.'


def _format_overall_accuracy(metrics: Mapping[str, Any]) -> str:
    return f'{metrics["OA"]:.1f}' + (f' ± {metrics["OA_ci95"]:.1f}' if 'OA_ci95' in metrics else '')


def _whole_map_rows(metrics: Mapping[str, Any]) -> Rows:
    """Return the area of each class in the whole map, unless it is not known or another table has it."""
    classes = metrics['accuracy']
    areas = {name: values['whole_map_hectares'] for name, values in classes.items()}
    if None in areas.values() or np.allclose(
        list(areas.values()), [each['mapped_hectares'] or 0 for each in classes.values()]
    ):
        return []
    largest, total = max(areas.values()), sum(areas.values())
    rows = [[name, format_hectares(area, largest), format_percent(100 * area / total)] for name, area in areas.items()]
    return [['class', 'mapped, ha', '%'], *rows]


def format_assessment(metrics: Mapping[str, Any]) -> str:
    """Return the scores and their notes, for a terminal."""
    is_estimate, objects = 'area_estimates' in metrics, metrics.get('objects')
    lines = [
        _describe_sides(metrics),
        *([format_table(object_rows(objects))] if objects else []),
        format_table(estimate_rows(metrics) if is_estimate else accuracy_rows(metrics)),
        f'OA {_format_overall_accuracy(metrics)}, mIoU {metrics["mIoU"]:.1f}. {describe_empty_map(metrics)}',
        'Each ± is a 95% confidence interval.' if is_estimate else _NO_INTERVALS,
        *metrics['notes'],
        *metrics.get('caveats', ()),
    ]
    return '\n'.join(lines)


def _drop_advice(text: str) -> str:
    """Leave out the sentences that name a flag, which mean nothing to the report's reader."""
    return ' '.join(sentence for sentence in re.split(r'(?<=\.) (?=[A-Z])', text) if not FLAG.search(sentence)) or text


def _render_pictures(assessment: Assessment) -> list[str]:
    def draw(labels: np.ndarray, palette: Any) -> np.ndarray:
        return np.where(labels[..., None] == IGNORE, np.array(_BLANK, np.uint8), colourise_labels(labels, palette))

    parts = [html.heading('The map'), html.legend(list(assessment.metrics['accuracy']), assessment.palette)]
    for name, (prediction, *labels) in assessment.thumbnails.items():
        pictures = {name: draw(prediction, assessment.palette)}
        for each in labels:
            errors = np.where(each == IGNORE, IGNORE, each != prediction)
            pictures |= {'the reference': draw(each, assessment.palette), 'errors, in red': draw(errors, ERROR_COLOURS)}
        parts.append(html.panels(pictures.items(), min_columns=3 if labels else 2))
    return parts


def render_assessment(assessment: Assessment) -> str:
    metrics, is_estimate = assessment.metrics, 'area_estimates' in assessment.metrics
    empty, objects = metrics['empty_map'], metrics.get('objects')
    figures = {'object F1, %': format_percent(objects['F1'])} if objects else {}
    figures['overall accuracy (OA), %'] = _format_overall_accuracy(metrics)
    figures |= {'OA of an empty map, %': format_percent(empty['OA']), 'mean IoU, %': format_percent(metrics['mIoU'])}
    parts = [
        html.paragraph(_describe_sides(metrics)),
        *(html.caveat(_drop_advice(text)) for text in metrics.get('caveats', ())),
        html.headline(figures),
        html.paragraph(describe_empty_map(metrics)),
    ]
    if objects:
        parts += [
            html.heading('Objects'),
            html.table(object_rows(objects)),
            html.remark(describe_object_scores(objects)),
        ]
    if is_estimate:
        parts += [
            html.heading('Estimated areas and accuracies'),
            html.table(estimate_rows(metrics)),
            html.remark(_ESTIMATE_METHOD),
            html.remark(DEFINITIONS),
        ]
    else:
        parts += render_accuracy(metrics)
    if rows := _whole_map_rows(metrics):
        parts += [
            html.heading('Areas in the whole map'),
            html.table(rows),
            html.remark('They are not corrected for its errors.'),
        ]
    unit = 'points' if metrics['reference']['kind'] == 'points' else 'pixels'
    notes = [
        *map(_drop_advice, metrics['notes']),
        'Places where the map has no data were not scored.',
        *([] if is_estimate else [_NO_INTERVALS]),
    ]
    parts += [
        html.heading('Confusion matrix'),
        *render_matrix(_get_protocol(metrics), unit),
        *_render_pictures(assessment),
        html.heading('Method'),
        *map(html.paragraph, notes),
        html.remark(f'Made with mmrs {__version__} on {datetime.date.today()}.'),
    ]
    return html.page(f'Accuracy of {metrics["source"]["predictions"]}', parts)


def write_assessment(assessment: Assessment, folder: Path) -> None:
    """Write ``metrics.json`` and ``report.html``."""
    write_json(folder / METRICS_FILE, assessment.metrics)
    write_text(folder / REPORT_FILE, render_assessment(assessment))
