"""A comparison's figures as columns. ``entries`` has a None for a row with no runs.

MERGED: The comparison's page, and writing it with its tables.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...common.device.compute import Compute
from ...common.errors import format_list
from ...common.files import write_csv, write_json, write_text
from ...common.limits import IGNORE
from ...datasets.catalog import Catalog
from ...evaluation.confusion import class_iou
from ...evaluation.prediction_files import PREVIEW_SIDE
from ...evaluation.report import shares_section
from ...evaluation.results import HEADLINE
from ...visualization import html
from ...visualization.charts import box_chart, commonest_classes
from ...visualization.pictures import colourise_labels, read_thumbnail
from .comparison import Comparison
from .costs import Costs
from .disagreement import Disagreement, find_catalog, find_disagreements
from .runs import Entry
from .significance import known_mean
from .tables import Cell, Column, Document, Sheet, as_latex, as_markdown, csv_rows

Item = TypeVar('Item')
SUFFIXES = ('.html', '.json', '.csv', '.md', '.tex')


def cells(items: Sequence[Item | None], cell_of: Callable[[Item], Cell]) -> list[Cell]:
    return [None if item is None else cell_of(item) for item in items]


def mean_column(comparison: Comparison, entries: Sequence[Entry | None], key: str) -> Column:
    return Column(key, cells(entries, lambda entry: comparison.mean_score(entry, key)))


def class_column(comparison: Comparison, entries: Sequence[Entry | None], name: str, key: str = 'IoU') -> Column:
    return Column(name, cells(entries, lambda entry: comparison.class_score(entry, name, key)))


def lead_columns(comparison: Comparison, entries: Sequence[Entry | None]) -> list[Column]:
    leads = [comparison.lead(entry) if entry else None for entry in entries]
    if not any(leads):
        return []
    verdicts = cells(leads, lambda lead: lead.verdict)
    for number, entry in enumerate(entries):
        if entry is comparison.reference:
            verdicts[number] = 'reference'
    return [
        Column('lead' if comparison.has_counts else 'lead by scene', cells(leads, lambda lead: lead.points), '+.2f'),
        Column('over scenes', cells(leads, lambda lead: lead.over_scenes), '+.2f'),
        Column('over seeds', cells(leads, lambda lead: lead.over_seeds), '+.2f'),
        Column('verdict', verdicts),
    ]


def cost_columns(costs: Sequence[Costs | None]) -> list[Column]:
    return [
        Column('window', cells(costs, lambda each: f'{each.window[0]} x {each.window[1]}')),
        Column('parameters (M)', cells(costs, lambda each: each.parameters / 1e6)),
        Column('GFLOP', cells(costs, lambda each: each.flops / 1e9)),
        Column('time (ms)', cells(costs, lambda each: each.seconds * 1e3), '.1f'),
        Column('memory (MB)', cells(costs, lambda each: each.memory / 1e6), '.1f'),
    ]


def cost_note(hardware: str) -> str:
    return (
        f'Costs are of predicting one window, without any auxiliary head. Time (a median) and peak memory were '
        f'measured on {hardware}, and other work on the machine lengthens the time. GFLOP includes attention.'
    )


def comparison_document(comparison: Comparison) -> Document:
    entries = comparison.entries
    scores = [
        Column('seeds', [len(entry.runs) for entry in entries]),
        *(mean_column(comparison, entries, key) for key in HEADLINE),
        *lead_columns(comparison, entries),
    ]
    by_class = [class_column(comparison, entries, name) for name in comparison.classes]
    sheets, notes = [Sheet('Scores', scores), Sheet('IoU by class', by_class, 'IoU ')], comparison.method()
    if any(comparison.costs.values()):
        sheets.append(Sheet('Costs', cost_columns([comparison.costs[entry.name] for entry in entries])))
        notes.append(cost_note(comparison.hardware))
    title = f'Comparison on {comparison.metrics["dataset"]}, {comparison.metrics["split"]}'
    return Document(title, [entry.name for entry in entries], sheets, comparison.caveats(), notes)


def _box_plots(comparison: Comparison) -> list[str]:
    if not comparison.has_scene_scores:
        return []
    entries = comparison.entries
    panels = [('mIoU', [known_mean(comparison.scene_miou(entry), 0) for entry in entries])]
    if comparison.has_counts:
        by_entry = [known_mean(class_iou(comparison.scene_counts(entry)), 0) for entry in entries]
        pixels = comparison.scene_counts(comparison.reference)[0, :, 1].sum(0)
        for number in commonest_classes(pixels):
            if pixels[number]:
                panels.append((f'IoU of {comparison.classes[number]}', [iou[:, number] for iou in by_entry]))
    return [
        html.heading('From scene to scene'),
        html.remark(
            "Each scene's score, as the mean over seeds. A box holds the middle half of the scenes, with the median; "
            'dots are outliers. A class counts in the scenes where it is labelled or predicted.'
        ),
        html.image(box_chart([entry.name for entry in entries], panels), 'box plots of the scores by scene'),
    ]


def _place_panels(place: Disagreement, comparison: Comparison, catalog: Catalog) -> list[str]:
    palette, window = catalog.manifest.palette, place.window
    with place.scene.imagery() as imagery:
        image = place.crop(read_thumbnail(imagery, PREVIEW_SIDE))
    labels = place.labels(comparison.protocol.labels)
    is_scored = ~np.isin(labels, [IGNORE, *comparison.protocol.ignored])
    pictures = [('image', image), ('labels', colourise_labels(labels, palette))]
    for entry in comparison.entries:
        if (prediction := place.predictions.get(entry.name)) is not None:
            share = f': {np.mean((prediction == labels)[is_scored]):.0%} right' if is_scored.any() else ''
            pictures.append((entry.name + share, colourise_labels(prediction, palette)))
    detail = f'from row {window.row_off}, column {window.col_off}; they differ on {place.disputed:.0%} of the pixels'
    return [html.subheading(place.scene.id, detail), html.panels(pictures)]


def _side_by_side(comparison: Comparison, catalog: Catalog | None, compute: Compute) -> list[str]:
    if len(comparison.entries) < 2:
        return []
    parts = [html.heading('Where they differ most')]
    if catalog is None:
        return [*parts, html.remark('The scenes were not found. Give the prepared dataset with --data-root.')]
    places = find_disagreements(comparison, catalog, compute)
    shown = places[0].predictions if places else {}
    if absent := [entry.name for entry in comparison.entries if entry.name not in shown]:
        parts.append(
            html.remark(f'There are no predictions to show for {format_list(absent)}. Scoring again keeps them.')
        )
    if places:
        parts.append(html.legend(catalog.manifest.classes, catalog.manifest.palette))
        parts.append(html.remark("Each row's first seed. Pixels without a label are black."))
    for place in places:
        parts += _place_panels(place, comparison, catalog)
    return parts


def picture_sections(comparison: Comparison, data_root: Path | None, compute: Compute) -> list[str]:
    catalog = find_catalog(comparison, data_root)
    table = comparison.table_of(comparison.reference.runs[0])
    return [
        *_box_plots(comparison),
        *_side_by_side(comparison, catalog, compute),
        *shares_section(table, comparison.metrics['split'], catalog),
    ]


def output_files(stem: Path) -> list[Path]:
    return [stem.with_name(stem.name + suffix) for suffix in SUFFIXES]


def write_outputs(stem: Path, document: Document, data: dict[str, Any], pictures: list[str]) -> None:
    page_file, json_file, csv_file, markdown_file, latex_file = output_files(stem)
    parts = [*map(html.caveat, document.caveats)]
    for sheet in document.sheets:
        parts += [html.heading(sheet.title), html.table(document.rows(sheet))]
    parts += map(html.remark, document.notes)
    write_text(page_file, html.page(document.title, [*parts, *pictures]))
    write_json(json_file, data)
    write_text(markdown_file, as_markdown(document))
    write_text(latex_file, as_latex(document))
    write_csv(csv_file, csv_rows(document))
