"""The interface of an inference backend, and the precisions that each one has."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...common.device.compute import PRECISIONS
from ...common.errors import InputError, require_choice

Size = tuple[int, int]  # height and width

AUTO = 'auto'
_PRECISIONS_BY_BACKEND = {'torch': PRECISIONS, 'onnxruntime': ('fp32',), 'openvino': ('fp32', 'bf16', 'int8')}
_MAX_STREAMS = 8  # each stream holds one window's activations in memory


@dataclass(frozen=True)
class BackendSpec:
    """An inference backend and its precision. In a user's request, either may be 'auto'."""

    backend: str
    precision: str

    def __str__(self) -> str:
        return f'{self.backend} in {self.precision}'

    @property
    def is_supported(self) -> bool:
        return AUTO in (self.backend, self.precision) or self.precision in _PRECISIONS_BY_BACKEND[self.backend]

    def validate(self) -> None:
        require_choice('engine', self.backend, (AUTO, *_PRECISIONS_BY_BACKEND))
        require_choice('precision', self.precision, (*PRECISIONS, 'int8', AUTO))
        if not self.is_supported:
            others = ' or '.join(name for name, known in _PRECISIONS_BY_BACKEND.items() if self.precision in known)
            raise InputError(f'--engine {self.backend} cannot compute in {self.precision}. Use --engine {others}.')


class Backend(Protocol):
    """An inference backend: a callable from unnormalised image windows to class probabilities."""

    device: torch.device  # of its input and output tensors
    is_on_cpu: bool  # whether it computes on the CPU; ONNX Runtime may use CUDA though ``device`` is the CPU
    has_fixed_window: bool  # it takes only the model card's window size
    num_requests: int  # the number of single-window calls to run concurrently; 0 to call it with one batch at a time

    @property
    def description(self) -> str:
        """The device, precision and library, for messages."""
        ...

    def __call__(self, windows: Tensor) -> Tensor:
        """Map (B, bands, H, W) float32, in the model card's bands and value range, to (B, classes, H, W).

        If the card has objects, the core scores follow as one more channel.
        """
        ...


def num_streams(threads: int) -> int:
    """Return how many windows to run in parallel: the largest divisor of ``threads`` up to the limit.

    This is faster than splitting one window over all cores, since no core waits for another.
    """
    return max(streams for streams in range(1, _MAX_STREAMS + 1) if threads % streams == 0)
