"""The position attention module of SUD-Net (eqs. 7 and 8), after DANet."""

import torch
from torch import Tensor, nn

from ...ops import global_attention
from .basic import size_of, to_map, to_tokens


class PAM(nn.Module):
    """Every position attends to every other. (B, C, H, W) in and out; it starts as the identity."""

    def __init__(self, channels: int, reduction: int = 8) -> None:
        super().__init__()
        self.query = nn.Conv2d(channels, max(1, channels // reduction), 1)
        self.key = nn.Conv2d(channels, max(1, channels // reduction), 1)
        self.value = nn.Conv2d(channels, channels, 1)
        self.gamma = nn.Parameter(torch.zeros(1))

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = (to_tokens(conv(x)).flatten(1, 2) for conv in (self.query, self.key, self.value))
        attended = global_attention(query, key, value).reshape(-1, *size_of(x), int(x.shape[1]))
        return x.addcmul(self.gamma.to(x.dtype), to_map(attended).to(x.dtype))
