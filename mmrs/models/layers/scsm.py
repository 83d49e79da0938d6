"""SCSM's semantic masks (section 4.3) and scene coupling attention (section 4.2)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...common.errors import require_choice
from ...ops import dct_basis, rope_angles, rotate_pairs
from ...ops.modes import cached_constant
from ...ops.pooling import adaptive_average
from .basic import BN, ConfigType, conv_block, init_mirrored_filters, spatial_size, to_feats, to_tokens

_POSITION_ENCODINGS = ('rope', 'sinusoidal', 'cpvt', None)


def semantic_mask(features: Tensor, logits: Tensor) -> Tensor:
    """Replace each pixel of (B, C, H, W) features with the centre of its predicted class (eqs. 27 and 28)."""
    tokens, scores = to_tokens(features).flatten(1, 2), to_tokens(logits).flatten(1, 2)
    centres = scores.transpose(1, 2).softmax(2) @ tokens
    channels = int(features.shape[1])
    labels = scores.argmax(2, keepdim=True)
    if torch.jit.is_tracing():  # in ONNX backends, a one-hot product is faster than gather
        mask = (labels == torch.arange(int(logits.shape[1]), device=logits.device)).to(centres.dtype) @ centres
    else:
        mask = centres.gather(1, labels.expand(-1, -1, channels))
    return to_feats(mask.reshape(-1, *spatial_size(features), channels))


@cached_constant
def _cached_rope_angles(height: int, width: int, channels: int, identical: bool, device: torch.device) -> Tensor:
    return rope_angles(height, width, channels, identical).to(device)


@cached_constant
def _cached_sinusoids(num_tokens: int, channels: int, device: torch.device) -> Tensor:
    angles = rope_angles(1, num_tokens, channels)
    return torch.stack((angles.sin(), angles.cos()), -1).flatten(1).to(device)


class DCTGate(nn.Module):
    """Channel attention from one DCT coefficient per channel (eq. 25). It maps (B, C, P, P) blocks to (B, C) gains."""

    basis: Tensor

    def __init__(self, channels: int, block_size: int, frequencies: int) -> None:
        super().__init__()
        self.register_buffer('basis', dct_basis(block_size, channels, frequencies), persistent=False)
        hidden = max(4, channels // 16)
        self.excite = nn.Sequential(
            init_mirrored_filters(nn.Linear(channels, hidden, bias=False)),
            nn.ReLU(),
            nn.Linear(hidden, channels, bias=False),
            nn.Sigmoid(),
        )

    def forward(self, blocks: Tensor) -> Tensor:
        size = int(self.basis.shape[1])
        if spatial_size(blocks) != (size, size):
            blocks = adaptive_average(blocks, (size, size))
        return self.excite((blocks * self.basis).sum((2, 3)))


class SCA(nn.Module):
    """Scene coupling attention (eq. 26) inside each (C, P, P) block.

    ``frequencies=0`` with ``position=None`` leaves plain attention, the paper's GA.
    """

    def __init__(
        self,
        channels: int,
        key_channels: int,
        block_size: int,
        frequencies: int = 16,
        position: str | None = 'rope',
        identical_angles: bool = False,
        norm_cfg: ConfigType | None = BN,
    ) -> None:
        super().__init__()
        require_choice('position', position, _POSITION_ENCODINGS)
        self.position, self.identical_angles = position, identical_angles
        self.query, self.key = (
            nn.Sequential(
                conv_block(channels, key_channels, 1, norm_cfg), conv_block(key_channels, key_channels, 1, norm_cfg)
            )
            for _ in range(2)
        )
        self.value = conv_block(channels, key_channels, 1, norm_cfg)
        self.out = conv_block(key_channels, channels, 1, norm_cfg)
        self.gate = DCTGate(key_channels, block_size, frequencies) if frequencies else None
        if position == 'cpvt':
            self.position_conv = nn.Conv2d(key_channels, key_channels, 3, padding=1, groups=key_channels)

    def encode_position(self, x: Tensor) -> Tensor:
        """Turn a (B, D, P, P) query or key into (B, P * P, D) tokens that carry their position."""
        channels, height, width = map(int, x.shape[1:])
        if self.position == 'cpvt':
            x = x + self.position_conv(x)
        tokens = to_tokens(x).flatten(1, 2)
        if self.position == 'rope':
            return rotate_pairs(tokens, _cached_rope_angles(height, width, channels, self.identical_angles, x.device))
        if self.position == 'sinusoidal':
            return tokens + _cached_sinusoids(height * width, channels, x.device).to(x.dtype)
        return tokens

    def forward(self, features: Tensor, key_source: Tensor, value_source: Tensor) -> Tensor:
        plain_query = self.query(features)
        query, key = self.encode_position(plain_query), self.encode_position(self.key(key_source))
        if self.gate is not None:
            query = query * self.gate(plain_query)[:, None]
        value = to_tokens(self.value(value_source)).flatten(1, 2).contiguous()  # for the fused attention kernel
        out = F.scaled_dot_product_attention(query[:, None], key[:, None], value[:, None])
        return self.out(to_feats(out.reshape(-1, *spatial_size(features), int(value.shape[2]))))
