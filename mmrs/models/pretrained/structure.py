"""Judging whether weights belong to a module: part by part, and by what each of the two computes."""

import inspect
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from ...common.errors import InputError, format_list
from .architectures import is_swin_v2, read_settings
from .convert import Weights
from .source import Traits

# The layers that make up each family. Any other is one that a network adds, such as a decoder or an attention plugin.
_OWN_LAYERS = {
    'ResNet': r'conv1|[bg]n1|stem\.\d|layer\d\.\d+\.(conv\d|[bg]n\d|downsample\.(conv|norm))',
    'HRNet': r'(conv|[bg]n|layer|transition|stage)\d.*(?<!conv_offset)',
    'Swin': r'patch_embed\.\w+|absolute_pos_embed|downsamples\.\d\.(norm|reduction)'
    r'|stages\.\d\.\d+\.(norm\d|mlp\.fc\d|attn\.(qkv|proj|relative_position_bias_table))',
    'CSWin': r'patch_embed\.\w+|downsamples\.\d\.(conv|norm)'
    r'|stages\.\d\.\d+\.(norm\d|mlp\.fc\d|qkv|proj|attns\.\d\.get_v)',
    'ViT': r'patch_embed\.\w+|cls_token|pos_embed|norm_pre'
    r'|blocks\.\d+\.(norm\d|mlp\.fc\d|attn\.(qkv|proj)|ls\d\.gamma)',
}
_TENSOR = r'\.(weight|bias|running_mean|running_var)$'
_STEM = r'(conv1|[bg]n1|stem|conv_stem|patch_embed)(\.|$)'
# What a classifier or a pretraining task adds after the features, and the norms of a backbone's outputs.
_HEAD = r'(\w*(head|classifier|pooler|neck|decoder|mask_token)\w*|fc|fc_norm|norms?|bn2|incre_modules|downsamp_modules'
_HEAD += r'|final_layer)(\.|$)'
_ACTS_ON_EVERY_TOKEN = r'absolute_pos_embed|pos_embed|reg_token|dist_token|norm_pre'
_ACTIVATIONS = {'ReLU': 'relu', 'GELU': 'gelu', 'GELUTanh': 'gelu_tanh', 'QuickGELU': 'quick_gelu', 'SiLU': 'silu'}
_ACTIVATION_ALIASES = {'gelu_new': 'gelu_tanh', 'gelu_fast': 'gelu_tanh', 'gelu_pytorch_tanh': 'gelu_tanh'}
_ACTIVATION_ALIASES |= {'gelu_python': 'gelu', 'swish': 'silu'}
_USUAL_HEAD_WIDTH = 64


class MismatchError(InputError):
    """Weights of another network. ``cause`` is the message without its remedy; timm may have the right network."""

    cause: str
    timm_name: str | None


@dataclass
class Verdict:
    """The reasons why weights do not fit a module, the settings that would remove them, and lesser findings."""

    causes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    has_remedy: bool = True  # False if some cause has no setting
    advice: str = ''  # a remedy that is not a matter of settings
    warnings: list[tuple[str, dict[str, Any]]] = field(default_factory=list)  # each with its settings
    notes: list[str] = field(default_factory=list)  # how the weights were adapted

    def warn(self, doubt: str, settings: dict[str, Any] | None = None) -> None:
        self.warnings.append((doubt, settings or {}))

    def refuse(self, cause: str, settings: dict[str, Any]) -> None:
        self.causes.append(cause)
        self.settings |= settings
        self.has_remedy = self.has_remedy and bool(settings)


def format_settings(settings: dict[str, Any], parent: str | None) -> str:
    """Format settings as ``--cfg-options`` takes them, under the config key ``parent``."""

    def format_value(value: Any) -> str:
        return f'[{",".join(map(str, value))}]' if isinstance(value, list | tuple) else str(value)

    return ' '.join(f'{parent + "." if parent else ""}{key}={format_value(value)}' for key, value in settings.items())


