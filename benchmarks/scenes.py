"""Prediction of a synthetic scene with mmrs and with mmseg's slide inference: one model, the same windows, fp32."""

import argparse
import tempfile
import time
from pathlib import Path

import torch
from mmengine.config import Config
from mmseg.apis import inference_model, init_model

from mmrs import load_model, predict_scene
from mmrs.checkpoints.builder import build_model
from mmrs.checkpoints.format import write_checkpoint
from mmrs.common.config import load_config, set_crop_size
from mmrs.inference.tiling.grid import axis_spans

from .measuring import memory_gb, print_hardware, print_header, print_row, run_in_new_process, time_call
from .synthetic import write_scene

Measurement = tuple[float, float | None, float]  # seconds in all, seconds in the network, GB


def _load_upernet_config() -> Config:
    config = load_config('upernet_r18_dubai-256', ['model.decode_head.num_classes=6'])
    set_crop_size(config, 512)
    return config


def _measure_mmseg(checkpoint: Path, scene: Path) -> Measurement:
    config = _load_upernet_config()
    config.test_pipeline = [{'type': 'LoadImageFromFile'}, {'type': 'PackSegInputs'}]
    model = init_model(config, str(checkpoint), 'cpu')
    return time_call(lambda: inference_model(model, str(scene))), None, memory_gb()


def _measure_mmrs(checkpoint: Path, scene: Path) -> Measurement:
    model, network_seconds = load_model(checkpoint, 'cpu', engine='torch'), []
    backend = model.backend

    class TimedBackend:
        device, has_fixed_window, description = backend.device, backend.has_fixed_window, backend.description
        is_on_cpu, num_requests = True, 0

        def __call__(self, windows: torch.Tensor) -> torch.Tensor:
            start = time.perf_counter()
            probabilities = backend(windows)
            network_seconds.append(time.perf_counter() - start)
            return probabilities

    model.backend = TimedBackend()
    return (
        time_call(lambda: predict_scene(model, scene, scene.with_name('map.tif'), overwrite=True)),
        sum(network_seconds),
        memory_gb(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--side', type=int, default=6000)
    side = parser.parse_args().side
    print_hardware()
    print_header('tool', 'scene', 'windows', 'time', 'per window', 'overhead', 'peak memory')
    with tempfile.TemporaryDirectory() as folder:
        torch.manual_seed(0)
        config, checkpoint = _load_upernet_config(), Path(folder, 'model.pth')
        meta = {'model': config.model, 'dataset_meta': {'classes': list('abcdef')}}
        write_checkpoint({'meta': meta, 'state_dict': build_model(config.model).state_dict()}, checkpoint)
        for tool, run, length in (
            ('mmseg', _measure_mmseg, side),
            ('mmrs', _measure_mmrs, side),
            ('mmrs', _measure_mmrs, round(side * 10**0.5)),
        ):
            scene = write_scene(Path(folder, 'scene.tif'), length)
            total, network_seconds, peak = run_in_new_process(run, checkpoint, scene)
            windows = len(axis_spans(length, 512, 128)) ** 2
            overhead = f'{1 - network_seconds / total:.1%}' if network_seconds else ''
            print_row(
                tool,
                f'{length} px',
                windows,
                f'{total:.0f} s',
                f'{1000 * total / windows:.0f} ms',
                overhead,
                f'{peak:.2f} GB',
            )


if __name__ == '__main__':
    main()
