"""Inputs whose meaning lies in their metadata, each checked against its right result."""

import csv
import json
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

from ..helpers import read_raster
from . import cases

HERE = Path()
ONE_ROOF = {'ground': 3840, 'roof': 256}


def roof_shapes(path):
    meta, _, geometries, columns = pyogrio.raw.read(path)
    return shapely.from_wkb(geometries)[columns[list(meta['fields']).index('class')] == 'roof']


def roof_area(path):
    with Path(path).open() as file:
        return next(
            (int(row['pixels']), float(row['area_m2'])) for row in csv.DictReader(file) if row['class'] == 'roof'
        )


def by_class(metrics):
    return {name: values['IoU'] for name, values in metrics['protocols']['all_classes']['classes'].items()}


@pytest.mark.parametrize(
    ('case', 'flags', 'expected'),
    [
        ('control_points', '--images points.tif --labels roofs.gpkg', {'background': 4032, 'roof': 64}),
        ('world_file', '--images sheet.png --labels roofs.shp', {'background': 3840, 'roof': 256}),
        ('antimeridian', '--images utm.tif --labels utm.geojson', {'background': 1024**2 - 400, 'roof': 400}),
        ('antimeridian', '--images degrees.tif --labels degrees.geojson', {'background': 3896, 'roof': 200}),
        ('smoothed_mask', '--images photo.png --labels mask.png', {'background': 2834, 'foreground': 1262}),
        ('mask_depths', '--images photo.png --labels one_bit.png', {'background': 3072, 'one_bit': 1024}),
        ('mask_depths', '--images photo.png --labels sixteen_bits.png', {'background': 3072, 'sixteen_bits': 1024}),
        ('mask_depths', '--images photo.png --labels black_paint.png', {'background': 3072, 'black_paint': 1024}),
        (
            'mask_depths',
            '--images photo.png --labels two_paints.png',
            {'background': 2048, 'colour_000000': 1024, 'colour_ff0000': 1024},
        ),
        (
            'mask_depths',
            '--images photo.png --labels two_paints.png --ignore transparent',
            {'ignore': 2048, 'background': 1024, 'two_paints': 1024},
        ),
        ('label_studio', '--images images --labels project.json', {'background': 3584, 'roof': 512}),
        ('label_studio', '--images images --labels brush', {'background': 1024, 'roof': 1024, 'water': 2048}),
        ('label_studio', '--images images --labels .', {'background': 1024, 'roof': 1024, 'water': 2048}),
        ('xyz_tiles', '--images images --labels labels', {'class_0': 254_464, 'class_1': 7680}),
        (
            'reference_points',
            '--images site.tif --labels points.csv --uncovered ignore --line-width 1',
            {'crop': 3, 'water': 2, 'ignore': 4091},
        ),
    ],
)
def test_prepared_pixel_counts(desk, case, flags, expected):
    getattr(cases, case)(HERE)
    assert desk.prepare(flags).counts() == expected


def test_classes_in_another_order(desk):
    cases.classes_in_another_order(HERE)
    desk.prepare('--images site.tif --labels roofs.gpkg --classes other.csv', 'other')
    checkpoint = desk.prepare('--images site.tif --labels roofs.gpkg --classes one.csv').train(15)
    expected = by_class(desk.test(checkpoint, 'data', work='one'))
    assert min(expected.values()) > 60
    assert by_class(desk.test(checkpoint, 'other', work='two')) == expected
    assert 'background, roof' in desk.printed and 'roof, background' in desk.printed
    desk.predict(f'{checkpoint} site.tif', 'maps/site.tif')
    assert by_class(desk.evaluate('maps', 'other')) == expected

    desk.run('compare first=one second=two third=scores --out compared')
    comparison = json.loads(Path('compared/comparison.json').read_bytes())
    assert [row['classes']['roof']['IoU']['mean'] for row in comparison['rows']] == [expected['roof']] * 3


def test_map_on_another_grid(desk):
    cases.map_on_another_grid(HERE)
    desk.prepare('--images site.tif --labels mask.tif')
    assert [desk.evaluate(folder)['mIoU'] for folder in ('south_up', 'larger')] == [100, 100]
    assert 'does not lie on scene site' in desk.error('evaluate elsewhere data --split train --out far')


def test_white_on_black_maps(desk):
    cases.white_on_black_maps(HERE)
    assert desk.prepare('--images site.tif --labels roofs.gpkg').evaluate('maps')['mIoU'] == 100
    assert '255 was read as roof' in desk.printed
    assert desk.evaluate('maps', flags='--no-codes')['mIoU'] == 50 and '1,024 labelled pixels' in desk.printed


