"""The config that ``mmrs fit`` trains: the rules' choices, fitted to the machine and the time."""

import hashlib
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from mmengine.config import Config

from ...common.configs import config_folder, load_config
from ...common.devices import Compute
from ...common.errors import logger
from ...datasets.manifest import Manifest
from ...engine.memory import GIB, largest_batch
from ...engine.optim import WRAPPERS
from ...geo.grid import axis_spans
from . import rules
from .bands import encoder_normalisation
from .encoders import DEFAULT_ENCODER, Encoder, fitted_to_encoder
from .fingerprint import Fingerprint, take_fingerprint
from .new_ground import add_settling, hold_back, will_learn_by_heart
from .own_data import HEADS, base_config, dataset_settings, read_dataset
from .speed import Speed, measure_speed
from .text import Reasoned, without_reasons

Settings = dict[str, Any]
_DECODER_WIDTHS = {2: 16, 4: 32, 8: 48, 16: 64, 32: 96}  # by stride
_SMALLEST_BATCH, _LARGEST_BATCH, _ENOUGH_STEPS = 4, 32, 2500
_MOST_BYTES_IN_MEMORY = 2 * GIB
_LEAST_SHARE_FOR_TRAINING = 0.3
# In seconds: to save, export and write the report; and to read, blend and count a megapixel.
_FINISHING, _SCORING_A_MEGAPIXEL = 6, 0.08


@dataclass(frozen=True)
class Request:
    data_dir: Path
    minutes: float
    network: str | None
    encoder: Encoder
    seed: int

    def as_setting(self) -> Settings:
        weights = self.encoder.weights and str(self.encoder.weights.resolve())
        named = {'network': self.network, 'encoder': self.encoder.name, 'weights': weights}
        about = read_dataset(self.data_dir)
        content = hashlib.sha256(repr((about.classes, about.bands, about.splits)).encode()).hexdigest()[:16]
        return {'dataset': content, 'minutes': self.minutes, **named, 'seed': self.seed}


def _default_decoder(data: Fingerprint, zoom: float) -> Settings:
    strides = rules.strides(data, zoom)
    widths = [_DECODER_WIDTHS[stride] for stride in strides.value]
    return {
        'backbone': {'strides': strides, 'out_channels': widths},
        'neck': {'type': 'EGUNeck', 'in_channels': widths, 'aaspp_skips': ()},
        'decode_head': {'type': 'ESegHead', 'in_channels': widths, 'channels': 32, 'upsample': 1},
    }


