"""``--mosaic``: many scenes' files as the source of one."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from ..common.errors import InputError, listing, raise_together
from ..geo.mosaic import MosaicImagery, Tile
from ..geo.raster import Imagery
from ..prepare.findings import Findings
from ..prepare.imagery import ImagerySource


class MosaicSource(ImagerySource):
    def __init__(self, name: Path, sources: Sequence[ImagerySource]) -> None:
        super().__init__(name, [file for source in sources for file in source.files])
        self._sources = sources
        self._tiles: list[Tile] = []
        self._files_read: list[str] = []
        for source in sources:
            source.fill_values = self.fill_values

    @property
    def departures(self) -> list[object]:
        return ['mosaic', *(departure for source in self._sources for departure in source.departures)]

    def report(self, findings: Findings) -> None:
        for source in self._sources:
            source.report(findings)

    def _survey(self) -> None:
        """A tile that was left out would be a hole in the map, so every fault is an error."""
        tiles, files, kinds, problems = [], [], {}, []
        for source in self._sources:
            try:
                with source.open() as imagery:
                    tiles.append(Tile(str(source), imagery.grid, source.open))
                    files += imagery.files
                    kinds[f'{listing(imagery.band_names(), 20)} in {imagery.dtype}'] = source
            except InputError as error:
                problems.append(str(error))
        if unplaced := [tile.name for tile in tiles if not tile.grid.has_transform]:
            problems.append(f'{listing(unplaced, 4)} has no georeference, so its place is not known. Leave it out.')
        if len(kinds) > 1:
            found = '; '.join(f'{source} has {kind}' for kind, source in kinds.items())
            problems.append(f'The tiles differ in their bands: {found}. Map each kind separately.')
        raise_together(f'{self} cannot be mapped as a mosaic:', problems)
        self._tiles, self._files_read = tiles, files

    @contextmanager
    def open(self) -> Iterator[Imagery]:
        if not self._tiles:
            self._survey()
        with self._sources[0].open() as first:
            mosaic = MosaicImagery(self._tiles, first, self._files_read, str(self))
        with closing(mosaic):
            yield mosaic
