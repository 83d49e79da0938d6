"""Where one scene's imagery comes from. Preparing and predicting both open it here, and so read it alike."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from affine import loadsw
from rasterio.io import DatasetReader

from ..common.errors import InputError, format_list
from ..geo.exif import apply_orientation, read_orientation
from ..geo.nodata import Margin, UndeclaredNodata, find_margins
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import FileImagery, Imagery, RemoteImagery, read_errors
from ..geo.remote import is_remote
from ..geo.stack import Layer, StackedImagery
from ..geo.warping import Warper
from .archives import ArchivePath
from .band_files import ExtraBands
from .diagnostics import Diagnostics
from .discovery import InputFile

NO_NODATA = 'none'


def undeclared_nodata_note(values: Sequence[float]) -> str:
    return (
        f'{format_list(f"{value:g}" for value in sorted(values))} in {{files}} is not declared as nodata, but was taken '
        f'for it. --nodata names another value; --nodata {NO_NODATA} keeps it.'
    )


@dataclass
class ImagerySource:
    """The files of one scene, and how to read them.

    Args:
        path: For messages. Of a stack, it is no file.
        band_names: One for each file, where the scene is a stack.
        bands: Those to keep, counted from 1. The extra bands follow them.
        nodata: A value for missing pixels; None to look for undeclared fill, or ``NO_GUESS``.
        exif: Turn photos upright.
        world_file: Places a file that has no georeference of its own.
        grey_as_colour: One band stands for all those asked for, as in some of iSAID's scenes.
        finds_margins: Look for margins of undeclared fill, which reads the whole border.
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
    finds_margins: bool = True

    # What opening and reading have brought up.
    orientation: int | None = field(default=None, init=False)
    fill_values: set[float] = field(default_factory=set, init=False)
    _margins: dict[Path, list[Margin]] = field(default_factory=dict, init=False)
    _is_partly_covered: bool = field(default=False, init=False)

    @classmethod
    def of(
        cls,
        scene: InputFile,
        bands: Sequence[int] | None,
        extras: Sequence[ExtraBands],
        nodata: float | str | None,
        exif: bool,
    ) -> 'ImagerySource':
        names = [name for name, _ in scene.band_files]
        paths = [path for _, path in scene.band_files] or [scene.path]
        return cls(scene.path, [ArchivePath(path, ()) for path in paths], names, bands, extras, nodata, exif)

    def __str__(self) -> str:
        return str(self.path)

    @property
    def cache_key_parts(self) -> list[object]:
        """All that makes the pixels differ from those of the first file as it is stored. Open it first."""
        files = [*self.files[1:], *(file for extra in self.extras for file in extra.files)]
        found: list[object] = [file.fingerprint for file in files]
        found += [margin.colour for margins in self._margins.values() for margin in margins]
        if self.orientation:
            found.append(f'orientation {self.orientation}')
        return found

    def report(self, diagnostics: Diagnostics) -> None:
        """Say what was inferred on opening it."""
        if self.orientation:
            diagnostics.notes.add('Turned upright, as their EXIF tag asks: {files}. --no-exif prevents that.', self)
        for colour in sorted({margin.colour for margins in self._margins.values() for margin in margins}):
            diagnostics.warnings.add(
                f'A wide margin of pure {colour} in {{files}} was taken for nodata. --nodata {NO_NODATA} keeps it.',
                self.path.name,
            )
        if self._is_partly_covered:
            diagnostics.warnings.add('--extra-bands covers only a part of {files}. The rest counts as nodata.', self)

    def _grid(self, raster: DatasetReader) -> PixelGrid:
        grid = PixelGrid.of(raster)
        if not self.world_file or grid.has_transform:
            return grid
        try:
            return replace(grid, transform=loadsw(self.world_file.read_bytes().decode('ascii')))
        except ValueError as error:
            raise InputError(f'{self.world_file} is not a world file of six numbers. Mend or remove it.') from error

    def _open_stored(self, member: ArchivePath, stack: ExitStack, is_main: bool = True) -> FileImagery:
        """EXIF tags and the world file are for the main bands only."""
        if is_remote(member.path):
            return stack.enter_context(closing(RemoteImagery(member.path)))
        raster = stack.enter_context(member.open())
        if is_main and self.exif and (orientation := read_orientation(raster, member.path)):
            self.orientation = orientation
            raster = stack.enter_context(apply_orientation(raster, member.path))
        return FileImagery(raster, member.path, self._grid(raster) if is_main else None)

    def _open_file(self, member: ArchivePath, stack: ExitStack) -> Imagery:
        file = self._open_stored(member, stack)
        if isinstance(self.nodata, str):
            return file
        if member.path not in self._margins:
            is_unknown = self.finds_margins and self.nodata is None and not file.declares_nodata
            with read_errors(member.path):
                self._margins[member.path] = find_margins(file) if is_unknown else []
        return UndeclaredNodata(file, self.nodata, self._margins[member.path], self.fill_values)

    def _extra_layer(self, extra: ExtraBands, grid: PixelGrid, stack: ExitStack) -> Layer:
        tiles: list[Imagery] = []
        for member in extra.files_for(self.path, grid):
            file = self._open_stored(member, stack, is_main=False)
            # Neither margins nor --nodata apply: a height of 0 is the ground.
            tiles.append(file if self.nodata == NO_NODATA else UndeclaredNodata(file, None, [], self.fill_values))
        if not extra.grids:  # a benchmark's heights, which a JPEG may repeat in three bands
            return Layer([tiles[0].select([1])], [extra.name], by_georeference=False)
        if len({len(tile.bands) for tile in tiles}) > 1:
            raise InputError(
                f'{format_list(tile.name for tile in tiles)} differ in their bands. Give each kind a folder.'
            )
        self._is_partly_covered |= sum(Warper(tile.grid, grid).coverage for tile in tiles) < 0.98
        return Layer(tiles, _names_of(tiles[0], extra.name))

    def _stacked(self, parts: list[Imagery], stack: ExitStack) -> Imagery:
        grid = max((part.grid for part in parts), key=lambda grid: grid.width * grid.height)
        if self.band_names:
            layers = [Layer([part], _names_of(part, name)) for part, name in zip(parts, self.band_names, strict=True)]
        else:
            own = parts[0].select(range(1, parts[0].count + 1)) if self.bands else parts[0]  # --bands counts alpha too
            layers = [Layer([own], own.band_names())]
        for part in parts:
            warper = Warper(part.grid, grid)
            is_stretched = not warper.is_by_georeference and part.width * grid.height != part.height * grid.width
            if is_stretched or warper.coverage < 0.5:
                raise InputError(f'{part.name} does not cover the ground of the other bands of {self}. Leave it out.')
        extras = [self._extra_layer(extra, grid, stack) for extra in self.extras]
        return StackedImagery([*layers, *extras], grid, str(self), sum(len(layer.names) for layer in extras))

    @contextmanager
    def open(self) -> Iterator[Imagery]:
        with ExitStack() as stack:
            parts = [self._open_file(member, stack) for member in self.files]
            imagery = self._stacked(parts, stack) if self.band_names or self.extras else parts[0]
            if self.bands and self.grey_as_colour and imagery.count == 1:
                imagery.select([1] * len(self.bands))
            elif self.bands is not None:
                imagery.select(imagery.with_extra_bands(self.bands))
            yield imagery


def _names_of(part: Imagery, name: str) -> list[str]:
    if len(part.bands) == 1:
        return [name]
    return [f'{name}_{number}' for number in range(1, len(part.bands) + 1)]
