"""Loading pretrained weights. Given another library's random weights, our backbones must reproduce its outputs."""

import functools
import http.server
import re
import threading

import pytest
import torch
from mmseg.models import ResNet, ResNetV1c, SwinTransformer
from safetensors.torch import save_file

from mmrs import InputError
from mmrs.models import CSWinTransformer, SUDEncoder, SwinEncoder, load_pretrained
from mmrs.models.backbones.ssdt import SwinUNet
from mmrs.models.pretrained import download
from mmrs.models.pretrained.adapt import adapt_bands

from ..helpers import assert_same_weights, free_port, randomised

DEPTHS, HEADS = (2, 2, 2, 2), (1, 2, 4, 8)
SWIN = {'embed_dims': 16, 'depths': DEPTHS, 'num_heads': HEADS}


def import_or_skip(name):
    pytest.importorskip('torchvision')
    return pytest.importorskip(name)


# Each source returns a model, a function that runs it to its last feature map, and one that returns its checkpoint.
def timm_swin():
    model = import_or_skip('timm.models').SwinTransformer(embed_dim=16, depths=DEPTHS, num_heads=HEADS)
    return model, lambda x: model.forward_features(x).permute(0, 3, 1, 2), model.state_dict


def official_swin():
    """timm's weights renamed to the official layout. timm's own converter checks the renaming."""
    model, run, _ = timm_swin()

    def official():
        weights = {
            re.sub(r'layers\.(\d)\.downsample', lambda match: f'layers.{int(match[1]) - 1}.downsample', name).replace(
                'head.fc', 'head'
            ): value
            for name, value in model.state_dict().items()
        }
        assert_same_weights(
            import_or_skip('timm.models.swin_transformer').checkpoint_filter_fn({'model': weights}, model),
            model.state_dict(),
        )
        return {'model': weights}

    return model, run, official


def torchvision_swin():
    model = import_or_skip('torchvision.models').SwinTransformer([4, 4], 16, list(DEPTHS), list(HEADS), [7, 7])
    return model, lambda x: model.norm(model.features(x)).permute(0, 3, 1, 2), model.state_dict


def mmpretrain_swin():
    model = import_or_skip('mmpretrain.models').SwinTransformer(arch=SWIN)
    return model, lambda x: model(x)[-1], lambda: {'state_dict': model.state_dict(prefix='backbone.')}


def mmseg_swin():
    model = SwinTransformer(**SWIN)
    for stage in model.stages[-1:]:  # only mmseg shifts a feature map that is a single window
        stage.blocks[1].attn.shift_size = 0
    return model, lambda x: model(x)[-1], model.state_dict


def timm_resnet(name):
    model = import_or_skip('timm').create_model(name)
    return model, model.forward_features, model.state_dict


def torchvision_resnet():
    model = import_or_skip('torchvision.models').resnet18()
    return model, torch.nn.Sequential(*list(model.children())[:-2]), model.state_dict


def mmpretrain_resnet(name):
    model = getattr(import_or_skip('mmpretrain.models'), name)(depth=18)
    return model, lambda x: model(x)[-1], lambda: {'state_dict': model.state_dict(prefix='module.backbone.')}


@pytest.mark.parametrize(
    ('make_source', 'make_model'),
    [
        *(
            (source, lambda: SwinEncoder(**SWIN))
            for source in (timm_swin, official_swin, torchvision_swin, mmpretrain_swin, mmseg_swin)
        ),
        (torchvision_resnet, lambda: ResNet(18)),
        (lambda: timm_resnet('resnet18'), lambda: ResNet(18)),
        (lambda: timm_resnet('resnet18d'), lambda: ResNet(18, deep_stem=True, avg_down=True)),
        (lambda: mmpretrain_resnet('ResNet'), lambda: ResNet(18)),
        (lambda: mmpretrain_resnet('ResNetV1c'), lambda: ResNetV1c(depth=18)),
    ],
)
@torch.no_grad()
def test_converted_weights_give_the_sources_outputs(tmp_path, make_source, make_model):
    (source, run, make_checkpoint), model, image = make_source(), make_model(), torch.randn(1, 3, 224, 224)
    randomised(source).eval()
    torch.save(make_checkpoint(), tmp_path / 'weights.pth')
    assert load_pretrained(model, tmp_path / 'weights.pth') > 0.999
    model.eval()
    expected = run(image)
    torch.testing.assert_close(model(image)[-1], expected, atol=1e-4 * expected.abs().max().item(), rtol=0)


