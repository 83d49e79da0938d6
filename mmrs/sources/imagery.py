"""Opening one scene's imagery from its files. Shared by prepare and predict, so that both read it alike."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from affine import loadsw
from rasterio.io import DatasetReader

from ..common.errors import InputError, format_list
from ..geo.exif import apply_orientation, read_orientation
from ..geo.georeference import find_grid, find_web_tile
from ..geo.nodata import Margin, UndeclaredNodata, find_margins, list_margin_values
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import FileImagery, Imagery, RemoteImagery, wrap_read_errors
from ..geo.remote import as_input_paths, is_remote
from ..geo.stack import RasterLayer, StackedImagery
from ..geo.variables import LEFT_OUT_TAG
from ..geo.warping import Warper
from .archives import ArchivePath
from .band_files import ExtraBands, find_extra_bands, group_band_files, without_extra_bands
from .conformed import Conformance, ConformedImagery
from .diagnostics import Diagnostics, escape_message
from .discovery import InputFile

Options = TypeVar('Options', bound='ImageryOptions')

NO_NODATA = 'none'
WEB_TILE_NOTE = (
    'Files that are named like web tiles were placed by their zoom, x and y: {files}. To prevent that, rename them.'
)


def format_nodata_note(values: Sequence[float]) -> str:
    """Return a message about ``{files}`` in which these values were taken for nodata."""
    listed = format_list(f'{value:g}' for value in sorted(values))
    return (
        f'In {{files}}, pixels of {listed} were taken for nodata, though [the file does|the files do] not declare '
        f'that. Use --nodata to give another value, or --nodata {NO_NODATA} to keep them.'
    )


@dataclass
class ImagerySource:
    """The files of one scene, and how to read them.

    Args:
        path: The scene's name in messages. For a stack, no such file exists.
        files: The scene's file, or one file per band.
        band_names: A name for each file, if the scene is a stack.
        bands: The bands to keep, counted from 1. The extra bands follow them.
        extras: Extra bands from other files.
        nodata: The value of missing pixels. None looks for undeclared nodata, and ``NO_NODATA`` turns that off.
        exif: Rotate photos by their EXIF orientation.
        world_file: The transform for a file that has no georeference of its own.
        grey_as_colour: Repeat a single band for all the requested ones, as some of iSAID's scenes need.
        detect_margins: Look for margins of undeclared nodata on opening, which reads the whole border.
        detect_margins_late: If not, look for them once a pixel that could be in one has been read.
        keep_thermal: Read a satellite's thermal bands, even if ``bands`` does not list them.
        conformance: How to read it like the other scenes of its dataset or mosaic.
    """

    path: Path
    files: Sequence[ArchivePath]
    band_names: Sequence[str] = ()
    bands: Sequence[int] | None = None
    extras: Sequence[ExtraBands] = ()
    nodata: float | str | None = NO_NODATA
    exif: bool = False
    world_file: ArchivePath | None = None
    grey_as_colour: bool = False
    detect_margins: bool = True
    detect_margins_late: bool = False
    keep_thermal: bool = False
    conformance: Conformance | None = None

    # Found while opening and reading.
    orientation: int | None = field(default=None, init=False)
    fill_values: set[float] = field(default_factory=set, init=False)  # undeclared values that were taken for nodata
    _margins: dict[Path, list[Margin]] = field(default_factory=dict, init=False)
    _late_margins: dict[Path, list[Margin]] = field(default_factory=dict, init=False)
    _specked_margins: dict[Path, list[Margin]] = field(default_factory=dict, init=False)  # those of declared nodata
    _is_partly_covered: bool = field(default=False, init=False)
    _is_web_tile: bool = field(default=False, init=False)
    _left_out_variables: str = field(default='', init=False)
    _thermal_bands: dict[int, str] = field(default_factory=dict, init=False)  # those left out, by number
    _selected: list[int] = field(default_factory=list, init=False)

    def __str__(self) -> str:
        return str(self.path)

    @property
    def cache_key_parts(self) -> list[object]:
        """What the pixels depend on besides the first file, for a cache key. The scene must have been opened."""
        files = [*self.files[1:], *(file for extra in self.extras for file in extra.files)]
        parts: list[object] = [file.cache_key for file in files]
        parts += [margin.colour for margins in self._margins.values() for margin in margins]
        if self.orientation:
            parts.append(f'orientation {self.orientation}')
        return parts

    @property
    def conformance_key_parts(self) -> list[object]:
        """What making it like the other scenes changes, for a cache key. The scene must have been opened."""
        return self.conformance.cache_key_parts(self._selected) if self.conformance else []

    @cached_property
    def record(self) -> list[object]:
        """Every file that is read for the scene, in order. A remote one must have been opened."""
        world_file = self.world_file and self.world_file.read_bytes()
        return [*(file.record() for file in self.files), *(extra.record for extra in self.extras), world_file]

    def report_bands(self, diagnostics: Diagnostics) -> None:
        """Add to ``diagnostics`` which bands are left out."""
        if self._thermal_bands:
            wanted = ','.join(map(str, sorted({*self._selected, *self._thermal_bands})))
            diagnostics.notes.add(
                f'Left out the thermal {format_list(self._thermal_bands.values())} of {{files}}, whose holes would '
                f'remove good pixels. To keep every band, pass --bands {wanted}.',
                self.path.stem,
            )

    def report(self, diagnostics: Diagnostics) -> None:
        """Add to ``diagnostics`` what was inferred on opening the scene."""
        if self._is_web_tile:
            diagnostics.notes.add(WEB_TILE_NOTE, self)
        if self._left_out_variables:
            diagnostics.notes.add(
                f'Variables of another size in {{files}} were left out: {escape_message(self._left_out_variables)}.',
                self,
            )
        if self.orientation:
            diagnostics.notes.add(
                '{files} [was|were] rotated by [its|their] EXIF orientation. Pass --no-exif to prevent that.', self
            )
        found = (*self._margins.values(), *self._late_margins.values())
        for colour in sorted({margin.colour for margins in found for margin in margins}):
            diagnostics.warnings.add(
                f'A wide margin of pure {colour} was taken for nodata in {{files}}. '
                f'Pass --nodata {NO_NODATA} to keep it.',
                self.path.name,
            )
        if self._is_partly_covered:
            diagnostics.warnings.add('--extra-bands covers only a part of {files}. The rest counts as nodata.', self)

    def _read_grid(self, raster: DatasetReader) -> PixelGrid:
        grid, self._is_web_tile = find_grid(raster), find_web_tile(raster) is not None
        self._left_out_variables = raster.tags().get(LEFT_OUT_TAG, '')
        if not self.world_file or grid.has_transform:
            return grid
        try:
            return replace(grid, transform=loadsw(self.world_file.read_bytes().decode('ascii')))
        except ValueError as error:
            raise InputError(f'{self.world_file} is not a world file of six numbers. Fix or remove it.') from error

    def _open_raw(self, location: ArchivePath, stack: ExitStack, is_main: bool = True) -> FileImagery:
        """Open a file without looking for undeclared nodata. EXIF tags and the world file apply only if ``is_main``."""
        if is_remote(location.path):
            return stack.enter_context(closing(RemoteImagery(location.path)))
        raster = stack.enter_context(location.open())
        if is_main and self.exif and (orientation := read_orientation(raster, location.path)):
            self.orientation = orientation
            raster = stack.enter_context(apply_orientation(raster, location.path))
        return FileImagery(raster, location.path, self._read_grid(raster) if is_main else None)

    def _open_file(self, location: ArchivePath, stack: ExitStack) -> Imagery:
        file = self._open_raw(location, stack)
        if isinstance(self.nodata, str):
            return file
        path, values = location.path, list_margin_values(file)
        if self.nodata is not None or file.declares_nodata:
            declared = file.nodata if self.nodata is None else self.nodata
            # A declared white margin may still have specks. They are not worth the requests for a remote file's border.
            values = [value for value in values if value and value == declared and not is_remote(path)]
            found = self._specked_margins
        else:
            found = self._margins if self.detect_margins else self._late_margins
            values = values if self.detect_margins or self.detect_margins_late else []
        all_bands = list(file.bands)

        def get_margins() -> list[Margin]:
            if path not in found:
                selected = file.bands
                with wrap_read_errors(path):
                    found[path] = find_margins(file.select(all_bands), values)
                file.select(selected)
            return found[path]

        if found is self._margins:
            values = [margin.value for margin in get_margins()]
        return UndeclaredNodata(file, self.nodata, self.fill_values, values, get_margins)

    def _open_extra_layer(self, extra: ExtraBands, grid: PixelGrid, stack: ExitStack) -> RasterLayer:
        tiles: list[Imagery] = []
        for location in extra.files_for(self.path, grid):
            file = self._open_raw(location, stack, is_main=False)
            # Neither margins nor --nodata apply: a height of 0 is ground level.
            tiles.append(file if self.nodata == NO_NODATA else UndeclaredNodata(file, None, self.fill_values))
        if not extra.grids:  # a benchmark's heights, which a JPEG may repeat in three bands
            return RasterLayer([tiles[0].select([1])], [extra.name], by_georeference=False)
        if len({len(tile.bands) for tile in tiles}) > 1:
            raise InputError(
                f'{format_list(tile.name for tile in tiles)} differ in their number of bands. '
                'Put each kind in its own folder, and give those as --extra-bands.'
            )
        self._is_partly_covered |= sum(Warper(tile.grid, grid).coverage for tile in tiles) < 0.98
        return RasterLayer(tiles, _name_bands(tiles[0], extra.name))

    def _stack_layers(self, parts: list[Imagery], stack: ExitStack) -> Imagery:
        """Stack the scene's files and its extra bands on the grid of the largest file."""
        grid = max((part.grid for part in parts), key=lambda grid: grid.width * grid.height)
        if self.band_names:
            layers = [
                RasterLayer([part], _name_bands(part, name)) for part, name in zip(parts, self.band_names, strict=True)
            ]
        else:
            main = parts[0].select(range(1, parts[0].count + 1)) if self.bands else parts[0]  # --bands counts alpha too
            layers = [RasterLayer([main])]
        for part in parts:
            warper = Warper(part.grid, grid)
            is_stretched = not warper.is_by_georeference and part.width * grid.height != part.height * grid.width
            if is_stretched or warper.coverage < 0.5:
                raise InputError(
                    f'{part.name} does not cover the same area as the other bands of {self}. Leave it out.'
                )
        extras = [self._open_extra_layer(extra, grid, stack) for extra in self.extras]
        return StackedImagery([*layers, *extras], grid, str(self), sum(layer.count for layer in extras))

    def _drop_thermal_bands(self, imagery: Imagery) -> None:
        """Deselect the thermal bands, if the sensor is stated. A guess from the band numbers is not enough."""
        bands = imagery.selected_bands
        thermal = {band.number: band.name for band in bands if band.is_sensor_stated and band.is_thermal}
        has_others = len(thermal) < len(bands) - imagery.num_extra_bands
        if thermal and has_others:
            self._thermal_bands = thermal
            imagery.select([number for number in imagery.bands if number not in thermal])

    @contextmanager
    def open(self) -> Iterator[Imagery]:
        with ExitStack() as stack:
            parts = [self._open_file(location, stack) for location in self.files]
            imagery = self._stack_layers(parts, stack) if self.band_names or self.extras else parts[0]
            if self.bands and self.grey_as_colour and imagery.count == 1:
                imagery.select([1] * len(self.bands))
            elif self.bands is not None:
                imagery.select(imagery.with_extra_bands(self.bands))
            elif not self.keep_thermal:
                self._drop_thermal_bands(imagery)
            self._selected = list(imagery.bands)
            yield ConformedImagery(imagery, self.conformance) if self.conformance else imagery


