import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from mmengine.config import Config
from mmengine.logging import MessageHub
from torch.jit._trace import trace  # torch 2.16 has no public name for it

from mmrs import load_model
from mmrs.common.safe_load import load_torch_file

from ..helpers import assert_same_weights, weights_of


class Touch:
    """Unpickling this creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), 'w')


@pytest.fixture
def routes(tiny, tmp_path):
    """The arguments of every command that loads ``given.pth``, by name."""
    file, work = tmp_path / 'given.pth', ('--work-dir', tmp_path / 'work')
    pretrained = ('train', tiny.config, *work, '--cfg-options', f'model.backbone.init_cfg.checkpoint={file}')
    return {
        'test': ('test', tiny.config, file, *work),
        'resume': ('train', tiny.config, *work, '--resume', '--cfg-options', f'load_from={file}'),
        'predict': ('predict', file, tiny.data / 'img_dir/val/val1.tif', '--out', tmp_path / 'map.tif'),
        'export': ('export', file, '--out', tmp_path / 'slim.pth'),
        'pretrained': (*pretrained, 'model.backbone.init_cfg.type=ImageNetWeights'),
        'stock pretrained': (*pretrained, 'model.backbone.init_cfg.type=Pretrained'),
    }


def save_with_changed_meta(tiny, path, change, **options):
    content = torch.load(tiny.checkpoint, weights_only=True)
    change(content['meta'])
    torch.save(content, path, **options)


@pytest.mark.parametrize('attack', ['pickle', 'config'])
@pytest.mark.parametrize('route', ['test', 'resume', 'predict', 'export', 'pretrained', 'stock pretrained'])
def test_code_in_a_checkpoint_is_refused(cli, tiny, tmp_path, routes, route, attack):
    marker = tmp_path / 'ran'
    code = f'model = dict(type=open({str(marker)!r}, "w"))'
    save_with_changed_meta(
        tiny,
        tmp_path / 'given.pth',
        lambda meta: meta.update({'note': Touch(marker)} if attack == 'pickle' else {'cfg': code, 'config': code}),
    )
    printed = cli.fails(*routes[route])
    assert 'given.pth was refused' in printed and '--trust-checkpoint' in printed
    assert not marker.exists()


@pytest.mark.parametrize('container', ['legacy', 'bare pickle', 'tar', 'torchscript'])
def test_code_in_other_file_formats_is_refused_too(cli, tiny, tmp_path, routes, container):
    file, marker = tmp_path / 'given.pth', tmp_path / 'ran'
    if container == 'legacy':
        save_with_changed_meta(
            tiny, file, lambda meta: meta.update(note=Touch(marker)), _use_new_zipfile_serialization=False
        )
    elif container == 'torchscript':
        trace(torch.nn.ReLU(), torch.ones(1)).save(str(file))
    else:
        (tmp_path / 'storages').write_bytes(pickle.dumps(Touch(marker), 2))
        file.write_bytes((tmp_path / 'storages').read_bytes())
        if container == 'tar':
            with tarfile.open(file, 'w') as archive:
                archive.add(tmp_path / 'storages', 'storages')
    assert 'given.pth' in cli.fails(*routes['predict'])
    assert not marker.exists()


@pytest.mark.parametrize(
    'backbone',
    [
        lambda marker: {'type': 'pathlib.Path.touch', 'self': str(marker)},
        lambda marker: {'type': 'logging.FileHandler', 'filename': marker.name},
        lambda marker: {'type': 'ResNet', 'depth': 18, '_scope_': 'this'},
        lambda marker: {'type': 'TIMMBackbone', 'model_name': 'resnet18'},
        lambda marker: {'type': 'CrossEntropyLoss', 'class_weight': 'weights.pkl'},
    ],
)
def test_only_registered_types_without_paths_are_built(cli, tiny, tmp_path, routes, backbone, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path('weights.pkl').write_bytes(pickle.dumps(Touch(tmp_path / 'ran')))
    save_with_changed_meta(
        tiny, tmp_path / 'given.pth', lambda meta: meta['model'].update(backbone=backbone(tmp_path / 'ran'))
    )
    assert 'was refused' in cli.fails(*routes['predict'])
    assert not (tmp_path / 'ran').exists()


@pytest.mark.parametrize('route', ['test', 'export'])
def test_trust_checkpoint_does_not_outlast_its_command(cli, tiny, tmp_path, routes, route):
    save_with_changed_meta(tiny, tmp_path / 'given.pth', lambda meta: meta.update(note=Path('harmless')))
    cli(*routes[route], '--trust-checkpoint')
    assert 'pathlib' in cli.fails(*routes['predict'])


@pytest.mark.parametrize('is_zip', [True, False])
def test_a_stock_checkpoint_loads_through_the_allow_list(tiny, tmp_path, is_zip):
    hub = MessageHub('stock')
    hub.update_scalar('loss', 0.5)
    hub.update_info('best_score', np.float64(61.5))
    meta = {'cfg': Config.fromfile(tiny.config).pretty_text, 'dataset_meta': {'classes': ('a', 'b', 'c')}}
    content = {'meta': meta, 'state_dict': weights_of(tiny.checkpoint), 'message_hub': hub.state_dict()}
    torch.save(content, tmp_path / 'stock.pth', _use_new_zipfile_serialization=is_zip)
    loaded = load_torch_file(tmp_path / 'stock.pth')
    assert_same_weights(loaded['state_dict'], content['state_dict'])
    assert loaded['message_hub']['runtime_info']['best_score'] == 61.5
    assert load_model(tmp_path / 'stock.pth').classes == ['a', 'b', 'c']


@pytest.mark.parametrize('route', ['test', 'resume', 'predict', 'export', 'pretrained'])
def test_a_truncated_file_is_reported(cli, tiny, tmp_path, routes, route):
    (tmp_path / 'given.pth').write_bytes(tiny.checkpoint.read_bytes()[:30000])
    assert 'given.pth is damaged, truncated' in cli.fails(*routes[route])


def test_a_mismatched_model_or_a_newer_format_is_refused(cli, tiny, tmp_path, routes):
    printed = cli.fails(
        'test', tiny.config, tiny.checkpoint, '--work-dir', tmp_path, '--cfg-options', 'model.decode_head.channels=32'
    )
    assert 'iter_40.pth does not match the model in the config' in printed
    save_with_changed_meta(tiny, tmp_path / 'given.pth', lambda meta: meta.update(format_version=2))
    assert 'Upgrade mmrs' in cli.fails(*routes['predict'])


@pytest.mark.parametrize('route', ['test', 'pretrained', 'stock pretrained'])
def test_a_checkpoint_with_an_early_openmmlab_config_loads(cli, tiny, tmp_path, routes, route):
    """Early checkpoints store the config's source files concatenated, each after a line with its path."""
    text = (
        '/home/someone/mmcls/configs/_base_/models/resnet-18.py\nnorm = dict(mean=[1, 2])\n'
        "C:\\mmcls\\configs\\resnet18_b32x8.py\npipeline = [dict(type='Normalize', **norm)]\nlr = 0.1 * len(norm)\n"
    )
    save_with_changed_meta(tiny, tmp_path / 'given.pth', lambda meta: meta.update(config=text))
    length = () if route == 'test' else ('--max-iters', 1)
    cli(*routes[route], *length)
    save_with_changed_meta(tiny, tmp_path / 'given.pth', lambda meta: meta.update(config=text + 'import os\n'))
    assert 'was refused' in cli.fails(*routes[route], *length)
