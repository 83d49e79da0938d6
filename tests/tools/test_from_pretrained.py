"""Training paper-size SUD-Net from its own weights, which stand-ins on loopback serve under their real names."""

import io
import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from huggingface_hub import constants, file_download

from mmrs.common.config import load_config

from ..helpers import ROOT, free_port, run_python, weights_of
from ..prepare.downloads import lay_out, potsdam
from ..stand_in_hub import serve

pytestmark = pytest.mark.slow
CONFIG = ROOT / 'configs/sudnet/sudnet_swin-t_potsdam-512.py'
SMALL_CROPS = (
    'train_dataloader.dataset.pipeline.0.crop_size=64',
    'model.data_preprocessor.size=(64,64)',
    'model.test_cfg.crop_size=(64,64)',
    'model.test_cfg.stride=(64,64)',
)
# At a learning rate of zero, the checkpoint shows what the network started from.
TRAINING = (
    'optim_wrapper.optimizer.lr=0',
    'default_hooks.checkpoint.save_optimizer=False',
    'train_dataloader.num_workers=0',
)


def to_bytes(content):
    torch.save(content, buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture(scope='module')
def published():
    """Random weights for Swin-T and ResNet-34, in timm's layout, and Swin's in its authors' layout too."""
    timm = pytest.importorskip('timm')
    swin, resnet = (timm.create_model(name).state_dict() for name in ('swin_tiny_patch4_window7_224', 'resnet34'))

    def official_name(name):
        name = re.sub(r'layers\.(\d)\.downsample', lambda match: f'layers.{int(match[1]) - 1}.downsample', name)
        return name.replace('head.fc', 'head')

    official = {official_name(name): value for name, value in swin.items()}
    official['layers.0.blocks.1.attn_mask'] = torch.zeros(64, 49, 49)
    official['layers.0.blocks.1.attn.relative_position_index'] = torch.zeros(49, 49, dtype=torch.long)
    return SimpleNamespace(swin=swin, resnet=resnet, official_swin=official)


@pytest.fixture
def setting(cli, hub, published, tmp_path, monkeypatch):
    """The data, both servers, and a proxy that is down, so that no other host can be reached."""
    for name in ('https_proxy', 'http_proxy', 'all_proxy'):
        monkeypatch.delenv(name.upper(), raising=False)
        monkeypatch.setenv(name, f'http://127.0.0.1:{free_port()}')
    cli('prepare', 'potsdam', lay_out(potsdam(), 'inner zips', tmp_path / 'download'), '--out', tmp_path / 'data')
    backbone, url_options = load_config(CONFIG).model.backbone, []
    with serve() as host:
        for part, repository, on_hub, at_url in (
            ('swin', 'timm/swin_tiny_patch4_window7_224.ms_in1k', published.swin, {'model': published.official_swin}),
            ('resnet', 'timm/resnet34.tv_in1k', published.resnet, published.resnet),
        ):
            hub.add_repository(repository, on_hub, config={'architecture': Path(repository).stem})
            init_cfg = backbone[part].init_cfg
            url = host.add_file(init_cfg.checkpoint.removeprefix('https://'), to_bytes(at_url))
            mirrors = ','.join(init_cfg.mirrors).replace(init_cfg.checkpoint, url)
            url_options += [
                f'model.backbone.{part}.init_cfg.{option}' for option in (f'checkpoint={url}', f'mirrors={mirrors}')
            ]
        flags = '--data-root', tmp_path / 'data', '--work-dir', tmp_path / 'work', '--cfg-options', *SMALL_CROPS
        train = CONFIG, '--max-iters', 1, '--batch-size', 2, *flags, *TRAINING
        yield SimpleNamespace(
            host=host, flags=flags, train=train, url_options=url_options, checkpoint=tmp_path / 'work/iter_1.pth'
        )


def assert_weights_arrived(checkpoint, published):
    trained = weights_of(checkpoint)
    for name, value in published.resnet.items():
        if name.endswith(('weight', 'bias')) and not name.startswith('fc'):
            assert torch.equal(trained[f'backbone.resnet.{name}'], value)
    for ours, theirs in {
        'patch_embed.proj.weight': 'patch_embed.proj.weight',
        'stages.0.1.attn.relative_position_bias_table': 'layers.0.blocks.1.attn.relative_position_bias_table',
        'downsamples.1.reduction.weight': 'layers.2.downsample.reduction.weight',
        'stages.2.1.attn.qkv.weight': 'layers.2.blocks.1.attn.qkv.weight',
        'stages.3.1.mlp.fc2.weight': 'layers.3.blocks.1.mlp.fc2.weight',
    }.items():
        assert torch.equal(trained[f'backbone.swin.{ours}'], published.swin[theirs])


def test_the_scripts_train_from_the_hub_and_then_test(hub, setting, published, tmp_path):
    online = {'HF_ENDPOINT': hub.address, 'HF_HUB_OFFLINE': '0', 'HF_HUB_CACHE': constants.HF_HUB_CACHE}
    online['HF_HUB_DISABLE_IMPLICIT_TOKEN'] = '1'
    trained = run_python(ROOT / 'tools/train.py', *setting.train, **online)
    assert trained.returncode == 0, trained.stdout + trained.stderr
    assert_weights_arrived(setting.checkpoint, published)
    assert 'loaded from hf://timm/resnet34.tv_in1k' in trained.stdout
    hub.requests.clear()
    tested = run_python(ROOT / 'tools/test.py', CONFIG, setting.checkpoint, *setting.flags, **online)
    assert tested.returncode == 0, tested.stdout + tested.stderr
    assert 0 <= json.loads((tmp_path / 'work/metrics.json').read_text())['mIoU'] <= 100 and hub.requests == []


def test_with_the_hub_down_and_with_downloads_cut(cli, hub, setting, published, tmp_path, monkeypatch):
    monkeypatch.setattr(file_download, 'time', SimpleNamespace(sleep=lambda seconds: None))
    command = 'train', *setting.train, *setting.url_options
    hub.fault = setting.host.fault = 'cut'
    printed = cli.fails(*command)
    assert re.search(
        r'from hf://timm/swin_tiny.* or from http.*was cut after.*swin\.init_cfg\.checkpoint=FILE', printed
    )
    leftovers = [*tmp_path.glob('hub-cache/*/blobs/*'), *tmp_path.glob('torch-cache/hub/checkpoints/*')]
    assert [path for path in leftovers if path.stat().st_size] == []

    hub.shutdown(), hub.server_close()
    setting.host.fault = 503
    assert re.search(r'Connection refused.* or from http.*503.*--from-scratch', cli.fails(*command))
    setting.host.fault = None
    assert f'loaded from {setting.host.address}/download.pytorch.org/models/resnet34-b627a593.pth' in cli(*command)
    assert_weights_arrived(setting.checkpoint, published)
    assert 'mIoU' in cli('test', CONFIG, setting.checkpoint, *setting.flags)
