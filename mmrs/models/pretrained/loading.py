"""Loading ImageNet weights into one part of a model, and reporting how much of it they covered."""

from typing import Any

from mmengine.logging import print_log
from mmengine.registry import WEIGHT_INITIALIZERS
from torch import nn

from ...common.errors import InputError, format_list
from ...common.files import PathLike
from ...common.safe_load import extract_state_dict, load_torch_file
from .convert import CONVERTERS, adapt_tensor
from .download import fetch_weights

MIN_LOADED_FRACTION = 0.6


def load_pretrained(
    module: nn.Module, checkpoint: PathLike, prefix: str = '', min_share: float = MIN_LOADED_FRACTION
) -> float:
    """Load another project's Swin, CSWin or ResNet weights, adapting them to the module's bands, patches and windows.

    Args:
        module: A :class:`SwinEncoder`, a :class:`CSWinTransformer` or one of mmseg's ResNets.
        checkpoint: A path, an http(s) URL, or a name that mmengine knows, such as 'open-mmlab://resnet50_v1c'.
        prefix: Load only the weights under this name. By default, 'backbone.' is used if the file has it.
        min_share: The minimum fraction of the module's parameters that the file must cover.

    Returns:
        The fraction of the module's parameters that were loaded.

    Raises:
        InputError: If the file cannot be read, or covers less than ``min_share``. Nothing is loaded then.
    """
    weights = extract_state_dict(load_torch_file(fetch_weights(str(checkpoint))), checkpoint)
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
        if name in converted
        and (value := adapt_tensor(name, converted[name], target.shape, name == first_conv)) is not None
    }
    skipped = getattr(module, 'not_pretrained', ())
    sizes = {name: value.numel() for name, value in module.named_parameters() if not name.startswith(skipped)}
    fraction = sum(size for name, size in sizes.items() if name in loaded) / sum(sizes.values())
    missing = [name for name in sizes if name not in loaded]
    part = type(module).__name__
    if fraction < min_share:
        raise InputError(
            f'{checkpoint} covers only {fraction:.1%} of the parameters of {part}; '
            f'missing or of a different shape: {format_list(missing, 3)}. '
            f'The file has {format_list(weights, 3) or "nothing under that prefix"}. Give the weights of this '
            "architecture and size, lower the init_cfg's min_share, or train with --from-scratch."
        )
    module.load_state_dict(loaded, strict=False)
    missing_note = f'; left as initialised: {format_list(missing, 4)}' if missing else ''
    print_log(f'{part}: {fraction:.1%} of the parameters loaded from {checkpoint}{missing_note}', 'current')
    return fraction


@WEIGHT_INITIALIZERS.register_module()
class ImageNetWeights:
    """An initialiser that runs :func:`load_pretrained`: ``init_cfg=dict(type='ImageNetWeights', checkpoint=...)``.

    Args:
        checkpoint: A path, an http(s) URL, or a name that mmengine knows, such as 'open-mmlab://resnet50_v1c'.
        prefix: Load only the weights under this name. By default, 'backbone.' is used if the file has it.
        min_share: The minimum fraction of the module's parameters that the file must cover.
    """

    def __init__(self, checkpoint: str, prefix: str | None = None, min_share: float = MIN_LOADED_FRACTION) -> None:
        self.checkpoint, self.prefix, self.min_share = checkpoint, prefix or '', min_share

    def __call__(self, module: nn.Module) -> None:
        load_pretrained(module, self.checkpoint, self.prefix, self.min_share)


def convert_pretrained_cfg(init_cfg: Any) -> Any:
    """Turn a 'Pretrained' ``init_cfg`` into 'ImageNetWeights'. mmengine's loader would silently match no key."""
    if isinstance(init_cfg, list):
        return [convert_pretrained_cfg(entry) for entry in init_cfg]
    if isinstance(init_cfg, dict) and init_cfg.get('type') == 'Pretrained':
        return {**{key: value for key, value in init_cfg.items() if key != 'map_location'}, 'type': 'ImageNetWeights'}
    return init_cfg


def check_dual_encoder_init_cfg(init_cfg: Any, *parts: str) -> Any:
    """Return a dual encoder's ``init_cfg``, or raise if it names a checkpoint without a ``prefix``.

    A dual encoder has no ImageNet counterpart. Only a trained model's backbone, selected by a prefix, fits it.
    """
    if isinstance(init_cfg, dict) and init_cfg.get('checkpoint') and not init_cfg.get('prefix'):
        keys = ' and '.join(f'backbone.{part}.init_cfg' for part in parts)
        raise InputError(
            f'This backbone has several encoders. Give ImageNet weights in {keys}, '
            "or add prefix='backbone.' to load the backbone of a trained model."
        )
    return init_cfg
