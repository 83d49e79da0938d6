import csv
import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
import torch
from affine import Affine
from mmseg.apis import inference_model, init_model
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp

from mmrs import InputError, load_model, predict_scene
from mmrs.geo.writing import RowWriter

from ..helpers import UTM, blocky_labels, environment, painted, read_raster, torchrun, write_raster

LABELS = blocky_labels(70, 90, block=16)
IMAGE = painted(LABELS)


@pytest.fixture
def predict(model, tmp_path):
    def predict(image=IMAGE, profile=UTM, **options):
        source = write_raster(tmp_path / 'scene.tif', image, **profile)
        return read_raster(predict_scene(model, source, tmp_path / 'map.tif', overwrite=True, **options))

    return predict


def test_the_map_is_a_cog_with_class_metadata_on_the_inputs_grid(predict, model, tmp_path):
    image = np.tile(IMAGE, (1, 8, 1))
    image[:, :20] = 0
    labels = predict(image, {**UTM, 'nodata': 0}, probabilities=True, window=64)
    assert (labels[:20] == 255).all() and np.mean(labels[20:] == np.tile(LABELS, (8, 1))[20:]) > 0.8
    with rasterio.open(tmp_path / 'map.tif') as raster:
        assert (raster.crs, raster.transform, raster.nodata) == (UTM['crs'], UTM['transform'], 255)
        assert raster.tags(ns='IMAGE_STRUCTURE')['LAYOUT'] == 'COG' and raster.overviews(1)
        assert [list(raster.colormap(1)[index][:3]) for index in range(3)] == model.palette
        assert [raster.tags()[f'CLASS_{index}'] for index in range(3)] == model.classes
    probabilities = read_raster(tmp_path / 'map.probabilities.tif')
    np.testing.assert_array_equal(probabilities[:, 20:].argmax(0), labels[20:])
    np.testing.assert_allclose(probabilities[:, 20:].sum(0), 1, atol=1e-5)
    assert np.isnan(probabilities[:, :20]).all()


def test_a_compiled_model_makes_the_same_map(cli, tiny, predict, tmp_path, monkeypatch):
    graphs = []

    def backend(graph, inputs):  # the default one would spend minutes in a C++ compiler
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, 'compile', partial(torch.compile, backend=backend))
    predict(probabilities=True)
    cli('predict', tiny.checkpoint, tmp_path / 'scene.tif', '--out', tmp_path / 'c.tif', '--compile', '--probabilities')
    assert graphs
    np.testing.assert_allclose(
        *(read_raster(tmp_path / f'{name}.probabilities.tif') for name in ('c', 'map')), atol=1e-4
    )


def test_control_points_and_world_files(predict, model, tmp_path):
    points = [
        GroundControlPoint(row, column, 400000 + column * 2, 5800000 - row * 2)
        for row, column in ((0, 0), (0, 90), (70, 0))
    ]
    predict(profile={'gcps': points, 'crs': UTM['crs']}, polygons='gpkg')
    with rasterio.open(tmp_path / 'map.tif') as raster:
        assert [(point.row, point.x) for point in raster.gcps[0]] == [(point.row, point.x) for point in points]
        assert raster.gcps[1] == UTM['crs']
    assert pyogrio.read_info(tmp_path / 'map.gpkg')['total_bounds'] == pytest.approx((400000, 5799860, 400180, 5800000))

    (tmp_path / 'plain.pgw').write_text('2\n0\n0\n-2\n101\n499\n')
    with rasterio.open(
        predict_scene(model, write_raster(tmp_path / 'plain.png', IMAGE), tmp_path / 'plain_map.tif')
    ) as raster:
        assert raster.transform == Affine(2, 0, 100, 0, -2, 500)


