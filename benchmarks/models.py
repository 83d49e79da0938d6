"""Building and stepping the models that the benchmarks measure."""

import torch
from mmengine.structures import PixelData
from mmseg.models import EncoderDecoder
from mmseg.structures import SegDataSample
from torch import Tensor

from mmrs.checkpoints.builder import build_model
from mmrs.common.config import load_config
from mmrs.models.layers.rewriting import to_channels_last


def build_network(name: str) -> tuple[EncoderDecoder, int]:
    """Return a config's model, with random weights and channels last as in training, and its crop size."""
    torch.manual_seed(0)
    config = load_config(name)
    return to_channels_last(build_model(config.model)), config.model.test_cfg.crop_size[0]


def train_step(model: EncoderDecoder, optimizer: torch.optim.Optimizer, images: Tensor, labels: Tensor) -> None:
    samples = [SegDataSample(gt_sem_seg=PixelData(data=each[None])) for each in labels]
    model.parse_losses(model.train()(images, samples, mode='loss'))[0].backward()
    optimizer.step()
    optimizer.zero_grad()
