"""Label Studio's exports: JSON and JSON-MIN, whose shapes are in percent of the image, and its brush masks."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

import numpy as np
import shapely
from shapely import affinity

from ...common.errors import InputError, first_line, format_list
from ...geo.raster import open_raster, wrap_read_errors
from ...geo.vectors import polygonize_mask
from ...sources.discovery import InputFile
from ...sources.text_files import read_head_and_tail, read_json
from .coco import ImageFinder
from .interface import LabelRequest, Labels
from .shapes import Annotations, labels_from_annotations, make_polygon, parse_class, parse_points

TITLE = "Label Studio's exports"
_BRUSH_FILE = re.compile(r'task-(?P<task>\d+)-annotation-(?P<annotation>\d+)-by-[^-]*-(?P<rest>[^-]+-.+)-\d+')
_UPLOAD_PREFIX = re.compile(r'[0-9a-f]{8}-')  # which Label Studio puts before the name of an uploaded file
_LABEL_KEYS = ('polygonlabels', 'brushlabels', 'rectanglelabels', 'ellipselabels', 'keypointlabels', 'labels')
_CHANNELS = 4  # a brush stroke is stored as RGBA
Region = dict[str, Any]  # a shape's own keys, with the size of its image


@dataclass
class _Task:
    """Links an image's possible paths to the regions and brush masks that label it."""

    names: list[str]  # the texts that may be the image's path
    regions: list[Region] | None = None  # None if it has not been annotated
    annotation: str | None = None  # the id of that annotation
    brushes: list[InputFile] = field(default_factory=list)


def _is_export(path: Path) -> bool:
    if path.suffix.lower() != '.json':
        return False
    text = read_head_and_tail(path)
    return '"original_width"' in text or ('"annotations"' in text and '"result"' in text and '"data"' in text)


def _match_brush(file: InputFile) -> re.Match[str] | None:
    return _BRUSH_FILE.fullmatch(file.path.stem) if file.path.suffix.lower() in ('.png', '.npy') else None


def select(files: Sequence[InputFile]) -> list[InputFile]:
    return [file for file in files if _match_brush(file) or _is_export(file.path)]


def decode_brush(data: Sequence[int], height: int, width: int) -> np.ndarray:
    """Return the (H, W) mask of a brush region.

    It is a stream of bits: the count of values, their size, and four sizes for the lengths of runs. Then each run has
    a flag for whether its values are equal, which of those sizes its length has, its length, and its value or values.
    """
    bits, position = (np.unpackbits(np.array(data, np.uint8)) + ord('0')).tobytes(), 0

    def take(count: int) -> int:
        nonlocal position
        position += count
        if position > len(bits):
            raise ValueError('a brush mask is cut short')
        return int(bits[position - count : position], 2)

    total, word = take(32), take(5) + 1
    if total != height * width * _CHANNELS:
        raise ValueError('a brush mask does not have the size of its image')
    length_sizes, values, start = [take(4) + 1 for _ in range(4)], np.zeros(total, np.uint8), 0
    while start < total:
        is_constant = take(1)
        length = take(length_sizes[take(2)]) + 1
        values[start : start + length] = take(word) if is_constant else [take(word) for _ in range(length)]
        start += length
    return _threshold(values[_CHANNELS - 1 :: _CHANNELS].reshape(height, width))


def _threshold(opacity: np.ndarray) -> np.ndarray:
    """Return where a stroke is painted. Its edges are antialiased."""
    return opacity > opacity.max() / 2


