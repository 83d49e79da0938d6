"""What the rest of mmrs knows of the library that runs a network."""

from typing import Protocol

import torch
from torch import Tensor

_MAX_STREAMS = 8  # each holds a window's maps in memory


def num_streams(threads: int) -> int:
    """Windows side by side, each on its own cores, beat all cores on one window: none waits for another."""
    return max(streams for streams in range(1, _MAX_STREAMS + 1) if threads % streams == 0)


class Backend(Protocol):
    device: torch.device  # where it takes its windows and gives its answers
    is_on_cpu: bool  # where it computes
    has_fixed_window: bool  # it takes the card's window and no other size
    num_requests: int  # from as many threads, of one window each, keep it busy; 0 if it shares torch's threads

    @property
    def description(self) -> str:
        """What it runs on, for people."""
        ...

    def __call__(self, windows: Tensor) -> Tensor:
        """(B, bands, H, W) float32 in the file's units and order, to (B, classes, H, W) float32 probabilities."""
        ...
