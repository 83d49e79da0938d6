import json
import re
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from rasterio.warp import transform_geom

import mmrs

from ..helpers import COLOURS, UTM, blocky_labels, painted, read_raster, write_raster

LABELS = blocky_labels(24, 32)
IMAGE = painted(LABELS)
CLASSES = 'name,value,colour\nroof,10,#c82828\ngrass,20,#28c828\nwater,30,#2828c8\n'


class Folder:
    """A user's folder of images and masks, and the dataset that is prepared from it."""

    def __init__(self, cli, root):
        self.cli, self.root, self.out = cli, root, root / 'out'

    def add(self, name, image=IMAGE, mask=LABELS, mask_name=None, colormap=None, **profile):
        write_raster(self.root / 'images' / name, image, **profile)
        if mask is not None:
            write_raster(self.root / 'masks' / (mask_name or f'{name.rpartition(".")[0]}.png'), mask, colormap)

    def prepare(self, *flags, classes=None, labels='masks', fails=False):
        if classes:
            (self.root / 'classes.csv').write_text(classes)
            flags += ('--classes', self.root / 'classes.csv')
        sources = ('--images', self.root / 'images', '--labels', self.root / labels)
        return (self.cli.fails if fails else self.cli)('prepare', 'folder', *sources, '--out', self.out, *flags)

    @property
    def manifest(self):
        return json.loads((self.out / 'dataset.json').read_text())

    def read(self, scene, subfolder='ann_dir'):
        (path,) = (self.out / subfolder).glob(f'*/{scene}.tif')
        return read_raster(path)


@pytest.fixture
def folder(cli, tmp_path):
    return Folder(cli, tmp_path)


def test_any_names_and_formats_split_by_whole_scene(folder):
    names = {
        'North Field.TIF': 'north field.PNG',
        '北京.png': '北京_mask.tif',
        'cafe\u0301.jpg': 'caf\u00e9.png',
        'a/1.tif': 'a/1.png',
        'b/1.tif': 'b/1.png',
    }
    for seed, (image, mask) in enumerate(names.items()):
        folder.add(image, mask=blocky_labels(24, 32, seed=seed), mask_name=mask)
    folder.prepare()
    assert [len(scenes) for scenes in folder.manifest['splits'].values()] == [4, 1]
    for seed, scene in enumerate(('North Field', '北京', 'caf\u00e9', 'a_1', 'b_1')):
        np.testing.assert_array_equal(folder.read(scene), blocky_labels(24, 32, seed=seed))


@pytest.mark.parametrize(
    ('dtype', 'bands', 'nodata'),
    [('uint8', 1, 0), ('uint16', 4, 65535), ('float32', 7, -3.4e38), ('float32', 2, np.nan)],
)
def test_the_dtype_is_kept_and_nodata_is_ignored(folder, dtype, bands, nodata):
    image = np.random.default_rng(0).uniform(1, 250 if dtype == 'uint8' else 9000, (bands, 24, 32)).astype(dtype)
    image[:, :5] = nodata
    folder.add('scene.tif', image, nodata=nodata, **UTM)
    folder.prepare()
    np.testing.assert_array_equal(folder.read('scene', 'img_dir'), image.squeeze())
    np.testing.assert_array_equal(folder.read('scene'), np.where(np.arange(24)[:, None] < 5, 255, LABELS))
    np.testing.assert_allclose(folder.manifest['band_mean'], image[:, 5:].mean((1, 2)), rtol=1e-5)
    np.testing.assert_allclose(folder.manifest['band_std'], image[:, 5:].std((1, 2)), rtol=1e-5)
    assert folder.manifest['resolution'] == pytest.approx(0.5)


@pytest.mark.parametrize('is_transparency', [True, False])
def test_a_fourth_band_tagged_alpha(folder, is_transparency):
    fourth = np.full((1, 24, 32), 255, np.uint8) if is_transparency else IMAGE[:1].copy()
    fourth[:, :5] = 0
    folder.add('scene.tif', np.concatenate((IMAGE, fourth)))
    folder.prepare()
    assert len(folder.manifest['bands']) == 4 - is_transparency
    assert (folder.read('scene')[:5] == 255).all() == is_transparency


@pytest.mark.parametrize('kind', ['values', 'colours', 'palettes'])
@pytest.mark.parametrize('classes', [CLASSES, None])
def test_masks_of_every_kind(folder, kind, classes):
    for number, order in enumerate(([0, 1, 2], [2, 0, 1])):
        masks = {
            'values': LABELS * 10 + 10,
            'colours': COLOURS[LABELS].transpose(2, 0, 1),
            'palettes': np.uint8(order)[LABELS],
        }
        colormap = {index: tuple(colour) for index, colour in zip(order, COLOURS.tolist(), strict=True)}
        folder.add(f'{number}.tif', mask=masks[kind], colormap=colormap if kind == 'palettes' else None)
    folder.prepare(classes=classes)
    for scene in '01':
        if kind == 'values' or classes:
            np.testing.assert_array_equal(folder.read(scene), LABELS)
        if kind != 'values' or classes:
            np.testing.assert_array_equal(np.array(folder.manifest['palette'])[folder.read(scene)], COLOURS[LABELS])


