"""Planning a fit's config from the rules' choices, the device's speed and the time budget."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.config import Config

from ..common.config import config_folder, load_config
from ..common.device.compute import Compute
from ..common.errors import logger, plural
from ..datasets.catalog import Selection, load_catalog
from ..datasets.manifest import Manifest
from ..datasets.scene import Scene
from ..engine.hooks.distillation import BIAS_CROPS
from ..engine.memory import max_batch_size
from ..inference.tiling.grid import axis_spans
from . import rules
from .base_config import HEADS, dataset_settings, find_base_config, object_settings, read_manifest
from .config_writer import Commented, strip_comments
from .earlier import EarlierModel
from .encoders import Encoder, connect_encoder
from .fingerprint import Fingerprint, extract_fingerprint
from .improvement import add_replay, load_converted_catalog, plan_improvement
from .record import EARLIER_MODEL_FILE, dataset_key
from .regularization import add_precise_bn, regularize, will_overfit
from .speed import Speed, measure_speed

Settings = dict[str, Any]
_DECODER_CHANNELS = {2: 16, 4: 32, 8: 48, 16: 64, 32: 96}  # by stride
_MIN_BATCH_SIZE, _MAX_BATCH_SIZE = 4, 32
_MIN_STEPS = 2500  # the batch size is raised only if this many steps still fit in the time budget
_MAX_COMPARISON_FRACTION = 0.1  # of the time budget, for scoring two models on the earlier data
_MIN_TRAINING_FRACTION = 0.3  # of the time budget, even if the fit then overruns
_FINISHING_SECONDS = 6  # to save, export and write the report
_SECONDS_PER_MEGAPIXEL = 0.08  # to read, blend and score, without the network


@dataclass(frozen=True)
class FitRequest:
    """The arguments of a fit that must stay the same for it to resume."""

    data_dir: Path
    minutes: float
    network: str | None
    encoder: Encoder | None  # None with ``earlier``, and until the default is chosen
    seed: int
    from_scratch: bool = False
    earlier: EarlierModel | None = None

    def to_cfg(self, manifest: Manifest | None = None) -> Settings:
        """Return the request as the config's ``fit`` entry stores it. ``manifest`` replaces that of ``data_dir``."""
        is_named = self.encoder and not self.encoder.is_default
        encoder = self.encoder.to_cfg() if self.encoder and is_named else {'encoder': None, 'weights': None}
        return {
            'dataset': dataset_key(manifest or read_manifest(self.data_dir)),
            'minutes': self.minutes,
            'network': self.network,
            **encoder,
            'seed': self.seed,
            **({'from_scratch': True} if self.from_scratch else {}),
            **({'from_model': self.earlier.key} if self.earlier else {}),
        }


def _plan_default_decoder(fingerprint: Fingerprint, zoom: float) -> Settings:
    strides = rules.choose_strides(fingerprint, zoom)
    loss_stride = Commented(round(2 / zoom), 'The loss is taken at half the resolution, which is four times as fast.')
    widths = [_DECODER_CHANNELS[stride] for stride in strides.value]
    return {
        'backbone': {'strides': strides, 'out_channels': widths},
        'neck': {'type': 'EGUNeck', 'in_channels': widths, 'aaspp_skips': ()},
        'decode_head': {
            'type': 'ESegHead',
            'in_channels': widths,
            'channels': 32,
            'upsample': 1,
            'loss_stride': loss_stride,
        },
    }


