import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mmengine.config import Config

from mmrs.autofit import regularization, rules
from mmrs.autofit.config_writer import Commented, format_config, quote, strip_comments
from mmrs.autofit.encoders import compute_normalisation, find_rgb_bands
from mmrs.autofit.fingerprint import Fingerprint, extract_fingerprint
from mmrs.checkpoints.builder import build_without_weights
from mmrs.common.config import NANO_CONFIGS, PAPER_CONFIGS, load_config
from mmrs.datasets.manifest import Manifest

from ..helpers import painted, write_raster

literals = st.recursive(
    st.none() | st.integers() | st.text() | st.floats(allow_nan=False, allow_infinity=False) | st.just('{{_base_.x}}'),
    lambda inner: (
        st.lists(inner)
        | st.lists(inner).map(tuple)
        | st.dictionaries(st.sampled_from(['a', 'b.c', 'class', '1']), inner)
        | st.builds(Commented, inner, st.text().map(lambda name: f'Since {quote(name)} is rare.'))
    ),
)


@given(literals)
def test_a_plans_text_reads_back_as_its_settings(value):
    found = Config.fromstring(format_config({'setting': value}), '.py').to_dict()
    assert found == {'setting': strip_comments(value)}


@pytest.mark.parametrize(
    ('bands', 'indices'),
    [
        ('R G B IR', [0, 1, 2]),
        ('IR R G', [1, 2, None]),
        ('nir Blue green RED', [3, 2, 1]),
        ('B02 B03 B04 B08 B11 B12', [2, 1, 0]),
        ('B1 B2 B3 B4 B5 B6 B7', [3, 2, 1]),
        ('B1 B2 B3 B4 B5 B7', [2, 1, 0]),
        ('band1 band2', [None] * 3),
    ],
)
def test_rgb_bands_are_found_by_name(bands, indices):
    assert find_rgb_bands(bands.split()) == indices


def test_bands_are_normalised_like_the_encoders_photos():
    pytest.importorskip('timm')
    manifest = Manifest('folder', ['a'], [], ['IR', 'R', 'G'], band_mean=[90, 80, 70], band_std=[9, 8, 7])
    mean, std = compute_normalisation(manifest, 'resnet18.tv_in1k')
    assert mean[1:] + std[1:] == pytest.approx([123.675, 116.28, 58.395, 57.12])
    assert (90 - mean[0]) / std[0] == pytest.approx(0, abs=0.01) and 9 / std[0] == pytest.approx(1, abs=0.01)


def test_widths_are_measured_from_the_labels(cli, tmp_path):
    labels = np.zeros((300, 300), np.uint8)
    labels[:, 20:23], labels[100:140, 100:140] = 1, 2
    files = write_raster(tmp_path / 'image.tif', painted(labels)), write_raster(tmp_path / 'mask.png', labels)
    cli(
        'prepare', 'folder', '--images', files[0], '--labels', files[1], '--val-fraction', 0, '--out', tmp_path / 'data'
    )
    fingerprint = extract_fingerprint(tmp_path / 'data')
    assert fingerprint.class_widths[1:].tolist() == [3, 20]
    assert (fingerprint.thinnest_class, fingerprint.scene_side) == (1, 300)


@pytest.mark.parametrize(('size', 'text'), [(512, '0.5 KiB'), (5 * 2**19, '2.5 MiB'), (2**40, '1024.0 GiB')])
def test_memory_is_given_in_a_unit_that_suits_its_size(size, text):
    assert rules._format_bytes(size) == text


def make_fingerprint(pixels, widths, side=1000):
    manifest = Manifest('folder', [str(index) for index in range(len(pixels))], [], ['R', 'G', 'B'])
    return Fingerprint(manifest, np.array(pixels), np.array(widths, float), side, sum(pixels))


@pytest.mark.parametrize(
    ('width', 'side', 'expected'),
    [(2, 400, (2, 2, 128)), (8, 1500, (1, 2, 256)), (60, 6000, (0.5, 4, 512)), (8, 100, (1, 2, 96))],
)
def test_zoom_stride_and_crop_follow_the_objects_and_the_scenes(width, side, expected):
    fingerprint = make_fingerprint([900, 100], [200, width], side)
    zoom = rules.choose_zoom(fingerprint).value
    finest_stride = rules.choose_strides(fingerprint, zoom).value[0]
    assert (zoom, finest_stride, rules.choose_crop_size(fingerprint, zoom).value) == expected


@given(st.lists(st.integers(0, 10**9), min_size=1, max_size=20).filter(any))
def test_chances_and_balance_are_valid_for_any_class_fractions(pixels):
    fingerprint = make_fingerprint(pixels, [10] * len(pixels))
    chances = np.array(rules.choose_class_chances(fingerprint).value)
    balance = rules.choose_loss_balance(fingerprint).value
    assert 0 < chances.sum() < 1.02 and not chances[np.array(pixels) == 0].any()
    weights = (fingerprint.class_fractions[fingerprint.class_fractions > 0] + 0.01) ** -balance
    assert weights.max() / weights.min() < 3.1


def test_only_a_dominant_class_gives_the_classifier_a_prior():
    assert rules.choose_classifier_init(make_fingerprint([600, 400], [10, 10])) == {}
    init = strip_comments(rules.choose_classifier_init(make_fingerprint([960, 40], [10, 10])))
    assert init == {'init_cfg': {'type': 'ClassPrior', 'shares': [0.96, 0.04]}}


@pytest.mark.parametrize(('bands', 'encoder_lr'), [(['R', 'G', 'B'], 6e-4), (['pan'], 1.5e-3)])
def test_regularising_lowers_the_encoders_lr_only_on_photos(bands, encoder_lr):
    fingerprint = make_fingerprint([900, 100], [10, 10])
    fingerprint.manifest.bands = bands
    custom_keys = {'backbone.network': Commented({'lr_mult': 0.15}, '')}
    wrapper = {'optimizer': {'lr': 1e-2}, 'paramwise_cfg': {'custom_keys': custom_keys}}
    regularization.regularize(
        {'optim_wrapper': wrapper, 'model': {'backbone': {'name': ''}}, 'custom_hooks': []}, fingerprint
    )
    lr = wrapper['optimizer']['lr'].value
    assert (lr, lr * custom_keys['backbone.network'].value['lr_mult']) == pytest.approx((4e-3, encoder_lr))


@pytest.mark.parametrize('network', [*PAPER_CONFIGS, *(f'{name}_nano' for name in NANO_CONFIGS)])
def test_a_timm_encoder_connects_to_each_papers_neck_and_head(cli, tiny, tmp_path, network):
    pytest.importorskip('timm')
    cli('config', network, tiny.data, '--encoder', 'test_efficientnet', '--out', tmp_path / 'config.py')
    settings = load_config(tmp_path / 'config.py').model
    model = build_without_weights(settings).eval()
    assert (
        type(model.backbone).__name__ == 'TimmEncoder' and settings.backbone.init_cfg.checkpoint == 'test_efficientnet'
    )
    feats = model.extract_feat(torch.empty(2, 3, 64, 64, device='meta'))
    for head in filter(None, (model.decode_head, getattr(model, 'auxiliary_head', None))):
        assert head(feats).shape[:2] == (2, 3)
