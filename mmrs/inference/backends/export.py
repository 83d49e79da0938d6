"""Exporting a segmentor to ONNX, and reading such a file back with its model card."""

import inspect
import io
import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from types import ModuleType

import torch
from torch import nn

from ...checkpoints.card import ModelCard
from ...checkpoints.format import FORMAT_VERSION
from ...common.device.compute import Compute
from ...common.env import import_extra
from ...common.errors import InputError, first_line, require_readable_version
from ...common.files import atomic_path

INPUT_NAME, OUTPUT_NAME, CORES_NAME = 'image', 'probabilities', 'cores'
GRAPH_VERSION = 4  # increase it when a network's computation changes, to invalidate cached graphs
_OPSET = 17
_USE_TORCH = 'Keep it as a .pth, and run it on torch.'


def import_onnx(name: str) -> ModuleType:
    return import_extra(name, 'ONNX files', 'onnx onnxruntime')


def _deepness_metadata(card: ModelCard) -> dict[str, object]:
    """Return the metadata for QGIS's Deepness plug-in. Deepness divides pixels by 255, which this std undoes."""
    settings: dict[str, object] = {
        'model_type': 'Segmentor',
        'class_names': {str(index): name for index, name in enumerate(card.classes)},
        'tile_size': card.window[0],
        'tiles_overlap': round(100 * card.overlap[0] / card.window[0]),
        'standardization_mean': [0.0] * len(card.bands),
        'standardization_std': [1 / 255] * len(card.bands),
        'seg_thresh': 0.0,  # by default, a pixel whose best class has under 0.5 would become class 0
    }
    if card.resolution:
        settings['resolution'] = round(100 * card.resolution, 4)  # in centimetres
    return settings


def tracing_options() -> dict[str, bool]:
    """Return the arguments of ``torch.onnx.export`` that choose tracing, which every supported torch has."""
    return {'dynamo': False} if 'dynamo' in inspect.signature(torch.onnx.export).parameters else {}


def trace_onnx(segmentor: nn.Module, card: ModelCard, window: Sequence[int]) -> bytes:
    """Trace a segmentor that is on the CPU, and return the serialised graph. Its layers are fused in place."""
    # Imported here, since they import mmseg, which is slow and not needed for a cached graph.
    from ...models.layers.ssdt import SD
    from .fusion import fuse_for_inference
    from .torch_backend import ProbabilityNetwork

    import_onnx('onnx')
    if any(isinstance(module, SD) and module.clustering == 'agnes' for module in segmentor.modules()):
        raise InputError(f'This model clusters with AGNES, which cannot be exported to ONNX. {_USE_TORCH}')
    network = ProbabilityNetwork(fuse_for_inference(segmentor), card, Compute(torch.device('cpu')))
    buffer, outputs = io.BytesIO(), [OUTPUT_NAME, CORES_NAME] if card.objects else [OUTPUT_NAME]
    try:
        with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter('ignore')
            torch.onnx.export(
                network,
                (torch.zeros(1, len(card.bands), *window),),
                buffer,  # type: ignore[arg-type]
                input_names=[INPUT_NAME],
                output_names=outputs,
                dynamic_axes={name: {0: 'batch'} for name in (INPUT_NAME, *outputs)},
                opset_version=_OPSET,
                **tracing_options(),  # type: ignore[arg-type]
            )
    except RuntimeError as error:
        raise InputError(f'This model cannot be exported to ONNX ({first_line(error)}). {_USE_TORCH}') from error
    return buffer.getvalue()


def write_onnx(serialised: bytes, card: ModelCard, path: Path) -> None:
    """Write a traced graph to a file, with the model card in its metadata."""
    onnx = import_onnx('onnx')
    graph = onnx.load_from_string(serialised)
    # Tracing leaves these sizes symbolic, but Deepness needs the number of classes as a number.
    for output in graph.graph.output:
        shape = ['batch', len(card.classes) if output.name == OUTPUT_NAME else 1, *card.window]
        output.CopyFrom(onnx.helper.make_tensor_value_info(output.name, output.type.tensor_type.elem_type, shape))
    metadata = {
        'format_version': FORMAT_VERSION,
        'classes': card.classes,
        'card': asdict(card),
        **_deepness_metadata(card),
    }
    onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    with atomic_path(path) as scratch:
        scratch.write_bytes(graph.SerializeToString())


def read_onnx(path: Path) -> tuple[bytes, ModelCard]:
    if not path.is_file():
        raise InputError(f'{path}: no such file. Check the path.')
    onnx, content = import_onnx('onnx'), path.read_bytes()
    try:
        metadata = {item.key: item.value for item in onnx.load_from_string(content).metadata_props}
        version, card = int(metadata['format_version']), ModelCard.from_dict(json.loads(metadata['card']))
    except Exception as error:
        raise InputError(
            f'{path} is damaged, or not from `mmrs export` ({first_line(error)}). Export it again.'
        ) from error
    require_readable_version(path, version, FORMAT_VERSION)
    return content, card
