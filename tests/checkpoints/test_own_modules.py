"""Checkpoints of networks with a user's own modules, and --config, which gives such a network."""

import shutil
import sys
from types import SimpleNamespace

import pytest
import torch
from mmseg.registry import MODELS

from mmrs.checkpoints import builder
from mmrs.checkpoints.builder import restore_segmentors
from mmrs.checkpoints.format import Checkpoint
from mmrs.cli import main
from mmrs.common.config import load_config
from mmrs.common.device.compute import choose_compute
from mmrs.experiments.compare.costs import measure_run, record_costs
from mmrs.experiments.compare.runs import load_run

from ..helpers import read_raster

# It takes a string that could be a path, and reads a value, which the meta device cannot give.
HEAD = """
from mmseg.models.decode_heads import FCNHead
from mmseg.registry import MODELS

@MODELS.register_module()
class OwnHead(FCNHead):
    def __init__(self, note, **kwargs):
        super().__init__(**kwargs)

    def forward(self, inputs):
        return super().forward(inputs) * (1 + 0 * inputs[0].sum().item())
"""
CONFIG = """
_base_ = {base!r}
custom_imports = dict(imports=['own_head'])
model = dict(decode_head=dict(_delete_=True, type='OwnHead', note='a/b', in_channels=8, in_index=0, channels=4,
                              num_convs=1, concat_input=False, num_classes=3))
"""


def forget_own_head():
    sys.modules.pop('own_head', None)
    MODELS.module_dict.pop('OwnHead', None)
    builder._trusted_networks.clear()


@pytest.fixture(scope='module')
def trained(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp('own')
    (folder / 'own_head.py').write_text(HEAD)
    config, work = folder / 'mine.py', folder / 'work'
    config.write_text(CONFIG.format(base=str(tiny.config)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, 'path', list(sys.path))  # other tests have an own_head too
        for words in (('train', config, '--max-iters', 2), ('test', config, work / 'iter_2.pth')):
            assert main([*map(str, words), '--work-dir', str(work)]) == 0
        yield SimpleNamespace(config=config, work=work, checkpoint=work / 'iter_2.pth')
    forget_own_head()


@pytest.fixture
def own(trained):
    """The run, as a new process finds it: its module can be imported, and has not been."""
    forget_own_head()
    yield trained
    forget_own_head()


@pytest.fixture
def scene(tiny):
    return tiny.data / 'img_dir/val/val0.tif'


@pytest.fixture
def commands(scene, tmp_path):
    def list_commands(checkpoint):
        return {
            'predict': ('predict', checkpoint, scene, '--out', tmp_path / 'map.tif'),
            'export': ('export', checkpoint, '--out', tmp_path / 'slim.pth'),
            'cam': ('cam', checkpoint, scene, '--out', tmp_path / 'cam.png', '--class', 0),
        }

    return list_commands


@pytest.mark.parametrize('command', ['predict', 'export', 'cam'])
def test_a_checkpoint_imports_nothing_and_the_advised_config_does(cli, own, commands, command):
    words = commands(own.checkpoint)[command]
    assert 'give it with --config' in cli.fails(*words) and 'own_head' not in sys.modules
    assert 'warning' not in cli(*words, '--config', own.work / 'mine.py')  # the dump, which is not beside the module


@pytest.mark.parametrize('command', ['predict', 'export', 'cam'])
def test_settings_that_the_card_overrules_are_reported(cli, tiny, commands, tmp_path, command):
    (tmp_path / 'other.py').write_text(
        f'_base_ = {str(tiny.config)!r}\n'
        'model = dict(data_preprocessor=dict(mean=[1, 2, 3], std=[9] * 3, bgr_to_rgb=True),\n'
        '             test_cfg=dict(crop_size=(48, 48)))\n'
        "test_dataloader = dict(dataset=dict(bands=['B', 'G', 'R'], metainfo=dict(classes='xyz')))"
    )
    printed = cli(*commands(tiny.checkpoint)[command], '--config', tmp_path / 'other.py')
    for setting in ('mean [1, 2, 3]', 'std [9, 9, 9]', 'window [48, 48]', "bands ['B', 'G', 'R']", 'classes', 'bgr_to'):
        assert setting in printed
    assert '(the checkpoint has [123.675, 116.28, 103.53])' in printed and '--window' in printed
    if command == 'export':
        meta = torch.load(tmp_path / 'slim.pth', weights_only=True)['meta']
        assert meta['model']['data_preprocessor']['mean'] == meta['card']['mean'] == [123.675, 116.28, 103.53]
    if command == 'predict':
        given = read_raster(shutil.move(tmp_path / 'map.tif', tmp_path / 'given.tif'))
        cli(*commands(tiny.checkpoint)[command])
        assert (given == read_raster(tmp_path / 'map.tif')).all()


def test_a_map_is_not_kept_for_a_config_that_computes_another(cli, tiny, commands, tmp_path):
    words = commands(tiny.checkpoint)['predict']
    cli(*words)
    assert 'Skipped' in cli(*words, '--config', tiny.config)
    (tmp_path / 'a.py').write_text(f'_base_ = {str(tiny.config)!r}\nmodel = dict(decode_head=dict(align_corners=True))')
    assert '--overwrite' in cli.fails(*words, '--config', tmp_path / 'a.py')


def test_info_counts_a_network_that_reads_values(cli, own):
    printed = cli('info', own.config)
    assert 'OwnHead' in printed and 'G in layers' in printed and 'unknown, since' in printed
    assert 'ResNet + OwnHead' in cli('info', own.checkpoint)


def test_a_config_goes_to_the_checkpoint_that_it_describes(tiny, own):
    checkpoints = [Checkpoint.read(path) for path in (tiny.checkpoint, own.checkpoint, own.checkpoint)]
    heads = [type(model.decode_head).__name__ for model, _, _ in restore_segmentors(checkpoints, [own.config])]
    assert heads == ['SCSMHead', 'OwnHead', 'OwnHead']


def test_a_run_is_counted_without_its_module_and_timed_with_it(own):
    config = load_config(own.config)
    config.work_dir = str(own.work)
    record_costs(config)
    forget_own_head()
    recorded = measure_run(load_run(own.work), choose_compute('cpu'))
    assert 'own_head' not in sys.modules and recorded.seconds is None

    builder.trust_config(own.config)
    measured = measure_run(load_run(own.work), choose_compute('cpu'))
    weights = Checkpoint.read(own.checkpoint).weights
    count = sum(value.numel() for name, value in weights.items() if name.endswith(('weight', 'bias')))
    assert recorded.parameters == measured.parameters == count
    assert recorded.flops == measured.flops > 0 and measured.seconds > 0
