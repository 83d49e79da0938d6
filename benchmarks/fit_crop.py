"""A check that each paper-size network, from scratch, can overfit one real crop to 95% pixel accuracy."""

import argparse
from pathlib import Path

import torch

from mmrs.common.config import PAPER_CONFIGS
from mmrs.datasets import PotsdamSceneDataset

from .measuring import print_hardware, print_header, print_row
from .models import build_network, train_step

_TARGET_ACCURACY, _MAX_STEPS, _CHECK_EVERY = 0.95, 300, 10


def overfit(name: str, image: torch.Tensor, labels: torch.Tensor) -> tuple[int, float]:
    """Train on one crop, and return the steps taken and the accuracy reached in evaluation mode."""
    model, labelled = build_network(name)[0], labels != 255
    optimizer = torch.optim.AdamW(model.parameters(), 3e-4, fused=True)
    for module in model.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.momentum = 0.5  # the running statistics must keep up with so short a run
    for step in range(1, _MAX_STEPS + 1):
        train_step(model, optimizer, image, labels)
        if step % _CHECK_EVERY == 0:
            with torch.no_grad():
                prediction = model.eval().encode_decode(image, [{'img_shape': labels.shape[1:]}]).argmax(1)
            if (accuracy := (prediction == labels)[labelled].float().mean().item()) >= _TARGET_ACCURACY:
                break
    return step, accuracy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('potsdam', type=Path, help="Potsdam, prepared or in mmseg's layout")
    parser.add_argument('--size', type=int, default=128)
    parser.add_argument('--networks', nargs='+', default=list(PAPER_CONFIGS))
    args = parser.parse_args()
    scene = PotsdamSceneDataset(args.potsdam).catalog.scenes[0]
    with scene.imagery() as imagery:
        image, labels = torch.tensor(imagery.read()[0][None, :3]), torch.tensor(scene.read_labels()[None]).long()

    # The crop of the first 512 px that is hardest to guess: the one whose commonest class is smallest.
    def majority_fraction(crop: tuple[slice, ...]) -> float:
        counts = labels[crop].flatten().bincount()[:255]
        return (counts.max() / counts.sum()).item()

    starts = range(0, 513 - args.size, 32)
    crop = min(
        ((slice(None), slice(y, y + args.size), slice(x, x + args.size)) for y in starts for x in starts),
        key=majority_fraction,
    )
    print_hardware()
    print(
        f'A {args.size} px crop of {scene.id}, whose commonest class has {majority_fraction(crop):.0%} of the pixels.\n'
    )
    print_header('network', 'steps', 'pixel accuracy')
    for network in args.networks:
        steps, accuracy = overfit(PAPER_CONFIGS[network], (image[(slice(None), *crop)] - 115.0) / 58, labels[crop])
        print_row(network, steps, f'{accuracy:.1%}')


if __name__ == '__main__':
    main()
