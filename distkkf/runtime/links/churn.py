"""Links that come and go: each is down for a share of the time, in outages of random length.

A link's state is drawn anew at the times of a Poisson process, which gives outages and up times
of exponential length. Time is cut into blocks that each have their own seed. So the state at any
moment follows from the seed alone: it is the same for every scheme, and on every rank.
"""

from bisect import bisect_right
from functools import lru_cache
from random import Random

from distkkf.scenario.schema import LinkSettings
from distkkf.support.arrays import RandomStream

_DRAWS_IN_A_BLOCK = 16  # on average
_BLOCKS_KEPT_A_LINK = 4


class Churn:
    """Says whether a link is down at any given time."""

    def __init__(self, settings: LinkSettings, links: int, seed: int) -> None:
        self._down_share = settings.churn
        self._seed = seed
        self._block_ms = _DRAWS_IN_A_BLOCK * settings.churn_ms * (1 - settings.churn)
        self._draws = lru_cache(_BLOCKS_KEPT_A_LINK * links)(self._draw)

    def is_down(self, link: int, time_ms: float, for_ms: float = 0.0) -> bool:
        """Return whether a link is down at that time, and has been throughout the last `for_ms`."""
        # Times are in blocks here. Go back through the draws, to one for up or to the one that
        # held at the start.
        now = time_ms / self._block_ms
        start = (time_ms - for_ms) / self._block_ms
        block = time_ms // self._block_ms
        while True:
            times, downs = self._draws(link, int(block))
            for at in reversed(range(bisect_right(times, now - block))):
                if not downs[at] or block + times[at] <= start:
                    return downs[at]
            block -= 1

    def _draw(self, link: int, block: int) -> tuple[list[float], list[bool]]:
        """Return the block's draws: when, as a share of the block, and whether for down."""
        random = Random(f"{self._seed} {RandomStream.CHURN:d} {link} {block}")
        times = []
        time = random.expovariate(_DRAWS_IN_A_BLOCK)
        while time < 1:
            times.append(time)
            time += random.expovariate(_DRAWS_IN_A_BLOCK)
        return times, [random.random() < self._down_share for _ in times]
