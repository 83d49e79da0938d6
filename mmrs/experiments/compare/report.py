"""Reporting a comparison: its tables' columns, its page's charts and pictures, and the output files."""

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
from ...evaluation.report import render_class_distribution
from ...evaluation.results import HEADLINE_METRICS
from ...visualization import html, latex
from ...visualization.charts import plot_boxes, select_frequent_classes
from ...visualization.pictures import colourise_labels, read_thumbnail
from .comparison import Comparison
from .costs import Costs
from .disagreement import Disagreement, find_catalog, find_disagreements
from .runs import Entry
from .significance import nanmean
from .tables import Cell, Column, Document, MainTable, Sheet, as_html, as_latex, as_markdown, csv_rows

Item = TypeVar('Item')
SUFFIXES = ('.html', '.json', '.csv', '.md', '.tex')


def make_cells(items: Sequence[Item | None], to_cell: Callable[[Item], Cell]) -> list[Cell]:
    """Convert each item to a cell. None, as for a row without runs, gives an empty cell."""
    return [None if item is None else to_cell(item) for item in items]


def mean_column(comparison: Comparison, entries: Sequence[Entry | None], key: str) -> Column:
    return Column(key, make_cells(entries, lambda entry: comparison.mean_score(entry, key)), best=max)


def class_column(comparison: Comparison, entries: Sequence[Entry | None], name: str, key: str = 'IoU') -> Column:
    return Column(name, make_cells(entries, lambda entry: comparison.class_score(entry, name, key)), best=max)


def build_main_table(names: Sequence[str], by_class: Sequence[Column], means: Sequence[Column], key: str) -> MainTable:
    """Return the table of a paper, from the columns of the classes' ``key`` and those of the means."""
    title = f'{key} by class, and the means'
    return MainTable(title, [*by_class, *means], row_names=list(names), class_metric=key, num_classes=len(by_class))


def difference_columns(comparison: Comparison, entries: Sequence[Entry | None]) -> list[Column]:
    """Return the columns of each entry's difference from the reference, or none if no difference is tested."""
    differences = [comparison.difference(entry) if entry else None for entry in entries]
    if not any(differences):
        return []
    verdicts = make_cells(differences, lambda difference: difference.verdict)
    for index, entry in enumerate(entries):
        if entry is comparison.reference:
            verdicts[index] = 'reference'
    title = 'difference' if comparison.has_scene_counts else 'difference by scene'
    return [
        Column(title, make_cells(differences, lambda difference: difference.points), '+.2f'),
        Column('over scenes', make_cells(differences, lambda difference: difference.over_scenes), '+.2f'),
        Column('over seeds', make_cells(differences, lambda difference: difference.over_seeds), '+.2f'),
        Column('verdict', verdicts),
    ]


def share_window(costs: Sequence[Costs | None]) -> bool:
    """Return whether all the costs are for windows of one size. If not, only the parameters can be ranked."""
    return len({tuple(cost.window) for cost in costs if cost}) < 2


def cost_columns(costs: Sequence[Costs | None]) -> list[Column]:
    best = min if share_window(costs) else None
    return [
        Column('window', make_cells(costs, lambda cost: f'{cost.window[0]} x {cost.window[1]}')),
        Column('parameters (M)', make_cells(costs, lambda cost: cost.parameters / 1e6), best=min),
        Column('GFLOP', make_cells(costs, lambda cost: cost.flops / 1e9), best=best),
        Column('time (ms)', make_cells(costs, lambda cost: cost.seconds and cost.seconds * 1e3), '.1f', best),
        Column('memory (MB)', make_cells(costs, lambda cost: cost.memory and cost.memory / 1e6), '.1f', best),
    ]


def cost_note(hardware: str, costs: Sequence[Costs | None]) -> str:
    note = (
        'Costs are for predicting one window, without any auxiliary head. Time (a median) and peak memory were '
        f'measured on {hardware}; the time depends on the load on the machine. GFLOP includes attention.'
    )
    return note if share_window(costs) else f'{note} The windows differ in size, so only the parameters are ranked.'


def build_document(comparison: Comparison) -> Document:
    entries, names = comparison.entries, [entry.name for entry in comparison.entries]
    means = [mean_column(comparison, entries, key) for key in HEADLINE_METRICS]
    by_class = [class_column(comparison, entries, name) for name in comparison.classes]
    scores = [Column('seeds', [len(entry.runs) for entry in entries]), *means, *difference_columns(comparison, entries)]
    sheets = [Sheet('Scores', scores), Sheet('IoU by class', by_class, 'IoU ', csv_only=True)]
    notes = comparison.method_notes()
    if any(comparison.costs.values()):
        costs = [comparison.costs[name] for name in names]
        sheets.append(Sheet('Costs', cost_columns(costs)))
        notes.append(cost_note(comparison.hardware, costs))
    title = f'Comparison on {comparison.dataset_name} ({comparison.metrics["split"]} split)'
    return Document(title, names, sheets, comparison.caveats(), notes, build_main_table(names, by_class, means, 'IoU'))


