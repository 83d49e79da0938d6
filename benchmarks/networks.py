"""Inference time, training-step time and peak memory of each paper-size network, on the CPU.

Speed is given as a fraction of the peak rate: that of a large channels-last 3x3 convolution, timed
alternately with the network. The FLOPs are twice the MACs that `mmrs info` counts, attention included.
"""

import argparse
from collections.abc import Callable

import torch
import torch.nn.functional as F

from mmrs.common.config import PAPER_CONFIGS, load_config
from mmrs.common.device.compute import choose_compute
from mmrs.engine.optimizers.wrappers import configure_optim_wrapper
from mmrs.experiments.complexity import count_model_macs
from mmrs.inference.backends.fusion import fuse_for_inference

from .measuring import median_times, memory_gb, print_hardware, print_header, print_row, run_in_new_process
from .models import build_network, train_step

_REFERENCE_CALLS = 5
_REFERENCE_GFLOP = _REFERENCE_CALLS * 2 * 256 * 256 * 9 * 128 * 128 / 1e9


def _make_reference_conv() -> Callable[[], object]:
    x, weight = (
        torch.randn(shape).contiguous(memory_format=torch.channels_last)
        for shape in ((1, 256, 128, 128), (256, 256, 3, 3))
    )
    return lambda: [F.conv2d(x, weight, padding=1).shape for _ in range(_REFERENCE_CALLS)]


def count_forward_gflop(name: str) -> float:
    model, size = build_network(name)
    cost = count_model_macs(model, 3, (size, size))
    return 2 * (cost.layers + cost.products) / 1e9


def measure_inference(name: str, repeats: int) -> tuple[float, float, float, float, float]:
    """Return, for one image, the GFLOP, the peak rate, the seconds in fp32 and bf16, and the GB in fp32."""
    model, size = build_network(name)
    model, image = (
        fuse_for_inference(model),
        torch.randn(1, 3, size, size).contiguous(memory_format=torch.channels_last),
    )
    with torch.inference_mode():
        model(image)
        memory = memory_gb()
        reference, fp32, bf16 = median_times(
            [_make_reference_conv(), lambda: model(image), torch.autocast('cpu')(lambda: model(image))], repeats
        )
    return count_forward_gflop(name), _REFERENCE_GFLOP / reference, fp32, bf16, memory


def measure_training(name: str, batch: int, repeats: int) -> tuple[float, float, float]:
    """Return the peak rate, and the seconds and GB of a step with the paper's optimiser."""
    model, size = build_network(name)
    settings = dict(configure_optim_wrapper(load_config(name).optim_wrapper, choose_compute('cpu'))['optimizer'])
    optimizer = getattr(torch.optim, settings.pop('type'))(model.parameters(), **settings)
    images, labels = torch.randn(batch, 3, size, size), torch.randint(6, (batch, size, size))
    reference, step = median_times(
        [_make_reference_conv(), lambda: train_step(model, optimizer, images, labels)], repeats
    )
    return _REFERENCE_GFLOP / reference, step, memory_gb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('networks', nargs='*', default=list(PAPER_CONFIGS))
    parser.add_argument('--repeats', type=int, default=3)
    args = parser.parse_args()
    print_hardware()
    print_header(
        'network',
        'GFLOP',
        'peak rate, GFLOP/s',
        'inference',
        'of peak rate',
        'memory',
        'bf16 speed-up',
        'training step',
        'of peak rate',
        'memory',
    )
    training_gb = {}
    for network in args.networks:
        name = PAPER_CONFIGS[network]
        gflop, peak_rate, fp32, bf16, memory = run_in_new_process(measure_inference, name, args.repeats)
        inference = f'{fp32:.2f} s', f'{gflop / fp32 / peak_rate:.0%}', f'{memory:.1f} GB', f'{fp32 / bf16:.1f}'
        train_peak_rate, step, training_gb[network] = run_in_new_process(measure_training, name, 2, args.repeats)
        training = f'{step:.1f} s', f'{2 * 3 * gflop / step / train_peak_rate:.0%}', f'{training_gb[network]:.1f} GB'
        print_row(network, f'{gflop:.0f}', f'{peak_rate:.0f}', *inference, *training)
    if 'sudnet' in training_gb:
        growth = training_gb['sudnet'] - run_in_new_process(measure_training, PAPER_CONFIGS['sudnet'], 1, 1)[2]
        print(f"\nSUD-Net's training memory grows by {growth:.2f} GB from one image to two.")


if __name__ == '__main__':
    main()
