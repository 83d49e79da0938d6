"""--engine auto and --precision auto."""

import os
import subprocess
import sys
import types

import numpy as np
import pytest
import torch

from mmrs import InputError, load_model, predict_scene
from mmrs.inference import autotune
from mmrs.inference import model as model_module
from mmrs.inference.autotune import Autotuner, Workload
from mmrs.inference.backends import cache, openvino_backend, quantization
from mmrs.inference.backends.base import BackendSpec

from ..helpers import blocky_labels, environment, painted, read_raster, write_raster

# Each backend's seconds per window, and its fraction of wrong labels.
BEHAVIOURS = {
    'torch fp32': (1, 0),
    'torch tf32': (0.7, 0),
    'torch bf16': (0.6, 0.001),
    'torch fp16': (0.6, 0.001),
    'onnxruntime fp32': (0.9, 0),
    'openvino fp32': (0.7, 0),
    'openvino bf16': (0.4, 0.002),
    'openvino int8': (0.2, 0.004),
}


class FakePool:
    """Fake backends with the speed and error rate in ``behaviours``, on a fake clock. An entry of None fails."""

    def __init__(self, behaviours, default, is_cached, is_on_cpu):
        self.behaviours, self.default, self.is_on_cpu = behaviours, default, is_on_cpu
        self.now, self.used = 0.0, set()
        self.graphs = types.SimpleNamespace(is_ready=lambda size: is_cached, cache=cache.ModelCache('fake'))

    def get(self, spec, window, calibration):
        def run(windows):
            self.used.add(name := f'{spec.backend} {spec.precision}')
            if self.behaviours[name] is None:
                raise InputError('it has no such op')
            seconds, wrong = self.behaviours[name]
            self.now += seconds * len(windows)
            is_wrong = (torch.arange(1000) < 1000 * wrong).float().view(1, 1, 10, 100).expand(len(windows), 1, -1, -1)
            return torch.cat((1 - is_wrong, is_wrong), 1)

        run.device, run.is_on_cpu, run.num_requests = torch.device('cpu'), self.is_on_cpu, 0
        return run

    def keep_only(self, *specs):
        pass


@pytest.fixture
def choose(monkeypatch, tmp_path):
    """A function that runs the autotuner, and returns its choice, its reason and the backends that it ran."""
    monkeypatch.setenv('MMRS_CACHE', str(tmp_path))

    def run(precision, windows, is_cached=False, changes=None, missing=(), native=('fp32', 'bf16'), engine='auto'):
        default = BackendSpec('torch' if engine == 'auto' else engine, 'fp32' if precision == 'auto' else precision)
        pool = FakePool({**BEHAVIOURS, **(changes or {})}, default, is_cached, is_on_cpu='fp16' not in native)
        monkeypatch.setattr(autotune, 'native_precisions', lambda device: list(native))
        monkeypatch.setattr(autotune, 'is_installed', lambda name: name not in missing)
        monkeypatch.setattr(autotune, 'time', types.SimpleNamespace(perf_counter=lambda: pool.now))
        workload = Workload((512, 512), windows, lambda count: torch.zeros(count, 1, 1, 1))
        spec, reason = Autotuner(pool, BackendSpec(engine, precision), workload).choose()
        return f'{spec.backend} {spec.precision}', reason, pool.used

    return run


GPU_PRECISIONS = ('fp32', 'tf32', 'bf16', 'fp16')


@pytest.mark.parametrize(
    ('precision', 'windows', 'settings', 'expected'),
    [
        ('fp32', 50, {}, 'torch fp32'),
        ('fp32', 50, {'is_cached': True}, 'openvino fp32'),
        ('fp32', 500, {}, 'openvino fp32'),
        ('fp32', 500, {'missing': ['openvino']}, 'onnxruntime fp32'),
        ('fp32', 500, {'missing': ['onnx']}, 'torch fp32'),
        ('fp32', 500, {'native': GPU_PRECISIONS}, 'torch fp32'),
        ('bf16', 500, {}, 'openvino bf16'),
        ('bf16', 500, {'missing': ['openvino']}, 'torch bf16'),
        ('auto', 10, {'is_cached': True}, 'torch fp32'),
        ('auto', 50, {}, 'torch bf16'),
        ('auto', 30, {'is_cached': True}, 'openvino bf16'),
        ('auto', 30, {'is_cached': True, 'native': ['fp32']}, 'openvino fp32'),
        ('auto', 196, {}, 'openvino int8'),  # a 6,000 px scene
        ('auto', 500, {'missing': ['openvino']}, 'torch bf16'),
        ('auto', 500, {'native': GPU_PRECISIONS}, 'torch fp16'),
        ('auto', 500, {'engine': 'torch'}, 'torch bf16'),
        ('auto', 500, {'engine': 'onnxruntime'}, 'onnxruntime fp32'),
    ],
)
def test_the_rule_follows_the_workload_the_device_and_what_is_installed(choose, precision, windows, settings, expected):
    assert choose(precision, windows, **settings)[0] == expected


