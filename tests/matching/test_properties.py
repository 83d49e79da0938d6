"""One synthetic scene and its labels in many encodings, through prepare, predict and evaluate."""

import contextlib
import io
import json
import shutil
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.warp import transform_geom

from mmrs.cli import main

from ..helpers import blocky_labels
from ..workbench import Workbench
from . import cases

SIDE = 32
CLASSES = ('field', 'roof', 'water')
LABELS = blocky_labels(SIDE, SIDE, seed=3)
SPELLINGS = (('Red', 'Green', 'Blue', 'NIR'), ('red', 'green', 'blue', 'nir'), ('R', 'G', 'B', 'Near infrared'))
SPECTRA = np.array([(900, 1500, 700, 3800), (3000, 2400, 2000, 2600), (500, 800, 1400, 300)])
STORED = 2 * (SPECTRA[LABELS].transpose(2, 0, 1) // 2 + np.random.default_rng(0).integers(0, 60, (4, SIDE, SIDE)))
# The dtype, scale and offset of encodings in which every value of the scene is exact. Without tags, it is reflectance.
UNITS = (('uint16', 1e-4, 0), ('uint16', 1e-4, -0.1), ('int16', 2e-4, 0.1), ('uint16', 1e-5, 0), ('float32', 1, 0))
FORMATS = {'tif': 'GTiff', 'img': 'HFA', 'vrt': 'VRT', 'pix': 'PCIDSK'}


@dataclass(frozen=True)
class Encoding:
    band_order: tuple = (0, 1, 2, 3)
    names: tuple = SPELLINGS[0]
    units: tuple = UNITS[0]
    suffix: str = 'tif'
    flips: tuple = ()  # the axes along which the image is stored in reverse
    label_format: str = 'tif'
    label_flips: tuple = ()
    label_padding: int = 0
    label_crs: str = cases.UTM
    class_order: tuple = (0, 1, 2)
    class_names: tuple = CLASSES
    # These change the meaning.
    tag_gain: float = 1
    label_shift: float = 0
    metres: float = 1


flips = st.sampled_from([(), (0,), (1,), (0, 1)])
encodings = st.builds(
    Encoding,
    band_order=st.permutations(range(4)).map(tuple),
    names=st.sampled_from(SPELLINGS),
    units=st.sampled_from(UNITS),
    suffix=st.sampled_from(sorted(FORMATS)),
    flips=flips,
    label_format=st.sampled_from(['tif', 'img', 'gpkg', 'geojson', 'shp']),
    label_flips=flips,
    label_padding=st.integers(0, 5),
    label_crs=st.sampled_from([cases.UTM, cases.DEGREES, 'EPSG:3857', 'EPSG:32634']),
    class_order=st.permutations(range(3)).map(tuple),
    class_names=st.sampled_from([CLASSES, tuple(name.upper() for name in CLASSES)]),
)


def write_flipped(path, pixels, axes, padding=0, shift=0, metres=1, **about):
    """Write pixels whose north-west corner is ``padding`` beyond the scene's, reversed along some axes."""
    axes = () if path.suffix == '.img' else axes  # ERDAS cannot store a flipped grid
    side = pixels.shape[-1] * metres
    west, north = cases.WEST - padding + shift, cases.NORTH + padding
    x_step, y_step = (-metres if 1 in axes else metres), (metres if 0 in axes else -metres)
    transform = Affine(x_step, 0, west + side * (1 in axes), 0, y_step, north - side * (0 in axes))
    tiff = path.parent.parent / f'.{path.stem}.tif' if path.suffix != '.tif' else path
    cases.write_raster(tiff, np.flip(pixels, [axis - 2 for axis in axes]), transform=transform, about=about)
    if tiff != path:
        rasterio.shutil.copy(tiff, cases.placed(path), driver=FORMATS[path.suffix[1:]])
    return path


def write_scene(path, encoding):
    (dtype, scale, offset), order = encoding.units, list(encoding.band_order)
    values = (STORED[order] * 1e-4 - offset) / scale
    about = {'descriptions': [encoding.names[band] for band in order]}
    about |= {'scales': [scale * encoding.tag_gain] * 4, 'offsets': [offset] * 4}
    pixels = (values if dtype == 'float32' else values.round()).astype(dtype)
    return write_flipped(
        path.with_suffix(f'.{encoding.suffix}'), pixels, encoding.flips, metres=encoding.metres, **about
    )


def write_labels(folder, encoding):
    """Return the flags that read the labels. A raster's values are those of the class file."""
    names = [encoding.class_names[index] for index in encoding.class_order]
    cases.placed(folder / 'classes.csv').write_text('\n'.join(['name', *names]))
    path = folder / f'labels/truth.{encoding.label_format}'
    if encoding.label_format in FORMATS:
        values = np.pad(np.argsort(encoding.class_order).astype('uint8')[LABELS], encoding.label_padding)
        write_flipped(path, values, encoding.label_flips, encoding.label_padding, encoding.label_shift)
    else:
        corners = [(left, top) for left in range(0, SIDE, 8) for top in range(0, SIDE, 8)]
        boxes = [cases.box(left + encoding.label_shift, top, 8) for left, top in corners]
        shapes = [shapely.geometry.shape(transform_geom(cases.UTM, encoding.label_crs, box)) for box in boxes]
        cases.write_shapes(path, shapes, [CLASSES[LABELS[top, left]] for left, top in corners], encoding.label_crs)
    return '--labels', path, '--classes', folder / 'classes.csv', '--uncovered', 'ignore', '--val-fraction', 0


def run(*words):
    """Return a command's exit status and all that it printed."""
    with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.redirect_stderr(printed):
        return main(list(map(str, words))), printed.getvalue()


def succeed(*words):
    status, printed = run(*words)
    assert status == 0, printed
    return printed


def read_north_up(path):
    with rasterio.open(path) as raster:
        return raster.read()[:, :: -1 if raster.transform.e > 0 else 1, :: -1 if raster.transform.a < 0 else 1]


def score(maps, data, out):
    succeed('evaluate', maps, data, '--split', 'train', '--out', out, '--overwrite')
    classes = json.loads((out / 'metrics.json').read_bytes())['protocols']['all_classes']['classes']
    return {name.lower(): values for name, values in classes.items()}


def write_pixel_model(source, path):
    """Give a trained checkpoint's card to a network that maps each pixel alone, to the nearest of ``SPECTRA``."""
    import torch

    cases.write_red_model(path)
    content, card = torch.load(path), torch.load(source)['meta']['card']
    model = {}
    exec(content['meta']['cfg'], model)
    model = model['model']
    model['backbone'].update(in_channels=4, base_channels=3, act_cfg=None)
    model['decode_head'].update(in_channels=3, channels=3, num_classes=3)
    centres = torch.tensor((SPECTRA - card['mean']) / card['std'])
    first = torch.zeros(3, 4, 3, 3)
    first[:, :, 1, 1] = centres
    weights = first, -centres.square().sum(1).float() / 2, torch.eye(3)[:, :, None, None], torch.zeros(3)
    state = dict(zip(content['state_dict'], weights, strict=True))
    torch.save({'meta': {'model': model, 'card': card}, 'state_dict': state}, path)


@pytest.fixture(scope='module')
def plain(tmp_path_factory):
    """The plain encoding, a model with the card of its dataset, its map and its scores."""
    folder = tmp_path_factory.mktemp('plain')
    scene = write_scene(folder / 'images/site', Encoding())
    succeed('prepare', 'folder', '--images', scene, *write_labels(folder, Encoding()), '--out', folder / 'data')
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_pixel_model(Workbench(succeed).train(), folder / 'model.pth')
    succeed('predict', folder / 'model.pth', scene, '--out', folder / 'maps/site.tif', '--probabilities')
    np.testing.assert_array_equal(read_north_up(folder / 'maps/site.tif')[0], LABELS)
    # A map with errors, so that swapped classes or rows change the scores.
    with rasterio.open(
        shutil.copy(folder / 'maps/site.tif', cases.placed(folder / 'poor/site.tif')),
        'r+',
        IGNORE_COG_LAYOUT_BREAK='YES',
    ) as raster:
        raster.write(np.where(np.add(*np.mgrid[:SIDE, :SIDE]) < 20, 1, LABELS).astype('uint8'), 1)
    scores = score(folder / 'poor', folder / 'data', folder / 'scores')
    assert all(0 < values['IoU'] < 100 for values in scores.values())
    return SimpleNamespace(folder=folder, scene=scene, model=folder / 'model.pth', scores=scores)


@settings(max_examples=12)
@given(encoding=encodings)
def test_an_encoding_that_keeps_the_meaning_keeps_every_result(plain, tmp_path_factory, encoding):
    folder = tmp_path_factory.mktemp('same')
    scene, labels = write_scene(folder / 'images/site', encoding), write_labels(folder, encoding)

    # Beside two plain copies, it is prepared as they are.
    copies = [shutil.copy(plain.scene, folder / f'copy{number}.tif') for number in (1, 2)]
    succeed('prepare', 'folder', '--images', *copies, scene, *labels, '--out', folder / 'data')
    manifest = json.loads((folder / 'data/dataset.json').read_bytes())
    images = [read_north_up(folder / f'data/img_dir/train/{name}.tif') for name in ('copy1', 'site')]
    np.testing.assert_allclose(*images, rtol=1e-6)
    units = manifest['imagery']['bands'][0]
    np.testing.assert_allclose(images[1] * (units['scale'] or 1) + units['offset'], STORED * 1e-4, rtol=1e-6)
    names = np.char.lower(manifest['classes'])[read_north_up(folder / 'data/ann_dir/train/site.tif')[0]]
    np.testing.assert_array_equal(names, np.array(CLASSES)[LABELS])

    succeed('predict', plain.model, scene, '--out', folder / 'maps/site.tif', '--probabilities')
    for name in ('site.tif', 'site.probabilities.tif'):
        np.testing.assert_allclose(*(read_north_up(each / 'maps' / name) for each in (folder, plain.folder)), atol=1e-6)

    assert {values['IoU'] for values in score(folder / 'maps', plain.folder / 'data', folder).values()} == {100}
    assert score(plain.folder / 'poor', folder / 'data', folder) == plain.scores


def _in_prepare(plain, folder, encoding):
    scene = write_scene(folder / 'images/site', encoding)
    return run(
        'prepare', 'folder', '--images', plain.scene, scene, *write_labels(folder, Encoding()), '--out', folder / 'data'
    )


def _in_predict(plain, folder, encoding):
    return run('predict', plain.model, write_scene(folder / 'images/site', encoding), '--out', folder / 'map.tif')


def _in_labels(plain, folder, encoding):
    return run('prepare', 'folder', '--images', plain.scene, *write_labels(folder, encoding), '--out', folder / 'data')


def _in_evaluate(plain, folder, encoding):
    names = [encoding.class_names[index] for index in encoding.class_order]
    values = np.argsort(encoding.class_order).astype('uint8')[LABELS]
    path = write_flipped(folder / 'maps/site.tif', values, encoding.label_flips, shift=encoding.label_shift)
    with rasterio.open(path, 'r+') as raster:
        raster.update_tags(**{f'CLASS_{value}': name for value, name in enumerate(names)})
    return run('evaluate', path.parent, plain.folder / 'data', '--split', 'train', '--out', folder)


def _replacing_one(old, new):
    return st.builds(
        lambda at, name: (*old[:at], name, *old[at + 1 :]), st.integers(0, len(old) - 1), st.sampled_from(new)
    )


OTHER_BANDS = _replacing_one(SPELLINGS[0], ['SWIR1', 'VV', 'NDVI', 'Red edge'])
OTHER_CLASSES = _replacing_one(CLASSES, ['forest', 'cloud'])
# A joint, a field of the encoding, its new values, and words that only a message about that change has.
CHANGES = [
    (_in_prepare, 'names', OTHER_BANDS, ('but most images have',)),
    (_in_predict, 'names', OTHER_BANDS, ('but the model',)),
    (_in_prepare, 'tag_gain', st.sampled_from([1e-4, 1e4]), ('are unlike', 'used as they are')),
    (_in_predict, 'tag_gain', st.sampled_from([1e-4, 10, 1e4]), ('the map may be poor', 'used as they are')),
    (_in_prepare, 'metres', st.sampled_from([0.25, 2, 10]), ('differ in their ground resolution',)),
    (_in_predict, 'metres', st.sampled_from([0.25, 2, 10]), ('has a ground resolution',)),
    (_in_labels, 'label_shift', st.sampled_from([-5000, 64]), ('Check the CRS',)),
    (_in_evaluate, 'label_shift', st.sampled_from([-5000, 3, 64]), ('does not lie on', 'cover only a part')),
    (_in_evaluate, 'class_names', OTHER_CLASSES, ('but the dataset has the classes field, roof, water',)),
]


@pytest.mark.parametrize(
    ('joint', 'key', 'values', 'words'), CHANGES, ids=[c[0].__name__ + '-' + c[1] for c in CHANGES]
)
@settings(max_examples=4)
@given(encoding=encodings, data=st.data())
def test_a_change_of_meaning_gets_a_warning_or_an_error(
    plain, tmp_path_factory, joint, key, values, words, encoding, data
):
    status, printed = joint(plain, tmp_path_factory.mktemp('changed'), replace(encoding, **{key: data.draw(values)}))
    assert ('error:' if status else 'warning:') in printed and any(word in printed for word in words), printed


@pytest.mark.parametrize('joint', [_in_prepare, _in_predict, _in_labels, _in_evaluate])
def test_without_a_change_there_is_neither(plain, tmp_path_factory, joint):
    status, printed = joint(plain, tmp_path_factory.mktemp('unchanged'), Encoding())
    assert status == 0 and 'warning' not in printed, printed