def test_sentinel2_offset(desk):
    cases.sentinel2_offset(HERE)
    for product in HERE.glob('*/*.SAFE'):
        for name in ('HTML/banner_1.png', 'HTML/star_bg.jpg', 'S2A_MSIL2A-ql.jpg'):
            cases.write_picture(product / name)
    checkpoint = desk.prepare('--images 2021 --labels cover.tif').train()
    np.testing.assert_array_equal(desk.probabilities(f'{checkpoint} 2021'), desk.probabilities(f'{checkpoint} 2024'))
    assert '-1000' in desk.printed and 'passed over' not in desk.printed
    for years in ('2021 2024', '2024 2021'):
        scenes = desk.prepare(f'--images {years} --labels cover.tif').manifest['splits']['train']
        assert [scene['band_mean'] for scene in scenes] == [[450, 550, 400, 1850]] * 2


def test_scale_tags(desk):
    cases.scale_tags(HERE)
    checkpoint = desk.prepare('--images images/a.tif --labels mask.tif').train()
    expected = desk.probabilities(f'{checkpoint} images/a.tif')
    np.testing.assert_array_equal(desk.probabilities(f'{checkpoint} images/b.tif'), expected)
    desk.prepare('--images images --labels mask.tif')
    np.testing.assert_array_equal(desk.image('a'), desk.image('b'))
    assert 'b.tif declares scale 0.0002 and offset 0.1' in desk.printed


@pytest.mark.parametrize('folder', ['described', 'tagged'])
def test_described_band_order(desk, folder):
    cases.described_band_order(HERE)
    assert desk.prepare(f'--images {folder} --labels mask.tif').manifest['band_mean'] == [1000, 2000, 3000, 4000]
    checkpoint = desk.prepare('--images described/a.tif --labels mask.tif').train()
    expected = desk.probabilities(f'{checkpoint} described/a.tif')
    np.testing.assert_array_equal(desk.probabilities(f'{checkpoint} {folder}/b.tif'), expected)


def test_bands_chosen_in_training(desk):
    cases.bands_chosen_in_training(HERE)
    checkpoint = desk.prepare('--images ortho.tif --labels mask.tif --bands 4,1,2').train()
    expected = desk.probabilities(f'{checkpoint} ortho.tif --bands 4,1,2')
    for source in ('ortho.tif', 'data/img_dir/train/ortho.tif'):
        np.testing.assert_array_equal(desk.probabilities(f'{checkpoint} {source}'), expected)
        assert 'warning' not in desk.printed
    desk.predict(f'{checkpoint} ortho.tif --bands 1,2,3')
    assert 'warning' in desk.printed and '--bands 4,1,2' in desk.printed


@pytest.mark.parametrize(('trained', 'other'), [('decibels', 'linear'), ('linear', 'decibels')])
def test_radar_units(desk, trained, other):
    cases.radar_units(HERE)
    assert 'are unlike those' in desk.prepare('--images images --labels mask.tif').printed
    checkpoint = desk.prepare(f'--images images/{trained}.tif --labels mask.tif').train()
    desk.predict(f'{checkpoint} images/{trained}.tif')
    assert 'warning' not in desk.printed
    desk.predict(f'{checkpoint} images/{other}.tif')
    assert 'warning' in desk.printed and 'the map may be poor' in desk.printed


def test_mixed_resolutions(desk):
    cases.mixed_resolutions(HERE)
    desk.prepare('--images images --labels masks')
    assert '0.1 m in images/drone.tif; 1 m in images/plane.tif' in desk.printed
    assert desk.manifest['resolution'] == pytest.approx(0.1)


@pytest.mark.parametrize('flags', ['', '--config red.py', '--config old.py'])
def test_old_checkpoint(desk, flags):
    cases.old_checkpoint(HERE)
    assert desk.predict(f'old.pth ortho.tif {flags}') == ONE_ROOF and 'warning' not in desk.printed


def test_resizing_checkpoint(desk):
    cases.resizing_checkpoint(HERE)
    assert desk.predict('red.pth photo.png')['roof'] == 3580 and not read_raster('m.tif')[150:, 150:].any()
    assert desk.predict('red.pth photo.png --window 64')['roof'] == 3880
    assert 'has Resize to 64 x 64, which mmrs leaves out' in desk.printed


def test_control_points(desk):
    cases.control_points(HERE)
    desk.run('predict red.pth points.tif sensor.tif --out maps --polygons geojson')
    (roof,) = roof_shapes('maps/sensor.geojson')
    assert (roof.centroid.x, roof.centroid.y) == pytest.approx((15, 45), abs=1e-6)
    desk.predict('red.pth points.tif --polygons gpkg')
    (roof,) = roof_shapes('m.gpkg')
    assert roof.centroid.distance(shapely.Point(500_320, 4_999_680)) < 3
    assert cases.in_degrees(roof).hausdorff_distance(roof_shapes('maps/points.geojson')[0]) < 1e-7


