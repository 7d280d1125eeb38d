"""Links that come and go: each is down for a share of the time, in outages of random length.

A link's state is drawn anew at the times of a Poisson process, which gives outages and up times
of exponential length. Time is cut into blocks that each have their own seed. So the state at any
moment follows from the seed alone: it is the same for every scheme, and on every rank.
"""

from bisect import bisect_right
from functools import lru_cache
from random import Random

from distkkf.arrays import RandomStream
from distkkf.scenario.schema import LinkSettings

_DRAWS_IN_A_BLOCK = 16  # on average


class Churn:
    def __init__(self, settings: LinkSettings, links: int, seed: int) -> None:
        self._share, self._seed = settings.churn, seed
        self._block_ms = _DRAWS_IN_A_BLOCK * settings.churn_ms * (1 - settings.churn)
        self._draws = lru_cache(4 * links)(self._draw)

    def is_down(self, link: int, time_ms: float, for_ms: float = 0.0) -> bool:
        """Return whether a link is down at that time, and has been throughout the last `for_ms`."""
        block, since = time_ms // self._block_ms, (time_ms - for_ms) / self._block_ms
        while True:
            times, downs = self._draws(link, int(block))
            for at in reversed(range(bisect_right(times, time_ms / self._block_ms - block))):
                if not downs[at] or block + times[at] <= since:
                    return downs[at]
            block -= 1

    def _draw(self, link: int, block: int) -> tuple[list[float], list[bool]]:
        """Return the block's draws: when, as a share of the block, and whether for down."""
        random, times = Random(f"{self._seed} {RandomStream.CHURN:d} {link} {block}"), [0.0]
        while times[-1] < 1:
            times.append(times[-1] + random.expovariate(_DRAWS_IN_A_BLOCK))
        return times[1:-1], [random.random() < self._share for _ in times[1:-1]]