def _parse_shape(region: Region, size: tuple[int, int]) -> shapely.Geometry:
    if 'rle' in region:
        return polygonize_mask(decode_brush(region['rle'], *size))
    scale = np.array(size[::-1]) / 100
    if 'points' in region:
        return make_polygon(parse_points(region['points']) * scale)
    origin = parse_points([region['x'], region['y']])[0] * scale
    if 'radiusX' in region:
        radii = parse_points([region['radiusX'], region['radiusY']])[0] * scale
        shape = affinity.scale(shapely.Point(origin).buffer(1, quad_segs=32), *radii)
    elif 'height' in region:
        shape = shapely.box(*origin, *(origin + parse_points([region['width'], region['height']])[0] * scale))
    else:
        return shapely.Point(origin)
    return affinity.rotate(shape, float(region.get('rotation') or 0), origin=tuple(origin))


def _merge_results(results: Sequence[dict[str, Any]]) -> list[Region]:
    """Return the regions of an annotation. A shape and its class may be two results with one id."""
    regions: dict[object, Region] = defaultdict(dict)
    for index, result in enumerate(results):
        sizes: Region = {key: result[key] for key in ('original_width', 'original_height') if key in result}
        regions[result.get('id') or index].update({**sizes, **(result.get('value') or {})})
    return list(regions.values())


def _parse_task(task: dict[str, Any], path: Path, request: LabelRequest) -> _Task:
    if 'data' not in task:  # JSON-MIN has the data and the regions as its own keys
        lists = [value for value in task.values() if isinstance(value, list)]
        regions = [region for items in lists for region in items if isinstance(region, dict)]
        annotation = task.get('annotation_id')
        names = [value for value in task.values() if isinstance(value, str)]
        return _Task(names, regions if regions or annotation else None, annotation and str(annotation))
    names = [value for value in (*task['data'].values(), task.get('file_upload')) if isinstance(value, str)]
    done = [each for each in task.get('annotations') or task.get('completions') or () if not each.get('was_cancelled')]
    if not done:
        return _Task(names)
    if len(done) > 1:
        request.diagnostics.notes.add(
            'Some tasks in {files} have several annotations. The ground truth was read, or else the newest.', path
        )
    best = max(done, key=lambda each: (bool(each.get('ground_truth')), each.get('updated_at') or '', each.get('id', 0)))
    return _Task(names, _merge_results(best['result']), str(best['id']) if 'id' in best else None)


def _read_tasks(file: InputFile, request: LabelRequest) -> dict[str, _Task]:
    content = read_json(file.path, request.options.encoding)
    tasks = content if isinstance(content, list) else [content]
    # JSON-MIN repeats a task for each of its annotations, of which the last is kept.
    return {str(task.get('id', f'{file}:{n}')): _parse_task(task, file.path, request) for n, task in enumerate(tasks)}


def _find_image(task: _Task, file: InputFile, finder: ImageFinder) -> InputFile | None:
    """Return a task's image, whose path may be a URL, and whose name may or may not have its upload prefix."""
    for text in task.names:
        path = PurePosixPath(re.sub(r'^.*\?d=|\?.*$', '', unquote(text)).replace('\\', '/'))
        if path.suffix and path.name:
            for name in (path, path.with_name(_UPLOAD_PREFIX.sub('', path.name, count=1) or path.name)):
                if image := finder.find(str(name), file):
                    return image
    return None


def _add_regions(shapes: Annotations, task: _Task, image: InputFile, file: InputFile, request: LabelRequest) -> None:
    for region in task.regions or ():
        labels = next((region[key] for key in _LABEL_KEYS if region.get(key)), None)
        if not {'rle', 'points', 'x'} & set(region):  # such as a choice for the whole image
            continue
        if not labels:
            raise ValueError('a region has no label')
        size = request.grids[image].shape
        if 'original_width' in region:
            size = int(region['original_height']), int(region['original_width'])
        if request.check_size(image, size, file.path):
            shapes.add(_parse_shape(region, size), parse_class(labels[0]))


def _read_brush(path: Path) -> np.ndarray:
    if path.suffix.lower() == '.png':
        with open_raster(path) as raster, wrap_read_errors(path):
            return _threshold(raster.read(raster.count))
    try:
        opacity = np.load(path, allow_pickle=False)
        return _threshold(opacity.reshape(opacity.shape[:2]))
    except (ValueError, EOFError, TypeError) as error:
        raise InputError(f'{path} is not a brush mask ({first_line(error)}). Export it again.') from None


