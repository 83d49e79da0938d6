"""Measuring how fast a planned network trains and predicts on this machine."""

import copy
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import torch
from mmengine.config import Config
from mmengine.dataset import pseudo_collate
from mmengine.model import revert_sync_batchnorm
from mmengine.optim import build_optim_wrapper
from mmengine.registry import DefaultScope
from mmseg.registry import DATA_SAMPLERS, DATASETS

from ..checkpoints.builder import build_model, model_config
from ..checkpoints.card import ModelCard
from ..common.config import drop_pretrained, nested_dicts
from ..common.device.compute import Compute, adaptive_num_threads, measure_median_seconds
from ..common.device.ram import retain_freed_memory
from ..datasets.catalog import Selection, load_catalog
from ..datasets.wrappers import build_concat_members
from ..engine.hooks.distillation import attach_teacher, freeze_norm_statistics, list_distillation_losses
from ..engine.loops.train_step import TrainingStep
from ..engine.optimizers.wrappers import configure_optim_wrapper
from ..geo.raster import limit_gdal_cache
from ..inference.backends.torch_backend import TorchBackend
from ..inference.tiling.sliding_window import default_batch_size
from ..models.layers.rewriting import guard_batch_norms, replace_adaptive_pooling, to_channels_last

# The first steps choose kernels and grow the heap, and take up to three times as long as the rest.
_WARM_UP_STEPS, _TIMED_STEPS = 3, 5
_MAX_SCENES = 4
_MAX_SECONDS = 3  # for either phase, which a slow network then ends after one step


@dataclass(frozen=True)
class Speed:
    """A network's measured speed on this machine."""

    seconds_per_crop: float  # in training
    seconds_per_window: float  # in prediction, in fp32


def _time_steps(step: Callable[[], object], count: int) -> list[float]:
    timings: list[float] = []
    while len(timings) < count and sum(timings) < _MAX_SECONDS:
        start = time.perf_counter()
        step()  # it ends by waiting for the device
        timings.append(time.perf_counter() - start)
    return timings


def _build_batch_loader(config: Config, batch_size: int) -> Callable[[], Any]:
    loader = copy.deepcopy(config.to_dict()['train_dataloader'])
    for part in nested_dicts(loader):
        if part.get('in_memory'):  # a few scenes are as fast to draw from as all, and sooner read
            scenes = load_catalog(part['data_root'], Selection(part['split'], part.get('scenes'))).scenes
            part['scenes'] = [scene.id for scene in scenes if scene.may_have_labels][:_MAX_SCENES]
    loader = build_concat_members(loader)
    dataset = DATASETS.build(loader['dataset']) if isinstance(loader['dataset'], dict) else loader['dataset']
    indices = iter(DATA_SAMPLERS.build({**loader['sampler'], 'dataset': dataset, 'seed': 0}))
    return lambda: pseudo_collate([dataset[index] for index in islice(indices, batch_size)])


def _measure_step(config: Config, model: Any, compute: Compute, batch_size: int) -> float:
    """Return the seconds of a step of the training loop, with the loading of its batch."""
    if list_distillation_losses(model):
        attach_teacher(model, copy.deepcopy(model))
        freeze_norm_statistics(model)
    guard_batch_norms(model)
    if compute.is_cpu:
        retain_freed_memory()
    wrapper = build_optim_wrapper(model, configure_optim_wrapper(config.optim_wrapper.to_dict(), compute))
    for group in wrapper.param_groups:
        group['lr'] = 0
    load, train = _build_batch_loader(config, batch_size), TrainingStep(model, wrapper)
    num_workers = compute.loader_workers()
    step = partial(train, load()) if num_workers else lambda: train(load())
    _time_steps(step, _WARM_UP_STEPS)
    seconds = statistics.median(_time_steps(step, _TIMED_STEPS))
    if num_workers:  # they load while the network trains, so the slower side sets the pace
        return max(seconds, statistics.median(_time_steps(load, _TIMED_STEPS)) / num_workers)
    return seconds


def _measure_window(model: Any, card: ModelCard, device: torch.device) -> float:
    backend, count = TorchBackend(model.eval(), card, Compute(device)), default_batch_size(device, card.window)
    windows = torch.randn(count, *card.window, len(card.bands), device=device).permute(0, 3, 1, 2)
    with torch.inference_mode():
        backend(windows)
        return measure_median_seconds(lambda: backend(windows), Compute(device), min_calls=1) / count


def measure_speed(config: Config, compute: Compute, batch_size: int) -> Speed:
    """Measure the speed of training and of prediction, with random weights. It takes a few seconds."""
    config = copy.deepcopy(config)
    drop_pretrained(config)
    settings = model_config(config)
    card = ModelCard.from_config(settings, {})
    with DefaultScope.overwrite_default_scope('mmseg'), adaptive_num_threads(), compute.activate(), limit_gdal_cache():
        model = to_channels_last(replace_adaptive_pooling(revert_sync_batchnorm(build_model(settings))))
        seconds_per_step = _measure_step(config, model.to(compute.device).train(), compute, batch_size)
        return Speed(seconds_per_step / batch_size, _measure_window(model, card, compute.device))
