import json
import zipfile
import zlib

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from mmrs import InputError
from mmrs.common import limits
from mmrs.datasets import LoveDASceneDataset, PotsdamSceneDataset, VaihingenSceneDataset
from mmrs.prepare import pipeline
from mmrs.sources import archives

from ..helpers import read_raster
from . import downloads
from .downloads import FORMS, image_of, labels_of, lay_out, zip_bytes

# Each dataset's number of classes, and its scene ids by split.
EXPECTED = {
    'potsdam': (6, {'train': ['2_10', '4_12', '6_7'], 'val': ['2_13']}),
    'vaihingen': (6, {'train': ['area1', 'area11'], 'val': ['area2']}),
    'loveda': (7, {'train': ['0', '1366'], 'val': ['2522', '3514'], 'test': ['4191', '5167']}),
    'isaid': (16, {'train': ['P0000', 'P0005'], 'val': ['P0003'], 'test': ['P0006']}),
}


@pytest.fixture
def prepare(cli, tmp_path):
    def prepare(name, *flags, tree=None, form='inner zips', fails=False):
        if not (tmp_path / 'source').exists():
            lay_out(tree or getattr(downloads, name)(), form, tmp_path / 'source')
        return (cli.fails if fails else cli)('prepare', name, tmp_path / 'source', '--out', tmp_path / 'out', *flags)

    return prepare


@pytest.mark.parametrize('form', FORMS)
@pytest.mark.parametrize('name', EXPECTED)
def test_every_download_in_every_form(cli, tmp_path, name, form):
    out, (num_classes, splits) = tmp_path / 'out', EXPECTED[name]
    printed = cli('prepare', name, lay_out(getattr(downloads, name)(), form, tmp_path / 'source'), '--out', out)
    manifest = json.loads((out / 'dataset.json').read_text())
    assert manifest['format_version'] == 1
    assert {split: [scene['id'] for scene in scenes] for split, scenes in manifest['splits'].items()} == splits
    assert 'marked partial' in printed and 'snapped' not in printed
    for split, scene in ((split, scene) for split, scenes in splits.items() for scene in scenes):
        np.testing.assert_array_equal(read_raster(out / f'img_dir/{split}/{scene}.tif'), image_of(scene)[:3])
        if split != 'test':
            np.testing.assert_array_equal(
                read_raster(out / f'ann_dir/{split}/{scene}.tif'), labels_of(scene, num_classes, name == 'loveda')
            )
        if name in ('potsdam', 'vaihingen'):
            np.testing.assert_array_equal(
                read_raster(out / f'ann_eroded_dir/{split}/{scene}.tif'), labels_of(scene, eroded=True)
            )
    training = np.stack([image_of(scene)[:3] for scene in splits['train']])
    np.testing.assert_allclose(
        [manifest['band_mean'], manifest['band_std']], [training.mean((0, 2, 3)), training.std((0, 2, 3))]
    )
    assert not list(out.rglob('.*'))


def test_off_palette_tiles_are_fixed_and_counted(prepare, tmp_path):
    printed = prepare('potsdam', tree=downloads.potsdam(participants=False))
    assert '4_12 (1,920), 6_7 (32)' in printed and 'Missing: 2_11, 2_12' in printed
    for tile in ('4_12', '6_7'):
        np.testing.assert_array_equal(read_raster(tmp_path / f'out/ann_dir/train/{tile}.tif'), labels_of(tile))


@pytest.mark.parametrize(('bands', 'order'), [('IRRG', [3, 0, 1]), ('rgbir', [0, 1, 2, 3])])
def test_potsdams_band_combinations_are_read_and_never_mixed(prepare, tmp_path, bands, order):
    prepare('potsdam', '--bands', bands)
    printed = prepare('potsdam', fails=True)
    assert 'different bands (prepared: ' in printed and 'requested: R, G, B)' in printed and '--overwrite' in printed
    with rasterio.open(tmp_path / 'out/img_dir/val/2_13.tif') as raster:
        np.testing.assert_array_equal(raster.read(), image_of('2_13')[order])
        assert raster.dataset_mask().all() and raster.transform.c == pytest.approx(366976.5)
    np.testing.assert_array_equal(read_raster(tmp_path / 'out/ann_dir/val/2_13.tif'), labels_of('2_13'))
    dataset = PotsdamSceneDataset(
        tmp_path / 'out', 'val', bands=('IR', 'R', 'G'), pipeline=[{'type': 'mmseg.LoadScene'}]
    )
    np.testing.assert_array_equal(dataset[0]['img'].transpose(2, 0, 1), image_of('2_13')[[3, 0, 1]])


