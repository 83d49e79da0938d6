"""Bands that are added to each scene from other files, such as a height model on its own grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..common.errors import InputError, listing
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import RASTER_SUFFIXES, open_raster
from ..geo.warping import Warper
from .ground import Footprints
from .members import Member
from .pairing import UserFile, list_files, pair

EXTRA_NAME = 'extra'
_WHOLE = 0.99
_SAME_PROPORTIONS = 0.02


@dataclass
class ExtraBands:
    """One layer for all scenes: a file a scene, one file for many, or the tiles of a mosaic."""

    name: str
    files: Sequence[Member]
    grids: Sequence[PixelGrid] = ()  # of the files, where their georeference is to be used
    named: dict[Path, int] = field(default_factory=dict)  # by scene, the index of the file with its name

    def __post_init__(self) -> None:
        self._footprints = Footprints(self.grids)

    def files_for(self, scene: Path, grid: PixelGrid) -> list[Member]:
        """The scene's own file if that covers it, and else all that lie on it."""
        own = self.named.get(scene)
        if own is not None and (not self.grids or self._covers(own, scene, grid)):
            return [self.files[own]]
        if overlapping := self._footprints.overlapping(grid):
            return [self.files[index] for index in overlapping]
        raise InputError(
            f'{scene} has no extra bands: none of {listing(self.files, 3)} lies on it, or, without a georeference, '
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


def _grid_of(file: UserFile) -> PixelGrid:
    with open_raster(file.path) as raster:
        return PixelGrid.of(raster)


def _layers(roots: Sequence[Path], scene_count: int) -> list[dict[UserFile, PixelGrid]]:
    """A folder is a layer. So is a file, unless it lies beside earlier ones as a further tile."""
    layers: list[dict[UserFile, PixelGrid]] = []
    open_to_tiles: list[dict[UserFile, PixelGrid]] = []
    for root in roots:
        grids = {file: _grid_of(file) for file in list_files([root], RASTER_SUFFIXES, '--extra-bands')}
        if not grids:
            raise InputError(f'--extra-bands {root} holds no raster. Expected: {listing(RASTER_SUFFIXES)}.')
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


def find_extra_bands(roots: Sequence[Path], scenes: Sequence[UserFile]) -> list[ExtraBands]:
    extras = []
    for number, grids in enumerate(_layers(roots, len(scenes)), 1):
        files = list(grids)
        pairs = {scenes[0]: files[0]} if len(scenes) == len(files) == 1 else pair(scenes, files)
        index_of = {file: index for index, file in enumerate(files)}
        named = {scene.path: index_of[file] for scene, file in pairs.items()}
        members = [Member(file.path, ()) for file in files]
        extras.append(ExtraBands(f'{EXTRA_NAME}{number}', members, list(grids.values()), named))
    return extras


def without_extra_bands(files: Sequence[UserFile], roots: Sequence[Path]) -> list[UserFile]:
    """The extra bands may lie among the images."""
    resolved = [root.resolve() for root in roots]
    return [file for file in files if not any(file.path.resolve().is_relative_to(root) for root in resolved)]
