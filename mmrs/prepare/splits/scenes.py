"""Splitting a user's scenes into train, val and test."""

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
from .blocks import MIN_SIDE_TO_CUT, CountedScene, cut_into_blocks

_MAX_GROUPS_TO_CUT = 12  # with more groups than this, scenes are always assigned whole
_MAX_SWAP_CANDIDATES = 40  # the most groups to try from each of the two splits
Group = list[CountedScene]  # scenes that overlap


def _requested_fractions(scenes: Sequence[SceneSource], options: FolderOptions) -> dict[str, float]:
    """Return the requested fractions of val and test, except for a split that folder or file names already define."""
    val, test = options.val_fraction, options.test_fraction
    defined = {scene.split for scene in scenes}
    return {split: fraction for split, fraction in (('val', val), ('test', test)) if fraction and split not in defined}


def _draw_splits(groups: Sequence[Sequence[SceneSource]], fractions: dict[str, float], seed: int) -> list[str]:
    """Return a random split for each group. At least one group is left to train on."""

    def random_key(index: int) -> bytes:
        return hashlib.sha256(f'{seed}:{groups[index][0].id}'.encode(errors='replace')).digest()

    splits, order = ['train'] * len(groups), sorted(range(len(groups)), key=random_key, reverse=True)
    total, remaining = sum(map(len, groups)), len(groups)
    for split, fraction in fractions.items():
        quota = max(1, round(fraction * total))
        free = [index for index in order if splits[index] == 'train']
        for index in free:
            if len(groups[index]) <= quota and remaining > 1:
                splits[index], quota, remaining = split, quota - len(groups[index]), remaining - 1
        if split not in splits and remaining > 1:
            splits[min(free, key=lambda index: len(groups[index]))], remaining = split, remaining - 1
    return splits


def split_randomly(scenes: Sequence[SceneSource], options: FolderOptions) -> list[SceneSource]:
    """Split whole scenes by the seed alone, whatever their labels and footprints."""
    pool = [[scene] for scene in scenes if scene.split == 'train']
    drawn = iter(_draw_splits(pool, _requested_fractions(scenes, options), options.seed))
    return [replace(scene, split=next(drawn)) if scene.split == 'train' else scene for scene in scenes]


