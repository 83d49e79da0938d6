"""Files and folders whose names are not UTF-8, or hold a line break."""

import shutil

import numpy as np
import pytest
import rasterio.shutil
import shapely

from mmrs import InputError, predict_scene
from mmrs.geo.raster import Imagery

from ..helpers import UTM, blocky_labels, painted, read_raster, write_area, write_raster

LATIN_1, BROKEN = 'caf\udce9', 'two\nlines'
LABELS = blocky_labels(48, 64, block=16)


@pytest.fixture(autouse=True)
def _needs_such_names(tmp_path):
    try:
        (tmp_path / f'{LATIN_1}{BROKEN}').touch()
    except (OSError, UnicodeError):
        pytest.skip('this file system has no such names')


def rename_all(folder, stem, new_stem):
    for path in list(folder.glob(f'{stem}.*')):
        path.rename(path.with_name(path.name.replace(stem, new_stem)))


@pytest.mark.parametrize(('folder', 'stem'), [('a', LATIN_1), (LATIN_1, 'a'), (LATIN_1, f'{BROKEN}%41{LATIN_1}')])
def test_a_raster_opens_with_its_sidecars_and_under_its_own_name(tmp_path, folder, stem):
    write_raster(tmp_path / 'plain/scene.png', painted(LABELS))
    (tmp_path / 'plain/scene.pgw').write_text('0.5\n0\n0\n-0.5\n400000.25\n5799999.75\n')
    (tmp_path / 'plain/scene.prj').write_text('EPSG:32633')
    shutil.copy(tmp_path / 'plain/scene.png', tmp_path / 'plain/tile.png')
    rasterio.shutil.copy(tmp_path / 'plain/tile.png', tmp_path / 'plain/scene.vrt', driver='VRT')
    rename_all(tmp_path / 'plain', 'scene', stem)
    path = (tmp_path / 'plain').rename(tmp_path / folder) / f'{stem}.png'
    with Imagery.open(path) as imagery:
        assert imagery.grid.crs == 'EPSG:32633' and imagery.grid.transform.c == 400000
        assert set(imagery.files) == {str(path), str(path.with_suffix('.pgw'))}
    with Imagery.open(path.with_suffix('.vrt')) as imagery:
        np.testing.assert_array_equal(imagery.read()[0], painted(LABELS))
        assert str(path.with_name('tile.png')) in imagery.files


def test_a_folder_is_predicted_and_a_damaged_file_is_named_on_one_line(cli, tiny, model, tmp_path):
    plain, folder = write_raster(tmp_path / 'plain.tif', painted(LABELS), **UTM), tmp_path / f'in {LATIN_1}'
    folder.mkdir()
    for name in (f'{LATIN_1}.tif', f'{BROKEN}.tif', f'{LATIN_1}2.img'):
        shutil.copy(plain, folder / name)
    (folder / f'cut\n\x1b[2J{LATIN_1}.tif').write_bytes(plain.read_bytes()[:50])
    (folder / f'notes\n{LATIN_1}.doc').write_text('no imagery')
    printed = cli.fails('predict', tiny.checkpoint, folder, '--out', tmp_path / 'maps', '--preview', '--areas')
    assert r'cut\n\x1b[2Jcaf\xe9.tif cannot be read' in printed and r'notes\ncaf\xe9.doc' in printed
    assert r'two\nlines.tif' in printed and '1 of 4 scenes failed' in printed and '\x1b' not in printed
    expected = read_raster(predict_scene(model, plain, tmp_path / 'expected.tif'))
    for stem in (LATIN_1, BROKEN, f'{LATIN_1}2'):
        with Imagery.open(tmp_path / f'maps/{stem}.tif') as written:
            np.testing.assert_array_equal(written.raster.read(1), expected)


@pytest.mark.parametrize('suffix', ['.gpkg', '.shp', '.geojson'])
@pytest.mark.parametrize('stem', [LATIN_1, BROKEN])
def test_an_area_is_read(model, tmp_path, stem, suffix):
    scene = write_raster(tmp_path / 'scene.tif', painted(LABELS), **UTM)
    write_area(tmp_path / f'area{suffix}', shapely.box(8, 8, 28, 28))
    rename_all(tmp_path, 'area', stem)
    out = predict_scene(model, scene, tmp_path / 'map.tif', area=tmp_path / f'{stem}{suffix}')
    assert np.sum(read_raster(out) != 255) == 20 * 20


def test_a_folder_is_prepared(cli, tmp_path):
    for number, stem in enumerate((LATIN_1, BROKEN, 'plain')):
        labels = blocky_labels(48, 64, seed=number, block=16)
        for folder, pixels in (('images', painted(labels)), ('masks', labels)):
            path = write_raster(tmp_path / 'source' / folder / 'new.tif', pixels)
            path.rename(path.with_stem(stem))
    source, out = (tmp_path / 'source').rename(tmp_path / LATIN_1), tmp_path / f'{LATIN_1} data'
    for _ in range(2):
        cli('prepare', 'folder', '--images', source / 'images', '--labels', source / 'masks', '--out', out)
    assert len(list(out.glob('img_dir/*/*.tif'))) == 3


def test_a_system_without_symlinks_asks_for_another_name(tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise OSError(1, 'A required privilege is not held')

    path = write_raster(tmp_path / 'a.tif', LABELS).rename(tmp_path / f'{LATIN_1}.tif')
    monkeypatch.setattr(type(path), 'symlink_to', refuse)
    with pytest.raises(InputError, match=r'caf\\xe9.tif .* Rename it'), Imagery.open(path):
        pass
