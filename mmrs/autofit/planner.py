"""How fast a network trains and predicts on this machine.

MERGED: The config that ``mmrs fit`` trains: the rules' choices, fitted to the machine and the time.
"""

import copy
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import torch
from mmengine.config import Config
from mmengine.structures import PixelData
from mmseg.registry import OPTIMIZERS
from mmseg.structures import SegDataSample

from ..checkpoints.builder import build_model, model_config
from ..checkpoints.card import ModelCard
from ..common.config import config_folder, load_config
from ..common.device.compute import Compute, adaptive_num_threads, median_seconds
from ..common.errors import logger
from ..datasets.manifest import Manifest
from ..engine.memory import GIB, largest_batch
from ..engine.optimizers.wrappers import WRAPPERS
from ..inference.backends.torch_backend import TorchBackend
from ..inference.tiling.grid import axis_spans
from ..inference.tiling.sliding_window import default_batch_size
from ..models.layers.rewriting import guard_single_values, to_channels_last, with_portable_pooling
from ..sources.cache_key import cache_key
from . import rules
from .base_config import HEADS, base_config, dataset_settings, read_dataset
from .config_writer import Commented, strip_comments
from .encoders import DEFAULT_ENCODER, Encoder, encoder_normalisation, fitted_to_encoder
from .fingerprint import Fingerprint, take_fingerprint
from .regularization import add_precise_bn, regularize, will_overfit

Settings = dict[str, Any]
_DECODER_WIDTHS = {2: 16, 4: 32, 8: 48, 16: 64, 32: 96}  # by stride
_SMALLEST_BATCH, _LARGEST_BATCH, _ENOUGH_STEPS = 4, 32, 2500
_MAX_BYTES_IN_MEMORY = 2 * GIB
_MIN_SHARE_FOR_TRAINING = 0.3
# In seconds: to save, export and write the report; and to read, blend and count a megapixel.
_FINISHING, _SCORING_A_MEGAPIXEL = 6, 0.08


@dataclass(frozen=True)
class Speed:
    """In seconds."""

    seconds_per_crop: float  # of a training step
    seconds_per_window: float  # of prediction, in fp32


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

    with adaptive_num_threads(), compute.in_use():
        step()
        seconds_per_step = median_seconds(step, compute, fewest=1)
        engine = TorchBackend(model.eval(), card, Compute(compute.device))
        count = default_batch_size(compute.device, card.window)
        windows = torch.randn(count, *card.window, len(card.bands), device=compute.device).permute(0, 3, 1, 2)
        with torch.inference_mode():
            engine(windows)
            seconds_per_batch = median_seconds(lambda: engine(windows), compute, fewest=1)
    return Speed(seconds_per_step / batch, seconds_per_batch / count)


@dataclass(frozen=True)
class FitRequest:
    data_dir: Path
    minutes: float
    network: str | None
    encoder: Encoder
    seed: int

    def as_setting(self) -> Settings:
        weights = self.encoder.weights and str(self.encoder.weights.resolve())
        named = {'network': self.network, 'encoder': self.encoder.name, 'weights': weights}
        manifest = read_dataset(self.data_dir)
        content = cache_key((manifest.classes, manifest.bands, manifest.splits), 16)
        return {'dataset': content, 'minutes': self.minutes, **named, 'seed': self.seed}


def _default_decoder(data: Fingerprint, zoom: float) -> Settings:
    strides = rules.strides(data, zoom)
    widths = [_DECODER_WIDTHS[stride] for stride in strides.value]
    return {
        'backbone': {'strides': strides, 'out_channels': widths},
        'neck': {'type': 'EGUNeck', 'in_channels': widths, 'aaspp_skips': ()},
        'decode_head': {'type': 'ESegHead', 'in_channels': widths, 'channels': 32, 'upsample': 1},
    }


