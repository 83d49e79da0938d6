"""SUD-Net's dual encoder (Xu et al., 2022, sections 2.1 and 2.2)."""

from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import BN, Config, channels_last, spatial_size
from ..layers.sudnet import MPFM, Reshape
from ..layers.wiring import check_bands, require_length
from ..pretrained.loading import require_whole_checkpoint
from .base import build_resnet
from .swin import SwinEncoder


@MODELS.register_module()
class SUDEncoder(BaseModule):
    """SUD-Net's backbone: a Swin encoder whose stage i is fused with stage 5 - i of a ResNet.

    It returns E1 to E4, at 1/4 to 1/32 and Swin's widths.

    Args:
        in_channels: The number of bands.
        swin: Arguments of :class:`SwinEncoder`; the default is the paper's T, of depths 2/2/2/2.
        resnet: Arguments of mmseg's ResNet; the default is ResNet-34.
        with_mpfm: Fuse by MPFM. False adds the two feature maps, as in the paper's baseline.
        pam_reduction: PAM's query and key have the width divided by this.
        norm_cfg: The config of the norm layers in the ResNet and the fusions.
        init_cfg: Loads a trained model's whole backbone, with ``prefix='backbone.'``. ImageNet weights go in the
            ``init_cfg`` of ``swin`` and ``resnet``.
        reversed_pairing: False fuses stage i with stage i, which the paper does not try.
    """

    def __init__(
        self,
        in_channels: int = 3,
        swin: Config | None = None,
        resnet: Config | None = None,
        with_mpfm: bool = True,
        pam_reduction: int = 8,
        norm_cfg: Config = BN,
        init_cfg: Config | None = None,
        reversed_pairing: bool = True,
    ) -> None:
        super().__init__(require_whole_checkpoint(init_cfg, 'swin', 'resnet'))
        self.in_channels = in_channels
        self.swin = SwinEncoder(**{'in_channels': in_channels, 'depths': (2, 2, 2, 2), **(swin or {})})
        defaults = {'type': 'mmseg.ResNet', 'depth': 34, 'in_channels': in_channels, 'norm_cfg': norm_cfg}
        self.resnet, resnet_widths = build_resnet(defaults, resnet or {})
        levels = len(self.swin.widths)
        require_length(self, 'swin.out_indices', self.swin.out_indices, levels, 'every stage')
        require_length(self, 'ResNet widths', resnet_widths, levels, 'one for each Swin stage')
        self.partners = sorted(range(levels), reverse=reversed_pairing)  # each level's ResNet stage
        self.reshapes = nn.ModuleList(
            Reshape(resnet_widths[partner], self.swin.widths[level], partner - level, norm_cfg)
            for level, partner in enumerate(self.partners)
        )
        self.mpfms = nn.ModuleList(MPFM(width, pam_reduction, norm_cfg) for width in self.swin.widths if with_mpfm)

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        check_bands(self, image, self.in_channels)
        image = channels_last(image)
        swin_feats, resnet_feats = self.swin(image), self.resnet(image)
        outputs = []
        for level, main in enumerate(swin_feats):
            auxiliary = self.reshapes[level](resnet_feats[self.partners[level]], spatial_size(main))
            outputs.append(self.mpfms[level](main, auxiliary) if self.mpfms else main + auxiliary)
        return tuple(outputs)
