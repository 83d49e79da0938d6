"""What our heads share."""

from collections.abc import Sequence
from typing import Any

from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from torch import Tensor

from ..layers.basic import BN, channels_last
from ..layers.wiring import as_widths, check_widths, require_length, select_maps


class MultiMapHead(BaseDecodeHead):
    """A head that reads a list of maps and checks them against ``in_channels``.

    ``in_index`` defaults to the first maps, or to the last one where ``in_channels`` is one number.
    Other arguments are those of mmseg's ``BaseDecodeHead``.
    """

    minimum_maps = 1

    def __init__(
        self,
        in_channels: int | Sequence[int],
        channels: int,
        in_index: int | Sequence[int] | None = None,
        input_transform: str | None = None,
        **kwargs: Any,
    ) -> None:
        # input_transform is accepted so that a stock head's config can be inherited; it has one meaning here.
        widths = as_widths(self, in_channels, self.minimum_maps)
        if in_index is None:
            in_index = -1 if isinstance(in_channels, int) else range(len(widths))
        indices = [in_index] if isinstance(in_index, int) else list(in_index)
        require_length(self, 'in_index', indices, len(widths), 'one for each of in_channels')
        defaults = {'norm_cfg': BN, 'dropout_ratio': 0, 'loss_decode': {'type': 'MaskedCrossEntropyLoss'}}
        super().__init__(
            widths, channels, in_index=indices, input_transform='multiple_select', **{**defaults, **kwargs}
        )

    def select(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        maps = select_maps(self, inputs, self.in_index)
        check_widths(self, maps, self.in_channels)
        return [channels_last(x) for x in maps]
