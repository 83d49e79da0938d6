"""From the files that a user names to scenes, in the same ways as ``mmrs prepare``."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError, listing, logger
from ..geo.raster import RASTER_SUFFIXES
from ..prepare.band_files import gather_bands
from ..prepare.extra_bands import find_extra_bands, without_extra_bands
from ..prepare.findings import Findings
from ..prepare.imagery import ImagerySource
from ..prepare.pairing import UserFile, list_files
from .mosaics import MosaicSource
from .options import MapOptions


def list_inputs(inputs: Sequence[Path]) -> list[UserFile]:
    """A file that is missing is listed too, so that it fails alone."""
    files = []
    for given in inputs:
        found = list_files([given], RASTER_SUFFIXES, 'INPUT') if given.is_dir() else [UserFile(given, (), None)]
        if not found:
            raise InputError(f'{given} holds no imagery. Expected: files that end in {listing(RASTER_SUFFIXES)}.')
        files += found
    return list({file.path: file for file in files}.values())


def as_scenes(files: Sequence[UserFile], inputs: Sequence[Path], options: MapOptions) -> dict[UserFile, ImagerySource]:
    findings = Findings()
    scenes = gather_bands(without_extra_bands(files, options.extra_bands), options.stack, inputs, findings)
    if not scenes:
        raise InputError(f'{listing(inputs)} holds no imagery besides earlier maps and extra bands. Check the path.')
    extras = find_extra_bands(options.extra_bands, scenes)
    tell(findings)
    sources = {scene: ImagerySource.of(scene, options.bands, extras, options.nodata, options.exif) for scene in scenes}
    for source in sources.values():
        source.finds_margins = options.area is None  # which would read far beyond the area
    if options.mosaic:
        name = inputs[0] if len(inputs) == 1 else Path('mosaic')
        return {UserFile(name, (), None): MosaicSource(name, list(sources.values()))}
    return sources


def tell(findings: Findings) -> None:
    for text in (*findings.notes.texts(), *findings.warnings.texts()):
        logger.warning(text)
