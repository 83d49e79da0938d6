"""Properties that every network must have, in every ablation."""

import copy
import io

import pytest
import torch

from mmrs.engine.activation_checkpointing import checkpoint_activations
from mmrs.inference.backends.fusion import fuse_for_inference

from ..helpers import NETWORKS, calibrated, nano, randomised, samples

each_network = pytest.mark.parametrize('network', NETWORKS)
FCN = 'decode_head._delete_=True decode_head.type=FCNHead decode_head.channels=8 decode_head.num_classes=5'
VARIANTS = [*((name,) for name in NETWORKS), ('stunet', 'model.backbone.norm_groups=32')]  # the paper size's GroupNorm
ONE_SCALE = 'backbone.patch_sizes=[4] neck.in_channels=[16,128] neck.rates=[1]'
ABLATIONS = {
    'sudnet': [
        'backbone.with_mpfm=False',
        'neck.skip=add',
        'backbone.pam_reduction=1 decode_head.pam_reduction=1',
        f'{FCN} decode_head.in_channels=16',
        f'{FCN} decode_head.in_channels=64 neck=None backbone._delete_=True backbone.type=SwinEncoder '
        'backbone.embed_dims=8 backbone.num_heads=[1,1,1,1] backbone.out_indices=[3]',
    ],
    'stunet': [
        *(f'backbone.fusion={fusion}' for fusion in ('add_each', 'add_last', None)),
        'backbone.with_sim=False',
        'backbone.norm_groups=32',
        'backbone.with_fcm=False',
        'backbone.fusion=add_each backbone.with_sim=False backbone.with_fcm=False',
    ],
    'scsm': [
        *(f'decode_head.channels=64 decode_head.frequencies={count}' for count in (1, 32)),
        *(f'decode_head.block_size={size}' for size in (7, 28)),
        *(f'decode_head.position={kind}' for kind in ('sinusoidal', 'cpvt')),
        *(f'decode_head.masks={kind}' for kind in ('global', None)),
        'decode_head.identical_angles=True',
        'decode_head.frequencies=0 decode_head.position=None',
    ],
    'egunet': [
        'neck.with_fafm=False',
        'neck.with_afm=False',
        'neck.aaspp_skips=[1,2,3,4]',
        'decode_head.with_fusion=False',
        'neck.with_fafm=False neck.aaspp_skips=[] decode_head.with_fusion=False',
    ],
    'ssdt': [
        *(f'neck.clustering={kind}' for kind in ('minibatch_kmeans', 'agnes')),
        *(f'decode_head.fusion={kind}' for kind in ('add', 'matmul')),
        'backbone.patch_sizes=[4] backbone.with_dcnn=False neck=None decode_head.in_channels=[16]',
        'neck.with_sd=False neck.with_sdt=False decode_head.in_channels=[16,16,16,32,32,32]',
        'neck.with_sdt=False decode_head.in_channels=[16,16,16,32,32,32,224,224,224]',
        f'{ONE_SCALE} decode_head.in_channels=[112,32,224]',
        f'{ONE_SCALE} neck.with_sdt=False decode_head.in_channels=[16,32,224]',
    ],
}


def predict_logits(model, images):
    with torch.no_grad():
        return model.eval().encode_decode(images, [{'img_shape': images.shape[2:]}])


def backward(model, images):
    loss, _ = model.parse_losses(model.train()(images, samples(len(images), *images.shape[2:]), mode='loss'))
    loss.backward()
    return loss


@pytest.mark.parametrize('variant', VARIANTS, ids=' '.join)
@pytest.mark.parametrize('bands', [1, 3, 4])
def test_takes_any_size_and_band_count(variant, bands):
    model = nano(*variant, f'model.backbone.in_channels={bands}')
    for size in ((64, 96), (67, 45), (33, 130), (5, 3)):
        logits = predict_logits(model, torch.randn(1, bands, *size))
        assert logits.shape == (1, 5, *size) and logits.isfinite().all()


