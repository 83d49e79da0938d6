"""Splitting a label map into objects, a block at a time.

A network gives each pixel a *core* score, which is high inside an object and low at its edge. Connected high scores
are a *seed*, and a watershed grows the seeds over their class. A small region without a seed is a *speck*, and takes
the class around it. The blocks lie on the map's own grid, so the objects do not depend on how the map was predicted.
A *piece* is an object's part in one block. Only the pieces that may join another are remembered; the pixels wait in a
temporary file.
"""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import IO

import cv2
import numpy as np
from rasterio.windows import Window

from ..common.concurrency import imap
from ..common.device.cpu import core_count
from ..common.limits import IGNORE
from .blocks import BLOCK, blocks
from .measure import value_counts

HALO = 32  # the pixels around a block that its watershed sees
SEED_SCORE = 128  # of 255
# A seed that is small and also faint is noise, which would cut an object in two.
MIN_SEED_PIXELS, PEAK_SCORE = 64, 165
MAX_SPECK_PIXELS = 256  # and it must be shorter than the halo, so that each block sees all of it
_PIECE = np.dtype([('id', np.int64), ('label', np.uint8), ('size', np.int64), ('has_seed', bool)])
_CONTACT = np.dtype([('first', _PIECE), ('second', _PIECE), ('length', np.int64), ('joins_seeds', bool)])
_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


@dataclass
class PaddedBlock:
    """The labels and core scores that splitting reads for a window: its own, and up to :data:`HALO` px around it."""

    window: Window
    labels: np.ndarray
    cores: np.ndarray | None  # uint8, as large as the labels. Without them, each connected region is an object

    @property
    def inner(self) -> tuple[slice, slice]:
        top, left = min(self.window.row_off, HALO), min(self.window.col_off, HALO)
        return slice(top, top + self.window.height), slice(left, left + self.window.width)


def pad_window(window: Window, shape: Sequence[int]) -> Window:
    """Return the window that a :class:`PaddedBlock`'s arrays cover, in a map of this height and width."""
    ranges = np.add(window.toranges(), (-HALO, HALO)).clip(0, np.reshape(shape, (2, 1)))
    return Window.from_slices(*ranges.tolist())


