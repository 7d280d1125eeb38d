"""With no fault, every agent must equal one centralized filter, which chooses its own probes."""

from distkkf.estimation.probing.adaptive import Picks
from distkkf.schemes.checker import CentralFilters, Checker, ObservedSlot, Partition, Partitions


class OneStateChecker(Checker):
    """It takes nothing from the agents, and so notices if they probe the wrong paths."""

    chooses_probes = True

    def follow(self, filters: CentralFilters, before: Partition, seen: ObservedSlot) -> Partitions:
        no_probes = Picks(seen.probed[:0])
        probes, fair = filters.picks(seen.slot, before) if seen.reports else no_probes
        is_shared = len(seen.reports) > 1
        after = filters.advance(before, probes, seen.delays_ms[probes], is_shared, fair)
        return Partitions(before, after, dict.fromkeys(seen.reports, after), {})
