"""``mmrs info MODEL``, and models that are named by ``hf://``."""

import datetime
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import mmrs
from mmrs.engine.provenance import _describe_weights

from ..helpers import ROOT, read_raster


@pytest.fixture
def scored(tiny, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(tiny.checkpoint, 'best.pth')
    cli('test', tiny.config, 'best.pth', '--work-dir', '.')
    return mmrs.apis.Scores.read(Path())


@pytest.mark.parametrize('name', ['model.pth', 'model.onnx'])
def test_an_exported_model_explains_itself_and_names_no_path(name, scored, cli, tiny, tmp_path):
    pytest.importorskip('onnxruntime')
    cli('export', 'best.pth', '--out', path := Path('shared', name))
    card = cli('info', path)
    for text in ('0 class_0', 'R, G, B', '0.5 m', '3 scenes', f'mIoU {scored["mIoU"]:.1f}', mmrs.__version__):
        assert text in card
    assert f'trained on {datetime.date.fromtimestamp(tiny.checkpoint.stat().st_mtime)}, for 40 steps' in card
    assert 'from scratch' in card and card.strip() == repr(mmrs.load_model(path))
    assert not [each for each in (tiny.source, tmp_path, ROOT) if str(each).encode() in path.read_bytes()]


def test_scores_of_another_checkpoint_are_not_shown(scored, cli, tiny):
    assert 'mIoU' in cli('info', 'best.pth')
    shutil.copy(tiny.work / 'iter_10.pth', 'best.pth')
    assert 'mIoU' not in cli('info', 'best.pth')


def test_a_released_checkpoint_has_a_card(cli):
    for path in (ROOT / 'tests/released/v1').rglob('*.pth'):
        assert 'not recorded' in (card := cli('info', path))
    assert 'classes' in card


@pytest.mark.parametrize(
    ('source', 'name'),
    [
        ('/home/me/weights/r50.pth', 'r50.pth'),
        (r'C:\Users\me\r50.pth', 'r50.pth'),
        ('https://example.org/me/r50.pth?token=secret', 'r50.pth'),
        ('hf://org/net', 'hf://org/net'),
    ],
)
def test_weights_are_named_without_folders_or_secrets(source, name):
    assert _describe_weights(source) == {'weights': name, 'licence': None}


def test_an_encoder_of_timm_has_timms_licence():
    pytest.importorskip('timm')
    assert _describe_weights('hf://timm/resnet18.a1_in1k')['licence'] == 'apache-2.0'
    assert _describe_weights('hf://timm/convnextv2_atto.fcmae')['licence'] == 'cc-by-nc-4.0'


def test_a_hub_name_is_loaded_like_its_file(hub, tiny, model, cli, tmp_path):
    hub.add_file('org/roofs/resolve/main/model.pth', tiny.checkpoint.read_bytes())
    scene = tiny.data / 'img_dir/val/val0.tif'
    cli('predict', 'hf://org/roofs', scene, '--out', tmp_path / 'map.tif')
    np.testing.assert_array_equal(read_raster(tmp_path / 'map.tif'), model.predict(scene))
    assert mmrs.load_model('hf://org/roofs/model.pth').classes == model.classes
    assert 'class_0' in cli('info', 'hf://org/roofs') and len(hub.downloads) == 1
    assert 'hf://org/other' in cli.fails('info', 'hf://org/other')


class _Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_hub_model_runs_no_code(hub, cli, tmp_path):
    torch.save({'meta': _Touch(tmp_path / 'ran'), 'state_dict': {}}, tmp_path / 'file.pth')
    hub.add_file('org/net/resolve/main/model.pth', (tmp_path / 'file.pth').read_bytes())
    cli.fails('info', 'hf://org/net')
    with pytest.raises(mmrs.InputError):
        mmrs.load_model('hf://org/net')
    assert hub.downloads and not (tmp_path / 'ran').exists()