def test_a_vrt_mosaic_is_one_scene(predict, model, tmp_path):
    for left in (0, 45):
        write_raster(tmp_path / f'{left}.tif', IMAGE[:, :, left : left + 45])
    source = (
        '<SimpleSource><SourceFilename relativeToVRT="1">{0}.tif</SourceFilename><SourceBand>{1}</SourceBand>'
        '<SrcRect xOff="0" yOff="0" {2}/><DstRect xOff="{0}" yOff="0" {2}/></SimpleSource>'
    )
    bands = ''.join(
        f'<VRTRasterBand dataType="Byte" band="{band}">'
        + ''.join(source.format(left, band, 'xSize="45" ySize="70"') for left in (0, 45))
        + '</VRTRasterBand>'
        for band in (1, 2, 3)
    )
    (tmp_path / 'mosaic.vrt').write_text(f'<VRTDataset rasterXSize="90" rasterYSize="70">{bands}</VRTDataset>')
    np.testing.assert_array_equal(
        read_raster(predict_scene(model, tmp_path / 'mosaic.vrt', tmp_path / 'mosaic.tif')), predict()
    )


def read_areas(path):
    with path.open(encoding='utf-8-sig') as file:
        return {row['class']: float(row['area_m2']) for row in csv.DictReader(file)}


def test_polygons_areas_and_preview_agree_with_the_map(predict, model, tmp_path):
    labels = predict(polygons='gpkg', areas=True, preview=True)
    expected = dict(zip(model.classes, np.bincount(labels.ravel()) * 0.25, strict=True))
    assert read_areas(tmp_path / 'map.areas.csv') == expected
    _, _, shapes, (_, names, _, _) = pyogrio.raw.read(tmp_path / 'map.gpkg')
    assert {name: shapely.area(shapely.from_wkb(shapes[names == name])).sum() for name in model.classes} == expected
    assert read_raster(tmp_path / 'map.preview.png').std() > 0
    predict(polygons='geojson')
    assert pyogrio.read_info(tmp_path / 'map.geojson')['total_bounds'][:2] == pytest.approx((13.532, 52.341), abs=0.002)


@pytest.mark.parametrize(
    ('crs', 'transform', 'square_metres'),
    [
        ('EPSG:4326', Affine(1e-5, 0, 10, 0, -1e-5, 60), 0.558 * 1.1141),  # the lengths of a degree at 60 degrees north
        ('EPSG:3857', Affine(1, 0, 0, 0, -1, 8399738), 0.2509),
        ('EPSG:2263', Affine(1, 0, 1e6, 0, -1, 2e5), 0.3048**2),
    ],
)
def test_areas_are_true_square_metres_in_any_crs(predict, tmp_path, crs, transform, square_metres):
    predict(profile={'crs': crs, 'transform': transform}, areas=True)
    assert sum(read_areas(tmp_path / 'map.areas.csv').values()) == pytest.approx(LABELS.size * square_metres, rel=0.002)


def test_class_names_are_escaped_against_csv_formulas(tiny, tmp_path):
    model = load_model(tiny.checkpoint)
    model.card.classes[:] = ['=1+1', '道路, "wide"', 'plain']
    predict_scene(model, write_raster(tmp_path / 'scene.tif', IMAGE, **UTM), tmp_path / 'map.tif', areas=True)
    assert list(read_areas(tmp_path / 'map.areas.csv')) == ["'=1+1", '道路, "wide"', 'plain']


def test_other_band_counts_and_dtypes_need_a_flag(predict):
    expected, four_bands = predict(), np.concatenate((IMAGE[::-1], IMAGE[:1] * (LABELS > 0)))
    with pytest.raises(InputError, match=r'4 bands.*--bands 1,2,3'):
        predict(four_bands)
    np.testing.assert_array_equal(predict(four_bands, bands=[3, 2, 1]), expected)  # dark infrared is not nodata
    with pytest.raises(InputError, match=r'uint16.*--input-range'):
        predict(IMAGE.astype(np.uint16) * 16)
    np.testing.assert_array_equal(predict(IMAGE.astype(np.uint16) * 16, input_range=(0, 255 * 16)), expected)


