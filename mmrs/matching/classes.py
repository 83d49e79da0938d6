"""Matching one list of classes to another: a model's or a map's to a dataset's, or one run's to another's."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..common.errors import InputError, format_list
from ..common.limits import IGNORE

_PLACEHOLDER = re.compile(r'class_-?\d+|colour_[0-9a-f]{6}|foreground')


@dataclass(frozen=True)
class Classes:
    """A list of classes, and whose it is."""

    owner: str  # for messages
    names: Sequence[str]
    codes: Sequence[Sequence[int]] = ()  # each class's values in the user's labels
    palette: Sequence[Sequence[int]] = ()

    def __str__(self) -> str:
        return f'{self.owner} has the classes {format_list(self.names, 40)}'

    @property
    def is_named(self) -> bool:
        """Whether the names say anything. Those that mmrs makes up, such as class_3, do not."""
        return not all(map(is_placeholder, self.names))


@dataclass(frozen=True)
class ClassMatch:
    """The target's class for each of the source's."""

    indices: list[int | None]  # None for a class that the target lacks
    message: str | None = None  # what was done, unless the lists agree
    is_doubtful: bool = False  # whether classes of different names were paired, or some of the source's are left over

    @property
    def is_identity(self) -> bool:
        return self.indices == list(range(len(self.indices)))

    @property
    def lut(self) -> np.ndarray:
        """The lookup table from the source's class indices to the target's. All else becomes the ignore index."""
        lut = np.full(256, IGNORE, np.uint8)
        lut[: len(self.indices)] = [IGNORE if index is None else index for index in self.indices]
        return lut


def is_placeholder(name: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(name)) or name == 'background'


def _fold(name: str) -> str:
    return unicodedata.normalize('NFKC', name).casefold()


def _letters(name: str) -> str:
    return re.sub(r'(?<=[^\W_])[\W_]+|^[\s_]+', '', _fold(name))  # the minus of class_-1 goes too, which is harmless


_SPELLINGS: Sequence[Callable[[str], str]] = (_fold, _letters, lambda name: _letters(name).removesuffix('s'))


def _add_pairs(pairs: dict[int, int], left: Sequence[Hashable], right: Sequence[Hashable]) -> dict[int, int]:
    """Pair the classes that are still free and have the same key, if it is unique on the right. Return ``pairs``."""
    free = {index: key for index, key in enumerate(right) if index not in pairs.values()}
    counts = Counter(free.values())
    by_key = {key: index for index, key in free.items() if counts[key] == 1}
    pairs.update({index: by_key[key] for index, key in enumerate(left) if index not in pairs and key in by_key})
    return pairs


def pair_names(source: Sequence[str], target: Sequence[str]) -> dict[int, int]:
    """Return the target's index by the source's, for names that differ at most in case, punctuation or a plural s."""
    pairs: dict[int, int] = {}
    for spell in _SPELLINGS:
        _add_pairs(pairs, list(map(spell, source)), list(map(spell, target)))
    return pairs


def select_classes(flag: str, names: Sequence[str], classes: Classes) -> list[int]:
    """Return the sorted indices of the classes that a flag names, or gives the codes of."""
    by_code = {str(code): index for index, codes in enumerate(classes.codes) for code in codes}
    found = {name: pair_names([name], classes.names).get(0, by_code.get(name)) for name in names}
    if unknown := [name for name, index in found.items() if index is None]:
        raise InputError(f'{flag} {format_list(unknown)}: no such class. {classes}. Name one of those.')
    return sorted({index for index in found.values() if index is not None})


def _pair_unnamed(source: Classes, target: Classes) -> dict[int, int] | None:
    """Pair classes by the codes or colours of their labels, if those of one side are all among the other's."""
    by_code = {code: index for index, codes in enumerate(target.codes) for code in codes}
    candidates = [
        {index: by_code[codes[0]] for index, codes in enumerate(source.codes) if codes and codes[0] in by_code}
    ]
    if any(name.startswith('colour_') for name in (*source.names, *target.names)):
        candidates.append(_add_pairs({}, list(map(tuple, source.palette)), list(map(tuple, target.palette))))
    return next((pairs for pairs in candidates if len(pairs) >= min(len(source.names), len(target.names))), None)


