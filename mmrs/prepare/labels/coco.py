"""COCO's JSON: polygons and run-length masks, for many images in one file."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely

from ...common.errors import InputError, first_line
from ...geo.vectors import polygonize_mask
from ...sources.discovery import InputFile, normalise_name, split_from_folders
from ...sources.text_files import read_head_and_tail, read_json
from .class_file import ClassEntry, clean_text, parse_integer
from .interface import LabelRequest, Labels
from .shapes import Annotations, labels_from_annotations, make_polygon, parse_points

TITLE = 'COCO annotations'


def _is_coco(text: str) -> bool:
    return '"category_id"' in text or ('"file_name"' in text and ('"categories"' in text or '"annotations"' in text))


def select(files: Sequence[InputFile]) -> list[InputFile]:
    return [file for file in files if file.path.suffix.lower() == '.json' and _is_coco(read_head_and_tail(file.path))]


def _decode_rle(encoded: dict[str, Any], path: Path) -> np.ndarray:
    (height, width), counts = encoded['size'], encoded['counts']
    if isinstance(counts, list):
        if sum(counts) != height * width:
            raise ValueError('the runs of a mask do not add up to its size')
        return np.repeat((np.arange(len(counts)) % 2).astype(np.uint8), counts).reshape(width, height).T
    try:
        from pycocotools.mask import decode
    except ImportError:
        raise InputError(f'{path} has compressed masks, which need pycocotools. Run: pip install pycocotools') from None
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)  # pycocotools uses numpy in a deprecated way
        return decode(encoded)


def _add_annotation(
    shapes: Annotations, annotation: dict[str, Any], entry: ClassEntry, size: tuple[int, int], path: Path
) -> None:
    """Add one annotation's mask, polygons or box to an image's shapes."""
    segmentation = annotation.get('segmentation')
    group = None if annotation.get('iscrowd') else len(shapes.shapes)
    if isinstance(segmentation, dict):
        if tuple(segmentation['size']) != size:
            raise ValueError(
                f'a mask is {segmentation["size"][1]} x {segmentation["size"][0]}, its image {size[1]} x {size[0]}'
            )
        shapes.add(polygonize_mask(_decode_rle(segmentation, path)), entry, group)
    elif segmentation and any(segmentation):
        for part in segmentation if isinstance(segmentation[0], list) else [segmentation]:
            shapes.add(make_polygon(parse_points(part)), entry, group)
    elif annotation.get('bbox'):
        corner, extent = parse_points(annotation['bbox'])
        shapes.add(shapely.box(*corner, *(corner + extent)), entry)
        shapes.box_count += 1


def _infer_split(file: InputFile) -> str | None:
    """Return the split that the file's path names, as in val/annotations.json or instances_val2017.json."""
    return file.split or split_from_folders(re.findall('[a-z]+', file.path.stem.lower()))


class ImageFinder:
    """A lookup of images by the paths in an annotation file, which may have any root and an outdated extension."""

    def __init__(self, images: Sequence[InputFile]) -> None:
        self._by_stem: dict[str, list[InputFile]] = defaultdict(list)
        for image in images:
            self._by_stem[normalise_name(image.path.stem)].append(image)

    def find(self, name: str, file: InputFile) -> InputFile | None:
        """Return the image that the annotation file ``file`` calls ``name``, or None."""
        named = PurePosixPath(normalise_name(name.replace('\\', '/')))
        split = _infer_split(file)

        def similarity(image: InputFile) -> tuple[int, bool, bool]:
            """Rank an image by its matching path parts, then by being under the file's folder, then by its split."""
            parts = zip(reversed(image.path.absolute().parts), reversed(named.parts), strict=False)
            is_beside = image.path.absolute().is_relative_to(file.path.absolute().parent)
            return sum(normalise_name(ours) == theirs for ours, theirs in parts), is_beside, image.split == split

        ranked = sorted(self._by_stem[named.stem], key=similarity, reverse=True)
        if len(ranked) > 1 and similarity(ranked[0]) == similarity(ranked[1]):
            raise InputError(
                f'{file} names {name}, which could be {ranked[0]} or {ranked[1]}. Give only one as --images.'
            )
        return ranked[0] if ranked else None


