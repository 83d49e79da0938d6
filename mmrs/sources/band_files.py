"""Finding the files that make up a scene's bands: one file per band, and extra bands such as a height model."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from ..common.errors import InputError, format_list
from ..geo.footprints import Footprints
from ..geo.georeference import find_grid
from ..geo.pixel_grid import PixelGrid
from ..geo.products import BAND_FILE
from ..geo.raster import open_raster, read_grid
from ..geo.warping import Warper
from ..matching.bands import EXTRA_BAND_PREFIX
from .archives import ArchivePath
from .cache_key import cache_key
from .diagnostics import Diagnostics
from .discovery import InputFile, common_prefix_length, is_zarr, list_files, pair_by_name
from .raster_files import sort_files

_RESOLUTION_FOLDER = re.compile(r'R\d{2}m|IMG_DATA')
_BAND_WORD = re.compile(
    r'(?<![a-z0-9])(?:red(?:[_\-]?edge\d?)?|green|blue|nir\d*|swir\d*|coastal|pan|thermal|vv|vh|hh|hv|b(?:and)?_?\d+a?)'
    r'(?![a-z0-9])',
    re.IGNORECASE,
)
_MIN_BAND_OVERLAP = 0.9  # the fraction of their footprint that the bands of one scene share
_FULL_COVERAGE = 0.99  # the fraction of a scene that one file of extra bands must cover to be used alone
_ASPECT_TOLERANCE = 0.02  # between the aspect ratios of a scene and of its extra bands, without a georeference
Band = tuple[str, InputFile]  # a band's name and file


def _natural_sort_key(text: str) -> list[tuple[int, str]]:
    return [(int(digits or -1), rest.casefold()) for digits, rest in re.findall(r'(\d*)(\D*)', text)]


def _try_read_grid(file: InputFile, band_count: int | None = None) -> PixelGrid | None:
    """Return a file's grid, or None if it is unreadable or does not have ``band_count`` bands.

    An unreadable file is reported later, when its pixels are read.
    """
    try:
        with open_raster(file.path) as raster:
            return find_grid(raster) if band_count in (None, raster.count) else None
    except InputError:
        return None


def _scene_folder(path: Path) -> Path:
    """Return a file's folder, skipping Sentinel-2's IMG_DATA and resolution folders such as R10m."""
    folder = path.absolute().parent
    while _RESOLUTION_FOLDER.fullmatch(folder.name):
        folder = folder.parent
    return folder


def _make_stack(name: str, bands: Sequence[Band]) -> InputFile:
    """Return one :class:`InputFile` for all the bands, named after the scene and placed beside its first band."""
    first = bands[0][1]
    folders = tuple(folder for folder in first.folders if not _RESOLUTION_FOLDER.fullmatch(folder))
    path = first.path.with_name((name or _scene_folder(first.path).name) + first.path.suffix)
    return replace(first, path=path, folders=folders, band_files=tuple((band, file.path) for band, file in bands))


def _select_sensor_bands(candidates: Sequence[Band]) -> list[Band]:
    """Return the finest copy of each band in the sensor's order, or nothing if their footprints differ."""
    if len({band for band, _ in candidates}) < 2:
        return []
    grids = {file: _try_read_grid(file, band_count=1) for _, file in candidates}
    georeferenced = {file: grid for file, grid in grids.items() if grid and grid.has_coordinates}
    first = next(iter(georeferenced.values()), None)
    if not first or any(Warper(grid, first).coverage < _MIN_BAND_OVERLAP for grid in georeferenced.values()):
        return []
    # An unreadable band is kept, so that it is reported, not silently dropped.
    finest = dict(sorted(candidates, key=lambda band: georeferenced[band[1]].width if band[1] in georeferenced else 0))
    return sorted(finest.items(), key=lambda band: _natural_sort_key(band[0]))


