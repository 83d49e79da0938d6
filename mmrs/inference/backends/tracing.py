"""Turning a segmentor into an ONNX graph."""

import inspect
import io
import warnings
from collections.abc import Sequence

import torch
from torch import nn

from ...checkpoints.card import ModelCard
from ...common.device.compute import Compute
from ...common.errors import InputError, first_line
from ...models.layers.ssdt import SD
from .export import INPUT_NAME, OUTPUT_NAME, import_onnx
from .fusion import fuse_for_inference
from .torch_backend import ProbabilityNetwork

_OPSET = 17
_KEEP = 'Keep it as a .pth, and run it on torch.'


def traced(segmentor: nn.Module, card: ModelCard, window: Sequence[int]) -> bytes:
    """Of a segmentor on the CPU, which is folded for inference on the way."""
    import_onnx('onnx')
    if any(isinstance(module, SD) and module.clustering == 'agnes' for module in segmentor.modules()):
        raise InputError(f'This model clusters with AGNES, whose hundreds of merges have no ONNX form. {_KEEP}')
    network = ProbabilityNetwork(fuse_for_inference(segmentor), card, Compute(torch.device('cpu')))
    # The tracing exporter is the one that every supported torch has.
    options = {'dynamo': False} if 'dynamo' in inspect.signature(torch.onnx.export).parameters else {}
    buffer = io.BytesIO()
    try:
        with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter('ignore')
            torch.onnx.export(
                network,
                (torch.zeros(1, len(card.bands), *window),),
                buffer,  # type: ignore[arg-type]
                input_names=[INPUT_NAME],
                output_names=[OUTPUT_NAME],
                dynamic_axes={INPUT_NAME: {0: 'batch'}, OUTPUT_NAME: {0: 'batch'}},
                opset_version=_OPSET,
                **options,  # type: ignore[arg-type]
            )
    except RuntimeError as error:
        raise InputError(f'This model has no ONNX form ({first_line(error)}). {_KEEP}') from error
    return buffer.getvalue()
