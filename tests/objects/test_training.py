"""The object head, its targets, and how they reach it."""

import copy

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from mmengine.registry import DefaultScope
from mmengine.structures import PixelData
from mmseg.registry import DATASETS
from scipy import ndimage

from mmrs.checkpoints.builder import build_model
from mmrs.checkpoints.card import ModelCard
from mmrs.cli import main
from mmrs.common.config import load_config
from mmrs.common.device.compute import choose_compute
from mmrs.datasets.objects import measure_depths
from mmrs.geo.objects import label_regions
from mmrs.inference.backends.torch_backend import TorchBackend
from mmrs.models import ObjectHead

from ..helpers import NETWORKS, UTM, blocky_labels, calibrated, nano, samples, write_raster
from ..prepare.formats import write_vectors
from .shapes import to_ids

PACK = {'type': 'PackSegInputs'}
STOCK_LOADERS = [{'type': 'LoadImageFromFile'}, {'type': 'LoadAnnotations'}]
PIPELINES = {
    'ours': [
        {'type': 'LoadRandomWindow', 'crop_size': 96, 'scales': (0.7, 1, 1.4), 'mosaic': 2, 'mosaic_prob': 0.7},
        {'type': 'RandomSymmetry'},
        {'type': 'RandomAngle', 'prob': 0.7},
    ],
    'stock': [
        *STOCK_LOADERS,
        {'type': 'RandomResize', 'scale': (200, 200), 'ratio_range': (0.7, 1.4), 'keep_ratio': True},
        {'type': 'RandomRotate', 'prob': 0.7, 'degree': 40},
        {'type': 'RandomCrop', 'crop_size': (96, 96)},
        {'type': 'RandomFlip', 'prob': 0.5},
    ],
}


@given(seed=st.integers(0, 1 << 30), block=st.integers(3, 20))
def test_the_depth_is_the_distance_from_the_objects_own_edge(seed, block):
    ids = label_regions(blocky_labels(50, 60, 3, seed, block))[0].astype(np.int32)
    depths, deepest = measure_depths(ids)
    assert not depths[ids == 0].any() and (deepest >= depths).all()
    for number in range(1, ids.max() + 1):
        inner = ndimage.binary_erosion(ids == number, border_value=1)
        np.testing.assert_allclose(
            depths[ids == number], ndimage.distance_transform_edt(inner)[ids == number], rtol=0.05
        )


