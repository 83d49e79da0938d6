"""Inference time, training-step time and peak memory of each paper-size network, on the CPU.

Speed is given as a share of the roof: the rate of a large channels-last 3x3 convolution, timed in
turn with the network. The FLOPs are twice the MACs that `mmrs info` counts, attention included.
"""

import argparse
from collections.abc import Callable

import torch
import torch.nn.functional as F

from mmrs.common.config import PAPER_CONFIGS, load_config
from mmrs.common.device.compute import choose_compute
from mmrs.engine.optimizers.wrappers import configure_optim_wrapper
from mmrs.experiments.complexity import model_cost
from mmrs.inference.backends.fusion import fuse_for_inference

from .measuring import in_new_process, medians, memory_gb, print_hardware, print_header, print_row
from .models import build, train_step

_ROOF_CALLS = 5
_ROOF_GFLOP = _ROOF_CALLS * 2 * 256 * 256 * 9 * 128 * 128 / 1e9


def _roof() -> Callable[[], object]:
    x, weight = (
        torch.randn(shape).contiguous(memory_format=torch.channels_last)
        for shape in ((1, 256, 128, 128), (256, 256, 3, 3))
    )
    return lambda: [F.conv2d(x, weight, padding=1).shape for _ in range(_ROOF_CALLS)]


def forward_gflop(name: str) -> float:
    model, size = build(name)
    cost = model_cost(model, 3, (size, size))
    return 2 * (cost.layers + cost.products) / 1e9


def inference(name: str, repeats: int) -> tuple[float, float, float, float, float]:
    """GFLOP, the roof, seconds in fp32 and bf16, and GB in fp32, for one image."""
    model, size = build(name)
    model, image = (
        fuse_for_inference(model),
        torch.randn(1, 3, size, size).contiguous(memory_format=torch.channels_last),
    )
    with torch.inference_mode():
        model(image)
        peak = memory_gb()
        roof, fp32, bf16 = medians(
            [_roof(), lambda: model(image), torch.autocast('cpu')(lambda: model(image))], repeats
        )
    return forward_gflop(name), _ROOF_GFLOP / roof, fp32, bf16, peak


def training(name: str, batch: int, repeats: int) -> tuple[float, float, float]:
    """The roof, seconds and GB for a step with the paper's optimiser."""
    model, size = build(name)
    settings = dict(configure_optim_wrapper(load_config(name).optim_wrapper, choose_compute('cpu'))['optimizer'])
    optimizer = getattr(torch.optim, settings.pop('type'))(model.parameters(), **settings)
    images, labels = torch.randn(batch, 3, size, size), torch.randint(6, (batch, size, size))
    roof, step = medians([_roof(), lambda: train_step(model, optimizer, images, labels)], repeats)
    return _ROOF_GFLOP / roof, step, memory_gb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('networks', nargs='*', default=list(PAPER_CONFIGS))
    parser.add_argument('--repeats', type=int, default=3)
    args = parser.parse_args()
    print_hardware()
    print_header(
        'network',
        'GFLOP',
        'roof, GFLOP/s',
        'inference',
        'of roof',
        'memory',
        'bf16 speed-up',
        'step of 2',
        'of roof',
        'memory',
    )
    peaks = {}
    for network in args.networks:
        gflop, roof, fp32, bf16, peak = in_new_process(inference, PAPER_CONFIGS[network], args.repeats)
        train_roof, step, peaks[network] = in_new_process(training, PAPER_CONFIGS[network], 2, args.repeats)
        predicting = f'{fp32:.2f} s', f'{gflop / fp32 / roof:.0%}', f'{peak:.1f} GB', f'{fp32 / bf16:.1f}'
        learning = f'{step:.1f} s', f'{2 * 3 * gflop / step / train_roof:.0%}', f'{peaks[network]:.1f} GB'
        print_row(network, f'{gflop:.0f}', f'{roof:.0f}', *predicting, *learning)
    if 'sudnet' in peaks:
        growth = peaks['sudnet'] - in_new_process(training, PAPER_CONFIGS['sudnet'], 1, 1)[2]
        print(f"\nSUD-Net's training grows by {growth:.2f} GB from one image to two.")


if __name__ == '__main__':
    main()
