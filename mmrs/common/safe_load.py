"""Reading checkpoints without running code from them.

torch.load can call any function that a pickle refers to, and mmengine executes the embedded config. Here both are read
as plain data.
"""

import ast
import codecs
import os
import pickle
import re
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

from .advice import advise
from .errors import InputError, first_line
from .files import PathLike
from .private_torch import tensor_rebuilders

# Early OpenMMLab releases stored the source of each config file, under a line with its path.
_PATH_LINE = re.compile(r'^[^=#()\'"\n]*\.py\r?$', re.MULTILINE)
_HARMLESS_CALLS = {'dict', 'list', 'tuple', 'range', 'len', 'int', 'float', 'str', 'min', 'max', 'sum', 'round'}
_CODE = (ast.Import, ast.ImportFrom, ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)
_MAX_RANGE = 4096
_ZIP_MAGIC, _LEGACY_TORCH_MAGIC = b'PK\x03\x04', b'\x80\x02\x8a\x0a'
TRUST_VARIABLE = 'MMRS_TRUST_CHECKPOINT'
_trusting = ContextVar('trusting', default=False)


def _advise_trust() -> str:
    variable = f'set {TRUST_VARIABLE}=1'
    return advise(f"pass --trust-checkpoint (with mmseg's own tools, {variable})", variable)


def _config_is_code_error(source: PathLike, reason: str) -> InputError:
    return InputError(
        f'{source} was refused: its embedded config is code, not plain data ({reason}), and mmrs '
        f'never runs it. If you trust its source, {_advise_trust()}{advise(", and give its config as --config")}.'
    )


def _parse_source(text: object) -> ast.Module:
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # backslashes in Windows paths are invalid escape sequences
        return ast.parse(_PATH_LINE.sub('', str(text)))


def reject_code(text: object, source: PathLike) -> None:
    """Raise if a checkpoint's config contains code. mmrs never runs it, but the next tool to open the file might.

    Text that does not parse is accepted, since the caller may need only the weights.
    """
    try:
        tree = _parse_source(text)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return  # nothing could run it
    for node in ast.walk(tree):
        is_call = isinstance(node, ast.Call) and getattr(node.func, 'id', None) not in _HARMLESS_CALLS
        if is_call or isinstance(node, _CODE):
            raise _config_is_code_error(source, ast.unparse(node).splitlines()[0][:60])


def _eval_literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == 'dict':
        keywords = {keyword.arg: _eval_literal(keyword.value) for keyword in node.keywords}
        return {**dict(*map(_eval_literal, node.args)), **keywords}
    if isinstance(node, ast.Dict):
        return {
            _eval_literal(key): _eval_literal(value) for key, value in zip(node.keys, node.values, strict=True) if key
        }
    if isinstance(node, ast.List | ast.Tuple):
        items = [_eval_literal(item) for item in node.elts]
        return items if isinstance(node, ast.List) else tuple(items)
    if isinstance(node, ast.Name) and node.id in ('inf', 'nan'):
        return float(node.id)
    if isinstance(node, ast.Call) and getattr(node.func, 'id', None) == 'range':  # mmseg 0.x's gpu_ids
        numbers = range(*map(_eval_literal, node.args))
        if not numbers[_MAX_RANGE:]:
            return list(numbers)
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f'line {node.lineno} has {ast.unparse(node)}') from None


def parse_config_text(text: object, source: PathLike) -> dict[str, Any]:
    """Parse the config that mmengine dumps into a checkpoint: only assignments of literals and ``dict(...)``."""
    values = {}
    try:
        for statement in _parse_source(text).body:
            if not (isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name)):
                raise ValueError(f'line {statement.lineno} is not an assignment')
            values[statement.targets[0].id] = _eval_literal(statement.value)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise _config_is_code_error(source, first_line(error)[:60]) from None
    return values


class DamagedFileError(InputError):
    """A file that is truncated or is not a checkpoint, as opposed to being unsafe."""


class _UnsafeError(Exception):
    """A refusal to load something outside the allow-list. The message is the name of that thing."""


class _TarError(Exception):
    """A refusal to load a file in the tar format of PyTorch's first releases."""


