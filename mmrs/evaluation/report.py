"""``metrics.json`` and the self-contained HTML report beside it."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ..common.files import write_json, write_text
from ..common.limits import IGNORE
from ..datasets.catalog import Catalog
from ..datasets.scene import Scene
from ..geo.pictures import Palette, image_picture, label_picture, literal, new_figure, png_bytes, shrink_labels
from .previews import decode_preview, write_previews
from .results import HEADLINE, SceneResult
from .tables import Rows, caveats, class_rows, figure, protocol_rows, quoted_rows

METRICS_FILE, REPORT_FILE = 'metrics.json', 'report.html'
_WORST_SCENES = 6
_THUMBNAIL = 384
_ERROR_COLOURS = ((235, 235, 235), (214, 39, 40))
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem } h3 { margin-bottom: .3rem } img { max-width: 100% }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .9rem; border-bottom: 1px solid #d8dde4; text-align: right }
th:first-child, td:first-child { text-align: left }
.headline { display: flex; gap: 2.5rem } .headline b { display: block; font-size: 2rem; line-height: 1.1 }
.caveat { background: #fff4d6; border-left: 4px solid #e0a100; padding: .4rem .8rem }
.scene { display: grid; grid-template-columns: repeat(4, 1fr); gap: .5rem }
figure { margin: 0 } figure img { width: 100%; border: 1px solid #d8dde4 } figcaption, .quiet { color: #5a6575 }
.legend span { margin-right: 1rem; display: inline-block }
.legend i { display: inline-block; width: .8em; height: .8em; margin-right: .3em; border: 1px solid #888 }
summary { cursor: pointer; margin: .4rem 0 }
"""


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


def _png(picture: np.ndarray) -> bytes:
    return cv2.imencode('.png', picture[..., ::-1])[1].tobytes()


def _image(png: bytes, alternative: str) -> str:
    return f'<img alt="{alternative}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _table(rows: Rows) -> str:
    lines = (
        ''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)
        for row, tag in zip(rows, ['th'] + ['td'] * len(rows), strict=False)
    )
    return '<div class="scroll"><table>' + ''.join(f'<tr>{line}</tr>' for line in lines) + '</table></div>'


def _confusion_plot(table: dict[str, Any]) -> bytes:
    names = [literal(name[:28]) for name in table['classes']]
    labelled = np.array([max(1, values['pixels']) for values in table['classes'].values()])
    shares = 100 * np.array(table['confusion_matrix']) / labelled[:, None]
    side = min(4 + 0.3 * len(names), 12)
    plot = new_figure(side + 0.5, side)
    axes = plot.subplots()
    axes.imshow(shares, cmap='Blues', vmin=0, vmax=100)
    axes.set(xlabel='predicted', ylabel='labelled')
    if len(names) <= 24:
        axes.set_xticks(range(len(names)), names, rotation=40, ha='right')
        axes.set_yticks(range(len(names)), names)
        for (row, column), share in np.ndenumerate(shares):
            axes.text(column, row, f'{share:.0f}', ha='center', va='center', color='white' if share > 55 else 'black')
    return png_bytes(plot)


def _worst_scenes(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> list[str]:
    scenes, palette = {scene.id: scene for scene in catalog.scenes}, catalog.about.palette
    scored = [result for result in results if result.id in scenes and metrics['scenes'][result.id]['mIoU'] is not None]
    swatches = (
        f'<span><i style="background:#{bytes(colour).hex()}"></i>{escape(name)}</span>'
        for name, colour in zip(catalog.about.classes, palette, strict=True)
    )
    parts = ['<h2>Worst scenes</h2>', f'<p class="legend">{"".join(swatches)}</p>']
    parts.append('<p class="quiet">By mIoU. Errors are red; pixels that are not scored are black.</p>')
    for result in sorted(scored, key=lambda result: metrics['scenes'][result.id]['mIoU'])[:_WORST_SCENES]:
        values, kind = metrics['scenes'][result.id], metrics['protocols'][metrics['protocol']]['labels']
        prediction = decode_preview(result.preview)
        figures = (
            f'<figure>{_image(_png(picture), title)}<figcaption>{title}</figcaption></figure>'
            for title, picture in scene_panels(scenes[result.id], prediction, palette, _THUMBNAIL, kind).items()
        )
        parts.append(
            f'<h3>{escape(result.id)} <span class="quiet">mIoU {figure(values["mIoU"])}, '
            f'OA {figure(values["OA"])}</span></h3>'
        )
        parts.append(f'<div class="scene">{"".join(figures)}</div>')
    return parts


def render_report(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult]) -> str:
    title = escape(f'Scores on {metrics["dataset"]}, {metrics["split"]}')
    headline = metrics['protocols'][metrics['protocol']]
    source = escape(', '.join(f'{key}: {value}' for key, value in metrics['source'].items() if value))
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>',
        f'<p class="quiet">{len(metrics["scenes"])} scenes, {headline["pixels"]:,} pixels. {source}</p>',
        *(f'<p class="caveat">{escape(note)}</p>' for note in caveats(metrics)),
        '<div class="headline">'
        + ''.join(f'<div><b>{figure(metrics[key])}</b>{key}</div>' for key in HEADLINE)
        + '</div>',
        f'<p>In percent, under <code>{metrics["protocol"]}</code>: {headline["description"]}.</p>',
        '<h2>Protocols</h2>' + _table(protocol_rows(metrics)),
        '<h2>Classes</h2>' + _table(class_rows(headline)),
        *(
            f'<details><summary><code>{name}</code>: '
            f'{table["description"]}</summary>{_table(class_rows(table))}</details>'
            for name, table in metrics['protocols'].items()
            if table is not headline
        ),
    ]
    if quoted := quoted_rows(metrics):
        parts.append("<h2>The papers' figures</h2>" + _table(quoted))
        parts.append(
            '<p class="quiet">Quoted, not measured. No paper states its whole protocol; each row has the likeliest.</p>'
        )
    parts.append('<h2>Confusion</h2><p class="quiet">Percent of each labelled class.</p>')
    parts.append(_image(_confusion_plot(headline), 'confusion matrix'))
    return '\n'.join([*parts, *_worst_scenes(metrics, catalog, results), '</html>\n'])


def write_report(metrics: dict[str, Any], catalog: Catalog, results: Sequence[SceneResult], *folders: Path) -> None:
    previews = {result.id: result.preview for result in results if result.preview}
    data_root = catalog.scenes[0].image.parents[2] if catalog.scenes else None  # ROOT/img_dir/SPLIT/SCENE
    for folder in folders:
        write_previews(folder, previews, data_root)
        write_json(folder / METRICS_FILE, metrics)
    page = render_report(metrics, catalog, results)
    for folder in folders:
        write_text(folder / REPORT_FILE, page)
