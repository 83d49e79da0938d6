"""In-place changes that let any built model run on more devices and batch sizes. ``state_dict`` keys stay the same."""

from collections.abc import Callable

import torch
from mmengine.dist import get_world_size
from torch import Tensor, nn

from ...common.private_torch import BATCH_NORMS
from ...ops import ModulatedDeformConv2d
from ...ops.pooling import AdaptiveAverage
from .basic import guard_narrow_shortcuts


def replace_modules(model: nn.Module, replacement: Callable[[nn.Module], nn.Module | None]) -> None:
    """Replace each module with what ``replacement`` returns for it, unless that is None."""
    for path, module in list(model.named_modules(remove_duplicate=False)):
        if path and (new := replacement(module)) is not None:
            parent, _, name = path.rpartition('.')
            setattr(model.get_submodule(parent), name, new.train(module.training))


def replace_adaptive_pooling(model: nn.Module) -> nn.Module:
    """Replace adaptive average pooling, in place, with a version that also works in ONNX and on Apple's GPUs."""

    def portable(module: nn.Module) -> nn.Module | None:
        return AdaptiveAverage(module.output_size) if type(module) is nn.AdaptiveAvgPool2d else None

    replace_modules(model, portable)
    return model


def to_channels_last(model: nn.Module) -> nn.Module:
    """Store the convolutions' weights channels-last, which avoids a copy in each call."""
    for module in model.modules():
        if isinstance(module, nn.Conv2d | nn.ConvTranspose2d | ModulatedDeformConv2d) and module.kernel_size != (1, 1):
            module.weight.data = module.weight.data.contiguous(memory_format=torch.channels_last)
    guard_narrow_shortcuts(model)
    return model


class _SingleValueGuard:
    is_active = False

    def before(self, norm: nn.Module, inputs: tuple[Tensor]) -> None:
        self.is_active = norm.training and inputs[0].numel() == inputs[0].shape[1]
        if self.is_active:
            norm.eval()

    def after(self, norm: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
        if self.is_active:
            norm.train()


def guard_batch_norms(model: nn.Module) -> None:
    """Make BatchNorm use its running statistics whenever it gets only one value per channel.

    In training mode it would raise on such an input, which global pooling gives for a batch of one.
    """
    for norm in model.modules():
        sees_other_ranks = isinstance(norm, nn.SyncBatchNorm) and get_world_size() > 1
        if isinstance(norm, BATCH_NORMS) and not sees_other_ranks:
            guard = _SingleValueGuard()
            norm.register_forward_pre_hook(guard.before)
            norm.register_forward_hook(guard.after)
