"""mmrs against stock ONNX Runtime and OpenVINO on the same exported network, in ms per window of 512 x 512 px."""

import argparse
import os
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mmrs.apis import export_model, load_model
from mmrs.checkpoints.builder import build_model
from mmrs.checkpoints.format import write_checkpoint
from mmrs.common.config import NANO_CONFIGS, PAPER_CONFIGS, load_config
from mmrs.common.device.cpu import core_count
from mmrs.inference.autotune import Autotuner, Workload, run_windows
from mmrs.inference.backends.base import BackendSpec
from mmrs.inference.backends.export import INPUT_NAME, import_onnx
from mmrs.inference.backends.openvino_backend import has_bf16, import_openvino

from .measuring import median_times, print_hardware, print_header, print_row, run_in_new_process

_SIDE = 512
_NETWORKS = {
    'SCSM nano': NANO_CONFIGS['scsm'],
    'ST-UNet nano': NANO_CONFIGS['stunet'],
    'SUD-Net nano': NANO_CONFIGS['sudnet'],
    'EGUNet': PAPER_CONFIGS['egunet'],
    'SCSM-R50': PAPER_CONFIGS['scsm'],
    'ST-UNet': PAPER_CONFIGS['stunet'],
    'SSDT': PAPER_CONFIGS['ssdt'],
    'SUD-Net': PAPER_CONFIGS['sudnet'],
}
Runs = dict[str, Callable[[], object]]


def _ours(checkpoint: Path, windows: torch.Tensor) -> tuple[Runs, str]:
    model = load_model(checkpoint, 'cpu')
    autotuner = Autotuner(model.backends, model.requested, Workload((_SIDE, _SIDE), 256, lambda count: windows[:count]))
    chosen = autotuner.choose()[0]
    specs = {'mmrs': chosen, 'mmrs, torch': model.backends.default}
    if has_bf16():
        specs['mmrs, bf16'] = BackendSpec('openvino', 'bf16')
    return {
        title: partial(run_windows, autotuner.backend(spec), windows) for title, spec in specs.items()
    }, chosen.backend


def _peers(graph: bytes, windows: torch.Tensor) -> Runs:
    """With the settings that a careful user would give: the number of threads, a fixed shape and the precision."""
    runtime, core = import_onnx('onnxruntime'), import_openvino().Core()
    arrays = [np.ascontiguousarray(window[None].numpy()) for window in windows]
    options = runtime.SessionOptions()
    options.intra_op_num_threads = core_count()
    session = runtime.InferenceSession(graph, options)
    runs: Runs = {'ONNX Runtime': lambda: [session.run(None, {INPUT_NAME: array}) for array in arrays]}
    for precision in ('f32', 'bf16') if has_bf16() else ('f32',):
        network = core.read_model(graph)
        network.reshape(list(arrays[0].shape))
        compiled = core.compile_model(network, 'CPU', {'INFERENCE_PRECISION_HINT': precision})
        runs[f'OpenVINO {precision}'] = partial(lambda network: list(map(network, arrays)), compiled)
    return runs


def _random_weights(settings: dict[str, Any]) -> dict[str, torch.Tensor]:
    """Each of ST-UNet's SIMs squares its input. Untrained and undamped they overflow, and no engine agrees on NaN."""
    weights = build_model(settings).state_dict()
    for name in weights:
        if '.sims.' in name and name.endswith('restore.bn.weight'):
            weights[name] *= 0.01
    return weights


def _measure(name: str, repeats: int) -> tuple[dict[str, float], str]:
    torch.manual_seed(0)
    settings = load_config(name).model
    count = core_count() * (4 if 'nano' in name else 1)
    windows = 255 * torch.rand(count, _SIDE, _SIDE, 3).permute(0, 3, 1, 2)
    with tempfile.TemporaryDirectory() as folder:
        os.environ['MMRS_CACHE'] = folder
        checkpoint = Path(folder, 'model.pth')
        write_checkpoint({'meta': {'model': settings}, 'state_dict': _random_weights(settings)}, checkpoint)
        runs, engine = _ours(checkpoint, windows)
        runs.update(_peers(export_model(checkpoint, Path(folder, 'a.onnx'), window=_SIDE).read_bytes(), windows))
        times = median_times(list(runs.values()), repeats)
    return {title: 1000 * seconds / count for title, seconds in zip(runs, times, strict=True)}, engine


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--repeats', type=int, default=3)
    parser.add_argument('--only', nargs='+', choices=list(_NETWORKS), default=list(_NETWORKS))
    args = parser.parse_args()
    os.environ.setdefault('THP_MEM_ALLOC_ENABLE', '1')  # as the command line does
    print_hardware()
    speedups: list[float] = []
    for title in args.only:
        times, engine = run_in_new_process(_measure, _NETWORKS[title], args.repeats)
        if not speedups:
            print_header('network', 'chosen', *times, 'speed-up over the best peer in fp32')
        speedups.append(min(times['ONNX Runtime'], times['OpenVINO f32']) / times['mmrs'])
        print_row(title, engine, *(f'{time:.0f}' for time in times.values()), f'{speedups[-1]:.2f}')
    print(f'\nThe geometric mean of the speed-ups is {statistics.geometric_mean(speedups):.2f}.')


if __name__ == '__main__':
    main()
