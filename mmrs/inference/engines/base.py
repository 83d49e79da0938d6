"""What the rest of mmrs knows of the library that runs a network."""

from typing import Protocol

import torch
from torch import Tensor


class Engine(Protocol):
    device: torch.device  # where it takes its windows and gives its answers
    has_fixed_window: bool  # it takes the card's window and no other size

    @property
    def description(self) -> str:
        """What it runs on, for people."""
        ...

    def __call__(self, windows: Tensor) -> Tensor:
        """(B, bands, H, W) float32 in the file's units and order, to (B, classes, H, W) float32 probabilities."""
        ...
