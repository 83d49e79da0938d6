"""The comparison's page, and writing it with its tables."""

from pathlib import Path
from typing import Any

import numpy as np

from ...common.devices import Compute
from ...common.errors import listing
from ...common.files import write_json, write_text
from ...common.limits import IGNORE
from ...common.spreadsheet import write_csv
from ...datasets.catalog import Catalog
from ...evaluation import markup
from ...evaluation.charts import box_chart, commonest_classes
from ...evaluation.confusion import class_iou
from ...evaluation.previews import PREVIEW_SIDE
from ...evaluation.report import shares_section
from ...geo.pictures import image_picture, label_picture
from .comparison import Comparison
from .differences import Place, find_catalog, find_places
from .noise import known_mean
from .sheets import Document, as_latex, as_markdown, csv_rows

SUFFIXES = ('.html', '.json', '.csv', '.md', '.tex')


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
        markup.heading('From scene to scene'),
        markup.remark(
            "Each scene's score, as the mean over seeds. A box holds the middle half of the scenes, with the median; "
            'dots are outliers. A class counts in the scenes where it is labelled or predicted.'
        ),
        markup.image(box_chart([entry.name for entry in entries], panels), 'box plots of the scores by scene'),
    ]


def _place_panels(place: Place, comparison: Comparison, catalog: Catalog) -> list[str]:
    palette, window = catalog.about.palette, place.window
    with place.scene.imagery() as imagery:
        image = place.crop(image_picture(imagery, PREVIEW_SIDE))
    labels = place.labels(comparison.protocol.labels)
    is_scored = ~np.isin(labels, [IGNORE, *comparison.protocol.ignored])
    pictures = [('image', image), ('labels', label_picture(labels, palette))]
    for entry in comparison.entries:
        if (prediction := place.predictions.get(entry.name)) is not None:
            share = f': {np.mean((prediction == labels)[is_scored]):.0%} right' if is_scored.any() else ''
            pictures.append((entry.name + share, label_picture(prediction, palette)))
    detail = f'from row {window.row_off}, column {window.col_off}; they differ on {place.disputed:.0%} of the pixels'
    return [markup.subheading(place.scene.id, detail), markup.panels(pictures)]


def _side_by_side(comparison: Comparison, catalog: Catalog | None, compute: Compute) -> list[str]:
    if len(comparison.entries) < 2:
        return []
    parts = [markup.heading('Where they differ most')]
    if catalog is None:
        return [*parts, markup.remark('The scenes were not found. Give the prepared dataset with --data-root.')]
    places = find_places(comparison, catalog, compute)
    shown = places[0].predictions if places else {}
    if absent := [entry.name for entry in comparison.entries if entry.name not in shown]:
        parts.append(
            markup.remark(f'There are no predictions to show for {listing(absent)}. Scoring again keeps them.')
        )
    if places:
        parts.append(markup.legend(catalog.about.classes, catalog.about.palette))
        parts.append(markup.remark("Each row's first seed. Pixels without a label are black."))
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
    parts = [*map(markup.caveat, document.caveats)]
    for sheet in document.sheets:
        parts += [markup.heading(sheet.title), markup.table(document.rows(sheet))]
    parts += map(markup.remark, document.notes)
    write_text(page_file, markup.page(document.title, [*parts, *pictures]))
    write_json(json_file, data)
    write_text(markdown_file, as_markdown(document))
    write_text(latex_file, as_latex(document))
    write_csv(csv_file, csv_rows(document))
