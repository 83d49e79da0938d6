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

from ..common.errors import InputError, first_line, format_list, require_readable_version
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
    with atomic_path(path) as scratch, scratch.open('wb') as file:
        try:
            torch.save(to_plain_data(content), file)
        except RuntimeError as error:  # torch wraps a failed write in an error of its own
            raise OSError(
                f'{path} could not be saved ({first_line(error.__context__ or error)}). Check the disk.'
            ) from error


def _verify_checksums(path: PathLike) -> None:
    """Raise an error if a tensor is damaged. torch writes a checksum for each, but never verifies it."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise DamagedFileError(
                    f'{path} is damaged: a checksum does not match. Copy it again, or use an earlier checkpoint.'
                )


@dataclass
class Checkpoint:
    """A checkpoint file that has been read, saved by mmrs or by mmseg."""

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
        """The config that training stored as text, parsed lazily so that the weights load even if it cannot."""
        return embedded_config(self.content, self.path, self.is_trusted)

    def load_into(self, model: nn.Module, fine_tuning: bool = False) -> list[str]:
        """Load the weights into ``model``, and return the keys that are missing or have a different shape.

        Such keys, or unexpected ones, are an error, except in the auxiliary head. With ``fine_tuning``, it is an error
        only if more than half of the model's keys cannot be loaded.
        """
        state = model.state_dict()
        matching = {
            name: value for name, value in self.weights.items() if name in state and value.shape == state[name].shape
        }
        optional = ('auxiliary_head.',)
        missing = [name for name in state if name not in matching and not name.endswith('num_batches_tracked')]
        missing_required = [name for name in missing if not name.startswith(optional)]
        unexpected = [
            name
            for name in self.weights
            if name not in state
            and not name.startswith((*optional, 'data_preprocessor.'))
            and not name.endswith(('num_batches_tracked', 'relative_position_index'))
        ]
        is_mismatch = len(missing_required) > len(state) / 2 if fine_tuning else bool(missing_required or unexpected)
        if is_mismatch:
            details = [
                f'{name} is {tuple(self.weights[name].shape)}, not {tuple(state[name].shape)}'
                if name in self.weights
                else f'{name} is missing'
                for name in missing_required
            ] + [f'{name} is not in the model' for name in unexpected]
            remedy = 'Use the config that it was trained with; training saves a copy in its work folder.'
            if fine_tuning and not any(name.startswith('decode_head.') for name in self.weights):
                remedy = "It has no head, so give it in the backbone's init_cfg, with type='ImageNetWeights'."
            raise InputError(f'{self.path} does not match the model in the config: {format_list(details, 3)}. {remedy}')
        # Reuse the model's state dict for its _metadata, without which some of mmseg's modules assume an old layout.
        state.update(matching)
        model.load_state_dict(state)
        return missing


def list_checkpoints(folder: PathLike) -> list[Path]:
    """List a folder's ``iter_N.pth`` and ``epoch_N.pth``, the newest first."""
    numbered = {
        path: match
        for path in Path(folder).glob('*.pth')
        if (match := re.fullmatch(r'(?:iter|epoch)_(\d+)', path.stem))
    }
    return sorted(numbered, key=lambda path: -int(numbered[path][1]))
