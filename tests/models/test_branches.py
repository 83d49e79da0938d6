"""At initialisation, no branch is drowned by what it is added to or concatenated with."""

from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode

from mmrs.checkpoints.builder import build_model
from mmrs.common.config import NANO_CONFIGS, PAPER_CONFIGS, drop_pretrained, load_config
from mmrs.models.layers.basic import Linear

from ..helpers import nano

# Sums whose own designs start them at or near the identity.
STARTS_QUIET = {
    ('PAM', 'addcmul'),  # SUD-Net's eq. 8 starts its gain at zero
    ('BasicBlock', 'add_'),  # mmseg's ResNet starts each block's last norm at zero
    ('Bottleneck', 'add_'),
    ('SwinBlock', 'add'),  # Swin and CSWin draw their weights with a deviation of 0.02
    ('CSWinBlock', 'add'),
    ('SwinUNet', 'add'),  # as ViT does its learned positions
}
# Drawing all its 184 M weights takes long. The widths stay, and its maps leave through the same norms.
QUICKER = {PAPER_CONFIGS['ssdt']: ['model.backbone.swin.depths=[1,1,1,1]', 'model.backbone.dcnn.depth=50']}


def rms(x):
    return float(x.detach().square().mean().sqrt())


class Fusions(TorchFunctionMode):
    """Notes every sum and concatenation of maps: by module and operation, the weakest part's share of the result."""

    def __init__(self, model):
        super().__init__()
        self.inside, self.shares = [], {}
        for module in model.modules():
            module.register_forward_pre_hook(partial(self.enter, type(module).__name__))
            module.register_forward_hook(self.leave)

    def enter(self, name, *_):
        self.inside.append(name)

    def leave(self, *_):
        self.inside.pop()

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
            key = self.inside[-1], name
            self.shares[key] = min(self.shares.get(key, 1), weakest / rms(result))
        return result


def shares_in(model):
    for module in model.train().modules():
        if hasattr(module, 'drop_prob'):
            module.drop_prob = 0
    with Fusions(model) as fusions:
        model.decode_head(model.extract_feat(torch.randn(2, 3, 64, 64)))
    return {key: share for key, share in fusions.shares.items() if key not in STARTS_QUIET}


@pytest.mark.parametrize('name', [*PAPER_CONFIGS.values(), *NANO_CONFIGS.values()])
def test_no_branch_gives_under_a_twentieth(name):
    config = load_config(name, QUICKER.get(name, ()))
    drop_pretrained(config)
    model = build_model(config.model)
    model.init_weights()
    shares = shares_in(model)
    assert type(model.decode_head).__name__ in {module for module, _ in shares}
    assert {key: share for key, share in shares.items() if share < 1 / 20} == {}


def test_ssdts_first_initialisation_would_fail_that():
    model = nano('ssdt')
    for attention in model.neck.attentions:
        Linear.reset_parameters(attention.query)
    assert shares_in(model)['MFFDHead', 'add'] < 1 / 20


@pytest.mark.parametrize(('stream', 'channels'), [(96, 256), (16, 32)])
def test_ssdts_three_views_start_level(stream, channels):
    """S is X spread over seven times the channels: their RMS differ by the root of 7, their energies not at all."""
    neck = build_model({'type': 'SSDTNeck', 'in_channels': [stream, 64], 'channels': channels, 'rates': [1]})
    z, x, s = neck([torch.randn(2, stream, 16, 16), torch.randn(2, 64, 16, 16)])
    assert 1 / 2 < rms(z) / rms(x) < 2 and 1 / 2 < rms(z) / rms(s) < 2
    energies = [view.shape[1] * rms(view) ** 2 for view in (z, x, s)]  # each one's part of MFFD's fused variance
    assert max(energies) / min(energies) < 2


@pytest.mark.parametrize(('is_reversed', 'partners'), [(True, [3, 2, 1, 0]), (False, [0, 1, 2, 3])])
def test_which_resnet_stage_each_level_of_sudnet_meets(is_reversed, partners):
    encoder, met = nano('sudnet', f'model.backbone.reversed_pairing={is_reversed}').backbone, []
    for reshape in encoder.reshapes:
        reshape.register_forward_pre_hook(lambda _, inputs: met.append(inputs[0].shape[-1]))
    maps = encoder(torch.randn(2, 3, 64, 64))
    assert met == [16 // 2**stage for stage in partners]
    assert [x.shape[1:] for x in maps] == [(16, 16, 16), (32, 8, 8), (64, 4, 4), (128, 2, 2)]
