"""ST-UNet's dual encoder (He et al., 2022, section III)."""

from collections.abc import Sequence
from typing import Any

from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...common.errors import require_choice
from ..layers.basic import BN, ConfigType, channels_last, guard_narrow_shortcuts
from ..layers.stunet import FCM, RAM, SIM, AddFusion, StandardisedBottleneck, StandardisedConv2d, resnet_norm
from ..layers.wiring import check_bands, require_length
from ..pretrained.loading import check_dual_encoder_init_cfg
from .swin import SwinEncoder


class AuxiliarySwin(SwinEncoder):
    """ST-UNet's Swin encoder, which has overlapping patches.

    Each stage has one spatial interaction module (SIM), which runs parallel to each pair of its blocks. Feature
    compression modules (FCM) downsample between the stages.
    """

    def __init__(self, with_sim: bool, with_fcm: bool, norm_cfg: ConfigType, **settings: Any) -> None:
        super().__init__(**{'window_size': 8, 'patch_kernel': 8, 'output_norms': False, **settings})
        self.sims = nn.ModuleList(SIM(width, norm_cfg) for width in self.widths if with_sim)
        if with_fcm:
            self.downsamples = nn.ModuleList(FCM(width, norm_cfg) for width in self.widths[:-1])

    def run_stage(self, stage: int, tokens: Tensor) -> Tensor:
        if not self.sims:
            return super().run_stage(stage, tokens)
        blocks = list(self.stages[stage].children())
        for first in range(0, len(blocks), 2):
            interaction = self.sims[stage](tokens)
            for block in blocks[first : first + 2]:
                tokens = block(tokens)
            tokens = tokens + interaction
        return tokens


@MODELS.register_module()
class STUNetEncoder(BaseModule):
    """ST-UNet's backbone: a half-width ResNet-50 into whose stages a Swin encoder is fused.

    It returns five feature maps, at strides 2, 4, 8, 16 and 32, with 1, 4, 8, 16 and 32 times ``base_channels``.

    Args:
        in_channels: The number of bands.
        base_channels: The channels of the ResNet's stem.
        depths: The number of blocks in each of the ResNet's four stages.
        swin: Arguments of :class:`SwinEncoder`; the default is Swin-T with windows of 8.
        fusion: How Swin's features join the ResNet's: 'ram' (relational aggregation at each stage), 'add_each'
            (addition at each stage, the paper's Add-ES), 'add_last' (at the last only, Add-LS), or None for no Swin.
        with_sim: Add a spatial interaction module (SIM) parallel to each pair of Swin blocks.
        with_fcm: Downsample by the feature compression module (FCM), in place of Swin's patch merging.
        norm_groups: The number of groups in the ResNet's GroupNorm. Pass None for BatchNorm, which does not normalise
            away each image's overall brightness.
        deform_backend: 'auto', 'mmcv' or 'torch': the implementation of the deformable convolutions.
        norm_cfg: The config of the norm layers in SIM, FCM and the fusions.
        init_cfg: Loads a trained model's whole backbone, with ``prefix='backbone.'``. ImageNet weights go in the
            ``init_cfg`` of ``swin``.
    """

    def __init__(
        self,
        in_channels: int = 3,
        base_channels: int = 32,
        depths: Sequence[int] = (3, 4, 6, 3),
        swin: ConfigType | None = None,
        fusion: str | None = 'ram',
        with_sim: bool = True,
        with_fcm: bool = True,
        norm_groups: int | None = 32,
        deform_backend: str = 'auto',
        norm_cfg: ConfigType = BN,
        init_cfg: ConfigType | None = None,
    ) -> None:
        super().__init__(check_dual_encoder_init_cfg(init_cfg, 'swin'))
        require_choice('fusion', fusion, ('ram', 'add_each', 'add_last', None))
        require_length(self, 'depths', depths, 4, 'one per stage')
        self.in_channels = in_channels
        self.stem = nn.Sequential(
            StandardisedConv2d(in_channels, base_channels, 7, 2), resnet_norm(norm_groups, base_channels), nn.ReLU(True)
        )
        self.pool = nn.MaxPool2d(3, 2, 1)
        self.stages = nn.ModuleList()
        widths = [base_channels, *(4 * base_channels * 2**stage for stage in range(4))]
        for stage, depth in enumerate(depths):
            in_width, width = widths[stage : stage + 2]
            first = StandardisedBottleneck(in_width, width // 4, 2 if stage else 1, norm_groups, with_downsample=True)
            rest = (StandardisedBottleneck(width, width // 4, 1, norm_groups) for _ in range(depth - 1))
            self.stages.append(nn.Sequential(first, *rest))

        self.fused_stages = {None: (), 'add_last': (3,)}.get(fusion, (0, 1, 2, 3))
        self.fusions = nn.ModuleDict()
        if fusion:
            settings = {'in_channels': in_channels, 'out_indices': self.fused_stages, **(swin or {})}
            self.swin = AuxiliarySwin(with_sim, with_fcm, norm_cfg, **settings)
        for stage in self.fused_stages:
            channels = widths[stage + 1], self.swin.widths[stage]
            self.fusions[str(stage)] = (
                RAM(*channels, norm_cfg, deform_backend) if fusion == 'ram' else AddFusion(*channels, norm_cfg)
            )
        guard_narrow_shortcuts(self)  # works around a oneDNN crash

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        check_bands(self, image, self.in_channels)
        image = channels_last(image)
        swin_feats = dict(zip(self.fused_stages, self.swin(image), strict=True)) if self.fusions else {}
        outputs = [self.stem(image)]
        x = self.pool(outputs[0])
        for stage, blocks in enumerate(self.stages):
            x = blocks(x)
            if stage in swin_feats:
                x = self.fusions[str(stage)](x, swin_feats[stage])
            outputs.append(x)
        return tuple(outputs)
