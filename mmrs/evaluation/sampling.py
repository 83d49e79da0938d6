"""Drawing a stratified random sample of points from a map, for a person to label."""

import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely
from rasterio.windows import Window

from ..common.errors import InputError, format_list, plural
from ..common.files import atomic_path, write_csv
from ..geo.footprints import Footprints
from ..geo.pixel_grid import DEGREES, reproject_shapes
from ..sources.cache_key import cache_key
from .accuracy import SQUARE_METRES_PER_HECTARE, Rows, format_hectares
from .class_maps import ClassMap, ClassMaps

SAMPLE_SUFFIXES = ('.gpkg', '.geojson', '.csv')
CHECK_FIELD = 'map_check'
_POINTS_FOR_RARE_CLASS = 75  # Olofsson et al. (2014) advise 50 to 100
_MAX_OVERLAP = 0.01  # of a map, with another


@dataclass
class Strata:
    """The classes of some maps as strata: how many pixels each has in each block, and their area."""

    blocks: list[tuple[ClassMap, Window]]
    counts: np.ndarray  # (blocks, classes)
    pixel_areas: np.ndarray  # (blocks,): in square metres

    @classmethod
    def measure(cls, maps: ClassMaps) -> 'Strata':
        """Count the maps' pixels. Raise if their areas cannot be added up."""
        if placeless := [each.path for each in maps.maps if not each.grid.is_georeferenced]:
            raise InputError(
                f'{format_list(placeless, 3)} has no CRS, so its points cannot be placed. Georeference it.'
            )
        if overlapping := find_overlapping(maps):
            raise InputError(
                f'{format_list(overlapping, 4)} overlap, so some areas would count twice. Give one map, such as '
                '`mmrs predict --mosaic` makes.'
            )
        owners, windows, counts, areas = zip(*maps.count_by_block(), strict=True)
        return cls(list(zip(owners, windows, strict=True)), np.array(counts), np.nan_to_num(areas))

    @property
    def square_metres(self) -> np.ndarray:
        return self.pixel_areas @ self.counts

    def make_checks(self, numbers: Sequence[object], classes: Sequence[int]) -> list[str]:
        """Return a code for each point, by which its map and stratum are recognised, but cannot be read."""
        sizes = self.counts.sum(0)
        whole = sorted(sizes[sizes > 0].tolist())
        return [
            f'c{cache_key((whole, int(sizes[index]), str(number)), 6)}'
            for number, index in zip(numbers, classes, strict=True)
        ]


def find_overlapping(maps: ClassMaps) -> list[Path]:
    placed = [each for each in maps.maps if each.grid.is_georeferenced]
    footprints = Footprints([each.grid for each in placed])
    return [each.path for each in placed if len(footprints.overlapping(each.grid, _MAX_OVERLAP)) > 1]


