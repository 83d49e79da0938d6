"""Placing pixels by GCPs, RPCs, names and across the antimeridian, against GDAL's own warper."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.rpc import RPC
from rasterio.warp import reproject, transform

from mmrs import InputError
from mmrs.geo.footprints import Footprints
from mmrs.geo.pixel_grid import DEGREES, EQUATOR, PixelGrid
from mmrs.geo.raster import read_grid
from mmrs.geo.vectors import Rasterizer, VectorIndex
from mmrs.geo.warping import Warper

from ..helpers import blocky_labels, write_raster

UTM, FIJI, MERCATOR = map(CRS.from_epsg, (32633, 32760, 3857))
LABELS = blocky_labels(64, 64, 200, block=4)


def bent_grid(bend):
    marks = range(0, 65, 16)
    points = [
        GroundControlPoint(r, c, 5e5 + 10 * c + r, 5e6 - 10 * r - bend * (c - 32) ** 2) for r in marks for c in marks
    ]
    return PixelGrid(64, 64, crs=UTM, gcps=tuple(points))


def sensor_grid(height=0):
    """Its columns shift with the height, as in an oblique view."""
    one, east, south, up = (
        [sign * float(term == place) for term in range(20)] for place, sign in enumerate((1, 1, -1, 1))
    )
    columns = (np.array(east) + 0.1 * np.array(up)).tolist()
    return PixelGrid(
        64, 64, rpcs=RPC(height, 100, 45, 0.0032, one, south, 31.5, 32, 15, 0.0032, one, columns, 31.5, 32)
    )


def warp(source, target, pixels=LABELS):
    out = np.full((1, *target.shape), 255, np.uint8)
    return Warper(source, target).warp(
        lambda part, size: pixels[part.toslices()][None], target.whole, out, Resampling.nearest, 255
    )[0]


@pytest.mark.parametrize('source', [bent_grid(0.1), sensor_grid(), sensor_grid(800)])
def test_a_warp_from_gcps_or_rpcs_is_gdals(source):
    (x,), (y,) = transform(source.world_crs, UTM, *source.centre[:, None])
    target = PixelGrid(90, 90, Affine(7.7, 0, x - 340, 0, -7.7, y + 340), UTM)
    expected = np.full(target.shape, 255, np.uint8)
    model = {'gcps': source.gcps} if source.gcps else {'rpcs': source.rpcs, 'RPC_HEIGHT': source.rpcs.height_off}
    placed = {'src_crs': source.world_crs, 'dst_crs': UTM, 'dst_transform': target.transform, 'dst_nodata': 255}
    reproject(LABELS, expected, **model, **placed)
    assert np.mean(expected < 255) > 0.5 and np.mean(warp(source, target) == expected) > 0.96


@given(bend=st.floats(-0.2, 0.2), row=st.floats(0, 64), column=st.floats(0, 64))
def test_to_pixels_undoes_to_world(bend, row, column):
    for grid in (bent_grid(bend), sensor_grid(1000 * bend)):
        np.testing.assert_allclose(grid.to_pixels(grid.to_world([(column, row)])), [(column, row)], atol=0.05)


def test_gcps_on_two_lines_or_one():
    points = [GroundControlPoint(row, column, 10 * column, -10 * row) for row in (0, 64) for column in (0, 20, 40, 64)]
    np.testing.assert_allclose(PixelGrid(64, 64, crs=UTM, gcps=tuple(points)).centre, (320, -320), atol=1e-6)
    assert not PixelGrid(64, 64, crs=UTM, gcps=tuple(points[:4])).is_georeferenced


(X,), (Y,) = transform(DEGREES, FIJI, [180], [-16.8])
ACROSS = {
    'east': PixelGrid(64, 64, Affine(1e-3, 0, 179.968, 0, -1e-3, -16.768), DEGREES),
    'west': PixelGrid(64, 64, Affine(1e-3, 0, -180.032, 0, -1e-3, -16.768), DEGREES),
    'utm': PixelGrid(64, 64, Affine(100, 0, X - 3200, 0, -100, Y + 3200), FIJI),
    'mercator': PixelGrid(64, 64, Affine(110, 0, EQUATOR / 2 - 3520, 0, -110, -1_894_000), MERCATOR),
}


def centres_in_degrees(grid):
    """Return each pixel's longitude, from 0 to 360, and its latitude."""
    rows, columns = np.mgrid[: grid.height, : grid.width].reshape(2, -1) + 0.5
    xs, ys = grid.transform.c + grid.transform.a * columns, grid.transform.f + grid.transform.e * rows
    longitudes, latitudes = np.reshape(transform(grid.crs, DEGREES, xs, ys), (2, *grid.shape))
    return longitudes % 360, latitudes


