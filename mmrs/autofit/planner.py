"""Planning a fit's config from the rules' choices, the device's speed and the time budget."""

import copy
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmengine.structures import PixelData
from mmseg.registry import OPTIMIZERS
from mmseg.structures import SegDataSample

from ..checkpoints.builder import build_model, model_config
from ..checkpoints.card import ModelCard
from ..common.config import config_folder, load_config
from ..common.device.compute import Compute, adaptive_num_threads, measure_median_seconds
from ..common.device.ram import available_memory
from ..common.errors import logger, plural
from ..datasets.manifest import Manifest
from ..engine.memory import GIB, max_batch_size
from ..engine.optimizers.wrappers import WRAPPERS
from ..inference.backends.torch_backend import TorchBackend
from ..inference.tiling.grid import axis_spans
from ..inference.tiling.sliding_window import default_batch_size
from ..models.layers.rewriting import guard_batch_norms, replace_adaptive_pooling, to_channels_last
from ..sources.cache_key import cache_key
from . import rules
from .base_config import HEADS, dataset_settings, find_base_config, read_manifest
from .config_writer import Commented, strip_comments
from .encoders import DEFAULT_ENCODER, Encoder, connect_encoder
from .fingerprint import Fingerprint, extract_fingerprint
from .regularization import add_precise_bn, regularize, will_overfit

Settings = dict[str, Any]
_DECODER_CHANNELS = {2: 16, 4: 32, 8: 48, 16: 64, 32: 96}  # by stride
_MIN_BATCH_SIZE, _MAX_BATCH_SIZE = 4, 32
_MIN_STEPS = 2500  # the batch size is raised only if this many steps still fit in the time budget
_MAX_BYTES_IN_MEMORY = 2 * GIB
_MIN_TRAINING_FRACTION = 0.3  # of the time budget, even if the fit then overruns
_FINISHING_SECONDS = 6  # to save, export and write the report
_SECONDS_PER_MEGAPIXEL = 0.08  # to read, blend and score, without the network


@dataclass(frozen=True)
class FitRequest:
    """The arguments of a fit that must stay the same for it to resume."""

    data_dir: Path
    minutes: float
    network: str | None
    encoder: Encoder
    seed: int

    def to_cfg(self, manifest: Manifest | None = None) -> Settings:
        """Return the request as the config's ``fit`` entry stores it. ``manifest`` replaces that of ``data_dir``."""
        named = {'network': self.network, **self.encoder.to_cfg()}
        manifest = manifest or read_manifest(self.data_dir)
        dataset_key = cache_key((manifest.classes, manifest.bands, manifest.splits), 16)
        return {'dataset': dataset_key, 'minutes': self.minutes, **named, 'seed': self.seed}


@dataclass(frozen=True)
class Speed:
    """A network's measured speed on this machine."""

    seconds_per_crop: float  # in training
    seconds_per_window: float  # in prediction, in fp32


def measure_speed(config: Config, compute: Compute, batch_size: int) -> Speed:
    """Measure the speed of training and prediction with random weights and pixels, which takes a few seconds."""
    settings = model_config(config)
    card = ModelCard.from_config(settings, {})
    model: Any = to_channels_last(replace_adaptive_pooling(build_model(copy.deepcopy(settings))))
    model.to(compute.device).train()
    guard_batch_norms(model)
    optimizer = OPTIMIZERS.build({**config.optim_wrapper.optimizer, 'params': model.parameters(), 'lr': 0})
    crop_size = settings['data_preprocessor']['size']
    crops = torch.randn(batch_size, len(card.bands), *crop_size, device=compute.device)
    labels = torch.randint(len(card.classes), (1, *crop_size), device=compute.device)
    samples = [SegDataSample(gt_sem_seg=PixelData(data=labels)) for _ in range(batch_size)]

    def step() -> None:
        with compute.autocast():
            loss, _ = model.parse_losses(model.loss(crops, samples))
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    with adaptive_num_threads(), compute.activate():
        step()
        seconds_per_step = measure_median_seconds(step, compute, min_calls=1)
        backend = TorchBackend(model.eval(), card, Compute(compute.device))
        num_windows = default_batch_size(compute.device, card.window)
        windows = torch.randn(num_windows, *card.window, len(card.bands), device=compute.device).permute(0, 3, 1, 2)
        with torch.inference_mode():
            backend(windows)
            seconds_per_batch = measure_median_seconds(lambda: backend(windows), compute, min_calls=1)
    return Speed(seconds_per_step / batch_size, seconds_per_batch / num_windows)


def _plan_default_decoder(fingerprint: Fingerprint, zoom: float) -> Settings:
    strides = rules.choose_strides(fingerprint, zoom)
    widths = [_DECODER_CHANNELS[stride] for stride in strides.value]
    return {
        'backbone': {'strides': strides, 'out_channels': widths},
        'neck': {'type': 'EGUNeck', 'in_channels': widths, 'aaspp_skips': ()},
        'decode_head': {'type': 'ESegHead', 'in_channels': widths, 'channels': 32, 'upsample': 1},
    }