def _test_windows(request: Request, data: Fingerprint, crop: int) -> Any:
    if request.network is None and request.encoder.name == DEFAULT_ENCODER and data.scene_side >= 2 * crop:
        reason = 'Nothing in this network pools over its window, so it can take large ones, which waste less overlap.'
        return Reasoned({'mode': 'slide', 'crop_size': (2 * crop,) * 2, 'stride': (2 * crop - crop // 4,) * 2}, reason)
    return {'mode': 'slide', 'crop_size': (crop, crop), 'stride': (crop - crop // 4,) * 2}


def _model(request: Request, base: Config, data: Fingerprint, compute: Compute, zoom: Reasoned, crop: int) -> Settings:
    about, encoder = data.about, request.encoder
    model = fitted_to_encoder(base.model, encoder) if request.network else _default_decoder(data, zoom.value)
    backbone = encoder.backbone(
        about, **model['backbone'], zoom=zoom, image_size=crop, frozen_stride=rules.frozen_stride(data, compute.is_cpu)
    )
    model['backbone'] = {'_delete_': True, **backbone}
    for head in HEADS:
        if head in model or base.model.get(head):
            model[head] = {**model.get(head, {}), 'num_classes': len(about.classes), **rules.classifier_start(data)}
    losses = [{'type': 'MaskedCrossEntropyLoss', 'balance': rules.loss_balance(data)}, {'type': 'SoftmaxDiceLoss'}]
    model['decode_head']['loss_decode'] = losses
    mean, std = encoder_normalisation(about, encoder.name)
    reason = 'Every band then looks to the encoder as the photos did that it was trained on.'
    preprocessor = Reasoned({'mean': mean, 'std': std, 'size': (crop, crop)}, reason)
    return {'data_preprocessor': preprocessor, **model, 'test_cfg': _test_windows(request, data, crop)}


def _optimiser(request: Request, compute: Compute) -> Settings:
    rate = request.encoder.learning_rate()
    reason = f"{rate.reason} AdamW updates it, since Muon's products would take a quarter of each step."
    rates: Settings = {'backbone.network': Reasoned({**rate.value, 'muon': False}, reason)}
    if request.network:
        rates['offset'] = {'lr_mult': 0.02}
    return {
        '_delete_': True,
        'type': Reasoned(WRAPPERS.get(compute.precision, 'OptimWrapper'), f'For {compute}.'),
        'optimizer': {'type': 'MuonAdamW', 'lr': 1e-2, 'betas': (0.9, 0.99), 'weight_decay': 0.1},
        'constructor': 'GroupedConstructor',
        'paramwise_cfg': {'custom_keys': rates},
    }


def _fits_memory(data: Fingerprint, compute: Compute) -> Reasoned:
    """Each loader worker may get a copy."""
    needed = data.bytes_in_memory * (1 + compute.loader_workers())
    fits = needed <= min(_MOST_BYTES_IN_MEMORY, psutil.virtual_memory().available / 4)
    return Reasoned(fits, f'The training scenes take {data.bytes_in_memory / GIB:.2f} GiB.')


def _as_config(settings: Settings) -> Config:
    plain = without_reasons(settings)
    config = load_config(plain.pop('_base_'))
    config.merge_from_dict(plain, allow_list_keys=False)
    return config


def _scoring_seconds(config: Config, about: Manifest, speed: Speed) -> float:
    window, stride = config.model.test_cfg.crop_size[0], config.model.test_cfg.stride[0]
    seconds = float(_FINISHING)
    for scene in about.splits[config.test_dataloader.dataset.split]:
        windows = math.prod(len(axis_spans(side, window, window - stride)) for side in (scene.height, scene.width))
        seconds += windows * speed.a_window + scene.height * scene.width / 1e6 * _SCORING_A_MEGAPIXEL
    return seconds


def _training_seconds(request: Request, seconds_left: float, scoring: float) -> Reasoned:
    least = _LEAST_SHARE_FOR_TRAINING * 60 * request.minutes
    if seconds_left - scoring >= least:
        return Reasoned(
            seconds_left - scoring, f'What is left of {request.minutes:g} minutes, less {scoring:.0f} s to score.'
        )
    over = least + scoring - seconds_left
    logger.warning(f'Preparing and scoring leave too little of the time to train, so this will take {over:.0f} s more.')
    return Reasoned(least, 'Preparing and scoring take most of the time that was given.')


def _batch(config: Config, compute: Compute, crops: float) -> Reasoned:
    """``crops`` is how many there is time for."""
    batch = _SMALLEST_BATCH
    while 2 * batch <= _LARGEST_BATCH and crops / (2 * batch) >= _ENOUGH_STEPS:
        batch *= 2
    if (fitting := largest_batch(config, compute, batch)) < batch:
        return Reasoned(fitting, "The device's free memory holds no more.")
    return Reasoned(batch, f'There is time for about {crops:,.0f} crops, and they should make {_ENOUGH_STEPS:,} steps.')


def _from_the_data(request: Request, data: Fingerprint, compute: Compute) -> Settings:
    base = base_config(request.network) if request.network else config_folder() / '_base_/fit.py'
    zoom = rules.zoom(data)
    crop = rules.crop(data, zoom.value)
    settings = {'_base_': str(base), **dataset_settings(request.data_dir, data.about)}
    settings['model'] = _model(request, load_config(base), data, compute, zoom, crop.value)
    settings['train_dataloader']['sampler'] = {'type': 'EvenWindowSampler'}
    settings['train_dataloader']['dataset'].update(
        class_chances=rules.class_chances(data),
        in_memory=_fits_memory(data, compute),
        pipeline=rules.pipeline(data, crop),
    )
    reason = 'Nothing is chosen by the scores, so the scenes are scored only once, at the end.'
    settings.update(val_cfg=Reasoned(None, reason), val_dataloader=None, val_evaluator=None)
    settings['test_evaluator'] = {'used_for_choices': settings['test_dataloader']['dataset']['split'] == 'train'}
    settings['optim_wrapper'] = _optimiser(request, compute)
    settings['param_scheduler'] = [{'type': 'TimedLR', 'warmup': 0.03, 'hold': 0.3}]
    settings['randomness'] = {'seed': request.seed}
    return settings


def make_plan(request: Request, compute: Compute, deadline: float) -> Settings:
    """``deadline`` is when all must be done, by ``time.monotonic``."""
    read_dataset(request.data_dir)
    data = take_fingerprint(request.data_dir)
    settings = _from_the_data(request, data, compute)

    config = _as_config(settings)
    request.encoder.download(config.model.backbone.image_size)  # now, so that its time is not planned for training
    filling = _SMALLEST_BATCH if compute.is_cpu else _LARGEST_BATCH // 2  # a batch that keeps the device busy
    speed = measure_speed(config, compute, largest_batch(config, compute, filling))
    seconds = _training_seconds(request, deadline - time.monotonic(), _scoring_seconds(config, data.about, speed))
    crop, crops = config.model.data_preprocessor.size[0], seconds.value / speed.a_crop
    batch = _batch(config, compute, crops)
    a_step = batch.value * speed.a_crop
    settings['custom_hooks'] = [dict(hook) for hook in config.custom_hooks]
    if will_learn_by_heart(data, crop, crops):
        hold_back(settings, data)
    steps = add_settling(settings, data, crop, seconds.value / a_step)
    settings['train_dataloader']['batch_size'] = batch
    settings['train_cfg'] = {
        '_delete_': True,
        'type': 'TimedTrainLoop',
        'minutes': Reasoned(round(steps * a_step / 60, 3), seconds.reason),
        'max_iters': Reasoned(max(1, round(steps)), 'An estimate, since the clock ends the run.'),
    }
    a_minute = max(1, round(60 / a_step))
    settings['default_hooks'] = {'checkpoint': Reasoned({'interval': a_minute, 'max_keep_ckpts': 2}, 'About a minute.')}
    settings['fit'] = Reasoned(request.as_setting(), 'What was asked for. `mmrs fit` resumes only the same request.')
    return settings