def _test_windows(request: FitRequest, data: Fingerprint, crop: int) -> Any:
    if request.network is None and request.encoder.name == DEFAULT_ENCODER and data.scene_side >= 2 * crop:
        reason = 'Nothing in this network pools over its window, so it can take large ones, which waste less overlap.'
        return Commented({'mode': 'slide', 'crop_size': (2 * crop,) * 2, 'stride': (2 * crop - crop // 4,) * 2}, reason)
    return {'mode': 'slide', 'crop_size': (crop, crop), 'stride': (crop - crop // 4,) * 2}


def _model(
    request: FitRequest, base: Config, data: Fingerprint, compute: Compute, zoom: Commented, crop: int
) -> Settings:
    manifest, encoder = data.manifest, request.encoder
    model = fitted_to_encoder(base.model, encoder) if request.network else _default_decoder(data, zoom.value)
    backbone = encoder.backbone(
        manifest,
        **model['backbone'],
        zoom=zoom,
        image_size=crop,
        frozen_stride=rules.frozen_stride(data, compute.is_cpu),
    )
    model['backbone'] = {'_delete_': True, **backbone}
    for head in HEADS:
        if head in model or base.model.get(head):
            model[head] = {**model.get(head, {}), 'num_classes': len(manifest.classes), **rules.classifier_start(data)}
    losses = [{'type': 'MaskedCrossEntropyLoss', 'balance': rules.loss_balance(data)}, {'type': 'SoftmaxDiceLoss'}]
    model['decode_head']['loss_decode'] = losses
    mean, std = encoder_normalisation(manifest, encoder.name)
    reason = 'Every band then looks to the encoder as the photos did that it was trained on.'
    preprocessor = Commented({'mean': mean, 'std': std, 'size': (crop, crop)}, reason)
    return {'data_preprocessor': preprocessor, **model, 'test_cfg': _test_windows(request, data, crop)}


def _optimiser(request: FitRequest, compute: Compute) -> Settings:
    rate = request.encoder.learning_rate()
    reason = f"{rate.reason} AdamW updates it, since Muon's products would take a quarter of each step."
    rates: Settings = {'backbone.network': Commented({**rate.value, 'muon': False}, reason)}
    if request.network:
        rates['offset'] = {'lr_mult': 0.02}
    return {
        '_delete_': True,
        'type': Commented(WRAPPERS.get(compute.precision, 'OptimWrapper'), f'For {compute}.'),
        'optimizer': {'type': 'MuonAdamW', 'lr': 1e-2, 'betas': (0.9, 0.99), 'weight_decay': 0.1},
        'constructor': 'GroupedConstructor',
        'paramwise_cfg': {'custom_keys': rates},
    }


def _fits_memory(data: Fingerprint, compute: Compute) -> Commented:
    """Each loader worker may get a copy."""
    needed = data.bytes_in_memory * (1 + compute.loader_workers())
    fits = needed <= min(_MAX_BYTES_IN_MEMORY, psutil.virtual_memory().available / 4)
    return Commented(fits, f'The training scenes take {data.bytes_in_memory / GIB:.2f} GiB.')


def _as_config(settings: Settings) -> Config:
    plain = strip_comments(settings)
    config = load_config(plain.pop('_base_'))
    config.merge_from_dict(plain, allow_list_keys=False)
    return config


def _scoring_seconds(config: Config, manifest: Manifest, speed: Speed) -> float:
    window, stride = config.model.test_cfg.crop_size[0], config.model.test_cfg.stride[0]
    seconds = float(_FINISHING)
    for scene in manifest.splits[config.test_dataloader.dataset.split]:
        windows = math.prod(len(axis_spans(side, window, window - stride)) for side in (scene.height, scene.width))
        seconds += windows * speed.seconds_per_window + scene.height * scene.width / 1e6 * _SCORING_A_MEGAPIXEL
    return seconds


def _training_seconds(request: FitRequest, seconds_left: float, scoring: float) -> Commented:
    least = _MIN_SHARE_FOR_TRAINING * 60 * request.minutes
    if seconds_left - scoring >= least:
        return Commented(
            seconds_left - scoring, f'What is left of {request.minutes:g} minutes, less {scoring:.0f} s to score.'
        )
    over = least + scoring - seconds_left
    logger.warning(f'Preparing and scoring leave too little of the time to train, so this will take {over:.0f} s more.')
    return Commented(least, 'Preparing and scoring take most of the time that was given.')


def _batch(config: Config, compute: Compute, crops: float) -> Commented:
    """``crops`` is how many there is time for."""
    batch = _SMALLEST_BATCH
    while 2 * batch <= _LARGEST_BATCH and crops / (2 * batch) >= _ENOUGH_STEPS:
        batch *= 2
    if (fitting := largest_batch(config, compute, batch)) < batch:
        return Commented(fitting, "The device's free memory holds no more.")
    return Commented(
        batch, f'There is time for about {crops:,.0f} crops, and they should make {_ENOUGH_STEPS:,} steps.'
    )


def _from_the_data(request: FitRequest, data: Fingerprint, compute: Compute) -> Settings:
    base = base_config(request.network) if request.network else config_folder() / '_base_/fit.py'
    zoom = rules.zoom(data)
    crop = rules.crop(data, zoom.value)
    settings = {'_base_': str(base), **dataset_settings(request.data_dir, data.manifest)}
    settings['model'] = _model(request, load_config(base), data, compute, zoom, crop.value)
    settings['train_dataloader']['sampler'] = {'type': 'EvenWindowSampler'}
    settings['train_dataloader']['dataset'].update(
        class_chances=rules.class_chances(data),
        in_memory=_fits_memory(data, compute),
        pipeline=rules.pipeline(data, crop),
    )
    reason = 'Nothing is chosen by the scores, so the scenes are scored only once, at the end.'
    settings.update(val_cfg=Commented(None, reason), val_dataloader=None, val_evaluator=None)
    settings['test_evaluator'] = {'used_for_choices': settings['test_dataloader']['dataset']['split'] == 'train'}
    settings['optim_wrapper'] = _optimiser(request, compute)
    settings['param_scheduler'] = [{'type': 'TimedLR', 'warmup': 0.03, 'hold': 0.3}]
    settings['randomness'] = {'seed': request.seed}
    return settings


def make_plan(request: FitRequest, compute: Compute, deadline: float) -> Settings:
    """``deadline`` is when all must be done, by ``time.monotonic``."""
    read_dataset(request.data_dir)
    data = take_fingerprint(request.data_dir)
    settings = _from_the_data(request, data, compute)

    config = _as_config(settings)
    request.encoder.download(config.model.backbone.image_size)  # now, so that its time is not planned for training
    filling = _SMALLEST_BATCH if compute.is_cpu else _LARGEST_BATCH // 2  # a batch that keeps the device busy
    speed = measure_speed(config, compute, largest_batch(config, compute, filling))
    seconds = _training_seconds(request, deadline - time.monotonic(), _scoring_seconds(config, data.manifest, speed))
    crop, crops = config.model.data_preprocessor.size[0], seconds.value / speed.seconds_per_crop
    batch = _batch(config, compute, crops)
    seconds_per_step = batch.value * speed.seconds_per_crop
    settings['custom_hooks'] = [dict(hook) for hook in config.custom_hooks]
    if will_overfit(data, crop, crops):
        regularize(settings, data)
    steps = add_precise_bn(settings, data, crop, seconds.value / seconds_per_step)
    settings['train_dataloader']['batch_size'] = batch
    settings['train_cfg'] = {
        '_delete_': True,
        'type': 'TimedTrainLoop',
        'minutes': Commented(round(steps * seconds_per_step / 60, 3), seconds.reason),
        'max_iters': Commented(max(1, round(steps)), 'An estimate, since the clock ends the run.'),
    }
    steps_per_minute = max(1, round(60 / seconds_per_step))
    settings['default_hooks'] = {
        'checkpoint': Commented({'interval': steps_per_minute, 'max_keep_ckpts': 2}, 'About a minute.')
    }
    settings['fit'] = Commented(request.as_setting(), 'What was asked for. `mmrs fit` resumes only the same request.')
    return settings
