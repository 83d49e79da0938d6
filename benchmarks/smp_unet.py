"""The usual alternative to ``mmrs fit``: segmentation_models.pytorch's U-Net, on the same encoder weights."""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from mmengine.registry import init_default_scope
from torch import Tensor, nn

from mmrs.autofit.default_encoder import SMALL_ENCODER
from mmrs.autofit.encoders import compute_normalisation
from mmrs.common.device.compute import Compute, choose_compute
from mmrs.common.device.ram import retain_freed_memory
from mmrs.common.env import import_extra
from mmrs.common.files import write_json
from mmrs.common.limits import IGNORE
from mmrs.datasets import SceneDataset, WindowSampler
from mmrs.datasets.catalog import Selection, load_catalog
from mmrs.evaluation.results import score_scene, summarise_results
from mmrs.inference.tiling.sliding_window import SlidingWindow

from .measuring import median_times

_CROP, _BATCH_SIZE, _LEARNING_RATE = 256, 4, 1e-3


class UNet(nn.Module):
    """smp's U-Net with input normalisation. timm adapts its first layer to the bands, as it does for smp's users."""

    def __init__(self, dataset: SceneDataset) -> None:
        super().__init__()
        smp = import_extra('segmentation_models_pytorch', 'The comparisons', '-r requirements/benchmarks.txt')
        manifest = dataset.catalog.manifest
        sizes = {'in_channels': len(manifest.bands), 'classes': len(manifest.classes)}
        self.unet = smp.Unet(f'tu-{SMALL_ENCODER}', encoder_weights=True, **sizes)
        self.dice = smp.losses.DiceLoss('multiclass', ignore_index=IGNORE)
        self.mean, self.std = (
            torch.tensor(each)[:, None, None] for each in compute_normalisation(manifest, SMALL_ENCODER)
        )
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        return self.unet(((images - self.mean) / self.std).contiguous(memory_format=torch.channels_last))

    def add_gradients(self, images: Tensor, labels: Tensor, compute: Compute) -> None:
        with compute.autocast():
            logits = self(images).float()
        (F.cross_entropy(logits, labels, ignore_index=IGNORE) + self.dice(logits, labels)).backward()


def _generate_batches(dataset: SceneDataset, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    indices, fill = iter(WindowSampler(dataset, seed)), torch.tensor(dataset.catalog.manifest.band_mean)
    while True:
        images = fill[:, None, None].repeat(_BATCH_SIZE, 1, _CROP, _CROP)
        labels = torch.full((_BATCH_SIZE, _CROP, _CROP), IGNORE)
        for index in range(_BATCH_SIZE):
            sample = dataset[next(indices)]
            height, width = sample['gt_seg_map'].shape
            images[index, :, :height, :width] = torch.from_numpy(sample['img']).permute(2, 0, 1)
            labels[index, :height, :width] = torch.from_numpy(sample['gt_seg_map'])
        yield images, labels


def _choose_faster_precision(model: UNet, images: Tensor, labels: Tensor) -> Compute:
    choices = [choose_compute('cpu', 'fp32'), choose_compute('cpu', 'fastest')]
    times = median_times([partial(model.add_gradients, images, labels, compute) for compute in choices], 2)
    return choices[times.index(min(times))]


def train(data: Path, minutes: float, seed: int) -> tuple[UNet, dict[str, object]]:
    """Train for all of ``minutes``, and return the model with its step count and precision."""
    torch.manual_seed(seed)
    retain_freed_memory()  # as mmrs's training loop does
    pipeline = [{'type': 'LoadRandomWindow', 'crop_size': _CROP}, {'type': 'RandomSymmetry'}]
    dataset = SceneDataset(str(data), pipeline=pipeline, seek_labels=False, in_memory=True)
    model, batches = UNet(dataset), _generate_batches(dataset, seed)
    compute = _choose_faster_precision(model, *next(batches))
    optimizer = torch.optim.AdamW(model.parameters(), _LEARNING_RATE, fused=True)
    start, steps = time.monotonic(), 0
    while (progress := (time.monotonic() - start) / (60 * minutes)) < 1:
        optimizer.param_groups[0]['lr'] = _LEARNING_RATE * (1 - progress) ** 0.9
        optimizer.zero_grad()
        model.add_gradients(*next(batches), compute)
        optimizer.step()
        steps += 1
    return model.eval(), {'steps': steps, 'precision': compute.precision}


def score(model: UNet, data: Path) -> dict[str, object]:
    catalog = load_catalog(data, Selection('val'))
    window, overlap, fill = (_CROP, _CROP), (_CROP // 4,) * 2, catalog.manifest.band_mean
    sliding = SlidingWindow(
        lambda windows: model(windows).softmax(1),
        len(catalog.manifest.classes),
        window,
        overlap,
        fill,
        torch.device('cpu'),
        4,
    )
    results = []
    for scene in catalog.scenes:
        with scene.imagery() as imagery:
            results.append(score_scene(scene, sliding.labels(imagery)))
    return summarise_results(catalog, results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('data', type=Path, help='a prepared dataset')
    parser.add_argument('--out', type=Path, required=True)
    parser.add_argument('--minutes', type=float, default=10)
    parser.add_argument('--seed', type=int, default=0)
    args = parser.parse_args()
    init_default_scope('mmseg')
    model, source = train(args.data, args.minutes, args.seed)
    write_json(args.out / 'metrics.json', {**score(model, args.data), 'source': source})


if __name__ == '__main__':
    main()
