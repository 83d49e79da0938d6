"""The inference backends, against the plain segmentor."""

import io
import warnings

import onnxruntime
import pytest
import torch

from mmrs import load_model
from mmrs.apis import export_model
from mmrs.checkpoints.builder import build_model, restore_segmentor
from mmrs.checkpoints.format import Checkpoint, to_plain_data
from mmrs.common.config import load_config
from mmrs.inference.backends.cache import MemoryCache, OnnxGraphs
from mmrs.inference.backends.export import tracing_options
from mmrs.inference.backends.openvino_backend import LOGITS, OpenVinoBackend, has_bf16
from mmrs.models.layers.sudnet import PAM


@pytest.fixture(scope='module')
def files(tiny, tmp_path_factory):
    return {'torch': tiny.checkpoint, 'onnx': export_model(tiny.checkpoint, tmp_path_factory.mktemp('onnx') / 'a.onnx')}


@pytest.mark.parametrize(
    ('file_type', 'engine'),
    [('torch', 'auto'), ('torch', 'onnxruntime'), ('torch', 'openvino'), ('onnx', 'auto'), ('onnx', 'openvino')],
)
def test_a_backend_gives_the_segmentors_probabilities_at_any_batch_size(tiny, files, file_type, engine):
    backend = load_model(files[file_type], 'cpu', engine=engine).backend
    segmentor, card, _ = restore_segmentor(Checkpoint.read(tiny.checkpoint), None)
    mean, std = (torch.tensor(values).view(-1, 1, 1) for values in (card.mean, card.std))
    sizes = [card.window] if backend.has_fixed_window else [card.window, [40, 24]]
    for batch, size in zip((3, 1), sizes, strict=False):
        windows = 255 * torch.rand(batch, 3, *size)
        with torch.inference_mode():
            expected = segmentor.encode_decode((windows - mean) / std, [{'img_shape': size}]).softmax(1)
            torch.testing.assert_close(backend(windows.to(backend.device)), expected, atol=1e-4, rtol=0)
    assert backend.description.startswith('cpu')


@pytest.mark.parametrize('align_corners', [False, True])
def test_openvino_strips_the_final_resize_only_if_opencv_reproduces_it(tmp_path, align_corners):
    """This uses SCSM's head, whose masks and positions take a separate code path when exported."""
    model_cfg = to_plain_data(load_config('scsm_nano_dubai-256').model)
    model_cfg['decode_head']['align_corners'] = align_corners
    torch.save({'meta': {'model': model_cfg}, 'state_dict': build_model(model_cfg).state_dict()}, tmp_path / 'a.pth')
    in_torch, exported = (load_model(tmp_path / 'a.pth', 'cpu', engine=name).backend for name in ('torch', 'openvino'))
    windows = 255 * torch.rand(2, 3, 102, 58)
    with torch.inference_mode():
        torch.testing.assert_close(exported(windows), in_torch(windows), atol=1e-5, rtol=0)
    assert (LOGITS in exported._request_pools[102, 58].get().model_outputs[0].get_names()) is not align_corners


@pytest.mark.parametrize(('side', 'is_fused'), [(16, True), (32, False)])
def test_openvino_does_not_fuse_global_attention_in_bf16(side, is_fused):
    if not has_bf16():
        pytest.skip('OpenVINO has no bf16 on this CPU')
    graph = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        torch.onnx.export(PAM(64), (torch.zeros(1, 64, side, side),), graph, **tracing_options())
    backend = OpenVinoBackend(OnnxGraphs('', lambda size: graph.getvalue(), MemoryCache(), True), 'bf16', 1)
    nodes = backend._compiled_model((side, side)).get_runtime_model().get_ops()
    layers = {node.get_rt_info()['layerType'].astype(str) for node in nodes}
    assert ('Subgraph' in layers) == is_fused


def test_onnx_runtime_does_not_silently_fall_back_to_the_cpu(cli, tiny, files, tmp_path, monkeypatch):
    session, providers = onnxruntime.InferenceSession, ['CUDAExecutionProvider', 'CPUExecutionProvider']
    monkeypatch.setattr(onnxruntime, 'get_available_providers', lambda: providers)
    monkeypatch.setattr(onnxruntime, 'InferenceSession', lambda file, options, _: session(file, options, providers[1:]))
    args = ('predict', files['onnx'], tiny.data / 'img_dir/val/val1.tif', '--out', tmp_path / 'map.tif')
    assert 'could not start CUDA' in cli.fails(*args, '--device', 'cuda')
    printed = cli(*args)
    assert 'warning: Running on the CPU' in printed and 'Predicting on cpu' in printed


def test_slurm_ranks_share_the_scenes(cli, tiny, tmp_path, monkeypatch):
    monkeypatch.setenv('SLURM_NTASKS', '2')
    for rank, maps in (('1', ['val1.tif']), ('0', ['val0.tif', 'val1.tif', 'val2.tif'])):
        monkeypatch.setenv('SLURM_PROCID', rank)
        printed = cli('predict', tiny.checkpoint, tiny.data / 'img_dir/val', '--out', tmp_path)
        assert f'rank {rank} of 2' in printed and 'Skipped' not in printed
        assert sorted(path.name for path in tmp_path.iterdir()) == [
            name + end for name in maps for end in ('', '.aux.xml')
        ]
