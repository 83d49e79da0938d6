import re

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

from mmrs.checkpoints.builder import build_model
from mmrs.experiments.cam import compute_heatmaps, default_layers

from ..helpers import NETWORKS, calibrated, nano, randomised


def resize_and_normalise(heatmap, size):
    heatmap = F.interpolate(heatmap.relu()[None, None], size, mode='bilinear')[0, 0]
    return (heatmap / (heatmap.max() or 1)).detach().numpy()


def test_before_a_linear_classifier_it_is_the_original_cam():
    """Zhou et al., 2016: the features weighted by the classifier's weights, which equals the logit minus the bias."""
    image = torch.randn(1, 3, 48, 64)
    model = calibrated(randomised(nano('scsm')), torch.cat((image, -image)))
    activations = compute_heatmaps(model, image, range(5), ['decode_head.conv_seg:input', 'decode_head.fuse'])
    evidence = model(image)[0] - model.decode_head.conv_seg.bias[:, None, None]
    assert sum(heatmap.max() for heatmap in activations.heatmaps.values()) >= 4
    for class_index in range(5):
        for layer in ('decode_head.conv_seg:input', 'decode_head.fuse'):
            np.testing.assert_allclose(
                activations.heatmaps[class_index, layer],
                resize_and_normalise(evidence[class_index], (48, 64)),
                atol=1e-4,
            )


@pytest.mark.parametrize('size', [(64, 64), (32, 96)])
def test_transformer_tokens_match_a_reference_grad_cam(size):
    """At 64 px the first stage is 16 x 16 x 16, so its shape does not say which axis holds the channels."""
    backbone = {'type': 'SwinEncoder', 'embed_dims': 16, 'depths': (1, 1), 'num_heads': (1, 2), 'out_indices': (1,)}
    head = {'type': 'SceneFCNHead', 'in_channels': 32, 'channels': 8, 'num_classes': 3}
    model = randomised(build_model({'type': 'EncoderDecoder', 'backbone': backbone, 'decode_head': head})).eval()
    image, captured = torch.randn(1, 3, *size), []
    hook = model.backbone.stages[0].register_forward_hook(lambda _, inputs, output: captured.append(output))
    logits = F.interpolate(model(image), size, mode='bilinear')[0]
    hook.remove()
    class_index = int(logits.argmax(0).flatten().mode().values)
    (gradient,) = torch.autograd.grad(logits[class_index][logits.argmax(0) == class_index].sum(), captured)
    expected = resize_and_normalise(captured[0][0] @ gradient[0].mean((0, 1)), size)
    activations = compute_heatmaps(model, image, [class_index], ['backbone.stages.0'])
    np.testing.assert_allclose(activations.heatmaps[class_index, 'backbone.stages.0'], expected, atol=1e-4)


@pytest.mark.parametrize('network', NETWORKS)
def test_every_network_has_heatmaps_and_predicts_the_same_with_the_hooks_in(network):
    images = torch.randn(2, 3, 96, 128)
    model = calibrated(randomised(nano(network)), images).requires_grad_(False)
    layers = [*default_layers(model), 'backbone:0', *(['decode_head.sca'] if network == 'scsm' else [])]
    activations = compute_heatmaps(model, images[:1], range(5), layers)
    for layer in layers:
        heatmaps = np.stack([activations.heatmaps[class_index, layer] for class_index in range(5)])
        assert heatmaps.shape == (5, 96, 128) and (heatmaps.min(), heatmaps.max()) == (0, 1)
    plain = F.interpolate(model(images[:1]), (96, 128), mode='bilinear')[0].argmax(0).numpy()
    assert np.mean(activations.prediction == plain) > 0.999


def test_the_command(cli, tiny, tmp_path):
    scene, out = tiny.data / 'img_dir/val/val0.tif', tmp_path / 'cam.png'
    pdf = tmp_path / 'cam.PDF'
    argv = 'cam', tiny.checkpoint, scene, '--out', out
    assert 'decode_head.sca\n' in cli('cam', tiny.checkpoint, '--list-layers')
    for flags, message in (
        (['--layer', 'decode_head.fuze'], 'Did you mean decode_head.fuse'),
        (['--layer', 'backbone:3'], 'the layer gives 1 feature map,'),
        (['--layer', 'decode_head.sca.gate'], 'not a feature map'),
        (['--layer', 'decode_head.loss_decode'], 'does not call'),
        (['--class', 'lake'], "no class 'lake'"),
        (['--at', 500, 0], 'is outside'),
        (['--out', tmp_path / 'cam.jpg'], 'must end in .png or .pdf'),
        (['--bands', '1'], 'the model takes 3'),
    ):
        assert message in cli.fails(*argv, *flags)
    cli(*argv, '--class', 1, 2, '--beside', tiny.work / 'iter_10.pth', '--window', 64, '--at', 69, 0, '--out', pdf)
    with Image.open(out) as picture:
        assert picture.width > 5 * 250 and picture.info['dpi'] == pytest.approx((300, 300), abs=0.1)
    assert len(re.findall(rb'/Width 50\b', pdf.read_bytes())) >= 2 * 5 and b'/FontFile2' in pdf.read_bytes()
    assert 'exists already' in cli.fails(*argv)