def test_world_file(desk):
    cases.world_file(HERE)
    desk.predict('red.pth sheet.png --polygons geojson --areas')
    with rasterio.open('m.tif') as raster:
        assert raster.crs.to_epsg() == 32633
    assert roof_area('m.areas.csv') == (256, 64)
    assert roof_shapes('m.geojson')[0].hausdorff_distance(cases.in_degrees(cases.box(4, 4, 8))) < 1e-7
    Path('sheet.prj').unlink()
    assert '--polygons gpkg' in desk.error('predict red.pth sheet.png --out other.tif --polygons geojson')
    Path('sheet.pgw').unlink()
    desk.predict('red.pth sheet.png --polygons geojson')
    assert 'holds columns and rows, not degrees' in desk.printed


def test_antimeridian(desk):
    cases.antimeridian(HERE)
    assert desk.prepare('--images degrees.tif --labels degrees.geojson').manifest['resolution'] == pytest.approx(
        10.86, 1e-3
    )
    desk.predict('red.pth degrees.tif --areas --polygons geojson')
    assert roof_area('m.areas.csv')[1] == pytest.approx(53_793, abs=1)
    roofs = roof_shapes('m.geojson')
    assert np.abs(shapely.bounds(roofs)[:, ::2]).max() <= 180 and shapely.area(roofs).sum() == pytest.approx(456e-8)
    assert desk.predict('red.pth degrees.tif --area degrees.geojson') == {'roof': 200}


def test_other_raster_formats(desk):
    cases.other_raster_formats(HERE)
    assert desk.predict('red.pth sheets --mosaic') == {'ground': 7680, 'roof': 512}
    assert read_raster('m.tif').shape == (64, 128)
    for name in ('ortho.gpkg', 'ortho.nc', 'sheets/b.img'):
        assert desk.predict(f'red.pth {name}') == ONE_ROOF and 'warning' not in desk.printed
        np.testing.assert_array_equal(read_raster('m.tif'), cases.roofs((8, 8, 16))[0] > 128)
    assert len(desk.prepare('--images cube.dat --labels mask.tif').manifest['bands']) == 200


def test_overlapping_tiles(desk):
    cases.overlapping_tiles(HERE)
    assert [desk.predict(f'red.pth tiles --mosaic {flags}')['roof'] for flags in ('', '--area district.gpkg')] == [
        400
    ] * 2


def test_xyz_tiles(desk):
    cases.xyz_tiles(HERE)
    assert desk.predict('red.pth images --mosaic')['roof'] == 7680
    with rasterio.open('m.tif') as raster:
        assert (raster.shape, raster.crs.to_epsg()) == ((512, 512), 3857)
        (longitude,), (latitude,) = cases.move_points(
            raster.crs, cases.DEGREES, [raster.bounds.left], [raster.bounds.top]
        )
    assert longitude == pytest.approx(141_994 / 2**18 * 360 - 180)
    assert latitude == pytest.approx(np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * 94_299 / 2**18)))))


def test_reference_points(desk):
    cases.reference_points(HERE)
    desk.prepare('--images site.tif --labels points.csv --uncovered ignore --line-width 1')
    assert desk.evaluate('maps')['OA'] == pytest.approx(80)


def test_feet_and_mercator(desk):
    cases.feet_and_mercator(HERE)
    for name, square_metres in (('feet', 38.65), ('mercator', 104.35)):
        desk.predict(f'red.pth {name}.tif --areas')
        assert roof_area('m.areas.csv') == (416, pytest.approx(square_metres, abs=0.01))
        assert desk.predict(f'red.pth {name}.tif --min-area 5')['roof'] == 400


def test_palette_photo(desk):
    cases.palette_photo(HERE)
    assert desk.predict('red.pth photo.png') == ONE_ROOF


def test_onnx_in_batches(desk):
    pytest.importorskip('onnxruntime')
    cases.onnx_in_batches(HERE)
    checkpoint = desk.prepare('--images ortho.tif --labels mask.tif --bands 3,1').train()
    desk.run(f'export {checkpoint} --out m.onnx --window 96')
    expected = desk.probabilities(f'{checkpoint} ortho.tif --window 96 --overlap 16 --engine torch')
    np.testing.assert_allclose(desk.probabilities('m.onnx ortho.tif --batch-size 8 --overlap 16'), expected, atol=1e-5)
