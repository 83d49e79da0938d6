"""The speed-up on torch from packing the weights in oneDNN's layout, on one window of each paper-size network."""

import argparse
import copy
from functools import partial
from unittest import mock

import torch

from mmrs.checkpoints.builder import build_model
from mmrs.checkpoints.card import ModelCard
from mmrs.common.config import PAPER_CONFIGS, load_config
from mmrs.common.device.compute import choose_compute
from mmrs.inference.backends.torch_backend import TorchBackend

from .measuring import median_times, print_hardware, print_header, print_row

_SIDE = 256


def _measure_speed_up(name: str, precision: str, repeats: int) -> float:
    settings, compute = load_config(name).model, choose_compute('cpu', precision)
    card, model = ModelCard.from_config(settings, {}), build_model(settings)
    with mock.patch('mmrs.inference.backends.fusion.pack_weights'):
        plain = TorchBackend(copy.deepcopy(model), card, compute)
    packed = TorchBackend(model, card, compute)
    window = 255 * torch.rand(1, _SIDE, _SIDE, 3).permute(0, 3, 1, 2)
    with torch.inference_mode():
        plain_seconds, packed_seconds = median_times([partial(plain, window), partial(packed, window)], repeats)
    return plain_seconds / packed_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--repeats', type=int, default=3)
    args = parser.parse_args()
    print_hardware()
    print_header('network', 'speed-up in fp32', 'in bf16')
    for network, name in PAPER_CONFIGS.items():
        print_row(
            network, *(f'{_measure_speed_up(name, precision, args.repeats):.2f}' for precision in ('fp32', 'bf16'))
        )


if __name__ == '__main__':
    main()
