"""A comparison's figures, both for its page and as files for print: the predictions side by side, and the charts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...common.device.compute import Compute
from ...common.errors import InputError, format_list
from ...common.limits import IGNORE
from ...datasets.catalog import Catalog
from ...datasets.manifest import Manifest
from ...evaluation.confusion import class_iou
from ...evaluation.report import count_split_pixels
from ...visualization import html
from ...visualization.charts import draw_boxes, draw_class_fractions, select_frequent_classes
from ...visualization.grids import Panel, draw_label_grid
from ...visualization.pictures import PRINT_SUFFIXES, colourise_labels, render_for_print, resize_labels, thumbnail_size
from ..places import PlaceChoice
from .comparison import Comparison
from .disagreement import Disagreement, find_catalog, find_disagreements
from .significance import nanmean

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREDICTIONS, _BOX_PLOTS, _DISTRIBUTION = 'predictions', 'scores-by-scene', 'class-distribution'
FIGURE_FILES = tuple(name + suffix for name in (_PREDICTIONS, _BOX_PLOTS, _DISTRIBUTION) for suffix in PRINT_SUFFIXES)
_PAGE_PANEL_SIDE = 384  # in pixels
_PAGE_PIXELS_PER_INCH = 130


@dataclass
class Figures:
    """The figures of a comparison."""

    page: list[str] = field(default_factory=list)  # HTML
    files: dict[str, bytes] = field(default_factory=dict)  # keyed by a name in FIGURE_FILES

    def add_files(self, name: str, figure: 'Figure') -> None:
        self.files.update({name + suffix: content for suffix, content in render_for_print(figure).items()})

    def add_chart(self, name: str, figure: 'Figure', alt_text: str) -> None:
        """Add a chart's files, and show its PNG on the page."""
        self.add_files(name, figure)
        width = round(figure.get_figwidth() * _PAGE_PIXELS_PER_INCH)
        self.page.append(html.image(self.files[f'{name}.png'], alt_text, width))


def _add_box_plots(figures: Figures, comparison: Comparison) -> None:
    entries = comparison.entries
    panels = [('mIoU', [nanmean(comparison.scene_miou(entry), 0) for entry in entries])]
    if comparison.has_scene_counts:
        by_entry = [nanmean(class_iou(comparison.scene_counts(entry)), 0) for entry in entries]
        pixels = comparison.scene_counts(comparison.reference)[0, :, 1].sum(0)
        for index in select_frequent_classes(pixels):
            if pixels[index]:
                panels.append((f'IoU of {comparison.classes[index]}', [iou[:, index] for iou in by_entry]))
    figures.page += [
        html.heading('Scores by scene'),
        html.remark(
            "Each scene's score, as the mean over seeds. A box holds the middle half of the scenes, with the median; "
            'dots are outliers. A class counts in the scenes where it is labelled or predicted.'
        ),
    ]
    chart = draw_boxes([entry.name for entry in entries], panels)
    figures.add_chart(_BOX_PLOTS, chart, 'box plots of the scores by scene')


def _render_crop(crop: Disagreement, panels: Sequence[Panel], is_scored: np.ndarray, labels: np.ndarray) -> list[str]:
    """Render a crop for the page, with the flags that choose it and each prediction's accuracy there."""
    titles = [panel.title for panel in panels]
    if is_scored.any():
        titles[2:] = [
            f'{name}: {np.mean((crop.predictions[name] == labels)[is_scored]):.0%} correct' for name in titles[2:]
        ]
    size = thumbnail_size(*crop.size, _PAGE_PANEL_SIDE)
    detail = f'the predictions differ on {crop.disputed_fraction:.0%} of the pixels' if len(panels) > 3 else ''
    parts = [html.subheading(crop.scene.id, detail), html.code(crop.place.flags)]
    if crop.reduced:
        parts.append(
            html.remark(
                f"The predictions of {format_list(crop.reduced)} were saved below this scene's resolution, so their "
                'edges are coarser here than those that were scored.'
            )
        )
    pictures = (resize_labels(panel.picture, size) for panel in panels)
    return [*parts, html.panels(zip(titles, pictures, strict=True))]


def _choose_legend(manifest: Manifest, pixels: np.ndarray) -> dict[str, Sequence[int]]:
    """Return the colours by name, given the pixels of each label value. Of many classes, keep the most frequent."""
    shown = select_frequent_classes(pixels[: len(manifest.classes)].tolist())
    legend: dict[str, Sequence[int]] = {manifest.classes[index]: manifest.palette[index] for index in shown}
    return {**legend, 'no label': (0, 0, 0)} if pixels[IGNORE] else legend


def _add_crops(figures: Figures, comparison: Comparison, crops: Sequence[Disagreement], manifest: Manifest) -> None:
    names = [entry.name for entry in comparison.entries if entry.name in crops[0].predictions]
    rows, pixels = [], np.zeros(IGNORE + 1, int)
    for crop in crops:
        labels = crop.read_labels(comparison.protocol.labels)
        panels = [Panel('image', crop.read_image())]
        for title, raster in (('labels', labels), *((name, crop.predictions[name]) for name in names)):
            panels.append(Panel(title, colourise_labels(raster, manifest.palette), is_labels=True))
            pixels += np.bincount(raster.ravel(), minlength=len(pixels))
        figures.page += _render_crop(crop, panels, ~np.isin(labels, [IGNORE, *comparison.protocol.ignored]), labels)
        rows.append((crop.scene.id, panels))
    figures.add_files(_PREDICTIONS, draw_label_grid(rows, _choose_legend(manifest, pixels)))


def _add_predictions(
    figures: Figures, comparison: Comparison, catalog: Catalog | None, compute: Compute, choice: PlaceChoice
) -> None:
    automatic = 'Where the predictions differ most' if len(comparison.entries) > 1 else 'Where the errors are'
    figures.page.append(html.heading('Predictions' if choice.places else automatic))
    if catalog is None:
        problem = 'The scenes were not found. Give the prepared dataset with --data-root.'
        if choice.places:
            raise InputError(f'--at needs the scored scenes. {problem}')
        figures.page.append(html.remark(problem))
        return
    crops = find_disagreements(comparison, catalog, compute, choice)
    shown = crops[0].predictions if crops else {}
    if missing := [entry.name for entry in comparison.entries if entry.name not in shown]:
        figures.page.append(
            html.remark(
                f'There are no predictions to show for {format_list(missing)}. '
                'Scoring a run again saves its predictions.'
            )
        )
    if crops:
        figures.page += [
            html.legend(catalog.manifest.classes, catalog.manifest.palette),
            html.remark(
                "The predictions are from each row's first seed. Pixels without a label are black. To choose the "
                'places, give the command flags like those above each: a scene, the row and column of a centre, '
                'and a side in pixels.'
            ),
        ]
        _add_crops(figures, comparison, crops, catalog.manifest)


def draw_figures(comparison: Comparison, compute: Compute, choice: PlaceChoice) -> Figures:
    """Draw the predictions side by side, the box plots and the class distribution."""
    figures, catalog = Figures(), find_catalog(comparison)
    _add_predictions(figures, comparison, catalog, compute, choice)
    if comparison.has_scene_scores:
        _add_box_plots(figures, comparison)
    scores = comparison.protocol_scores(comparison.reference.runs[0])
    chart = draw_class_fractions(comparison.classes, count_split_pixels(scores, comparison.metrics['split'], catalog))
    figures.page.append(html.heading('Class distribution'))
    figures.add_chart(_DISTRIBUTION, chart, 'class distribution')
    return figures
