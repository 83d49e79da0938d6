"""Writing and reading checkpoints that hold tensors and plain data only."""

import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..common.errors import InputError, format_list, require_readable_version
from ..common.files import PathLike, atomic_path
from ..common.safe_load import DamagedFileError, embedded_config, extract_state_dict, load_torch_file

FORMAT_VERSION = 1


def to_plain_data(value: Any) -> Any:
    """Convert ``value`` to the types that ``torch.load(weights_only=True)`` accepts."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {to_plain_data(key): to_plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | range):
        items = [to_plain_data(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if value is None or type(value) in (bool, int, float, str):
        return value
    return getattr(value, '__name__', str(value))


def write_checkpoint(content: dict[str, Any], path: PathLike) -> None:
    try:
        with atomic_path(path) as scratch, scratch.open('wb') as file:
            torch.save(to_plain_data(content), file)
    except (OSError, RuntimeError) as error:
        # torch wraps the failed write in a RuntimeError of its own.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise OSError(
            f'{path} could not be saved ({getattr(cause, "strerror", cause)}). Earlier checkpoints are unharmed. '
            'Free some disk space and run the command again, with --resume if it is `mmrs train`.'
        ) from error


def _verify_checksums(path: PathLike) -> None:
    """Raise an error if a tensor is damaged. torch writes a checksum for each, but never reads it."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise DamagedFileError(
                    f'{path} is damaged: a checksum does not match. Copy it again, or use an earlier one.'
                )


@dataclass
class Checkpoint:
    """A checkpoint file that has been read, whether mmrs's or a stock one."""

    path: Path
    content: dict[str, Any]
    weights: dict[str, Tensor]
    meta: dict[str, Any]
    is_trusted: bool

    @classmethod
    def read(cls, path: PathLike, trust: bool = False) -> 'Checkpoint':
        content = load_torch_file(path, trust)
        meta = content['meta'] if isinstance(content.get('meta'), dict) else {}
        require_readable_version(path, meta.get('format_version', FORMAT_VERSION), FORMAT_VERSION)
        if 'format_version' in meta:
            _verify_checksums(path)
        return cls(Path(path), content, extract_state_dict(content, path), meta, trust)

    @property
    def config(self) -> dict[str, Any]:
        """The config that training stored as text, parsed on demand, since the weights are of use without it."""
        return embedded_config(self.content, self.path, self.is_trusted)

    def load_into(self, model: nn.Module, fine_tuning: bool = False) -> list[str]:
        """Load the weights into ``model``, and return the names of those for which there are none.

        Every weight that prediction uses must be there. For fine-tuning, half of them will do.
        """
        targets = model.state_dict()
        matching = {
            name: value
            for name, value in self.weights.items()
            if name in targets and value.shape == targets[name].shape
        }
        optional = ('auxiliary_head.',)
        missing = [name for name in targets if name not in matching and not name.endswith('num_batches_tracked')]
        required = [name for name in missing if not name.startswith(optional)]
        unexpected = [
            name
            for name in self.weights
            if name not in targets
            and not name.startswith((*optional, 'data_preprocessor.'))
            and not name.endswith(('num_batches_tracked', 'relative_position_index'))
        ]
        is_another_model = len(required) > len(targets) / 2 if fine_tuning else bool(required or unexpected)
        if is_another_model:
            details = [
                f'{name} is {tuple(self.weights[name].shape)}, not {tuple(targets[name].shape)}'
                if name in self.weights
                else f'{name} is missing'
                for name in required
            ] + [f'{name} is not in the model' for name in unexpected]
            raise InputError(
                f'{self.path} is from another model than the config describes: {format_list(details, 3)}. '
                'Use the config that it was trained with; training saves a copy in its work folder.'
            )
        # Without the metadata of a state dict, some of mmseg's modules would take it for an old layout.
        targets.update(matching)
        model.load_state_dict(targets)
        return missing


def list_checkpoints(folder: PathLike) -> list[Path]:
    """List a folder's ``iter_N.pth`` and ``epoch_N.pth``, the newest first."""
    numbered = {
        path: match
        for path in Path(folder).glob('*.pth')
        if (match := re.fullmatch(r'(?:iter|epoch)_(\d+)', path.stem))
    }
    return sorted(numbered, key=lambda path: -int(numbered[path][1]))
