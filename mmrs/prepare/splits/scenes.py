"""Sharing a user's scenes among train, val and test."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common.errors import raise_problems
from ...geo.footprints import Footprints
from ...geo.pixel_grid import PixelGrid
from ...sources.diagnostics import Diagnostics
from ..options import FolderOptions
from ..plan import SceneSource
from .blocks import SMALLEST_TO_CUT, CountedScene, cut_into_blocks

_MAX_TO_CUT = 12  # groups of scenes
_CANDIDATES = 40  # groups that are tried for an exchange, on each side
_OVERRIDES = 'Folders named train, val and test, or --val-fraction and --seed, change that.'
Group = list[CountedScene]  # scenes that share ground


def wanted_fractions(scenes: Sequence[SceneSource], options: FolderOptions) -> dict[str, float]:
    """Of the splits that no folder's name has given."""
    val, test = options.val_fraction, options.test_fraction
    named = {scene.split for scene in scenes}
    return {split: share for split, share in (('val', val), ('test', test)) if share and split not in named}


def _draw(groups: Sequence[Sequence[SceneSource]], fractions: dict[str, float], seed: int) -> list[str]:
    """Each group's split, by the seed. At least one is left to train on."""

    def lot(index: int) -> bytes:
        return hashlib.sha256(f'{seed}:{groups[index][0].id}'.encode(errors='replace')).digest()

    splits, order = ['train'] * len(groups), sorted(range(len(groups)), key=lot, reverse=True)
    total, left = sum(map(len, groups)), len(groups)
    for split, fraction in fractions.items():
        room = max(1, round(fraction * total))
        free = [index for index in order if splits[index] == 'train']
        for index in free:
            if len(groups[index]) <= room and left > 1:
                splits[index], room, left = split, room - len(groups[index]), left - 1
        if split not in splits and left > 1:
            splits[min(free, key=lambda index: len(groups[index]))], left = split, left - 1
    return splits


def split_plainly(scenes: Sequence[SceneSource], options: FolderOptions) -> list[SceneSource]:
    """Whole scenes by the seed alone, whatever their labels and places."""
    pool = [[scene] for scene in scenes if scene.split == 'train']
    drawn = iter(_draw(pool, wanted_fractions(scenes, options), options.seed))
    return [replace(scene, split=next(drawn)) if scene.split == 'train' else scene for scene in scenes]


def _absences(train: np.ndarray, held: np.ndarray) -> np.ndarray:
    """From each side's counts by class. A class that is never trained on is far worse than one that is not scored."""
    return 1000 * (train == 0).sum(-1) + (held == 0).sum(-1)


def _exchange(has_class: np.ndarray, splits: list[str], split: str) -> None:
    """Swap groups between train and the split, or move one, while that brings a class to a side that lacks it."""
    has_class = np.vstack((has_class.astype(int), np.zeros(has_class.shape[1], int)))  # the last row is no group
    while True:
        sides = [np.flatnonzero(np.array(splits) == name) for name in ('train', split)]
        train, held = (has_class[side].sum(0) for side in sides)
        # From each side, first those that have what the other lacks.
        going, coming = (
            np.append(side[np.argsort(-(has_class[side] @ wanted), kind='stable')][:_CANDIDATES], -1)
            for side, wanted in zip(sides, ((held == 0) & (train > 1), train == 0), strict=True)
        )
        change = has_class[going][:, None] - has_class[coming]
        costs = _absences(train - change, held + change).astype(float)
        costs[~(held + change).any(-1)] = np.inf
        costs[-1] += 0.5  # a swap keeps the sizes, and so goes before a move
        costs[:, -1] += 0.5
        row, column = np.unravel_index(costs.argmin(), costs.shape)
        if costs[row, column] >= _absences(train, held):
            return
        for index, name in ((going[row], split), (coming[column], 'train')):
            if index >= 0:
                splits[index] = name


def _total_absences(counts: dict[str, np.ndarray]) -> int:
    return sum(int(_absences(counts['train'], held)) for split, held in counts.items() if split != 'train')