def pair_partial_labels(labels: Classes, model: Classes) -> dict[int, int]:
    """Return the model's index by the labels', for labels that may use only some of its classes, and add others.

    Names come first. Where either name is made up, codes and colours decide, and never the position.
    """
    pairs = pair_names(labels.names, model.names)
    by_code = {code: index for index, codes in enumerate(model.codes) for code in codes}
    by_colour = {tuple(colour): index for index, colour in enumerate(model.palette)}
    for index, name in enumerate(labels.names):
        codes = labels.codes[index] if labels.codes and name not in ('background', 'foreground') else ()
        # A model without codes writes its indices into a map.
        found = next((by_code.get(code) if by_code else code for code in codes), None)
        if found is None and labels.palette:
            found = by_colour.get(tuple(labels.palette[index]))
            found = found if found is not None and 'colour_' in name + model.names[found] else None
        is_free = index not in pairs and found is not None and 0 <= found < len(model.names)
        if is_free and found is not None and (is_placeholder(name) or is_placeholder(model.names[found])):
            pairs[index] = found
    if len(model.names) == 2 and (names := set(model.names) & {'background', 'class_0'}):
        background = model.names.index(names.pop())
        free = [index for index, name in enumerate(labels.names) if index not in pairs and name != 'background']
        if 'background' in labels.names:
            pairs.setdefault(labels.names.index('background'), background)
        is_unnamed = len(free) == 1 and any(map(is_placeholder, (labels.names[free[0]], model.names[1 - background])))
        if is_unnamed and 1 - background not in pairs.values():
            pairs[free[0]] = 1 - background
    return pairs


def _describe(source: Classes, target: Classes, pairs: dict[int, int], how: str) -> ClassMatch:
    match = ClassMatch([pairs.get(index) for index in range(len(source.names))])
    if match.is_identity and len(source.names) == len(target.names):
        return match
    message = f'{source}, and {target}. They were matched by {how}.'
    if extra := [name for index, name in enumerate(source.names) if index not in pairs]:
        message += f' Only {source.owner} has {format_list(extra, 40)}.'
    if lacking := [name for index, name in enumerate(target.names) if index not in pairs.values()]:
        message += f' Only {target.owner} has {format_list(lacking, 40)}.'
    return ClassMatch(match.indices, message, bool(extra))


def describe_by_position(source: Classes, target: Classes) -> str:
    return f'{source}, and {target}. They were paired by position, since one side has no names of its own.'


def match_classes(source: Classes, target: Classes, remedy: str) -> ClassMatch | None:
    """Match classes by name, in any order and letter case, or without names by their labels' codes or colours.

    Names that are left over on both sides are taken to be each other's, with a message, if they are the only ones or
    are in the same positions. Otherwise they are an error, which ends in ``remedy``. Return None if one side says
    nothing about its classes.
    """
    pairs, sizes = pair_names(source.names, target.names), (len(source.names), len(target.names))
    if list(source.names) == list(target.names):
        return ClassMatch(list(range(sizes[0])))
    if not (source.is_named and target.is_named) and not len(pairs) == sizes[0] == sizes[1]:
        if by_labels := _pair_unnamed(source, target):
            return _describe(source, target, by_labels, "their labels' codes or colours")
        pairs = {
            index: other
            for index, other in pairs.items()
            if source.names[index] == 'background' or target.names[other] == 'background'
        }
        if sizes != (2, 2) or not pairs:
            return None
        ((index, other),) = pairs.items()
        return _describe(source, target, {index: other, 1 - index: 1 - other}, 'their background')
    left = [index for index in range(sizes[0]) if index not in pairs]
    right = [index for index in range(sizes[1]) if index not in pairs.values()]
    if not (left and right):
        return _describe(source, target, pairs, 'name')
    if left != right and not len(left) == len(right) == 1:
        raise InputError(f'{source}, but {target}. {remedy}')
    guesses = format_list((f'{source.names[i]} for {target.names[j]}' for i, j in zip(left, right, strict=True)), 40)
    pairs |= dict(zip(left, right, strict=True))
    message = f'{source}, but {target}. The names that differ were taken for each other: {guesses}. {remedy}'
    return ClassMatch([pairs[index] for index in range(sizes[0])], message, is_doubtful=True)
