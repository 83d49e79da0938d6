"""CSWin Transformer (Dong et al., 2022), the backbone of EGUNet."""

from collections.abc import Sequence

from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import ConfigType, to_feats, to_tokens
from ..layers.cswin import CSWinBlock
from ..layers.swin import PatchEmbedding, drop_path_rates
from ..layers.wiring import require_length
from ..pretrained.loading import convert_pretrained_cfg
from .base import StagedTransformer


class _Downsample(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(channels, 2 * channels, 3, 2, 1)
        self.norm = nn.LayerNorm(2 * channels)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.norm(to_tokens(self.conv(to_feats(tokens))))


@MODELS.register_module()
class CSWinTransformer(StagedTransformer):
    """CSWin Transformer, which attends in cross-shaped windows. The defaults are CSWin-T.

    Stage i gives ``embed_dims * 2 ** i`` channels, at 1/4 to 1/32 of the image's size.

    Args:
        in_channels: The number of bands.
        embed_dims: The channels of the first stage.
        depths: The number of blocks in each stage.
        num_heads: The number of attention heads in each stage.
        stripe_widths: The stripe width in each stage. The last stage attends globally, so its entry is ignored.
        drop_path_rate: The stochastic depth rate of the last block. It rises linearly from 0.
        out_indices: The stages whose feature maps are returned.
        init_cfg: ``dict(type='Pretrained', checkpoint=...)`` loads ImageNet weights by :func:`load_pretrained`.
    """

    pretrained_layout = 'cswin'

    def __init__(
        self,
        in_channels: int = 3,
        embed_dims: int = 64,
        depths: Sequence[int] = (1, 2, 21, 1),
        num_heads: Sequence[int] = (2, 4, 8, 16),
        stripe_widths: Sequence[int] = (1, 2, 7, 7),
        drop_path_rate: float = 0.3,
        out_indices: Sequence[int] = (0, 1, 2, 3),
        init_cfg: ConfigType | None = None,
    ) -> None:
        super().__init__(convert_pretrained_cfg(init_cfg))
        require_length(self, 'num_heads', num_heads, len(depths), 'one per stage')
        require_length(self, 'stripe_widths', stripe_widths, len(depths), 'one per stage')
        self.in_channels = in_channels
        widths = [embed_dims * 2**stage for stage in range(max(out_indices) + 1)]
        stripes = [*stripe_widths[:-1], None]
        rates = drop_path_rates(drop_path_rate, depths)
        self.patch_embed = PatchEmbedding(in_channels, embed_dims, 4, 7)
        self.stages = nn.ModuleList(
            nn.Sequential(*(CSWinBlock(width, num_heads[stage], stripes[stage], rate) for rate in rates[stage]))
            for stage, width in enumerate(widths)
        )
        self.downsamples = nn.ModuleList(_Downsample(width) for width in widths[:-1])
        self.norms = nn.ModuleDict({str(stage): nn.LayerNorm(widths[stage]) for stage in out_indices})
