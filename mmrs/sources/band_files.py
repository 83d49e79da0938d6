"""Scenes that come as one file a band.

MERGED: Bands that are added to each scene from other files, such as a height model on its own grid.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..common.errors import InputError, format_list
from ..geo.footprints import Footprints
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import RASTER_SUFFIXES, open_raster, read_grid
from ..geo.warping import Warper
from .archives import ArchivePath
from .diagnostics import Diagnostics
from .discovery import InputFile, common_prefix_length, list_files, pair_by_name

# T33TWM_20240601T100031_B02_10m, LC08_..._SR_B4, LE07_..._B6_VCID_1, LT05_..._sr_band3, HLS.S30...B8A, B04
_SENSOR_NAME = re.compile(
    r'(?:(?P<scene>.*?)(?:_(?:SR|ST|TOA))?[_.\-])?B(?:AND)?(?P<band>\d{1,2}A?(?:_VCID_\d)?)(?:_\d{2}m)?', re.IGNORECASE
)
_RESOLUTION_FOLDER = re.compile(r'R\d{2}m|IMG_DATA')
_BAND_WORD = re.compile(
    r'(?<![a-z0-9])(?:red(?:[_\-]?edge\d?)?|green|blue|nir\d*|swir\d*|coastal|pan|thermal|vv|vh|hh|hv|b(?:and)?_?\d+a?)'
    r'(?![a-z0-9])',
    re.IGNORECASE,
)
_SAME_GROUND = 0.9
Band = tuple[str, InputFile]
EXTRA_NAME = 'extra'
_WHOLE = 0.99
_SAME_PROPORTIONS = 0.02


def _natural_order(text: str) -> list[tuple[int, str]]:
    return [(int(digits or -1), rest.casefold()) for digits, rest in re.findall(r'(\d*)(\D*)', text)]


def _grid_if_readable(file: InputFile, bands: int | None = None) -> PixelGrid | None:
    """None for a file that cannot be read, which is reported when its pixels are wanted, or has other bands."""
    try:
        with open_raster(file.path) as raster:
            return PixelGrid.of(raster) if bands in (None, raster.count) else None
    except InputError:
        return None


def _scene_folder(path: Path) -> Path:
    folder = path.absolute().parent
    while _RESOLUTION_FOLDER.fullmatch(folder.name):
        folder = folder.parent
    return folder


def _as_scene(name: str, bands: Sequence[Band]) -> InputFile:
    """The scene stands where its first band does, under its own name."""
    first = bands[0][1]
    folders = tuple(folder for folder in first.folders if not _RESOLUTION_FOLDER.fullmatch(folder))
    path = first.path.with_name((name or _scene_folder(first.path).name) + first.path.suffix)
    return replace(first, path=path, folders=folders, band_files=tuple((band, file.path) for band, file in bands))


def _sensor_bands(candidates: Sequence[Band]) -> list[Band]:
    """The finest copy of each band, in the sensor's order. None at all unless they lie on the same ground."""
    if len({band for band, _ in candidates}) < 2:
        return []
    grids = {file: _grid_if_readable(file, bands=1) for _, file in candidates}
    placed = {file: grid for file, grid in grids.items() if grid and grid.has_transform}
    first = next(iter(placed.values()), None)
    if not first or any(Warper(grid, first).coverage < _SAME_GROUND for grid in placed.values()):
        return []
    # An unreadable band is kept, so that it is reported, and not left out in silence.
    finest = dict(sorted(candidates, key=lambda band: placed[band[1]].width if band[1] in placed else 0))
    return sorted(finest.items(), key=lambda band: _natural_order(band[0]))