def test_bands_tagged_blue_green_red_are_put_in_order(predict, model, tmp_path):
    with rasterio.open(write_raster(tmp_path / 'bgr.tif', IMAGE[::-1], photometric='minisblack'), 'r+') as raster:
        raster.colorinterp = [ColorInterp.blue, ColorInterp.green, ColorInterp.red]
    np.testing.assert_array_equal(
        read_raster(predict_scene(model, tmp_path / 'bgr.tif', tmp_path / 'bgr_map.tif')), predict()
    )


def test_another_resolution_warns_and_can_be_resampled(cli, predict, tiny, tmp_path):
    fine = {'crs': UTM['crs'], 'transform': Affine(0.5 / 3, 0, 400000, 0, -0.5 / 3, 5800000)}
    expected, image = predict(), IMAGE.repeat(3, 1).repeat(3, 2)
    resampled = predict(image, fine, resample=True)
    assert resampled.shape == (210, 270) and np.mean(resampled[1::3, 1::3] == expected) > 0.97
    printed = cli('predict', tiny.checkpoint, tmp_path / 'scene.tif', '--out', tmp_path / 'other.tif')
    assert '0.167 m' in printed and '--resample' in printed


@pytest.mark.parametrize('options', [{'tta': 'all'}, {'batch_size': 1}, {'window': 48, 'overlap': 30}])
def test_options_give_nearly_the_same_map(predict, options):
    assert np.mean(predict(**options) == predict()) > 0.9


@pytest.mark.parametrize('tta', [(), ('--tta',), ('--tta-all',)])
def test_predict_and_test_give_identical_labels(cli, tiny, tmp_path, tta):
    cli('test', tiny.config, tiny.checkpoint, '--work-dir', tmp_path, '--out', tmp_path / 'tested', *tta)
    cli('predict', tiny.checkpoint, tiny.source / 'images/val', '--out', tmp_path / 'predicted', *tta)
    for scene in ('val0', 'val1', 'val2'):
        np.testing.assert_array_equal(
            read_raster(tmp_path / f'tested/{scene}.png'), read_raster(tmp_path / f'predicted/{scene}.tif')
        )


def test_mmsegs_api_agrees_on_a_file_and_its_bgr_array(predict, tiny, tmp_path):
    window = IMAGE[:, :32, :32]
    expected, stock = predict(window), init_model(tiny.config, str(tiny.checkpoint), 'cpu')
    for image in (str(tmp_path / 'scene.tif'), window[::-1].transpose(1, 2, 0)):
        np.testing.assert_array_equal(inference_model(stock, image).pred_sem_seg.data[0], expected)


def test_a_model_from_mmsegs_loaders_keeps_its_band_order(predict, tiny, tmp_path):
    """The same network, as if it had been trained on OpenCV's BGR with no conversion."""
    content = torch.load(tiny.checkpoint, weights_only=True)
    content['meta'] = {'model': content['meta']['model'], 'dataset_meta': {'classes': ['a', 'b', 'c']}}
    torch.save(content, tmp_path / 'stock.pth')
    source = write_raster(tmp_path / 'swapped.tif', IMAGE[::-1])
    np.testing.assert_array_equal(
        read_raster(predict_scene(tmp_path / 'stock.pth', source, tmp_path / 'swapped_map.tif')), predict()
    )


def test_a_rerun_skips_finished_scenes_and_a_bad_file_fails_alone(cli, tiny, tmp_path):
    for name in ('a.tif', 'a.png', 'deeper/c.tif'):
        write_raster(tmp_path / name, IMAGE)
    (tmp_path / 'b.tif').write_bytes((tmp_path / 'a.tif').read_bytes()[:9000])
    args = ('predict', tiny.checkpoint, tmp_path, '--out', tmp_path / 'maps')
    printed = cli.fails(*args)
    assert 'b.tif cannot be read' in printed and printed.count('Wrote') == 3
    expected = [name + end for name in ('a_png.tif', 'a_tif.tif', 'c.tif') for end in ('', '.aux.xml')]
    assert sorted(path.name for path in (tmp_path / 'maps').rglob('*.*')) == expected
    (tmp_path / 'b.tif').unlink()
    assert cli(*args, '--preview').count('Skipped') == 3 and (tmp_path / 'maps/a_png.preview.png').exists()
    assert cli.fails(*args, '--overlap', 2).count('--overwrite') == 3
    assert 'the input itself' in cli.fails(
        'predict', tiny.checkpoint, tmp_path / 'a.tif', '--out', tmp_path / 'a.tif', '--overwrite'
    )


