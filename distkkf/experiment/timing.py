"""How long agents wait for each other: set as an operator would, from the links' known quality."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from distkkf.network.neighbours import NeighbourGraph
from distkkf.runtime.links.network import Links
from distkkf.scenario.schema import Delivery, Scenario
from distkkf.transport.channel import Timeouts
from distkkf.transport.datagrams import Pacing
from distkkf.transport.silence import Lossless

_FALSE_SUSPICION_CHANCE = 1e-12
_FALSE_SILENCE_CHANCE = 1e-6  # on datagrams, where giving up too soon only flags a prediction
_FEWEST_RETRIES = 4
_MOST_RETRIES = 2000
_RETRIES_FOR_FULL_QUEUES = 30
_LEAST_TIMEOUT_MS = 1000.0
_OUTAGES_TO_SIT_OUT = 5  # of the mean length
_MOST_ROUNDS_FOR_CHURN = 50
_MOST_BYTES_A_VALUE = 40  # nine layers of float32, or a code of 160 bits
_LEAST_SLACK_MS = 0.01
_LEAST_ROUNDS_BY_DEADLINE = 20
_MOST_ROUNDS_UNDER_WAY = 8
# Nobody knows a real network's loss, or for how long a busy host keeps an agent from running.
_REAL_LOSS = 0.2
_REAL_STALL_MS = 2000.0  # the longest
_REAL_PAUSE_MS = 200.0  # one that is common
_REAL_LEAST_INTERVAL_MS = 2.0


@dataclass(frozen=True)
class Timing:
    """Works out the timers of each kind of delivery."""

    scenario: Scenario
    links: Links
    graph: NeighbourGraph
    probes: int  # the most in a slot
    is_real: bool = False  # whether the network and the clock are

    def delivery(self, kind: Delivery, acknowledges: bool) -> Lossless | Timeouts | Pacing:
        if kind == "datagram":
            return self.pacing()
        if acknowledges:
            return self.timeouts()
        skew_ms = self.scenario.links.clock_skew_ms + self._pause_ms
        return Lossless(self.slack_ms() + self._pause_ms, self._ms_per_payload_byte(), skew_ms)

    @property
    def _pause_ms(self) -> float:
        return _REAL_PAUSE_MS if self.is_real else 0.0

    @cached_property
    def _routes(self) -> dict[tuple[int, int], list[int]]:
        """The lanes from each agent to each of its neighbours."""
        pairs = [*self.graph.edges, *((b, a) for a, b in self.graph.edges)]
        return {pair: self.links.route(*pair) for pair in pairs}

    @cached_property
    def _users(self) -> Counter[int]:
        """The routes on each lane. At worst a message waits there behind one of each."""
        return Counter(lane for route in self._routes.values() for lane in route)

    def _ms_per_payload_byte(self) -> float:
        settings, lanes = self.scenario.links, self.links.lanes
        with_headers = settings.mtu_bytes / (settings.mtu_bytes - settings.header_bytes)
        by_route = [
            sum(self._users[lane] * lanes[lane].ms_per_byte for lane in route)
            for route in self._routes.values()
        ]
        return with_headers * max(by_route, default=0.0)

    def slack_ms(self) -> float:
        """Bound what a message with a value for each probe takes beyond its route's latency."""
        links, settings = self.links, self.scenario.links
        size_bytes = settings.wire_bytes(_MOST_BYTES_A_VALUE * (self.probes + 1))
        routes, users = self._routes, self._users

        def longest_ms(lane: int) -> float:
            return links.lanes[lane].longest_transit_ms(users[lane] * size_bytes)

        beyond_ms = [
            sum(map(longest_ms, route)) - self.graph.latency_ms[pair]
            for pair, route in routes.items()
        ]
        at_ends_ms = settings.compute_ms + settings.clock_skew_ms
        return float(max(beyond_ms, default=0.0)) + at_ends_ms + _LEAST_SLACK_MS

    def timeouts(self) -> Timeouts:
        scenario, links = self.scenario, self.links
        routes = [links.route(a, b) for a, b in self.graph.edges]
        hops = max(map(len, routes), default=1)
        if scenario.links.churn or any(fault.strikes_in(scenario) for fault in scenario.faults):
            hops += 2  # routes grow when agents talk across a failed one, or around a cut
        ms_per_byte = [sum(links.lanes[lane].ms_per_byte for lane in route) for route in routes]
        return Timeouts(
            retries=scenario.consensus.retries or self._tries(2 * hops, _FALSE_SUSPICION_CHANCE),
            timeout_ms=scenario.consensus.timeout_ms or self._default_timeout_ms(),
            ms_per_byte=max(ms_per_byte, default=0.0),
            deadline_ms=scenario.deadline_ms,
        )

    def _default_timeout_ms(self) -> float:
        scenario = self.scenario
        stall_ms = _REAL_STALL_MS if self.is_real else 0.0
        timeout_ms = _LEAST_TIMEOUT_MS + 4 * float(self.graph.latency_ms.max())
        timeout_ms += scenario.links.clock_skew_ms + stall_ms
        if self.is_real and scenario.agents_learn:  # an agent answers nobody while it fits
            return max(timeout_ms, scenario.deadline_ms / 2)
        return timeout_ms

    def pacing(self) -> Pacing:
        scenario, settings = self.scenario, self.scenario.links
        interval_ms = scenario.consensus.interval_ms or self._default_interval_ms()
        hops = max((len(self.links.route(*edge)) for edge in self.graph.edges), default=1)
        patience = self._tries(hops, _FALSE_SILENCE_CHANCE)
        patience += math.ceil(self._pause_ms / interval_ms)
        if settings.churn:
            outage_rounds = math.ceil(_OUTAGES_TO_SIT_OUT * settings.churn_ms / interval_ms)
            patience += min(outage_rounds, _MOST_ROUNDS_FOR_CHURN)
        return Pacing(interval_ms, scenario.deadline_ms, patience, self.is_real)

    def _default_interval_ms(self) -> float:
        """Every message arrives within its round, unless the deadline presses."""
        unhurried_ms = self.graph.longest_latency_ms + self.slack_ms()
        if self.is_real:
            unhurried_ms = max(unhurried_ms, _REAL_LEAST_INTERVAL_MS)
        hurried_ms = self.scenario.deadline_ms / _LEAST_ROUNDS_BY_DEADLINE
        hurried_ms = max(hurried_ms, unhurried_ms / _MOST_ROUNDS_UNDER_WAY)
        return min(hurried_ms, unhurried_ms)

    def _tries(self, hops: int, chance: float) -> int:
        """Return how many tries, over that many of the worst links, all fail with this chance."""
        lanes = self.links.lanes
        log_chance = math.log(chance)
        has_queues = any(lane.queue_bytes for lane in lanes)
        tries = float(_RETRIES_FOR_FULL_QUEUES if has_queues else _FEWEST_RETRIES)
        loss = max((lane.chance_of_loss(None) for lane in lanes), default=0.0)
        if self.is_real:
            loss = 1 - (1 - loss) * (1 - _REAL_LOSS)
        if 0 < loss < 1:
            answered = (1 - loss) ** hops
            tries += log_chance / math.log1p(-min(max(answered, 1e-9), 1 - 1e-9))
            burst = max((lane.burst_messages or 0 for lane in lanes if lane.loss), default=0)
            tries -= log_chance * burst
        return min(math.ceil(tries), _MOST_RETRIES)