@pytest.mark.parametrize(
    ('network', 'overrides'), [(name, overrides) for name in NETWORKS for overrides in ('', *ABLATIONS[name])]
)
def test_every_parameter_gets_a_gradient(network, overrides):
    model = randomised(nano(network, *(f'model.{override}' for override in overrides.split())))
    backward(model, torch.randn(2, 3, 67, 72))
    assert [
        name for name, value in model.named_parameters() if value.grad is None or not value.grad.isfinite().all()
    ] == []
    # A bias may be cancelled by the norm or softmax after it, but no weight matrix may have a zero gradient.
    assert [name for name, value in model.named_parameters() if value.ndim > 1 and not value.grad.any()] == []


@pytest.mark.parametrize(
    'variant', [*VARIANTS, ('stunet', 'model.backbone.swin.depths=[2,2,6,2]')], ids=' '.join
)  # the paper size's six SIMs
def test_activations_fit_in_fp16_on_a_larger_and_brighter_window_than_in_training(variant):
    model = calibrated(nano(*variant), torch.randn(4, 3, 64, 64))
    with torch.no_grad():
        feats = model.eval().extract_feat(torch.randn(1, 3, 192, 192) + 3)
    assert all(x.half().isfinite().all() for x in feats)


@each_network
def test_trains_on_a_batch_of_one(network):
    assert backward(nano(network), torch.randn(1, 3, 64, 64)).isfinite()


@pytest.mark.parametrize(('network', 'part'), [('sudnet', 'resnet'), ('ssdt', 'dcnn')])
def test_a_very_narrow_resnet_trains(network, part):
    """Without guard_narrow_shortcuts, oneDNN aborts the process here."""
    resnet = getattr(nano(network, f'model.backbone.{part}.base_channels=8').backbone, part)
    for _ in range(4):
        resnet(torch.randn(2, 3, 256, 256).contiguous(memory_format=torch.channels_last))[-1].square().sum().backward()
    assert resnet.layer2[0].downsample[0].weight.grad.isfinite().all()


@each_network
def test_is_finite_under_bf16(network):
    model, images = randomised(nano(network)), torch.randn(2, 3, 64, 72)
    with torch.autocast('cpu', torch.bfloat16):
        assert predict_logits(model, images).isfinite().all()
        assert predict_logits(fuse_for_inference(copy.deepcopy(model)), images).isfinite().all()
    with torch.autocast('cpu', torch.bfloat16):
        loss, _ = model.parse_losses(model.train()(images, samples(2, 64, 72), mode='loss'))
    loss.backward()
    assert all(value.grad.isfinite().all() for value in model.parameters())


@pytest.mark.parametrize('variant', VARIANTS, ids=' '.join)
def test_predicts_the_same_after_saving_fusing_and_batching(variant):
    model, images, file = randomised(nano(*variant)), torch.randn(3, 3, 70, 90), io.BytesIO()
    expected = predict_logits(calibrated(model, images), images)
    tolerance = {'atol': 1e-4 * expected.abs().max().item(), 'rtol': 0}
    torch.testing.assert_close(predict_logits(model, images[1:2]), expected[1:2], **tolerance)

    torch.save(model.state_dict(), file)
    file.seek(0)
    loaded = nano(*variant)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(predict_logits(loaded, images), expected)

    fused = fuse_for_inference(loaded)
    assert not any(isinstance(module, torch.nn.BatchNorm2d) for module in fused.modules())
    torch.testing.assert_close(predict_logits(fused, images), expected, **tolerance)


@each_network
def test_activation_checkpointing_saves_fewer_tensors_and_changes_no_result(network):
    plain = randomised(nano(network))
    recomputed, images, saved_numel = copy.deepcopy(plain), torch.randn(2, 3, 64, 64), []
    checkpoint_activations(recomputed)
    for model in (plain, recomputed):
        torch.manual_seed(1)
        saved_numel.append([])
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved_numel[-1].append(x.numel()) or x, lambda x: x):
            backward(model, images)
    assert sum(saved_numel[1]) < 0.8 * sum(saved_numel[0])
    torch.testing.assert_close(recomputed.state_dict(), plain.state_dict())
    torch.testing.assert_close(*([value.grad for value in model.parameters()] for model in (recomputed, plain)))
