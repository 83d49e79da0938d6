"""Learning rates for parts of a model, with one parameter group per part."""

from typing import Any

from mmengine.optim import DefaultOptimWrapperConstructor
from mmseg.registry import OPTIM_WRAPPER_CONSTRUCTORS
from torch import nn

from ...common.errors import InputError, format_list


@OPTIM_WRAPPER_CONSTRUCTORS.register_module()
class GroupedConstructor(DefaultOptimWrapperConstructor):
    """An optimiser wrapper constructor that makes one parameter group per key of ``paramwise_cfg.custom_keys``.

    As in mmengine's, whose arguments it takes, the longest key in a weight's name decides. But mmengine makes one
    group per tensor, and then the optimiser can neither fuse nor batch their updates.
    """

    def add_params(self, params: list[dict[str, Any]], module: nn.Module, **kwargs: Any) -> None:
        if unsupported := set(self.paramwise_cfg) - {'custom_keys'}:
            raise InputError(
                f'GroupedConstructor takes only custom_keys in paramwise_cfg, not {format_list(unsupported)}. '
                'Leave optim_wrapper.constructor out.'
            )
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