def _split_groups(
    groups: list[Group], fractions: dict[str, float], seed: int, diagnostics: Diagnostics
) -> list[SceneSource]:
    splits = _draw([[scene.source for scene in group] for group in groups], fractions, seed)
    counts = np.array([np.sum([scene.counts for scene in group], 0) for group in groups])
    for split in fractions:
        if split in splits:
            _exchange(counts > 0, splits, split)
    by_split = {split: counts[np.array(splits) == split].sum(0) for split in ('train', *fractions)}

    sizes = np.array([len(group) for group in groups])
    shares = {split: sizes[np.array(splits) == split].sum() / sizes.sum() for split in fractions}
    is_lopsided = sizes.max() > 1 and any(not 1 / 3 < shares[split] / fractions[split] < 2 for split in fractions)
    are_too_few = len(groups) * min(fractions.values()) < 1
    lacks_classes = _total_absences(by_split) > _total_absences(dict.fromkeys(by_split, counts.sum(0)))
    if len(groups) <= _MAX_TO_CUT and (is_lopsided or (are_too_few and lacks_classes)):
        blocks = cut_into_blocks(groups, fractions)
        gain = _total_absences(by_split) - _total_absences(blocks.counts)
        if blocks.gap and (gain > 0 or (gain == 0 and is_lopsided)):
            diagnostics.notes.add(
                f'There are too few separate scenes to split, so blocks were cut, {blocks.gap} pixels apart. '
                '--val-fraction sets the share, and 0 keeps the scenes whole.'
            )
            return blocks.scenes
    if set(splits) != {'train'}:
        diagnostics.notes.add(f'Whole scenes were drawn for {" and ".join(fractions)}. {_OVERRIDES}')
    return [replace(scene.source, split=split) for group, split in zip(groups, splits, strict=True) for scene in group]


def _warn_of_shared_ground(scenes: Sequence[SceneSource], grids: Sequence[PixelGrid], diagnostics: Diagnostics) -> None:
    footprints = Footprints(grids)
    for scene, grid in zip(scenes, grids, strict=True):
        if scene.split != 'train' and any(scenes[index].split != scene.split for index in footprints.overlapping(grid)):
            diagnostics.warnings.add(
                'The folders put {files} in another split than scenes of the same ground, so scores will be too good. '
                'Move them, or give all the images in one folder to have them split by ground.',
                scene.id,
            )


def split_scenes(
    scenes: Sequence[SceneSource],
    grids: Sequence[PixelGrid],
    classes: int,
    options: FolderOptions,
    diagnostics: Diagnostics,
) -> list[SceneSource]:
    """Folders named train, val and test decide. The splits that they do not give are drawn from train."""
    fractions = wanted_fractions(scenes, options)
    named = [scene for scene in scenes if scene.split != 'train']
    if named:
        diagnostics.notes.add(
            'The names train, val and test give the split. To have it drawn, rename those folders or files.'
        )
        _warn_of_shared_ground(scenes, grids, diagnostics)
    pool = [(scene, grid) for scene, grid in zip(scenes, grids, strict=True) if scene.split == 'train']
    if not fractions or not pool:
        return list(scenes)

    counted = diagnostics.check_each(
        lambda item: CountedScene.of(*item, classes), pool, 'Counting labels', lambda item: [item[0].image]
    )
    raise_problems('The folder cannot be prepared:', diagnostics.problems.texts())
    labelled = [scene for _, scene in counted if scene.counts.any()]
    if not labelled:
        return list(scenes)  # preparing will say what is wrong
    if bare := [scene.source.id for _, scene in counted if not scene.counts.any()]:
        diagnostics.notes.add(
            'Without any labelled pixel, and left out: {files}. --val-fraction 0 keeps every scene.', *bare
        )
    groups = [[labelled[index] for index in group] for group in Footprints([it.grid for it in labelled]).groups()]
    if sharing := [scene.source.id for group in groups if len(group) > 1 for scene in group]:
        diagnostics.notes.add('Ground that several scenes show is kept in one split: {files}.', *sharing)
    drawn = _split_groups(groups, fractions, options.seed, diagnostics)
    for split in sorted(fractions.keys() - {scene.split for scene in drawn}):
        meanwhile = ' Until then, scores are on the training data.' if split == 'val' else ''
        diagnostics.warnings.add(
            f'No scene is left for {split}: the labelled ground is too small to cut, which takes {SMALLEST_TO_CUT} '
            f'pixels a side and each class in two places. Label more of it.{meanwhile}'
        )
    place = {scene.id: index for index, scene in enumerate(scenes)}
    return sorted([*drawn, *named], key=lambda scene: place[scene.whole_id or scene.id])
