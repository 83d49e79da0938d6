"""Band files, extra bands, EXIF orientation and undeclared nodata, through prepare and predict."""

import json
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from PIL import Image, ImageOps

from mmrs import InputError, predict_scene
from mmrs.geo import raster as raster_module
from mmrs.geo.raster import Imagery

from ..helpers import UTM, blocky_labels, painted, read_raster, write_raster
from ..prepare import downloads

LABELS = blocky_labels(48, 64)
IMAGE = painted(LABELS)


def grid_at(metres, left=0, top=0):
    return {'crs': UTM['crs'], 'transform': Affine(metres, 0, 400000 + left, 0, -metres, 5800000 - top)}


def ramp(metres, height, width, left=0):
    """Return each pixel's metres east of the scene's corner, which bilinear resampling keeps exactly."""
    return np.tile(left + metres * (np.arange(width) + 0.5), (height, 1))


@pytest.fixture
def masked(bench):
    """The ``bench`` fixture, with the labels in mask.png."""
    write_raster('mask.png', LABELS)
    return bench


def read_valid_mask():
    with Imagery.open(next(Path('data/img_dir').rglob('*.tif'))) as imagery:
        return imagery.read()[1]


def test_a_sentinel_product_as_it_is_downloaded(masked):
    granule = 'S2B.SAFE/GRANULE/L2A_T33UUU'
    for metres, bands in ((10, ('B02', 'B08', 'TCI')), (20, ('B02', 'B8A', 'B11', 'SCL'))):
        for band in bands:
            pixels = ramp(metres, 480 // metres, 640 // metres) + (1000 if (metres, band) == (20, 'B02') else 0)
            write_raster(
                f'{granule}/IMG_DATA/R{metres}m/T33UUU_2024_{band}_{metres}m.tif', np.uint16(pixels), **grid_at(metres)
            )
    write_raster(f'{granule}/QI_DATA/MSK_DETFOO_B02.tif', LABELS, **grid_at(10))
    masked.prepare('--images S2B.SAFE --labels mask.png')
    assert (masked.manifest['bands'], masked.ids) == (['B02', 'B08', 'B8A', 'B11'], {'train': ['T33UUU_2024']})
    np.testing.assert_array_equal(masked.image()[..., 1:-1], np.broadcast_to(ramp(10, 48, 64)[:, 1:-1], (4, 48, 62)))

    checkpoint = masked.prepare('--images S2B.SAFE --labels mask.png --bands 4,1').train()
    masked.run(f'predict {checkpoint} S2B.SAFE --out maps --probabilities')  # the model's bands are found by name
    predict_scene(checkpoint, 'data/img_dir/train/T33UUU_2024.tif', 'prepared.tif', probabilities=True)
    (found,) = Path('maps').rglob('T33UUU_2024.probabilities.tif')
    np.testing.assert_array_equal(read_raster(found), read_raster('prepared.probabilities.tif'))


def test_landsat_scenes_in_one_folder_with_mixed_types(bench):
    for row, scene in enumerate(('LC08_L2SP_01_T1', 'LC08_L2SP_02_T1')):
        for band, dtype, value in (('SR_B2', 'uint16', 40000), ('ST_B10', 'int16', -5), ('QA_PIXEL', 'uint16', 1)):
            write_raster(f'images/{scene}_{band}.TIF', np.full((48, 64), value, dtype), **grid_at(30, top=5000 * row))
        write_raster(f'masks/{scene}_mask.png', LABELS)
    assert bench.prepare('--images images --labels masks').manifest['bands'] == ['B2']
    assert 'Left out the thermal B10' in bench.printed and '--bands 1,2' in bench.printed
    manifest = bench.prepare('--images images --labels masks --bands 1,2').manifest
    assert (manifest['bands'], manifest['band_mean'], manifest['dtype']) == (['B2', 'B10'], [40000, -5], 'int32')
    assert 'left out: LC08_L2SP_01_T1_QA_PIXEL.TIF' in bench.printed


def test_tiles_with_names_like_bands_stay_scenes(bench):
    for number in (1, 2):
        write_raster(f'images/plot_B{number}.tif', IMAGE[0], **grid_at(1, left=64 * number))
        write_raster(f'masks/plot_B{number}.png', LABELS)
    assert bench.prepare('--images images --labels masks').manifest['bands'] == ['band1']


@pytest.mark.parametrize(
    ('name', 'bands', 'is_georeferenced'),
    [
        ('{scene}/{band}.png', ('blue', 'nir'), False),
        ('train_{band}/{band}_{scene}.png', ('blue', 'nir'), False),
        ('{scene}_{band}.tif', ('9', '10'), True),
        ('{band}/{scene}.tif', ('spring', 'summer'), True),
    ],
)
def test_stack_groups_files_without_sensor_names(bench, name, bands, is_georeferenced):
    for left, scene in enumerate(('east', 'west')):
        for number, band in enumerate(bands):
            georeference = grid_at(1, left=64 * left) if is_georeferenced else {}
            write_raster('images/' + name.format(scene=scene, band=band), IMAGE[number] + left, **georeference)
        write_raster(f'masks/{scene}.png', LABELS)
    bench.prepare('--images images --labels masks --stack')
    np.testing.assert_array_equal([bench.image('east'), bench.image('west')], [IMAGE[:2], IMAGE[:2] + 1])


def test_heights_on_their_own_grid_and_in_tiles(masked):
    write_raster('ortho.tif', IMAGE, **grid_at(1))
    heights = np.float32(ramp(4, 20, 24, left=-8))
    heights[6:8, 6:8] = -9999
    write_raster('dsm.tif', heights, **grid_at(4, -8, -8))
    masked.prepare('--images ortho.tif --labels mask.png --extra-bands dsm.tif --bands 3,1')
    image, valid = masked.image(), read_valid_mask()
    assert masked.manifest['bands'] == ['B', 'R', 'extra1'] and (~valid).sum() == 64 and not valid[16:24, 16:24].any()
    np.testing.assert_array_equal(image[:2, valid], IMAGE[[2, 0]][:, valid])
    np.testing.assert_allclose(image[2, valid], ramp(1, 48, 64)[valid], atol=2)
    np.testing.assert_allclose(image[2, 30:], ramp(1, 18, 64), atol=1e-4)

    checkpoint = masked.train()
    with pytest.raises(InputError, match='--extra-bands'):
        predict_scene(checkpoint, 'ortho.tif', 'map.tif', bands=[3, 1])
    predict_scene(checkpoint, 'ortho.tif', 'map.tif', bands=[3, 1], extra_bands='dsm.tif', probabilities=True)
    predict_scene(checkpoint, 'data/img_dir/train/ortho.tif', 'prepared.tif', probabilities=True)
    np.testing.assert_array_equal(read_raster('map.probabilities.tif'), read_raster('prepared.probabilities.tif'))

    for left in (0, 32):
        write_raster(f'tiles/{left}.tif', np.full((24, 16), left, np.float32), **grid_at(2, left))
    for extra_bands in ('tiles', 'tiles/0.tif tiles/32.tif'):
        masked.prepare(f'--images ortho.tif --labels mask.png --extra-bands {extra_bands}')
        np.testing.assert_array_equal(masked.image()[3], np.tile(np.repeat([0, 32], 32), (48, 1)))
    assert (
        'covers only a part' in masked.prepare('--images ortho.tif --labels mask.png --extra-bands tiles/0.tif').printed
    )
    write_raster('far.tif', heights, **grid_at(4, 9000))
    assert 'has no extra bands' in masked.prepare_error('--images ortho.tif --labels mask.png --extra-bands far.tif')


@pytest.mark.parametrize(('name', 'band'), [('potsdam', 'nDSM'), ('vaihingen', 'DSM')])
def test_the_heights_in_the_isprs_downloads(bench, cli, name, band):
    tree, heights = getattr(downloads, name)(), np.full((24, 39), 80, np.uint8)  # a column short, like one in Potsdam
    if name == 'potsdam':
        names = (f'dsm_potsdam_{tile}_normalized_lastools.jpg' for tile in ('02_10', '04_12', '06_07', '02_13'))
        assert 'No nDSM was found for' in cli.fails(
            'prepare', name, downloads.lay_out(tree, 'folder', Path('few')), '--extra-bands'
        )
        tree['Potsdam']['1_DSM_normalisation.zip'] = dict.fromkeys(names, downloads.encode_raster(heights, 'JPEG'))
    else:
        names = (f'dsm_09cm_matching_area{area}.tif' for area in (1, 11, 2))
        archive = tree['Vaihingen']['ISPRS_semantic_labeling_Vaihingen.zip']
        archive['dsm'] = dict.fromkeys(names, downloads.encode_raster(np.float32(heights)))
    cli('prepare', name, downloads.lay_out(tree, 'outer zip', Path('source')), '--extra-bands', 'dsm', '--out', 'data')
    scene = bench.ids['val'][0]
    assert bench.manifest['bands'][3:] == [band] and (bench.image(scene)[3] == 80).all()
    np.testing.assert_array_equal(bench.image(scene)[:3], downloads.image_of(scene)[:3])


@pytest.mark.parametrize('suffix', ['jpg', 'tif'])
@pytest.mark.parametrize('orientation', range(1, 9))
def test_every_exif_orientation_as_pillow_shows_it(bench, orientation, suffix):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(IMAGE.transpose(1, 2, 0)).save(f'photo.{suffix}', exif=exif, subsampling=0)
    with Image.open(f'photo.{suffix}') as photo:
        shown = np.array(ImageOps.exif_transpose(photo)).transpose(2, 0, 1)
    write_raster('mask.png', blocky_labels(*shown.shape[1:]))
    assert np.abs(bench.prepare(f'--images photo.{suffix} --labels mask.png').image() - shown.astype(int)).mean() < 2


def test_a_photo_is_not_rotated_if_its_labels_fit_it_as_stored(masked):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(IMAGE.transpose(1, 2, 0)).save('photo.jpg', exif=exif)
    np.testing.assert_array_equal(
        masked.prepare('--images photo.jpg --labels mask.png').image(), read_raster('photo.jpg')
    )


@pytest.mark.parametrize(('dtype', 'fill'), [('uint8', 255), ('uint8', 0), ('uint16', 65535), ('float32', 0)])
def test_a_wide_margin_is_nodata_but_a_roof_or_shadow_is_not(masked, dtype, fill):
    image, margin = IMAGE.astype(dtype), np.add(*np.mgrid[:48, :64]) < 30
    image[:, margin] = image[:, 30:40, 30:40] = image[:, 20:26, 58:] = fill
    write_raster('scene.tif', image, photometric='minisblack')
    flags = '--images scene.tif --labels mask.png'
    np.testing.assert_array_equal(masked.prepare(flags).labels(), np.where(margin, 255, LABELS))
    np.testing.assert_array_equal(read_valid_mask(), ~margin)
    assert 'warning: A wide margin' in masked.printed
    assert masked.manifest['band_mean'] == pytest.approx(image[:, ~margin].mean(1))
    np.testing.assert_array_equal(masked.prepare(f'{flags} --nodata none').labels(), LABELS)
    np.testing.assert_array_equal(masked.prepare(f'{flags} --nodata {fill}').labels() == 255, (image == fill).all(0))


def test_dark_water_that_fades_to_black_is_no_margin(masked):
    write_raster('scene.tif', np.uint8(np.clip(ramp(1, 48, 64) - 20, 0, None) / 4)[None].repeat(3, 0))
    np.testing.assert_array_equal(masked.prepare('--images scene.tif --labels mask.png').labels(), LABELS)


@pytest.mark.parametrize(('dtype', 'fill'), [('int16', -32768), ('int16', -9999), ('float32', -3.4028235e38)])
def test_undeclared_nodata_that_starts_far_down_a_scene(bench, monkeypatch, dtype, fill):
    monkeypatch.setattr(raster_module, 'STRIP_PIXELS', 1)
    labels = blocky_labels(600, 20)
    image = painted(labels).astype(dtype)
    image[1, 520:530, 5:10] = fill
    write_raster('scene.tif', image)
    write_raster('mask.png', labels)
    bench.prepare('--images scene.tif --labels mask.png --val-fraction 0')
    np.testing.assert_array_equal(read_valid_mask(), image[1] > 0)
    assert bench.counts()['ignore'] == 50 and bench.manifest['value_range'][0] > 0


def test_the_overview_shows_everything_and_escapes_names(masked):
    write_raster('R&D.tif', IMAGE, **UTM)
    Path('classes.json').write_text(json.dumps(['<script>alert(1)</script>', '林地', 'water', 'unseen']))
    masked.prepare('--images R&D.tif --labels mask.png --classes classes.json')
    page = Path('data/overview.html').read_text(encoding='utf-8')
    assert '<script' not in page and '&lt;script&gt;' in page and 'R&amp;D' in page and '://' not in page
    assert (
        page.count('class="warning"') == masked.printed.count('warning:') == 2
        and 'The class unseen has no pixels: the labels of these images do not use it' in page
    )
    assert page.count('<polygon') == 1 and page.count('<polyline') == 3 and page.count('alt="labels"') >= 3
    assert f'{np.mean(LABELS == 1):.2%}' in page


def test_a_users_own_overview_html_is_not_replaced(masked, cli):
    write_raster('scene.tif', IMAGE)
    Path('data').mkdir()
    Path('data/overview.html').write_text('mine')
    assert '--overwrite' in cli.fails(
        'prepare', 'folder', '--images', 'scene.tif', '--labels', 'mask.png', '--out', 'data'
    )
    assert Path('data/overview.html').read_text() == 'mine'