def label_regions(keys: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the number of each 4-connected region of equal nonzero keys, from 1, and their count."""
    from skimage.measure import label  # slow to import, and most maps have no objects

    return label(keys, return_num=True, connectivity=1)


def _grow_seeds(mask: np.ndarray, cores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's basin, which is 0 where no seed reaches, and the mask of the seeds."""
    from skimage.segmentation import watershed

    seeds = mask & (cores >= SEED_SCORE)
    count, markers = cv2.connectedComponents(seeds.view(np.uint8), connectivity=4)
    numbers = markers[seeds]
    is_kept = np.bincount(numbers, minlength=count) >= MIN_SEED_PIXELS
    is_kept[numbers[cores[seeds] >= PEAK_SCORE]] = True
    if not is_kept[1:].all():
        seeds = is_kept.take(markers)
        markers *= seeds
    # The watershed queues every pixel that it is given, so it gets only the rim of each seed.
    flooded = mask & cv2.dilate((mask & ~seeds).view(np.uint8), _CROSS).view(bool)
    return np.maximum(markers, watershed(~cores, markers, mask=flooded)), seeds


def _remove_specks(labels: np.ndarray, is_unreached: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    """Return the labels with each speck in the class that borders most of it. That is never one of ``classes``."""
    _, regions, statistics, _ = cv2.connectedComponentsWithStats(is_unreached.view(np.uint8), connectivity=4)
    is_speck = (statistics[:, cv2.CC_STAT_AREA] <= MAX_SPECK_PIXELS) & (statistics[:, 2:4].max(1) < HALO)
    rows, columns = np.nonzero(is_unreached & is_speck.take(regions))
    specks, numbers = np.unique(regions[rows, columns], return_inverse=True)
    padded, votes = np.pad(labels, 1, constant_values=IGNORE), np.zeros((len(specks), 256), np.int32)
    for down, across in ((0, 1), (2, 1), (1, 0), (1, 2)):
        np.add.at(votes, (numbers, padded[rows + down, columns + across]), 1)
    votes[:, [*classes, IGNORE]] = 0
    cleaned = labels.copy()
    cleaned[rows, columns] = np.where(votes.max(1)[numbers] > 0, votes.argmax(1)[numbers], labels[rows, columns])
    return cleaned


def _find_pieces(block: PaddedBlock, classes: Sequence[int]) -> tuple[Window, np.ndarray, np.ndarray, np.ndarray]:
    """Return a block's window, its labels without specks, the number of each pixel's piece, and the seeds' mask."""
    inner, labels = block.inner, block.labels
    keys, seeds = np.zeros(block.labels[inner].shape, np.int32), np.zeros(block.labels[inner].shape, bool)
    counts = value_counts(block.labels[inner])
    for label in (label for label in classes if counts[label]):
        mask = block.labels == label
        basins, grown = (
            (np.zeros(mask.shape, np.int32), mask) if block.cores is None else _grow_seeds(mask, block.cores)
        )
        if block.cores is not None and (is_unreached := mask & (basins == 0)).any():
            cleaned = _remove_specks(block.labels, is_unreached, classes)
            labels, mask = np.where(mask, cleaned, labels), cleaned == label
        np.add(basins[inner] << 8, label + 1, out=keys, where=mask[inner])
        seeds |= grown[inner]
    return block.window, labels[inner], label_regions(keys)[0] if keys.any() else keys, seeds


def _list_contacts(first: np.ndarray, second: np.ndarray, are_seeds: np.ndarray) -> np.ndarray:
    """Return the contacts between pieces of one class, given the pieces on either side of some pixel edges."""
    touch = (first['id'] > 0) & (second['id'] > 0) & (first['label'] == second['label'])
    first, second, are_seeds = first[touch], second[touch], are_seeds[touch]
    _, index, inverse = np.unique(first['id'] << 32 | second['id'], return_index=True, return_inverse=True)
    contacts = np.empty(len(index), _CONTACT)
    contacts['first'], contacts['second'] = first[index], second[index]
    contacts['length'], contacts['joins_seeds'] = np.bincount(inverse), np.bincount(inverse, are_seeds) > 0
    return contacts


def _join_pieces(contacts: np.ndarray, min_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pieces that join an earlier one, in order, and the id of the first piece of each one's object.

    Pieces of one seed join first. Then a piece without a seed, and then an object under ``min_size`` pixels, joins the
    neighbour with which it has the longest contact. Two seeds never join otherwise.
    """
    both = np.concatenate((contacts['first'], contacts['second']))
    _, index, nodes = np.unique(both['id'], return_index=True, return_inverse=True)
    pieces, pairs = both[index], nodes.reshape(2, -1).T
    parents, sizes, has_seed = list(range(len(pieces))), pieces['size'].tolist(), pieces['has_seed'].tolist()

    def find_root(node: int) -> int:
        while parents[node] != node:
            parents[node] = parents[parents[node]]
            node = parents[node]
        return node

    longest_first = pairs[np.argsort(-contacts['length'], kind='stable')]
    for candidates, must_join in (
        (pairs[contacts['joins_seeds']], lambda root: True),
        (longest_first, lambda root: not has_seed[root]),
        (longest_first, lambda root: sizes[root] < min_size),
    ):
        for pair in candidates.tolist():
            kept, absorbed = sorted(map(find_root, pair))
            if kept != absorbed and (must_join(kept) or must_join(absorbed)):
                parents[absorbed] = kept
                sizes[kept] += sizes[absorbed]
                has_seed[kept] |= has_seed[absorbed]
    roots = np.array([find_root(node) for node in range(len(pieces))], int)
    ids = pieces['id'][roots]
    return pieces[ids != pieces['id']], ids[ids != pieces['id']]


class ObjectSplitter:
    """Splits the pixels of some classes into objects, each of which is 4-connected and of one class.

    Exhaust :meth:`split`, and then read ``counts`` and :meth:`read_ids`. An object under ``min_size`` pixels joins a
    neighbour of its class, if it has one. The pixels wait in ``file``.
    """

    def __init__(self, classes: Sequence[int], file: IO[bytes], min_size: int = 0) -> None:
        self._classes, self._file, self._min_size = classes, file, min_size
        self.counts = np.zeros(256, np.int64)  # of the objects, by class index
        self._windows: list[Window] = []
        # The pieces and the seeds along each block's bottom and right, by the axis and the next block's corner.
        self._sides: dict[tuple[int, int, int], tuple[np.ndarray, np.ndarray]] = {}

    def split(self, padded: Iterable[PaddedBlock]) -> Iterator[tuple[Window, np.ndarray]]:
        """Yield each block's window, and its labels without specks.

        The blocks come row by row from a regular grid, and may leave out those of pure nodata.
        """
        contacts = [np.empty(0, _CONTACT)]
        with closing(imap(lambda block: _find_pieces(block, self._classes), padded, core_count())) as found:
            for window, labels, numbers, seeds in found:
                contacts += filter(len, self._add(window, labels, numbers, seeds))
                yield window, labels
        absorbed, self._roots = _join_pieces(np.concatenate(contacts), self._min_size)
        self._absorbed = absorbed['id'].copy()
        self.counts -= np.bincount(absorbed['label'], minlength=256)

    def _add(self, window: Window, labels: np.ndarray, numbers: np.ndarray, seeds: np.ndarray) -> Iterator[np.ndarray]:
        """Store a block's pieces as runs of pixels, and yield the contacts by which they may join others."""
        flat = numbers.ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        values, lengths = flat[starts], np.diff(starts, append=len(flat))
        pieces = np.zeros(values.max() + 1, _PIECE)
        pieces['id'][1:] = self.counts.sum() + np.arange(1, len(pieces))
        pieces['label'][values] = labels[np.divmod(starts, window.width)]
        pieces['size'] = np.bincount(values, lengths)
        pieces['has_seed'][values[np.logical_or.reduceat(seeds.ravel(), starts)]] = True
        self.counts += np.bincount(pieces['label'][1:], minlength=256)
        self._windows.append(window)
        np.save(self._file, np.array((pieces['id'][values], lengths), np.uint32))

        top, left = window.row_off, window.col_off
        if len(self._windows) > 1 and self._windows[-2].row_off != top:  # no block will ask for the rows above
            self._sides = {key: side for key, side in self._sides.items() if key[1] >= top}
        for axis, following in enumerate(((top + window.height, left), (top, left + window.width))):
            lines, seed_lines = np.moveaxis(numbers, axis, 0), np.moveaxis(seeds, axis, 0)
            if before := self._sides.pop((axis, top, left), None):
                yield _list_contacts(before[0], pieces[lines[0]], before[1] & seed_lines[0])
            self._sides[(axis, *following)] = pieces[lines[-1]], seed_lines[-1].copy()
            if self._min_size > 1:
                differ = lines[:-1] != lines[1:]
                inside = _list_contacts(pieces[lines[:-1][differ]], pieces[lines[1:][differ]], ~differ[differ])
                yield inside[np.minimum(inside['first']['size'], inside['second']['size']) < self._min_size]

    def read_ids(self) -> Iterator[tuple[Window, np.ndarray]]:
        """Yield each block's window, and its pixels' int32 ids. They count from 1 without a gap, and 0 is none."""
        self._file.seek(0)
        absorbed = np.append(self._absorbed, np.iinfo(np.int64).max)
        for window in self._windows:
            ids, lengths = np.load(self._file).astype(np.int64)
            positions = np.searchsorted(absorbed, ids)
            is_absorbed = absorbed[positions] == ids
            ids[is_absorbed] = self._roots[positions[is_absorbed]]
            ids -= np.searchsorted(absorbed, ids)
            yield window, ids.astype(np.int32).repeat(lengths).reshape(window.height, window.width)


def split_array(
    labels: np.ndarray, cores: np.ndarray | None, classes: Sequence[int], min_size: int = 0, side: int = BLOCK
) -> tuple[np.ndarray, np.ndarray]:
    """Split a map that is in memory. Return its labels without specks, and its object ids."""

    def cut(window: Window) -> PaddedBlock:
        padded = pad_window(window, labels.shape).toslices()
        return PaddedBlock(window, labels[padded], None if cores is None else cores[padded])

    splitter = ObjectSplitter(classes, io.BytesIO(), min_size)
    cleaned, ids = np.empty_like(labels), np.empty(labels.shape, np.int32)
    for out, found in (
        (cleaned, splitter.split(map(cut, blocks(labels.shape[0], labels.shape[1], side)))),
        (ids, splitter.read_ids()),
    ):
        for window, block in found:
            out[window.toslices()] = block
    return cleaned, ids
