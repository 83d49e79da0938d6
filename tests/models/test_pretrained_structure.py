"""Judging weights by structure. Each refusal names the part, and the settings that it suggests are then tried."""

import json
import re

import pytest
import torch
from mmengine.config import Config
from mmengine.model import BaseModule
from mmseg.models import MobileNetV2, ResNet, SwinTransformer, TIMMBackbone
from safetensors.torch import save_file
from torch import nn

from mmrs import InputError
from mmrs.checkpoints.builder import build_model
from mmrs.common.config import apply_options, drop_pretrained, load_config
from mmrs.engine.private_mmengine import override_checkpoint_loader
from mmrs.models import SUDEncoder, SwinEncoder, TimmEncoder, load_pretrained
from mmrs.models.backbones.stunet import AuxiliarySwin
from mmrs.models.pretrained.initializer import pretrained_init

from ..helpers import ROOT, assert_same_weights, randomised

RESNET = {'type': 'ResNet', 'depth': 18, 'stem_channels': 8, 'base_channels': 4}
SWIN_SIZES = {'embed_dims': 8, 'depths': (2, 2), 'num_heads': (1, 2), 'out_indices': (0, 1)}
SWIN = {'type': 'SwinTransformer', **SWIN_SIZES}
VIT = {'type': 'VisionTransformer', 'img_size': 32, 'embed_dims': 8, 'num_layers': 2, 'num_heads': 2}
BOTTLENECK = {**RESNET, 'depth': 50}


@pytest.fixture
def save(tmp_path):
    def save(module, without=(), name='weights.pth', prefix='', **extra):
        weights = randomised(module).state_dict(prefix=prefix)
        weights = {key: value for key, value in weights.items() if not key.startswith(without)}
        torch.save({'state_dict': weights, **extra}, tmp_path / name)
        return tmp_path / name

    return save


def initialised(backbone, file, options=(), kind='ImageNetWeights'):
    """Build and initialise a backbone as the runner does, after ``--cfg-options``."""
    config = Config({'model': {'backbone': {**backbone, 'init_cfg': {'type': kind, 'checkpoint': str(file)}}}})
    apply_options(config, options)
    model = BaseModule()
    model.backbone = build_model(config.model.backbone)
    with pretrained_init(model):
        model.backbone.init_weights()
    return model.backbone


@torch.no_grad()
def assert_same_features(left, right):
    left.eval(), right.eval()
    image = torch.randn(1, 3, 64, 64)
    torch.testing.assert_close(left(image)[-1], right(image)[-1])


@pytest.mark.parametrize(
    ('theirs', 'ours', 'cause'),
    [
        (RESNET, {'type': 'ResNetV1c'}, 'its stem is one 7 x 7 .* model.backbone.type=ResNet,'),
        ({**RESNET, 'type': 'ResNetV1c'}, {'type': 'ResNet'}, 'its stem is three 3 x 3'),
        ({**RESNET, 'type': 'ResNetV1d'}, {'type': 'ResNetV1c'}, 'shortcuts downsample by average pooling'),
        ({**RESNET, 'type': 'ResNetV1c'}, {'type': 'ResNetV1d'}, 'shortcuts downsample by strided'),
        (RESNET, {'avg_down': True}, 'shortcuts downsample by strided'),
        (RESNET, {'depth': 34}, 'lacks the block layer1.2'),
        (RESNET, {'depth': 34, 'type': 'ResNetV1d'}, 'its stem .* its shortcuts .* it lacks'),
        (BOTTLENECK, {'depth': 18}, 'layer1.0.conv1.weight is 4 x 8 x 1 x 1 in the file'),
        (RESNET, {'stem_channels': 16}, "the stem's conv1.weight"),
        ({**BOTTLENECK, 'style': 'caffe'}, {'style': 'pytorch'}, 'stride in the 1 x 1'),
        (BOTTLENECK, {'style': 'caffe'}, 'stride in the 3 x 3'),
        (SWIN, {'depths': (2, 4)}, 'lacks the block stages.1.2'),
        (SWIN, {'num_heads': (2, 2)}, 'relative_position_bias_table is 169 x 1'),
        (SWIN, {'qkv_bias': False}, 'layers that the module lacks: stages.0.0.attn.qkv.bias'),
        ({**SWIN, 'use_abs_pos_embed': True, 'pretrain_img_size': 64}, {'use_abs_pos_embed': False}, 'absolute_pos'),
        (VIT, {'num_heads': 4}, 'it has 2 attention heads'),
        (VIT, {'num_layers': 3}, 'lacks the block blocks.2'),
        (VIT, {'patch_size': 8}, "the stem's patch_embed"),
        ({**VIT, 'pre_norm': True}, {'pre_norm': False}, 'norm_pre'),
    ],
)
def test_a_relative_is_refused_with_settings_that_make_it_exact(save, theirs, ours, cause):
    source = build_model(theirs)
    file = save(source, prefix='backbone.', meta={'cfg': f'model = dict(backbone={theirs!r})'})
    with pytest.raises(InputError, match=cause) as refusal:
        initialised({**theirs, **ours}, file)
    remedy = re.search(r'Set (model\.backbone\..*?), (and|or) ', str(refusal.value))[1]
    assert_same_features(initialised({**theirs, **ours}, file, remedy.split()), source)


