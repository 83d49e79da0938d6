"""Matching pretrained filters to a dataset's bands by name, from an ``init_cfg`` and from ``--weights``."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mmseg.models import ResNet

from mmrs import InputError
from mmrs.checkpoints.builder import build_model
from mmrs.common.config import load_config
from mmrs.models import SUDEncoder, TimmEncoder, load_pretrained
from mmrs.models.pretrained.bands import match_bands
from mmrs.models.pretrained.download import fetch_weights
from mmrs.models.pretrained.initializer import pretrained_init
from mmrs.models.pretrained.loading import read_weights

from ..helpers import UTM, blocky_labels, randomised, weights_of, write_raster
from ..tiny import write_config

SENTINEL2 = [*(f'B{number}' for number in range(1, 9)), 'B8A', 'B9', 'B10', 'B11', 'B12']
SCENE_BANDS = ['B08', 'B04', 'B03', 'B02']


def resnet(num_bands):
    return ResNet(18, num_bands, 8, 8, 1, (1,), (1,), (0,))


def saved(model, path, **extra):
    torch.save({'state_dict': randomised(model).state_dict(), **extra}, path)
    return model


def loaded(path, bands, /, is_reversed=False, **options):
    with pretrained_init(model := resnet(len(bands)), bands, is_reversed):
        load_pretrained(model, path, **options)
    return model


@pytest.mark.parametrize(
    ('bands', 'expected'),
    [
        ('B02 B03 B04 B08', 'B2 B3 B4 B8'),
        ('IR R G', 'B8 B4 B3'),
        ('blue Green RED nir08 swir16 red_edge1 height', 'B2 B3 B4 B8A B11 B5 -'),
        ('B4 B5', 'B4 B5'),
        ('SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7 ST_B10', 'B1 B2 B3 B4 B8 B11 B12 -'),  # Landsat 8
        ('B1 B2 B3 B4 B5 B7', 'B2 B3 B4 B8 B11 B12'),  # Landsat 5
        ('band1 band2', '- -'),
    ],
)
def test_bands_match_by_what_they_measure(bands, expected):
    found = ['-' if index is None else SENTINEL2[index] for index in match_bands(SENTINEL2, bands.split())]
    assert found == expected.split()


@given(st.lists(st.sampled_from(SENTINEL2), unique=True).filter(lambda bands: {'B8A', 'B12'} & set(bands)))
def test_a_sensors_own_bands_match_in_any_order(bands):
    assert [SENTINEL2[index] for index in match_bands(SENTINEL2, bands)] == bands


@torch.no_grad()
def test_multispectral_weights_give_the_sources_features_for_the_shared_bands(tmp_path, loader_log):
    source, bands = saved(resnet(13), tmp_path / 's2.pth'), ['B08', 'height', 'B04', 'B02']
    model, image, whole = (
        loaded(tmp_path / 's2.pth', bands, bands=SENTINEL2),
        torch.randn(1, 4, 32, 32),
        torch.zeros(1, 13, 32, 32),
    )
    whole[:, [7, 3, 1]] = image[:, [0, 2, 3]]
    source.eval(), model.eval()
    torch.testing.assert_close(model(image), source(whole))
    assert 'B08, B04, B02 get the filters of B8, B4, B2' in loader_log.info[0]
    assert 'no filters for height' in loader_log.warnings[0] and 'lacks B1, B3, B5' in loader_log.warnings[1]


def test_a_guess_at_another_sensor_is_a_warning(tmp_path, loader_log):
    saved(resnet(13), tmp_path / 's2.pth')
    loaded(tmp_path / 's2.pth', ['B4', 'B5', 'B6', 'B7'], bands=SENTINEL2)
    assert 'read with B5 as its B8, B6 as its B11, B7 as its B12' in loader_log.warnings[0]
    loaded(
        tmp_path / 's2.pth',
        ['B4', 'B5', 'B6', 'B7'],
        bands=SENTINEL2,
        input_bands=['red', 'rededge1', 'rededge2', 'rededge3'],
    )
    assert loader_log.info[1].endswith('get the filters of B4, B5, B6, B7')


def test_multispectral_weights_never_go_by_position_in_silence(tmp_path, loader_log):
    saved(resnet(4), file := tmp_path / 'four.pth')
    for bands, options, message in (
        ('RGB', {}, "trained on 4 bands, and does not say which.*the init_cfg's bands"),
        ('RGB', {'bands': list('RGB')}, 'trained on 4 bands, but .* names 3'),
        ('wxyz', {'bands': SCENE_BANDS}, 'the data has none of them'),
        ('RGB', {'bands': list('RGBR')}, 'repeat a name'),
        ('RGB', {'bands': SCENE_BANDS, 'std': [1, 2]}, 'one number, or one for each band'),
        ('RGB', {'bands': SCENE_BANDS, 'mean': 0}, 'without their std'),
        ('RGB', {'bands': SCENE_BANDS, 'input_bands': 'R'}, 'takes 3 bands, but .* names 1'),
    ):
        with pytest.raises(InputError, match=message):
            loaded(file, list(bands), **options)
    with pytest.raises(InputError, match=r'not known here.*input_bands'):
        load_pretrained(resnet(4), file, bands=SCENE_BANDS)
    loaded(file, SCENE_BANDS)
    assert 'matched by position' in loader_log.warnings[0]


@pytest.mark.parametrize(
    ('bands', 'options', 'receivers', 'note'),
    [
        ('R G B', {}, [0, 1, 2], None),
        ('R G B IR', {}, [0, 1, 2], None),
        ('blue green red nir', {}, [2, 1, 0], 'red, green, blue get the filters of R, G, B'),
        ('B08 B04 B03 B02', {}, [1, 2, 3], 'B04, B03, B02 get'),
        ('IR R G', {}, [0, 1, 2], 'IR, R, G get the filters of R, G, B by position'),  # as in the papers
        ('IR R G', {'bands': list('RGB')}, [1, 2, 0], 'R, G, IR get'),
        ('R G B', {'is_reversed': True}, [0, 1, 2], None),  # the network sees BGR, for weights that were trained on it
        ('R G B', {'is_reversed': True, 'bands': list('RGB')}, [2, 1, 0], 'R, G, B get'),
    ],
)
def test_where_the_filters_of_photos_go(tmp_path, loader_log, bands, options, receivers, note):
    source = saved(resnet(3), tmp_path / 'rgb.pth')
    stem = loaded(tmp_path / 'rgb.pth', bands.split(), **options).conv1.weight
    torch.testing.assert_close(stem[:, receivers], source.conv1.weight * 3 / stem.shape[1])
    assert note in loader_log.info[0] if note else 'get the filters' not in loader_log.info[0]


def test_a_trained_backbone_is_matched_by_the_bands_of_its_card(tmp_path):
    def dual_encoder(num_bands):
        sizes = {'depth': 18, 'stem_channels': 8, 'base_channels': 4}
        return SUDEncoder(num_bands, {'embed_dims': 8, 'num_heads': (1, 1, 1, 1)}, sizes)

    meta = {'card': {'bands': ['R', 'G', 'B', 'IR'], 'reverse_bands': False}}
    source = saved(dual_encoder(4), tmp_path / 'trained.pth', meta=meta)
    with pretrained_init(model := dual_encoder(3), ['IR', 'R', 'G']):
        load_pretrained(model, tmp_path / 'trained.pth')
    for stem in ('swin.patch_embed.proj.weight', 'resnet.conv1.weight'):
        assert torch.equal(model.get_parameter(stem), source.get_parameter(stem)[:, [3, 0, 1]])


@pytest.fixture
def scenes(cli, tmp_path):
    """A prepared dataset of four of Sentinel-2's bands, as reflectance times 10,000."""
    for number, split in enumerate(('train', 'val')):
        labels = blocky_labels(64, 64, seed=number)
        for band, name in enumerate(SCENE_BANDS):
            pixels = (500 + 200 * band + 400 * labels.astype(np.uint16)).astype(np.uint16)
            write_raster(tmp_path / f'images/{split}/scene{number}_{name}.tif', pixels, **UTM)
        write_raster(tmp_path / f'masks/{split}/scene{number}.png', labels)
    cli(
        'prepare', 'folder', '--images', tmp_path / 'images', '--labels', tmp_path / 'masks', '--out', tmp_path / 'data'
    )
    return tmp_path / 'data'


