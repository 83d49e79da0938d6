"""--engine auto and --precision auto."""

import os
import subprocess
import sys
import types
from collections.abc import Iterator
from itertools import chain, repeat

import numpy as np
import pytest
import torch

from mmrs import InputError, load_model, predict_scene
from mmrs.inference import autotune
from mmrs.inference.autotune import Chooser, Work
from mmrs.inference.backends import cache, openvino_backend, quantization, tracing
from mmrs.inference.backends.catalog import BackendSpec

from ..helpers import blocky_labels, environment, painted, read_raster, write_raster


class Bench:
    """Engines with a given time a window, and a given share of wrong labels, under a clock of their own."""

    has_torch = True

    def __init__(self, ways, is_cached):
        self.ways, self.now, self.tried = ways, 0.0, []
        self.graphs = types.SimpleNamespace(is_ready=lambda size: is_cached, cache=cache.ModelCache('bench'))

    def get(self, way, window, calibration):
        def run(windows):
            self.tried.append(way)
            if self.ways[way.engine, way.precision] is None:
                raise InputError('it has no such op')
            seconds, wrong = self.ways[way.engine, way.precision]
            self.now += (next(seconds) if isinstance(seconds, Iterator) else seconds) * len(windows)
            is_wrong = (torch.arange(1000) < 1000 * wrong).float().view(1, 1, 10, 100).expand(len(windows), 1, -1, -1)
            return torch.cat((1 - is_wrong, is_wrong), 1)

        run.device, run.is_on_cpu, run.num_requests = torch.device('cpu'), True, 0
        return run

    def keep_only(self, *ways):
        pass


@pytest.fixture
def chosen(monkeypatch, tmp_path):
    """The way that is chosen on a bench, and the engines that were run."""
    monkeypatch.setenv('MMRS_CACHE', str(tmp_path))
    monkeypatch.setattr(autotune, 'native_precisions', lambda device: ['fp32', 'bf16'])
    usual = {'torch fp32': (1, 0), 'torch bf16': (0.6, 0.001), 'onnxruntime fp32': (1.1, 0), 'openvino fp32': (0.7, 0)}
    usual.update({'openvino bf16': (0.4, 0.002), 'openvino int8': (0.2, 0.004)})

    def choose(precision, windows, is_cached, changes):
        bench = Bench({tuple(way.split()): values for way, values in {**usual, **changes}.items()}, is_cached)
        monkeypatch.setattr(autotune, 'time', types.SimpleNamespace(perf_counter=lambda: bench.now))
        first = BackendSpec('torch', 'fp32' if precision == 'auto' else precision)
        work = Work((512, 512), windows, lambda count: torch.zeros(count, 1, 1, 1))
        way, _ = Chooser(bench, BackendSpec('auto', precision), first, work).choose()
        return f'{way.engine} {way.precision}', {each.engine for each in bench.tried}

    return choose


@pytest.mark.parametrize(
    ('precision', 'windows', 'is_cached', 'changes', 'expected'),
    [
        ('fp32', 50, False, {}, 'torch fp32'),
        ('fp32', 50, True, {}, 'openvino fp32'),
        ('fp32', 500, False, {}, 'openvino fp32'),
        ('fp32', 500, False, {'openvino fp32': (2, 0)}, 'torch fp32'),
        ('fp32', 500, False, {'openvino fp32': (0.5, 0.002)}, 'torch fp32'),
        ('fp32', 500, False, {'openvino fp32': None}, 'torch fp32'),
        ('fp32', 5000, False, {'onnxruntime fp32': (0.3, 0)}, 'onnxruntime fp32'),
        ('bf16', 500, False, {}, 'openvino bf16'),
        ('auto', 10, True, {}, 'torch fp32'),
        ('auto', 50, False, {}, 'torch bf16'),
        ('auto', 30, True, {}, 'openvino bf16'),
        ('auto', 196, False, {}, 'openvino int8'),  # a 6,000 px scene
        ('auto', 500, False, {}, 'openvino int8'),
        ('auto', 500, False, {'openvino int8': (0.1, 0.006)}, 'openvino bf16'),
        ('auto', 500, False, {'openvino int8': (0.5, 0)}, 'openvino bf16'),
        ('auto', 500, False, {'openvino int8': None, 'openvino bf16': (0.3, 0.01)}, 'openvino fp32'),
    ],
)
def test_the_fastest_way_that_agrees_and_pays_is_taken(chosen, precision, windows, is_cached, changes, expected):
    assert chosen(precision, windows, is_cached, changes)[0] == expected