@pytest.mark.parametrize(
    ('precision', 'changes', 'expected', 'reason'),
    [
        (
            'fp32',
            {'openvino fp32': (0.5, 0.002)},
            'torch fp32',
            'openvino in fp32 matches torch in fp32 on only 99.80%',
        ),
        ('fp32', {'openvino fp32': None}, 'torch fp32', 'openvino in fp32 failed (it has no such op)'),
        ('bf16', {'openvino bf16': (0.4, 0.02)}, 'torch bf16', 'openvino in bf16 matches torch in bf16 on only 98.10%'),
        ('auto', {'openvino fp32': None}, 'torch bf16', 'openvino in fp32 failed'),
        (
            'auto',
            {'openvino int8': (0.1, 0.006)},
            'openvino bf16',
            'openvino in int8 matches openvino in fp32 on only 99.40%',
        ),
        (
            'auto',
            {'openvino int8': None, 'openvino bf16': (0.3, 0.01)},
            'openvino fp32',
            'bf16 matches openvino in fp32 on only 99.00%',
        ),
        ('auto', {'openvino int8': (1.4, 0), 'openvino bf16': (1.4, 0)}, 'openvino fp32', 'bf16 is slower than fp32'),
    ],
)
def test_a_backend_that_fails_changes_labels_or_is_slower_is_rejected(choose, precision, changes, expected, reason):
    chosen, message, _ = choose(precision, 500, changes=changes)
    assert chosen == expected and reason in message


def test_precision_auto_falls_back_to_torch_if_openvino_cannot_be_imported(choose, monkeypatch):
    def fail_to_import():
        raise InputError('a library is missing')

    monkeypatch.setattr(openvino_backend, 'import_openvino', fail_to_import)
    assert choose('auto', 30, is_cached=True, changes={'openvino fp32': None})[0] == 'torch bf16'


def test_a_conversion_is_checked_again_after_the_backend_is_upgraded(choose, monkeypatch):
    assert choose('fp32', 500)[0] == 'openvino fp32'
    monkeypatch.setattr(autotune, 'installed_version', lambda name: '9999')
    assert choose('fp32', 500, True, {'openvino fp32': (0.5, 0.01)})[0] == 'torch fp32'


def test_a_conversion_is_checked_once_and_a_lower_precision_in_every_run(choose):
    wrong = {'openvino fp32': (0.5, 0.01)}
    assert [choose('fp32', 500, True, wrong)[0] for _ in range(2)] == ['torch fp32'] * 2
    assert choose('auto', 500)[::2] == ('openvino int8', {'torch fp32', 'openvino fp32', 'openvino int8'})
    assert choose('fp32', 500, True)[::2] == ('openvino fp32', set())
    assert choose('auto', 500, True)[::2] == ('openvino int8', {'openvino fp32', 'openvino int8'})
    assert choose('auto', 500, True, {'openvino int8': (0.1, 0.01)})[0] == 'openvino bf16'


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.setenv('MMRS_CACHE', str(tmp_path / 'cache'))
    return write_raster(tmp_path / 'scene.tif', painted(blocky_labels(200, 200, block=32)))


def test_auto_logs_its_choice_and_int8_its_agreement(cli, tiny, model, scene, tmp_path, monkeypatch):
    monkeypatch.setattr(quantization, '_MIN_CHANNELS', 8)  # or no layer of this narrow network is quantised
    expected = read_raster(predict_scene(model, scene, tmp_path / 'fp32.tif'))
    args = ('predict', tiny.checkpoint, scene, '--out', tmp_path / 'map.tif', '--overwrite', '--precision')
    assert 'in fp32: the imagery is too small' in cli(*args, 'auto')
    assert 'Chose cpu in int8, with OpenVINO: it matches fp32 on 9' in cli(*args, 'int8')
    assert 0.98 < np.mean(read_raster(tmp_path / 'map.tif') == expected) < 1
    monkeypatch.setattr('mmrs.inference.autotune._UNIT', 32 * 32)
    monkeypatch.setattr(openvino_backend, 'measure_ranges', None)  # the cached ranges must be used
    assert 'Chose cpu' in cli(*args, 'auto')
    assert np.mean(read_raster(tmp_path / 'map.tif') == expected) > 0.99


