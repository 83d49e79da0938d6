"""Learning rates for parts of a model, in as few parameter groups as there are parts."""

from typing import Any

from mmengine.optim import DefaultOptimWrapperConstructor
from mmseg.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import nn

from ...common.errors import InputError, format_list


@OPTIM_WRAPPER_CONSTRUCTORS.register_module()
class GroupedConstructor(DefaultOptimWrapperConstructor):
    """Takes ``paramwise_cfg.custom_keys`` as mmengine's does: the longest key in a weight's name decides.

    mmengine makes a group of every tensor, and then the optimiser can neither fuse nor batch their updates.
    """

    def add_params(self, params: list[dict[str, Any]], module: nn.Module, **kwargs: Any) -> None:
        if others := set(self.paramwise_cfg) - {'custom_keys'}:
            raise InputError(f'GroupedConstructor has no {format_list(others)}. Leave optim_wrapper.constructor out.')
        custom = self.paramwise_cfg['custom_keys']
        longest_first = sorted(sorted(custom), key=len, reverse=True)
        weights: dict[str, list[nn.Parameter]] = {}
        for name, weight in module.named_parameters():
            if weight.requires_grad:
                weights.setdefault(next((key for key in longest_first if key in name), ''), []).append(weight)
        for key in sorted(weights):  # the unnamed rest comes first, since the log shows the first group's rate
            settings = dict(custom.get(key, {}))
            group = {'params': weights[key], 'lr': self.base_lr * settings.pop('lr_mult', 1)}
            if self.base_wd is not None:
                group['weight_decay'] = self.base_wd * settings.pop('decay_mult', 1)
            params.append({**group, **settings})