def _render_box_plots(comparison: Comparison) -> list[str]:
    if not comparison.has_scene_scores:
        return []
    entries = comparison.entries
    panels = [('mIoU', [nanmean(comparison.scene_miou(entry), 0) for entry in entries])]
    if comparison.has_scene_counts:
        by_entry = [nanmean(class_iou(comparison.scene_counts(entry)), 0) for entry in entries]
        pixels = comparison.scene_counts(comparison.reference)[0, :, 1].sum(0)
        for index in select_frequent_classes(pixels):
            if pixels[index]:
                panels.append((f'IoU of {comparison.classes[index]}', [iou[:, index] for iou in by_entry]))
    return [
        html.heading('Scores by scene'),
        html.remark(
            "Each scene's score, as the mean over seeds. A box holds the middle half of the scenes, with the median; "
            'dots are outliers. A class counts in the scenes where it is labelled or predicted.'
        ),
        html.image(plot_boxes([entry.name for entry in entries], panels), 'box plots of the scores by scene'),
    ]


def _render_crop(crop: Disagreement, comparison: Comparison, catalog: Catalog) -> list[str]:
    palette, window = catalog.manifest.palette, crop.window
    with crop.scene.imagery() as imagery:
        image = crop.extract(read_thumbnail(imagery, PREVIEW_SIDE))
    labels = crop.read_labels(comparison.protocol.labels)
    is_scored = ~np.isin(labels, [IGNORE, *comparison.protocol.ignored])
    pictures = [('image', image), ('labels', colourise_labels(labels, palette))]
    for entry in comparison.entries:
        if (prediction := crop.predictions.get(entry.name)) is not None:
            accuracy = f': {np.mean((prediction == labels)[is_scored]):.0%} correct' if is_scored.any() else ''
            pictures.append((entry.name + accuracy, colourise_labels(prediction, palette)))
    detail = (
        f'top left at row {window.row_off}, column {window.col_off}; '
        f'the predictions differ on {crop.disputed_fraction:.0%} of the pixels'
    )
    return [html.subheading(crop.scene.id, detail), html.panels(pictures)]


def _render_disagreements(comparison: Comparison, catalog: Catalog | None, compute: Compute) -> list[str]:
    if len(comparison.entries) < 2:
        return []
    parts = [html.heading('Where the predictions differ most')]
    if catalog is None:
        return [*parts, html.remark('The scenes were not found. Give the prepared dataset with --data-root.')]
    crops = find_disagreements(comparison, catalog, compute)
    shown = crops[0].predictions if crops else {}
    if missing := [entry.name for entry in comparison.entries if entry.name not in shown]:
        parts.append(
            html.remark(
                f'There are no predictions to show for {format_list(missing)}. '
                'Scoring a run again saves its predictions.'
            )
        )
    if crops:
        parts.append(html.legend(catalog.manifest.classes, catalog.manifest.palette))
        parts.append(html.remark("The predictions are from each row's first seed. Pixels without a label are black."))
    for crop in crops:
        parts += _render_crop(crop, comparison, catalog)
    return parts


def render_pictures(comparison: Comparison, compute: Compute) -> list[str]:
    """Render the box plots, the predictions side by side and the class distribution, as HTML."""
    catalog = find_catalog(comparison)
    scores = comparison.protocol_scores(comparison.reference.runs[0])
    return [
        *_render_box_plots(comparison),
        *_render_disagreements(comparison, catalog, compute),
        *render_class_distribution(scores, comparison.metrics['split'], catalog),
    ]


def output_files(stem: Path) -> list[Path]:
    return [stem.with_name(stem.name + suffix) for suffix in SUFFIXES]


def write_outputs(stem: Path, document: Document, data: dict[str, Any], pictures: list[str]) -> None:
    """Write the page and the tables to ``stem``, with each of ``SUFFIXES``."""
    page_file, json_file, csv_file, markdown_file, latex_file = output_files(stem)
    write_text(page_file, as_html(document, pictures))
    write_json(json_file, data)
    write_text(markdown_file, as_markdown(document))
    source = as_latex(document)
    write_text(latex_file, source)
    latex.warn_of_missing_characters(source, latex_file)
    write_csv(csv_file, csv_rows(document))