def accepts(module: nn.Module, settings: Iterable[str]) -> bool:
    """Tell whether a module's config can have these settings."""
    known = {name for base in type(module).__mro__ for name in inspect.signature(base.__init__).parameters}  # type: ignore[misc]
    return all(key == 'type' or key.partition('.')[0] in known for key in settings)


def is_essential(name: str, family: str | None, in_file: Collection[str]) -> bool:
    """Tell whether a module's tensor must come from the file, as opposed to belonging to a layer that was added.

    In a network of no known family, that is so if the file has the same layer in another block.
    """
    if family is not None:
        return bool(re.fullmatch(_OWN_LAYERS[family], re.sub(_TENSOR, '', name)))
    if re.match(_HEAD, name):
        return False
    pattern = re.compile(re.sub(r'\d+', r'\\d+', re.escape(name)))
    return name in in_file or any(map(pattern.fullmatch, in_file))


def _prefixes(names: Iterable[str]) -> set[str]:
    return {name[: dot.start()] for name in names for dot in re.finditer(r'\.|$', name)}


def outermost_absent(names: Iterable[str], present: Iterable[str]) -> list[str]:
    """Return the largest parts around ``names`` of which ``present`` has nothing, such as 'layer4' or 'layer1.2'."""
    known = _prefixes(present)
    parts = (min(_prefixes([name]) - known, key=len, default=name) for name in names)
    return sorted(set(parts), key=lambda part: [word.zfill(4) for word in re.split(r'(\d+)', part)])


def _describe(parts: Iterable[str]) -> str:
    def label(part: str) -> str:
        if re.match(_STEM, part):
            return f'the stem ({part})'
        if re.fullmatch(r'layer\d|(stages|layers)\.\d|stage\d', part):
            return f'the stage {part}'
        return f'the block {part}' if re.fullmatch(r'(layer\d|stages\.\d(\.blocks)?|blocks)\.\d+', part) else part

    return format_list(map(label, parts), 4)


def _differing_settings(weights: Weights, target: Weights, family: str | None) -> dict[str, Any]:
    """Return the settings that would give the module the file's shapes. Having fewer blocks needs no change."""
    theirs, ours = read_settings(weights, family), read_settings(target, family)
    changes = {}
    for key, value in theirs.items():
        own = ours.get(key, value)
        if key == 'depths':
            differs = len(value) < len(own) or any(one < other for one, other in zip(value, own, strict=False))
        elif key in ('num_stages', 'num_layers'):
            differs = value < own
        else:
            differs = value[: len(own)] != own if key == 'num_heads' else value != own
        if differs:
            changes[key] = value
    # Fewer stages or layers need other strides and outputs too, which only the user can choose.
    has_fewer_stages = 'num_stages' in changes or len(theirs.get('depths', ())) < len(ours.get('depths', ()))
    return {} if has_fewer_stages else changes


def _has_deep_stem(weights: Weights) -> bool | None:
    return True if 'stem.0.weight' in weights else False if 'conv1.weight' in weights else None


def judge_resnet_variant(
    verdict: Verdict, module: nn.Module, weights: Weights, target: Weights, avg_downs: tuple[bool, bool]
) -> None:
    """Compare the stems and shortcuts of two ResNets. ``avg_downs`` are the file's and the module's."""
    is_deep, wants_deep = _has_deep_stem(weights), _has_deep_stem(target)
    if is_deep is None or wants_deep is None:  # a missing stem is reported like any other part
        is_deep = wants_deep = bool(getattr(module, 'deep_stem', False))
    pools, wants_pool = avg_downs
    if not all(any('.downsample.' in name for name in side) for side in (weights, target)):
        pools = wants_pool
    if type(module).__name__ in ('ResNetV1c', 'ResNetV1d'):  # these fix deep_stem and avg_down
        settings: dict[str, Any] = {'type': f'ResNetV1{"d" if pools else "c"}' if is_deep else 'ResNet'}
        settings |= {'avg_down': True} if pools and not is_deep else {}
    else:
        pairs = {'deep_stem': (is_deep, wants_deep), 'avg_down': (pools, wants_pool)}
        settings = {key: value for key, (value, own) in pairs.items() if value != own}
    if is_deep != wants_deep:
        stems = ('one 7 x 7 convolution, as in ResNet', 'three 3 x 3 convolutions, as in ResNetV1c (deep_stem)')
        verdict.refuse(f"its stem is {stems[is_deep]}, and the module's is {stems[wants_deep]}", settings)
    if pools != wants_pool:
        shortcuts = ('strided convolutions', 'average pooling, as in ResNetV1d (avg_down)')
        verdict.refuse(
            f"its shortcuts downsample by {shortcuts[pools]}, the module's by {shortcuts[wants_pool]}", settings
        )


