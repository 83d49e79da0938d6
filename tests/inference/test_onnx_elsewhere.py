"""Our ONNX files in QGIS's Deepness, and ONNX Runtime on a stand-in for CUDA."""

import json

import numpy as np
import onnxruntime
import pytest

from mmrs import load_model, predict_scene
from mmrs.apis import export_model

CUDA, CPU = 'CUDAExecutionProvider', 'CPUExecutionProvider'


@pytest.fixture(scope='module')
def exported(tiny, tmp_path_factory):
    return export_model(tiny.checkpoint, tmp_path_factory.mktemp('onnx') / 'model.onnx')


def test_deepness_finds_the_number_of_classes_and_no_threshold(exported):
    session = onnxruntime.InferenceSession(exported, providers=[CPU])
    assert session.get_outputs()[0].shape == ['batch', 3, 32, 32]
    assert json.loads(session.get_modelmeta().custom_metadata_map['seg_thresh']) == 0
    assert session.run(None, {'image': np.zeros((2, 3, 32, 32), 'float32')})[0].shape == (2, 3, 32, 32)


@pytest.fixture
def start(tiny, exported, tmp_path, monkeypatch):
    """Predicts on a runtime that offers CUDA, and returns what the runtime was asked to do."""
    events, real = [], onnxruntime.InferenceSession

    def create_session(file, options, providers):
        events.append(providers[0])
        session = real(file, options, [CPU])
        session.get_providers = lambda: [CUDA, CPU]
        return session

    monkeypatch.setattr(onnxruntime, 'get_available_providers', lambda: [CUDA, CPU])
    monkeypatch.setattr(onnxruntime, 'InferenceSession', create_session)
    for name in ('preload_dlls', 'disable_telemetry_events'):
        monkeypatch.setattr(onnxruntime, name, lambda name=name: events.append(name), raising=False)

    def run(device):
        model = load_model(exported, engine='onnxruntime', device=device)
        predict_scene(model, tiny.data / 'img_dir/val/val1.tif', tmp_path / 'map.tif')
        return events

    return run


def test_cuda_gets_pips_libraries_and_true_fp32(start):
    assert start('cuda:0')[-2:] == ['preload_dlls', (CUDA, {'device_id': 0, 'use_tf32': 0})]


def test_a_runtime_that_started_before_mmrs_is_told_to_send_nothing(start):
    assert start('cpu') == ['disable_telemetry_events', CPU]
