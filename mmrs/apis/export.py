"""Exporting a checkpoint for sharing or deployment."""

from dataclasses import asdict, replace
from pathlib import Path

from ..checkpoints.builder import restore_segmentor
from ..checkpoints.card import warn_of_skipped_steps
from ..checkpoints.format import FORMAT_VERSION, Checkpoint, write_checkpoint
from ..common.errors import InputError
from ..common.files import PathLike, check_overwrite
from ..common.locks import lock_file
from ..common.public import public
from ..inference.backends.export import trace_onnx, write_onnx
from ..inference.card_text import add_scores
from ..inference.hub import locate_model
from ..version import __version__


@public
def export_model(
    checkpoint: PathLike,
    out: PathLike,
    *,
    window: int | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    trust_checkpoint: bool = False,
) -> Path:
    """Export a checkpoint as ONNX, or as a slim ``.pth`` without the optimiser's state or any path.

    If ``mmrs test`` has scored this checkpoint in its folder, the scores go into the model's card.

    Args:
        checkpoint: A ``.pth`` from training or from ``mmrs fit``.
        out: The file to write. Its suffix, ``.onnx`` or ``.pth``, chooses the format.
        window: The side of the sliding window in pixels, in place of the model's. An ONNX file is fixed to it.
        config: A config file to build the network from, as for :func:`mmrs.load_model`.
        overwrite: Replace ``out`` if it exists.
        trust_checkpoint: Unpickle a file that the allow-list refuses. The file can then run code.

    Returns:
        ``out``, as a path.

    Raises:
        InputError: If the checkpoint cannot be loaded or exported, or ``out`` exists.

    Example:
        >>> from mmrs.apis import export_model
        >>> export_model('model.pth', 'model.onnx').name
        'model.onnx'
    """
    out = Path(out)
    if out.suffix.lower() not in ('.onnx', '.pth'):
        raise InputError(f'--out {out} must end in .onnx or .pth.')
    with lock_file(out):
        check_overwrite(out, overwrite)
        _export(checkpoint, out, window, config, trust_checkpoint)
    return out


def _export(
    checkpoint: PathLike, out: Path, window: int | None, config: PathLike | None, trust_checkpoint: bool
) -> None:
    source = Checkpoint.read(locate_model(checkpoint), trust_checkpoint)
    segmentor, card, model_cfg = restore_segmentor(source, config)
    card = add_scores(card, source.path)
    if out.suffix.lower() == '.onnx':  # a .pth keeps them in its card, and says so when it predicts
        warn_of_skipped_steps(card.skipped_steps, checkpoint)
    if window:
        card = replace(card, window=[window] * 2, overlap=[window // 4] * 2)
    if out.suffix.lower() == '.onnx':
        write_onnx(trace_onnx(segmentor, card, card.window), card, out)
        return
    meta = {
        'format_version': FORMAT_VERSION,
        'mmrs_version': __version__,
        'dataset_meta': {'classes': tuple(card.classes), 'palette': card.palette},
        'model': model_cfg,
        'card': asdict(card),
    }
    write_checkpoint({'meta': meta, 'state_dict': source.weights}, out)
