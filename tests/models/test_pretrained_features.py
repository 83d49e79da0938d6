"""Loaded weights give the features that their own library gives: random ones, and real ones from the hub."""

import importlib.util
import re
import sys
from pathlib import Path

import pytest
import torch
from mmengine.model import BaseModule
from mmseg.models import ResNet, SwinTransformer, VisionTransformer

from mmrs import InputError
from mmrs.autofit.encoders import choose_encoder
from mmrs.checkpoints.builder import build_model
from mmrs.common.config import load_config
from mmrs.datasets.manifest import Manifest
from mmrs.models import ScenePreProcessor, SwinEncoder, TimmEncoder, load_pretrained
from mmrs.models.pretrained.initializer import pretrained_init

from ..helpers import randomised

PHOTOS = Manifest('photos', ['a'], [], ['R', 'G', 'B'], band_mean=[90, 80, 70], band_std=[9, 8, 7])
RESNET = {'embedding_size': 8, 'hidden_sizes': [16, 32, 64, 128]}
SWIN = {'depths': (2, 2, 2), 'num_heads': (1, 2, 4), 'window_size': 4}
VIT = {'hidden_size': 16, 'num_hidden_layers': 2, 'num_attention_heads': 2, 'image_size': 48, 'patch_size': 8}
OUR_VIT = {'embed_dims': 16, 'num_layers': 2, 'num_heads': 2, 'patch_size': 8, 'final_norm': True}


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def transformers():
    # mmpretrain fails to import where it finds transformers 5, so the oracle lies apart, and mmpretrain looks first.
    if importlib.util.find_spec('mmpretrain'):
        importlib.import_module('mmpretrain.utils.dependency')
    if (oracles := str(Path(sys.prefix, 'oracles'))) not in sys.path:
        sys.path.append(oracles)
    return pytest.importorskip('transformers')


def features(model, source, image, **options):
    load_pretrained(model, source, **options)
    model.eval()
    return model(image)


def assert_close(ours, theirs):
    """To 1e-4: absolutely, or of the largest value for a map with large ones."""
    ours, theirs = ([each] if torch.is_tensor(each) else list(each) for each in (ours, theirs))
    for one, other in zip(ours, theirs, strict=True):
        if other.ndim == 3:  # tokens, after the class token and any registers
            other = other[:, -one[0, 0].numel() :].transpose(1, 2).reshape(one.shape)
        assert other.std() > 1e-3
        torch.testing.assert_close(one, other, atol=1e-4 * max(1, other.abs().max().item() / 100), rtol=0)


def saved(model, folder):
    randomised(model).eval().save_pretrained(folder)
    return model


def encoder_for(weights, image_size, **settings):
    """The backbone that ``--weights`` alone gives, without its adapters."""
    config = choose_encoder(None, weights).backbone_cfg(PHOTOS, image_size=image_size, **settings)
    encoder = build_model(config)
    encoder.init_weights()
    return encoder.eval().network


@pytest.mark.slow
@pytest.mark.parametrize(
    ('theirs', 'ours', 'refusal'),
    [
        ({'layer_type': 'basic', 'depths': [2] * 4, 'hidden_sizes': [4, 8, 16, 32]}, {'depth': 18}, None),
        ({}, {}, None),
        ({'downsample_in_bottleneck': True}, {'style': 'caffe'}, 'stride in the 1 x 1.*style=caffe'),
        ({'downsample_in_first_stage': True}, {'strides': (2, 2, 2, 2)}, r'first stage.*strides=\[2,2,2,2\]'),
    ],
)
def test_transformers_resnet(transformers, tmp_path, theirs, ours, refusal):
    source = saved(
        transformers.ResNetForImageClassification(transformers.ResNetConfig(**{**RESNET, **theirs})), tmp_path
    )
    sizes, image = {'depth': 50, 'stem_channels': 8, 'base_channels': 4}, torch.randn(1, 3, 64, 96)
    expected = source(image, output_hidden_states=True).hidden_states[1:]
    assert_close(features(ResNet(**{**sizes, **ours}), tmp_path, image), expected)
    if refusal:
        with pytest.raises(InputError, match=refusal):
            load_pretrained(ResNet(**sizes), tmp_path)


