"""Changes to a config that take several keys at once."""

from collections.abc import Iterator
from typing import Any

from mmengine.config import Config

from .errors import InputError

DATALOADERS = ('train_dataloader', 'val_dataloader', 'test_dataloader')


def nested_dicts(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from nested_dicts(item)


def follow_data_root(config: Config, dataloader: Any) -> None:
    """Make a changed top-level ``data_root`` reach the datasets, unless their own was changed too."""
    for settings in nested_dicts(dataloader):
        if 'default_data_root' in config and settings.get('data_root') == config.default_data_root:
            settings['data_root'] = config.data_root


def set_data_root(config: Config, root: str) -> None:
    config.data_root = root
    for settings in nested_dicts([config.get(name) for name in DATALOADERS]):
        if 'data_root' in settings:
            settings['data_root'] = root


def drop_pretrained(config: Config) -> None:
    for settings in list(nested_dicts(config.model)):
        if any('checkpoint' in entry for entry in nested_dicts(settings.get('init_cfg'))):
            settings['init_cfg'] = None
        if isinstance(settings.get('pretrained'), str):
            settings['pretrained'] = None


def set_max_iters(config: Config, iterations: int) -> None:
    """Stretch the warm-up, the decay and the intervals along with the run."""
    if 'max_iters' not in config.train_cfg:
        raise InputError(f'--max-iters needs a config that counts iterations, and {config.filename} counts epochs.')
    ratio = iterations / config.train_cfg.max_iters
    config.train_cfg.max_iters = iterations
    if 'minutes' in config.train_cfg:
        config.train_cfg.minutes = None
    for scheduler in nested_dicts(config.get('param_scheduler')):
        if 'end' in scheduler:
            scheduler['begin'] = round(scheduler.get('begin', 0) * ratio)
            scheduler['end'] = max(round(scheduler['end'] * ratio), scheduler['begin'] + 2)
    hook = config.get('default_hooks', {}).get('checkpoint') or {}
    for settings, key in ((config.train_cfg, 'val_interval'), (hook, 'interval')):
        if key in settings:
            settings[key] = max(round(settings[key] * ratio), min(iterations, 100))


def set_crop_size(config: Config, size: int) -> None:
    """The training crop, its padding and the test window, with a quarter of it as overlap."""
    for settings in nested_dicts([config.get('train_dataloader'), config.model.get('test_cfg')]):
        if 'crop_size' in settings:
            settings['crop_size'] = (size, size)
    config.model.data_preprocessor.size = (size, size)
    config.model.test_cfg.stride = (size - size // 4,) * 2
