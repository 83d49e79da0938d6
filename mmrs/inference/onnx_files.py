"""Writing a network as ONNX, and running such a file on ONNX Runtime."""

import importlib
import inspect
import io
import json
import os
import warnings
from dataclasses import asdict
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, nn

from ..checkpoints.card import ModelCard
from ..checkpoints.format import FORMAT_VERSION
from ..common.errors import InputError, first_line, require_readable_version
from ..common.files import atomic_path
from ..ops.pooling import adaptive_average

_OPSET = 17


def _extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f'ONNX files need the package {name}. Run: pip install onnx onnxruntime') from error


class _ExportablePool(nn.AdaptiveAvgPool2d):
    def forward(self, x: Tensor) -> Tensor:
        return adaptive_average(x, nn.modules.utils._pair(self.output_size))


def write_onnx(network: nn.Module, card: ModelCard, path: Path) -> None:
    """Raw values (batch, bands, window) in, probabilities out. The card goes into the metadata."""
    onnx = _extra('onnx')
    for module in network.modules():
        if type(module) is nn.AdaptiveAvgPool2d:
            module.__class__ = _ExportablePool
    # The tracing exporter is the one that every supported torch has.
    options = {'dynamo': False} if 'dynamo' in inspect.signature(torch.onnx.export).parameters else {}
    names, buffer = ('image', 'probabilities'), io.BytesIO()
    try:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter('ignore')
            torch.onnx.export(
                network,
                (torch.zeros(1, len(card.bands), *card.window),),
                buffer,  # type: ignore[arg-type]
                input_names=names[:1],
                output_names=names[1:],
                dynamic_axes={name: {0: 'batch'} for name in names},
                opset_version=_OPSET,
                **options,  # type: ignore[arg-type]
            )
    except RuntimeError as error:
        raise InputError(f'This model has no ONNX form ({first_line(error)}). Export a .pth instead.') from error
    graph = onnx.load_from_string(buffer.getvalue())
    metadata = {'format_version': FORMAT_VERSION, 'classes': card.classes, 'card': asdict(card)}
    onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    with atomic_path(path) as scratch:
        scratch.write_bytes(graph.SerializeToString())


class OnnxNetwork:
    """A file that :func:`write_onnx` wrote. Its window is fixed."""

    def __init__(self, path: Path, device: str | None) -> None:
        runtime = _extra('onnxruntime')
        if not path.is_file():
            raise InputError(f'{path}: no such file. Check the path.')
        options = runtime.SessionOptions()
        options.log_severity_level = 4
        options.add_session_config_entry(
            'session.intra_op.allow_spinning', '0'
        )  # the reader and writer need the cores too
        has_cuda = 'CUDAExecutionProvider' in runtime.get_available_providers()
        if device not in (None, 'cpu') and not (has_cuda and str(device).startswith('cuda')):
            raise InputError(f'This ONNX Runtime cannot use {device}. Pass --device cpu, or install onnxruntime-gpu.')
        index = str(device or '').partition(':')[2] or os.environ.get('LOCAL_RANK', '0')
        providers = [('CUDAExecutionProvider', {'device_id': index})] * (has_cuda and device != 'cpu')
        try:
            self._session = runtime.InferenceSession(path.read_bytes(), options, [*providers, 'CPUExecutionProvider'])
            metadata = self._session.get_modelmeta().custom_metadata_map
            version, self.card = int(metadata['format_version']), ModelCard.from_dict(json.loads(metadata['card']))
        except Exception as error:
            raise InputError(
                f'{path} is damaged, or not from `mmrs export` ({first_line(error)}). Export it again.'
            ) from error
        require_readable_version(path, version, FORMAT_VERSION)

    def __call__(self, windows: Tensor) -> Tensor:
        return torch.from_numpy(self._session.run(None, {'image': np.ascontiguousarray(windows.numpy())})[0])
