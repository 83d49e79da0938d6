"""The parts of a plan that carry a model from its training windows over to new ground."""

from typing import Any

from .config_writer import Commented
from .encoders import DEFAULT_ENCODER
from .fingerprint import Fingerprint
from .rules import SMALL_DATASET, is_rgb_photo, plain_pipeline

_MANY_PASSES = 100  # over the labelled pixels
_SLOWER = 0.4  # the share of the rates that is left then
# The batches for BatchNorm's last statistics, and their share of the steps.
_MIN_TO_SETTLE, _MAX_TO_SETTLE, _SETTLING_SHARE = 4, 32, 0.03


def will_overfit(data: Fingerprint, crop: int, crops: float) -> bool:
    """``crops`` is how many there is time for."""
    return data.labelled_pixels < min(SMALL_DATASET, crops * crop**2 / _MANY_PASSES)


def regularize(settings: dict[str, Any], data: Fingerprint) -> None:
    """Change the settings of a run that would learn its labels by heart."""
    reason = f'There is time to learn {data.labelled_pixels:,} labelled pixels by heart, so the steps are smaller.'
    wrapper = settings['optim_wrapper']
    wrapper['optimizer']['lr'] = Commented(_SLOWER * wrapper['optimizer']['lr'], reason)
    if not is_rgb_photo(data):
        rates = wrapper['paramwise_cfg']['custom_keys']
        usual = rates['backbone.network'].value
        reason = 'The encoder has not seen such bands, so its own steps stay as large. AdamW updates it.'
        rates['backbone.network'] = Commented({**usual, 'lr_mult': round(usual['lr_mult'] / _SLOWER, 4)}, reason)
    if (backbone := settings['model']['backbone'])['name'] == DEFAULT_ENCODER:
        backbone['drop_path_rate'] = Commented(0.3, 'Skipping blocks makes it harder to learn the labels by heart.')
    reason = "With few labels, the mean of the second half's weights is steadier than the last ones."
    settings['custom_hooks'].append(Commented({'type': 'AverageWeightsHook', 'begin': 0.5}, reason))


def add_precise_bn(settings: dict[str, Any], data: Fingerprint, crop: int, steps: float) -> float:
    """``steps`` is how many there is time for. Returns how many are left."""
    batches = min(max(round(_SETTLING_SHARE * steps), _MIN_TO_SETTLE), _MAX_TO_SETTLE)
    hook = {'type': 'SettleNormsHook', 'pipeline': plain_pipeline(data, crop), 'batches': batches}
    reason = "At the end, BatchNorm's statistics are measured on windows whose pixels are unchanged."
    settings['custom_hooks'].append(Commented(hook, reason))
    return max(steps - batches / 2, steps / 2)  # a batch without gradients takes half of a step