def test_a_moment_of_load_does_not_decide(chosen):
    slow_at_first = chain([3, 3], repeat(0.7))
    assert chosen('fp32', 500, False, {'openvino fp32': (slow_at_first, 0)})[0] == 'openvino fp32'


def test_an_engines_win_is_remembered_but_a_lower_precision_is_tried_on_each_scene(chosen):
    assert chosen('auto', 500, False, {}) == ('openvino int8', {'torch', 'openvino'})
    assert chosen('fp32', 500, True, {}) == ('openvino fp32', set())
    assert chosen('auto', 500, True, {'openvino bf16': None}) == ('openvino int8', {'openvino'})
    assert chosen('auto', 500, True, {'openvino int8': (0.1, 0.01)}) == ('openvino bf16', {'openvino'})
    lossy = {'openvino bf16': (0.3, 0.01), 'openvino int8': (0.1, 0.01)}
    assert chosen('auto', 500, True, lossy) == ('openvino fp32', {'openvino'})
    assert chosen('fp32', 5000, True, {'onnxruntime fp32': (0.3, 0)})[0] == 'onnxruntime fp32'


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.setenv('MMRS_CACHE', str(tmp_path / 'cache'))
    return write_raster(tmp_path / 'scene.tif', painted(blocky_labels(200, 200, block=32)))


def test_auto_says_what_it_chose_and_int8_what_it_keeps(cli, tiny, model, scene, tmp_path, monkeypatch):
    monkeypatch.setattr(quantization, '_MIN_CHANNELS', 8)  # else this narrow network stays all floats
    expected = read_raster(predict_scene(model, scene, tmp_path / 'fp32.tif'))
    words = ('predict', tiny.checkpoint, scene, '--out', tmp_path / 'map.tif', '--overwrite', '--precision')
    assert 'in fp32: there is too little work' in cli(*words, 'auto')
    assert 'Chose cpu in int8, with OpenVINO: it keeps 9' in cli(*words, 'int8')
    assert 0.98 < np.mean(read_raster(tmp_path / 'map.tif') == expected) < 1
    monkeypatch.setattr('mmrs.inference.autotune._UNIT', 32 * 32)
    monkeypatch.setattr(openvino_backend, 'measure_ranges', None)  # it is cached
    assert 'Chose cpu' in cli(*words, 'auto')
    assert np.mean(read_raster(tmp_path / 'map.tif') == expected) > 0.99


def test_a_network_with_no_heavy_layer_is_not_said_to_be_in_int8(cli, tiny, scene, tmp_path, monkeypatch):
    monkeypatch.setattr('mmrs.inference.autotune._UNIT', 32 * 32)
    monkeypatch.setattr(Chooser, '_is_worth_quantising', lambda *arguments: True)
    words = ('predict', tiny.checkpoint, scene, '--out', tmp_path / 'map.tif', '--overwrite', '--precision')
    assert 'in fp32, with OpenVINO: no layer of this network' in cli(*words, 'int8')
    assert 'int8' not in cli(*words, 'auto').partition('Chose')[2]


