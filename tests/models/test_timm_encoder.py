import copy

import pytest
import torch
from mmengine.model import convert_sync_batchnorm, revert_sync_batchnorm
from torch import nn

from mmrs import InputError
from mmrs.checkpoints.builder import build_embedded_model, build_model
from mmrs.inference.backends.fusion import fuse_for_inference
from mmrs.models import TimmEncoder
from mmrs.models.pretrained.adapt import assign_rgb_filters
from mmrs.models.pretrained.timm_weights import find_packaged_weights

from ..helpers import assert_same_weights, randomised

timm = pytest.importorskip('timm')
LITE = 'tf_efficientnet_lite0'
ARCHITECTURES = ('test_efficientnet', 'test_resnet', 'test_convnext', 'test_vit', 'swin_tiny_patch4_window7_224')


def pretrained(source):
    return {'type': 'Pretrained', 'checkpoint': str(source)}


def segmentor(**backbone):
    head = {'type': 'ESegHead', 'in_channels': [8] * 4, 'channels': 8, 'num_classes': 2}
    return {
        'type': 'EncoderDecoder',
        'backbone': {'type': 'TimmEncoder', 'out_channels': [8] * 4, **backbone},
        'decode_head': head,
    }


def test_the_pretrained_weights_are_loaded_and_survive_init_weights():
    model = build_model(segmentor(name=LITE, init_cfg=pretrained(LITE)))
    model.init_weights()
    # An installed package's file, in the legacy format, which torch 2.16 refuses with weights_only.
    stored, ours = torch.load(find_packaged_weights(LITE), weights_only=False), model.backbone.network.state_dict()
    assert len(ours) > 280 and all(map(torch.equal, ours.values(), stored.values()))
    reference = timm.create_model(LITE).eval()
    reference.load_state_dict(dict(zip(reference.state_dict(), stored.values(), strict=True)))
    image = torch.randn(1, 3, 70, 65)
    with torch.no_grad():
        expected = reference.forward_intermediates(image, intermediates_only=True)
        torch.testing.assert_close(model.backbone.network.eval()(image), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize('name', ARCHITECTURES)
def test_each_architecture_loads_a_file_for_any_bands_and_returns_every_stride(tmp_path, name):
    weights = randomised(timm.create_model(name)).state_dict()
    torch.save(weights, tmp_path / 'weights.pth')
    encoder = TimmEncoder(
        name, 5, (3, 2, 1), (2, 4, 8, 16, 32), image_size=64, init_cfg=pretrained(tmp_path / 'weights.pth')
    )
    encoder.init_weights()
    kernels = [value for value in weights.values() if value.ndim == 4]
    first, *_ = (module.weight for module in encoder.modules() if isinstance(module, nn.Conv2d))
    torch.testing.assert_close(first[:, [3, 2, 1]], kernels[0], atol=0, rtol=0)
    last = [value for value in encoder.network.parameters() if value.ndim > 1][-1]
    assert any(value.shape == last.shape and torch.equal(value, last) for value in weights.values())
    feats = encoder(torch.randn(2, 5, 70, 96))
    sizes = [(35, 48), (18, 24), (9, 12), (5, 6), (3, 3)]
    assert [tuple(x.shape[1:]) for x in feats] == [
        (c, *size) for c, size in zip(encoder.out_channels, sizes, strict=True)
    ]
    sum(x.square().mean() for x in feats).backward()
    assert [name for name, weight in encoder.named_parameters() if weight.grad is None] == []


@pytest.mark.parametrize('name', [LITE, 'test_resnet', 'test_byobnet'])
def test_fusing_and_sync_bn_keep_the_activations(name):
    encoder, image = randomised(TimmEncoder(name)).eval(), torch.randn(1, 3, 65, 64)
    with torch.no_grad():
        expected, fused = encoder(image), fuse_for_inference(copy.deepcopy(encoder))
        for other in (fused, revert_sync_batchnorm(convert_sync_batchnorm(encoder)).eval()):
            torch.testing.assert_close(other(image), expected, atol=1e-3, rtol=1e-3)
    assert name != LITE or not any(isinstance(module, nn.BatchNorm2d) for module in fused.modules())


@pytest.mark.parametrize('name', [LITE, 'test_convnext'])
def test_frozen_layers_keep_their_weights_and_statistics(name):
    encoder = TimmEncoder(name, frozen_stride=4).train()
    before = copy.deepcopy(encoder.state_dict())
    feats = encoder(torch.randn(2, 3, 64, 64))
    assert [x.requires_grad for x in feats] == [False, True, True, True]
    means = [torch.equal(value, before[key]) for key, value in encoder.state_dict().items() if 'running_mean' in key]
    assert means == ([True] * 9 + [False] * 39 if name == LITE else [])


def test_stochastic_depth_applies_only_in_training_and_only_if_requested():
    torch.manual_seed(0)
    plain, skipping = (TimmEncoder('tf_efficientnet_lite0', drop_path_rate=rate) for rate in (0, 0.5))
    skipping.load_state_dict(plain.state_dict())
    images = torch.randn(8, 3, 64, 64)
    assert torch.equal(plain.eval()(images)[-1], skipping.eval()(images)[-1])
    assert not torch.allclose(plain.train()(images)[-1], skipping.train()(images)[-1])
    with pytest.raises(InputError, match='drop_path_rate'):
        TimmEncoder('vgg11', drop_path_rate=0.1)


def test_colours_without_a_band_are_not_lost():
    weight = torch.randn(4, 3, 3, 3)
    torch.testing.assert_close(assign_rgb_filters(weight, 1, [None] * 3), weight.sum(1, keepdim=True))
    infrared_red_green = assign_rgb_filters(weight, 3, [1, 2, None])
    torch.testing.assert_close(infrared_red_green, weight[:, [2, 0, 1]])
    torch.testing.assert_close(assign_rgb_filters(weight, 2, [None] * 3).sum(1), weight.sum(1))


@pytest.mark.parametrize('name', ['hf-hub:someone/model', 'local-dir:weights', 'resnet18.a1_in1k', 'resnet19'])
def test_a_checkpoint_may_name_only_a_built_in_architecture(name):
    with pytest.raises(InputError, match=r'may be a path or code|built-in architectures'):
        build_embedded_model(segmentor(name=name), 'model.pth')


@pytest.mark.filterwarnings('error')
def test_a_checkpoints_two_class_model_is_built_without_mmsegs_warning():
    with pytest.warns(UserWarning) as advice:
        build_model(segmentor(name='test_resnet'))
    assert any('binary segmentation' in str(each.message) for each in advice)
    assert build_embedded_model(segmentor(name='test_resnet'), 'model.pth').out_channels == 2


def test_weights_of_another_network_are_refused(tmp_path):
    torch.save(timm.create_model('test_resnet').state_dict(), tmp_path / 'other.pth')
    for name in ('test_efficientnet', 'test_vit'):
        with pytest.raises(InputError, match=r"other.pth (covers only|does not match).*set the backbone's name"):
            TimmEncoder(name, init_cfg=pretrained(tmp_path / 'other.pth')).init_weights()


def test_a_trained_encoder_loads_with_its_adapters(tmp_path):
    trained = randomised(TimmEncoder('test_efficientnet', out_channels=[8] * 4))
    torch.save({'state_dict': trained.state_dict(prefix='backbone.')}, tmp_path / 'model.pth')
    encoder = TimmEncoder('test_efficientnet', out_channels=[8] * 4, init_cfg=pretrained(tmp_path / 'model.pth'))
    encoder.init_weights()
    assert_same_weights(encoder.state_dict(), trained.state_dict())