def _plan_test_cfg(request: FitRequest, fingerprint: Fingerprint, crop_size: int) -> Any:
    if request.network is None and request.encoder.name == DEFAULT_ENCODER and fingerprint.scene_side >= 2 * crop_size:
        reason = 'This network has no global pooling, so it can predict in large windows, which overlap less.'
        window, stride = 2 * crop_size, 2 * crop_size - crop_size // 4
        return Commented({'mode': 'slide', 'crop_size': (window, window), 'stride': (stride, stride)}, reason)
    return {'mode': 'slide', 'crop_size': (crop_size, crop_size), 'stride': (crop_size - crop_size // 4,) * 2}


def _plan_model(
    request: FitRequest, base: Config, fingerprint: Fingerprint, compute: Compute, zoom: Commented, crop_size: int
) -> Settings:
    manifest, encoder = fingerprint.manifest, request.encoder
    model = connect_encoder(base.model, encoder) if request.network else _plan_default_decoder(fingerprint, zoom.value)
    backbone = encoder.backbone_cfg(
        manifest,
        **model['backbone'],
        zoom=zoom,
        image_size=crop_size,
        frozen_stride=rules.choose_frozen_stride(fingerprint, compute.is_cpu),
    )
    model['backbone'] = {'_delete_': True, **backbone}
    for head in HEADS:
        if head in model or base.model.get(head):
            model[head] = {
                **model.get(head, {}),
                'num_classes': len(manifest.classes),
                **rules.choose_classifier_init(fingerprint),
            }
    losses = [
        {'type': 'MaskedCrossEntropyLoss', 'balance': rules.choose_loss_balance(fingerprint)},
        {'type': 'SoftmaxDiceLoss'},
    ]
    model['decode_head']['loss_decode'] = losses
    mean, std = encoder.normalisation(manifest)
    reason = 'Each band is normalised to match the imagery on which the encoder was pretrained.'
    preprocessor = Commented({'mean': mean, 'std': std, 'size': (crop_size, crop_size)}, reason)
    return {'data_preprocessor': preprocessor, **model, 'test_cfg': _plan_test_cfg(request, fingerprint, crop_size)}


def _plan_optim_wrapper(request: FitRequest, compute: Compute) -> Settings:
    lr_mult = request.encoder.choose_lr_mult()
    reason = f"{lr_mult.reason} AdamW updates it, since Muon would take a quarter of each step's time."
    custom_keys: Settings = {'backbone.network': Commented({**lr_mult.value, 'muon': False}, reason)}
    if request.network:
        custom_keys['offset'] = {'lr_mult': 0.02}  # the offset predictors of deformable convolutions
    return {
        '_delete_': True,
        'type': Commented(WRAPPERS.get(compute.precision, 'OptimWrapper'), f'Chosen for training on {compute}.'),
        'optimizer': {'type': 'MuonAdamW', 'lr': 1e-2, 'betas': (0.9, 0.99), 'weight_decay': 0.1},
        'constructor': 'GroupedConstructor',
        'paramwise_cfg': {'custom_keys': custom_keys},
    }


def _format_bytes(size: int) -> str:
    unit, name = (GIB, 'GiB') if size >= GIB else (2**20, 'MiB') if size >= 2**20 else (2**10, 'KiB')
    return f'{size / unit:.1f} {name}'


def _choose_in_memory(fingerprint: Fingerprint, compute: Compute) -> Commented:
    """Choose whether to hold the training scenes in memory, where each dataloader worker may get a copy."""
    needed = fingerprint.bytes_in_memory * (1 + compute.loader_workers())
    fits = needed <= min(_MAX_BYTES_IN_MEMORY, available_memory() / 4)
    return Commented(fits, f'The training scenes take {_format_bytes(fingerprint.bytes_in_memory)} in memory.')


def _to_config(settings: Settings) -> Config:
    plain = strip_comments(settings)
    config = load_config(plain.pop('_base_'))
    config.merge_from_dict(plain, allow_list_keys=False)
    return config


def _estimate_scoring_seconds(config: Config, manifest: Manifest, speed: Speed) -> float:
    window, stride = config.model.test_cfg.crop_size[0], config.model.test_cfg.stride[0]
    seconds = float(_FINISHING_SECONDS)
    for scene in manifest.splits[config.test_dataloader.dataset.split]:
        windows = math.prod(len(axis_spans(side, window, window - stride)) for side in (scene.height, scene.width))
        seconds += windows * speed.seconds_per_window + scene.height * scene.width / 1e6 * _SECONDS_PER_MEGAPIXEL
    return seconds


def _choose_training_seconds(request: FitRequest, seconds_left: float, scoring_seconds: float) -> Commented:
    min_seconds = _MIN_TRAINING_FRACTION * 60 * request.minutes
    if seconds_left - scoring_seconds >= min_seconds:
        reason = f'--minutes {request.minutes:g}, less the time spent so far and {scoring_seconds:.0f} s for scoring.'
        return Commented(seconds_left - scoring_seconds, reason)
    overrun = min_seconds + scoring_seconds - seconds_left
    logger.warning(
        f'Preparing and scoring leave too little of --minutes {request.minutes:g} for training, '
        f'so the fit will take about {overrun:.0f} s longer.'
    )
    return Commented(min_seconds, 'The minimum for training, since preparing and scoring take most of --minutes.')


def _choose_batch_size(config: Config, compute: Compute, num_crops: float) -> Commented:
    """Choose the batch size for a run that has time for ``num_crops`` crops."""
    batch_size = _MIN_BATCH_SIZE
    while 2 * batch_size <= _MAX_BATCH_SIZE and num_crops / (2 * batch_size) >= _MIN_STEPS:
        batch_size *= 2
    if (largest := max_batch_size(config, compute, batch_size)) < batch_size:
        return Commented(largest, "The largest batch that fits in the device's free memory.")
    reason = (
        f'There is time for about {plural(round(num_crops), "crop")}. The batch size starts at {_MIN_BATCH_SIZE}, '
        f'and doubles up to {_MAX_BATCH_SIZE} as long as there is still time for {_MIN_STEPS:,} steps.'
    )
    return Commented(batch_size, reason)


def _plan_from_fingerprint(request: FitRequest, fingerprint: Fingerprint, compute: Compute) -> Settings:
    """Return the settings that do not depend on the device's speed."""
    base = find_base_config(request.network) if request.network else config_folder() / '_base_/fit.py'
    zoom = rules.choose_zoom(fingerprint)
    crop_size = rules.choose_crop_size(fingerprint, zoom.value)
    settings = {'_base_': str(base), **dataset_settings(request.data_dir, fingerprint.manifest)}
    settings['model'] = _plan_model(request, load_config(base), fingerprint, compute, zoom, crop_size.value)
    settings['train_dataloader']['sampler'] = {'type': 'EvenWindowSampler'}
    settings['train_dataloader']['dataset'].update(
        class_chances=rules.choose_class_chances(fingerprint),
        in_memory=_choose_in_memory(fingerprint, compute),
        pipeline=rules.choose_pipeline(fingerprint, crop_size),
    )
    reason = 'No checkpoint or setting is selected by its score, so the model is evaluated only once, at the end.'
    settings.update(val_cfg=Commented(None, reason), val_dataloader=None, val_evaluator=None)
    settings['test_evaluator'] = {'used_for_choices': settings['test_dataloader']['dataset']['split'] == 'train'}
    settings['optim_wrapper'] = _plan_optim_wrapper(request, compute)
    settings['param_scheduler'] = [{'type': 'TimedLR', 'warmup': 0.03, 'hold': 0.3}]
    settings['randomness'] = {'seed': request.seed}
    return settings


def make_plan(request: FitRequest, compute: Compute, deadline: float) -> Settings:
    """Return the settings of a fit that ends by ``deadline``, a value of ``time.monotonic``."""
    read_manifest(request.data_dir)  # raises unless it is a prepared dataset
    fingerprint = extract_fingerprint(request.data_dir)
    settings = _plan_from_fingerprint(request, fingerprint, compute)

    config = _to_config(settings)
    request.encoder.fetch_weights(config.model.backbone.image_size)  # before the remaining time is measured
    probe_batch_size = _MIN_BATCH_SIZE if compute.is_cpu else _MAX_BATCH_SIZE // 2  # keeps the device busy
    speed = measure_speed(config, compute, max_batch_size(config, compute, probe_batch_size))
    scoring_seconds = _estimate_scoring_seconds(config, fingerprint.manifest, speed)
    seconds = _choose_training_seconds(request, deadline - time.monotonic(), scoring_seconds)
    crop_size, num_crops = config.model.data_preprocessor.size[0], seconds.value / speed.seconds_per_crop
    batch_size = _choose_batch_size(config, compute, num_crops)
    seconds_per_step = batch_size.value * speed.seconds_per_crop
    settings['custom_hooks'] = [dict(hook) for hook in config.custom_hooks]
    if will_overfit(fingerprint, crop_size, num_crops):
        regularize(settings, fingerprint)
    steps = add_precise_bn(settings, fingerprint, crop_size, seconds.value / seconds_per_step)
    settings['train_dataloader']['batch_size'] = batch_size
    settings['train_cfg'] = {
        '_delete_': True,
        'type': 'TimedTrainLoop',
        'minutes': Commented(round(steps * seconds_per_step / 60, 3), seconds.reason),
        'max_iters': Commented(max(1, round(steps)), 'Only an estimate: training stops when the minutes are up.'),
    }
    checkpoint = {'interval': max(1, round(60 / seconds_per_step)), 'max_keep_ckpts': 2}
    settings['default_hooks'] = {'checkpoint': Commented(checkpoint, 'A checkpoint about once a minute.')}
    settings['fit'] = Commented(request.to_cfg(), '`mmrs fit` resumes this fit only with the same arguments.')
    return settings
