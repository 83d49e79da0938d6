"""Learning rates for parts of a model, with one parameter group per part."""

from typing import Any

from mmengine.optim import DefaultOptimWrapperConstructor
from mmseg.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import nn

from ...common.errors import InputError, format_list


@OPTIM_WRAPPER_CONSTRUCTORS.register_module()
class GroupedConstructor(DefaultOptimWrapperConstructor):
    """An optimiser wrapper constructor that makes one parameter group per key of ``paramwise_cfg.custom_keys``.

    It takes the arguments of ``DefaultOptimWrapperConstructor``, but only ``custom_keys`` in ``paramwise_cfg``. A
    parameter joins the group of the longest key in its name, or else a default group. mmengine's constructor makes
    one group per tensor, which keeps the optimiser from fusing or batching the updates.
    """

    def add_params(self, params: list[dict[str, Any]], module: nn.Module, **kwargs: Any) -> None:
        if unsupported := set(self.paramwise_cfg) - {'custom_keys'}:
            raise InputError(
                f'GroupedConstructor takes only custom_keys in paramwise_cfg, not {format_list(unsupported)}. '
                "Remove optim_wrapper.constructor to get mmengine's default constructor, which takes other keys."
            )
        custom = self.paramwise_cfg['custom_keys']
        longest_first = sorted(sorted(custom), key=len, reverse=True)
        weights: dict[str, list[nn.Parameter]] = {}
        for name, weight in module.named_parameters():
            if weight.requires_grad:
                weights.setdefault(next((key for key in longest_first if key in name), ''), []).append(weight)
        for key in sorted(weights):  # the default group, '', sorts first, so the log shows its learning rate
            settings = dict(custom.get(key, {}))
            group = {'params': weights[key], 'lr': self.base_lr * settings.pop('lr_mult', 1)}
            if self.base_wd is not None:
                group['weight_decay'] = self.base_wd * settings.pop('decay_mult', 1)
            params.append({**group, **settings})
