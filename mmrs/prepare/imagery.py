"""Where one scene's imagery comes from."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from affine import loadsw

from ..common.errors import InputError
from ..geo.raster import Imagery
from .members import Member


@dataclass(frozen=True)
class ImagerySource:
    """The files of one scene, and how to read them.

    Args:
        bands: Those to keep, counted from 1.
        world_file: Places a file that has no georeference of its own.
        grey_as_colour: One band stands for all those asked for, as in some of iSAID's scenes.
    """

    file: Member
    bands: Sequence[int] | None = None
    world_file: Member | None = None
    grey_as_colour: bool = False

    def __str__(self) -> str:
        return str(self.file)

    @contextmanager
    def open(self) -> Iterator[Imagery]:
        with self.file.open() as raster:
            imagery = Imagery(raster, self.file.path)
            if self.world_file and not imagery.grid.has_transform:
                try:
                    transform = loadsw(self.world_file.read_bytes().decode('ascii'))
                except ValueError as error:
                    raise InputError(
                        f'{self.world_file} is not a world file of six numbers. Mend or remove it.'
                    ) from error
                imagery.grid = replace(imagery.grid, transform=transform)
            if self.bands and self.grey_as_colour and imagery.count == 1:
                yield imagery.select([1] * len(self.bands))
            else:
                yield imagery.select(self.bands)
