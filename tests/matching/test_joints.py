"""Datasets, checkpoints, maps and files that meet in other ways than those of ``cases``."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import torch
from mmengine.runner import Runner
from rasterio.transform import Affine
from scipy.io import netcdf_file

from mmrs.common.config import load_config
from mmrs.engine import SceneRunner, fine_tuning

from ..helpers import NETWORKS, blocky_labels, calibrated, nano, painted, read_raster
from . import cases
from .cases import write_picture, write_raster

HERE = Path()
LABELS = blocky_labels(64, 64, block=16)
IMAGE = painted(LABELS).astype('uint16') * 10
NAMES, CLASSES = np.array(['red', 'green', 'nir']), np.array(['field', 'roof', 'water'])


def write_dataset(desk, out, bands=(0, 1, 2), classes=(0, 1, 2), offset=0, names=CLASSES):
    """Prepare the same scene with its bands and classes in some order. A fourth of either is a new one."""
    pixels, descriptions = np.concatenate((IMAGE, IMAGE[:1] // 2))[list(bands)], np.append(NAMES, 'swir1')[list(bands)]
    about = {
        'descriptions': descriptions.tolist(),
        'scales': [1e-4] * len(bands),
        'offsets': [-offset * 1e-4] * len(bands),
    }
    write_raster(Path(f'{out}_source/site.tif'), pixels + offset, about=about)
    write_raster(Path('mask.tif'), LABELS)
    rows = [f'{np.append(names, "cloud")[value]},{value}' for value in classes]
    Path('classes.csv').write_text('\n'.join(['name,value', *rows]))
    return desk.prepare(f'--images {out}_source --labels mask.tif --classes classes.csv', out)


def pixel_counts(metrics):
    scores = metrics['protocols']['all_classes']
    return {
        (a, b): n
        for a, row in zip(scores['classes'], scores['confusion_matrix'], strict=True)
        for b, n in zip(scores['classes'], row, strict=True)
        if n
    }


def test_a_checkpoint_scores_alike_on_other_bands_units_and_classes(desk):
    checkpoint = write_dataset(desk, 'data').train(10)
    expected = pixel_counts(desk.test(checkpoint, 'data'))
    assert len({predicted for _, predicted in expected}) > 1
    write_dataset(desk, 'other', bands=(3, 2, 0, 1), classes=(2, 3, 0, 1), offset=1000)
    metrics = desk.test(checkpoint, 'other')
    assert pixel_counts(metrics) == expected and 'caveats' not in metrics

    config = load_config('work/tiny.py')  # as mmseg's test.py runs it
    config.test_dataloader.dataset.update(data_root='other', split='train')
    config.update(load_from=checkpoint, work_dir='stock')
    assert Runner.from_cfg(config).test()['mIoU'] == pytest.approx(metrics['mIoU'])

    write_dataset(desk, 'renamed', names=['field', 'building', 'water'])
    (caveat,) = desk.test(checkpoint, 'renamed')['caveats']
    assert 'roof for building' in caveat and 'roof for building' in Path('tested/report.html').read_text()
    write_dataset(desk, 'lacking', bands=(0, 1, 3))
    assert 'red, green, nir, and the dataset has red, green, swir1' in desk.error(
        f'test work/tiny.py {checkpoint} --data-root lacking --split train'
    )


def test_what_cannot_convert_refuses_another_order(desk):
    checkpoint = write_dataset(desk, 'data').train()
    write_dataset(desk, 'other', classes=(2, 0, 1))
    for command, remedy in (
        (f'test work/tiny.py {checkpoint} --split train --cfg-options test_cfg.type=TestLoop', 'SceneTestLoop'),
        ('train work/tiny.py --work-dir work --resume --max-iters 2', 'load_from=FILE'),
    ):
        printed = desk.error(f'{command} --data-root other')
        assert all(text in printed for text in ('field, roof, water', 'water, field, roof', remedy))


@pytest.mark.parametrize(('bands', 'classes'), [((2, 0, 1), (1, 2, 0)), ((1, 3, 0, 2), (3, 2, 0, 1))])
def test_fine_tuning_starts_from_the_same_function(desk, bands, classes):
    checkpoint = write_dataset(desk, 'data').train(2)
    write_dataset(desk, 'other', bands, classes)

    def start(root, num_bands, num_classes):
        config = load_config('work/tiny.py')
        config.train_dataloader.dataset.data_root = root
        config.model.data_preprocessor.update(mean=[0] * num_bands, std=[1] * num_bands)
        config.model.backbone.in_channels, config.model.decode_head.num_classes = num_bands, num_classes
        config.update(load_from=checkpoint, work_dir=f'tuned_{root}')
        runner = SceneRunner.from_cfg(config)
        runner._is_training = True
        runner.load_or_resume()
        return runner.model.eval()

    images = torch.randn(2, 4, 32, 32)
    before, after = start('data', 3, 3)(images[:, :3]), start('other', len(bands), len(classes))(images[:, list(bands)])
    torch.testing.assert_close(after[:, [classes.index(value) for value in range(3)]], before, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize('network', NETWORKS)
def test_every_network_can_be_rearranged(network):
    config, model = load_config(f'{network}_nano_dubai-256'), calibrated(nano(network), torch.randn(4, 3, 64, 64))
    runner, images = SimpleNamespace(cfg=config), torch.randn(1, 3, 64, 64)
    checkpoint = SimpleNamespace(weights={name: value.clone() for name, value in model.state_dict().items()})
    bands, classes = [2, 0, 1], [4, 2, 0, 1, 3]
    for part, key, order in (('backbone', 'in_channels', bands), ('head', 'num_classes', classes)):
        axes = fine_tuning._find_axes(runner, model, part, key, len(order))
        assert fine_tuning._rearrange(checkpoint, model, axes, order, len(order), zero=False)
    with torch.no_grad():
        before = model(images)
        model.load_state_dict(checkpoint.weights)
        torch.testing.assert_close(model(images[:, bands]), before[:, classes], atol=1e-4, rtol=1e-3)


def test_stacking_is_remembered(desk):
    for folder, names in (('june', ('red', 'green', 'nir')), ('july', ('Red', 'green', 'NIR'))):
        for name, band in zip(names, IMAGE, strict=True):
            write_raster(Path(folder, f'site_{name}.tif'), band)
    write_raster(Path('mask.tif'), LABELS)
    checkpoint = desk.prepare('--images june --labels mask.tif --stack').train()
    expected = desk.probabilities(f'{checkpoint} june --stack')
    for source in ('july', 'july/site_NIR.tif july/site_Red.tif july/site_green.tif', 'data/img_dir/train'):
        np.testing.assert_array_equal(desk.probabilities(f'{checkpoint} {source}'), expected)


def test_a_model_of_sentinel_2_reads_landsat_5(desk):
    reflectance = 0.02 + 0.0011 * painted(LABELS)[:2]
    for name, band in zip(('B04', 'B08'), reflectance, strict=True):
        write_raster(Path(f'S2A_MSIL2A_20230601T100031_N0509_R122/{name}.tif'), np.uint16(np.rint(band * 1e4 + 1000)))
    stored = np.uint16(np.rint((reflectance + 0.2) / 2.75e-5))
    thermal = np.uint16(LABELS > 0)
    for name, band in {'SR_B3': stored[0], 'SR_B4': stored[1], 'SR_B5': stored[0] // 2, 'ST_B6': thermal}.items():
        write_raster(Path(f'landsat/LT05_L2SP_190027_20100601_20200824_02_T1_{name}.TIF'), band, nodata=0)
    write_raster(Path('mask.tif'), LABELS)
    assert 'ignore' not in desk.prepare('--images landsat --labels mask.tif').counts()
    checkpoint = desk.prepare('--images S2A_MSIL2A_20230601T100031_N0509_R122 --labels mask.tif').train()
    expected = desk.probabilities(f'{checkpoint} S2A_MSIL2A_20230601T100031_N0509_R122')
    np.testing.assert_array_equal(desk.probabilities(f'{checkpoint} landsat'), expected)


def test_a_mosaic_matches_its_tiles(desk):
    cases.write_red_model(Path('red.pth'))
    pixels = cases.roofs((8, 8, 16))
    write_raster(Path('tiles/a.tif'), pixels)
    write_raster(Path('tiles/b.tif'), pixels[::-1], left=64, about={'descriptions': ['Blue', 'Green', 'Red']})
    write_raster(Path('tiles/c.tif'), pixels.astype('uint16') * 8, left=128, about={'scales': [0.125] * 3})
    Path('tiles/d.ecw').write_bytes(b'\0' * 100)
    Path('tiles/a.tif.aux.xml').write_text('<PAMDataset/>')
    assert desk.predict('red.pth tiles --mosaic') == {'ground': 3 * 3840, 'roof': 3 * 256}
    assert 'GDAL opens no raster in tiles/d.ecw,' in desk.printed and 'aux.xml' not in desk.printed


def test_netcdf_variables_with_their_names_and_packing(desk):
    cases.write_red_model(Path('red.pth'))
    pixels = cases.roofs((8, 8, 16))
    with netcdf_file('cube.nc', 'w') as file:
        for name, values, units in (
            ('lat', 45 + np.arange(64) * 1e-4, 'north'),
            ('lon', 15 + np.arange(64) * 1e-4, 'east'),
        ):
            file.createDimension(name, 64)
            axis = file.createVariable(name, 'd', (name,))
            axis[:], axis.units = values, f'degrees_{units}'
        for name, band in zip(('blue', 'green', 'red'), pixels[::-1], strict=True):
            variable = file.createVariable(name, 'h', ('lat', 'lon'))
            variable[:], variable.scale_factor, variable.add_offset = (band[::-1] - 20.0) * 4, 0.25, 20.0
    desk.predict('red.pth cube.nc')
    np.testing.assert_array_equal(read_raster('m.tif'), pixels[0] > 128)
    with rasterio.open('m.tif') as raster:
        assert raster.crs.to_epsg() == 4326 and raster.bounds.left == pytest.approx(14.99995)


def test_zarr_stores_are_rasters(desk):
    cases.write_red_model(Path('red.pth'))
    Path('stores').mkdir()
    for name, side in (('a', 16), ('b', 8)):
        write_raster(Path(f'{name}.tif'), cases.roofs((8, 8, side)))
        rasterio.shutil.copy(f'{name}.tif', f'stores/{name}.zarr', driver='Zarr', single_array='NO')
    write_raster(Path('labels.tif'), LABELS)
    rasterio.shutil.copy('labels.tif', 'labels.zarr', driver='Zarr')
    np.testing.assert_array_equal(desk.prepare('--images stores/a.zarr --labels labels.zarr').labels(), LABELS)

    desk.run('predict red.pth stores --out maps')
    assert 'passed over' not in desk.printed
    assert [read_raster(f'maps/{name}.tif').sum() for name in 'ab'] == [256, 64]
    with rasterio.open('maps/a.tif') as found, rasterio.open('a.tif') as expected:
        assert (found.crs, found.transform) == (expected.crs, expected.transform)

    with rasterio.open('ZARR:"stores/a.zarr":/Band1', 'r+') as red:  # changes a chunk, and not the folder
        red.write(cases.roofs((0, 0, 4))[:1])
    assert 'maps/a.tif' in desk.error('predict red.pth stores --out maps')
    assert desk.predict('red.pth stores/a.zarr')['roof'] == 16


@pytest.mark.parametrize('levels', [(0, 255), (0, 1), (0, 1, 2)])
def test_grey_maps_that_were_saved_in_rgb(desk, levels):
    for name, labels in (('a', LABELS % len(levels)), ('blank', 0 * LABELS)):
        write_raster(Path(f'images/{name}.tif'), IMAGE)
        write_raster(Path(f'masks/{name}.tif'), labels)
        write_picture(Path(f'maps/{name}.png'), np.stack([np.array(levels, 'uint8')[labels]] * 3))
    assert desk.prepare('--images images --labels masks').evaluate('maps')['mIoU'] == 100


def test_maps_are_found_and_placed_by_their_footprints(desk):
    for left in (0, 64):
        write_raster(Path(f'images/tile{left}.tif'), painted(LABELS), left=left)
    write_raster(Path('mask.tif'), np.tile(LABELS, 2))
    desk.prepare('--images images --labels mask.tif')
    write_raster(Path('finer/district.tif'), np.tile(LABELS, 2).repeat(2, 0).repeat(2, 1), metres=0.5)
    assert desk.evaluate('finer')['mIoU'] == 100
    write_raster(Path('short/district.tif'), np.tile(LABELS, 2)[:, :96])
    metrics = desk.evaluate('short')
    assert metrics['OA'] == pytest.approx(75) and 'cover only a part of tile64' in metrics['caveats'][0]


def test_masks_that_name_their_classes(desk):
    for name, order in (('a', (0, 1, 2)), ('b', (2, 0, 1))):
        write_picture(Path(f'images/{name}.png'), painted(LABELS))
        write_picture(Path(f'masks/{name}.png'), np.argsort(order).astype('uint8')[LABELS])
        listed = ''.join(f'<Category>{each}</Category>' for each in CLASSES[list(order)])
        band = f'<PAMRasterBand band="1"><CategoryNames>{listed}</CategoryNames></PAMRasterBand>'
        Path(f'masks/{name}.png.aux.xml').write_text(f'<PAMDataset>{band}</PAMDataset>')
    Path('classes.csv').write_text('name\nWater\nField\nRoof\n')
    for flags in ('', '--classes classes.csv'):
        names = np.char.lower(desk.prepare(f'--images images --labels masks {flags}').manifest['classes'])
        np.testing.assert_array_equal([names[desk.labels(scene)] for scene in 'ab'], [CLASSES[LABELS]] * 2)
        assert desk.evaluate('masks')['mIoU'] == 100


@pytest.mark.parametrize('nodata', [None, 255])
@pytest.mark.parametrize('side', [64, 1100])
def test_specks_in_a_white_margin(desk, side, nodata):
    pixels, edge = np.full((3, side, side), 90, 'uint8'), side // 2
    pixels[:, :, edge:] = 255
    pixels[1, 3::7, edge + 4 :: 5] = 254
    pixels[:, 20:30, edge + 10 : edge + 20] = 252
    pixels[:, 40:50, edge - 20 : edge - 10] = 254  # a bright roof
    write_raster(Path('scene.tif'), pixels, nodata=nodata)
    write_raster(Path('mask.tif'), blocky_labels(side, side))
    is_ignored = desk.prepare('--images scene.tif --labels mask.tif').labels() == 255
    assert is_ignored[:, edge:].all() and not is_ignored[:, :edge].any()


@pytest.mark.parametrize('project', ['roofs', 'roof', 'my-project'])
def test_roboflows_parent_category(desk, project):
    write_picture(Path('images/a.png'))
    parent = 'none' if project == 'my-project' else project
    categories = [(0, project, 'none'), (1, 'roof', parent), (2, 'chimney', parent)]
    squares = [(2, [10, 10, 14, 10, 14, 14, 10, 14]), (1, [0, 0, 32, 0, 32, 32, 0, 32])]
    content = {
        'images': [{'id': 0, 'file_name': 'a.png', 'height': 64, 'width': 64}],
        'categories': [dict(zip(('id', 'name', 'supercategory'), row, strict=True)) for row in categories],
        'annotations': [{'image_id': 0, 'category_id': kind, 'segmentation': [ring]} for kind, ring in squares],
    }
    Path('coco.json').write_text(json.dumps(content))
    desk.prepare('--images images --labels coco.json')
    assert (desk.manifest['classes'], desk.manifest['codes']) == (['background', 'roof', 'chimney'], [[0], [1], [2]])
    assert desk.counts() == {'background': 3072, 'roof': 1008, 'chimney': 16}


@pytest.mark.parametrize(
    'text',
    [
        'X;Y;Class\n500010,5;4999979,5;crop\n',
        'Survey of June\n\nclass\tEasting\tNorthing\ncrop\t500010.5\t4999979.5\n',
        'class,geom\ncrop,SRID=32633;POINT Z (500010.5 4999979.5 300)\n',
        'lat,lng,label\n45.15329265,15.00013357,crop\n',
        'class,.geo\ncrop,"{""type"":""Point"",""coordinates"":[15.00013357,45.15329265]}"\n',
    ],
)
def test_a_point_in_a_table(desk, text):
    write_raster(Path('site.tif'), painted(LABELS))
    Path('points.csv').write_text(text)
    assert np.argwhere(desk.prepare('--images site.tif --labels points.csv --line-width 1').labels()).tolist() == [
        [20, 10]
    ]
    Path('points.csv').write_text(text.replace('50001', 'n/a').replace('15.0', 'n/a'))
    assert 'points.csv, line ' in desk.prepare_error('--images site.tif --labels points.csv --line-width 1')


def test_label_studios_other_shapes_and_annotations(desk):
    write_picture(Path('images/my photo.png'), np.tile(cases.noise(), 2))

    def annotation(number, *values, **flags):
        results = [{'id': key, 'original_width': 128, 'original_height': 64, 'value': value} for key, value in values]
        return {'id': number, 'result': results, **flags}

    turned = {'x': 25, 'y': 0, 'width': 25, 'height': 25, 'rotation': 90}  # clockwise, about its top left corner
    ellipse = {'x': 75, 'y': 50, 'radiusX': 12.5, 'radiusY': 12.5, 'ellipselabels': ['pond']}
    chosen = annotation(1, ('a', turned), ('a', {**turned, 'labels': ['roof']}), ('b', ellipse), ground_truth=True)
    others = [annotation(2, ('a', {**turned, 'labels': ['wrong']})), annotation(3, was_cancelled=True)]
    task = {'id': 1, 'data': {'url': '/data/local-files/?d=site/my%20photo.png'}, 'annotations': [chosen, *others]}
    Path('project.json').write_text(json.dumps([task]))
    counts = desk.prepare('--images images --labels project.json').counts()
    assert counts['pond'] == pytest.approx(np.pi * 16 * 8, rel=0.02) and len(counts) == 3
    assert counts['roof'] == 512 and (desk.labels()[:32, 16:32] == 2).all()


def test_a_real_layout_of_mmseg_0_and_a_step_that_is_left_out(desk):
    cases.old_checkpoint(HERE)
    content, config = torch.load('old.pth'), {}
    exec(content['meta']['config'], config)
    steps = [
        {'type': 'Resize', 'keep_ratio': True},
        {'type': 'RandomFlip'},
        {'type': 'CLAHE'},
        {'type': 'Normalize', 'mean': [128] * 3, 'std': [64] * 3, 'to_rgb': False},
        {'type': 'Collect', 'keys': ['img']},
    ]
    pipeline = [
        {'type': 'LoadImageFromFile'},
        {'type': 'MultiScaleFlipAug', 'img_scale': (512, 512), 'transforms': steps},
    ]
    data = {'test': {'type': 'PotsdamDataset', 'pipeline': pipeline}}
    content['meta']['config'] = f'model = {config["model"]!r}\ndata = {data!r}\n'
    torch.save(content, 'bgr.pth')
    write_picture(Path('blue.png'), cases.roofs((8, 8, 16))[::-1])
    for model in ('bgr.pth', desk.run('export bgr.pth --out slim.pth') and 'slim.pth'):
        assert desk.predict(f'{model} blue.png') == {'ground': 3840, 'roof': 256}
        assert 'has Resize to 512 x 512, CLAHE, which mmrs leaves out' in desk.printed


def test_a_mosaic_across_the_antimeridian(desk):
    cases.write_red_model(Path('red.pth'))
    for name, west in (('a', 179.9936), ('b', -180)):
        transform = Affine(1e-4, 0, west, 0, -1e-4, -16.8)
        write_raster(Path(f'tiles/{name}.tif'), cases.roofs((8, 8, 16)), crs=cases.DEGREES, transform=transform)
    assert desk.predict('red.pth tiles --mosaic') == {'ground': 7680, 'roof': 512}
    assert read_raster('m.tif').shape == (64, 128)


def write_stock_model(path, text, num_bands=3):
    """Write red.pth with more settings in its config. Its first channel decides, whichever band that is."""
    cases.write_red_model(path, version=0)
    content, key = torch.load(path), 'backbone.encoder.0.0.convs.0.conv.weight'
    content['state_dict'][key] = torch.nn.functional.pad(content['state_dict'][key], (0, 0, 0, 0, 0, num_bands - 3))
    config = content['meta']['config'].replace("'type': 'UNet'", f"'type': 'UNet', 'in_channels': {num_bands}")
    content['meta']['config'] = f'{config}gpu_ids = range(0, 1)\n{text}\n'
    torch.save(content, path)


@pytest.mark.parametrize(
    ('loader', 'dtype', 'gain', 'order'),
    [
        ("type='LoadSingleRSImageFromFile'", 'uint16', 20, [0, 1, 2]),
        ("type='LoadImageFromFile', imdecode_backend='tifffile'", 'uint8', 1, [0, 1, 2]),
        ("type='LoadImageFromFile'", 'uint8', 1, [2, 1, 0]),
        ("type='LoadImageFromFile', color_type='unchanged'", 'uint8', 1, [2, 1, 0, 1]),
    ],
)
def test_a_stock_model_gets_the_band_order_of_its_loader(desk, loader, dtype, gain, order):
    statistics = f'mean={[128 * gain] * len(order)}, std={[64 * gain] * len(order)}, to_rgb=False'
    write_stock_model(
        Path('k.pth'), f"test_pipeline = [dict({loader}), dict(type='Normalize', {statistics})]", len(order)
    )
    write_raster(Path('ortho.tif'), cases.roofs((8, 8, 16))[order].astype(dtype) * gain, photometric='minisblack')
    assert desk.predict('k.pth ortho.tif') == {'ground': 3840, 'roof': 256}


@pytest.mark.parametrize('scale', [None, (256, 256)])
def test_the_ratios_of_mmseg_0(desk, scale):
    steps = f"img_scale={scale}, img_ratios=[0.25], transforms=[dict(type='Resize', keep_ratio=True)]"
    write_stock_model(
        Path('k.pth'), f"test_pipeline = [dict(type='LoadImageFromFile'), dict(type='MultiScaleFlipAug', {steps})]"
    )
    write_picture(Path('photo.png'), cases.roofs((32, 32, 64), (160, 160, 1), side=256))
    assert desk.predict('k.pth photo.png')['roof'] > 4000 and not read_raster('m.tif')[160, 160]


@pytest.mark.parametrize('kind', ['ENVI', 'VRT', 'attribute table'])
def test_class_names_in_other_formats(desk, kind):
    write_dataset(desk, 'data')
    write_raster(Path('maps/site.tif'), np.argsort([2, 0, 1]).astype('uint8')[LABELS])
    listed = ''.join(f'<Category>{name}</Category>' for name in CLASSES[[2, 0, 1]])
    band = f'<CategoryNames>{listed}</CategoryNames>'
    if kind == 'attribute table':
        column = '<FieldDefn index="0"><Name>Cover</Name><Type>2</Type><Usage>2</Usage></FieldDefn>'
        rows = ''.join(f'<Row index="{row}"><F>{name}</F></Row>' for row, name in enumerate(CLASSES[[2, 0, 1]]))
        band = f'<GDALRasterAttributeTable>{column}{rows}</GDALRasterAttributeTable>'
    Path('maps/site.tif.aux.xml').write_text(f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>')
    if kind != 'attribute table':
        copy = cases.placed(Path(kind, 'site.dat' if kind == 'ENVI' else 'site.vrt'))
        rasterio.shutil.copy('maps/site.tif', copy, driver=kind)
        Path(f'{copy}.aux.xml').unlink(missing_ok=True)
    assert desk.evaluate('maps' if kind == 'attribute table' else kind)['mIoU'] == 100


def test_landsat_8_and_5_share_six_bands_in_either_order(desk):
    for product, numbers in (('LC08', (2, 3, 4, 5, 6, 7, 1)), ('LT05', (1, 2, 3, 4, 5, 7))):
        for level, number in enumerate(numbers):
            write_raster(Path(product, f'{product}_L2SP_1_SR_B{number}.TIF'), IMAGE[0] + level)
    write_raster(Path('mask.tif'), LABELS)
    for products in ('LC08 LT05', 'LT05 LC08'):
        desk.prepare(f'--images {products} --labels mask.tif')
        for product in ('LC08', 'LT05'):
            np.testing.assert_array_equal(desk.image(f'{product}*'), IMAGE[0] + np.arange(6)[:, None, None])


def test_jpegs_ringing_along_a_white_margin(desk):
    pixels, margin = np.full((3, 128, 128), 90, 'uint8'), np.add(*np.mgrid[:128, :128]) < 90
    pixels[:, margin] = 255
    write_raster(Path('scene.tif'), pixels, compress='jpeg', photometric='ycbcr', tiled=True)
    write_raster(Path('mask.tif'), blocky_labels(128, 128))
    is_ignored = desk.prepare('--images scene.tif --labels mask.tif').labels() == 255
    assert is_ignored[margin].mean() > 0.995 and not is_ignored[~margin].any()