def test_a_failed_write_leaves_nothing(predict, tmp_path, monkeypatch):
    def raise_disk_full(self, rows):
        raise OSError('No space left on device')

    monkeypatch.setattr(RowWriter, 'append', raise_disk_full)
    with pytest.raises(OSError, match='No space'):
        predict(probabilities=True)
    assert [path.name for path in tmp_path.iterdir()] == ['scene.tif']


@pytest.mark.slow
def test_a_killed_run_leaves_no_map(cli, tiny, tmp_path):
    source, out = write_raster(tmp_path / 'scene.tif', np.tile(IMAGE, (1, 12, 9))), tmp_path / 'maps'
    args = ['predict', tiny.checkpoint, source, '--out', out]
    process = subprocess.Popen([sys.executable, '-m', 'mmrs', *args, '--tta-all'], env=environment())
    while process.poll() is None and not list(out.glob('.*')):
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert all(name.startswith('.') and name.endswith('.partial') for name in os.listdir(out))
    cli(*args, '--window', 256)
    assert sorted(os.listdir(out)) == ['scene.tif', 'scene.tif.aux.xml']


@pytest.mark.slow
def test_ranks_share_the_scenes_and_continue_after_a_failure(tiny, predict, tmp_path):
    large = np.tile(IMAGE, (1, 4, 3))
    for name, image in (('b', IMAGE), ('c', IMAGE), ('d', large)):
        write_raster(tmp_path / f'in/{name}.tif', image)
    (tmp_path / 'in/a.tif').write_text('no image')
    result = torchrun('-m', 'mmrs', 'predict', tiny.checkpoint, tmp_path / 'in', '--out', tmp_path / 'out')
    assert result.returncode != 0 and result.stdout.count('Wrote') == 3 and 'Skipped' not in result.stdout
    assert sorted(os.listdir(tmp_path / 'out')) == [f'{name}.tif{end}' for name in 'bcd' for end in ('', '.aux.xml')]
    assert 'Predicted a shard' in result.stdout
    np.testing.assert_array_equal(read_raster(tmp_path / 'out/d.tif'), predict(large))


@pytest.mark.parametrize(
    ('name', 'error', 'options'),
    [
        ('RGB.byte.tif', None, {}),
        ('cog_rgb_mask.tif', None, {}),
        ('cogeo.tif', None, {}),
        ('RGBA.uint16.tif', '--input-range', {'input_range': (0, 10000)}),
        ('all-nodata.tif', '--input-range', {'input_range': (0, 10000)}),
        ('float_raster_with_nodata.tif', '--bands', {'bands': [1, 1, 1], 'input_range': (0, 1)}),
        ('rotated.tif', '--bands', {'bands': [1, 1, 1]}),
    ],
)
def test_real_geotiffs(real_data, model, tmp_path, name, error, options):
    source = real_data / 'geotiff' / name
    if error:
        with pytest.raises(InputError, match=error):
            predict_scene(model, source, tmp_path / 'map.tif')
    predict_scene(model, source, tmp_path / 'map.tif', window=256, preview=True, areas=True, **options)
    with rasterio.open(source) as scene, rasterio.open(tmp_path / 'map.tif') as labels:
        assert (labels.shape, labels.transform, labels.crs) == (scene.shape, scene.transform, scene.crs)
        np.testing.assert_array_equal(labels.read(1) != 255, scene.dataset_mask() > 0)
