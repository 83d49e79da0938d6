"""Writing a model as ONNX."""

import inspect
import io
import json
import warnings
from dataclasses import asdict
from pathlib import Path
from types import ModuleType

import torch
from torch import nn

from ..checkpoints.card import ModelCard
from ..checkpoints.format import FORMAT_VERSION
from ..common.devices import Compute
from ..common.errors import InputError, first_line
from ..common.extras import import_extra
from ..common.files import atomic_path
from .folding import fold_for_inference
from .network import ProbabilityNetwork

INPUT_NAME, OUTPUT_NAME = 'image', 'probabilities'
_OPSET = 17


def import_onnx(name: str) -> ModuleType:
    return import_extra(name, 'ONNX files', 'onnx onnxruntime')


def _traced(network: nn.Module, card: ModelCard) -> bytes:
    # The tracing exporter is the one that every supported torch has.
    options = {'dynamo': False} if 'dynamo' in inspect.signature(torch.onnx.export).parameters else {}
    buffer = io.BytesIO()
    try:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter('ignore')
            torch.onnx.export(
                network,
                (torch.zeros(1, len(card.bands), *card.window),),
                buffer,  # type: ignore[arg-type]
                input_names=[INPUT_NAME],
                output_names=[OUTPUT_NAME],
                dynamic_axes={INPUT_NAME: {0: 'batch'}, OUTPUT_NAME: {0: 'batch'}},
                opset_version=_OPSET,
                **options,  # type: ignore[arg-type]
            )
    except RuntimeError as error:
        raise InputError(f'This model has no ONNX form ({first_line(error)}). Export a .pth instead.') from error
    return buffer.getvalue()


def write_onnx(segmentor: nn.Module, card: ModelCard, path: Path) -> None:
    """Raw values (batch, bands, window) in, probabilities out. The card goes into the metadata."""
    onnx = import_onnx('onnx')
    network = ProbabilityNetwork(fold_for_inference(segmentor), card, Compute(torch.device('cpu')))
    graph = onnx.load_from_string(_traced(network, card))
    metadata = {'format_version': FORMAT_VERSION, 'classes': card.classes, 'card': asdict(card)}
    onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    with atomic_path(path) as scratch:
        scratch.write_bytes(graph.SerializeToString())
