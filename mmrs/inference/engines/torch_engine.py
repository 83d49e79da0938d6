"""Running a segmentor in torch."""

import torch
from torch import Tensor, nn

from ...checkpoints.card import ModelCard
from ...common.devices import Compute
from ..folding import fold_for_inference
from ..network import ProbabilityNetwork


class TorchEngine:
    """Takes a segmentor that is on the device already, and rewrites it for inference."""

    has_fixed_window = False
    calls_at_once = 0

    def __init__(self, segmentor: nn.Module, card: ModelCard, compute: Compute, compile: bool = False) -> None:
        network = ProbabilityNetwork(fold_for_inference(segmentor), card, compute)
        self._network = torch.compile(network) if compile else network
        self._compute, self.device, self.is_on_cpu = compute, compute.device, compute.is_cpu

    @property
    def description(self) -> str:
        return str(self._compute)

    def __call__(self, windows: Tensor) -> Tensor:
        with self._compute.in_use():
            return self._network(windows)