def test_a_conversion_is_cached_and_a_damaged_or_unwritable_cache_does_no_harm(
    tiny, model, scene, tmp_path, monkeypatch
):
    conversions, traced = [], tracing.traced
    monkeypatch.setattr(tracing, 'traced', lambda *words: conversions.append(words) or traced(*words))
    expected = read_raster(predict_scene(model, scene, tmp_path / 'torch.tif'))

    def conversions_after_a_map():
        other = load_model(tiny.checkpoint, engine='openvino')
        assert (
            np.mean(read_raster(predict_scene(other, scene, tmp_path / 'map.tif', overwrite=True)) == expected) > 0.9999
        )
        return len(conversions)

    assert [conversions_after_a_map(), conversions_after_a_map()] == [1, 1]
    for file in (tmp_path / 'cache').rglob('*.cached'):
        file.write_bytes(file.read_bytes()[::-1])
    assert conversions_after_a_map() == 2
    monkeypatch.setenv('MMRS_CACHE', str(scene))
    assert conversions_after_a_map() == 3


def test_a_cached_model_maps_alike_without_mmseg_and_builds_itself_for_another_size(tiny, scene, tmp_path, monkeypatch):
    monkeypatch.setattr(openvino_backend, '_MANY_OPS', 0)  # so that the compiled model is kept too
    expected = read_raster(predict_scene(load_model(tiny.checkpoint, engine='openvino'), scene, tmp_path / 'a.tif'))
    program = 'import sys; sys.argv[0] = "mmrs"; from mmrs.cli import main; main(); print("mmseg" in sys.modules)'

    def imports_mmseg(out, *flags):
        words = ('predict', tiny.checkpoint, scene, '--out', tmp_path / out, '--engine', 'openvino', *flags)
        return (
            subprocess.check_output([sys.executable, '-c', program, *words], env=environment()).split()[-1] == b'True'
        )

    assert not imports_mmseg('b.tif')
    np.testing.assert_array_equal(read_raster(tmp_path / 'b.tif'), expected)
    assert imports_mmseg('c.tif', '--window', '48')
    assert np.mean(read_raster(tmp_path / 'c.tif') == expected) > 0.9


def test_the_cache_drops_what_was_used_longest_ago(scene, monkeypatch):
    monkeypatch.setattr(cache, '_MAX_BYTES', 250)
    entries = cache.ModelCache('key')
    for name, age in (('used', 20), ('idle', 10)):
        entries.write(name, bytes(100))
        os.utime(entries._path(name), (1e9 - age,) * 2)
    entries.read('used')
    entries.write('new', bytes(100))
    assert [entries.has(name) for name in ('used', 'idle', 'new')] == [True, False, True]


def test_ways_that_cannot_be_are_refused(tiny):
    for settings, remedy in (
        ({'engine': 'torch', 'precision': 'int8'}, 'Use --engine openvino'),
        ({'engine': 'onnxruntime', 'precision': 'bf16'}, 'Use --engine torch or openvino'),
        ({'engine': 'openvino', 'device': 'cuda'}, 'on the CPU only'),
        ({'engine': 'openvino', 'compile': True}, 'Leave one of the two out'),
    ):
        with pytest.raises(InputError, match=remedy):
            load_model(tiny.checkpoint, **settings)


def test_openvinos_telemetry_is_never_loaded(tiny, scene, tmp_path, monkeypatch):
    """A stand-in for the package leaves a mark if anything imports it."""
    (tmp_path / 'openvino_telemetry.py').write_text(f'open({str(tmp_path / "mark")!r}, "w")\nraise ImportError')
    settings = environment()
    settings['PYTHONPATH'] = f'{tmp_path}:{settings["PYTHONPATH"]}'
    words = ('predict', tiny.checkpoint, scene, '--out', tmp_path / 'map.tif', '--precision', 'int8')
    subprocess.run([sys.executable, '-m', 'mmrs', *words], env=settings, check=True)
    assert not (tmp_path / 'mark').exists()
    subprocess.run([sys.executable, '-c', 'import openvino'], env=settings, check=True)
    assert (tmp_path / 'mark').exists()