def _read_file(
    file: InputFile, finder: ImageFinder, request: LabelRequest
) -> tuple[list[ClassEntry], dict[InputFile, Annotations]]:
    """Return a file's categories, and the shapes of each image that it annotates."""
    content = read_json(file.path, request.options.encoding)
    categories = {
        str(item['id']): ClassEntry(clean_text(item['name']), parse_integer(item['id']))
        for item in content['categories']
    }
    if not all(clean_text(item['name'] or '') or item['name'] == 0 for item in content['categories']):
        raise ValueError('a category has no name')
    by_image = defaultdict(list)
    for annotation in content['annotations']:
        by_image[str(annotation['image_id'])].append(annotation)
    shapes_by_image = {}
    for item in content['images']:
        image = finder.find(item['file_name'], file)
        if image is None:
            request.diagnostics.warnings.add('These annotated images are not in --images: {files}.', item['file_name'])
            continue
        if image not in request.grids:
            continue
        size = (int(item['height']), int(item['width'])) if item.get('height') else request.grids[image].shape
        if not request.check_size(image, size, file.path):
            continue
        shapes_by_image[image] = Annotations(file.path)
        for annotation in by_image[str(item['id'])]:
            if (entry := categories.get(str(annotation['category_id']))) is None:
                raise ValueError(f'the category {annotation["category_id"]} is used, but not listed')
            _add_annotation(shapes_by_image[image], annotation, entry, size, file.path)
    parents = _find_unused_parents(content)
    return [entry for entry in categories.values() if entry not in parents], shapes_by_image


def _find_unused_parents(content: dict[str, Any]) -> set[ClassEntry]:
    """Return the categories that only group others. Roboflow lists the project so, as id 0 with the parent 'none'."""
    items, used = content['categories'], {str(each['category_id']) for each in content['annotations']}

    def is_parent(item: dict[str, Any]) -> bool:
        is_root = str(item['id']) == '0' and item.get('supercategory') == 'none' and len(items) > 1
        return is_root or any(other is not item and other.get('supercategory') == item['name'] for other in items)

    parents = [item for item in items if str(item['id']) not in used and is_parent(item)]
    entries = {ClassEntry(clean_text(item['name']), parse_integer(item['id'])) for item in parents}
    return {entry for entry in entries if not entry.is_background}


def read(files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
    finder = ImageFinder(request.images)

    def read_file(file: InputFile) -> tuple[list[ClassEntry], dict[InputFile, Annotations]]:
        try:
            return _read_file(file, finder, request)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
            cause = f'{error} is missing' if isinstance(error, KeyError) else first_line(error)
            raise InputError(f"{file} is not in COCO's format for segmentation ({cause}). Export it again.") from error

    opened = request.diagnostics.check_each(read_file, files, 'Reading annotations', workers=1)
    declared: dict[str, ClassEntry] = {}  # by name, since each file may number them in its own way
    shapes_by_image: dict[InputFile, Annotations] = {}
    for file, (categories, file_shapes) in opened:
        for entry in categories:
            is_taken = any(entry.value == other.value for other in declared.values())
            declared.setdefault(entry.name, ClassEntry(entry.name) if is_taken else entry)
        for image, shapes in file_shapes.items():
            if len(files) > 1:
                shapes.classes = [declared[entry.name] for entry in shapes.classes]
            if image in shapes_by_image:
                request.diagnostics.problems.add(
                    f'{shapes_by_image[image].path} and {file} both annotate {{files}}. Give only one as --labels.',
                    image,
                )
            shapes_by_image[image] = shapes
    if request.diagnostics.problems.texts():
        return None
    request.warn_of_unannotated(shapes_by_image)
    _, (first_categories, _) = opened[0]
    categories = list(declared.values()) if len(files) > 1 else first_categories
    labels = labels_from_annotations(shapes_by_image, categories, request, small_on_top=True)
    if len({_infer_split(file) for file in files} - {None}) > 1:  # one split alone would leave the others empty
        labels.splits = {
            image: split for file, (_, file_shapes) in opened for image in file_shapes if (split := _infer_split(file))
        }
    return labels
