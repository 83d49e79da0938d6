"""Reporting scores: as text for a terminal, as ``metrics.json``, and as a self-contained HTML page."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from prettytable import PrettyTable

from ..common.errors import format_list, plural
from ..common.files import write_json, write_text
from ..common.limits import IGNORE
from ..datasets.catalog import Catalog
from ..datasets.manifest import IMAGES
from ..datasets.scene import Scene
from ..visualization import html
from ..visualization.charts import plot_boxes, plot_class_fractions, plot_confusion_matrix, select_frequent_classes
from ..visualization.pictures import Palette, colourise_labels, read_thumbnail, resize_labels
from .accuracy import Rows, describe_empty_map, render_accuracy, render_matrix
from .confusion import class_iou
from .object_report import TITLES, describe_object_scores, object_rows, render_examples
from .prediction_files import decode_preview, write_previews
from .protocols import PAPER_SCORES
from .results import HEADLINE_METRICS, SUMMARY_METRICS, SceneResult

METRICS_FILE, REPORT_FILE = 'metrics.json', 'report.html'
CHECKPOINT_KEY = 'checkpoint_key'  # in a metrics' source: the content key of the file that was scored
INDEPENDENCE_NOTE = (
    'These scores are independent of training and tuning: the split was not trained on, and was not used to choose '
    'the settings, the length of training or the checkpoint.'
)
_CLASS_METRICS = ('IoU', 'F1', 'precision', 'recall')
_MAX_WORST_SCENES = 6
_MIN_REGRESSION = 0.5  # points of IoU; the table shows smaller ones too
_THUMBNAIL_SIDE = 384
ERROR_COLOURS = ((235, 235, 235), (214, 39, 40))  # correct, wrong


def format_score(value: float | None) -> str:
    return '-' if value is None else f'{value:.2f}'


def format_table(rows: Rows) -> str:
    """Lay a table out for a terminal."""
    header, *body = rows
    table = PrettyTable(header, align='r')
    table.align[header[0]] = 'l'
    table.add_rows(body)
    return table.get_string()


def display_name(dataset: str, data_root: Path | None) -> str:
    """Return a dataset's name for titles. A custom dataset, stored as 'folder', takes the name of ``data_root``."""
    if dataset != 'folder':
        return dataset
    if data_root is None:
        return 'a custom dataset'
    root = data_root.resolve()
    # `mmrs fit` prepares into NAME/data, and 'data' alone says nothing.
    return f'{root.parent.name}/{root.name}' if root.name == 'data' else root.name


def _find_data_root(catalog: Catalog) -> Path | None:
    """Return the folder that holds img_dir, which may or may not have a subfolder per split. None if several do."""
    folders = {scene.image.parent for scene in catalog.scenes}
    roots = {
        next((path.parent for path in (folder, *folder.parents) if path.name == IMAGES), None) for folder in folders
    }
    return roots.pop() if len(roots) == 1 else None


def _format_title(metrics: dict[str, Any], catalog: Catalog) -> str:
    return f'Scores on {display_name(metrics["dataset"], _find_data_root(catalog))} ({metrics["split"]} split)'


def _is_trained_on(metrics: dict[str, Any]) -> bool:
    return 'train' in metrics['split'] or bool(metrics.get('trained_on'))


def is_independent(metrics: dict[str, Any]) -> bool:
    """Return whether the scored split is known to have had no part in training or tuning."""
    return metrics.get('used_for_choices') is False and not _is_trained_on(metrics)


def list_caveats(metrics: dict[str, Any]) -> list[str]:
    """Return the reasons not to take the scores at face value."""
    notes = list(metrics.get('caveats', ()))
    if metrics['synthetic']:
        notes.append('The data is synthetic, so these scores say nothing about real imagery.')
    if metrics['partial']:
        notes.append(
            f'Only part of the split was scored ({metrics["partial_reason"]}), '
            'so these scores are not comparable with published ones.'
        )
    if _is_trained_on(metrics):
        notes.append('These are the training scenes, so the scores overstate the accuracy on unseen imagery.')
    elif metrics.get('used_for_choices'):
        notes.append('This split was used to choose settings or a checkpoint, so these scores are optimistic.')
    return notes


def protocol_rows(metrics: dict[str, Any]) -> Rows:
    rows = [
        [name, *(format_score(scores[key]) for key in SUMMARY_METRICS)] for name, scores in metrics['protocols'].items()
    ]
    return [['protocol', *SUMMARY_METRICS], *rows]


def class_rows(scores: dict[str, Any]) -> Rows:
    def note(values: dict[str, Any]) -> str:
        if values['in_mean']:
            return ''
        return 'absent' if values['IoU'] is None else 'not in the mean'

    rows = [
        [name, *(format_score(values[key]) for key in _CLASS_METRICS), note(values)]
        for name, values in scores['classes'].items()
    ]
    return [['class', *_CLASS_METRICS, 'note'], *rows]


