"""Matching a file of weights to a module: renaming both, adapting the tensors, and judging the result."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from ...common.advice import advise
from ...common.errors import InputError, format_list
from . import adapt
from .architectures import guess_timm_name, has_avg_down
from .bands import TrainedBands
from .convert import (
    Weights,
    detect_family,
    detect_library,
    is_unfold_order,
    standard_names,
    standardise,
    to_unfold_order,
)
from .inputs import FilterChooser, ModelInput, check_normalisation
from .source import PretrainedFile
from .structure import (
    MismatchError,
    Verdict,
    accepts,
    format_settings,
    is_essential,
    judge_parts,
    judge_resnet_variant,
    judge_traits,
    outermost_absent,
)
from .timm_weights import find_other_computation, view_as_timm

MIN_LOADED_FRACTION = 0.6
_COMPUTED = ('num_batches_tracked', 'relative_position_index', 'relative_coords_table', 'attn_mask')  # not learned
_INNER_STEM = (
    r'.*\.(patch_embed\.proj(ection)?|stem\.0)\.weight|(.*\.)?(resnet|dcnn)\.conv1\.weight'  # in a dual encoder
)
_RESNET_STEM = ('stem.', 'conv1.', 'bn1.', 'gn1.')


def advise_scratch() -> str:
    return advise('To train without pretrained weights, pass --from-scratch.')


@dataclass
class Match:
    """Weights that are ready for a module, under its own keys, and what there is to say about them."""

    state: Weights
    fraction: float  # of the parameters that can be pretrained
    notes: list[str]
    warnings: list[str]


class _Matcher:
    """The steps from a file to a :class:`Match`. ``weights`` and ``target`` are both in the standard layout."""

    def __init__(self, module: Any, file: PretrainedFile, prefix: str, model_input: ModelInput) -> None:
        self.module, self.file, self.model_input, self.verdict = module, file, model_input, Verdict()
        own: Weights = module.state_dict()
        # A trained TimmEncoder's weights already have its keys. Any others have timm's.
        self.is_timm = getattr(module, 'pretrained_layout', None) == 'timm' and not any(
            name.removeprefix('backbone.') in own for name in file.weights
        )
        if self.is_timm:
            own = {key: value for key, value in own.items() if key.startswith('network.')}
            names, whole, self.given = view_as_timm(module, file, prefix)
        else:
            names = whole = list(own)
            self.given = file.select(prefix, detect_family(names), names)
        self.family, self.file_family = detect_family(whole), detect_family(self.given)
        self.avg_downs = has_avg_down(self.given), has_avg_down(whole)
        standard = dict(zip(whole, standard_names(whole, self.family), strict=True))
        self.keys = {  # the module's own key for each standard name
            standard.get(name, name): key for name, key in zip(names, own, strict=True) if not name.endswith(_COMPUTED)
        }
        self.target = {name: own[key] for name, key in self.keys.items()}
        dropped = set(standard.values()) - self.keys.keys()  # such as timm's classifier
        self.weights = {
            name: value.float() if value.is_floating_point() else value
            for name, value in standardise(self.given, self.family and (self.file_family or self.family)).items()
            if name not in dropped and not name.endswith(_COMPUTED)
        }
        convs = [f'{path}.weight' for path, part in module.named_modules() if isinstance(part, nn.Conv2d)]
        self.stem = next((name for name, key in self.keys.items() if key in convs[:1]), '')
        self.skipped: set[str] = set()

    def check_family(self) -> None:
        if self.family and self.file_family not in (None, self.family):
            self.verdict.refuse(f'it holds a {self.file_family}, and the module is a {self.family}', {})
        elif self.weights.keys().isdisjoint(self.target):
            self.verdict.refuse(f'it has no layer of that network, only {format_list(self.given, 3)}', {})
        self._raise_if_refused()

    def skip(self, prefixes: tuple[str, ...]) -> None:
        """Leave out the layers that are to stay as initialised, on both sides."""
        self.skipped = {
            name for name, key in self.keys.items() if name.startswith(prefixes) or key.startswith(prefixes)
        }
        if self.family == 'ResNet' and self.stem in self.skipped:  # the file's stem may be of the other kind
            self.skipped |= {name for name in self.target if name.startswith(_RESNET_STEM)}
            prefixes += _RESNET_STEM
        self.weights, self.target = (
            {name: value for name, value in side.items() if name not in self.skipped and not name.startswith(prefixes)}
            for side in (self.weights, self.target)
        )

    def adapt_swin(self) -> None:
        """Adapt to the module's patch and window sizes."""
        for name, own in self.target.items():
            value = self.weights.get(name)
            if value is None or value.ndim != own.ndim:
                continue
            if name == self.stem and value.shape[2:] != own.shape[2:]:
                self.weights[name] = adapt.adapt_patch(value, own.shape[2:])
                self.verdict.notes.append(f'the patch embedding is resized from {value.shape[2]} to {own.shape[2]} px')
            elif name.endswith('bias_table') and len(value) != len(own) and value.shape[1] == own.shape[1]:
                self.weights[name] = adapt.adapt_position_table(value, len(own))
                old, new = ((math.isqrt(len(table)) + 1) // 2 for table in (value, own))
                self.verdict.notes.append(f'the position tables are resized from windows of {old} to {new}')

    def adapt_vit(self) -> None:
        """Adapt to the module's image size, and fold in what it has no layer for."""
        weights, target, module = self.weights, self.target, self.module
        if not all('pos_embed' in side and side['pos_embed'].ndim == 3 for side in (weights, target)):
            return
        grid = [math.isqrt(target['pos_embed'].shape[1])] * 2
        if isinstance(getattr(module, 'patch_size', None), int) and hasattr(module, 'img_size'):
            grid = [side // module.patch_size for side in module.img_size]
        if weights['pos_embed'].shape != target['pos_embed'].shape:
            # As the file's own library would: timm smooths, and transformers does only for DINOv2 with registers.
            antialias = detect_library(self.given) is None or 'reg_token' in weights
            adapt.adapt_position_embedding(weights, target['pos_embed'], grid, antialias)
        if not self.is_timm:
            adapt.fold_patch_bias(weights, target, math.prod(grid))
            if adapt.fold_layer_scales(weights, target):
                self.verdict.notes.append('each LayerScale is folded into the layer before it')

    def adapt_bands(self, names: Sequence[str] | None) -> None:
        """Give each of the module's bands its filters, in every convolution that reads the image."""
        if self.stem not in self.weights or self.weights[self.stem].ndim != 4:
            return
        counts = self.weights[self.stem].shape[1], self.target[self.stem].shape[1]
        # A stem such as TResNet's stacks the bands of several pixels before its convolution.
        num_pixels = max(1, counts[1] // self.module.in_channels) if self.is_timm else 1
        if counts[0] % num_pixels:
            return
        chooser = FilterChooser(
            self.file, counts[0] // num_pixels, counts[1] // num_pixels, self.model_input, self.verdict
        )
        filters = chooser.choose(names, getattr(self.module, 'rgb_bands', None))
        for name, own in self.target.items():
            value = self.weights.get(name)
            if value is not None and value.ndim == own.ndim == 4 and (value.shape[1], own.shape[1]) == counts:
                has_several_stems = self.is_timm and counts[0] != counts[1]
                if name == self.stem or has_several_stems or re.fullmatch(_INNER_STEM, name):
                    self.weights[name] = filters(value.reshape(-1, chooser.num_trained, *value.shape[2:])).reshape(
                        len(value), -1, *value.shape[2:]
                    )

    def judge(self, may_lack_parts: bool) -> None:
        verdict, module, weights, target = self.verdict, self.module, self.weights, self.target
        if self.family == 'ResNet':
            judge_resnet_variant(verdict, module, weights, target, self.avg_downs)
            if verdict.causes:  # go on to the rest, so that one round of fixes is enough
                weights, target = (
                    {name: value for name, value in side.items() if not name.startswith(_RESNET_STEM)}
                    for side in (weights, target)
                )
        learned = {key for key, _ in module.named_parameters()}
        essential = [
            name
            for name in target
            if (self.keys[name] in learned or '.running_' in name)
            and (self.is_timm or name == self.stem or is_essential(name, self.family, weights))
        ]
        judge_parts(verdict, weights, target, self.family, essential, may_lack_parts)
        architecture = self.file.traits.architecture
        if not self.is_timm or architecture is None:
            judge_traits(verdict, module, self.file.traits, target, self.family)
        elif not verdict.causes and (layer := find_other_computation(module.name, architecture)):
            verdict.refuse(f'it is a {architecture}, whose {layer} computes something else', {})
        if detect_library(self.given) == 'transformers' and self.file.traits.activation is None:
            verdict.notes.append('there is no config.json beside it, so only its tensors were checked')
        self._raise_if_refused()

    def _format_settings(self, settings: dict[str, Any]) -> str:
        key = self.model_input.config_keys.get(self.module)
        return format_settings(settings, key) + ('' if key else f" in {type(self.module).__name__}'s config")

    def _raise_if_refused(self) -> None:
        verdict, module = self.verdict, self.module
        if not verdict.causes:
            return
        title = f"timm's {module.name}" if self.is_timm else type(module).__name__
        timm_name = guess_timm_name(self.given, self.file.traits)
        if self.is_timm:
            timm_name = None if timm_name == module.name else timm_name
            remedy = f"Give the weights of {title}, or set the backbone's name to the file's architecture"
            remedy += f', {timm_name}' if timm_name else ''
        elif verdict.advice:
            remedy = verdict.advice
        elif verdict.has_remedy and accepts(module, verdict.settings):
            changes_widths = not verdict.settings.keys().isdisjoint(('depth', 'embed_dims', 'base_channels'))
            widths = ', and the in_channels of what follows it to match' if changes_widths else ''
            remedy = f"Set {self._format_settings(verdict.settings)}{widths}, or give this network's own weights"
        else:
            name = f'name={timm_name}' if timm_name else "timm's name for the file's architecture, if it has one"
            remedy = f"Give this network's own weights, or use a backbone of type TimmEncoder with {name}"
        cause = f'{self.file.source} does not match {title}: {"; ".join(verdict.causes)}.'
        error = MismatchError(f'{cause} {remedy}. {advise_scratch()}')
        error.cause, error.timm_name = cause, timm_name
        raise error

    def finish(self, min_share: float) -> Match:
        module, source, title = self.module, self.file.source, type(self.module).__name__
        state, needs_reordering = {}, self.family == 'Swin' and is_unfold_order(self.keys.values())
        for name, own in self.target.items():
            if name in self.weights and (value := self.weights[name]).shape == own.shape:
                is_merging = needs_reordering and name.startswith('downsamples.')
                state[self.keys[name]] = to_unfold_order(value) if is_merging else value
        if broken := [key for key, value in state.items() if value.isnan().any()]:
            raise InputError(f'{source} has NaN in {format_list(broken, 3)}. Give the weights of a run that converged.')
        counted = {self.keys[name] for name in self.target}
        sizes = {key: value.numel() for key, value in module.named_parameters() if key in counted}
        fraction = sum(size for key, size in sizes.items() if key in state) / max(1, sum(sizes.values()))
        new = outermost_absent(
            [*(key for key in sizes if key not in state), *map(self.keys.__getitem__, self.skipped)], state
        )
        # The structure of an unknown family cannot be judged in full, so the default share still applies to it.
        if fraction < min_share and (self.family is None or min_share != MIN_LOADED_FRACTION):
            raise InputError(
                f'{source} covers only {fraction:.1%} of the parameters of {title}; it lacks {format_list(new, 4)}. '
                "Give this network's own weights, name its new layers in the init_cfg's not_pretrained, or lower "
                f'its min_share. {advise_scratch()}'
            )
        notes = [*dict.fromkeys(self.verdict.notes), *([f'left as initialised: {format_list(new, 6)}'] if new else [])]
        warnings = [
            f'{source} in {title}: {doubt}.'
            + (
                f' To match it, set {self._format_settings(settings)}.'
                if settings and accepts(module, settings)
                else ''
            )
            for doubt, settings in self.verdict.warnings
        ]
        return Match(state, fraction, notes, warnings)


def _find_wrapped(module: nn.Module, file: PretrainedFile) -> str | None:
    """Return the name of the child that is the network, in a backbone that wraps one as mmseg's TIMMBackbone does."""
    children = {name: list(child.state_dict()) for name, child in module.named_children()}
    networks = [name for name, keys in children.items() if detect_family(keys)]
    networks = networks or [
        name for name, keys in children.items() if 2 * len(file.weights.keys() & set(keys)) > len(keys) > 2
    ]
    return networks[0] if len(networks) == 1 else None


def match_weights(
    module: nn.Module,
    file: PretrainedFile,
    model_input: ModelInput,
    trained: TrainedBands,
    prefix: str = '',
    not_pretrained: Sequence[str] = (),
    min_share: float = MIN_LOADED_FRACTION,
) -> Match:
    """Return a file's weights as the module needs them, or raise if they are another network's. Nothing is loaded."""
    matcher = _Matcher(module, file, prefix, model_input)
    if matcher.weights.keys().isdisjoint(matcher.target) and (name := _find_wrapped(module, file)):
        inner = [part.removeprefix(f'{name}.') for part in not_pretrained]
        model_input = replace(model_input, config_keys={})  # the config has no key for the child's settings
        match = match_weights(module.get_submodule(name), file, model_input, trained, prefix, inner, min_share)
        match.state = {f'{name}.{key}': value for key, value in match.state.items()}
        others = [key for key, _ in module.named_parameters() if not key.startswith(f'{name}.')]
        added = f', and not in {format_list(outermost_absent(others, match.state), 6)}' if others else ''
        match.notes.insert(0, f'these are in its {name}{added}')
        return match
    matcher.check_family()
    matcher.skip((*getattr(module, 'not_pretrained', ()), *not_pretrained))
    if matcher.family == 'Swin':
        matcher.adapt_swin()
    elif matcher.family == 'ViT':
        matcher.adapt_vit()
    matcher.adapt_bands(trained.names)
    matcher.judge(may_lack_parts=min_share < MIN_LOADED_FRACTION)
    match = matcher.finish(min_share)
    if warning := check_normalisation(file, trained, model_input):
        match.warnings.append(warning)
    return match