def test_named_splits_scene_lists_and_domains(cli, tmp_path):
    for name in ('vaihingen', 'loveda'):
        cli(
            'prepare',
            name,
            lay_out(getattr(downloads, name)(), 'inner zips', tmp_path / f'{name}_zips'),
            '--out',
            tmp_path / name,
        )

    def ids(dataset):
        return [scene.id for scene in dataset.catalog.scenes]

    assert ids(VaihingenSceneDataset(tmp_path / 'vaihingen', 'stunet_train')) == ['area1']
    assert ids(VaihingenSceneDataset(tmp_path / 'vaihingen', scenes=['area2', 'area11'])) == ['area11', 'area2']
    assert (
        VaihingenSceneDataset(tmp_path / 'vaihingen', 'stunet_val').catalog.partial_reason
        == '1 of the 5 scenes of stunet_val'
    )
    assert ids(LoveDASceneDataset(tmp_path / 'loveda', 'val', domain='Urban')) == ['3514']
    with pytest.raises(InputError, match="holds the dataset 'loveda'"):
        PotsdamSceneDataset(tmp_path / 'loveda')


def test_a_download_with_no_scene_lists_the_expected_and_found_files(prepare, tmp_path):
    printed = prepare('potsdam', tree={'holiday.jpg': b'jpeg'}, fails=True)
    assert 'top_potsdam_2_10_RGB.tif' in printed and 'holiday.jpg' in printed
    assert not (tmp_path / 'out').exists()


def test_continues_after_an_interruption(prepare, tmp_path, monkeypatch):
    converted, convert = [], pipeline.convert_scene

    def interrupted(source, *rest):
        converted.append(source.id)
        if converted.count('6_7') == 1 and source.id == '6_7':
            raise OSError('interrupted')
        return convert(source, *rest)

    monkeypatch.setattr(pipeline, 'convert_scene', interrupted)
    prepare('potsdam', '--workers', 1, fails=True)
    with pytest.raises(InputError, match='did not finish'):
        PotsdamSceneDataset(tmp_path / 'out')
    prepare('potsdam')
    assert '4 of 4 scenes were there' in prepare('potsdam')
    assert sorted(converted) == ['2_10', '2_13', '4_12', '6_7', '6_7']


def test_a_damaged_tile_is_named_and_the_rest_kept(prepare, tmp_path):
    tree = downloads.loveda()
    images = tree['Val.zip']['Val']['Urban']['images_png']
    images['3514.png'] = images['3514.png'][:900]
    assert 'images_png/3514.png cannot be read' in prepare('loveda', tree=tree, fails=True)
    assert len(list((tmp_path / 'out/img_dir').rglob('*.tif'))) == 5


def test_a_folder_of_other_data_is_left_alone(prepare, tmp_path):
    (tmp_path / 'out/img_dir').mkdir(parents=True)
    assert 'did not write' in prepare('loveda', '--overwrite', fails=True)


def test_member_names_never_become_paths(prepare, tmp_path):
    archive = downloads.loveda()['Val.zip']
    prepare('loveda', tree={'Val.zip': {'a/../../..': archive, '/absolute': archive, **archive}})
    assert {path.name for path in tmp_path.iterdir()} == {'source', 'out'}
    assert len(list((tmp_path / 'out').rglob('*.tif'))) == 4


def test_limits_on_archives(cli, tmp_path, monkeypatch):
    def error_for(content):
        (tmp_path / 'download.zip').write_bytes(content)
        return cli.fails('prepare', 'loveda', tmp_path / 'download.zip', '--out', tmp_path / 'out')

    assert 'nested at most 4 deep' in error_for(zip_bytes({'a.zip': {'b.zip': {'c.zip': {'d.zip': {'file': b''}}}}}))
    assert 'damaged or incomplete' in error_for(zip_bytes(downloads.loveda())[:-200])
    monkeypatch.setattr('mmrs.sources.archives._SMALL_ARCHIVE', 1000)
    assert 'past the limit' in error_for(
        zip_bytes({'inner.zip': zip_bytes({'zeros': bytes(1 << 20)}, zipfile.ZIP_STORED)})
    )
    monkeypatch.setattr(limits, 'MAX_MEMBER_BYTES', 100)
    assert 'for a file in an archive' in error_for(zip_bytes(downloads.loveda()))


@given(reads=st.lists(st.tuples(st.integers(0, 60_000), st.integers(0, 9000)), max_size=8))
def test_a_deflated_stream_reads_at_any_offset(tmp_path_factory, reads):
    data = np.random.default_rng(0).integers(0, 4, 40_000, np.uint8).tobytes() + bytes(15_000)
    path, packer = tmp_path_factory.mktemp('stream') / 'stream', zlib.compressobj(wbits=-15)
    path.write_bytes(packer.compress(data) + packer.flush())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archives, '_BLOCK', 700)
        patch.setattr(archives, '_SNAPSHOT_EVERY', 2000)
        stream = archives.InflatedBytes(archives.FileBytes(path), len(data))
        assert [stream.read_at(*read) for read in reads] == [data[offset : offset + count] for offset, count in reads]
