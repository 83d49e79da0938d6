"""The mask format: a mask of the same name for each image, or label rasters that overlap the images."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from rasterio.windows import Window

from ...geo.footprints import Footprints
from ...geo.georeference import find_grid
from ...geo.pixel_grid import PixelGrid
from ...geo.warping import Warper
from ...sources.archives import ArchivePath
from ...sources.discovery import InputFile, is_in_image_folder, is_zarr, normalise_name, pair_by_name
from .class_file import read_class_file
from .interface import LabelRequest, Labels, LabelSource
from .mask_decoding import infer_decoding
from .mask_survey import survey_mask
from .masks import MaskLabels, MaskMosaic, open_mask

TITLE = 'masks'
_FULL_COVERAGE = 0.99  # a mask that covers more of its image than this needs no others
_LABEL_MAP = 'labelmap.txt'


def select(files: Sequence[InputFile]) -> list[InputFile]:
    masks = [file for file in files if file.is_raster]
    if any('SegmentationClass' in file.folders for file in masks):  # Pascal VOC: skip SegmentationObject
        return [file for file in masks if 'SegmentationClass' in file.folders]
    others = [file for file in files if file.path.suffix.lower() in ('.txt', '.json')]
    if others and all(map(is_in_image_folder, masks)):
        return []  # these rasters are another split's images, and the labels are the text or JSON files
    return masks


def _pair_masks(masks: Sequence[InputFile], request: LabelRequest) -> dict[InputFile, InputFile]:
    images, options = request.images, request.options
    is_single_pair = len(images) == len(masks) == 1 and all(root.is_file() or is_zarr(root) for root in options.labels)
    pairs = {images[0]: masks[0]} if is_single_pair else pair_by_name(images, masks)
    differently_named = [
        (image, mask)
        for image, mask in pairs.items()
        if normalise_name(image.path.stem) != normalise_name(mask.path.stem)
    ]
    if differently_named and not is_single_pair:
        image, mask = differently_named[0]
        request.diagnostics.notes.add(f'Masks were paired by name, such as {mask.path.name} with {image.path.name}.')
    return pairs


def _assign_masks(
    masks: dict[InputFile, PixelGrid], pairs: dict[InputFile, InputFile], request: LabelRequest
) -> dict[InputFile, list[InputFile]]:
    """Return each image's masks: its paired mask if that covers it, or else the overlapping masks that are shared."""
    diagnostics = request.diagnostics
    assigned: dict[InputFile, list[InputFile]] = {}
    unassigned = []
    for image, grid in list(request.grids.items()):
        mask = pairs.get(image)
        if mask is None:
            unassigned.append(image)
        elif mask not in masks:
            continue  # the mask is unreadable, and was reported
        elif not (grid.has_coordinates and masks[mask].has_coordinates):
            if request.check_size(image, masks[mask].shape, mask.path):
                assigned[image] = [mask]
        elif Warper(masks[mask], grid).coverage > _FULL_COVERAGE:
            assigned[image] = [mask]
        else:
            unassigned.append(image)

    # A paired mask is shared with other images only if at least half of it lies outside its own image.
    exclusive = {
        mask
        for image, (mask,) in assigned.items()
        if not masks[mask].has_coordinates or Warper(request.grids[image], masks[mask]).coverage > 0.5
    }
    partly_covering = {pairs[image] for image in unassigned if image in pairs}
    shared = [mask for mask in masks if mask not in exclusive]
    footprints = Footprints([masks[mask] for mask in shared])
    for image in unassigned:
        grid = request.grids[image]
        found = [shared[index] for index in footprints.overlapping(grid)]
        if image in pairs and pairs[image] in found and Warper(masks[pairs[image]], grid).coverage > 0.5:
            found = [pairs[image], *(mask for mask in found if mask not in partly_covering)]
        if sum(Warper(masks[mask], grid).coverage for mask in found) > 1.5:
            diagnostics.problems.add(
                'Several label rasters cover the same area, and none has the name of the image there: {files}. '
                'Name each after its image, or merge them into one that has a value for each class.',
                *found,
            )
        elif found:
            assigned[image] = found
    return assigned


