"""Running an engine on some windows, to learn its speed and its labels."""

import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...common.cores import core_count
from ...common.devices import torch_threads
from ...common.threads import in_flight
from ..blending import likeliest
from ..sliding import default_batch_size
from .base import Engine
from .catalog import Way


@dataclass
class Trial:
    way: Way
    labels: np.ndarray
    seconds: float  # a window

    def kept(self, reference: 'Trial') -> tuple[float, float]:
        """The share of the labels, and its standard error over the windows."""
        shares = (self.labels == reference.labels).mean((1, 2))
        return float(shares.mean()), float(shares.std() / len(shares) ** 0.5)


def run_windows(engine: Engine, windows: Tensor) -> list[Tensor]:
    """Each window's probabilities, with the batches and threads that a scene gets."""

    def answer(batch: Tensor) -> Tensor:
        with torch.inference_mode():
            return engine(batch.to(engine.device)).cpu()

    if not engine.calls_at_once:
        batches = windows.split(default_batch_size(engine.device, windows.shape[2:]))
        return [each for batch in batches for each in answer(batch)]
    with torch_threads(1):
        return [batch[0] for batch in in_flight(answer, windows.split(1), engine.calls_at_once)]


def run_trial(engine: Engine, way: Way, windows: Tensor) -> Trial:
    # The first call converts, packs weights and chooses kernels.
    first = min(engine.calls_at_once, core_count()) or default_batch_size(engine.device, windows.shape[2:])
    run_windows(engine, windows[:first])
    start = time.perf_counter()
    answers = run_windows(engine, windows)
    seconds = (time.perf_counter() - start) / len(windows)
    with torch.inference_mode():
        return Trial(way, np.stack([likeliest(answer).numpy() for answer in answers]), seconds)
