"""Finding, reading and editing configs."""

import argparse
import difflib
import importlib.util
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from mmengine.config import Config, DictAction

from .advice import advise
from .custom_imports import extend_import_path, import_custom_modules
from .errors import InputError, first_line, format_list, is_out_of_memory, logger
from .files import PathLike
from .portable_paths import follow_move, replace_paths, tidy_path
from .private_mmengine import BaseLookup, extend_base_lookup

PAPER_CONFIGS = {
    'sudnet': 'sudnet_swin-t_potsdam-512',
    'stunet': 'stunet_r50-swin-t_potsdam-256',
    'scsm': 'scsm_r50_potsdam-512',
    'egunet': 'egunet_cswin-t_potsdam-512',
    'ssdt': 'ssdt_swin-t-r101_potsdam-256',
}
NANO_CONFIGS = {network: f'{network}_nano_dubai-256' for network in PAPER_CONFIGS}
DATALOADERS = ('train_dataloader', 'val_dataloader', 'test_dataloader')
BUILTIN_PREFIX = 'mmrs::'
_found_bases: ContextVar[list[Path] | None] = ContextVar('found_bases', default=None)
_inherited_by: dict[str, str] = {}  # for each base, the config that last named it, where mmrs is not the reader


def config_folder() -> Path:
    """Return the folder of the built-in configs: inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / 'configs' if (package / 'configs').is_dir() else package.parent / 'configs'


def builtin_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(config_folder().glob('[!_]*/*.py'))}


def builtin_reference(path: PathLike) -> str | None:
    """Return a built-in file's name in a ``_base_``, such as 'mmrs::_base_/nano.py', or None for any other file."""
    path, folder = Path(path).resolve(), config_folder().resolve()
    return BUILTIN_PREFIX + path.relative_to(folder).as_posix() if path.is_relative_to(folder) else None


def _find_prefixed(reference: str) -> Path:
    """Return the file for 'mmrs::' and a path in the built-in configs' folder, or a built-in config's name."""
    name = reference.removeprefix(BUILTIN_PREFIX).replace('\\', '/').removeprefix('configs/').removesuffix('.py')
    folder = config_folder()
    files = {path.relative_to(folder).with_suffix('').as_posix(): path for path in sorted(folder.glob('*/**/*.py'))}
    if path := files.get(name) or builtin_configs().get(name):
        return path
    same_stem = [known for known, path in files.items() if path.stem == Path(name).name]
    close = same_stem or difflib.get_close_matches(name, files, 3, 0.4)
    suggestions = format_list(f'{BUILTIN_PREFIX}{known}.py' for known in close)
    raise InputError(
        f'{reference} is not a built-in config. '
        + (f'Did you mean {suggestions}?' if close else f'The built-in configs are in {folder}.')
    )


def find_config(name: PathLike, folder: PathLike = '') -> Path:
    """Return the path of a config that is given as a file in ``folder``, or by the name of a built-in one."""
    if str(name).startswith(BUILTIN_PREFIX):
        return _find_prefixed(str(name))
    path, builtin = Path(name), builtin_configs()
    if (folder / path).is_file():
        return folder / path
    stem = path.name.removesuffix('.py')
    if stem in builtin and builtin[stem].match(str(path.with_name(f'{stem}.py'))):
        return builtin[stem]
    beside = [str(path.with_name(file.name)) for file in (folder / path).parent.glob('*.py')] if path.name else []
    close = difflib.get_close_matches(str(path), beside, 1, 0.8) or difflib.get_close_matches(stem, builtin, 3, 0.4)
    raise InputError(
        f'{name} is neither a config file{f" in {folder}" if folder else ""} nor the name of a built-in config. '
        + (f'Did you mean {format_list(close)}?' if close else f'The built-in configs are in {config_folder()}.')
    )


def _find_package_base(stock: BaseLookup, name: str, filename: str) -> tuple[str, str | None]:
    """Find a base such as 'mmseg::...'. OneDL's mmengine looks for its own packages under OpenMMLab's names."""
    try:
        return stock(name, filename)
    except ModuleNotFoundError:
        scope, _, relative = name.partition('::')
        spec = importlib.util.find_spec(scope)
        if spec is None or spec.origin is None:
            raise
        return str(Path(spec.origin).parent / '.mim' / 'configs' / relative), scope