@pytest.mark.slow
def test_another_activation_is_refused(transformers, tmp_path):
    saved(transformers.ResNetModel(transformers.ResNetConfig(**RESNET, hidden_act='silu')), tmp_path)
    with pytest.raises(InputError, match="its activation is silu, and the module's is relu"):
        load_pretrained(ResNet(50, stem_channels=8, base_channels=4), tmp_path)
    config = transformers.SwinConfig(embed_dim=8, **SWIN, hidden_act='gelu_new')
    source, image = saved(transformers.SwinModel(config), tmp_path), torch.randn(1, 3, 128, 128)
    sizes = {'embed_dims': 8, **SWIN, 'out_indices': (2,)}
    with pytest.raises(InputError, match='its activation is gelu_tanh'):
        load_pretrained(SwinEncoder(**sizes), tmp_path)
    with pytest.raises(InputError, match=r'act_cfg.type=GELU act_cfg.approximate=tanh'):
        load_pretrained(SwinTransformer(**sizes), tmp_path)
    model = SwinTransformer(**sizes, act_cfg={'type': 'GELU', 'approximate': 'tanh'})
    assert_close(features(model, tmp_path, image), source(image).last_hidden_state)


@pytest.mark.slow
@pytest.mark.parametrize('backbone', [SwinEncoder, SwinTransformer])
@pytest.mark.parametrize('kind', ['SwinForImageClassification', 'SwinModel', 'SwinBackbone', 'in memory', 'timm'])
def test_swin(transformers, tmp_path, loader_log, backbone, kind):
    image, outputs = torch.randn(1, 3, 128, 128), (0, 1, 2) if kind == 'SwinBackbone' else (2,)
    config = transformers.SwinConfig(embed_dim=8, **SWIN, out_indices=[1, 2, 3])
    if kind == 'timm':
        source = randomised(pytest.importorskip('timm.models').SwinTransformer(128, embed_dim=8, **SWIN)).eval()
        expected = source.forward_features(image).permute(0, 3, 1, 2)
    else:
        source = saved(getattr(transformers, kind.replace('in memory', 'SwinModel'))(config), tmp_path)
        expected = source(image).feature_maps if kind == 'SwinBackbone' else source.base_model(image).last_hidden_state
    if kind in ('in memory', 'timm'):
        torch.save(source.state_dict(), tmp_path := tmp_path / 'swin.pth')
    assert_close(features(backbone(embed_dims=8, **SWIN, out_indices=outputs), tmp_path, image), expected)
    assert loader_log.warnings == []


@pytest.mark.slow
def test_transformers_swin_t_and_swin_v2_in_a_timm_encoder(transformers, tmp_path):
    source, image = saved(transformers.SwinModel(transformers.SwinConfig()), tmp_path), torch.randn(1, 3, 224, 224)
    assert_close(source.layernorm(encoder_for(tmp_path, 224)(image)[-1]).permute(0, 3, 1, 2), source(image)[0])
    config = transformers.Swinv2Config(image_size=256, window_size=8)
    source, image = saved(transformers.Swinv2Model(config), tmp_path), torch.randn(1, 3, 256, 256)
    with pytest.raises(InputError, match=r'it holds a SwinV2.*TimmEncoder'):
        load_pretrained(SwinEncoder(), tmp_path)
    load_pretrained(encoder := TimmEncoder('swinv2_tiny_window8_256').eval(), tmp_path)
    assert_close(source.layernorm(encoder.network(image)[-1]).permute(0, 3, 1, 2), source(image)[0])


@pytest.mark.slow
@pytest.mark.parametrize('side', [48, 64])
@pytest.mark.parametrize('kind', ['ViT', 'Dinov2'])
def test_transformers_vit_and_dinov2_in_mmsegs_vit(transformers, tmp_path, loader_log, kind, side):
    config = getattr(transformers, f'{kind}Config')(**VIT, intermediate_size=64)
    source = saved(getattr(transformers, f'{kind}ForImageClassification')(config), tmp_path).base_model
    image = torch.randn(1, 3, side, side)
    expected = source(image, **({'interpolate_pos_encoding': True} if kind == 'ViT' else {})).last_hidden_state
    model = VisionTransformer(side, **OUR_VIT, norm_cfg={'type': 'LN', 'eps': config.layer_norm_eps})
    assert_close(features(model, tmp_path, image), expected)
    assert loader_log.warnings == []
    load_pretrained(VisionTransformer(side, **OUR_VIT), tmp_path)
    assert f'norm_cfg.eps={config.layer_norm_eps}' in loader_log.warnings[0]
    with pytest.raises(InputError, match=r'it has 2 attention heads, and the module 4. Set num_heads=2'):
        load_pretrained(VisionTransformer(side, **{**OUR_VIT, 'num_heads': 4}), tmp_path)