def test_a_network_with_no_large_layer_is_not_reported_as_int8(cli, tiny, scene, tmp_path, monkeypatch):
    monkeypatch.setattr('mmrs.inference.autotune._UNIT', 32 * 32)
    monkeypatch.setattr(autotune, '_MIN_UNITS_TO_CONVERT', 1)
    args = ('predict', tiny.checkpoint, scene, '--out', tmp_path / 'map.tif', '--overwrite', '--precision')
    assert 'in fp32, with OpenVINO: no layer of this network' in cli(*args, 'int8')
    assert 'int8' not in cli(*args, 'auto').partition('Chose')[2]


def test_a_conversion_is_cached_and_a_damaged_or_unwritable_cache_does_no_harm(
    tiny, model, scene, tmp_path, monkeypatch
):
    conversions, trace_onnx = [], model_module.trace_onnx
    monkeypatch.setattr(model_module, 'trace_onnx', lambda *args: conversions.append(args) or trace_onnx(*args))
    expected = read_raster(predict_scene(model, scene, tmp_path / 'torch.tif'))

    def predict_and_count_conversions():
        out = predict_scene(load_model(tiny.checkpoint, engine='openvino'), scene, tmp_path / 'map.tif', overwrite=True)
        assert np.mean(read_raster(out) == expected) > 0.9999
        return len(conversions)

    assert [predict_and_count_conversions(), predict_and_count_conversions()] == [1, 1]
    for file in (tmp_path / 'cache').rglob('*.cached'):
        file.write_bytes(file.read_bytes()[::-1])
    assert predict_and_count_conversions() == 2
    monkeypatch.setenv('MMRS_CACHE', str(scene))  # a file, so nothing can be written under it
    assert predict_and_count_conversions() == 3


@pytest.mark.slow
def test_a_cached_model_needs_mmseg_only_for_another_window_size(tiny, scene, tmp_path, monkeypatch):
    monkeypatch.setattr(openvino_backend, '_MIN_OPS_TO_CACHE', 0)  # so that the compiled model is kept too
    expected = read_raster(predict_scene(load_model(tiny.checkpoint, engine='openvino'), scene, tmp_path / 'a.tif'))
    program = 'import sys; sys.argv[0] = "mmrs"; from mmrs.cli import main; main(); print("mmseg" in sys.modules)'

    def imports_mmseg(out, *flags):
        args = ('predict', tiny.checkpoint, scene, '--out', tmp_path / out, '--engine', 'openvino', *flags)
        return subprocess.check_output([sys.executable, '-c', program, *args], env=environment()).split()[-1] == b'True'

    assert not imports_mmseg('b.tif')
    np.testing.assert_array_equal(read_raster(tmp_path / 'b.tif'), expected)
    assert imports_mmseg('c.tif', '--window', '48')
    assert np.mean(read_raster(tmp_path / 'c.tif') == expected) > 0.9


def test_the_cache_evicts_the_least_recently_used(scene, monkeypatch):
    monkeypatch.setattr(cache, '_MAX_BYTES', 250)
    entries = cache.ModelCache('key')
    for name, age in (('used', 20), ('idle', 10)):
        entries.write(name, bytes(100))
        os.utime(entries._path(name), (1e9 - age,) * 2)
    entries.read('used')
    entries.write('new', bytes(100))
    assert [entries.has(name) for name in ('used', 'idle', 'new')] == [True, False, True]


def test_impossible_combinations_are_refused(tiny):
    for settings, remedy in (
        ({'engine': 'torch', 'precision': 'int8'}, 'Use --engine openvino'),
        ({'engine': 'onnxruntime', 'precision': 'bf16'}, 'Use --engine torch or openvino'),
        ({'engine': 'openvino', 'device': 'cuda'}, 'on the CPU only'),
        ({'engine': 'openvino', 'compile': True}, 'Remove --compile or --engine'),
    ):
        with pytest.raises(InputError, match=remedy):
            load_model(tiny.checkpoint, **settings)


@pytest.mark.slow
def test_openvinos_telemetry_is_never_loaded(tiny, scene, tmp_path, monkeypatch):
    """A fake openvino_telemetry creates a marker file if anything imports it."""
    (tmp_path / 'openvino_telemetry.py').write_text(f'open({str(tmp_path / "marker")!r}, "w")\nraise ImportError')
    env = environment()
    env['PYTHONPATH'] = f'{tmp_path}:{env["PYTHONPATH"]}'
    args = ('predict', tiny.checkpoint, scene, '--out', tmp_path / 'map.tif', '--precision', 'int8')
    subprocess.run([sys.executable, '-m', 'mmrs', *args], env=env, check=True)
    assert not (tmp_path / 'marker').exists()
    subprocess.run([sys.executable, '-c', 'import openvino'], env=env, check=True)
    assert (tmp_path / 'marker').exists()