@pytest.mark.parametrize(
    ('backbone', 'part', 'named'),
    [
        (RESNET, 'conv1', r'the stem \(conv1\)'),
        (RESNET, 'layer4', 'the stage layer4'),
        (RESNET, 'layer1.0', 'the block layer1.0'),
        (RESNET, 'layer2.1.bn1.running_var', 'layer2.1.bn1.running_var'),
        (SWIN, 'patch_embed', r'the stem \(patch_embed\)'),
        (SWIN, 'stages.0.downsample', 'downsamples'),
        (VIT, 'pos_embed', 'pos_embed'),
        ({'type': 'MobileNetV2', 'widen_factor': 0.25}, 'layer2.1.', 'the block layer2.1'),
        ({'type': 'MobileNetV2', 'widen_factor': 0.25}, 'conv1.', r'the stem \(conv1\)'),
    ],
)
def test_any_missing_part_is_an_error_unless_it_is_declared(save, loader_log, backbone, part, named):
    source, model = build_model(backbone), build_model(backbone)
    file, before = save(source, part), {key: value.clone() for key, value in model.state_dict().items()}
    with pytest.raises(InputError, match=f'it lacks {named}.*not_pretrained'):
        load_pretrained(model, file)
    assert_same_weights(model.state_dict(), before)
    assert load_pretrained(model, file, not_pretrained=[part]) == 1
    assert 'left as initialised' in loader_log.info[0] and loader_log.warnings == []
    load_pretrained(model, file, min_share=0.1)
    assert re.search(f'it lacks {named}', loader_log.warnings[0])


def test_a_stem_of_the_other_kind_can_be_left_out(save):
    source, model = build_model(RESNET), build_model({**RESNET, 'type': 'ResNetV1c'})
    load_pretrained(model, save(source), not_pretrained='stem')
    assert_same_weights(model.layer4.state_dict(), source.layer4.state_dict())


def test_other_norms_are_refused_unless_min_share_is_lowered(save, loader_log):
    source, model = build_model(RESNET), build_model({**RESNET, 'norm_cfg': {'type': 'GN', 'num_groups': 2}})
    with pytest.raises(InputError, match=r'its norm layers are BN.*norm_cfg of type BN.*min_share=0.5'):
        load_pretrained(model, file := save(source))
    load_pretrained(model, file, min_share=0.5)
    assert torch.equal(model.conv1.weight, source.conv1.weight) and len(loader_log.warnings) == 1


def test_unused_blocks_are_a_warning(save, loader_log):
    source, model = build_model({**RESNET, 'depth': 34}), build_model(RESNET)
    assert load_pretrained(model, save(source)) == 1
    assert torch.equal(model.layer3[1].conv2.weight, source.layer3[1].conv2.weight)
    assert len(loader_log.warnings) == 1 and re.search(r'layer1\.2, .*layer2\.3.* unused', loader_log.warnings[0])


class GatedResNet(ResNet):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.gate = nn.Linear(512, 512)  # more parameters than all the rest


