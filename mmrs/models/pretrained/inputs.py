"""Fitting pretrained weights to what a model is fed: which filters each band gets, and how it is normalised."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ...common.errors import InputError, format_list, plural
from .adapt import adapt_bands, assign_rgb_filters
from .bands import RGB, TrainedBands, find_rgb_bands, is_renumbered, match_bands, require_match, select_filters
from .source import PretrainedFile
from .structure import Verdict, format_settings

Filters = Callable[[Tensor], Tensor]  # from a pretrained convolution's weight to the module's
_STOCK_MEANS = ((123.675, 116.28, 103.53), (127.5, 127.5, 127.5))


@dataclass(frozen=True)
class ModelInput:
    """What a model gets from its dataset and its preprocessor, in the order that the network sees. Empty if unknown."""

    bands: Sequence[str] = ()
    mean: Sequence[float] = ()
    std: Sequence[float] = ()
    is_reversed: bool = False  # whether the config reverses the bands on purpose
    config_keys: Mapping[nn.Module, str] = field(default_factory=dict)  # such as 'model.backbone', for messages
    bands_option: str = "the init_cfg's bands"  # how the user names the weights' bands


@dataclass
class FilterChooser:
    """The choice of a filter for each of a module's bands. What is not obvious about it goes into ``verdict``."""

    file: PretrainedFile
    num_trained: int
    num_bands: int
    model_input: ModelInput
    verdict: Verdict

    @property
    def bands(self) -> Sequence[str]:
        return self.model_input.bands if len(self.model_input.bands) == self.num_bands else ()

    def choose(self, names: Sequence[str] | None, rgb_bands: Sequence[int | None] | None) -> Filters:
        """``names`` are the weights' bands, as the config gives them, and ``rgb_bands`` is a TimmEncoder's."""
        recorded = self.file.traits.bands or ()  # by one of our own checkpoints
        if names is None and len(recorded) == self.num_trained and tuple(recorded) != RGB:
            names = recorded if any(index is not None for index in match_bands(recorded, self.bands)) else None
        if names is None:
            return self._for_photos(rgb_bands) if self.num_trained in (1, 3) else self._by_position()
        is_rgb = len(names) == self.num_trained == 3 and find_rgb_bands(names) == [0, 1, 2]
        if is_rgb and (not self.bands or any(band is not None for band in rgb_bands or ())):
            return self._for_photos(rgb_bands)
        if not self.bands:
            raise InputError(
                f'{self.file.source} was trained on {format_list(names, 20)}, but the bands of the data are not known '
                f"here. Name all {self.num_bands}, in order, in the init_cfg's input_bands."
            )
        require_match(self.file.source, names, self.num_trained, self.bands, self.model_input.bands_option)
        return self._by_colour(find_rgb_bands(self.bands)) if is_rgb else self._by_name(names)

    def _by_position(self) -> Filters:
        if self.num_trained != self.num_bands:
            bands = self.bands or [plural(self.num_bands, 'band')]
            require_match(self.file.source, None, self.num_trained, bands, self.model_input.bands_option)
        self.verdict.warn(
            f'its {self.num_trained} bands are matched by position, unless {self.model_input.bands_option} names them'
        )
        return lambda weight: weight

    def _by_name(self, names: Sequence[str]) -> Filters:
        sources = match_bands(names, self.bands)
        pairs = {band: names[index] for band, index in zip(self.bands, sources, strict=True) if index is not None}
        self.verdict.notes.append(f'{format_list(pairs, 20)} get the filters of {format_list(pairs.values(), 20)}')
        if moved := [f'{band} as its {name}' for band, name in pairs.items() if is_renumbered(band, name)]:
            self.verdict.warn(
                f'the data seems to be from another sensor, and is read with {format_list(moved)}. If that is wrong, '
                "name the data's bands, as red, rededge1, nir and so on, in the init_cfg's input_bands"
            )
        if new := [band for band in self.bands if band not in pairs]:
            self.verdict.warn(f'it has no filters for {format_list(new, 20)}, so those start at zero')
        if unused := [name for name in names if name not in pairs.values()]:
            self.verdict.warn(f'the data lacks {format_list(unused, 20)}, so those filters are unused')
        return lambda weight: select_filters(weight, sources)

    def _note_colours(self, indices: Sequence[int], remark: str = '') -> None:
        is_obvious = list(indices) == find_rgb_bands(self.bands) == [0, 1, 2]
        if len(self.bands) >= 3 and not is_obvious:
            receivers = format_list(self.bands[index] for index in indices)
            self.verdict.notes.append(f'{receivers} get the filters of R, G, B{remark}')

    def _by_colour(self, colours: Sequence[int | None]) -> Filters:
        shares = assign_rgb_filters(torch.eye(3)[:, :, None, None], self.num_bands, colours)
        self._note_colours(shares.flatten(1).argmax(1).tolist())
        return lambda weight: assign_rgb_filters(weight, self.num_bands, colours)

    def _for_photos(self, rgb_bands: Sequence[int | None] | None) -> Filters:
        """Match by name if the data has all three colours. The papers give IR-R-G imagery the filters by position."""
        if self.num_trained == 1:
            return lambda weight: adapt_bands(weight, self.num_bands)
        # A config that reverses the bands does so for weights that were trained on BGR, as caffe's were.
        found = [] if self.model_input.is_reversed else find_rgb_bands(self.bands)
        colours = [band for band in found if band is not None]
        if rgb_bands is not None:
            is_given = any(band is not None for band in rgb_bands)
            return self._by_colour(rgb_bands if is_given or len(colours) < 3 else colours)
        if len(colours) < 3:
            if not self.model_input.is_reversed:
                self._note_colours(
                    range(3), f' by position; {self.model_input.bands_option}=[R,G,B] would match them by name'
                )
            return lambda weight: adapt_bands(weight, self.num_bands)
        self._note_colours(colours)
        order = [*colours, *(band for band in range(self.num_bands) if band not in colours)]
        return lambda weight: adapt_bands(weight, self.num_bands)[:, torch.tensor(order).argsort()]


def _is_close(left: Sequence[float], right: Sequence[float]) -> bool:
    pairs = zip(left, right, strict=False)
    return len(left) == len(right) and all(math.isclose(*pair, rel_tol=2e-3, abs_tol=1e-6) for pair in pairs)


def _to_8_bits(values: Any) -> tuple[float, ...] | None:
    is_per_colour = isinstance(values, list | tuple) and len(values) == 3
    return tuple(round(255 * value, 3) for value in values) if is_per_colour else None


def check_normalisation(file: PretrainedFile, trained: TrainedBands, seen: ModelInput) -> str | None:
    """Compare the preprocessor's mean and std with the weights'.

    A difference from those in the ``init_cfg`` is an error. One from those of the file's own library is returned as a
    warning, and only if the preprocessor has a stock mean, since statistics of the user's own are deliberate.
    """
    bands, is_given = seen.bands, trained.std is not None
    if not is_given:
        if not any(_is_close(seen.mean, mean) for mean in _STOCK_MEANS):
            return None
        bands, trained = RGB, TrainedBands(RGB, _to_8_bits(file.traits.mean), _to_8_bits(file.traits.std))
    if len(seen.mean) != len(bands):
        return None
    mean, std = trained.normalisation_for(bands, seen.mean, seen.std)
    if _is_close(mean, seen.mean) and _is_close(std, seen.std):
        return None
    message = (
        f"{file.source} was trained with another normalisation than the data preprocessor's. "
        f'Set {format_settings({"mean": mean, "std": std}, "model.data_preprocessor")}.'
    )
    if is_given:
        raise InputError(message)
    return message
