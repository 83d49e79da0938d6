"""Reading torch files without running code from them."""

import codecs
import os
import pickle
import tarfile
import types
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .config_text import parse_config_text, refuse_code
from .errors import InputError, first_line
from .files import PathLike
from .private_torch import tensor_rebuilders

TRUST_VARIABLE = 'MMRS_TRUST_CHECKPOINT'
_trusting = ContextVar('trusting', default=False)


class DamagedFileError(InputError):
    """The file is cut short or is no torch file, as opposed to being unsafe."""


class _UnsafeError(Exception):
    pass


class _Inert:
    """Takes the place of an object that mmrs has no use for, such as mmengine's log history."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.args = args

    def __setstate__(self, state: Any) -> None:
        pass


def _numpy_scalar(dtype: _Inert, data: bytes) -> Any:
    return np.frombuffer(data, dtype.args[0])[0].item()


_FUNCTIONS: dict[str, Any] = {
    '_codecs.encode': lambda text, _: codecs.latin_1_encode(text)[0],
    'numpy.core.multiarray.scalar': _numpy_scalar,
    'numpy._core.multiarray.scalar': _numpy_scalar,
    **tensor_rebuilders(),
}
_CONTAINERS: dict[str, Any] = {
    'collections.OrderedDict': OrderedDict,
    'collections.Counter': dict,
    'builtins.set': set,
    'torch.Size': torch.Size,
}
_INERT = {
    'argparse.Namespace',
    'builtins.bytes',
    'builtins.getattr',
    'mmengine.logging.history_buffer.HistoryBuffer',
    'numpy.core.multiarray._reconstruct',
    'numpy._core.multiarray._reconstruct',
    'numpy.dtype',
    'numpy.ndarray',
}


class _AllowListUnpickler(pickle.Unpickler):
    """Rebuilds tensors and plain data. It imports nothing, whatever the file names."""

    def find_class(self, module: str, name: str) -> Any:
        full_name = f'{module}.{name}'.replace('__builtin__.', 'builtins.')
        if full_name in _CONTAINERS:
            return _CONTAINERS[full_name]
        # A pickle can set attributes on what it is given, so it gets throw-away objects.
        if full_name in _FUNCTIONS:
            return partial(_FUNCTIONS[full_name])
        if full_name in _INERT or full_name.startswith('mmengine.logging.history_buffer.HistoryBuffer.'):
            return type('Inert', (_Inert,), {})
        if module == 'torch' and isinstance(vars(torch).get(name), torch.dtype):
            return vars(torch)[name]
        raise _UnsafeError(full_name)


def _load_with_allow_list(file: IO[bytes], **kwargs: Any) -> Any:
    return _AllowListUnpickler(file, **kwargs).load()


def _refuse_other_containers(path: Path) -> None:
    """torch.load hands TorchScript and tar files to loaders that the allow-list does not govern."""
    with path.open('rb') as file:
        header = file.read(tarfile.BLOCKSIZE)
    if header.startswith(b'PK\x03\x04'):
        with zipfile.ZipFile(path) as archive:
            if any(name.lower().endswith('constants.pkl') for name in archive.namelist()):
                raise _UnsafeError('a TorchScript program')
    elif not header.startswith(b'\x80\x02\x8a\x0a') or tarfile.is_tarfile(path):
        raise ValueError('it does not start like a file from torch.save')


def _read(path: Path, trust: bool) -> Any:
    if path.suffix.lower() == '.safetensors':
        from safetensors.torch import load_file

        return load_file(path)
    if trust:
        return torch.load(path, map_location='cpu', weights_only=False)
    _refuse_other_containers(path)
    restricted = types.SimpleNamespace(__name__='restricted', Unpickler=_AllowListUnpickler, load=_load_with_allow_list)
    return torch.load(path, map_location='cpu', pickle_module=restricted, weights_only=False)


@contextmanager
def trusting(trust: bool) -> Iterator[None]:
    """The user's flag, for the loads that happen deep inside a runner."""
    token = _trusting.set(trust)
    try:
        yield
    finally:
        _trusting.reset(token)


def is_trusted(trust: bool) -> bool:
    return trust or _trusting.get() or os.environ.get(TRUST_VARIABLE) == '1'


def load_torch_file(path: PathLike, trust: bool = False) -> dict[str, Any]:
    """Read a checkpoint onto the CPU. Only with ``trust`` may it hold more than tensors and data."""
    if not Path(path).is_file():
        raise InputError(f'{path}: no such checkpoint file. Check the path.')
    try:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')
            content = _read(Path(path), is_trusted(trust))
    except _UnsafeError as error:
        raise InputError(
            f'{path} was refused: it holds {error}, which could run code when loaded. If you trust '
            f"its source, pass --trust-checkpoint (with mmseg's own tools, set {TRUST_VARIABLE}=1)."
        ) from None
    except ModuleNotFoundError as error:
        raise InputError(f'{path} needs the package {error.name}. Install it with pip.') from error
    except PermissionError:
        raise
    except Exception as error:
        raise DamagedFileError(
            f'{path} is damaged, truncated or not a checkpoint ({first_line(error)}). '
            'Copy or download it again, or use an earlier one.'
        ) from error
    if not isinstance(content, dict):
        raise DamagedFileError(f'{path} is not a checkpoint: it holds no dictionary of weights.')
    if not is_trusted(trust):
        for text in _config_texts(content):
            refuse_code(text, path)
    return content


def _config_texts(content: dict[str, Any]) -> list[object]:
    meta = content['meta'] if isinstance(content.get('meta'), dict) else {}
    return [meta.get('config', ''), meta.get('cfg', '')]


def embedded_config(content: dict[str, Any], source: PathLike, trust: bool) -> dict[str, Any]:
    """The config that a checkpoint was trained with, or nothing."""
    config: dict[str, Any] = {}
    for text in _config_texts(content):
        try:
            config.update(parse_config_text(text, source))
        except InputError:
            if not is_trusted(trust):
                raise
    return config


def weights_in(content: dict[str, Any], source: PathLike) -> dict[str, torch.Tensor]:
    """The named tensors of a checkpoint, under whichever of the usual keys it keeps them."""
    for key in ('state_dict', 'model', 'state_dict_ema', 'model_ema'):
        if isinstance(content.get(key), dict):
            content = content[key]
            break
    weights = {
        str(name).removeprefix('module.'): value for name, value in content.items() if isinstance(value, torch.Tensor)
    }
    if not weights:
        raise DamagedFileError(f'{source} holds no weights. Give a checkpoint that training saved.')
    return weights
