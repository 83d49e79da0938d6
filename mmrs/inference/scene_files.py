"""From the files that a user names to scenes, in the same ways as ``mmrs prepare``."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError, format_list, logger
from ..geo.raster import RASTER_SUFFIXES
from ..sources.band_files import find_extra_bands, group_band_files, without_extra_bands
from ..sources.diagnostics import Diagnostics
from ..sources.discovery import InputFile, list_files
from ..sources.imagery import ImagerySource
from ..sources.mosaic import MosaicSource
from .options import PredictOptions


def list_inputs(inputs: Sequence[Path]) -> list[InputFile]:
    """A file that is missing is listed too, so that it fails alone."""
    files = []
    for given in inputs:
        found = list_files([given], RASTER_SUFFIXES, 'INPUT') if given.is_dir() else [InputFile(given, (), None)]
        if not found:
            raise InputError(f'{given} holds no imagery. Expected: files that end in {format_list(RASTER_SUFFIXES)}.')
        files += found
    return list({file.path: file for file in files}.values())


def as_scenes(
    files: Sequence[InputFile], inputs: Sequence[Path], options: PredictOptions
) -> dict[InputFile, ImagerySource]:
    diagnostics = Diagnostics()
    scenes = group_band_files(without_extra_bands(files, options.extra_bands), options.stack, inputs, diagnostics)
    if not scenes:
        raise InputError(
            f'{format_list(inputs)} holds no imagery besides earlier maps and extra bands. Check the path.'
        )
    extras = find_extra_bands(options.extra_bands, scenes)
    tell(diagnostics)
    sources = {scene: ImagerySource.of(scene, options.bands, extras, options.nodata, options.exif) for scene in scenes}
    for source in sources.values():
        source.finds_margins = options.area is None  # which would read far beyond the area
    if options.mosaic:
        name = inputs[0] if len(inputs) == 1 else Path('mosaic')
        return {InputFile(name, (), None): MosaicSource(name, list(sources.values()))}
    return sources


def tell(diagnostics: Diagnostics) -> None:
    for text in (*diagnostics.notes.texts(), *diagnostics.warnings.texts()):
        logger.warning(text)