def _find_missing_base(name: str, filename: str) -> Path | None:
    """Return the built-in config for a base that is not a file: its name, or its path in an install that is gone."""
    path = Path(name)
    if not path.is_absolute():
        return builtin_configs().get(name.removesuffix('.py'))
    builtin = config_folder().joinpath(*path.parts[-2:])
    was_written_by_mmrs = path.stem in builtin_configs() or path.parts[-2:] == ('_base_', 'fit.py')
    if not (was_written_by_mmrs and path.match('configs/*/*') and builtin.is_file()):
        return None
    logger.warning(f'{filename} inherits {name}, which is gone, so {builtin_reference(builtin)!r} takes its place.')
    return builtin


def _find_base(stock: BaseLookup, name: str, filename: str) -> tuple[str, str | None]:
    """Find an entry of ``_base_`` for mmengine. Whatever mmengine finds by itself stays as it is."""
    if name.startswith(BUILTIN_PREFIX):
        path, scope = str(_find_prefixed(name)), None
    elif '::' in name:
        return _find_package_base(stock, name, filename)
    else:
        path, scope = stock(name, filename)
        if not os.path.exists(path):
            path = str(_find_missing_base(name, filename) or path)
    if (found := _found_bases.get()) is not None:  # so it is mmrs that reads the config
        if not os.path.isfile(path):
            raise InputError(f'{filename} inherits {name}, but there is no file {path}. {_suggest_base(name)}')
        found.append(Path(os.path.abspath(path)))
    elif name.startswith(BUILTIN_PREFIX):
        _expose_folders(filename)
    else:
        _inherited_by[os.path.abspath(path)] = filename
    return path, scope


def _expose_folders(filename: str | None) -> None:
    """Let mmengine import ``custom_imports`` from beside a config that inherits ours, and beside its heirs."""
    while filename:
        extend_import_path(os.path.dirname(filename))
        filename = _inherited_by.pop(filename, None)


def _suggest_base(name: str) -> str:
    """Return the remedy for a missing base, with the built-in files that it may mean."""
    files = {path.stem: path for path in sorted(config_folder().glob('*/**/*.py'))}
    files.update({path.stem: path for path in config_folder().glob('*/**/*.py') if path.parent.name in name})
    close = [builtin_reference(files[stem]) for stem in difflib.get_close_matches(Path(name).stem, files, 2, 0.7)]
    return f'Correct its _base_.{f" Did you mean the built-in {format_list(close)}?" if close else ""}'