@pytest.mark.parametrize('classes', [None, 'ground\nroad\n'])
def test_0_and_255_are_two_classes(folder, classes):
    folder.add('scene.tif', mask=np.uint8(LABELS == 1) * 255)
    assert ('two classes' in folder.prepare(classes=classes)) == (classes is None)
    np.testing.assert_array_equal(folder.read('scene'), LABELS == 1)


def test_255_and_flagged_values_are_ignored(folder):
    mask = blocky_labels(24, 32, 4)
    mask[0] = 255
    folder.add('scene.tif', mask=mask)
    folder.prepare('--ignore', 0)
    np.testing.assert_array_equal(folder.read('scene'), np.where(mask % 255 == 0, 255, mask - 1))


def test_all_problems_are_reported_together_before_any_writing(folder):
    colours = COLOURS[LABELS].transpose(2, 0, 1)
    folder.add('good.tif', mask=colours)
    folder.add('lonely.tif', mask=None)
    write_raster(folder.root / 'masks/orphan.png', colours)
    folder.add('small.tif', mask=colours[:, :20])
    folder.add('pink.tif', mask=np.full_like(colours, 250))
    folder.add('deep.tif', IMAGE.astype(np.uint16), colours)
    folder.add('moved.tif', mask=None, **UTM)
    write_raster(
        folder.root / 'masks/moved.tif',
        colours,
        crs=UTM['crs'],
        transform=Affine(0.5, 0, 400150, 0, -0.5, 5800000),
    )
    folder.add('broken.tif', mask=colours)
    (folder.root / 'images/broken.tif').write_bytes(b'II*\0junk')
    printed = folder.prepare(classes=CLASSES, fails=True)
    for problem in (
        'lonely.tif has no unique mask',
        'orphan.png has no unique image',
        'small.png is 32 x 20',
        'pink.png has colours that belong to no class: #FAFAFA',
        'deep.tif has 3 bands of uint16',
        'moved.tif does not lie on the image',
        'broken.tif cannot be read',
    ):
        assert problem in printed
    assert 'good' not in printed and not folder.out.exists()


def test_messages_agree_with_the_number_of_files(folder):
    folder.add('good.tif')
    folder.add('a.tif', mask=None)
    printed = folder.prepare(fails=True)
    assert 'a.tif has no unique mask with the same name or footprint. Add or rename the mask.' in printed
    folder.add('b.tif', mask=None)
    printed = folder.prepare(fails=True)
    assert 'b.tif have no unique mask with the same name or footprint. Add or rename the masks.' in printed


def test_no_message_follows_its_files_with_a_singular_verb():
    singular = re.compile(r'\{files\}\}?(, which)? (has|is|was|does|holds|looks|lies)\b')
    paths = Path(mmrs.__file__).parent.rglob('*.py')
    assert [path.name for path in paths if singular.search(path.read_text(encoding='utf-8'))] == []


def test_the_summary_names_the_dataset_and_counts_one_scene(folder):
    folder.add('scene.tif')
    printed = folder.prepare()
    assert 'Found 1 scene.' in printed and 'out: R, G, B' in printed


def test_limits_on_bands_and_classes(folder):
    folder.add('bands.tif', np.ones((513, 24, 32), np.uint8))
    folder.add('classes.tif', mask=np.arange(24 * 32, dtype=np.uint16).reshape(24, 32))
    printed = folder.prepare(fails=True)
    assert '513 bands' in printed and 'more than 255 different values' in printed


def write_vectors(path, crs, names):
    boxes = [shapely.box(400002, 5799994, 400006, 5799998), shapely.box(400004, 5799990, 400010, 5799996)]
    shapes = [shapely.geometry.shape(transform_geom(UTM['crs'], crs, box)).wkb for box in boxes]
    pyogrio.raw.write(path, np.array(shapes, object), [np.array(names)], ['Class'], geometry_type='Polygon', crs=crs)


@pytest.mark.parametrize(
    ('name', 'crs'), [('l.geojson', 'EPSG:4326'), ('l.gpkg', 'EPSG:3857'), ('l.shp', 'EPSG:25832')]
)
def test_polygons_in_any_crs(folder, name, crs):
    folder.add('scene.tif', mask=None, **UTM)
    write_vectors(folder.root / name, crs, ['Water', 'roof'])
    expected = np.zeros((24, 32))
    expected[4:12, 4:12], expected[8:20, 8:20] = 3, 1
    folder.prepare(labels=name, classes=CLASSES)
    assert folder.manifest['classes'] == ['background', 'roof', 'grass', 'water']
    np.testing.assert_array_equal(folder.read('scene'), expected)

    write_vectors(folder.root / f'numbered{name}', crs, [7, 3])
    folder.prepare('--uncovered', 'ignore', '--overwrite', labels=f'numbered{name}')
    np.testing.assert_array_equal(folder.read('scene'), np.select([expected == 3, expected == 1], [1, 0], 255))


def test_polygons_need_a_georeferenced_image_that_they_overlap(folder):
    write_vectors(folder.root / 'l.gpkg', 'EPSG:4326', ['a', 'b'])
    folder.add('plain.png', mask=None)
    folder.add('far.tif', mask=None, crs='EPSG:32612', transform=UTM['transform'])
    printed = folder.prepare(labels='l.gpkg', fails=True)
    assert 'plain.png has no CRS' in printed and 'lies on any image' in printed
