"""``--confidence``, against the probabilities of the same map."""

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

from mmrs import predict_scene
from mmrs.geo.pixel_grid import transform_shapes
from mmrs.inference.predictor import ScenePredictor

from ..helpers import UTM, blocky_labels, painted, read_raster, write_area, write_raster


@pytest.fixture(scope='module')
def scene(tmp_path_factory):
    """Synthetic, with nodata at the left, and a patch of a colour between the classes' in a second block."""
    pixels = painted(blocky_labels(200, 700, block=100))
    pixels[:, 64:128, 576:640], pixels[:, :, :70] = np.array([120, 120, 40])[:, None, None], 0
    return write_raster(tmp_path_factory.mktemp('scene') / 'scene.tif', pixels, nodata=0, **UTM)


def read_review(path):
    _, _, shapes, (_, names, areas, confidence) = pyogrio.raw.read(path)
    bounds = shapely.bounds(transform_shapes(shapely.from_wkb(shapes), ~UTM['transform'])).round().astype(int)
    return [np.s_[top:bottom, left:right] for left, top, right, bottom in bounds], names, areas, confidence


@pytest.mark.parametrize('has_area', [False, True])
def test_the_confidence_is_the_top_probability_and_the_worst_squares_come_first(model, scene, tmp_path, has_area):
    area = write_area(tmp_path / 'area.gpkg', shapely.box(30, 20, 690, 190)) if has_area else None
    out = predict_scene(model, scene, tmp_path / 'map.tif', confidence=True, probabilities=True, area=area, overlap=0)
    labels, top = read_raster(out), read_raster(tmp_path / 'map.probabilities.tif').max(0)
    with rasterio.open(tmp_path / 'map.confidence.tif') as raster:
        assert (raster.dtypes, raster.nodata, raster.transform) == (('uint8',), 255, UTM['transform'])
        percent = raster.read(1)
    np.testing.assert_array_equal(percent == 255, labels == 255)
    assert np.nanmax(np.abs(percent - 100 * top)) < 0.75

    squares = [np.s_[y : y + 64, x : x + 64] for y in range(0, 200, 64) for x in range(0, 700, 64)]
    doubts = sorted((np.nansum(1 - top[square]) for square in squares if (labels[square] != 255).any()), reverse=True)
    places, names, areas, confidence = read_review(tmp_path / 'map.review.gpkg')
    assert len(places) == np.ceil(0.05 * len(doubts)) > 1 and places[0] == np.s_[64:128, 576:640]
    np.testing.assert_allclose([np.nansum(1 - top[place]) for place in places], doubts[: len(places)], rtol=0.02)
    np.testing.assert_allclose(confidence, [np.nanmean(top[place]) for place in places], atol=0.005)
    np.testing.assert_allclose(areas, [labels[place].size / 4 for place in places])
    assert list(names) == [model.classes[np.bincount(labels[place].ravel())[:255].argmax()] for place in places]


def test_a_lost_review_is_made_again_without_the_network(model, scene, tmp_path, monkeypatch):
    options = {'out': tmp_path / 'map.tif', 'confidence': True, 'overlap': 0}
    predict_scene(model, scene, **options)
    places = read_review(tmp_path / 'map.review.gpkg')[0]
    (tmp_path / 'map.review.gpkg').unlink()
    monkeypatch.delattr(ScenePredictor, '_predict_shard')
    predict_scene(model, scene, **options)
    assert read_review(tmp_path / 'map.review.gpkg')[0] == places


def test_a_rerun_on_a_folder_does_not_take_its_own_outputs_for_imagery(cli, tiny, tmp_path):
    write_raster(tmp_path / 'a.tif', painted(blocky_labels(40, 40)), **UTM)
    words = 'predict', tiny.checkpoint, tmp_path, '--out', tmp_path / 'maps', '--confidence'
    cli(*words)
    printed = cli(*words)
    assert printed.count('Skipped') == 1 and 'review' not in printed and 'Wrote' not in printed
    assert sorted(path.name for path in (tmp_path / 'maps').iterdir()) == [
        'a.confidence.tif',
        'a.review.gpkg',
        'a.tif',
        'a.tif.aux.xml',
    ]