def _report_unpaired(
    masks: Sequence[InputFile],
    pairs: dict[InputFile, InputFile],
    assigned: dict[InputFile, list[InputFile]],
    request: LabelRequest,
) -> None:
    """Report the images that have no mask, and the masks that have no image."""
    diagnostics = request.diagnostics
    used = {mask for found in assigned.values() for mask in found}
    is_by_footprint = any(found != [pairs.get(image)] for image, found in assigned.items())
    for image, grid in request.grids.items():
        if image in assigned:
            continue
        if image.split == 'test' and image not in pairs:
            diagnostics.warnings.add('Test images without labels were left out: {files}.', image)
        elif grid.has_coordinates and is_by_footprint:
            diagnostics.warnings.add('No label raster lies on {files}, which [was|were] left out.', image)
        elif image not in pairs:
            diagnostics.problems.add(
                '{files} [has|have] no unique mask with the same name or footprint. Add or rename the [mask|masks].',
                image,
            )
    named = set(pairs.values())
    if unpaired := [mask for mask in masks if mask not in used and mask not in named]:
        if is_by_footprint:
            diagnostics.warnings.add('No image lies on {files}, which [was|were] left out.', *unpaired)
        else:
            diagnostics.problems.add(
                '{files} [has|have] no unique image with the same name or footprint. Add or rename the [image|images].',
                *unpaired,
            )


def _apply_label_map(masks: Sequence[InputFile], request: LabelRequest) -> LabelRequest:
    """Return the request with the classes of CVAT's labelmap.txt, if that lies beside the folder of masks."""
    path = masks[0].path.absolute().parent.parent / _LABEL_MAP
    if request.class_file_entries or masks[0].path.parent.name != 'SegmentationClass' or not path.is_file():
        return request
    request.diagnostics.notes.add(f'The classes were read from {path}. Use --classes to give another file.')
    return replace(request, class_file_entries=read_class_file(path, request.options.encoding))


def read(files: Sequence[InputFile], request: LabelRequest) -> Labels | None:
    request = _apply_label_map(files, request)
    diagnostics, exif = request.diagnostics, request.options.exif

    def read_mask_grid(mask: InputFile) -> PixelGrid:
        with open_mask(ArchivePath(mask.path, ()), exif) as raster:
            return find_grid(raster)

    grids = dict(diagnostics.check_each(read_mask_grid, files, 'Opening masks'))
    pairs = _pair_masks(files, request)
    assigned = _assign_masks(grids, pairs, request)
    _report_unpaired(list(grids), pairs, assigned, request)
    for image, mask in pairs.items():
        both = (request.grids.get(image), grids.get(mask))
        if image not in assigned and all(grid and grid.has_coordinates for grid in both):
            diagnostics.problems.add(
                '{files} [does|do] not lie on the [image|images] of the same name. Check the CRS of both.', mask
            )

    # Survey only the windows under the images, since a label raster may cover a whole country.
    windows: dict[InputFile, list[Window]] = defaultdict(list)
    for image, masks in assigned.items():
        for mask in masks:
            warper = Warper(grids[mask], request.grids[image])
            window = grids[mask].whole if warper.is_same_grid else warper.source_window()
            if window and window not in windows[mask]:
                windows[mask].append(window)
            if not warper.is_same_grid:
                diagnostics.notes.add(
                    '{files} [is|are] not on the same grid as the imagery, so each image pixel takes the label at its '
                    'centre. Pixels beyond the labels are unlabelled.',
                    mask,
                )
    surveyed = diagnostics.check_each(
        lambda mask: survey_mask(mask.path, windows[mask], exif), list(windows), 'Checking masks'
    )
    if not surveyed:
        return None
    decoding = infer_decoding([survey for _, survey in surveyed], request)

    sources: dict[InputFile, LabelSource] = {}
    for image in request.images:
        parts = [
            MaskLabels(
                ArchivePath(mask.path, ()),
                decoding.tables[mask.path],
                decoding.by_colour,
                use_georeference=True,
                exif=exif,
                jpeg_colours=decoding.jpeg_colours.get(mask.path, ()),
                is_smoothed=mask.path in decoding.smoothed,
                min_alpha=decoding.min_alphas.get(mask.path, 0),
            )
            for mask in assigned.get(image, ())
        ]
        if parts:
            sources[image] = parts[0] if len(parts) == 1 else MaskMosaic(parts)
    return Labels(decoding.legend, sources, decoding.used_classes)
