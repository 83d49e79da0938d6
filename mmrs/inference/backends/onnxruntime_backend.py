"""Running an ONNX graph on ONNX Runtime."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.device.compute import gpu_index
from ...common.errors import InputError, logger
from .base import num_streams
from .cache import OnnxGraphs, SizeCache
from .export import INPUT_NAME, import_onnx

_CPU, _CUDA = 'CPUExecutionProvider', 'CUDAExecutionProvider'
_NO_CUDA = (
    'ONNX Runtime could not start CUDA. Its CUDA and cuDNN libraries may be missing, or too new for the driver: '
    'run pip install "onnxruntime-gpu[cuda,cudnn]"'
)


def _import_runtime() -> Any:
    runtime = import_onnx('onnxruntime')
    if os.environ.get('ORT_DISABLE_TELEMETRY') != '0':
        runtime.disable_telemetry_events()  # the variable came too late if the runtime was imported before mmrs
    return runtime


def _prepare_cuda(runtime: Any, index: int) -> dict[str, int]:
    """Load pip's CUDA and cuDNN libraries, which the runtime does not find by itself. Return the provider's options."""
    if hasattr(runtime, 'preload_dlls'):  # from 1.21 on
        runtime.preload_dlls()
    # TF32 is on by default. Before 1.18, the option is unknown, and would keep CUDA from starting.
    has_option = tuple(map(int, runtime.__version__.split('.')[:2])) >= (1, 18)
    return {'device_id': index, **({'use_tf32': 0} if has_option else {})}


def _wants_cuda(runtime: Any, device: str | None) -> bool:
    has_cuda = _CUDA in runtime.get_available_providers()
    if device in (None, 'cpu'):
        return has_cuda and device is None
    if not (has_cuda and str(device).startswith('cuda')):
        raise InputError(f'This ONNX Runtime cannot use {device}. Pass --device cpu, or install onnxruntime-gpu.')
    return True


class OnnxRuntimeBackend:
    """The ONNX Runtime backend, in fp32 on a CPU or with CUDA."""

    device = torch.device('cpu')  # the runtime makes its own copies to a GPU

    def __init__(self, graphs: OnnxGraphs, window: tuple[int, int], device: str | None, threads: int) -> None:
        self._runtime, self._graphs, self._threads = _import_runtime(), graphs, threads
        self.has_fixed_window = graphs.has_fixed_window
        wants_cuda, index = _wants_cuda(self._runtime, device), gpu_index(device)
        self._providers = [(_CUDA, _prepare_cuda(self._runtime, index)), _CPU] if wants_cuda else [_CPU]
        self.num_requests = 0 if wants_cuda else num_streams(threads)
        self._sessions = SizeCache(self._create_session)

        # Where CUDA fails to load, the runtime silently falls back to the CPU.
        self.is_on_cpu = _CUDA not in self._sessions[window].get_providers()
        if wants_cuda and self.is_on_cpu:
            if device:
                raise InputError(f'The device {device} cannot be used: {_NO_CUDA}, or pass --device cpu.')
            logger.warning(f'Running on the CPU, because {_NO_CUDA}.')
        self.description = f'{"cpu" if self.is_on_cpu else f"cuda:{index}"} in fp32, with ONNX Runtime'

    def _create_session(self, size: tuple[int, int]) -> Any:
        options = self._runtime.SessionOptions()
        options.log_severity_level = 4  # only fatal errors
        # The calling threads compute too, so they count towards the total.
        options.intra_op_num_threads = self._threads - max(self.num_requests - 1, 0)
        # Idle threads must not spin, since the threads that read and write the scene need the cores.
        options.add_session_config_entry('session.intra_op.allow_spinning', '0')
        with self._graphs.load_errors():
            return self._runtime.InferenceSession(self._graphs.onnx(size), options, self._providers)

    def __call__(self, windows: Tensor) -> Tensor:
        session = self._sessions[windows.shape[2], windows.shape[3]]
        outputs = session.run(None, {INPUT_NAME: np.ascontiguousarray(windows.numpy())})
        return torch.from_numpy(np.concatenate(outputs, 1) if outputs[1:] else outputs[0])
