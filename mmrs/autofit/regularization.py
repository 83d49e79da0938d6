"""The parts of a plan that help a model generalise to unseen imagery: regularisation and precise BatchNorm."""

from typing import Any

from .config_writer import Commented
from .encoders import RELEASED_ENCODER
from .fingerprint import Fingerprint
from .rules import SMALL_DATASET_PIXELS, is_rgb_photo, make_precise_bn_pipeline

_OVERFIT_EPOCHS = 100  # a small dataset is overfitted after this many passes over its labelled pixels
_LR_FACTOR = 0.4  # scales the learning rate of a run that would overfit
# Precise BatchNorm uses 3 batches for every 100 training steps, within these limits.
_MIN_BN_BATCHES, _MAX_BN_BATCHES, _BN_BATCHES_PER_STEP = 4, 32, 0.03


def will_overfit(fingerprint: Fingerprint, crop_size: int, num_crops: float) -> bool:
    """Return whether a small dataset would be overfitted by training on ``num_crops`` crops."""
    return fingerprint.labelled_pixels < min(SMALL_DATASET_PIXELS, num_crops * crop_size**2 / _OVERFIT_EPOCHS)


def regularize(settings: dict[str, Any], fingerprint: Fingerprint) -> None:
    """Lower the learning rate and add weight averaging, in place. The default encoder also gets stochastic depth."""
    reason = f'This run could overfit {fingerprint.labelled_pixels:,} labelled pixels, so the learning rate is lowered.'
    wrapper = settings['optim_wrapper']
    wrapper['optimizer']['lr'] = Commented(_LR_FACTOR * wrapper['optimizer']['lr'], reason)
    if not is_rgb_photo(fingerprint):
        custom_keys = wrapper['paramwise_cfg']['custom_keys']
        encoder_cfg = custom_keys['backbone.network'].value
        reason = 'The encoder was not pretrained on such bands, so its learning rate is not lowered. AdamW updates it.'
        custom_keys['backbone.network'] = Commented(
            {**encoder_cfg, 'lr_mult': round(encoder_cfg['lr_mult'] / _LR_FACTOR, 4)}, reason
        )
    if (backbone := settings['model']['backbone'])['name'] == RELEASED_ENCODER:
        backbone['drop_path_rate'] = Commented(0.3, 'Stochastic depth regularises the encoder against overfitting.')
    reason = 'With few labels, weights averaged over the second half of training are steadier than the last ones.'
    settings['custom_hooks'].append(Commented({'type': 'AverageWeightsHook', 'begin': 0.5}, reason))


def add_precise_bn(settings: dict[str, Any], fingerprint: Fingerprint, crop_size: int, steps: float) -> float:
    """Add the hook that recomputes BatchNorm's statistics. Return ``steps``, less the time that the hook takes."""
    batches = min(max(round(_BN_BATCHES_PER_STEP * steps), _MIN_BN_BATCHES), _MAX_BN_BATCHES)
    hook = {'type': 'SettleNormsHook', 'pipeline': make_precise_bn_pipeline(fingerprint, crop_size), 'batches': batches}
    reason = 'Precise BatchNorm: at the end, the statistics are recomputed on crops without jitter or resampling.'
    settings['custom_hooks'].append(Commented(hook, reason))
    return max(steps - batches / 2, steps / 2)  # a batch without gradients takes half the time of a step