def _sensor_scenes(files: Sequence[InputFile], diagnostics: Diagnostics) -> list[InputFile]:
    candidates: dict[tuple[Path, str], list[Band]] = defaultdict(list)
    for file in files:
        match = _SENSOR_NAME.fullmatch(file.path.stem)
        if match and 'QI_DATA' not in file.path.parts:  # Sentinel-2's quality masks are named as its bands are
            candidates[_scene_folder(file.path), match['scene'] or ''].append((f'B{match["band"].upper()}', file))
    found = {key: bands for key, group in candidates.items() if (bands := _sensor_bands(group))}
    scenes = {bands[0][1]: _as_scene(name, bands) for (_, name), bands in found.items()}
    used = {file for key in found for _, file in candidates[key]}
    names_in: dict[Path, list[str]] = defaultdict(list)
    for folder, name in found:
        names_in[folder].append(name)

    def is_by_product(file: InputFile) -> bool:
        if 'QI_DATA' in file.path.parts:
            return bool(found)
        names = names_in[_scene_folder(file.path)]
        return any(not name or re.match(rf'{re.escape(name)}([_.\-]|$)', file.path.stem) for name in names)

    kept = []
    for file in files:
        if file in scenes:
            kept.append(scenes[file])
            diagnostics.notes.add(
                f'One file a band: {format_list((band for band, _ in scenes[file].band_files), 20)} were stacked into '
                '{files}, on the finest grid. --bands chooses among them; --no-stack keeps the files apart.',
                scenes[file].path.stem,
            )
        elif file not in used and is_by_product(file):
            diagnostics.notes.add('Beside the bands, and left out: {files}. --extra-bands adds one.', file.path.name)
        elif file not in used:
            kept.append(file)
    return kept


def _by_band_word(files: Sequence[InputFile]) -> list[tuple[str, list[Band]]]:
    """Where each path has a word such as red or vv, the rest of the path is the scene."""
    scenes: dict[tuple[str, ...], list[Band]] = defaultdict(list)
    for file in files:
        parts = (file.path.parent.name, file.path.stem)
        words = _BAND_WORD.findall(' '.join(parts))
        if not words:
            return []
        rest = (_BAND_WORD.sub('', part).strip('_-. ') for part in parts)
        scenes[(str(file.path.parent.parent), *rest)].append((words[-1], file))
    if any(len(bands) < 2 or len(dict(bands)) < len(bands) for bands in scenes.values()):
        return []
    return [(key[-1], bands) for key, bands in scenes.items()]


def _named_by_difference(files: Sequence[InputFile]) -> tuple[str, list[Band]]:
    """What the names share is the scene's name, and the rest of each is its band's."""
    stems = [file.path.stem for file in files]
    if len(set(stems)) < len(stems):
        return stems[0], [(file.path.parent.name, file) for file in files]
    shared = re.sub(r'[^\W_]*$', '', stems[0][: common_prefix_length(stems)])
    names = [stem.removeprefix(shared) or stem for stem in stems]
    names = [f'band{name}' if name.isdecimal() else name for name in names]
    return shared.strip('_-. '), list(zip(names, files, strict=True))


def _by_place(files: Sequence[InputFile]) -> list[tuple[str, list[Band]]]:
    """Files on the same ground, or without a georeference, in the same folder."""
    grids = [_grid_if_readable(file) or PixelGrid(1, 1) for file in files]
    footprints = Footprints(grids)
    places = [min(footprints.overlapping(grid, _SAME_GROUND), default=None) for grid in grids]
    groups: dict[object, list[InputFile]] = {}
    # First within folders, which keeps dates apart; then across them, as with a folder a band.
    for keys in (
        [(file.path.parent, place) for file, place in zip(files, places, strict=True)],
        [file.path.stem if place is None else place for file, place in zip(files, places, strict=True)],
    ):
        groups = defaultdict(list)
        for key, file in zip(keys, files, strict=True):
            groups[key].append(file)
        if any(len(group) > 1 for group in groups.values()):
            break
    return [_named_by_difference(group) for group in groups.values()]


def group_band_files(
    files: Sequence[InputFile], stack: bool | None, roots: Sequence[Path], diagnostics: Diagnostics
) -> list[InputFile]:
    """One entry a scene. ``stack`` is None to go by Sentinel-2's and Landsat's names, and True to stack any."""
    if stack is False:
        return list(files)
    scenes = _sensor_scenes(files, diagnostics) if stack is None or not all(map(Path.is_file, roots)) else list(files)
    if not stack or any(scene.band_files for scene in scenes):
        return scenes
    if not all(map(Path.is_file, roots)):  # files that were listed one by one keep their order
        scenes.sort(key=lambda file: _natural_order(str(file.path)))
    groups = _by_band_word(scenes) or _by_place(scenes)
    if lonely := [bands[0][1].path for _, bands in groups if len(bands) < 2]:
        raise InputError(
            f'--stack finds no other band for {format_list(lonely, 4)}. The bands of a scene must lie on the same ground, '
            'or in one folder. Leave out the files that are not bands.'
        )
    stacked = [_as_scene(name, bands) for name, bands in groups]
    for scene in stacked:
        diagnostics.notes.add(
            f'--stack: the bands of {{files}} are {format_list((band for band, _ in scene.band_files), 20)}. '
            'For another order, list the files in it, or pass --bands.',
            scene.path.stem,
        )
    return stacked