@pytest.mark.parametrize(
    ('theirs', 'make_ours'),
    [
        (
            RESNET,
            lambda: build_model({**RESNET, 'strides': (1, 2, 1, 1), 'dilations': (1, 1, 2, 4), 'out_indices': [1]}),
        ),
        (RESNET, lambda: GatedResNet(depth=18, stem_channels=8, base_channels=4)),
        (
            BOTTLENECK,
            lambda: build_model(
                {**BOTTLENECK, 'plugins': [{'cfg': {'type': 'ContextBlock', 'ratio': 0.25}, 'position': 'after_conv3'}]}
            ),
        ),
        (SWIN, lambda: SwinEncoder(**{**SWIN_SIZES, 'out_indices': (1,), 'window_size': 4})),
        (SWIN, lambda: AuxiliarySwin(True, False, {'type': 'BN'}, **SWIN_SIZES)),
        (VIT, lambda: build_model({**VIT, 'img_size': (64, 48), 'out_indices': (0, 1), 'final_norm': True})),
    ],
)
def test_deliberate_changes_and_added_layers_load_without_a_warning(save, loader_log, theirs, make_ours):
    source, model = build_model(theirs), make_ours()
    load_pretrained(model, save(source))
    last = [value for value in source.parameters() if value.ndim > 1][-1]
    assert any(torch.equal(value, last) for value in model.parameters()) and loader_log.warnings == []


def test_a_replaced_downsampling_leaves_the_files_unused(save, loader_log):
    load_pretrained(AuxiliarySwin(True, True, {'type': 'BN'}, **SWIN_SIZES), save(build_model(SWIN)))
    assert 'no place for downsamples.0.norm, downsamples.0.reduction' in loader_log.warnings[0]


def test_other_networks_and_broken_files_are_refused(save):
    with pytest.raises(InputError, match='it holds a Swin, and the module is a ResNet'):
        load_pretrained(build_model(RESNET), save(build_model(SWIN)))
    with pytest.raises(InputError, match='no layer of that network, only weight, bias'):
        load_pretrained(build_model(RESNET), save(nn.Linear(2, 2)))
    with pytest.raises(InputError, match=r"nothing under the prefix 'encoder.', only under conv1"):
        load_pretrained(build_model(RESNET), save(build_model(RESNET)), 'encoder')
    with pytest.raises(InputError, match=r'does not take band\. It takes checkpoint, '):
        initialised(RESNET, 'weights.pth', ['model.backbone.init_cfg.band=R'])
    source = build_model(RESNET)
    source.bn1.weight.data[0] = torch.nan
    with pytest.raises(InputError, match=r'NaN in bn1.weight'):
        load_pretrained(build_model(RESNET), save(source))


def test_the_prefix_is_found(save):
    source = SUDEncoder(swin={'embed_dims': 8, 'num_heads': (1, 1, 1, 1)}, resnet=RESNET)
    file, model = save(source, prefix='backbone.'), build_model(RESNET)
    load_pretrained(model, file)
    assert_same_features(model, source.resnet)
    pair = nn.ModuleDict({name: build_model(RESNET) for name in ('encoder_k', 'encoder_q')})
    load_pretrained(model, save(pair, prefix='module.'))
    assert_same_features(model, pair.encoder_q)
    with pytest.raises(InputError, match=r'several networks, under a., b.. Choose one'):
        load_pretrained(model, save(nn.ModuleDict({'a': pair.encoder_k, 'b': pair.encoder_q})))


def test_the_weights_survive_the_rest_of_init_weights(save):
    """mmengine would reset a ConvModule afterwards, and mmseg's Swin reads any init_cfg by its own rules."""
    init_cfg = {'type': 'ImageNetWeights', 'checkpoint': str(save(source := MobileNetV2(0.25)))}
    (model := MobileNetV2(0.25, init_cfg=init_cfg)).init_weights()
    assert_same_features(model, source)
    save(source := SwinEncoder(**SWIN_SIZES))
    (model := SwinTransformer(**SWIN_SIZES, init_cfg=init_cfg)).init_weights()
    assert_same_features(model, source)


@pytest.mark.slow
def test_the_weights_survive_mmpretrains_init_weights(save):
    pytest.importorskip('torchvision')
    resnet = pytest.importorskip('mmpretrain.models').ResNet
    init_cfg = {'type': 'ImageNetWeights', 'checkpoint': str(save(source := build_model(RESNET)))}
    (model := resnet(18, stem_channels=8, base_channels=4, init_cfg=init_cfg)).init_weights()
    assert_same_features(model, source)


def test_a_backbone_that_ignores_its_init_cfg_is_loaded_all_the_same(save):
    source, model = build_model(RESNET), build_model(RESNET)
    model.init_cfg = {'type': 'ImageNetWeights', 'checkpoint': str(save(source))}
    with pretrained_init(model):
        pass
    assert_same_features(model, source)


