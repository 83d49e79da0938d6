"""The score tables and caveats, for the terminal and the report alike.

MERGED: ``metrics.json`` and the self-contained HTML report beside it.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from prettytable import PrettyTable

from ..common.files import write_json, write_text
from ..common.limits import IGNORE
from ..datasets.catalog import Catalog
from ..datasets.scene import Scene
from ..visualization import html
from ..visualization.charts import box_chart, commonest_classes, confusion_chart, shares_chart
from ..visualization.pictures import Palette, colourise_labels, read_thumbnail, resize_labels
from .confusion import class_iou
from .prediction_files import decode_preview, write_previews
from .protocols import QUOTED
from .results import HEADLINE, MEANS, SceneResult

Rows = list[list[str]]  # the header first
_PER_CLASS = ('IoU', 'F1', 'precision', 'recall')
METRICS_FILE, REPORT_FILE = 'metrics.json', 'report.html'
_WORST_SCENES = 6
_THUMBNAIL = 384
_ERROR_COLOURS = ((235, 235, 235), (214, 39, 40))


def figure(value: float | None) -> str:
    return '-' if value is None else f'{value:.2f}'


def caveats(metrics: dict[str, Any]) -> list[str]:
    notes = []
    if metrics['synthetic']:
        notes.append('The data is synthetic, so these scores say nothing about real imagery.')
    if metrics['partial']:
        notes.append(f'Partial: {metrics["partial_reason"]}. These scores do not compare with published ones.')
    if 'train' in metrics['split']:
        notes.append('These are the training scenes, so the scores overstate the accuracy on new imagery.')
    elif metrics.get('used_for_choices'):
        notes.append('Settings or a checkpoint were chosen by the scores on this split, so they are optimistic.')
    elif 'used_for_choices' in metrics:
        notes.append('Nothing was chosen by this split: not the plan, not the length of training, not the checkpoint.')
    return notes


def protocol_rows(metrics: dict[str, Any]) -> Rows:
    rows = [[name, *(figure(table[key]) for key in MEANS)] for name, table in metrics['protocols'].items()]
    return [['protocol', *MEANS], *rows]


def class_rows(table: dict[str, Any]) -> Rows:
    def remark(values: dict[str, Any]) -> str:
        if values['in_mean']:
            return ''
        return 'absent' if values['IoU'] is None else 'not in the mean'

    rows = [
        [name, *(figure(values[key]) for key in _PER_CLASS), remark(values)]
        for name, values in table['classes'].items()
    ]
    return [['class', *_PER_CLASS, 'note'], *rows]


def quoted_rows(metrics: dict[str, Any]) -> Rows:
    """Empty unless the whole real split was scored under a protocol that a paper used."""
    if metrics['partial'] or metrics['synthetic']:
        return []
    rows = []
    for quote in QUOTED:
        ours = metrics['protocols'].get(quote.protocol)
        if ours and (quote.dataset, quote.split) == (metrics['dataset'], metrics['split']):
            figures = map(figure, (quote.miou, quote.mf1, quote.oa, ours['mIoU']))
            rows.append([f'{quote.network}, {quote.source}', quote.protocol, *figures])
    header = ['paper', 'protocol', 'quoted mIoU', 'quoted mF1', 'quoted OA', 'mIoU here']
    return [header, *rows] if rows else []


def quoted_notes(metrics: dict[str, Any]) -> list[str]:
    return [quote.note for quote in QUOTED if quote.note and quote.dataset == metrics['dataset']]


def as_text(metrics: dict[str, Any]) -> str:
    parts = [f'{metrics["dataset"]}, {metrics["split"]}, {len(metrics["scenes"])} scenes, under {metrics["protocol"]}:']
    for header, *rows in (class_rows(metrics['protocols'][metrics['protocol']]), protocol_rows(metrics)):
        table = PrettyTable(header, align='r')
        table.align[header[0]] = 'l'
        table.add_rows(rows)
        parts.append(table.get_string())
    return '\n'.join([*parts, *caveats(metrics)])


def scene_panels(
    scene: Scene, prediction: np.ndarray, palette: Palette, longest: int, kind: str | None = None
) -> dict[str, np.ndarray]:
    """Pictures of the image, labels, prediction and errors, by title."""
    with scene.imagery() as imagery:
        image = read_thumbnail(imagery, longest)
    prediction = resize_labels(prediction, image.shape[:2])
    if not scene.labels:
        return {'image': image, 'prediction': colourise_labels(prediction, palette)}
    labels = resize_labels(scene.read_labels(kind), image.shape[:2])
    errors = np.where(labels == IGNORE, IGNORE, labels != prediction)
    return {
        'image': image,
        'labels': colourise_labels(labels, palette),
        'prediction': colourise_labels(prediction, palette),
        'errors': colourise_labels(errors, _ERROR_COLOURS),
    }


def shares_section(table: dict[str, Any], split: str, catalog: Catalog | None) -> list[str]:
    """The classes' shares in a protocol's ``table``, beside those in the training scenes where they are known."""
    pixels = {}
    if catalog and any(catalog.manifest.class_counts.get('train', ())):
        pixels['train'] = catalog.manifest.class_counts['train']
    pixels[split] = [values['pixels'] for values in table['classes'].values()]
    chart = shares_chart(list(table['classes']), pixels)
    return [html.heading("The classes' shares"), html.image(chart, "the classes' shares")]


def _scene_spread(table: dict[str, Any]) -> list[str]:
    names = list(table['classes'])
    shown = commonest_classes([values['pixels'] for values in table['classes'].values()])
    iou = class_iou(np.array(list(table['scene_counts'].values())))
    chart = box_chart([names[number] for number in shown], [('IoU', list(iou.T[shown]))])
    return [
        html.heading('From scene to scene'),
        html.remark("Each class's IoU in the scenes where it is labelled or predicted."),
        html.image(chart, 'box plots of IoU'),
    ]


def _worst_scenes(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> list[str]:
    scenes, palette = {scene.id: scene for scene in catalog.scenes}, catalog.manifest.palette
    kind = metrics['protocols'][metrics['protocol']]['labels']
    scored = [result for result in results if result.id in scenes and metrics['scenes'][result.id]['mIoU'] is not None]
    parts = [
        html.heading('Worst scenes'),
        html.legend(catalog.manifest.classes, palette),
        html.remark('By mIoU. Errors are red; pixels that are not scored are black.'),
    ]
    for result in sorted(scored, key=lambda result: metrics['scenes'][result.id]['mIoU'])[:_WORST_SCENES]:
        values = metrics['scenes'][result.id]
        pictures = scene_panels(scenes[result.id], decode_preview(result.preview), palette, _THUMBNAIL, kind)
        parts.append(html.subheading(result.id, f'mIoU {figure(values["mIoU"])}, OA {figure(values["OA"])}'))
        parts.append(html.panels(pictures.items()))
    return parts


def render_report(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> str:
    headline = metrics['protocols'][metrics['protocol']]
    source = ', '.join(f'{key}: {value}' for key, value in metrics['source'].items() if value)
    big_figures = ''.join(f'<div><b>{figure(metrics[key])}</b>{key}</div>' for key in HEADLINE)
    parts = [
        html.remark(f'{len(metrics["scenes"])} scenes, {headline["pixels"]:,} pixels. {source}'),
        *map(html.caveat, caveats(metrics)),
        f'<div class="headline">{big_figures}</div>',
        f'<p>In percent, under <code>{metrics["protocol"]}</code>: {headline["description"]}.</p>',
        html.heading('Protocols') + html.table(protocol_rows(metrics)),
        html.heading('Classes') + html.table(class_rows(headline)),
    ]
    for name, table in metrics['protocols'].items():
        if table is not headline:
            summary = f'<summary><code>{name}</code>: {table["description"]}</summary>'
            parts.append(f'<details>{summary}{html.table(class_rows(table))}</details>')
    if quoted := quoted_rows(metrics):
        parts += [
            "<h2>The papers' figures</h2>" + html.table(quoted),
            html.remark('Quoted, not measured. No paper states its whole protocol; each row has the likeliest.'),
            *map(html.remark, quoted_notes(metrics)),
        ]
    parts += [
        html.heading('Confusion'),
        html.remark('Percent of each labelled class.'),
        html.image(confusion_chart(headline), 'confusion matrix'),
    ]
    if len(results) > 1:
        parts += [*shares_section(headline, metrics['split'], catalog), *_scene_spread(headline)]
    parts += _worst_scenes(metrics, catalog, results)
    return html.page(f'Scores on {metrics["dataset"]}, {metrics["split"]}', parts)


def write_report(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult], *folders: Path) -> None:
    previews = {result.id: result.preview for result in results if result.preview}
    data_root = catalog.scenes[0].image.parents[2] if catalog.scenes else None  # ROOT/img_dir/SPLIT/SCENE
    for folder in folders:
        write_previews(folder, previews, data_root)
        write_json(folder / METRICS_FILE, metrics)
    page = render_report(metrics, catalog, results)
    for folder in folders:
        write_text(folder / REPORT_FILE, page)