def allocate(total: int, areas: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Share points among strata in proportion to their areas, but so that the rare ones get enough.

    No stratum gets more than its limit, which is its number of pixels.
    """
    num_strata = int(np.count_nonzero(limits))
    if total < 2 * num_strata:
        raise InputError(
            f'--points {total} is too few for {plural(num_strata, "class")}, each of which needs at least 2. Give '
            f'about {_POINTS_FOR_RARE_CLASS * num_strata}.'
        )
    floor = np.minimum(max(2, min(_POINTS_FOR_RARE_CLASS, total // (2 * num_strata))), limits)
    low, high = 0.0, (limits / np.maximum(areas, 1e-300))[limits > 0].max()
    for _ in range(200):  # bisect the density at which the shares add up
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(middle * areas, floor, limits).sum() < total else (low, middle)
    shares = np.clip(high * areas, floor, limits)
    sizes = np.floor(shares + 1e-9).astype(int)
    sizes[np.argsort(sizes - shares, kind='stable')[: min(total, limits.sum()) - sizes.sum()]] += 1
    return sizes


def _share_among_blocks(size: int, counts: np.ndarray, areas: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return how many of a stratum's points fall in each block. A pixel's chance follows its area."""
    taken = np.zeros(len(counts), int)
    while missing := size - taken.sum():
        weights = (counts - taken) * areas
        taken = np.minimum(taken + generator.multinomial(missing, weights / weights.sum()), counts)
    return taken


def _draw_pixels(
    strata: Strata, sizes: np.ndarray, generator: np.random.Generator
) -> Iterator[tuple[ClassMap, np.ndarray]]:
    """Yield each map with the (N, 3) class, column and row of its points. Only their blocks are read."""
    by_class = [
        _share_among_blocks(*each, strata.pixel_areas, generator) for each in zip(sizes, strata.counts.T, strict=True)
    ]
    taken = np.transpose(by_class)
    for owner, indices in groupby(np.flatnonzero(taken.any(1)), lambda index: strata.blocks[index][0]):
        found: list[tuple[object, ...]] = []
        with owner.open() as read:
            for index in indices:
                labels = read(window := strata.blocks[index][1]).ravel()
                for label in np.flatnonzero(taken[index]):
                    chosen = generator.choice(np.flatnonzero(labels == label), taken[index, label], replace=False)
                    rows, columns = np.divmod(chosen, window.width)
                    found += zip([label] * len(chosen), columns + window.col_off, rows + window.row_off, strict=True)
        yield owner, np.array(found)


@dataclass
class Sample:
    """Points in a random order, each at the centre of a pixel."""

    points: np.ndarray  # in the CRS of the first map
    classes: np.ndarray  # the stratum of each
    checks: list[str]


def draw_sample(maps: ClassMaps, strata: Strata, total: int, seed: int) -> Sample:
    """Draw points at random within each class of the maps."""
    generator, points, classes = np.random.default_rng(seed), [], []
    for owner, pixels in _draw_pixels(strata, allocate(total, strata.square_metres, strata.counts.sum(0)), generator):
        placed = shapely.points(owner.grid.to_world(pixels[:, 1:] + 0.5))
        points.append(reproject_shapes(placed, owner.grid.world_crs, maps.maps[0].grid.world_crs))
        classes.append(pixels[:, 0])
    order = generator.permutation(sum(map(len, classes)))  # so that the order does not give the class away
    shuffled = np.concatenate(classes)[order]
    return Sample(
        np.concatenate(points)[order], shuffled, strata.make_checks(range(1, len(order) + 1), shuffled.tolist())
    )


def sample_rows(sample: Sample, maps: ClassMaps, strata: Strata) -> Rows:
    """Return a table of each class's mapped area and its number of points."""
    hectares = strata.square_metres / SQUARE_METRES_PER_HECTARE
    columns = maps.classes.names, hectares, np.bincount(sample.classes, minlength=len(hectares))
    rows = [
        [name, format_hectares(area, hectares.max()), f'{count:,}'] for name, area, count in zip(*columns, strict=True)
    ]
    return [['class', 'mapped, ha', 'points'], *rows]


def write_sample(sample: Sample, maps: ClassMaps, path: Path) -> None:
    """Write the points with the fields id, class and map_check. The class is left empty."""
    crs, numbers, points = maps.maps[0].grid.world_crs, np.arange(1, len(sample.points) + 1), sample.points
    if (suffix := path.suffix.lower()) != '.gpkg':
        crs, points = DEGREES, reproject_shapes(points, crs, DEGREES)
        if points is None:
            raise InputError(f"The map's CRS gives no longitude and latitude, which {path} must hold. Write a .gpkg.")
    if suffix == '.csv':
        rows = zip(numbers.tolist(), shapely.get_coordinates(points).round(9).tolist(), sample.checks, strict=True)
        header = 'id', 'longitude', 'latitude', 'class', CHECK_FIELD
        write_csv(path, [header, *((number, *place, '', check) for number, place, check in rows)])
        return
    columns, file = [numbers, np.full(len(numbers), '', object), np.array(sample.checks, object)], io.BytesIO()
    options = {'layer': 'sample', 'driver': 'GPKG' if suffix == '.gpkg' else 'GeoJSON', 'crs': crs and crs.to_wkt()}
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', '.*(filename|file) extension')
        pyogrio.raw.write(
            file, shapely.to_wkb(points), columns, ('id', 'class', CHECK_FIELD), geometry_type='Point', **options
        )
    with atomic_path(path) as scratch:
        scratch.write_bytes(file.getvalue())
