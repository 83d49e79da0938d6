"""Finding and reading configs, by path or by name."""

import argparse
import difflib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mmengine.config import Config, DictAction

from .errors import InputError, first_line, is_out_of_memory, listing
from .files import PathLike

PAPER_CONFIGS = {
    'sudnet': 'sudnet_swin-t_potsdam-512',
    'stunet': 'stunet_r50-swin-t_potsdam-256',
    'scsm': 'scsm_r50_potsdam-512',
    'egunet': 'egunet_cswin-t_potsdam-512',
    'ssdt': 'ssdt_swin-t-r101_potsdam-256',
}
NANO_CONFIGS = {network: f'{network}_nano_dubai-256' for network in PAPER_CONFIGS}


def config_folder() -> Path:
    """Inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / 'configs' if (package / 'configs').is_dir() else package.parent / 'configs'


def shipped_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(config_folder().glob('[!_]*/*.py'))}


def find_config(name: PathLike) -> Path:
    path, shipped = Path(name), shipped_configs()
    if path.is_file():
        return path
    stem = path.name.removesuffix('.py')
    if stem in shipped and shipped[stem].match(str(path.with_name(f'{stem}.py'))):
        return shipped[stem]
    near = listing(difflib.get_close_matches(stem, shipped, 3, 0.4))
    raise InputError(
        f'{name} is neither a config file nor the name of one of ours. '
        + (f'Did you mean {near}?' if near else f'They are in {config_folder()}.')
    )


@contextmanager
def config_errors(name: PathLike) -> Iterator[None]:
    """What goes wrong while a config is read or built is nearly always a fault in it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        is_disk_fault = isinstance(error, OSError) and not isinstance(error, FileNotFoundError)
        if is_disk_fault or is_out_of_memory(error):
            raise
        raise InputError(
            f'{name} cannot be used: {type(error).__name__}: {first_line(error)}. Correct the config or '
            '--cfg-options; MMRS_DEBUG=1 shows where it failed.'
        ) from error


def apply_options(config: Config, options: Sequence[str]) -> None:
    """``options`` are KEY=VALUE texts, as for mmseg's ``--cfg-options``."""
    if malformed := [option for option in options if '=' not in option]:
        raise InputError(
            f'--cfg-options takes KEY=VALUE, not {malformed[0]!r}. Give the config and checkpoint before it.'
        )
    with config_errors(config.filename):
        parsed = argparse.Namespace()
        DictAction(['--cfg-options'], 'options')(None, parsed, options)
        config.merge_from_dict(parsed.options)


def load_config(name: PathLike, options: Sequence[str] = ()) -> Config:
    """By path or by name, with :func:`apply_options`."""
    path = find_config(name)
    with config_errors(path):
        config = Config.fromfile(str(path))
    apply_options(config, options)
    if 'model' not in config:
        raise InputError(f'{path} has no model. Give a whole config, such as sudnet_nano_dubai-256.')
    return config