def test_training_matches_the_datasets_bands_and_checks_the_normalisation(cli, scenes, tmp_path):
    source = saved(resnet(13), tmp_path / 's2.pth')
    init_cfg = {'type': 'ImageNetWeights', 'checkpoint': str(tmp_path / 's2.pth'), 'bands': SENTINEL2}
    init_cfg |= {'mean': list(range(13)), 'std': 10000}
    config = write_config(tmp_path / 'config.py', scenes)
    config.write_text(f"{config.read_text()}model['backbone'].update(in_channels=4, init_cfg={init_cfg!r})\n")
    command = ['train', config, '--work-dir', tmp_path / 'work', '--max-iters', 1, '--cfg-options']
    command += [
        'optim_wrapper.optimizer.lr=0',
        *(f'model.data_preprocessor.{key}=[1,1,1,1]' for key in ('mean', 'std')),
    ]
    remedy = re.search(r'another normalisation.*Set (.*)\.', cli.fails(*command))[1]
    assert remedy.startswith('model.data_preprocessor.mean=[1.0,2.0,3.0,7.0] ')
    cli(*command, *remedy.split())
    stem = weights_of(tmp_path / 'work/iter_1.pth')['backbone.conv1.weight']
    assert torch.equal(stem, source.conv1.weight[:, [1, 2, 3, 7]])


