import json

import numpy as np
import onnx
import pytest
import torch

from mmrs import InputError, load_model, predict_scene
from mmrs.apis import export_model
from mmrs.checkpoints.format import to_plain_data
from mmrs.common.config import load_config
from mmrs.geo.raster import Imagery

from ..helpers import NETWORKS, assert_same_weights, calibrated, nano, randomised, read_raster, weights_of, write_raster


@pytest.mark.parametrize('network', NETWORKS)
def test_onnx_runtime_gives_torchs_labels_on_real_imagery(real_data, tmp_path, network):
    with Imagery.open(real_data / 'potsdam-patches/img_dir/2_10_0_0_512_512.png') as imagery:
        pixels = imagery.read()[0][:, :200, :300]
    crops = [pixels[:, y : y + 96, x : x + 96] for y in (0, 104) for x in (0, 68, 136, 204)]
    images = (torch.tensor(np.stack(crops)).float() - 115) / 58
    model = calibrated(randomised(nano(network)), images)
    with torch.no_grad():  # so that the labels vary
        model.decode_head.conv_seg.bias -= model(images).mean((0, 2, 3))
    meta = {
        'model': to_plain_data(load_config(f'{network}_nano_dubai-256').model),
        'dataset_meta': {'classes': list('abcde')},
    }
    torch.save({'meta': meta, 'state_dict': model.state_dict()}, tmp_path / 'model.pth')

    exported = export_model(tmp_path / 'model.pth', tmp_path / 'model.onnx', window=96)
    source = write_raster(tmp_path / 'scene.tif', pixels)
    expected = read_raster(predict_scene(tmp_path / 'model.pth', source, tmp_path / 'torch.tif', window=96))
    actual = read_raster(predict_scene(exported, source, tmp_path / 'onnx.tif', batch_size=5))
    assert np.bincount(expected.ravel()).max() < 0.95 * expected.size
    assert np.mean(actual == expected) >= 0.999


def test_an_onnx_file_is_enough_to_predict(cli, tiny, tmp_path):
    file, source = tmp_path / 'model.onnx', tiny.data / 'img_dir/val/val0.tif'
    cli('export', tiny.checkpoint, '--out', file)
    metadata = {item.key: json.loads(item.value) for item in onnx.load(file).metadata_props}
    assert metadata['classes'] == load_model(tiny.checkpoint).classes
    deepness = {'model_type': 'Segmentor', 'resolution': 50, 'tile_size': 32, 'tiles_overlap': 25}
    assert deepness.items() <= metadata.items() and metadata['class_names']['0'] == metadata['classes'][0]
    deepness_input = (200 / 255 - np.array(metadata['standardization_mean'])) / metadata['standardization_std']
    assert deepness_input == pytest.approx([200] * 3)
    for name, model in (('onnx', file), ('torch', tiny.checkpoint)):
        cli('predict', model, source, '--out', tmp_path / f'{name}.tif')
    np.testing.assert_array_equal(read_raster(tmp_path / 'onnx.tif'), read_raster(tmp_path / 'torch.tif'))
    assert 'fixed window of 32' in cli.fails('predict', file, source, '--out', tmp_path / 'other.tif', '--window', 64)
    file.write_bytes(file.read_bytes()[:999])
    with pytest.raises(InputError, match='damaged'):
        load_model(file)


def test_a_slim_checkpoint_has_the_weights_and_no_paths(cli, tiny, tmp_path):
    slim = tmp_path / 'slim.pth'
    cli('export', tiny.checkpoint, '--out', slim)
    assert_same_weights(weights_of(slim), weights_of(tiny.checkpoint))
    assert slim.stat().st_size < tiny.checkpoint.stat().st_size / 2 and str(tiny.data).encode() not in slim.read_bytes()
    cli('test', tiny.config, slim, '--work-dir', tmp_path)
    assert load_model(slim).bands == ['R', 'G', 'B']
    assert '--overwrite' in cli.fails('export', tiny.checkpoint, '--out', slim)