def checkers(grid):
    longitudes, latitudes = centres_in_degrees(grid)
    return np.uint8((longitudes + 0.005) // 0.02 % 7 * 10 + latitudes // 0.02 % 7)


@pytest.mark.parametrize('target', ACROSS)
@pytest.mark.parametrize('source', [*ACROSS, 'globe'])
def test_a_warp_across_the_antimeridian(source, target):
    globe = PixelGrid(20, 72_000, Affine(0.005, 0, -180, 0, -0.005, -16.75), DEGREES)
    source, target = ACROSS.get(source, globe), ACROSS[target]
    if source is globe:
        rows, columns = np.ogrid[:20, :72_000]
        pixels = np.uint8(((columns + 36_000) % 72_000 + 1) // 4 % 7 * 10 + (-16.7525 - 0.005 * rows) // 0.02 % 7)
    else:
        pixels = checkers(source)
    warped = warp(source, target, pixels)
    assert Warper(source, target).coverage == pytest.approx(np.mean(warped < 255), abs=0.04)
    assert np.mean(warped < 255) > 0.8 and np.mean((warped == checkers(target))[warped < 255]) > 0.9
    assert source is globe or Footprints([source]).overlapping(target, 0.5) == [0]


@pytest.mark.parametrize('grid', ACROSS.values(), ids=ACROSS)
@pytest.mark.parametrize(
    'shape',
    [
        shapely.box(179.99, -16.81, 180.02, -16.79),
        shapely.box(179.99, -16.81, -179.98, -16.79),
        shapely.box(179.99, -16.81, 180, -16.79) | shapely.box(-180, -16.81, -179.98, -16.79),
    ],
    ids=['past 180', 'jumping', 'cut'],
)
def test_a_shape_across_the_antimeridian(grid, shape):
    shapes, _ = VectorIndex([(np.array([shape]), DEGREES)], 'shapes').query(grid)
    longitudes, latitudes = centres_in_degrees(grid)
    expected = (abs(longitudes - 180.005) < 0.015) & (abs(latitudes + 16.8) < 0.01)
    np.testing.assert_array_equal(Rasterizer(shapes, np.ones(len(shapes), int)).read(grid.whole), expected)


@pytest.mark.parametrize('grid', [ACROSS['east'], ACROSS['mercator'], bent_grid(0.1), sensor_grid()])
def test_a_box_round_the_world_covers_any_grid(grid):
    shapes, _ = VectorIndex([(np.array([shapely.box(-180, -80, 180, 80)]), DEGREES)], 'world').query(grid)
    assert Rasterizer(shapes, np.ones(len(shapes), int)).read(grid.whole).all()


@pytest.mark.parametrize(
    ('names', 'tile'),
    [
        (['18/141994/94299.png'], (18, 141_994, 94_299)),
        (['18/141994/167844.png', 'tilemapresource.xml'], (18, 141_994, 94_299)),
        (['6/34/22@2x.png', '6/35/22@2x.png'], (6, 34, 22)),
        (['OAM-619212-523272-20.png'], (20, 619_212, 523_272)),
        (['tile_18_141994_94299_mask.png'], (18, 141_994, 94_299)),
        (['y1473_x2218_z12.png'], (12, 2218, 1473)),
        (['12-2218-1473.png', '12-2218-1474.png'], (12, 2218, 1473)),
        (['img_12_512_1024.png', 'img_12_768_1024.png'], None),
        (['12_3_4.png', '12_3_5.png'], None),
        (['2024/06/01.png'], None),
        (['2_10_0_0_512_512.png'], None),
    ],
)
def test_web_tiles_by_their_names(tmp_path, names, tile):
    for name in names:
        write_raster(tmp_path / name, np.zeros((256, 256), np.uint8))
    grid = read_grid(tmp_path / names[0])
    assert grid.is_georeferenced == bool(tile)
    if tile:
        (longitude,), (latitude,) = transform(grid.crs, DEGREES, *grid.centre[:, None])
        position = (longitude + 180) / 360, (1 - np.arcsinh(np.tan(np.radians(latitude))) / np.pi) / 2
        np.testing.assert_allclose(np.array(position) * 2 ** tile[0] - 0.5, tile[1:], atol=1e-5)


def test_tiles_in_degrees_are_not_taken_for_web_mercator(tmp_path):
    (tmp_path / 'tilemapresource.xml').write_text('<TileMap><TileSets profile="geodetic"/></TileMap>')
    assert not read_grid(write_raster(tmp_path / '18/141994/98304.png', np.zeros((256, 256), np.uint8))).has_coordinates


@pytest.mark.parametrize(('text', 'cause'), [('nonsense', 'does not describe a CRS'), (DEGREES.wkt, 'is in degrees')])
def test_a_wrong_prj_is_named(tmp_path, text, cause):
    path = write_raster(tmp_path / 'sheet.png', LABELS)
    Path(path.with_suffix('.pgw')).write_text('1\n0\n0\n-1\n500000\n5000000\n')
    path.with_suffix('.prj').write_text(text)
    with pytest.raises(InputError, match=f'sheet.prj {cause}'):
        read_grid(path)