def _sort_surplus(weights: Weights, target: Weights) -> tuple[list[str], list[str]]:
    """Return the parts that only the file has: those that the shared layers depend on, and those that can be left out.

    A further block can be left out. A further layer inside a block changes what the rest was trained for.
    """
    shared = _prefixes(weights.keys() & target.keys())

    def is_inside(part: str) -> bool:
        parent, _, last = part.rpartition('.')
        return (parent in shared and not last.isdecimal()) or bool(re.match(_ACTS_ON_EVERY_TOKEN, part))

    parts = outermost_absent([name for name in weights if name not in target and not re.match(_HEAD, name)], target)
    return [part for part in parts if is_inside(part)], [part for part in parts if not is_inside(part)]


def judge_parts(
    verdict: Verdict,
    weights: Weights,
    target: Weights,
    family: str | None,
    essential: Collection[str],
    may_lack_parts: bool,
) -> None:
    """Compare a file's tensors with a module's, both in the standard layout. The file must have the ``essential``."""
    if family == 'Swin' and is_swin_v2(weights) != is_swin_v2(target):
        versions = ('Swin', "SwinV2, whose attention and norms differ from Swin's (timm's swinv2_*)")
        verdict.refuse(
            f'it holds a {versions[is_swin_v2(weights)]}, and the module is a {versions[is_swin_v2(target)]}', {}
        )
        return
    settings = _differing_settings(weights, target, family)
    gaps = []
    if absent := outermost_absent([name for name in essential if name not in weights], weights):
        gaps.append(f'it lacks {_describe(absent)}')
    if misshapen := [name for name in essential if name in weights and weights[name].shape != target[name].shape]:
        first, more = misshapen[0], f', and {len(misshapen) - 1} more tensors differ' if len(misshapen) > 1 else ''
        shapes = (' x '.join(map(str, side[first].shape)) for side in (weights, target))
        place = f"the stem's {first}" if re.match(_STEM, first) else first
        gaps.append('{} is {} in the file and {} in the module{}'.format(place, *shapes, more))

    foreign, unused = _sort_surplus(weights, target)
    if foreign:
        gaps.append(f'it computes with layers that the module lacks: {format_list(foreign, 3)}')
    if absent and len(gaps) == 1 and not settings:
        verdict.advice = "Give weights that have every part, or name that part in the init_cfg's not_pretrained"
    norms = ['GN' if 'layer1.0.gn1.weight' in side else 'BN' for side in (weights, target)]
    if gaps and norms[0] != norms[1]:
        unused = [part for part in unused if part not in ('bn1', 'gn1')]
        gaps = [f'its norm layers are {norms[0]}, and those of the module are {norms[1]}']
        verdict.advice = f"Set a norm_cfg of type {norms[0]}, or the init_cfg's min_share=0.5 to load all but the norms"
    for gap in gaps:
        if may_lack_parts:
            verdict.warn(gap)
        else:
            verdict.refuse(gap, settings)
    if unused:
        verdict.warn(f'the module has no place for {_describe(unused)}, so those weights are unused')