@pytest.mark.slow
def test_dinov2_with_registers_needs_a_timm_encoder(transformers, tmp_path):
    config = transformers.Dinov2WithRegistersConfig(
        hidden_size=384, num_attention_heads=6, patch_size=14, image_size=84
    )
    source, image = saved(transformers.Dinov2WithRegistersModel(config), tmp_path), torch.randn(1, 3, 56, 56)
    with pytest.raises(InputError, match=r'lacks: reg_token.*TimmEncoder with name=vit_small_patch14_reg4_dinov2'):
        load_pretrained(VisionTransformer(56, 14, embed_dims=384, num_heads=6), tmp_path)
    assert_close(encoder_for(tmp_path, 56)(image)[-1], source(image, output_hidden_states=True).hidden_states[-1])


@pytest.mark.hub
@pytest.mark.parametrize('depth', [18, 50])
def test_timms_real_resnets(real_hub, loader_log, depth):
    timm, name, image = pytest.importorskip('timm'), f'resnet{depth}.a1_in1k', torch.randn(2, 3, 96, 128)
    real_hub(f'timm/{name}')
    expected = timm.create_model(name, pretrained=True, features_only=True).eval()(image)
    for source in (f'hf://timm/{name}', f'hf-hub:timm/{name}', f'timm/{name}', name):
        assert_close(features(ResNet(depth), source, image), expected[1:])
    assert_close(encoder_for(f'hf://timm/{name}', 96)(image), expected)
    assert loader_log.warnings == []


@pytest.mark.hub
@pytest.mark.parametrize('repository', ['timm/resnet50.a1_in1k', 'microsoft/resnet-50'])
def test_scsm_refuses_a_real_plain_resnet_until_its_type_is_switched(real_hub, repository):
    real_hub(repository)

    def initialise(*options):
        options = f'model.backbone.init_cfg.checkpoint=hf://{repository}', *options
        model = BaseModule()
        model.backbone = build_model(load_config('scsm_r50_potsdam-512', options).model.backbone)
        with pretrained_init(model):
            model.backbone.init_weights()
        return model.backbone

    with pytest.raises(InputError, match='its stem is') as refusal:
        initialise()
    assert initialise(re.search(r'Set (\S+),', str(refusal.value))[1]).has_pretrained_weights


@pytest.mark.hub
def test_microsofts_real_resnet(real_hub, transformers, loader_log):
    folder, image = real_hub('microsoft/resnet-50'), torch.randn(2, 3, 96, 128)
    ours = features(ResNet(50), 'hf://microsoft/resnet-50', image)
    expected = transformers.ResNetModel.from_pretrained(folder)(image, output_hidden_states=True).hidden_states[1:]
    assert_close(ours, expected)
    assert_close(encoder_for('hf://microsoft/resnet-50', 96)(image)[1:], expected)
    assert loader_log.warnings == []


@pytest.mark.hub
@pytest.mark.parametrize(
    ('repository', 'side', 'settings'),
    [
        ('facebook/dinov2-small', 224, {'patch_size': 14, 'embed_dims': 384, 'num_heads': 6}),
        ('facebook/dinov2-small', 518, {'patch_size': 14, 'embed_dims': 384, 'num_heads': 6}),
        ('google/vit-base-patch16-224', 224, {}),
    ],
)
def test_real_vits(real_hub, transformers, loader_log, repository, side, settings):
    folder, image = real_hub(repository), torch.randn(1, 3, side, side)
    network = encoder_for(f'hf://{repository}', side)
    source = transformers.AutoModel.from_pretrained(folder)
    expected = source(image, output_hidden_states=True)
    assert_close(network(image), [expected.hidden_states[block] for block in (3, 6, 9, 12)])
    norm_cfg = {'type': 'LN', 'eps': source.config.layer_norm_eps}
    model = VisionTransformer(side, **settings, norm_cfg=norm_cfg, final_norm=True)
    # In float64: at 518 px, the source's own rounding in float32 exceeds the tolerance on some CPUs.
    expected = source.double()(image.double())
    assert_close(features(model.double(), f'hf://{repository}', image.double()), expected.last_hidden_state)
    assert loader_log.warnings == []

    model.data_preprocessor = ScenePreProcessor([123.675, 116.28, 103.53], [58.395, 57.12, 57.375])
    with pretrained_init(model, 'RGB'):
        load_pretrained(model, f'hf://{repository}')
    assert ('mean=[127.5,127.5,127.5]' in ''.join(loader_log.warnings)) == repository.startswith('google')