def _list_changes(comparison: dict[str, Any]) -> list[tuple[str, float, float]]:
    """Return each labelled class's IoU before and after. Corrections of a few classes say nothing of the others."""
    before, after = (comparison[side]['classes'] for side in ('before', 'after'))
    return [(name, values['IoU'], after[name]['IoU']) for name, values in before.items() if values['pixels']]


def before_and_after_tables(metrics: dict[str, Any]) -> dict[str, Rows]:
    """Return, by title, a table of an improved model's scores beside the earlier one's, for each kind of data."""
    tables = {}
    for each in metrics.get('before_and_after', ()):
        changes = _list_changes(each)
        _, before, after = zip(*changes, strict=True)
        changes.append(('mean', statistics.fmean(before), statistics.fmean(after)))
        changes.append(('OA', each['before']['OA'], each['after']['OA']))
        rows = [[name, format_score(old), format_score(new), f'{new - old:+.2f}'] for name, old, new in changes]
        title = f'Before and after, on the {each["data"]} data ({plural(each["scenes"], "scene")})'
        tables[title] = [['IoU', 'before', 'after', 'change'], *rows]
    return tables


def list_regressions(before_and_after: Sequence[dict[str, Any]]) -> list[str]:
    """Return a warning for each kind of data on which a class got worse."""
    warnings = []
    for each in before_and_after:
        changes = _list_changes(each)
        if worse := [f'{name} ({old:.1f} to {new:.1f})' for name, old, new in changes if old - new >= _MIN_REGRESSION]:
            warnings.append(f'On the {each["data"]} data, the IoU got worse for {format_list(worse, len(worse))}.')
    return warnings


def quoted_rows(metrics: dict[str, Any]) -> Rows:
    """Return the published scores for this split, beside our mIoU. Empty if the scores are not comparable."""
    if metrics['partial'] or metrics['synthetic'] or metrics.get('trained_on'):
        return []
    rows = []
    for quote in PAPER_SCORES:
        ours = metrics['protocols'].get(quote.protocol)
        if ours and (quote.dataset, quote.split) == (metrics['dataset'], metrics['split']):
            cells = map(format_score, (quote.miou, quote.mf1, quote.oa, ours['mIoU']))
            rows.append([f'{quote.network}, {quote.source}', quote.protocol, *cells])
    header = ['paper', 'protocol', 'quoted mIoU', 'quoted mF1', 'quoted OA', 'mIoU here']
    return [header, *rows] if rows else []


def quoted_notes(metrics: dict[str, Any]) -> list[str]:
    return [quote.note for quote in PAPER_SCORES if quote.note and quote.dataset == metrics['dataset']]


def format_scores(metrics: dict[str, Any], catalog: Catalog) -> str:
    """Return the score tables and their notes, for a terminal."""
    objects = metrics.get('objects')
    lines = [
        f'{_format_title(metrics, catalog)}, {plural(len(metrics["scenes"]), "scene")}, under {metrics["protocol"]}:',
        *([format_table(object_rows(objects)), describe_object_scores(objects)] if objects else []),
        format_table(class_rows(metrics['protocols'][metrics['protocol']])),
        format_table(protocol_rows(metrics)),
        describe_empty_map(metrics),
        *(f'{title}:\n{format_table(rows)}' for title, rows in before_and_after_tables(metrics).items()),
        *list_caveats(metrics),
    ]
    if is_independent(metrics):
        lines.append(INDEPENDENCE_NOTE)
    return '\n'.join(lines)


def draw_scene_panels(
    scene: Scene, prediction: np.ndarray, palette: Palette, max_side: int, label_kind: str | None = None
) -> dict[str, np.ndarray]:
    """Draw a scene's image, labels, prediction and errors. Return the pictures by title."""
    with scene.imagery() as imagery:
        image = read_thumbnail(imagery, max_side)
    prediction = resize_labels(prediction, image.shape[:2])
    if not scene.labels:
        return {'image': image, 'prediction': colourise_labels(prediction, palette)}
    labels = resize_labels(scene.read_labels(label_kind), image.shape[:2])
    errors = np.where(labels == IGNORE, IGNORE, labels != prediction)
    return {
        'image': image,
        'labels': colourise_labels(labels, palette),
        'prediction': colourise_labels(prediction, palette),
        'errors': colourise_labels(errors, ERROR_COLOURS),
    }


def count_split_pixels(scores: dict[str, Any], split: str, catalog: Catalog | None) -> dict[str, Sequence[int]]:
    """Return each class's labelled pixels in the scored split, and in the training split if that is known."""
    pixels: dict[str, Sequence[int]] = {}
    if catalog and any(catalog.manifest.class_counts.get('train', ())):
        pixels['train'] = catalog.manifest.class_counts['train']
    pixels[split] = [values['pixels'] for values in scores['classes'].values()]
    return pixels


def render_class_distribution(scores: dict[str, Any], split: str, catalog: Catalog | None) -> list[str]:
    """Render the scored split's class distribution, beside the training split's if that is known."""
    chart = plot_class_fractions(list(scores['classes']), count_split_pixels(scores, split, catalog))
    return [html.heading('Class distribution'), html.image(chart, 'class distribution')]