@dataclass
class ExtraBands:
    """One layer for all scenes: a file a scene, one file for many, or the tiles of a mosaic."""

    name: str
    files: Sequence[ArchivePath]
    grids: Sequence[PixelGrid] = ()  # of the files, where their georeference is to be used
    named: dict[Path, int] = field(default_factory=dict)  # by scene, the index of the file with its name

    def __post_init__(self) -> None:
        self._footprints = Footprints(self.grids)

    def files_for(self, scene: Path, grid: PixelGrid) -> list[ArchivePath]:
        """The scene's own file if that covers it, and else all that lie on it."""
        own = self.named.get(scene)
        if own is not None and (not self.grids or self._covers(own, scene, grid)):
            return [self.files[own]]
        if overlapping := self._footprints.overlapping(grid):
            return [self.files[index] for index in overlapping]
        raise InputError(
            f'{scene} has no extra bands: none of {format_list(self.files, 3)} lies on it, or, without a georeference, '
            'has its name. Check --extra-bands, and the CRS of both.'
        )

    def _covers(self, index: int, scene: Path, grid: PixelGrid) -> bool:
        own = self.grids[index]
        warper = Warper(own, grid)
        if warper.is_by_georeference:
            return warper.coverage > _WHOLE
        if abs(own.width * grid.height / (own.height * grid.width) - 1) > _SAME_PROPORTIONS:
            raise InputError(
                f'{self.files[index]} is {own.width} x {own.height}, which does not fit {scene}, of {grid.width} x '
                f'{grid.height}. Georeference both, or cut them to the same ground.'
            )
        return True


def _layers(roots: Sequence[Path], scene_count: int) -> list[dict[InputFile, PixelGrid]]:
    """A folder is a layer. So is a file, unless it lies beside earlier ones as a further tile."""
    layers: list[dict[InputFile, PixelGrid]] = []
    open_to_tiles: list[dict[InputFile, PixelGrid]] = []
    for root in roots:
        grids = {file: read_grid(file.path) for file in list_files([root], RASTER_SUFFIXES, '--extra-bands')}
        if not grids:
            raise InputError(f'--extra-bands {root} holds no raster. Expected: {format_list(RASTER_SUFFIXES)}.')
        if root.is_dir():
            layers.append(grids)
            continue
        (grid,) = grids.values()
        may_be_tile = grid.has_transform or scene_count > 1
        beside = [layer for layer in open_to_tiles if not Footprints(list(layer.values())).overlapping(grid, 0.5)]
        if may_be_tile and beside:
            beside[0].update(grids)
        else:
            layers.append(grids)
            open_to_tiles.append(grids)
    return layers


def find_extra_bands(roots: Sequence[Path], scenes: Sequence[InputFile]) -> list[ExtraBands]:
    extras = []
    for number, grids in enumerate(_layers(roots, len(scenes)), 1):
        files = list(grids)
        pairs = {scenes[0]: files[0]} if len(scenes) == len(files) == 1 else pair_by_name(scenes, files)
        index_of = {file: index for index, file in enumerate(files)}
        named = {scene.path: index_of[file] for scene, file in pairs.items()}
        members = [ArchivePath(file.path, ()) for file in files]
        extras.append(ExtraBands(f'{EXTRA_NAME}{number}', members, list(grids.values()), named))
    return extras


def without_extra_bands(files: Sequence[InputFile], roots: Sequence[Path]) -> list[InputFile]:
    """The extra bands may lie among the images."""
    resolved = [root.resolve() for root in roots]
    return [file for file in files if not any(file.path.resolve().is_relative_to(root) for root in resolved)]