@pytest.mark.parametrize('wrapper', ['state_dict', 'state_dict_ema', 'model', None])
def test_cswins_official_layout(tmp_path, wrapper):
    shapes = {'stage1_conv_embed.0': (8, 3, 7, 7), 'stage1_conv_embed.2': (8,), 'norm': (64,), 'head': (1000, 64)}
    for stage, c in enumerate((8, 16, 32, 64), 1):
        block = {
            'norm1': (c,),
            'norm2': (c,),
            'qkv': (3 * c, c),
            'proj': (c, c),
            'mlp.fc1': (4 * c, c),
            'mlp.fc2': (c, 4 * c),
        }
        block |= (
            {'attns.0.get_v': (c, 1, 3, 3)} if stage == 4 else {f'attns.{n}.get_v': (c // 2, 1, 3, 3) for n in (0, 1)}
        )
        shapes |= {f'stage{stage}.0.{name}': shape for name, shape in block.items()}
        shapes |= {f'merge{stage}.conv': (2 * c, c, 3, 3), f'merge{stage}.norm': (2 * c,)} if stage < 4 else {}
    weights = {
        f'module.{name}.{kind}': torch.randn(size)
        for name, shape in shapes.items()
        for kind, size in (('weight', shape), ('bias', shape[:1]))
    }
    torch.save({wrapper: weights} if wrapper else weights, tmp_path / 'cswin.pth')
    model = CSWinTransformer(embed_dims=8, depths=(1, 1, 1, 1), num_heads=(2, 2, 2, 2), out_indices=(3,))
    assert load_pretrained(model, tmp_path / 'cswin.pth') == 1
    assert torch.equal(model.stages[2][0].attns[1].get_v.weight, weights['module.stage3.0.attns.1.get_v.weight'])


@pytest.fixture
def swin_file(tmp_path):
    save_file(dict(randomised(SwinTransformer(**SWIN)).named_parameters()), tmp_path / 'swin.safetensors')
    return tmp_path / 'swin.safetensors'


@pytest.mark.parametrize('bands', [1, 2, 4, 13])
def test_other_band_counts_keep_the_response_to_grey(bands):
    weight = torch.randn(8, 3, 4, 4)
    torch.testing.assert_close(adapt_bands(weight, bands).sum(1), weight.sum(1))


def test_other_bands_windows_and_patches_load(swin_file):
    assert load_pretrained(SwinUNet(8, 64, in_channels=4, **SWIN), swin_file) == 1


def test_another_width_is_an_error_and_loads_nothing(swin_file):
    model = SwinEncoder(**{**SWIN, 'embed_dims': 24})
    before = {name: value.clone() for name, value in model.state_dict().items()}
    with pytest.raises(InputError, match=r'swin.safetensors does not match SwinEncoder.*embed_dims=16.*--from-scratch'):
        load_pretrained(model, swin_file)
    assert_same_weights(model.state_dict(), before)


def test_init_cfg_loads_from_a_url_and_logs_the_fraction(swin_file, tmp_path, monkeypatch):
    monkeypatch.setenv('TORCH_HOME', str(tmp_path / 'cache'))
    monkeypatch.setenv('no_proxy', '127.0.0.1')
    logged = []
    monkeypatch.setattr('mmrs.models.pretrained.loading.print_log', lambda text, _: logged.append(text))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(('127.0.0.1', 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        init_cfg = {'type': 'Pretrained', 'checkpoint': f'http://127.0.0.1:{server.server_port}/swin.safetensors'}
        encoder = SUDEncoder(swin={**SWIN, 'init_cfg': init_cfg}, resnet={'depth': 18, 'base_channels': 8})
        encoder.init_weights()
        server.shutdown()
    expected = SwinEncoder(**SWIN)
    load_pretrained(expected, swin_file)
    assert_same_weights(encoder.swin.state_dict(), expected.state_dict())
    assert logged[0].startswith('SwinEncoder: 100.0% of the parameters loaded')


def test_a_failed_download_names_the_remedies(tmp_path, monkeypatch):
    monkeypatch.setenv('TORCH_HOME', str(tmp_path))
    monkeypatch.setenv('no_proxy', '127.0.0.1')
    with pytest.raises(InputError, match=r'save it as.*--cfg-options.*--from-scratch'):
        load_pretrained(SwinEncoder(**SWIN), f'http://127.0.0.1:{free_port()}/swin.pth')


def test_another_mirror_is_used_when_one_is_down(swin_file, tmp_path, monkeypatch):
    monkeypatch.setenv('TORCH_HOME', str(tmp_path / 'cache'))
    monkeypatch.setenv('no_proxy', '127.0.0.1')
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(('127.0.0.1', 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        down, up = (f'http://127.0.0.1:{port}/' for port in (free_port(), server.server_port))
        monkeypatch.setattr(download, '_MIRRORS', (up, down))
        assert download.fetch_weights(f'{down}swin.safetensors').read_bytes() == swin_file.read_bytes()
        server.shutdown()


@pytest.mark.parametrize('name', ['resnet50_v1c', 'resnet101_v1c', 'msra/hrnetv2_w32'])
def test_mmengines_model_zoo_has_our_weights_on_a_mirror(name):
    assert len(download.expand_source(f'open-mmlab://{name}')) == 2