def _render_box_plots(scores: dict[str, Any]) -> list[str]:
    names = list(scores['classes'])
    shown = select_frequent_classes([values['pixels'] for values in scores['classes'].values()])
    iou = class_iou(np.array(list(scores['scene_counts'].values())))
    chart = plot_boxes([names[index] for index in shown], [('IoU', list(iou.T[shown]))])
    return [
        html.heading('Scores by scene'),
        html.remark("Each class's IoU in the scenes where it is labelled or predicted."),
        html.image(chart, 'box plots of IoU'),
    ]


def _render_worst_scenes(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> list[str]:
    scenes, palette = {scene.id: scene for scene in catalog.scenes}, catalog.manifest.palette
    label_kind = metrics['protocols'][metrics['protocol']]['labels']
    scored = [result for result in results if result.id in scenes and metrics['scenes'][result.id]['mIoU'] is not None]
    parts = [
        html.heading('Worst scenes'),
        html.legend(catalog.manifest.classes, palette),
        html.remark('The scenes with the lowest mIoU. Errors are red; pixels that are not scored are black.'),
    ]
    for result in sorted(scored, key=lambda result: metrics['scenes'][result.id]['mIoU'])[:_MAX_WORST_SCENES]:
        values = metrics['scenes'][result.id]
        prediction = decode_preview(result.preview)
        pictures = draw_scene_panels(scenes[result.id], prediction, palette, _THUMBNAIL_SIDE, label_kind)
        parts.append(
            html.subheading(result.id, f'mIoU {format_score(values["mIoU"])}, OA {format_score(values["OA"])}')
        )
        parts.append(html.panels(pictures.items()))
    return parts


def _render_objects(objects: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> list[str]:
    """Render the scores of objects, which lead the report of a dataset that has them."""
    figures = {title: format_score(objects[key]) for key, title in TITLES.items()}
    figures |= {key: f'{objects[key]:,}' for key in ('predicted', 'labelled')}
    examples = {result.id: result.object_examples for result in results}
    return [
        html.headline(figures),
        html.remark(describe_object_scores(objects)),
        html.table(object_rows(objects)),
        *render_examples(examples, {scene.id: scene for scene in catalog.scenes}, catalog.manifest.classes),
        html.heading('Pixels'),
    ]


def render_report(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> str:
    headline = metrics['protocols'][metrics['protocol']]
    source = ', '.join(f'{key}: {value}' for key, value in metrics['source'].items() if value and key != CHECKPOINT_KEY)
    parts = [
        html.remark(f'{plural(len(metrics["scenes"]), "scene")}, {plural(headline["pixels"], "pixel")}. {source}'),
        *map(html.caveat, list_caveats(metrics)),
        *(_render_objects(metrics['objects'], catalog, results) if 'objects' in metrics else ()),
        html.headline({key: format_score(metrics[key]) for key in HEADLINE_METRICS}),
        f'<p>In percent, under <code>{metrics["protocol"]}</code>: {headline["description"]}.</p>',
        html.paragraph(describe_empty_map(metrics)),
    ]
    if is_independent(metrics):
        parts.append(html.remark(INDEPENDENCE_NOTE))
    parts += [
        *(html.heading(title) + html.table(rows) for title, rows in before_and_after_tables(metrics).items()),
        html.heading('Protocols') + html.table(protocol_rows(metrics)),
        html.heading('Classes') + html.table(class_rows(headline)),
    ]
    for name, scores in metrics['protocols'].items():
        if scores is not headline:
            summary = f'<summary><code>{name}</code>: {scores["description"]}</summary>'
            parts.append(f'<details>{summary}{html.table(class_rows(scores))}</details>')
    if quoted := quoted_rows(metrics):
        parts += [
            html.heading('Published scores') + html.table(quoted),
            html.remark('Quoted from the papers. None fully states its protocol, so each row shows the most likely.'),
            *map(html.remark, quoted_notes(metrics)),
        ]
    parts += [
        *render_accuracy(metrics),
        html.heading('Confusion matrix'),
        *render_matrix(headline, 'pixels'),
        html.remark("In the chart, each cell is a percentage of the true class's pixels."),
        html.image(plot_confusion_matrix(headline), 'confusion matrix'),
    ]
    if len(results) > 1:
        parts += [*render_class_distribution(headline, metrics['split'], catalog), *_render_box_plots(headline)]
    parts += _render_worst_scenes(metrics, catalog, results)
    return html.page(_format_title(metrics, catalog), parts)


def write_report(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult], *folders: Path) -> None:
    """Write ``metrics.json``, ``report.html`` and ``previews.zip`` into each folder."""
    previews = {result.id: result.preview for result in results if result.preview}
    for folder in folders:
        write_previews(folder, previews, _find_data_root(catalog))
        write_json(folder / METRICS_FILE, metrics)
    page = render_report(metrics, catalog, results)
    for folder in folders:
        write_text(folder / REPORT_FILE, page)
