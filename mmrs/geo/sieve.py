"""Removing small regions from a label map of any size, in two passes over its strips.

``rasterio.features.sieve`` is not used, because it needs the whole map in memory.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from .polygonize import find_pieces

_NO_PAIRS = np.empty((0, 2), np.int64)


def _find_adjacent_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the unique (N, 2) pairs of piece ids where two arrays differ, ignoring 0, which is nodata."""
    differ = (first != second) & (first > 0) & (second > 0)
    packed = np.unique(first[differ].astype(np.int64) << 32 | second[differ])
    return np.column_stack((packed >> 32, packed & 0xFFFFFFFF))


def _connected_components(count: int, pairs: np.ndarray) -> np.ndarray:
    """Return the component of each of ``count`` nodes, in the graph whose edges are ``pairs``."""
    # scipy.sparse takes a fifth of a second to import, and most maps are not sieved.
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return connected_components(graph, directed=False)[1]


def _scan_strips(
    strips: Iterable[np.ndarray], columns: Sequence[np.ndarray] | None, min_size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each piece's class, each piece's size, and pairs of adjacent pieces. Ids run on across the strips.

    Within a strip, pairs of two large pieces are omitted, since neither will be merged.
    """
    labels, sizes, pairs, offset, above = [], [], [_NO_PAIRS], 0, None
    for index, strip in enumerate(strips):
        ids, strip_labels = find_pieces(strip)
        strip_sizes = np.bincount(ids.ravel(), minlength=len(strip_labels))
        vertical, horizontal = _find_adjacent_pairs(ids[1:], ids[:-1]), _find_adjacent_pairs(ids[:, 1:], ids[:, :-1])
        touching = np.concatenate((vertical, horizontal))
        pairs.append(touching[strip_sizes[touching].min(1) < min_size] + offset)
        top, bottom = (np.where(row > 0, row + offset, 0) for row in (ids[0], ids[-1]))
        if above is not None:
            if columns:
                _, upper, lower = np.intersect1d(columns[index - 1], columns[index], return_indices=True)
                above, top = above[upper], top[lower]
            pairs.append(_find_adjacent_pairs(above, top))
        labels.append(strip_labels)
        sizes.append(strip_sizes)
        above, offset = bottom, offset + len(strip_labels)
    return np.concatenate(labels), np.concatenate(sizes), np.concatenate(pairs)


def _select_largest(groups: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unique groups, and the largest member of each."""
    order = np.lexsort((-sizes[members], groups))
    distinct, first = np.unique(groups[order], return_index=True)
    return distinct, members[order][first]


def _find_merge_targets(sizes: np.ndarray, pairs: np.ndarray, min_size: int) -> np.ndarray:
    """Return the region that each region merges into. Large regions grow by one ring of small neighbours per round."""
    targets = np.where(sizes >= min_size, np.arange(len(sizes)), -1)
    pairs = np.concatenate((pairs, pairs[:, ::-1]))
    while True:
        pairs = pairs[targets[pairs[:, 0]] < 0]
        small, neighbours = pairs[targets[pairs[:, 1]] >= 0].T
        if not len(small):
            break
        merged, merged_into = _select_largest(small, targets[neighbours], sizes)
        targets[merged] = merged_into
    # The rest are islands of small regions, surrounded by nodata. Each island merges into its largest region.
    remaining = np.flatnonzero(targets < 0)
    islands = _connected_components(len(sizes), pairs)[remaining]
    distinct, largest = _select_largest(islands, remaining, sizes)
    targets[remaining] = largest[np.searchsorted(distinct, islands)]
    return targets


def sieve(
    strips: Callable[[], Iterable[np.ndarray]], min_size: int, columns: Sequence[np.ndarray] | None = None
) -> Iterator[np.ndarray]:
    """Yield the strips, with each region under ``min_size`` pixels given the class of its largest neighbour.

    Regions are 4-connected, and nodata is unchanged. ``strips`` is called twice. If the strips hold only some of
    the map's columns, ``columns`` lists those of each. Nodata must then border the rows and columns that are left out.
    """
    labels, sizes, pairs = _scan_strips(strips(), columns, min_size)
    is_same_class = labels[pairs[:, 0]] == labels[pairs[:, 1]]
    regions = _connected_components(len(labels), pairs[is_same_class])
    region_labels = np.empty(regions.max() + 1, np.uint8)
    region_labels[regions] = labels
    targets = _find_merge_targets(np.bincount(regions, sizes), regions[pairs[~is_same_class]], min_size)
    new_labels = region_labels[targets[regions]]
    for strip in strips():
        ids, strip_labels = find_pieces(strip)
        yield new_labels[ids]
        new_labels = new_labels[len(strip_labels) :]