def _plan_test_cfg(request: FitRequest, encoder: Encoder, fingerprint: Fingerprint, crop_size: int) -> Any:
    if request.network is None and encoder.is_local and fingerprint.scene_side >= 2 * crop_size:
        reason = 'This network has no global pooling, so it can predict in large windows, which overlap less.'
        window, stride = 2 * crop_size, 2 * crop_size - crop_size // 4
        return Commented({'mode': 'slide', 'crop_size': (window, window), 'stride': (stride, stride)}, reason)
    return {'mode': 'slide', 'crop_size': (crop_size, crop_size), 'stride': (crop_size - crop_size // 4,) * 2}


def _plan_model(
    request: FitRequest, base: Config, fingerprint: Fingerprint, compute: Compute, zoom: Commented, crop_size: int
) -> Settings:
    manifest, encoder = fingerprint.manifest, request.encoder
    assert encoder
    model = connect_encoder(base.model, encoder) if request.network else _plan_default_decoder(fingerprint, zoom.value)
    backbone = encoder.backbone_cfg(
        manifest,
        **model['backbone'],
        zoom=zoom,
        image_size=crop_size,
        frozen_stride=rules.choose_frozen_stride(fingerprint, compute.is_cpu, encoder.is_pretrained),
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
    test_cfg = _plan_test_cfg(request, encoder, fingerprint, crop_size)
    objects = object_settings(manifest.objects, loss_stride=round(2 / zoom.value))
    return {'data_preprocessor': preprocessor, **model, **objects, 'test_cfg': test_cfg}


def _plan_optim_wrapper(request: FitRequest, compute: Compute) -> Settings:
    assert request.encoder
    lr_mult = request.encoder.choose_lr_mult()
    reason = f'{lr_mult.reason} AdamW updates it, since Muon is slower there, and no better.'
    custom_keys: Settings = {'backbone.network': Commented({**lr_mult.value, 'muon': False}, reason)}
    return rules.plan_optim_wrapper(compute, 1e-2, 0.1, custom_keys, has_offsets=bool(request.network))


def _to_config(settings: Settings) -> Config:
    plain = strip_comments(settings)
    config = load_config(plain.pop('_base_'))
    config.merge_from_dict(plain, allow_list_keys=False)
    return config


def _estimate_scoring_seconds(config: Config, scenes: list[Scene], speed: Speed) -> float:
    window, stride, seconds = config.model.test_cfg.crop_size[0], config.model.test_cfg.stride[0], 0.0
    for scene in scenes:
        windows = math.prod(len(axis_spans(side, window, window - stride)) for side in (scene.height, scene.width))
        seconds += windows * speed.seconds_per_window + scene.height * scene.width / 1e6 * _SECONDS_PER_MEGAPIXEL
    return seconds


def _limit_earlier_val(settings: Settings, config: Config, speed: Speed, minutes: float) -> float:
    """Thin out the earlier val scenes if scoring two models on all would take too long. Return the seconds it takes."""
    datasets, total = settings['earlier_val'].value, 0.0
    for dataset in datasets:
        scenes = load_converted_catalog(dataset).scenes
        seconds = 2 * _estimate_scoring_seconds(config, scenes, speed)
        allowed = max(_MAX_COMPARISON_FRACTION * 60 * minutes, _FINISHING_SECONDS) / len(datasets)
        if (step := math.ceil(seconds / allowed)) > 1:
            scenes = [scene for scene in scenes if scene.may_have_labels][::step]
            dataset['scenes'] = Commented([scene.id for scene in scenes], 'A sample, since all would take too long.')
        total += 2 * _estimate_scoring_seconds(config, scenes, speed)
    return total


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
        in_memory=rules.choose_in_memory(fingerprint, compute),
        pipeline=rules.choose_pipeline(fingerprint, crop_size),
    )
    settings['test_evaluator'] = {'used_for_choices': settings['test_dataloader']['dataset']['split'] == 'train'}
    settings['optim_wrapper'] = _plan_optim_wrapper(request, compute)
    settings['param_scheduler'] = [{'type': 'TimedLR', 'warmup': 0.03, 'hold': 0.3}]
    return settings


def _measure_batch(config: Config, compute: Compute, seconds_left: float) -> tuple[Commented, Speed]:
    """Choose the batch size, and return it with the speed at that size."""
    probe_size = max_batch_size(config, compute, _MIN_BATCH_SIZE if compute.is_cpu else _MAX_BATCH_SIZE // 2)
    speed = measure_speed(config, compute, probe_size)
    batch_size = _choose_batch_size(config, compute, seconds_left / speed.seconds_per_crop)
    return batch_size, speed if batch_size.value == probe_size else measure_speed(config, compute, batch_size.value)


def make_plan(request: FitRequest, compute: Compute, deadline: float, folder: Path) -> Settings:
    """Return the settings of a fit in ``folder`` that ends by ``deadline``, a value of ``time.monotonic``."""
    read_manifest(request.data_dir)  # raises unless it is a prepared dataset
    if request.earlier:
        fingerprint = None
        settings = plan_improvement(request.earlier, request.data_dir, folder / EARLIER_MODEL_FILE, compute)
    else:
        fingerprint = extract_fingerprint(request.data_dir)
        settings = _plan_from_fingerprint(request, fingerprint, compute)
    reason = 'No checkpoint or setting is selected by its score, so the model is evaluated only once, at the end.'
    settings.update(val_cfg=Commented(None, reason), val_dataloader=None, val_evaluator=None)
    settings['randomness'] = {'seed': request.seed}
    base_hooks = load_config(settings['_base_']).custom_hooks
    settings['custom_hooks'] = [*map(dict, base_hooks), *settings.get('custom_hooks', ())]

    config = _to_config(settings)
    if request.encoder:
        request.encoder.check_own_weights(config.model.backbone.image_size)
    batch_size, speed = _measure_batch(config, compute, deadline - time.monotonic())
    scenes = load_catalog(request.data_dir, Selection(config.test_dataloader.dataset.split)).scenes
    scoring_seconds = _estimate_scoring_seconds(config, scenes, speed)
    if request.earlier:  # the new val scenes are also scored with both models
        bias_crops = BIAS_CROPS if 'refit_bias' in settings['custom_hooks'][-1] else 0
        scoring_seconds = 3 * scoring_seconds + bias_crops * speed.seconds_per_crop / 2
        scoring_seconds += _limit_earlier_val(settings, config, speed, request.minutes)
    seconds = _choose_training_seconds(request, deadline - time.monotonic(), scoring_seconds + _FINISHING_SECONDS)
    seconds_per_step = batch_size.value * speed.seconds_per_crop
    steps, crop_size = seconds.value / seconds_per_step, config.model.data_preprocessor.size[0]
    if fingerprint:
        if will_overfit(fingerprint, crop_size, steps * batch_size.value):
            regularize(settings, fingerprint)
        steps = add_precise_bn(settings, fingerprint, crop_size, steps)
    replay_steps = (
        add_replay(settings, steps, batch_size.value) if request.earlier and request.earlier.lacks_data else 0
    )
    settings['train_dataloader']['batch_size'] = batch_size
    settings['train_cfg'] = {
        '_delete_': True,
        'type': 'TimedTrainLoop',
        'minutes': Commented(round(steps * seconds_per_step / 60, 3), seconds.reason),
        'max_iters': Commented(
            max(1, round(steps - replay_steps)), 'Only an estimate: training stops when the time is up.'
        ),
    }
    checkpoint = {'interval': max(1, round(60 / seconds_per_step)), 'max_keep_ckpts': 2}
    settings['default_hooks'] = {'checkpoint': Commented(checkpoint, 'A checkpoint about once a minute.')}
    settings['fit'] = Commented(request.to_cfg(), '`mmrs fit` resumes this fit only with the same arguments.')
    return settings