@pytest.mark.slow
@pytest.mark.parametrize('architecture', ['resnet18', 'vit_tiny_patch16_224'])
def test_the_weights_flag_takes_a_multispectral_timm_state_dict(cli, hub, scenes, tmp_path, architecture):
    source = pytest.importorskip('timm').create_model(architecture, in_chans=13, num_classes=0)
    hub.add_repository('org/s2', source.state_dict())
    command = ['config', 'scsm_nano', scenes, '--out', tmp_path / 'config.py', '--weights', 'hf://org/s2']
    assert re.search('trained on 13 bands.*in --weights-bands', cli.fails(*command))
    cli(*command, '--weights-bands', *SENTINEL2, '--weights-std', 10000)
    model = load_config(tmp_path / 'config.py').model
    assert (model.data_preprocessor.mean, model.data_preprocessor.std) == ([0] * 4, [10000] * 4)
    (encoder := build_model(model.backbone)).init_weights()
    stems = [next(value for value in each.parameters() if value.ndim == 4) for each in (encoder, source)]
    assert encoder.name == architecture and torch.equal(stems[0], stems[1][:, [1, 2, 3, 7]])


@pytest.mark.slow
def test_fit_starts_from_multispectral_weights_in_the_hubs_cache(cli, hub, scenes, tmp_path, loader_log):
    hub.add_repository(
        'org/s2',
        pytest.importorskip('timm').create_model('test_resnet', in_chans=13).state_dict(),
        config={'architecture': 'test_resnet'},
    )
    read_weights('hf://org/s2')
    command = ['fit', scenes, '--out', tmp_path / 'fit', '--minutes', 0.02, '--weights', fetch_weights('hf://org/s2')]
    command += ['--weights-bands', ','.join(SENTINEL2), '--weights-std']
    cli(*command, 1)
    assert 'B02, B03, B04, B08 get the filters of B2, B3, B4, B8' in loader_log.info[0]
    assert any("imagery's own units" in warning for warning in loader_log.warnings)
    assert 'finished fit' in cli(*command, 1) and 'different settings: weights_std' in cli.fails(*command, 10000)


def test_a_timm_encoder_finds_the_colours_by_name(tmp_path):
    source = saved(pytest.importorskip('timm').create_model('test_vit'), tmp_path / 'vit.pth')
    with pretrained_init(encoder := TimmEncoder('test_vit', 4, image_size=32), SCENE_BANDS):
        load_pretrained(encoder, tmp_path / 'vit.pth')
    assert torch.equal(encoder.network.model.patch_embed.proj.weight[:, 1:], source.patch_embed.proj.weight)


@pytest.mark.slow
@torch.no_grad()
def test_a_stem_that_stacks_pixels_gets_each_bands_filters(tmp_path):
    source = saved(pytest.importorskip('timm').create_model('tresnet_m'), tmp_path / 'tresnet.pth').eval()
    load_pretrained(encoder := TimmEncoder('tresnet_m', 3, (2, 1, 0)).eval(), tmp_path / 'tresnet.pth')
    image = torch.randn(1, 3, 64, 64)
    torch.testing.assert_close(encoder.network(image.flip(1))[-1], source.forward_features(image), atol=1e-3, rtol=1e-3)