def _stack_sensor_scenes(files: Sequence[InputFile], diagnostics: Diagnostics) -> list[InputFile]:
    """Stack the files that are named like Sentinel-2's or Landsat's bands, and drop those products' other files."""
    candidates: dict[tuple[Path, str], list[Band]] = defaultdict(list)
    for file in files:
        match = BAND_FILE.fullmatch(file.path.stem)
        if match and 'QI_DATA' not in file.path.parts:  # Sentinel-2's quality masks are named like bands
            candidates[_scene_folder(file.path), match['scene'] or ''].append((f'B{match["band"].upper()}', file))
    bands_by_scene = {key: bands for key, group in candidates.items() if (bands := _select_sensor_bands(group))}
    scenes = {bands[0][1]: _make_stack(name, bands) for (_, name), bands in bands_by_scene.items()}
    used = {file for key in bands_by_scene for _, file in candidates[key]}
    scene_names_by_folder: dict[Path, list[str]] = defaultdict(list)
    for folder, name in bands_by_scene:
        scene_names_by_folder[folder].append(name)

    def is_by_product(file: InputFile) -> bool:
        if 'QI_DATA' in file.path.parts:
            return bool(bands_by_scene)
        names = scene_names_by_folder[_scene_folder(file.path)]
        return any(not name or re.match(rf'{re.escape(name)}([_.\-]|$)', file.path.stem) for name in names)

    kept = []
    for file in files:
        if file in scenes:
            kept.append(scenes[file])
            diagnostics.notes.add(
                f'The files of the bands {format_list((band for band, _ in scenes[file].band_files), 20)} were stacked '
                'into {files}, on the finest grid. Use --bands to choose among them, or --no-stack to keep them apart.',
                scenes[file].path.stem,
            )
        elif file not in used and is_by_product(file):
            diagnostics.notes.add(
                'Not [a spectral band|spectral bands], so left out: {files}. To add such a file, pass --extra-bands.',
                file.path.name,
            )
        elif file not in used:
            kept.append(file)
    return kept


def _group_by_band_name(files: Sequence[InputFile]) -> list[tuple[str, list[Band]]]:
    """Group files whose paths differ only in a band's name, such as red or vv. Return each scene's name and bands.

    The list is empty unless every file falls into such a group.
    """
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


def _name_scene_and_bands(files: Sequence[InputFile]) -> tuple[str, list[Band]]:
    """Name a scene by the common prefix of its files, and each band by the rest of its file name."""
    stems = [file.path.stem for file in files]
    if len(set(stems)) < len(stems):
        return stems[0], [(file.path.parent.name, file) for file in files]
    shared = re.sub(r'[^\W_]*$', '', stems[0][: common_prefix_length(stems)])
    names = [stem.removeprefix(shared) or stem for stem in stems]
    names = [f'band{name}' if name.isdecimal() else name for name in names]
    return shared.strip('_-. '), list(zip(names, files, strict=True))


def _group_by_footprint(files: Sequence[InputFile]) -> list[tuple[str, list[Band]]]:
    """Group files by their footprint, or by their folder if they have no georeference."""
    grids = [_try_read_grid(file) or PixelGrid(1, 1) for file in files]
    footprints = Footprints(grids)
    footprint_ids = [min(footprints.overlapping(grid, _MIN_BAND_OVERLAP), default=None) for grid in grids]
    groups: dict[object, list[InputFile]] = {}
    # First within folders, which keeps dates apart; then across them, as with one folder per band.
    for keys in (
        [(file.path.parent, footprint_id) for file, footprint_id in zip(files, footprint_ids, strict=True)],
        [
            file.path.stem if footprint_id is None else footprint_id
            for file, footprint_id in zip(files, footprint_ids, strict=True)
        ],
    ):
        groups = defaultdict(list)
        for key, file in zip(keys, files, strict=True):
            groups[key].append(file)
        if any(len(group) > 1 for group in groups.values()):
            break
    return [_name_scene_and_bands(group) for group in groups.values()]


def group_band_files(
    files: Sequence[InputFile], stack: bool | None, roots: Sequence[Path], diagnostics: Diagnostics
) -> list[InputFile]:
    """Return one :class:`InputFile` per scene, in which the files of a scene's bands are stacked.

    ``stack`` is True to stack any files, False to stack none, and None to go by Sentinel-2's and Landsat's names.
    """
    if stack is False:
        return list(files)
    is_file_list = all(map(Path.is_file, roots))
    scenes = list(files) if stack and is_file_list else _stack_sensor_scenes(files, diagnostics)
    if not stack or any(scene.band_files for scene in scenes):
        return scenes
    if not is_file_list:  # files that were listed one by one keep their order
        scenes.sort(key=lambda file: _natural_sort_key(str(file.path)))
    groups = _group_by_band_name(scenes) or _group_by_footprint(scenes)
    if single_files := [bands[0][1].path for _, bands in groups if len(bands) < 2]:
        raise InputError(
            f'--stack finds no other band for {format_list(single_files, 4)}. The bands of a scene must cover '
            'the same area, or be in one folder. Leave out the files that are not bands.'
        )
    stacked = [_make_stack(name, bands) for name, bands in groups]
    for scene in stacked:
        diagnostics.notes.add(
            f'--stack: the bands of {{files}} are {format_list((band for band, _ in scene.band_files), 20)}. '
            'For another order, list the files in that order, or pass --bands.',
            scene.path.stem,
        )
    return stacked


