"""Running an exported file on ONNX Runtime."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...checkpoints.card import ModelCard
from ...checkpoints.format import FORMAT_VERSION
from ...common.cores import usable_threads
from ...common.devices import card_index
from ...common.errors import InputError, first_line, logger, require_readable_version
from ..onnx_files import INPUT_NAME, import_onnx

_CPU, _CUDA = 'CPUExecutionProvider', 'CUDAExecutionProvider'
_NO_CUDA = (
    'ONNX Runtime could not start CUDA. Its CUDA and cuDNN libraries may be missing, or too new for the driver: '
    'run pip install "onnxruntime-gpu[cuda,cudnn]"'
)


def _session_options(runtime: Any) -> Any:
    options = runtime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = usable_threads(torch.get_num_threads())
    # The reader and the writer need the cores too.
    options.add_session_config_entry('session.intra_op.allow_spinning', '0')
    return options


def _wants_cuda(runtime: Any, device: str | None) -> bool:
    has_cuda = _CUDA in runtime.get_available_providers()
    if device in (None, 'cpu'):
        return has_cuda and device is None
    if not (has_cuda and str(device).startswith('cuda')):
        raise InputError(f'This ONNX Runtime cannot use {device}. Pass --device cpu, or install onnxruntime-gpu.')
    return True


class OnnxEngine:
    """A file that :func:`~..onnx_files.write_onnx` wrote."""

    device = torch.device('cpu')  # the runtime makes its own copies to a card
    has_fixed_window = True

    def __init__(self, path: Path, device: str | None) -> None:
        runtime = import_onnx('onnxruntime')
        if not path.is_file():
            raise InputError(f'{path}: no such file. Check the path.')
        wants_cuda, index = _wants_cuda(runtime, device), card_index(device)
        providers = [(_CUDA, {'device_id': index}), _CPU] if wants_cuda else [_CPU]
        try:
            self._session = runtime.InferenceSession(path.read_bytes(), _session_options(runtime), providers)
            metadata = self._session.get_modelmeta().custom_metadata_map
            version, self.card = int(metadata['format_version']), ModelCard.from_dict(json.loads(metadata['card']))
        except Exception as error:
            raise InputError(
                f'{path} is damaged, or not from `mmrs export` ({first_line(error)}). Export it again.'
            ) from error
        require_readable_version(path, version, FORMAT_VERSION)

        # Where CUDA fails to load, the runtime takes the CPU without a word.
        has_cuda = _CUDA in self._session.get_providers()
        if wants_cuda and not has_cuda:
            if device:
                raise InputError(f'The device {device} cannot be used: {_NO_CUDA}, or pass --device cpu.')
            logger.warning(f'Running on the CPU, because {_NO_CUDA}.')
        self.description = f'{f"cuda:{index}" if has_cuda else "cpu"} in fp32, with ONNX Runtime'

    def __call__(self, windows: Tensor) -> Tensor:
        return torch.from_numpy(self._session.run(None, {INPUT_NAME: np.ascontiguousarray(windows.numpy())})[0])
