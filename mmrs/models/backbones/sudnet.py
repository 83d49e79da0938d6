"""SUD-Net's dual encoder (Xu et al., 2022, sections 2.1 and 2.2)."""

from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..layers.basic import BN, ConfigType, channels_last, spatial_size
from ..layers.sudnet import MPFM, Reshape
from ..layers.wiring import check_bands, require_length
from ..pretrained.loading import check_dual_encoder_init_cfg
from .base import build_resnet
from .swin import SwinEncoder


@MODELS.register_module()
class SUDEncoder(BaseModule):
    """SUD-Net's backbone: a Swin encoder whose stage i is fused with stage 5 - i of a ResNet.

    It returns four feature maps (the paper's E1 to E4), at strides 4 to 32 and with Swin's channels.

    Args:
        in_channels: The number of bands.
        swin: Arguments of :class:`SwinEncoder`; the default is the paper's size T, with depths (2, 2, 2, 2).
        resnet: Arguments of mmseg's ResNet; the default is ResNet-34.
        with_mpfm: Fuse by the multi-path fusion module (MPFM). If False, add the features, as the baseline does.
        pam_reduction: The channel reduction of the query and key in MPFM's position attention module (PAM).
        norm_cfg: The config of the norm layers in the ResNet and the fusions.
        init_cfg: Loads a trained model's whole backbone, with ``prefix='backbone.'``. ImageNet weights go in the
            ``init_cfg`` of ``swin`` and ``resnet``.
        reversed_pairing: If False, fuse stage i with stage i, which the paper does not try.
    """

    def __init__(
        self,
        in_channels: int = 3,
        swin: ConfigType | None = None,
        resnet: ConfigType | None = None,
        with_mpfm: bool = True,
        pam_reduction: int = 8,
        norm_cfg: ConfigType = BN,
        init_cfg: ConfigType | None = None,
        reversed_pairing: bool = True,
    ) -> None:
        super().__init__(check_dual_encoder_init_cfg(init_cfg, 'swin', 'resnet'))
        self.in_channels = in_channels
        self.swin = SwinEncoder(**{'in_channels': in_channels, 'depths': (2, 2, 2, 2), **(swin or {})})
        defaults = {'type': 'mmseg.ResNet', 'depth': 34, 'in_channels': in_channels, 'norm_cfg': norm_cfg}
        self.resnet, resnet_widths = build_resnet(defaults, resnet or {})
        num_levels = len(self.swin.widths)
        require_length(self, 'swin.out_indices', self.swin.out_indices, num_levels, 'every stage')
        require_length(self, 'ResNet widths', resnet_widths, num_levels, 'one for each Swin stage')
        self.resnet_stages = sorted(range(num_levels), reverse=reversed_pairing)  # one for each Swin stage
        self.reshapes = nn.ModuleList(
            Reshape(resnet_widths[stage], self.swin.widths[level], stage - level, norm_cfg)
            for level, stage in enumerate(self.resnet_stages)
        )
        self.mpfms = nn.ModuleList(MPFM(width, pam_reduction, norm_cfg) for width in self.swin.widths if with_mpfm)

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        check_bands(self, image, self.in_channels)
        image = channels_last(image)
        swin_feats, resnet_feats = self.swin(image), self.resnet(image)
        outputs = []
        for level, swin in enumerate(swin_feats):
            resnet = self.reshapes[level](resnet_feats[self.resnet_stages[level]], spatial_size(swin))
            outputs.append(self.mpfms[level](swin, resnet) if self.mpfms else swin + resnet)
        return tuple(outputs)
