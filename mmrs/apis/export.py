"""Exporting a checkpoint for others."""

from dataclasses import asdict, replace
from pathlib import Path

from ..checkpoints.builder import restore_segmentor
from ..checkpoints.format import FORMAT_VERSION, Checkpoint, write_checkpoint
from ..common.errors import InputError
from ..common.files import PathLike, check_overwrite
from ..inference.backends.export import write_onnx
from ..inference.backends.tracing import traced
from ..version import __version__


def export_model(
    checkpoint: PathLike,
    out: PathLike,
    *,
    window: int | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    trust_checkpoint: bool = False,
) -> Path:
    """Write an ``.onnx``, or a slim ``.pth`` with no optimiser and no paths. ``window`` replaces the model's own."""
    out = Path(out)
    if out.suffix.lower() not in ('.onnx', '.pth'):
        raise InputError(f'--out {out} must end in .onnx or .pth.')
    check_overwrite(out, overwrite)
    source = Checkpoint.read(checkpoint, trust_checkpoint)
    segmentor, card, settings = restore_segmentor(source, config)
    if window:
        card = replace(card, window=[window] * 2, overlap=[window // 4] * 2)
    if out.suffix.lower() == '.onnx':
        write_onnx(traced(segmentor, card, card.window), card, out)
        return out
    meta = {
        'format_version': FORMAT_VERSION,
        'mmrs_version': __version__,
        'dataset_meta': {'classes': tuple(card.classes), 'palette': card.palette},
        'model': settings,
        'card': asdict(card),
    }
    write_checkpoint({'meta': meta, 'state_dict': source.weights}, out)
    return out