@pytest.fixture(scope='module')
def coloured(tmp_path_factory):
    """A dataset of touching squares, each of one colour, so that an augmented image shows where its objects meet."""
    folder = tmp_path_factory.mktemp('coloured')
    squares = [shapely.box(x, y, x + 25, y + 25) for x in range(0, 200, 25) for y in range(0, 200, 25)]
    ids = to_ids(squares, (200, 200))
    image = np.stack([30 + 28 * ((ids - 1) // 8), 30 + 28 * ((ids - 1) % 8), np.full_like(ids, 99)]).astype(np.uint8)
    labels = write_vectors(folder / 'l.gpkg', [('roof', square) for square in squares])
    words = '--images', write_raster(folder / 'a.tif', image, **UTM), '--labels', labels, '--objects', 'roof'
    assert main(['prepare', 'folder', *map(str, words), '--val-fraction', '0', '--out', str(folder / 'data')]) == 0
    return {'type': 'SceneDataset', 'data_root': str(folder / 'data')}


@pytest.mark.parametrize('kind', [*PIPELINES, 'stock mosaic'])
def test_the_targets_follow_the_image_through_scaling_turns_and_mosaics(coloured, kind):
    settings = {**coloured, 'pipeline': [*PIPELINES.get(kind, ()), PACK]}
    if kind == 'stock mosaic':
        mosaic = [{'type': 'RandomMosaic', 'prob': 1, 'img_scale': (200, 200)}, {'type': 'PackObjectInputs'}]
        settings = {
            'type': 'MultiImageMixDataset',
            'dataset': {**coloured, 'pipeline': STOCK_LOADERS},
            'pipeline': mosaic,
        }
    with DefaultScope.overwrite_default_scope('mmseg'):
        dataset = DATASETS.build(settings)
    np.random.seed(0)
    near, far = [], []
    for item in (dataset[0] for _ in range(12)):
        image, sample = item['inputs'].numpy().astype(int), item['data_samples']
        depths = sample.gt_object_depth.data[0].numpy()
        np.testing.assert_array_equal(depths < 0, sample.gt_sem_seg.data[0] == 255)
        near.append(ndimage.morphological_gradient(image, (1, 5, 5)).max(0)[depths == 0] > 4)
        far.append(ndimage.morphological_gradient(image, (1, 3, 3)).max(0)[depths > 2.5] > 4)
    assert np.concatenate(near).mean() > 0.97 and np.concatenate(far).mean() < 0.005


def with_depths(batch, height, width):
    found = samples(batch, height, width)
    for sample in found:
        ids = label_regions(blocky_labels(height - 5, width, block=16))[0].astype(np.int32)
        sample.gt_object_depth = PixelData(data=torch.from_numpy(measure_depths(ids)))
    return found


@pytest.mark.parametrize('target', ['distance', 'boundary'])
def test_the_loss_is_the_cross_entropy_of_the_core_score_where_that_is_known(target):
    head, x, batch = (
        ObjectHead(3, target=target, margin=2, loss_weight=1),
        torch.randn(2, 3, 40, 32),
        with_depths(2, 40, 32),
    )
    depth, deepest = torch.stack([sample.gt_object_depth.data for sample in batch]).unbind(1)
    score = (depth / deepest.clamp(max=4)).nan_to_num(0).clamp(max=1)
    score, p = score if target == 'distance' else (score > 0.5).float(), head(x)[:, 0, :35].sigmoid()
    expected = -(score * p.log() + (1 - score) * (1 - p).log()).mean()
    torch.testing.assert_close(head.loss(x, batch)['loss_core'], expected)
    head.teacher_logits = head(x).detach()  # where nothing is known, a head that agrees with its teacher stays
    head.loss(x, samples(2, 40, 32))['loss_core'].backward()
    assert head.conv_core.weight.grad.abs().max() < 1e-6


@pytest.mark.parametrize('network', [*NETWORKS, 'stock'])
def test_it_plugs_in_beside_any_head_and_leaves_the_class_map_as_it_is(network):
    config = load_config('upernet_r18_dubai-256' if network == 'stock' else f'{network}_nano_dubai-256')
    images, plain = torch.randn(2, 3, 64, 64), build_model(config.model) if network == 'stock' else nano(network)
    model = build_model({**config.model, 'type': 'ObjectEncoderDecoder'})
    losses = model(images, with_depths(2, 64, 64), mode='loss')
    losses['object.loss_core'].backward()
    assert all(weight.grad.any() for weight in model.object_head.parameters())
    assert any(weight.grad is not None and weight.grad.any() for weight in model.backbone.parameters())
    assert all(
        key.startswith('object_head.')
        for key in plain.load_state_dict(calibrated(model, images).state_dict(), False)[1]
    )
    outputs = []
    for each, settings in ((plain, config.model), (model, {**config.model, 'object_head': {'type': 'ObjectHead'}})):
        card = ModelCard.from_config(settings, {'objects': [1]})
        with torch.inference_mode():
            outputs.append(TorchBackend(copy.deepcopy(each), card, choose_compute('cpu'))(128 + 50 * images))
    assert outputs[1].shape == (2, 6, 64, 64) and outputs[1][:, 5].std() > 0
    torch.testing.assert_close(outputs[1][:, :5], outputs[0])


def test_an_object_head_needs_objects_and_a_written_config_gets_one(cli, tiny, town, tmp_path):
    options = '--work-dir', tmp_path, '--cfg-options', 'model.type=ObjectEncoderDecoder'
    assert 'again with --objects CLASS' in cli.fails('train', tiny.config, *options)
    cli('config', 'stunet_nano', town.data, '--out', tmp_path / 'own.py')
    assert isinstance(build_model(load_config(tmp_path / 'own.py').model).object_head, ObjectHead)
