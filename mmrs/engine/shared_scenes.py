"""Predicting a split's scenes on all ranks, so that each has as much to do."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from mmengine.dist import all_gather_object, get_dist_info

from ..datasets.scene import Scene
from ..geo.grid import axis_spans
from ..inference.sharing import Share, shares_for
from ..inference.sliding import SlidingWindow


def _predict(scene: Scene, sliding: SlidingWindow, share: Share) -> np.ndarray:
    with scene.imagery() as imagery:
        return sliding.labels(imagery, share.of(sliding.windows_by_row(imagery)))


def _count_windows(scene: Scene, sliding: SlidingWindow) -> int:
    return math.prod(map(len, map(axis_spans, (scene.height, scene.width), sliding.window, sliding.overlap)))


def _joined(packed: Sequence[bytes], width: int) -> np.ndarray:
    return np.concatenate([np.frombuffer(zlib.decompress(part), np.uint8) for part in packed]).reshape(-1, width)


def shared_predictions(
    scenes: Sequence[Scene], sliding_for: Callable[[Scene], SlidingWindow]
) -> Iterator[tuple[Scene, Callable[[], np.ndarray]]]:
    """The scenes that this rank is to score, each with the call that gives its whole map. Every rank must run it."""
    rank, ranks = get_dist_info()
    shares = shares_for(rank, ranks, [_count_windows(scene, sliding_for(scene)) for scene in scenes])
    parts = []
    for share in shares:
        scene = scenes[share.scene]
        if share.is_whole:
            yield scene, partial(_predict, scene, sliding_for(scene), share)
        else:
            parts.append((share.scene, zlib.compress(_predict(scene, sliding_for(scene), share).tobytes(), 1)))
    in_order = [part for of_rank in all_gather_object(parts) for part in of_rank]
    for share in shares:
        if share.leads and not share.is_whole:
            packed = [content for number, content in in_order if number == share.scene]
            yield scenes[share.scene], partial(_joined, packed, scenes[share.scene].width)
