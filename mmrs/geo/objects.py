"""Splitting a label map into objects, a block at a time.

A network gives each pixel a *core* score, which is high inside an object and low at its edge. Connected high scores
are a *seed*, and a watershed grows the seeds over their class. A small region
without a seed is a *speck*, and no object. The blocks lie on the map's own grid, so the objects do
not depend on how the map was predicted. A *piece* is an object's part in one block. Only the pieces that may join
another are remembered; the pixels wait in a temporary file.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import cv2
import numpy as np
from rasterio.windows import Window

from ..common.concurrency import imap
from ..common.device.cpu import core_count
from .blocks import BLOCK, blocks
from .measure import value_counts

HALO = 32  # the pixels around a block that its watershed sees
SEED_SCORE = 128  # of 255
# A seed that is small and also faint is noise, which would cut an object in two.
MIN_SEED_PIXELS, PEAK_SCORE = 64, 165
MAX_SPECK_PIXELS = 256
_PIECE = np.dtype([('id', np.int64), ('label', np.uint8), ('size', np.int64), ('has_seed', bool)])
_CONTACT = np.dtype([('first', _PIECE), ('second', _PIECE), ('length', np.int64), ('joins_seeds', bool)])
_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


@dataclass
class PaddedBlock:
    """One block of a label map, with as much of its :data:`HALO` as the map has."""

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


def _find_pieces(block: PaddedBlock, classes: Sequence[int]) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the number of each pixel's piece, the mask of the seeds, and the count of the pieces."""
    inner = block.inner
    keys, seeds = np.zeros(block.labels[inner].shape, np.int32), np.zeros(block.labels[inner].shape, bool)
    counts = value_counts(block.labels[inner])
    for label in (label for label in classes if counts[label]):
        mask = block.labels == label
        basins, grown = (
            (np.zeros(mask.shape, np.int32), mask) if block.cores is None else _grow_seeds(mask, block.cores)
        )
        np.add(basins[inner] << 8, label + 1, out=keys, where=mask[inner])
        seeds |= grown[inner]
    numbers, count = label_regions(keys) if keys.any() else (keys, 0)
    return numbers, seeds, count


def _list_contacts(first: np.ndarray, second: np.ndarray, are_seeds: np.ndarray) -> np.ndarray:
    """Return the contacts between pieces of one class, given the pieces on either side of some pixel edges."""
    touch = (first['id'] > 0) & (second['id'] > 0) & (first['label'] == second['label'])
    first, second, are_seeds = first[touch], second[touch], are_seeds[touch]
    _, index, inverse = np.unique(first['id'] << 32 | second['id'], return_index=True, return_inverse=True)
    contacts = np.empty(len(index), _CONTACT)
    contacts['first'], contacts['second'] = first[index], second[index]
    contacts['length'], contacts['joins_seeds'] = np.bincount(inverse), np.bincount(inverse, are_seeds) > 0
    return contacts


def _is_object(has_seed: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return has_seed | (sizes > MAX_SPECK_PIXELS)


def _join_pieces(contacts: np.ndarray, min_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pieces that lose their ids, in order, and the id that each takes: its object's first, or 0 in a speck.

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
    ids = np.where(_is_object(np.array(has_seed, bool), np.array(sizes, int)), pieces['id'], 0)[roots]
    return pieces[ids != pieces['id']], ids[ids != pieces['id']]


class ObjectMap:
    """The objects of a label map. Their ids count from 1 without a gap, and 0 is no object."""

    def __init__(self, padded: Iterable[PaddedBlock], classes: Sequence[int], min_size: int, file: IO[bytes]) -> None:
        self._min_size, self._file = min_size, file
        self.counts = np.zeros(256, np.int64)  # by class index
        self._windows: list[Window] = []
        # The pieces and the seeds along each block's bottom and right, by the axis and the next block's corner.
        self._sides: dict[tuple[int, int, int], tuple[np.ndarray, np.ndarray]] = {}
        with closing(imap(lambda block: (block, *_find_pieces(block, classes)), padded, core_count())) as split:
            contacts = [np.empty(0, _CONTACT), *(found for each in split for found in self._add(*each) if len(found))]
        absorbed, self._roots = _join_pieces(np.concatenate(contacts), min_size)
        self._absorbed = absorbed['id'].copy()
        self.counts -= np.bincount(absorbed['label'], minlength=256)

    def _add(self, block: PaddedBlock, numbers: np.ndarray, seeds: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Store a block's pieces as runs of pixels, and yield the contacts by which they may join others."""
        flat, window = numbers.ravel(), block.window
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        values, lengths = flat[starts], np.diff(starts, append=len(flat))
        pieces = np.zeros(count + 1, _PIECE)
        pieces['label'][values] = block.labels[block.inner][np.divmod(starts, window.width)]
        pieces['size'] = np.bincount(values, lengths, count + 1)
        pieces['has_seed'][values[np.logical_or.reduceat(seeds.ravel(), starts)]] = True
        is_kept = _is_object(pieces['has_seed'], pieces['size'])
        is_kept[sides := np.concatenate((numbers[0], numbers[-1], numbers[:, 0], numbers[:, -1]))] = True
        is_kept[0] = False
        pieces['id'][is_kept] = self.counts.sum() + np.arange(1, np.count_nonzero(is_kept) + 1)
        self.counts += np.bincount(pieces['label'][is_kept], minlength=256)
        # A piece at the side may prove to be a speck, even if it meets no other.
        unsure = pieces[np.unique(sides)]
        yield _list_contacts(*[unsure[~unsure['has_seed']]] * 2, np.zeros(np.count_nonzero(~unsure['has_seed']), bool))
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

    def blocks(self) -> Iterator[tuple[Window, np.ndarray]]:
        """Yield each block's window, and the int32 id of each of its pixels."""
        self._file.seek(0)
        absorbed = np.append(self._absorbed, np.iinfo(np.int64).max)
        for window in self._windows:
            ids, lengths = np.load(self._file).astype(np.int64)
            positions = np.searchsorted(absorbed, ids)
            is_absorbed = absorbed[positions] == ids
            ids[is_absorbed] = self._roots[positions[is_absorbed]]
            ids -= np.searchsorted(absorbed, ids)
            yield window, ids.astype(np.int32).repeat(lengths).reshape(window.height, window.width)


@contextmanager
def split_objects(
    padded: Iterable[PaddedBlock], classes: Sequence[int], min_size: int = 0, folder: Path | None = None
) -> Iterator[ObjectMap]:
    """Split the pixels of some classes into objects, each of which is 4-connected and of one class.

    The blocks come row by row from a regular grid, and may leave out those of pure nodata. An object under
    ``min_size`` pixels joins a neighbour of its class, if it has one. The temporary file is in ``folder``.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        yield ObjectMap(padded, classes, min_size, file)


def split_array(
    labels: np.ndarray, cores: np.ndarray | None, classes: Sequence[int], min_size: int = 0, side: int = BLOCK
) -> np.ndarray:
    """Return the object ids of a map that is in memory, as :func:`split_objects` gives them."""

    def cut(window: Window) -> PaddedBlock:
        padded = pad_window(window, labels.shape).toslices()
        return PaddedBlock(window, labels[padded], None if cores is None else cores[padded])

    ids = np.empty(labels.shape, np.int32)
    with split_objects(map(cut, blocks(*labels.shape, side)), classes, min_size) as objects:
        for window, block in objects.blocks():
            ids[window.toslices()] = block
    return ids
