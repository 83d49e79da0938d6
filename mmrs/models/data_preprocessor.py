"""Normalising and padding batches of any band count."""

from collections.abc import Sequence
from typing import Any

import torch
from mmengine.structures import BaseDataElement
from mmseg.models import SegDataPreProcessor
from mmseg.registry import MODELS

from ..common.device.compute import to_device
from ..common.errors import InputError, plural


@MODELS.register_module()
class ScenePreProcessor(SegDataPreProcessor):
    """mmseg's ``SegDataPreProcessor`` for any number of bands. OneDL's fork of it accepts only one or three.

    Args:
        mean: The mean of each band.
        std: The standard deviation of each band.
        **kwargs: The other arguments of ``SegDataPreProcessor``, such as ``size`` and ``seg_pad_val``.
    """

    def __init__(self, mean: Sequence[float], std: Sequence[float], **kwargs: Any) -> None:
        if len(mean) != len(std):
            raise InputError(
                f'The data preprocessor has {plural(len(mean), "mean")} and {plural(len(std), "std")}. '
                'Give one of each per band.'
            )
        # One band passes the base class's check; the full statistics replace it below.
        super().__init__(mean=mean[:1], std=std[:1], **kwargs)
        self.mean, self.std = (torch.tensor(values, dtype=torch.float32).view(-1, 1, 1) for values in (mean, std))

    def cast_data(self, data: Any) -> Any:
        """Copy a batch to the device asynchronously. mmengine's copies wait for the device, one tensor at a time."""
        if isinstance(data, torch.Tensor | BaseDataElement):
            return to_device(data, self.device)
        return super().cast_data(data)
