"""LabelMe's JSON, one file per image. AnyLabeling writes it too."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import shapely
from affine import Affine
from PIL import Image

from ...common.errors import InputError, first_line
from ...geo.pixel_grid import transform_shapes
from ...geo.vectors import polygonize_mask
from ...sources.discovery import InputFile, pair_by_name
from ...sources.text_files import read_head_and_tail, read_json
from .interface import LabelRequest, Labels
from .shapes import Annotations, labels_from_annotations, make_polygon, parse_class, parse_points

TITLE = 'LabelMe annotations'


def select(files: Sequence[InputFile]) -> list[InputFile]:
    return [
        file for file in files if file.path.suffix.lower() == '.json' and '"shapes"' in read_head_and_tail(file.path)
    ]


def _parse_shape(shape: dict[str, Any]) -> shapely.Geometry:
    kind, points = shape.get('shape_type') or 'polygon', parse_points(shape['points'])
    if kind == 'rectangle':
        return shapely.box(*points.min(0), *points.max(0))
    if kind == 'circle':
        return shapely.Point(points[0]).buffer(np.linalg.norm(points[1] - points[0]), quad_segs=32)
    if kind in ('line', 'linestrip'):
        return shapely.LineString(points) if len(points) > 1 else shapely.MultiPoint(points)
    if kind in ('point', 'points'):
        return shapely.MultiPoint(points)
    if kind == 'mask':  # a binary PNG that fills the shape's bounding box
        with Image.open(io.BytesIO(base64.b64decode(shape['mask'])), formats=['PNG']) as picture:
            outline = polygonize_mask(np.array(picture.convert('L')) > 0)
        return transform_shapes(outline, Affine.translation(*points.min(0).astype(int)))
    if kind in ('polygon', 'rotation', 'oriented_rectangle'):
        return make_polygon(points)
    raise ValueError(f'the shape type {kind!r} is not known')


def _read_file(file: InputFile, encoding: str | None) -> tuple[Annotations, str, tuple[int, int] | None]:
    """Return the shapes, and the name and size of the image that they were drawn on."""
    content, shapes = read_json(file.path, encoding), Annotations(file.path)
    try:
        for number, shape in enumerate(content['shapes']):
            entry = parse_class(shape['label'] if shape['label'] is not None else '')
            if not entry.name:
                raise ValueError('a shape has no label')
            group = shape.get('group_id')
            if group is None:  # the specks of a mask are one object, but each of several points is its own
                group = (number,) if shape.get('shape_type') == 'mask' else None
            shapes.add(_parse_shape(shape), entry, group)
        size = (int(content['imageHeight']), int(content['imageWidth'])) if content.get('imageHeight') else None
        return shapes, PurePosixPath((content.get('imagePath') or '').replace('\\', '/')).name, size
    except (
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        IndexError,
        OSError,
        Image.DecompressionBombError,
    ) as error:
        cause = f'{error} is missing' if isinstance(error, KeyError) else first_line(error)
        raise InputError(f"{file} is not in LabelMe's format ({cause}). Open it in LabelMe and save it.") from error


def read(files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
    diagnostics = request.diagnostics
    opened = dict(
        diagnostics.check_each(lambda file: _read_file(file, request.options.encoding), files, 'Reading shapes')
    )
    if len(opened) < len(files):
        return None
    # Pair by the file's own name or, if it was renamed, by the name of the image that it records.
    pairs = pair_by_name(request.images, files)
    taken = set(pairs.values())
    by_recorded_name = {
        replace(file, path=file.path.with_name(name)): file
        for file, (_, name, _) in opened.items()
        if file not in taken and name.strip('.')
    }
    rest = pair_by_name([image for image in request.images if image not in pairs], list(by_recorded_name), strict=True)
    pairs |= {image: by_recorded_name[named] for image, named in rest.items()}
    if unpaired := sorted(map(str, set(files) - set(pairs.values()))):
        diagnostics.warnings.add('No image has the name of {files}, which [was|were] left out.', *unpaired)

    shapes_by_image = {}
    for image, file in pairs.items():
        shapes, _, size = opened[file]
        if size is None or request.check_size(image, size, file.path):
            shapes_by_image[image] = shapes
    if diagnostics.problems.texts():
        return None
    request.warn_of_unannotated(shapes_by_image)
    return labels_from_annotations(shapes_by_image, (), request)
