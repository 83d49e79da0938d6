"""Sharding scenes over ranks, for testing and prediction alike."""

import datetime
import os
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

import torch.distributed as distributed

from ..common.dist import get_dist_info

MIN_SHARDED_WINDOWS = 32  # a scene with fewer is not worth sharding, or resuming midway


@dataclass(frozen=True)
class Shard:
    """One rank's part of a scene: its windows from the fraction ``start`` to the fraction ``stop``."""

    scene: int  # its index
    start: Fraction = Fraction(0)
    stop: Fraction = Fraction(1)

    @property
    def is_whole(self) -> bool:
        return self.stop - self.start == 1

    @property
    def is_main(self) -> bool:
        """Whether this is the top of the scene, whose rank assembles the result."""
        return self.start == 0

    def rows(self, windows_by_row: Sequence[int]) -> range:
        """Round the shard to whole rows of windows. With ``--area``, rows differ in their number of windows."""
        above = list(accumulate(windows_by_row, initial=0))

        def nearest_row(fraction: Fraction) -> int:
            if fraction == 1:
                return len(windows_by_row)
            return min(range(len(above)), key=lambda row: abs(above[row] - fraction * above[-1]))

        return range(nearest_row(self.start), nearest_row(self.stop))


def shards_for(rank: int, world_size: int, windows: Sequence[int]) -> list[Shard]:
    """Return a rank's shards, given each scene's number of windows.

    Small scenes go round-robin, whole. Large ones are laid end to end and cut into equal lengths, since each cut
    repeats a row of windows. So only a rank's last shard can have to wait for other ranks.
    """
    small = [scene for scene, count in enumerate(windows) if count < MIN_SHARDED_WINDOWS]
    shards = [Shard(scene) for scene in small[rank::world_size]]
    large = {scene: count for scene, count in enumerate(windows) if count >= MIN_SHARDED_WINDOWS}
    start, stop = (Fraction(sum(large.values()) * edge, world_size) for edge in (rank, rank + 1))
    before = 0
    for scene, count in large.items():
        first, last = max(start - before, Fraction(0)), min(stop - before, Fraction(count))
        if first < last:
            shards.append(Shard(scene, first / count, last / count))
        before += count
    return shards


def final_barrier() -> None:
    """Wait for all of torchrun's ranks, since it kills them all as soon as one exits with an error."""
    if get_dist_info().world_size > 1 and {'RANK', 'MASTER_ADDR'} <= set(os.environ):
        distributed.init_process_group('gloo', timeout=datetime.timedelta(days=7))
        distributed.barrier()
        distributed.destroy_process_group()
