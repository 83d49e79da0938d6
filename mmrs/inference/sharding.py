"""Dividing scenes among processes, for testing and prediction alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

MIN_SHARDED_WINDOWS = 32  # a smaller scene is not worth cutting, or resuming within


@dataclass(frozen=True)
class Shard:
    """A scene's windows, from one fraction of them to another."""

    scene: int
    start: Fraction = Fraction(0)
    stop: Fraction = Fraction(1)

    @property
    def is_whole(self) -> bool:
        return self.stop - self.start == 1

    @property
    def is_main(self) -> bool:
        """The process with the top of a scene puts its parts together."""
        return self.start == 0

    def of(self, windows_by_row: Sequence[int]) -> range:
        """The rows that come nearest to it. In an area, some rows have more windows than others."""
        above = list(accumulate(windows_by_row, initial=0))

        def edge(fraction: Fraction) -> int:
            if fraction == 1:
                return len(windows_by_row)
            return min(range(len(above)), key=lambda row: abs(above[row] - fraction * above[-1]))

        return range(edge(self.start), edge(self.stop))


WHOLE = Shard(0)


def shards_for(rank: int, ranks: int, windows: Sequence[int]) -> list[Shard]:
    """``windows`` counts those of each scene. Small scenes are dealt out whole.

    The large ones are laid end to end and cut into equal lengths, since each cut costs a row of windows twice. So a
    process comes last to the one scene that it leads but does not finish, and waits for nobody before that.
    """
    small = [scene for scene, count in enumerate(windows) if count < MIN_SHARDED_WINDOWS]
    shards = [Shard(scene) for scene in small[rank::ranks]]
    large = {scene: count for scene, count in enumerate(windows) if count >= MIN_SHARDED_WINDOWS}
    start, stop = (Fraction(sum(large.values()) * edge, ranks) for edge in (rank, rank + 1))
    before = 0
    for scene, count in large.items():
        first, last = max(start - before, Fraction(0)), min(stop - before, Fraction(count))
        if first < last:
            shards.append(Shard(scene, first / count, last / count))
        before += count
    return shards
