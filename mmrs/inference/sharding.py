"""Sharding scenes over ranks, for ``mmrs test`` and ``mmrs predict``."""

import datetime
import os
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

import torch.distributed as distributed

from ..common.dist import get_dist_info

MIN_SHARDED_WINDOWS = 32  # a scene with fewer windows is not worth sharding, or resuming midway


@dataclass(frozen=True)
class Shard:
    """One rank's part of a scene: its windows from the fraction ``start`` to the fraction ``stop``."""

    scene: int  # the scene's index in the list of all scenes
    start: Fraction = Fraction(0)
    stop: Fraction = Fraction(1)

    @property
    def is_whole(self) -> bool:
        return self.stop - self.start == 1

    @property
    def is_main(self) -> bool:
        """Whether this is the scene's first shard. Its rank is the scene's main rank, which assembles the result."""
        return self.start == 0

    def rows(self, windows_by_row: Sequence[int]) -> range:
        """Round the shard to whole rows of windows. With ``--area``, rows differ in their number of windows."""
        windows_above = list(accumulate(windows_by_row, initial=0))

        def nearest_row(fraction: Fraction) -> int:
            if fraction in (0, 1):
                return int(fraction) * len(windows_by_row)
            target = fraction * windows_above[-1]
            return min(range(len(windows_above)), key=lambda row: abs(windows_above[row] - target))

        return range(nearest_row(self.start), nearest_row(self.stop))


def shards_for(rank: int, world_size: int, window_counts: Sequence[int]) -> list[Shard]:
    """Return a rank's shards, given each scene's number of windows.

    Small scenes are assigned whole, round-robin. Large scenes are concatenated and cut into one equal part per rank,
    which needs the fewest cuts; each cut repeats a row of windows. A rank waits for others only in its last shard.
    """
    small = [scene for scene, count in enumerate(window_counts) if count < MIN_SHARDED_WINDOWS]
    shards = [Shard(scene) for scene in small[rank::world_size]]
    large = {scene: count for scene, count in enumerate(window_counts) if count >= MIN_SHARDED_WINDOWS}
    start, stop = (Fraction(sum(large.values()) * edge, world_size) for edge in (rank, rank + 1))
    offset = 0
    for scene, count in large.items():
        first, last = max(start - offset, Fraction(0)), min(stop - offset, Fraction(count))
        if first < last:
            shards.append(Shard(scene, first / count, last / count))
        offset += count
    return shards


def final_barrier() -> None:
    """Wait for all ranks, since torchrun kills the others as soon as one exits with an error."""
    if get_dist_info().world_size > 1 and {'RANK', 'MASTER_ADDR'} <= set(os.environ):
        distributed.init_process_group('gloo', timeout=datetime.timedelta(days=7))
        distributed.barrier()
        distributed.destroy_process_group()
