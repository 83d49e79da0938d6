"""At initialisation, no branch is negligible beside the features that it is added to or concatenated with."""

from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode

from mmrs.checkpoints.builder import build_model
from mmrs.common.config import NANO_CONFIGS, PAPER_CONFIGS, drop_pretrained, load_config
from mmrs.models import SCSMHead
from mmrs.models.layers.basic import Linear

from ..helpers import nano

# Residual sums that start at or near the identity by design, as (module, op).
STARTS_NEAR_IDENTITY = {
    ('PAM', 'addcmul'),  # SUD-Net's eq. 8 starts its gain at zero
    ('BasicBlock', 'add_'),  # mmseg's ResNet starts each block's last norm at zero
    ('Bottleneck', 'add_'),
    ('SwinBlock', 'add'),  # Swin and CSWin draw their weights with a std of 0.02
    ('CSWinBlock', 'add'),
    ('SwinUNet', 'add'),  # the position embedding starts small, as in ViT
}
# Initialising SSDT's 184 M weights is slow. Fewer blocks keep the same channels and output norms.
FASTER_OVERRIDES = {PAPER_CONFIGS['ssdt']: ['model.backbone.swin.depths=[1,1,1,1]', 'model.backbone.dcnn.depth=50']}


def rms(x):
    return float(x.detach().square().mean().sqrt())


class FusionRecorder(TorchFunctionMode):
    """A recorder of the weakest input's RMS divided by the result's, for each sum or concatenation of features."""

    def __init__(self, model):
        super().__init__()
        self.module_stack, self.fractions = [], {}
        for module in model.modules():
            module.register_forward_pre_hook(partial(self.enter, type(module).__name__))
            module.register_forward_hook(self.leave)

    def enter(self, name, *_):
        self.module_stack.append(name)

    def leave(self, *_):
        self.module_stack.pop()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, parts = getattr(function, '__name__', ''), ()
        if name == 'cat':
            parts = args[0]
        elif name in ('add', 'add_'):
            parts = args[:2]
        elif name == 'addcmul':
            parts = args[0], args[1] * args[2]
        is_fusion = len(parts) > 1 and all(torch.is_tensor(x) and x.ndim == 4 and x.requires_grad for x in parts)
        weakest = min(map(rms, parts)) if is_fusion else None
        result = function(*args, **(kwargs or {}))
        if is_fusion:
            key = self.module_stack[-1], name
            self.fractions[key] = min(self.fractions.get(key, 1), weakest / rms(result))
        return result


def measure_branch_fractions(model):
    for module in model.train().modules():
        if hasattr(module, 'drop_prob'):
            module.drop_prob = 0
    with FusionRecorder(model) as fusions:
        model.decode_head(model.extract_feat(torch.randn(2, 3, 64, 64)))
    return {key: fraction for key, fraction in fusions.fractions.items() if key not in STARTS_NEAR_IDENTITY}


@pytest.mark.parametrize('name', [*PAPER_CONFIGS.values(), *NANO_CONFIGS.values()])
def test_every_branch_has_at_least_a_twentieth_of_the_rms(name):
    config = load_config(name, FASTER_OVERRIDES.get(name, ()))
    drop_pretrained(config)
    model = build_model(config.model)
    model.init_weights()
    fractions = measure_branch_fractions(model)
    assert type(model.decode_head).__name__ in {module for module, _ in fractions}
    assert {key: fraction for key, fraction in fractions.items() if fraction < 1 / 20} == {}


def test_ssdts_attention_would_be_negligible_with_the_default_initialisation():
    model = nano('ssdt')
    for attention in model.neck.attentions:
        Linear.reset_parameters(attention.query)
    assert measure_branch_fractions(model)['MFFDHead', 'add'] < 1 / 20


@pytest.mark.parametrize(('stream', 'channels'), [(96, 256), (16, 32)])
def test_ssdts_three_views_start_at_similar_scales(stream, channels):
    """S spreads X over 7 times the channels, so its RMS is lower by sqrt(7) and its energy is the same."""
    neck = build_model({'type': 'SSDTNeck', 'in_channels': [stream, 64], 'channels': channels, 'rates': [1]})
    z, x, s = neck([torch.randn(2, stream, 16, 16), torch.randn(2, 64, 16, 16)])
    assert 1 / 2 < rms(z) / rms(x) < 2 and 1 / 2 < rms(z) / rms(s) < 2
    energies = [view.shape[1] * rms(view) ** 2 for view in (z, x, s)]  # each one's part of MFFD's fused variance
    assert max(energies) / min(energies) < 2


@pytest.mark.parametrize(('is_reversed', 'resnet_stages'), [(True, [3, 2, 1, 0]), (False, [0, 1, 2, 3])])
def test_sudnet_pairs_each_swin_stage_with_a_resnet_stage(is_reversed, resnet_stages):
    encoder, input_sizes = nano('sudnet', f'model.backbone.reversed_pairing={is_reversed}').backbone, []
    for reshape in encoder.reshapes:
        reshape.register_forward_pre_hook(lambda _, inputs: input_sizes.append(inputs[0].shape[-1]))
    feats = encoder(torch.randn(2, 3, 64, 64))
    assert input_sizes == [16 // 2**stage for stage in resnet_stages]
    assert [x.shape[1:] for x in feats] == [(16, 16, 16), (32, 8, 8), (64, 4, 4), (128, 2, 2)]


def test_sgd_moves_scsms_bottleneck_as_fast_as_a_plain_torch_layer():
    head = SCSMHead(512, in_index=0, channels=32, num_classes=3)
    head.init_weights()
    # Before a BatchNorm, a step turns a filter by the learning rate over its squared norm.
    plain = torch.nn.Conv2d(512, 32, 3).weight
    assert head.bottleneck.conv.weight.norm().item() == pytest.approx(plain.norm().item(), rel=0.02)