extend_base_lookup(_find_base)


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
        cause, remedy = first_line(error), advise('Correct the config or --cfg-options.', 'Correct the config.')
        if isinstance(error, KeyError) and ' is not in the ' in cause:
            cause = cause.partition('. Please')[0].lstrip('\'"')
            remedy = 'Correct the type, or name its module in custom_imports, whose list replaces that of a base.'
        elif isinstance(error, TypeError) and 'unexpected keyword argument' in cause:
            remedy += ' If that argument is inherited from a base, add _delete_=True beside the new type.'
        raise InputError(
            f'{name} cannot be used: {type(error).__name__}: {cause}. {remedy} Set MMRS_DEBUG=1 to see the traceback.'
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
    if any(option.startswith(('custom_imports', 'import_paths')) for option in options):
        import_custom_modules(config, [config.filename])


def read_config(path: Path) -> tuple[Config, list[Path]]:
    """Run a config file and import its modules. Return the config, and its file followed by those of its bases."""
    if path.suffix not in ('.py', '.json', '.yaml', '.yml'):
        raise InputError(f'{path} is not a config. Give a .py file; training leaves a copy beside its checkpoints.')
    files = [Path(os.path.abspath(path))]
    token = _found_bases.set(files)
    try:
        with wrap_config_errors(path):
            config = Config.fromfile(str(path), import_custom_modules=False)
    finally:
        _found_bases.reset(token)
    replace_paths(config, tidy_path)
    follow_move(config, path.parent)
    import_custom_modules(config, [files[0], *(file for file in files[1:] if not builtin_reference(file))])
    return config, files


def load_config(name: PathLike, options: Sequence[str] = ()) -> Config:
    """Load a config by path or by name, and apply ``options`` as :func:`apply_options` does."""
    path = find_config(name)
    config, _ = read_config(path)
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


def type_name(settings: Mapping[str, Any]) -> str:
    """Return the class name that a dict in a config builds, without its scope."""
    kind = settings.get('type', '')
    return str(getattr(kind, '__name__', kind)).rpartition('.')[2]


def propagate_data_root(config: Config, dataloader: Any) -> None:
    """Copy the top-level ``data_root`` to each dataset whose own ``data_root`` is still the config's default."""
    for settings in nested_dicts(dataloader):
        if 'default_data_root' in config and settings.get('data_root') == config.default_data_root:
            settings['data_root'] = config.data_root


def set_data_root(config: Config, root: str) -> None:
    """Point the dataloaders at ``root``. Of a ConcatDataset's several folders, only the config's own is replaced."""
    own_roots = {config.get('data_root'), config.get('default_data_root')} - {None}
    for name in DATALOADERS:
        datasets = [settings for settings in nested_dicts(config.get(name)) if 'data_root' in settings]
        if len(roots := {settings['data_root'] for settings in datasets} - {None}) > 1:
            datasets = [settings for settings in datasets if settings['data_root'] in own_roots]
            if not datasets:
                raise InputError(
                    f"--data-root cannot tell which of the ConcatDataset's folders ({format_list(sorted(roots))}) to "
                    f'replace. Set one with --cfg-options {name}.dataset.datasets.0.data_root=DIR.'
                )
        for settings in datasets:
            settings['data_root'] = root
    config.data_root = root


def drop_pretrained(config: Config) -> None:
    """Remove the model's pretrained weights from the config, so that building it loads none."""
    for settings in list(nested_dicts(config.model)):
        if any('checkpoint' in entry for entry in nested_dicts(settings.get('init_cfg'))):
            settings['init_cfg'] = None
        if isinstance(settings.get('pretrained'), str):
            settings['pretrained'] = None
        elif settings.get('pretrained') is True or str(settings.get('type')).endswith('TIMMBackbone'):
            settings['pretrained'] = False  # mmseg's TIMMBackbone downloads by default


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
        if settings.get(key, 0) > 0:  # mmengine's -1 means only at the end
            settings[key] = max(round(settings[key] * ratio), min(iterations, 100))


def _as_pair(size: Any) -> tuple[Any, ...]:
    return tuple(size) if isinstance(size, list | tuple) else (size, size)


def set_crop_size(config: Config, size: int) -> None:
    """Set the size of the training crops, the padding and the test windows, which overlap by a quarter.

    Hooks follow too. A backbone's ``image_size`` stays, since it shapes weights that a checkpoint must still fit.
    """
    model, pair = config.model, (size, size)
    preprocessor = model.get('data_preprocessor') or config.get('data_preprocessor') or {}
    keys = ('train_dataloader', 'train_pipeline', 'train_cfg', 'custom_hooks', 'default_hooks')
    parts = list(nested_dicts([*map(config.get, keys), model.get('train_cfg')]))
    old_sizes = [_as_pair(old) for old in (preprocessor.get('size'), *(part.get('crop_size') for part in parts)) if old]
    is_cropped = any('crop_size' in part for part in nested_dicts(config.get('train_dataloader')))
    for part in parts:
        if 'crop_size' in part:
            part['crop_size'] = pair
        # mmseg's pipelines also pad to the crop's size, or resize to it in place of a crop.
        key = {'Pad': 'size', 'Resize': None if is_cropped else 'scale'}.get(type_name(part))
        if key and _as_pair(part.get(key)) in old_sizes:
            part[key] = pair
    if 'crop_size' in config:
        config.crop_size = pair
    if preprocessor:
        preprocessor['size'] = pair
        preprocessor.pop('size_divisor', None)  # mmseg takes only one of the two
    if test_cfg := model.get('test_cfg'):
        test_cfg.stride = (size - size // 4,) * 2
        if 'crop_size' in test_cfg:
            test_cfg.crop_size = pair
