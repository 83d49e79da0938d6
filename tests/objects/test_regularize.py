"""Squaring the outlines of objects."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from shapely import affinity

from mmrs.datasets.terraces import draw_terraces
from mmrs.geo import regularize as module
from mmrs.geo.objects import label_regions
from mmrs.geo.polygonize import polygonize_rows
from mmrs.geo.regularize import regularize

from .shapes import object_blocks, to_ids

seeds, angles, offsets = st.integers(0, 1 << 30), st.floats(0, 180), st.floats(0, 1)


def square(ids, side=256, **options):
    """Return the raw and the squared polygons, in the same order, after checking all that always holds."""
    rows = list(polygonize_rows(object_blocks(ids, side)))
    raw = sorted((region for regions, _ in rows for region in regions), key=lambda region: region.object_id)
    found = [region for batch in regularize(rows, ids.shape, **options) for region in batch]
    found.sort(key=lambda region: region.object_id)
    assert [region.object_id for region in found] == [region.object_id for region in raw]
    before, after = (np.array([region.shape for region in each], object) for each in (raw, found))
    assert shapely.is_valid(after).all() and (shapely.get_type_id(after) == shapely.GeometryType.POLYGON).all()
    assert shapely.union_all(after).area == pytest.approx(shapely.area(after).sum(), abs=1e-6)
    assert (
        shapely.area(shapely.intersection(before, after)) >= 0.85 * shapely.area(shapely.union(before, after))
    ).all()
    first, second = shapely.STRtree(before).query(before, 'touches')
    assert shapely.intersects(after[first], after[second]).all()
    return before, after


def draw(shapes, angle, offset=0, side=200):
    placed = [
        affinity.translate(affinity.rotate(shape, angle, (0, 0)), side / 2 + offset, side / 2) for shape in shapes
    ]
    ids = to_ids(placed, (side, side))
    regions = label_regions(ids)[0]
    return np.where(np.bincount(regions.ravel())[regions] > 2, ids, 0)  # a corner pixel may hang on by its own corner


def list_turns(polygon):
    points = shapely.get_coordinates(polygon.exterior)
    edges = np.diff(points[:, 0] + 1j * points[:, 1])
    return np.abs(np.degrees(np.angle(edges / np.roll(edges, 1))))


@given(seed=seeds, sigma=st.floats(0, 5), side=st.sampled_from([16, 50, 256]), batch=st.sampled_from([1, 512]))
def test_any_objects_stay_valid_apart_in_touch_and_near_their_pixels(seed, sigma, side, batch):
    generator, size = np.random.default_rng(seed), int(10 + 12 * sigma)
    classes = ndimage.gaussian_filter(generator.normal(size=(4, 2 * size, size)), (0, sigma, sigma)).argmax(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, '_MIN_BATCH', batch)
        square(label_regions(classes)[0].astype(np.int32), side)


@settings(max_examples=60)
@given(width=st.floats(10, 120), height=st.floats(10, 120), angle=angles, offset=offsets)
def test_a_rotated_rectangle_has_four_right_angles(width, height, angle, offset):
    _, (polygon,) = square(draw([shapely.box(-width / 2, -height / 2, width / 2, height / 2)], angle, offset))
    np.testing.assert_allclose(list_turns(polygon), [90] * 4, atol=0.1)


@settings(max_examples=60)
@given(
    widths=st.lists(st.floats(12, 30), min_size=2, max_size=5),
    depth=st.floats(14, 40),
    rows=st.integers(1, 2),
    angle=angles,
    offset=offsets,
)
def test_terraced_houses_have_four_corners_each_and_share_their_walls(widths, depth, rows, angle, offset):
    walls = np.cumsum([0, *widths]) - sum(widths) / 2
    houses = [
        house for row in range(rows) for house in shapely.box(walls[:-1], (row - 1) * depth, walls[1:], row * depth)
    ]
    _, polygons = square(draw(houses, angle, offset), side=64)
    assert len(polygons) == len(houses) and shapely.coverage_is_valid(polygons)
    for polygon in polygons:
        np.testing.assert_allclose(list_turns(polygon), [90] * 4, atol=0.1)
    block = shapely.union_all(polygons)
    assert block.area == pytest.approx(block.convex_hull.area, rel=1e-3) and not block.interiors


@given(radius=st.floats(8, 60), ratio=st.floats(0.5, 1), angle=angles, offset=offsets)
def test_a_round_object_stays_round(radius, ratio, angle, offset):
    (raw,), (polygon,) = square(draw([affinity.scale(shapely.Point(0, 0).buffer(radius, 32), 1, ratio)], angle, offset))
    assert len(list_turns(polygon)) > 5 and polygon.hausdorff_distance(raw) < 2


@given(angle=angles)
def test_a_wing_a_courtyard_and_a_slanted_wall_are_kept(angle):
    wing = shapely.box(-90, -40, -10, 40).difference(shapely.box(-50, 0, 0, 50))
    court = shapely.box(0, -90, 80, -10).difference(shapely.box(25, -65, 55, -35))
    slanted = shapely.Polygon([(10, 10), (90, 10), (50, 70), (10, 70)])
    _, polygons = square(draw([wing, court, slanted], angle, side=280))
    assert (shapely.get_num_coordinates(polygons) == [7, 10, 5]).all()
    assert sorted(list_turns(polygons[2])) == pytest.approx([56.3, 90, 90, 123.7], abs=1.5)


def test_the_angles_are_right_on_the_ground_where_pixels_are_oblong():
    house = affinity.scale(affinity.rotate(shapely.box(-30, -20, 30, 20), 30), 2, 1)
    _, (polygon,) = square(draw([house], 0), to_metres=np.diag([0.15, -0.3]))
    np.testing.assert_allclose(list_turns(affinity.scale(polygon, 0.5, 1)), [90] * 4, atol=0.1)


def test_squaring_in_batches_holds_few_objects_and_loses_no_corner(monkeypatch):
    ids = label_regions(np.vstack([to_ids(draw_terraces(300, 5)[1], (300, 300))] * 4))[0].astype(np.int32)
    _, whole = square(ids)
    sizes, start = [], module._Batch.__init__
    monkeypatch.setattr(module, '_MIN_BATCH', 1)
    monkeypatch.setattr(module._Batch, '__init__', lambda self, *args: sizes.append(len(args[0])) or start(self, *args))
    _, streamed = square(ids, 64)
    assert max(sizes) < len(whole) / 2
    assert shapely.get_num_coordinates(streamed).sum() <= 1.03 * shapely.get_num_coordinates(whole).sum()
    assert shapely.total_bounds(streamed).tolist() == [0, 0, 300, 1200]
