"""Finding, reading and editing configs."""

import argparse
import difflib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mmengine.config import Config, DictAction

from .errors import InputError, first_line, format_list, is_out_of_memory
from .files import PathLike

PAPER_CONFIGS = {
    'sudnet': 'sudnet_swin-t_potsdam-512',
    'stunet': 'stunet_r50-swin-t_potsdam-256',
    'scsm': 'scsm_r50_potsdam-512',
    'egunet': 'egunet_cswin-t_potsdam-512',
    'ssdt': 'ssdt_swin-t-r101_potsdam-256',
}
NANO_CONFIGS = {network: f'{network}_nano_dubai-256' for network in PAPER_CONFIGS}
DATALOADERS = ('train_dataloader', 'val_dataloader', 'test_dataloader')


def config_folder() -> Path:
    """Return the folder of the built-in configs: inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / 'configs' if (package / 'configs').is_dir() else package.parent / 'configs'


def builtin_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(config_folder().glob('[!_]*/*.py'))}


def find_config(name: PathLike) -> Path:
    """Return the path of a config that is given as a file, or by the name of a built-in one."""
    path, builtin = Path(name), builtin_configs()
    if path.is_file():
        return path
    stem = path.name.removesuffix('.py')
    if stem in builtin and builtin[stem].match(str(path.with_name(f'{stem}.py'))):
        return builtin[stem]
    suggestions = format_list(difflib.get_close_matches(stem, builtin, 3, 0.4))
    raise InputError(
        f'{name} is neither a config file nor the name of a built-in config. '
        + (f'Did you mean {suggestions}?' if suggestions else f'The built-in configs are in {config_folder()}.')
    )


@contextmanager
def wrap_config_errors(name: PathLike) -> Iterator[None]:
    """Re-raise an error from loading or building a config as an InputError, since the config is the usual cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        is_disk_error = isinstance(error, OSError) and not isinstance(error, FileNotFoundError)
        if is_disk_error or is_out_of_memory(error):
            raise
        raise InputError(
            f'{name} cannot be used: {type(error).__name__}: {first_line(error)}. Correct the config or '
            '--cfg-options. Set MMRS_DEBUG=1 to see the traceback.'
        ) from error


def apply_options(config: Config, options: Sequence[str]) -> None:
    """Merge KEY=VALUE strings into a config, as mmseg's ``--cfg-options`` does."""
    if malformed := [option for option in options if '=' not in option]:
        raise InputError(
            f'--cfg-options takes KEY=VALUE, not {malformed[0]!r}. Put the config and checkpoint before that flag.'
        )
    with wrap_config_errors(config.filename):
        parsed = argparse.Namespace()
        DictAction(['--cfg-options'], 'options')(None, parsed, options)
        config.merge_from_dict(parsed.options)


def load_config(name: PathLike, options: Sequence[str] = ()) -> Config:
    """Load a config by path or by name, and apply ``options`` as :func:`apply_options` does."""
    path = find_config(name)
    with wrap_config_errors(path):
        config = Config.fromfile(str(path))
    apply_options(config, options)
    if 'model' not in config:
        raise InputError(f'{path} has no model. Give a complete config, such as sudnet_nano_dubai-256.')
    return config


def nested_dicts(value: Any) -> Iterator[dict[str, Any]]:
    """Yield every dict in ``value``, at any depth of dicts, lists and tuples."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from nested_dicts(item)


def propagate_data_root(config: Config, dataloader: Any) -> None:
    """Copy the top-level ``data_root`` to each dataset whose own ``data_root`` is still the config's default."""
    for settings in nested_dicts(dataloader):
        if 'default_data_root' in config and settings.get('data_root') == config.default_data_root:
            settings['data_root'] = config.data_root


def set_data_root(config: Config, root: str) -> None:
    config.data_root = root
    for settings in nested_dicts([config.get(name) for name in DATALOADERS]):
        if 'data_root' in settings:
            settings['data_root'] = root


def drop_pretrained(config: Config) -> None:
    """Remove the model's pretrained weights from the config, so that building it loads none."""
    for settings in list(nested_dicts(config.model)):
        if any('checkpoint' in entry for entry in nested_dicts(settings.get('init_cfg'))):
            settings['init_cfg'] = None
        if isinstance(settings.get('pretrained'), str):
            settings['pretrained'] = None


def set_max_iters(config: Config, iterations: int) -> None:
    """Set ``max_iters``, and scale the schedulers and the validation and checkpoint intervals by the same ratio."""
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
    """Set the size of the training crops, the padding and the test windows, which overlap by a quarter."""
    for settings in nested_dicts([config.get('train_dataloader'), config.model.get('test_cfg')]):
        if 'crop_size' in settings:
            settings['crop_size'] = (size, size)
    config.model.data_preprocessor.size = (size, size)
    config.model.test_cfg.stride = (size - size // 4,) * 2
