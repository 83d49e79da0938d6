"""The format of label images: one mask an image, paired by name."""

from collections.abc import Sequence

from ...common.workers import map_in_threads
from ...geo.pixel_grid import PixelGrid
from ...geo.raster import RASTER_SUFFIXES, open_raster
from ..members import Member
from ..pairing import UserFile, pair
from .interface import LabelRequest, Labels, LabelSource
from .mask_survey import mask_legend, survey_mask
from .masks import MaskLabels, check_same_grid


def select(files: Sequence[UserFile]) -> list[UserFile]:
    return [file for file in files if file.path.suffix.lower() in RASTER_SUFFIXES]


def read(files: Sequence[UserFile], request: LabelRequest) -> Labels:
    images, options, findings = request.images, request.options, request.findings
    if all(root.is_file() for root in (*options.images, *options.labels)) and len(images) == len(files) == 1:
        pairs = {images[0]: files[0]}
    else:
        pairs, problems = pair(list(images), list(files))
        findings.problems += problems
    surveys, problems = map_in_threads(survey_mask, [mask.path for mask in pairs.values()], 'Checking masks')
    surveyed = {survey.path for survey in surveys}

    def check_grid(image: UserFile) -> None:
        with open_raster(pairs[image].path) as mask:
            check_same_grid(request.grids[image], str(image.path), PixelGrid.of(mask), str(pairs[image].path), True)

    checkable = [image for image, mask in pairs.items() if image in request.grids and mask.path in surveyed]
    findings.problems += problems + map_in_threads(check_grid, checkable, 'Checking grids')[1]
    legend = mask_legend(surveys, request.listed, request.ignored, findings.notes, findings.problems)
    sources: dict[UserFile, LabelSource] = {
        image: MaskLabels(Member(mask.path, ()), legend.table, legend.by_colour) for image, mask in pairs.items()
    }
    return Labels(legend.classes, legend.palette, sources)
