"""The Swin encoder that SUD-Net, ST-UNet and SSDT build on."""

from collections.abc import Sequence

from mmseg.registry import MODELS
from torch import nn

from ..layers.basic import ConfigType
from ..layers.swin import PatchEmbedding, PatchMerging, drop_path_rates, swin_blocks
from ..layers.wiring import require_length
from ..pretrained.loading import convert_pretrained_cfg
from .base import StagedTransformer


@MODELS.register_module()
class SwinEncoder(StagedTransformer):
    """Swin Transformer, for images of any size. The defaults are Swin-T.

    Stage i gives ``embed_dims * 2 ** i`` channels, at a stride of ``patch_size * 2 ** i``.

    Args:
        in_channels: The number of bands.
        embed_dims: The channels of the first stage.
        depths: The number of blocks in each stage.
        num_heads: The number of attention heads in each stage.
        window_size: The side of an attention window, in tokens.
        patch_size: The stride of the patch embedding.
        patch_kernel: The patch embedding's kernel size. The default is ``patch_size``; with more, patches overlap.
        drop_path_rate: The stochastic depth rate of the last block. It rises linearly from 0.
        out_indices: The stages whose feature maps are returned.
        output_norms: Apply a LayerNorm to each output.
        init_cfg: ``dict(type='Pretrained', checkpoint=...)`` loads ImageNet weights by :func:`load_pretrained`.
    """

    pretrained_layout = 'swin'

    def __init__(
        self,
        in_channels: int = 3,
        embed_dims: int = 96,
        depths: Sequence[int] = (2, 2, 6, 2),
        num_heads: Sequence[int] = (3, 6, 12, 24),
        window_size: int = 7,
        patch_size: int = 4,
        patch_kernel: int | None = None,
        drop_path_rate: float = 0.1,
        out_indices: Sequence[int] = (0, 1, 2, 3),
        output_norms: bool = True,
        init_cfg: ConfigType | None = None,
    ) -> None:
        super().__init__(convert_pretrained_cfg(init_cfg))
        require_length(self, 'num_heads', num_heads, len(depths), 'one per stage')
        self.in_channels, self.out_indices = in_channels, tuple(out_indices)
        self.num_heads, self.window_size = tuple(num_heads), window_size
        self.drop_paths = drop_path_rates(drop_path_rate, depths)
        # Stages after the last output are not built, since they would get no gradient.
        self.widths = [embed_dims * 2**stage for stage in range(max(out_indices) + 1)]
        self.patch_embed = PatchEmbedding(in_channels, embed_dims, patch_size, patch_kernel)
        self.stages = nn.ModuleList(self.make_blocks(stage) for stage in range(len(self.widths)))
        self.downsamples = nn.ModuleList(PatchMerging(width) for width in self.widths[:-1])
        self.norms = nn.ModuleDict(
            {str(stage): nn.LayerNorm(self.widths[stage]) if output_norms else nn.Identity() for stage in out_indices}
        )

    def make_blocks(self, stage: int) -> nn.Sequential:
        return swin_blocks(self.widths[stage], self.num_heads[stage], self.window_size, self.drop_paths[stage])