@dataclass
class ExtraBands:
    """One set of extra bands for all scenes: a file per scene, one file for many, or the tiles of a mosaic."""

    name: str
    files: Sequence[ArchivePath]
    grids: Sequence[PixelGrid] = ()  # each file's grid; empty if the files are matched to scenes by name only
    index_by_scene: dict[Path, int] = field(default_factory=dict)  # by scene path: the index of the file with its name

    def __post_init__(self) -> None:
        self._footprints = Footprints(self.grids)

    @cached_property
    def record(self) -> str:
        return cache_key([self.name, *(file.record() for file in self.files)])

    def files_for(self, scene: Path, grid: PixelGrid) -> list[ArchivePath]:
        """Return the file with the scene's name if it covers the scene, or else all files that overlap it."""
        index = self.index_by_scene.get(scene)
        if index is not None and (not self.grids or self._covers(index, scene, grid)):
            return [self.files[index]]
        if overlapping := self._footprints.overlapping(grid):
            return [self.files[hit] for hit in overlapping]
        raise InputError(
            f'{scene} has no extra bands: no file of --extra-bands ({format_list(self.files, 3)}) overlaps it or '
            'has its name. Check the paths, and the CRS of both.'
        )

    def _covers(self, index: int, scene: Path, grid: PixelGrid) -> bool:
        """Return whether a file covers the scene. Without a georeference, a different aspect ratio is an error."""
        file_grid = self.grids[index]
        warper = Warper(file_grid, grid)
        if warper.is_by_georeference:
            return warper.coverage > _FULL_COVERAGE
        if abs(file_grid.width * grid.height / (file_grid.height * grid.width) - 1) > _ASPECT_TOLERANCE:
            raise InputError(
                f'{self.files[index]} is {file_grid.width} x {file_grid.height}, which does not fit {scene}, of '
                f'{grid.width} x {grid.height}. Georeference both, or crop them to the same area.'
            )
        return True


def _group_into_layers(
    roots: Sequence[Path], scene_count: int, diagnostics: Diagnostics
) -> list[dict[InputFile, PixelGrid]]:
    """Group ``--extra-bands`` into layers: one per folder or file, except that adjacent files are tiles of one."""
    layers: list[dict[InputFile, PixelGrid]] = []
    file_layers: list[dict[InputFile, PixelGrid]] = []
    for root in roots:
        found = sort_files(list_files([root], '--extra-bands'), [root])
        found.report(diagnostics)
        grids = {file: read_grid(file.path) for file in found.rasters}
        if not grids:
            raise InputError(f'--extra-bands {root} holds no raster that GDAL opens. Check the path.')
        if root.is_dir() and not is_zarr(root):
            layers.append(grids)
            continue
        (grid,) = grids.values()
        may_be_tile = grid.has_coordinates or scene_count > 1
        adjacent = [layer for layer in file_layers if not Footprints(list(layer.values())).overlapping(grid, 0.5)]
        if may_be_tile and adjacent:
            adjacent[0].update(grids)
        else:
            layers.append(grids)
            file_layers.append(grids)
    return layers


def find_extra_bands(roots: Sequence[Path], scenes: Sequence[InputFile], diagnostics: Diagnostics) -> list[ExtraBands]:
    extras = []
    for number, grids in enumerate(_group_into_layers(roots, len(scenes), diagnostics), 1):
        files = list(grids)
        pairs = {scenes[0]: files[0]} if len(scenes) == len(files) == 1 else pair_by_name(scenes, files)
        file_indices = {file: index for index, file in enumerate(files)}
        index_by_scene = {scene.path: file_indices[file] for scene, file in pairs.items()}
        paths = [ArchivePath(file.path, ()) for file in files]
        extras.append(ExtraBands(f'{EXTRA_BAND_PREFIX}{number}', paths, list(grids.values()), index_by_scene))
    return extras


def without_extra_bands(files: Sequence[InputFile], roots: Sequence[Path]) -> list[InputFile]:
    """Drop the files under ``roots``, since the extra bands may be in the same folder as the images."""
    resolved = [root.resolve() for root in roots]
    return [file for file in files if not any(file.path.resolve().is_relative_to(root) for root in resolved)]
