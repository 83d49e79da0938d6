"""Writing a model as ONNX, and reading its card back."""

import json
from dataclasses import asdict
from pathlib import Path
from types import ModuleType

from ...checkpoints.card import ModelCard
from ...checkpoints.format import FORMAT_VERSION
from ...common.env import import_extra
from ...common.errors import InputError, first_line, require_readable_version
from ...common.files import atomic_path

INPUT_NAME, OUTPUT_NAME = 'image', 'probabilities'
GRAPH_VERSION = 2  # raise it when a network computes something else, so that cached graphs are not used


def import_onnx(name: str) -> ModuleType:
    return import_extra(name, 'ONNX files', 'onnx onnxruntime')


def _for_deepness(card: ModelCard) -> dict[str, object]:
    """What QGIS's Deepness plug-in reads. It divides pixels by 255, which this deviation undoes."""
    settings: dict[str, object] = {
        'model_type': 'Segmentor',
        'class_names': {str(number): name for number, name in enumerate(card.classes)},
        'tile_size': card.window[0],
        'tiles_overlap': round(100 * card.overlap[0] / card.window[0]),
        'standardization_mean': [0.0] * len(card.bands),
        'standardization_std': [1 / 255] * len(card.bands),
    }
    if card.resolution:
        settings['resolution'] = round(100 * card.resolution, 4)
    return settings


def write_onnx(traced: bytes, card: ModelCard, path: Path) -> None:
    """Raw values (batch, bands, window) in, probabilities out. The card goes into the metadata."""
    onnx = import_onnx('onnx')
    graph = onnx.load_from_string(traced)
    metadata = {'format_version': FORMAT_VERSION, 'classes': card.classes, 'card': asdict(card), **_for_deepness(card)}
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
