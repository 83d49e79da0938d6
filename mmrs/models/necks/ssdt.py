"""SSDT's neck (sections III-C to III-E): atrous scale features, semantic decoupling and decoupled attention."""

from collections.abc import Sequence

from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import InputError
from ..layers.basic import BN, ConfigType, conv_block
from ..layers.ssdt import SD, DecoupledAttention
from ..layers.wiring import as_channel_list, check_widths, require_length


@MODELS.register_module()
class SSDTNeck(BaseModule):
    """SSDT's neck, which turns the transformers' and the DCNN's feature maps into three views of each scale.

    In order, it returns the attention features Z (``clusters`` times the input's channels), the scale features X
    (``channels``) and the semantic features S (``clusters * channels``). ``out_channels`` lists them.

    Args:
        in_channels: The channels of the Swin-UNet's feature map at each scale, then those of the DCNN (the ResNet).
        channels: The channels of X.
        rates: For each scale, the dilation of the convolution that computes X (the paper's SFE).
        clusters: The number of clusters into which semantic decoupling (SD) divides the pixels.
        clustering: 'kmeans', 'minibatch_kmeans' or 'agnes' (Table V).
        with_sd: Use semantic decoupling. If False, S is left out, and ``with_sdt`` must be False too.
        with_sdt: Use decoupled attention. If False, the Swin-UNets' feature maps are returned in place of Z.
        norm_cfg: The config of the norm layers.
        init_cfg: mmengine's initialisation config.
    """

    def __init__(
        self,
        in_channels: Sequence[int],
        channels: int = 256,
        rates: Sequence[int] = (1, 6, 12),
        clusters: int = 7,
        clustering: str = 'kmeans',
        with_sd: bool = True,
        with_sdt: bool = True,
        norm_cfg: ConfigType = BN,
        init_cfg: ConfigType | None = None,
    ) -> None:
        super().__init__(init_cfg)
        *streams, dcnn = self.in_channels = as_channel_list(self, in_channels, 2)
        require_length(self, 'rates', rates, len(streams), 'one for each feature map but the last')
        if with_sdt and not with_sd:
            raise InputError("SSDTNeck's decoupled attention needs the clusters. Set with_sdt=False or with_sd=True.")
        self.sfe = nn.ModuleList(conv_block(dcnn, channels, 3, norm_cfg, dilation=rate) for rate in rates)
        self.sd = SD(clusters, clustering) if with_sd else None
        self.attentions = nn.ModuleList()
        if with_sdt:
            self.attentions.extend(DecoupledAttention(width, channels, clusters) for width in streams)
        attention_widths = [clusters * width for width in streams] if with_sdt else streams
        scale_widths = [channels] * len(rates)
        semantic_widths = [clusters * channels] * len(rates) if with_sd else []
        self.out_channels = [*attention_widths, *scale_widths, *semantic_widths]

    def forward(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        check_widths(self, inputs, self.in_channels)
        *streams, dcnn = inputs
        scale_feats = [atrous(dcnn) for atrous in self.sfe]
        if self.sd is None:
            return (*streams, *scale_feats)
        semantic_feats, centres = zip(*map(self.sd, scale_feats), strict=True)
        if self.attentions:
            streams = [attend(streams[scale], centres[scale]) for scale, attend in enumerate(self.attentions)]
        return (*streams, *scale_feats, *semantic_feats)
