"""Each config's training step and prediction on a simulated CUDA device: dtypes, syncs, copies and memory.

Memory is the peak of live tensors. A real GPU adds about half a GiB for CUDA, and workspaces.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import rasterio
import torch
from affine import Affine
from mmengine.config import Config
from mmengine.logging import MMLogger
from mmengine.optim import build_optim_wrapper
from mmengine.registry import DefaultScope
from mmengine.structures import PixelData
from mmseg.structures import SegDataSample
from torch import nn

from mmrs.checkpoints.builder import build_model
from mmrs.checkpoints.card import ModelCard
from mmrs.common.config import builtin_configs, load_config
from mmrs.common.device.compute import Compute
from mmrs.engine.loops.train_step import TrainingStep
from mmrs.engine.memory import GIB, estimate_training_memory
from mmrs.engine.optimizers.wrappers import configure_optim_wrapper
from mmrs.geo.raster import Imagery
from mmrs.inference.backends.torch_backend import TorchBackend
from mmrs.inference.tiling.sliding_window import SlidingWindow, default_batch_size
from mmrs.models.layers.rewriting import replace_adaptive_pooling, to_channels_last

from .fake_cuda import FakeDevice, Record, fake_cuda
from .measuring import print_header, print_row


def build_meta_model(config: Config) -> nn.Module:
    """Build the config's model on the meta device, with the runner's memory format and pooling."""
    with torch.device('meta'):
        return to_channels_last(replace_adaptive_pooling(build_model(config.model)))


def _blank_batch(card: ModelCard, batch_size: int) -> dict[str, Any]:
    """Return a blank batch on the host, as the data loader would."""
    labels = torch.zeros(1, *card.window, dtype=torch.long)
    return {
        'inputs': [torch.zeros(len(card.bands), *card.window)] * batch_size,
        'data_samples': [SegDataSample(gt_sem_seg=PixelData(data=labels)) for _ in range(batch_size)],
    }


def record_step(config: Config, precision: str, model: nn.Module | None = None) -> Record:
    """Record the second of two training steps, with the config's batch and optimiser."""
    model, card = model or build_meta_model(config), ModelCard.from_config(config.model, {})
    with fake_cuda() as fake, DefaultScope.overwrite_default_scope('mmseg'):
        fake.adopt(model).train()
        wrapper = build_optim_wrapper(
            model, configure_optim_wrapper(config.optim_wrapper, Compute(fake.device, precision))
        )
        step = TrainingStep(model, wrapper)
        step(_blank_batch(card, config.train_dataloader.batch_size))
        record = fake.start_record()
        step(_blank_batch(card, config.train_dataloader.batch_size))
    return record


def _write_blank_scene(path: Path, bands: int, side: int) -> Path:
    with rasterio.open(path, 'w', 'GTiff', side, side, bands, dtype='uint8', transform=Affine.scale(0.1, -0.1)):
        return path


def _record_scene(sliding: SlidingWindow, scene: Path, fake: FakeDevice) -> Record:
    record = fake.start_record()
    with Imagery.open(scene) as imagery:
        sliding.labels(imagery)
    return record


def record_prediction(config: Config, precision: str) -> Record:
    """Record the prediction of a scene of 2 x 2 windows, one batch per row, after a warm-up on a single window."""
    model, card = build_meta_model(config), ModelCard.from_config(config.model, {})
    with tempfile.TemporaryDirectory() as folder:
        scene = _write_blank_scene(Path(folder, 'scene.tif'), len(card.bands), 2 * card.window[0] - card.overlap[0])
        with fake_cuda() as fake:
            backend = TorchBackend(fake.adopt(model), card, Compute(fake.device, precision))
            batch_size = default_batch_size(fake.device, card.window)
            tiling = card.window, card.overlap
            sliding = SlidingWindow(backend, len(card.classes), *tiling, card.mean, fake.device, batch_size)
            _record_scene(sliding, _write_blank_scene(Path(folder, 'first.tif'), len(card.bands), card.window[0]), fake)
            return _record_scene(sliding, scene, fake)


def _distinct_paper_configs() -> list[str]:
    """List the paper-size configs, with only one of those that differ just in their dataset."""
    by_model: dict[tuple[str, str], str] = {}
    for name in sorted(builtin_configs(), key=lambda name: 'potsdam' not in name):
        if not any(word in name for word in ('dubai', 'demo')):
            by_model.setdefault((name.rpartition('_')[0], name.rpartition('-')[2]), name)
    return sorted(by_model.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('configs', nargs='*', help='(default: every paper-size model)')
    names = parser.parse_args().configs or _distinct_paper_configs()
    MMLogger.get_instance('gpu_path', log_level='WARNING')  # mmengine lists every weight with its own lr
    titles = 'GiB in fp32', 'estimated', 'GiB with --amp', 'estimated', 'TFLOP', 'fraction in fp32', 'syncs'
    print_header('config', 'batch', *titles, 'copies beyond the batch')
    for name in names:
        config = load_config(name)
        batch, records = config.train_dataloader.batch_size, {}
        memory = []
        for precision in ('fp32', 'fp16'):
            records[precision] = record_step(config, precision)
            memory += [records[precision].peak_bytes, estimate_training_memory(config, batch, precision)]
        mixed = records['fp16']
        work = f'{mixed.flops.total() / 1e12:.1f}', f'{mixed.fp32_fraction:.2%}'
        traffic = len(mixed.waits), len(mixed.uploads) - 2 * batch  # an image and its labels
        print_row(f'`{name}`', batch, *(f'{size / GIB:.1f}' for size in memory), *work, *traffic)


if __name__ == '__main__':
    main()