def _add_brushes(shapes: Annotations, task: _Task, image: InputFile, request: LabelRequest) -> None:
    matches = {file: match for file in task.brushes if (match := _match_brush(file))}
    annotations = {match['annotation'] for match in matches.values()}
    chosen = task.annotation if task.annotation in annotations else max(annotations, key=int, default=None)
    known = {*request.class_file_names, *(entry.name.casefold() for entry in shapes.classes)}
    for file, match in matches.items():
        if match['annotation'] == chosen and request.check_size(
            image, (mask := _read_brush(file.path)).shape, file.path
        ):
            # The name of the tool comes before that of the class, and either may have a hyphen.
            words = match['rest'].split('-')
            endings = ['-'.join(words[start:]) for start in range(1, len(words))]
            shapes.add(
                polygonize_mask(mask), parse_class(next((e for e in endings if e.casefold() in known), endings[0]))
            )


def _list_exports(files: Sequence[InputFile], request: LabelRequest) -> list[InputFile]:
    """Return the JSON exports. For brush masks alone, one beside their folder tells their images."""
    if exports := [file for file in files if not _match_brush(file)]:
        return exports
    if len(request.images) == 1 and len({match['task'] for match in map(_match_brush, files) if match}) == 1:
        return []
    beside = [path for path in sorted(files[0].path.absolute().parents[1].glob('*.json')) if _is_export(path)]
    if len(beside) != 1:
        raise InputError(
            f'The brush masks, such as {files[0]}, are named after their tasks, not their images. Export the project '
            'as JSON too, and add that file to --labels.'
        )
    request.diagnostics.notes.add('The images of the tasks were read from {files}.', beside[0])
    return [InputFile(beside[0], (), None)]


def _list_annotated(files: Sequence[InputFile], request: LabelRequest) -> Iterator[tuple[InputFile, InputFile, _Task]]:
    """Yield each annotated image, with the file of its task and that task."""
    brushes: dict[str, list[InputFile]] = defaultdict(list)
    for file in files:
        if match := _match_brush(file):
            brushes[match['task']].append(file)
    finder, exports = ImageFinder(request.images), _list_exports(files, request)
    if not exports:
        yield request.images[0], files[0], _Task([], brushes=brushes.popitem()[1])
    for export in exports:
        for task_id, task in _read_tasks(export, request).items():
            task.brushes = brushes.pop(task_id, [])
            task.regions = task.regions if export in files else None
            if task.regions is None and not task.brushes:
                continue
            if image := _find_image(task, export, finder):
                yield image, export, task
            else:
                request.diagnostics.warnings.add(
                    'These annotated images are not in --images: {files}.', next(iter(task.names), task_id)
                )
    if brushes:
        raise InputError(f'{format_list(exports)} has no task {format_list(brushes)}. Export the project again.')


def read(files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
    shapes_by_image: dict[InputFile, Annotations] = {}
    file = next((file for file in files if not _match_brush(file)), files[0])
    try:
        for image, file, task in _list_annotated(files, request):
            if image in shapes_by_image:
                request.diagnostics.problems.add('Several tasks annotate {files}. Keep only one of each.', image)
            if image in request.grids:
                shapes = shapes_by_image[image] = Annotations(file.path, other_paths=[b.path for b in task.brushes])
                _add_regions(shapes, task, image, file, request)
                _add_brushes(shapes, task, image, request)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        cause = f'{error} is missing' if isinstance(error, KeyError) else first_line(error)
        raise InputError(f"{file} is not in Label Studio's format ({cause}). Export it again, as JSON.") from error
    if request.diagnostics.problems.texts():
        return None
    request.warn_of_unannotated(shapes_by_image)
    return labels_from_annotations(shapes_by_image, (), request)
