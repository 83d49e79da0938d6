"""Loading ImageNet weights into one part of a model, and saying how much of it they filled."""

from typing import Any

from mmengine.logging import print_log
from mmengine.registry import WEIGHT_INITIALIZERS
from torch import nn

from ...common.errors import InputError, format_list
from ...common.files import PathLike
from ...common.safe_load import extract_state_dict, load_torch_file
from .convert import CONVERTERS, adapted
from .download import local_weights

MIN_SHARE = 0.6


def load_pretrained(module: nn.Module, checkpoint: PathLike, prefix: str = '', min_share: float = MIN_SHARE) -> float:
    """Load a Swin, CSWin or ResNet file from a path or URL, and return the share of the parameters it filled.

    Args:
        prefix: Load only the weights under this name. ``backbone.`` is found by itself.
        min_share: Below this, nothing is loaded and it is an error.
    """
    weights = extract_state_dict(load_torch_file(local_weights(str(checkpoint))), checkpoint)
    if prefix:
        prefix = prefix.rstrip('.') + '.'
    elif any(name.startswith('backbone.') for name in weights):
        prefix = 'backbone.'
    weights = {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}
    converted = CONVERTERS[getattr(module, 'pretrained_layout', 'resnet')](weights)

    first_conv = next((f'{name}.weight' for name, part in module.named_modules() if isinstance(part, nn.Conv2d)), '')
    loaded = {
        name: value
        for name, target in module.state_dict().items()
        if name in converted and (value := adapted(name, converted[name], target.shape, name == first_conv)) is not None
    }
    skipped = getattr(module, 'not_pretrained', ())
    sizes = {name: value.numel() for name, value in module.named_parameters() if not name.startswith(skipped)}
    share = sum(size for name, size in sizes.items() if name in loaded) / sum(sizes.values())
    missing = [name for name in sizes if name not in loaded]
    part = type(module).__name__
    if share < min_share:
        raise InputError(
            f'{checkpoint} fills only {share:.1%} of {part}; missing or of another shape: {format_list(missing, 3)}. '
            f'It holds {format_list(weights, 3) or "nothing under that prefix"}. Give the weights of this architecture '
            "and size, lower the init_cfg's min_share, or train with --from-scratch."
        )
    module.load_state_dict(loaded, strict=False)
    left = f'; left as initialised: {format_list(missing, 4)}' if missing else ''
    print_log(f'{part}: {share:.1%} of the parameters loaded from {checkpoint}{left}', 'current')
    return share


@WEIGHT_INITIALIZERS.register_module()
class ImageNetWeights:
    """``init_cfg=dict(type='ImageNetWeights', checkpoint=...)`` runs :func:`load_pretrained` on a module."""

    def __init__(self, checkpoint: str, prefix: str | None = None, min_share: float = MIN_SHARE) -> None:
        self.checkpoint, self.prefix, self.min_share = checkpoint, prefix or '', min_share

    def __call__(self, module: nn.Module) -> None:
        load_pretrained(module, self.checkpoint, self.prefix, self.min_share)


def converting(init_cfg: Any) -> Any:
    """On our backbones, mmengine's 'Pretrained' converts too: unconverted, it would load nothing in silence."""
    if isinstance(init_cfg, list):
        return [converting(entry) for entry in init_cfg]
    if isinstance(init_cfg, dict) and init_cfg.get('type') == 'Pretrained':
        return {**{key: value for key, value in init_cfg.items() if key != 'map_location'}, 'type': 'ImageNetWeights'}
    return init_cfg


def whole_checkpoint_only(init_cfg: Any, *parts: str) -> Any:
    """A dual encoder has no ImageNet counterpart. Only the backbone of a trained model, by prefix, fits it."""
    if isinstance(init_cfg, dict) and init_cfg.get('checkpoint') and not init_cfg.get('prefix'):
        places = ' and '.join(f'backbone.{part}.init_cfg' for part in parts)
        raise InputError(
            f'This backbone has several encoders. Give ImageNet weights in {places}, '
            "or add prefix='backbone.' to load the backbone of a trained model."
        )
    return init_cfg