def _find_activation(module: nn.Module) -> str:
    if getattr(module, 'pretrained_layout', None) in ('swin', 'cswin'):  # ours call the function
        return 'gelu'
    for path, part in module.named_modules():
        if '.attn.' not in path and (activation := _ACTIVATIONS.get(type(part).__name__)):
            return 'gelu_tanh' if getattr(part, 'approximate', None) == 'tanh' else activation
    return 'another activation'


def _judge_activation(verdict: Verdict, module: nn.Module, traits: Traits) -> None:
    theirs, ours = _ACTIVATION_ALIASES.get(traits.activation or '', traits.activation), _find_activation(module)
    if theirs is not None and theirs != ours and (theirs, ours) != ('swiglu', 'silu'):
        name = {'relu': 'ReLU', 'gelu': 'GELU', 'gelu_tanh': 'GELU', 'silu': 'SiLU'}.get(theirs)
        settings = {'act_cfg.type': name, **({'act_cfg.approximate': 'tanh'} if theirs == 'gelu_tanh' else {})}
        verdict.refuse(f"its activation is {theirs}, and the module's is {ours}", settings if name else {})


def _judge_resnet_strides(verdict: Verdict, module: nn.Module, traits: Traits, is_bottleneck: bool) -> None:
    style, strides = getattr(module, 'style', 'pytorch'), getattr(module, 'strides', (1,))
    if is_bottleneck and traits.style not in (None, style):
        layer = '1 x 1' if traits.style == 'caffe' else '3 x 3'
        cause = f"its blocks have their stride in the {layer} convolution ({traits.style}'s style), unlike the module's"
        verdict.refuse(cause, {'style': traits.style})
    elif is_bottleneck and traits.style is None and style == 'caffe':
        verdict.warn("it does not say that it is in caffe's style, and few are", {'style': 'pytorch'})
    if traits.first_stride > 1 and strides[0] == 1:
        settings = {'strides': (traits.first_stride, *strides[1:])} if hasattr(module, 'style') else {}
        verdict.refuse("its first stage downsamples, and the module's does not", settings)
    if re.search(r'resnet(blur|aa)|resnextaa', traits.architecture or '') and hasattr(module, 'style'):
        verdict.refuse(f'{traits.architecture} blurs before it downsamples, and the module does not', {})


def _judge_heads(verdict: Verdict, module: nn.Module, traits: Traits, width: int) -> None:
    counts = (getattr(part, 'num_heads', None) for part in module.modules())
    heads = next((count for count in counts if isinstance(count, int)), None)
    usual, remainder = divmod(width, _USUAL_HEAD_WIDTH)
    if heads and traits.num_heads not in (None, heads):
        verdict.refuse(
            f'it has {traits.num_heads} attention heads, and the module {heads}', {'num_heads': traits.num_heads}
        )
    elif traits.num_heads is None and heads not in (None, usual) and not remainder and accepts(module, ['num_heads']):
        doubt = f'it does not record its attention heads: the module has {heads}, and most ViTs of this width {usual}'
        verdict.warn(doubt, {'num_heads': usual})


def judge_traits(verdict: Verdict, module: nn.Module, traits: Traits, target: Weights, family: str | None) -> None:
    """Compare what the file's config says of the computation with the module, where equal shapes would hide it."""
    if family is None:
        return
    _judge_activation(verdict, module, traits)
    if family == 'ResNet':
        _judge_resnet_strides(verdict, module, traits, 'layer1.0.conv3.weight' in target)
    if family == 'ViT' and 'blocks.0.norm1.weight' in target:
        _judge_heads(verdict, module, traits, len(target['blocks.0.norm1.weight']))
    own_eps = {part.eps for part in module.modules() if isinstance(part, nn.LayerNorm)}
    if traits.eps and own_eps and traits.eps not in own_eps:
        settings = {'norm_cfg.type': 'LN', 'norm_cfg.eps': traits.eps}
        doubt = f"its norms have eps={traits.eps} and the module's {max(own_eps)}, so the features differ a little"
        verdict.warn(doubt, settings if accepts(module, settings) else {'norm_eps': traits.eps})
