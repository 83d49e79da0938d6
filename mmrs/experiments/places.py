"""The places that figures show: square windows of a scene, which ``--at`` and ``--window`` choose."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rasterio.windows import Window

from ..common.errors import InputError, format_list, plural
from ..common.shell import quote_argument
from ..datasets.scene import Scene


def centred_window(row: int, column: int, side: int, height: int, width: int) -> Window:
    """Return the square window around a pixel, moved and then cut so that it lies inside the image."""
    rows, columns = min(side, height), min(side, width)
    top = min(max(row - rows // 2, 0), height - rows)
    left = min(max(column - columns // 2, 0), width - columns)
    return Window(left, top, columns, rows)


def require_inside(row: int, column: int, height: int, width: int, name: object) -> None:
    if not (0 <= row < height and 0 <= column < width):
        raise InputError(
            f'The pixel {row} {column} of --at is outside {name}, which has {plural(height, "row")} and '
            f'{plural(width, "column")}. Give a pixel inside it, counted from 0.'
        )


@dataclass(frozen=True)
class Place:
    """A square window of a dataset's scene, by its centre and side in the scene's pixels."""

    scene: str  # a scene's id, or the name or path of its file
    row: int
    column: int
    side: int | None = None  # by default, that of the places that are chosen automatically

    @classmethod
    def of_window(cls, scene: Scene, window: Window) -> 'Place':
        """Return the place whose window is ``window``, which must be one that :func:`centred_window` can give."""
        row, column = window.row_off + window.height // 2, window.col_off + window.width // 2
        return cls(scene.id, row, column, max(window.height, window.width))

    @property
    def flags(self) -> str:
        """The flags that choose this place."""
        scene = f'./{self.scene}' if self.scene.startswith('-') else self.scene  # or it would be read as a flag
        return f'--at {quote_argument(scene)} {self.row} {self.column} --window {self.side}'

    def find_scene(self, scenes: Sequence[Scene]) -> Scene | None:
        """Return this place's scene, or None if it is not among ``scenes``. Raise if its centre is outside it."""
        by_id = {scene.id: scene for scene in scenes}
        names = self.scene, Path(self.scene).name, Path(self.scene).stem
        scene = next((by_id[name] for name in names if name in by_id), None)
        if scene:
            require_inside(self.row, self.column, scene.height, scene.width, f'scene {scene.id}')
        return scene


@dataclass(frozen=True)
class PlaceChoice:
    """The places that the user chose. With none, they are chosen automatically."""

    places: tuple[Place, ...] = ()
    side: int | None = None  # of the places that are chosen automatically

    @classmethod
    def from_flags(cls, centres: Sequence[Sequence[str]], sides: Sequence[int]) -> 'PlaceChoice':
        """Parse each ``--at SCENE ROW COLUMN``, with one ``--window`` for all of them or one for each."""
        if len(sides) > 1 and len(sides) != len(centres):
            raise InputError(
                f'--window is given {len(sides)} times for {plural(len(centres), "place")}. '
                'Give it once, or once for each --at.'
            )
        shared, places = sides[0] if len(sides) == 1 else None, []
        for index, (scene, row, column) in enumerate(centres):
            if not (row.isdecimal() and column.isdecimal()):
                raise InputError(
                    f'--at {scene} {row} {column} is not a place. Give a scene, and then the row and the column of '
                    'the centre in whole pixels, counted from 0.'
                )
            places.append(Place(scene, int(row), int(column), sides[index] if len(sides) > 1 else shared))
        return cls(tuple(places), shared)

    def check(self, scenes: Sequence[Scene]) -> None:
        """Raise unless every place is inside one of the scored ``scenes``."""
        for place in self.places:
            if place.find_scene(scenes) is None:
                ids = sorted({scene.id for scene in scenes})
                similar = difflib.get_close_matches(Path(place.scene).stem, ids, 8, 0.4)
                raise InputError(
                    f'--at {place.scene} is not one of the scenes that are scored. '
                    f'Give one such as: {format_list(similar or ids)}.'
                )
