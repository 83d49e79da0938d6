"""``metrics.json`` and the self-contained HTML report beside it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..common.files import write_json, write_text
from ..common.limits import IGNORE
from ..datasets.catalog import Catalog
from ..datasets.scene import Scene
from ..geo.pictures import Palette, image_picture, label_picture, shrink_labels
from . import markup
from .charts import box_chart, commonest_classes, confusion_chart, shares_chart
from .confusion import class_iou
from .previews import decode_preview, write_previews
from .results import HEADLINE, SceneResult
from .tables import caveats, class_rows, figure, protocol_rows, quoted_notes, quoted_rows

METRICS_FILE, REPORT_FILE = 'metrics.json', 'report.html'
_WORST_SCENES = 6
_THUMBNAIL = 384
_ERROR_COLOURS = ((235, 235, 235), (214, 39, 40))


def scene_panels(
    scene: Scene, prediction: np.ndarray, palette: Palette, longest: int, kind: str | None = None
) -> dict[str, np.ndarray]:
    """Pictures of the image, labels, prediction and errors, by title."""
    with scene.imagery() as imagery:
        image = image_picture(imagery, longest)
    prediction = shrink_labels(prediction, image.shape[:2])
    if not scene.labels:
        return {'image': image, 'prediction': label_picture(prediction, palette)}
    labels = shrink_labels(scene.read_labels(kind), image.shape[:2])
    errors = np.where(labels == IGNORE, IGNORE, labels != prediction)
    return {
        'image': image,
        'labels': label_picture(labels, palette),
        'prediction': label_picture(prediction, palette),
        'errors': label_picture(errors, _ERROR_COLOURS),
    }


def shares_section(table: dict[str, Any], split: str, catalog: Catalog | None) -> list[str]:
    """The classes' shares in a protocol's ``table``, beside those in the training scenes where they are known."""
    pixels = {}
    if catalog and any(catalog.about.class_counts.get('train', ())):
        pixels['train'] = catalog.about.class_counts['train']
    pixels[split] = [values['pixels'] for values in table['classes'].values()]
    chart = shares_chart(list(table['classes']), pixels)
    return [markup.heading("The classes' shares"), markup.image(chart, "the classes' shares")]


def _scene_spread(table: dict[str, Any]) -> list[str]:
    names = list(table['classes'])
    shown = commonest_classes([values['pixels'] for values in table['classes'].values()])
    iou = class_iou(np.array(list(table['scene_counts'].values())))
    chart = box_chart([names[number] for number in shown], [('IoU', list(iou.T[shown]))])
    return [
        markup.heading('From scene to scene'),
        markup.remark("Each class's IoU in the scenes where it is labelled or predicted."),
        markup.image(chart, 'box plots of IoU'),
    ]


def _worst_scenes(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> list[str]:
    scenes, palette = {scene.id: scene for scene in catalog.scenes}, catalog.about.palette
    kind = metrics['protocols'][metrics['protocol']]['labels']
    scored = [result for result in results if result.id in scenes and metrics['scenes'][result.id]['mIoU'] is not None]
    parts = [
        markup.heading('Worst scenes'),
        markup.legend(catalog.about.classes, palette),
        markup.remark('By mIoU. Errors are red; pixels that are not scored are black.'),
    ]
    for result in sorted(scored, key=lambda result: metrics['scenes'][result.id]['mIoU'])[:_WORST_SCENES]:
        values = metrics['scenes'][result.id]
        pictures = scene_panels(scenes[result.id], decode_preview(result.preview), palette, _THUMBNAIL, kind)
        parts.append(markup.subheading(result.id, f'mIoU {figure(values["mIoU"])}, OA {figure(values["OA"])}'))
        parts.append(markup.panels(pictures.items()))
    return parts


def render_report(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> str:
    headline = metrics['protocols'][metrics['protocol']]
    source = ', '.join(f'{key}: {value}' for key, value in metrics['source'].items() if value)
    big_figures = ''.join(f'<div><b>{figure(metrics[key])}</b>{key}</div>' for key in HEADLINE)
    parts = [
        markup.remark(f'{len(metrics["scenes"])} scenes, {headline["pixels"]:,} pixels. {source}'),
        *map(markup.caveat, caveats(metrics)),
        f'<div class="headline">{big_figures}</div>',
        f'<p>In percent, under <code>{metrics["protocol"]}</code>: {headline["description"]}.</p>',
        markup.heading('Protocols') + markup.table(protocol_rows(metrics)),
        markup.heading('Classes') + markup.table(class_rows(headline)),
    ]
    for name, table in metrics['protocols'].items():
        if table is not headline:
            summary = f'<summary><code>{name}</code>: {table["description"]}</summary>'
            parts.append(f'<details>{summary}{markup.table(class_rows(table))}</details>')
    if quoted := quoted_rows(metrics):
        parts += [
            "<h2>The papers' figures</h2>" + markup.table(quoted),
            markup.remark('Quoted, not measured. No paper states its whole protocol; each row has the likeliest.'),
            *map(markup.remark, quoted_notes(metrics)),
        ]
    parts += [
        markup.heading('Confusion'),
        markup.remark('Percent of each labelled class.'),
        markup.image(confusion_chart(headline), 'confusion matrix'),
    ]
    if len(results) > 1:
        parts += [*shares_section(headline, metrics['split'], catalog), *_scene_spread(headline)]
    parts += _worst_scenes(metrics, catalog, results)
    return markup.page(f'Scores on {metrics["dataset"]}, {metrics["split"]}', parts)


def write_report(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult], *folders: Path) -> None:
    previews = {result.id: result.preview for result in results if result.preview}
    data_root = catalog.scenes[0].image.parents[2] if catalog.scenes else None  # ROOT/img_dir/SPLIT/SCENE
    for folder in folders:
        write_previews(folder, previews, data_root)
        write_json(folder / METRICS_FILE, metrics)
    page = render_report(metrics, catalog, results)
    for folder in folders:
        write_text(folder / REPORT_FILE, page)
