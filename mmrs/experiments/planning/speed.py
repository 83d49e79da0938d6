"""How fast a network trains and predicts on this machine."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from mmengine.config import Config
from mmengine.structures import PixelData
from mmseg.registry import OPTIMIZERS
from mmseg.structures import SegDataSample

from ...checkpoints.card import ModelCard
from ...checkpoints.embedded_config import build_model, model_config
from ...common.devices import Compute, following_load
from ...common.timing import median_seconds
from ...inference.engines.torch_engine import TorchEngine
from ...inference.sliding import default_batch_size
from ...models.layers.rewriting import guard_single_values, to_channels_last, with_portable_pooling


@dataclass(frozen=True)
class Speed:
    """In seconds."""

    a_crop: float  # of a training step
    a_window: float  # of prediction, in fp32


def measure_speed(config: Config, compute: Compute, batch: int) -> Speed:
    """With random weights and pixels. It takes a few seconds."""
    settings = model_config(config)
    card = ModelCard.from_config(settings, {})
    model: Any = (
        to_channels_last(with_portable_pooling(build_model(copy.deepcopy(settings)))).to(compute.device).train()
    )
    guard_single_values(model)
    optimizer = OPTIMIZERS.build({**config.optim_wrapper.optimizer, 'params': model.parameters(), 'lr': 0})
    crop = settings['data_preprocessor']['size']
    crops = torch.randn(batch, len(card.bands), *crop, device=compute.device)
    labels = torch.randint(len(card.classes), (1, *crop), device=compute.device)
    samples = [SegDataSample(gt_sem_seg=PixelData(data=labels)) for _ in range(batch)]

    def step() -> None:
        with compute.autocast():
            loss, _ = model.parse_losses(model.loss(crops, samples))
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    with following_load(), compute.in_use():
        step()
        a_step = median_seconds(step, compute, fewest=1)
        engine = TorchEngine(model.eval(), card, Compute(compute.device))
        count = default_batch_size(compute.device, card.window)
        windows = torch.randn(count, *card.window, len(card.bands), device=compute.device).permute(0, 3, 1, 2)
        with torch.inference_mode():
            engine(windows)
            a_batch = median_seconds(lambda: engine(windows), compute, fewest=1)
    return Speed(a_step / batch, a_batch / count)