def _missing_class_cost(train: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """Return a cost from class counts: 1000 for each class that is missing from train, and 1 from ``held_out``."""
    return 1000 * (train == 0).sum(-1) + (held_out == 0).sum(-1)


def _swap_to_cover_classes(has_class: np.ndarray, splits: list[str], split: str) -> None:
    """Swap or move groups between train and ``split`` for as long as that lowers the cost of missing classes.

    ``has_class`` is (groups, classes). ``splits`` has each group's split, and is changed in place.
    """
    # Row -1 is an empty group: swapping with it is a one-way move.
    has_class = np.vstack((has_class.astype(int), np.zeros(has_class.shape[1], int)))
    while True:
        sides = [np.flatnonzero(np.array(splits) == name) for name in ('train', split)]
        train, held_out = (has_class[side].sum(0) for side in sides)
        # Each side's candidates are its groups, ranked by how many of the other side's missing classes they have.
        from_train, to_train = (
            np.append(side[np.argsort(-(has_class[side] @ needed), kind='stable')][:_MAX_SWAP_CANDIDATES], -1)
            for side, needed in zip(sides, ((held_out == 0) & (train > 1), train == 0), strict=True)
        )
        change = has_class[from_train][:, None] - has_class[to_train]
        costs = _missing_class_cost(train - change, held_out + change).astype(float)
        costs[~(held_out + change).any(-1)] = np.inf  # never empty the held-out split
        costs[-1] += 0.5  # penalise one-way moves, since a swap keeps the splits' sizes
        costs[:, -1] += 0.5
        row, column = np.unravel_index(costs.argmin(), costs.shape)
        if costs[row, column] >= _missing_class_cost(train, held_out):
            return
        for index, name in ((from_train[row], split), (to_train[column], 'train')):
            if index >= 0:
                splits[index] = name


def _total_missing_class_cost(counts: dict[str, np.ndarray]) -> int:
    return sum(
        int(_missing_class_cost(counts['train'], held_out)) for split, held_out in counts.items() if split != 'train'
    )


def _split_groups(
    groups: list[Group], fractions: dict[str, float], seed: int, diagnostics: Diagnostics
) -> list[SceneSource]:
    """Assign whole groups to the splits, or cut blocks where that balances the sizes or classes better."""
    splits = _draw_splits([[scene.source for scene in group] for group in groups], fractions, seed)
    counts = np.array([np.sum([scene.counts for scene in group], 0) for group in groups])
    for split in fractions:
        if split in splits:
            _swap_to_cover_classes(counts > 0, splits, split)
    by_split = {split: counts[np.array(splits) == split].sum(0) for split in ('train', *fractions)}

    sizes = np.array([len(group) for group in groups])
    actual_fractions = {split: sizes[np.array(splits) == split].sum() / sizes.sum() for split in fractions}
    is_unbalanced = sizes.max() > 1 and any(
        not 1 / 3 < actual_fractions[split] / fractions[split] < 2 for split in fractions
    )
    are_too_few = len(groups) * min(fractions.values()) < 1
    lacks_classes = _total_missing_class_cost(by_split) > _total_missing_class_cost(
        dict.fromkeys(by_split, counts.sum(0))
    )
    if len(groups) <= _MAX_GROUPS_TO_CUT and (is_unbalanced or (are_too_few and lacks_classes)):
        blocks = cut_into_blocks(groups, fractions)
        gain = _total_missing_class_cost(by_split) - _total_missing_class_cost(blocks.counts)
        if blocks.gap and (gain > 0 or (gain == 0 and is_unbalanced)):
            diagnostics.notes.add(
                f'There are too few separate scenes to split, so blocks were cut, {blocks.gap} pixels apart. '
                'Set their size with --val-fraction and --test-fraction, or set both to 0 to keep the scenes whole.'
            )
            return blocks.scenes
    if set(splits) != {'train'}:
        diagnostics.notes.add(
            f'Whole scenes were drawn at random for {" and ".join(fractions)}. To change the split, pass '
            '--val-fraction or --seed, or put the images in folders named train, val and test.'
        )
    return [replace(scene.source, split=split) for group, split in zip(groups, splits, strict=True) for scene in group]


def _warn_of_overlaps(scenes: Sequence[SceneSource], grids: Sequence[PixelGrid], diagnostics: Diagnostics) -> None:
    footprints = Footprints(grids)
    for scene, grid in zip(scenes, grids, strict=True):
        if scene.split != 'train' and any(scenes[index].split != scene.split for index in footprints.overlapping(grid)):
            diagnostics.warnings.add(
                '{files} [overlaps|overlap] scenes of a different split, so scores will be too high. Move [it|them], '
                'or put all the images in one folder, so that overlapping scenes are kept in one split.',
                scene.id,
            )


def split_scenes(
    scenes: Sequence[SceneSource],
    grids: Sequence[PixelGrid],
    num_classes: int,
    options: FolderOptions,
    diagnostics: Diagnostics,
) -> list[SceneSource]:
    """Keep the splits that folder or file names define, and draw the others from train, whole or in blocks."""
    fractions = _requested_fractions(scenes, options)
    held_out = [scene for scene in scenes if scene.split != 'train']
    if held_out:
        diagnostics.notes.add(
            'The split was taken from the folder or file names (train, val, test). For a random split, rename them.'
        )
        _warn_of_overlaps(scenes, grids, diagnostics)
    pool = [(scene, grid) for scene, grid in zip(scenes, grids, strict=True) if scene.split == 'train']
    if not fractions or not pool:
        return list(scenes)

    counted = diagnostics.check_each(
        lambda item: CountedScene.count(*item, num_classes), pool, 'Counting labels', lambda item: [item[0].image]
    )
    raise_problems('The folder cannot be prepared:', diagnostics.problems.texts())
    labelled = [scene for _, scene in counted if scene.counts.any()]
    if not labelled:
        return list(scenes)  # `prepare` reports the lack of labels
    if unlabelled := [scene.source.id for _, scene in counted if not scene.counts.any()]:
        diagnostics.notes.add(
            '{files} [has|have] no labelled pixel, and [was|were] left out. '
            'To keep every scene, set --val-fraction and --test-fraction to 0.',
            *unlabelled,
        )
    groups = [[labelled[index] for index in group] for group in Footprints([scene.grid for scene in labelled]).groups()]
    if overlapping := [scene.source.id for group in groups if len(group) > 1 for scene in group]:
        diagnostics.notes.add(
            'These scenes overlap, so any area that they share is kept in one split: {files}.', *overlapping
        )
    drawn = _split_groups(groups, fractions, options.seed, diagnostics)
    for split in sorted(fractions.keys() - {scene.split for scene in drawn}):
        meanwhile = ' Until then, scores are on the training data.' if split == 'val' else ''
        diagnostics.warnings.add(
            f'No scene is left for {split}: the labelled area is too small to cut into blocks. Cutting needs '
            f'{MIN_SIDE_TO_CUT} pixels on the longer side, and each class in two places. '
            f'Label a larger area.{meanwhile}'
        )
    position = {scene.id: index for index, scene in enumerate(scenes)}
    return sorted([*drawn, *held_out], key=lambda scene: position[scene.whole_id or scene.id])
