"""The objects' part of a report: their scores, and pictures of the missed, false and merged ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from rasterio.windows import Window

from ..common.errors import plural
from ..datasets.scene import Scene
from ..visualization import html
from ..visualization.pictures import read_picture, resize_labels, thumbnail_size
from .objects import ObjectMatch, find_inner_bands
from .prediction_files import decode_preview, encode_preview

TITLES = {'F1': 'object F1', 'PQ': 'PQ', 'boundary_IoU': 'Boundary IoU'}
_COUNTS = ('labelled', 'predicted', 'missed', 'false', 'merged')
_KINDS = {
    'missed': 'Labelled objects without a match, other than the merged ones.',
    'false': 'Predicted objects without a match, other than those that merge several.',
    'merged': 'Predicted objects that cover most of each of several labelled ones.',
}
_EXAMPLES_PER_KIND = 4
_PICTURE_SIDE, _MIN_WINDOW_SIDE, _MAX_WINDOW_SIDE = 256, 64, 2048
_LABEL_EDGE, _PREDICTED_EDGE, _SUBJECT = 1, 2, 4  # the bits of an example's marks
_LABEL_COLOUR, _PREDICTED_COLOUR = (255, 214, 0), (0, 200, 255)


@dataclass
class ObjectExample:
    """An object that went wrong, with the outlines around it."""

    kind: str
    class_index: int
    pixels: int
    window: Window
    marks: bytes  # a PNG of the picture's size


def _frame(ids: np.ndarray, subject: int) -> Window:
    """Return a square around an object, as far as the scene allows."""
    left, top, width, height = cv2.boundingRect((ids == subject).view(np.uint8))
    side = int(np.clip(1.6 * max(height, width), _MIN_WINDOW_SIDE, _MAX_WINDOW_SIDE))
    size = np.minimum(side, ids.shape)
    corner = (np.array((top + height // 2, left + width // 2)) - size // 2).clip(0, ids.shape - size)
    return Window(*corner[::-1].tolist(), *size[::-1].tolist())


def find_examples(
    matches: Mapping[int, ObjectMatch],
    label_ids: np.ndarray,
    predicted_ids: np.ndarray,
    count: int = _EXAMPLES_PER_KIND,
) -> list[ObjectExample]:
    """Return a scene's ``count`` largest objects of each kind of error."""
    examples = []
    for kind in _KINDS:
        ids = label_ids if kind == 'missed' else predicted_ids
        wrong = {subject: index for index, match in matches.items() for subject in getattr(match, kind).tolist()}
        subjects, sizes = np.unique(ids[np.isin(ids, list(wrong))], return_counts=True)
        for size, subject in sorted(zip(sizes.tolist(), subjects.tolist(), strict=True), reverse=True)[:count]:
            window = _frame(ids, subject)
            shape = thumbnail_size(window.height * _PICTURE_SIDE, window.width * _PICTURE_SIDE, _PICTURE_SIDE)
            true, found, own = (
                resize_labels(each[window.toslices()], shape) for each in (label_ids, predicted_ids, ids)
            )
            marks = _LABEL_EDGE * find_inner_bands(true, 1) + _PREDICTED_EDGE * find_inner_bands(found, 2)
            png = encode_preview((marks + _SUBJECT * (own == subject)).astype(np.uint8))
            examples.append(ObjectExample(kind, wrong[subject], size, window, png))
    return examples


def _draw_example(scene: Scene, example: ObjectExample) -> np.ndarray:
    marks = decode_preview(example.marks)
    with scene.imagery() as imagery:
        picture = cv2.resize(np.ascontiguousarray(read_picture(imagery, example.window)), marks.shape[::-1])
    picture = np.where((marks & _SUBJECT)[..., None], picture, picture * 0.55).astype(np.uint8)
    picture[marks & _PREDICTED_EDGE > 0] = _PREDICTED_COLOUR
    picture[marks & _LABEL_EDGE > 0] = _LABEL_COLOUR
    return picture


def object_rows(objects: Mapping[str, Any]) -> list[list[str]]:
    """Return the table of each class's scores and counts, with the header first."""
    keys = *TITLES, 'precision', 'recall'
    rows = [
        [
            name,
            *('-' if values[key] is None else f'{values[key]:.2f}' for key in keys),
            *(f'{values[key]:,}' for key in _COUNTS),
        ]
        for name, values in objects['classes'].items()
    ]
    return [['objects', *(TITLES.get(key, key) for key in keys), *_COUNTS], *rows]


def describe_object_scores(objects: Mapping[str, Any]) -> str:
    text = (
        'Objects match if their IoU is over 0.5, and the merged ones are among the missed. Boundary IoU is of inner '
        f'bands of {objects["boundary_width"]} px. An object that lies in several scenes counts in each.'
    )
    if objects['from_regions']:
        text += ' The prediction has no objects of its own, so each of its connected regions counts as one.'
    return text


def render_examples(
    examples: Mapping[str, Sequence[ObjectExample]], scenes: Mapping[str, Scene], classes: Sequence[str]
) -> list[str]:
    """Render the largest errors of each kind. ``examples`` and ``scenes`` are by scene id."""
    parts = []
    for kind, meaning in _KINDS.items():
        found = [(each, name) for name, own in examples.items() for each in own if each.kind == kind]
        if largest := sorted(found, key=lambda pair: -pair[0].pixels)[:_EXAMPLES_PER_KIND]:
            pictures = (
                (
                    f'{classes[each.class_index]} in {name}, {plural(each.pixels, "pixel")}',
                    _draw_example(scenes[name], each),
                )
                for each, name in largest
            )
            parts += [html.subheading(kind.title(), meaning), html.panels(pictures)]
    if not parts:
        return []
    return [
        html.heading('Wrong objects'),
        html.legend(('labelled', 'predicted'), (_LABEL_COLOUR, _PREDICTED_COLOUR)),
        html.remark('The largest of each kind, with all around it dimmed.'),
        *parts,
    ]
