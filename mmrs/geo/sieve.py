"""Removing small regions from a map of any size, in two passes over its strips."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .polygonize import label_components

_NO_PAIRS = np.empty((0, 2), np.int64)


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(N, 2): the different pieces that lie in the same place of the two arrays, each pair once. 0 is no piece."""
    differ = (first != second) & (first > 0) & (second > 0)
    packed = np.unique(first[differ].astype(np.int64) << 32 | second[differ])
    return np.column_stack((packed >> 32, packed & 0xFFFFFFFF))


def _groups(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each of ``count`` things, the number of the group that the pairs join it to."""
    # These take a fifth of a second to import, and most maps keep their specks.
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return connected_components(graph, directed=False)[1]


def _survey(strips: Iterable[np.ndarray], least: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The label and size of each strip's pieces, counted through the map, and the pairs of them that touch."""
    labels, sizes, pairs, offset, above = [], [], [_NO_PAIRS], 0, None
    for strip in strips:
        pieces, own_labels = label_components(strip)
        own_sizes = np.bincount(pieces.ravel(), minlength=len(own_labels))
        touching = np.concatenate((_pairs(pieces[1:], pieces[:-1]), _pairs(pieces[:, 1:], pieces[:, :-1])))
        pairs.append(touching[own_sizes[touching].min(1) < least] + offset)
        top, bottom = (np.where(row > 0, row + offset, 0) for row in (pieces[0], pieces[-1]))
        if above is not None:
            pairs.append(_pairs(above, top))
        labels.append(own_labels)
        sizes.append(own_sizes)
        above, offset = bottom, offset + len(own_labels)
    return np.concatenate(labels), np.concatenate(sizes), np.concatenate(pairs)


def _largest_of_each(groups: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups, each once, and the largest member of each."""
    order = np.lexsort((-sizes[members], groups))
    distinct, first = np.unique(groups[order], return_index=True)
    return distinct, members[order][first]


def _hosts(sizes: np.ndarray, pairs: np.ndarray, least: int) -> np.ndarray:
    """For each region, the one that it becomes a part of. Large regions take specks layer by layer."""
    hosts = np.where(sizes >= least, np.arange(len(sizes)), -1)
    pairs = np.concatenate((pairs, pairs[:, ::-1]))
    while True:
        pairs = pairs[hosts[pairs[:, 0]] < 0]
        specks, neighbours = pairs[hosts[pairs[:, 1]] >= 0].T
        if not len(specks):
            break
        taken, takers = _largest_of_each(specks, hosts[neighbours], sizes)
        hosts[taken] = takers
    # What is left are islands of specks amid nodata.
    left = np.flatnonzero(hosts < 0)
    islands = _groups(len(sizes), pairs)[left]
    distinct, largest = _largest_of_each(islands, left, sizes)
    hosts[left] = largest[np.searchsorted(distinct, islands)]
    return hosts


def sieve(strips: Callable[[], Iterable[np.ndarray]], least: int) -> Iterator[np.ndarray]:
    """The strips again, with each region of fewer than ``least`` pixels in the class of its largest neighbour.

    Regions join by their edges, and nodata stays. ``strips`` is called twice.
    """
    labels, sizes, pairs = _survey(strips(), least)
    is_same_class = labels[pairs[:, 0]] == labels[pairs[:, 1]]
    regions = _groups(len(labels), pairs[is_same_class])
    region_labels = np.empty(regions.max() + 1, np.uint8)
    region_labels[regions] = labels
    new_labels = region_labels[_hosts(np.bincount(regions, sizes), regions[pairs[~is_same_class]], least)[regions]]
    for strip in strips():
        pieces, own_labels = label_components(strip)
        yield new_labels[pieces]
        new_labels = new_labels[len(own_labels) :]