class _Placeholder:
    """A stand-in for an object that mmrs has no use for, such as mmengine's log history."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.args = args

    def __setstate__(self, state: Any) -> None:
        pass


def _numpy_scalar(dtype: _Placeholder, data: bytes) -> Any:
    return np.frombuffer(data, dtype.args[0])[0].item()


# The allow-list: functions that a pickle may call, containers that it may build, and objects that become placeholders.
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
_PLACEHOLDERS = {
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
    """An unpickler of tensors and plain data. It imports nothing, whatever the pickle refers to."""

    def find_class(self, module: str, name: str) -> Any:
        full_name = f'{module}.{name}'.replace('__builtin__.', 'builtins.')
        if full_name in _CONTAINERS:
            return _CONTAINERS[full_name]
        # A pickle can set attributes on what it is given, so it gets throw-away objects.
        if full_name in _FUNCTIONS:
            return partial(_FUNCTIONS[full_name])
        if full_name in _PLACEHOLDERS or full_name.startswith('mmengine.logging.history_buffer.HistoryBuffer.'):
            return type('Inert', (_Placeholder,), {})
        if module == 'torch' and isinstance(vars(torch).get(name), torch.dtype):
            return vars(torch)[name]
        raise _UnsafeError(full_name)


def _load_with_allow_list(file: IO[bytes], **kwargs: Any) -> Any:
    return _AllowListUnpickler(file, **kwargs).load()


def _refuse_other_formats(path: Path, header: bytes) -> None:
    """Refuse TorchScript and tar files, which torch.load hands to loaders that ignore the allow-list."""
    if header.startswith(_ZIP_MAGIC):
        with zipfile.ZipFile(path) as archive:
            if any(name.lower().endswith('constants.pkl') for name in archive.namelist()):
                raise _UnsafeError('a TorchScript program')
    elif tarfile.is_tarfile(path):
        with tarfile.open(path) as tar:
            raise _TarError if 'storages' in tar.getnames() else ValueError('it is an archive; unpack it first')
    elif header.startswith(b'version https://git-lfs'):
        raise ValueError('it is a Git LFS pointer, which `git lfs pull` replaces with the file')
    elif not header.startswith(_LEGACY_TORCH_MAGIC):
        raise ValueError('it does not start like a file from torch.save or safetensors')


def _read_header(path: Path) -> bytes:
    with path.open('rb') as file:
        return file.read(tarfile.BLOCKSIZE)


def is_safetensors(path: Path) -> bool:
    """Tell by a file's content whether it is in the safetensors format. In the hub's cache, files have no suffix."""
    return _read_header(path)[5:9] == b'\0\0\0{'  # a 64-bit length, then JSON


def _read_file(path: Path, trust: bool) -> Any:
    if is_safetensors(path):
        from safetensors.torch import load_file

        return load_file(path)
    with path.open('rb') as file:  # given a name, torch.load would choose the format by its suffix
        if trust:
            return torch.load(file, map_location='cpu', weights_only=False)
        _refuse_other_formats(path, _read_header(path))
        restricted = types.SimpleNamespace(
            __name__='restricted', Unpickler=_AllowListUnpickler, load=_load_with_allow_list
        )
        return torch.load(file, map_location='cpu', pickle_module=restricted, weights_only=False)


@contextmanager
def trust_checkpoints(trust: bool) -> Iterator[None]:
    """Apply ``--trust-checkpoint`` to every load in the block, such as those deep inside a runner."""
    token = _trusting.set(trust)
    try:
        yield
    finally:
        _trusting.reset(token)


def is_trusted(trust: bool) -> bool:
    return trust or _trusting.get() or os.environ.get(TRUST_VARIABLE) == '1'


def load_torch_file(path: PathLike, trust: bool = False) -> dict[str, Any]:
    """Read a checkpoint onto the CPU. Unless it is trusted, it may hold only tensors and plain data."""
    if not Path(path).is_file():
        raise InputError(f'{path}: no such checkpoint file. Check the path.')
    try:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')
            content = _read_file(Path(path), is_trusted(trust))
    except _UnsafeError as error:
        raise InputError(
            f'{path} was refused: it holds {error}, which could run code when loaded. If you trust '
            f'its source, {_advise_trust()}.'
        ) from None
    except _TarError:
        raise InputError(
            f"{path} was refused: it is in PyTorch's old tar format, as torchvision's first weights are, and reading "
            "that can run code. Use a newer copy, such as hf://timm/resnet50.tv_in1k for torchvision's ResNet-50, "
            f'or set {TRUST_VARIABLE}=1 if you trust its source.'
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
        for text in _get_config_texts(content):
            reject_code(text, path)
    return content


def _get_config_texts(content: dict[str, Any]) -> list[object]:
    meta = content['meta'] if isinstance(content.get('meta'), dict) else {}
    return [meta.get('config', ''), meta.get('cfg', '')]


def embedded_config(content: dict[str, Any], source: PathLike, trust: bool) -> dict[str, Any]:
    """Return the config that a checkpoint was trained with, or an empty dict."""
    config: dict[str, Any] = {}
    for text in _get_config_texts(content):
        try:
            config.update(parse_config_text(text, source))
        except InputError:
            if not is_trusted(trust):
                raise
    return config


def extract_state_dict(content: dict[str, Any], source: PathLike) -> dict[str, torch.Tensor]:
    """Return a checkpoint's state dict, from its top level or one of the usual keys, without DDP's prefix."""
    for key in ('state_dict', 'model', 'state_dict_ema', 'model_ema', 'model_state_dict', 'teacher'):
        if isinstance(content.get(key), dict):
            content = content[key]
            break
    weights = {
        str(name).removeprefix('module.'): value for name, value in content.items() if isinstance(value, torch.Tensor)
    }
    if not weights:
        raise DamagedFileError(f'{source} holds no weights. Give a checkpoint that training saved.')
    return weights