def _name_bands(part: Imagery, name: str) -> list[str]:
    if len(part.bands) == 1:
        return [name]
    return [f'{name}_{number}' for number in range(1, len(part.bands) + 1)]


@dataclass(kw_only=True)
class ImageryOptions:
    """How files become scenes: the options that prepare, fit and predict share.

    Args:
        bands: The bands to read, counted from 1. None reads all but alpha and a satellite's thermal bands.
        stack: True stacks any files as bands, and False none. None stacks only Sentinel-2's and Landsat's band files.
        extra_bands: Files or folders of extra bands, on any grid.
        nodata: The value of missing pixels. None looks for undeclared nodata, and 'none' turns that off.
        exif: Rotate photos by their EXIF orientation.
    """

    bands: Sequence[int] | None = None
    stack: bool | None = None
    extra_bands: Sequence[Path] = ()
    nodata: float | str | None = None
    exif: bool = True

    def __post_init__(self) -> None:
        self.extra_bands = as_input_paths(self.extra_bands or ())
        if isinstance(self.nodata, str) and self.nodata != NO_NODATA:
            raise InputError(f"nodata={self.nodata!r} is neither a number nor '{NO_NODATA}'.")
        if self.bands is not None and not (
            isinstance(self.bands, Iterable) and all(isinstance(band, Integral) for band in self.bands)
        ):
            raise InputError(f'bands={self.bands!r} must be a list of band numbers from 1, such as [3, 2, 1].')

    @classmethod
    def from_arguments(cls: type[Options], arguments: Mapping[str, Any]) -> Options:
        """Build the options from a command's or a function's arguments, ignoring those that are not fields."""
        return cls(**{item.name: arguments[item.name] for item in fields(cls) if item.name in arguments})

    def find_scenes(
        self, files: Sequence[InputFile], roots: Sequence[Path], diagnostics: Diagnostics
    ) -> dict[InputFile, ImagerySource]:
        """Group the files that were found under ``roots`` into scenes, each with its extra bands."""
        scenes = group_band_files(without_extra_bands(files, self.extra_bands), self.stack, roots, diagnostics)
        extras = find_extra_bands(self.extra_bands, scenes, diagnostics)
        sources = {}
        for scene in scenes:
            names = [name for name, _ in scene.band_files]
            paths = [ArchivePath(path, ()) for _, path in scene.band_files] or [ArchivePath(scene.path, ())]
            sources[scene] = ImagerySource(scene.path, paths, names, self.bands, extras, self.nodata, self.exif)
            sources[scene].keep_thermal = bool(self.stack) and all(map(Path.is_file, roots))  # each file was asked for
        return sources