def test_the_stock_type_is_judged_only_where_mmengine_could_not_load_it(hub, save, loader_log):
    source, deep = randomised(build_model(RESNET)), {**RESNET, 'type': 'ResNetV1c'}
    hub.add_repository('org/resnet', source.state_dict())
    assert_same_features(initialised(RESNET, 'hf://org/resnet', kind='Pretrained'), source)
    with pytest.raises(InputError, match='its stem is'):
        initialised(deep, 'org/resnet', kind='Pretrained')
    init_cfg = {'type': 'Pretrained', 'checkpoint': str(save(source))}
    for backbone, num_warnings in ((RESNET, 0), (deep, 1)):
        model = build_model({**backbone, 'init_cfg': init_cfg})
        with pretrained_init(model) as read, override_checkpoint_loader(read):
            model.init_weights()
        assert_same_weights(model.layer1.state_dict(), source.layer1.state_dict())
        assert len(loader_log.warnings) == num_warnings
    assert 'did not take its stem' in loader_log.warnings[0]


@pytest.mark.slow
def test_timms_hrnet_loads_into_scsms(tmp_path, loader_log):
    source = randomised(pytest.importorskip('timm').create_model('hrnet_w32')).eval()
    torch.save(source.state_dict(), tmp_path / 'hrnet.pth')
    backbone = load_config(ROOT / 'configs/_base_/models/scsm-hr32.py').model.backbone
    weights = initialised(backbone, tmp_path / 'hrnet.pth').state_dict()
    # The features differ by design: for segmentation, HRNet's authors upsample bilinearly, and not to the nearest.
    assert_same_weights(weights, {key: value for key, value in source.state_dict().items() if key in weights})
    assert loader_log.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ('theirs', 'ours', 'cause'),
    [
        ('resnet18', 'resnet34', 'lacks the block layer1.2.*architecture, resnet18'),
        ('resnet18d', 'resnet18', 'its stem is three.*architecture, resnet18d'),
        ('seresnet18', 'resnet18', 'layers that the module lacks: layer1.0.se'),
        ('resnetblur18', 'resnet18', 'it is a resnetblur18, whose maxpool computes something else'),
        ('efficientnet_lite0', 'tf_efficientnet_lite0', 'it is a efficientnet_lite0, whose conv_stem'),
        ('swinv2_tiny_window8_256', 'swin_tiny_patch4_window7_224', 'it holds a SwinV2'),
    ],
)
def test_timms_relatives_are_refused(tmp_path, theirs, ours, cause):
    weights = pytest.importorskip('timm').create_model(theirs).state_dict()
    save_file(weights, tmp_path / 'model.safetensors')
    (tmp_path / 'config.json').write_text(json.dumps({'architecture': theirs}))
    with pytest.raises(InputError, match=cause):
        load_pretrained(TimmEncoder(ours), tmp_path)
    if theirs.startswith(('swinv2', 'resnetblur', 'seresnet')):
        with pytest.raises(InputError, match=f'(SwinV2|blurs|lacks: layer1.0.se).*TimmEncoder with name={theirs}'):
            load_pretrained(SwinEncoder() if 'swin' in theirs else ResNet(18), tmp_path)
    assert load_pretrained(TimmEncoder(theirs), tmp_path) == 1


@pytest.mark.parametrize('name', ['resnet18', 'mobilenetv3_small_050'])  # of a known family, and of none
def test_a_backbone_that_wraps_the_network_takes_its_weights(name, save):
    timm = pytest.importorskip('timm')
    source, image = timm.create_model(name, features_only=True), torch.randn(1, 3, 32, 32)
    backbone = TIMMBackbone(name, pretrained=False)
    load_pretrained(backbone, save(source))
    torch.testing.assert_close(backbone.eval()(image), source.eval()(image))
    with pytest.raises(InputError, match='it lacks'):
        load_pretrained(backbone, save(source, without=('layer4', 'blocks.1.1')))


@pytest.mark.parametrize('settings', [{}, {'pretrained': True}])
def test_from_scratch_keeps_timms_weights_out(settings):
    config = Config({'model': {'backbone': {'type': 'TIMMBackbone', 'model_name': 'resnet18', **settings}}})
    drop_pretrained(config)
    assert config.model.backbone.pretrained is False
