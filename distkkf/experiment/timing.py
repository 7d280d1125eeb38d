"""How long agents wait for each other: set as an operator would, from the links' known quality."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from distkkf.network.neighbours import NeighbourGraph
from distkkf.runtime.links.lane import Lane
from distkkf.runtime.links.network import Links
from distkkf.scenario.schema import Delivery, Scenario
from distkkf.transport.channel import FRAME_HEADER_BYTES, Timeouts
from distkkf.transport.datagrams import Pacing
from distkkf.transport.silence import Lossless, round_bytes_for

_FALSE_SUSPICION_CHANCE = 1e-12
_FALSE_SILENCE_CHANCE = 1e-6  # on datagrams, where giving up too soon only flags a prediction
_LATE_DATAGRAM_CHANCE = 1e-3  # a late one only waits for the next round
_PACKETS_OF_A_LONG_MESSAGE = 100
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
        slack_ms = self.slack_ms() + self._pause_ms
        return Lossless(slack_ms, self._ms_per_payload_byte(), skew_ms, self.links.is_broadcast)

    @property
    def _pause_ms(self) -> float:
        return _REAL_PAUSE_MS if self.is_real else 0.0

    @cached_property
    def _routes(self) -> dict[tuple[int, int], list[int]]:
        """The lanes from each agent to each of its neighbours."""
        pairs = [*self.graph.edges, *((b, a) for a, b in self.graph.edges)]
        return {pair: self.links.route(*pair) for pair in pairs}

    @cached_property
    def _users(self) -> list[int]:
        """By lane, the routes through its transmitter. At worst a message waits for one of each."""
        transmitters = self.links.transmitters
        users = Counter(transmitters[lane] for route in self._routes.values() for lane in route)
        return [users[transmitter] for transmitter in transmitters]

    @cached_property
    def _sending(self) -> list[Lane]:
        return self.links.slowest_sending()

    def _ms_per_payload_byte(self) -> float:
        settings = self.scenario.links
        with_headers = settings.mtu_bytes / (settings.mtu_bytes - settings.header_bytes)
        by_route = [
            sum(self._users[lane] * self._sending[lane].loaded_ms_per_byte for lane in route)
            for route in self._routes.values()
        ]
        return with_headers * max(by_route, default=0.0)

    def slack_ms(self, chance: float = _FALSE_SUSPICION_CHANCE) -> float:
        """Bound what a message with a value for each probe takes beyond its route's latency.

        The wait behind other traffic has no bound, and exceeds this one with that chance.
        """
        settings = self.scenario.links
        size_bytes = settings.wire_bytes(_MOST_BYTES_A_VALUE * (self.probes + 1))

        def longest_ms(number: int) -> float:
            lane = self.links.lanes[number]
            sending = self._sending[number]
            sending_ms = self._users[number] * size_bytes * sending.loaded_ms_per_byte
            return lane.latency_ms + lane.jitter_ms + sending_ms + sending.longest_wait_ms(chance)

        beyond_ms = [
            sum(map(longest_ms, route)) - self.graph.latency_ms[pair]
            for pair, route in self._routes.items()
        ]
        at_ends_ms = settings.compute_ms + settings.clock_skew_ms
        return float(max(beyond_ms, default=0.0)) + at_ends_ms + _LEAST_SLACK_MS

    def timeouts(self) -> Timeouts:
        scenario = self.scenario
        paces = [
            [self._sending[lane].loaded_ms_per_byte for lane in route]
            for route in self._routes.values()
        ]
        shared_paces = [
            sum((self._users[lane] - 1) * self._sending[lane].loaded_ms_per_byte for lane in route)
            for route in self._routes.values()
        ]
        return Timeouts(
            retries=scenario.consensus.retries or self._retries(),
            timeout_ms=scenario.consensus.timeout_ms or self._default_timeout_ms(),
            ms_per_byte=max(map(sum, paces), default=0.0),
            deadline_ms=scenario.deadline_ms,
            packet_bytes=scenario.links.mtu_bytes,
            later_ms_per_byte=max(map(max, paces), default=0.0),
            is_broadcast=self.links.is_broadcast,
            shared_ms_per_byte=max(shared_paces, default=0.0),
            overhead_bytes=2 * (FRAME_HEADER_BYTES + scenario.links.header_bytes),
        )

    @cached_property
    def _round_trips(self) -> list[list[int]]:
        """The lanes that a message and its answer cross, for each pair of neighbours."""
        trips = [self._routes[a, b] + self._routes[b, a] for a, b in self.graph.edges]
        scenario = self.scenario
        if not (scenario.links.churn or any(f.strikes_in(scenario) for f in scenario.faults)):
            return trips
        # Routes grow when agents talk across a failed one, or around a cut, and may then cross any
        # link. So take the worst of them, in a route that is two hops longer.
        lanes = self.links.lanes
        length = max(map(len, trips), default=2) + 4
        usable = [number for number, lane in enumerate(lanes) if lane.chance_to_cross(1)]
        usable.sort(key=lambda number: not lanes[number].queue_bytes)
        worst = sorted(usable, key=lambda number: lanes[number].chance_to_cross(1))[:length]
        busiest = sorted(usable, key=lambda number: -lanes[number].longest_wait_ms(0.01))[:length]
        detours = [some + some[-1:] * (length - len(some)) for some in (worst, busiest)]
        return trips + detours

    def _retries(self) -> int:
        tries = self._tries(self._round_trips, 1, _FALSE_SUSPICION_CHANCE)
        # A long message is answered only once the packets of several tries add up to all of it.
        lanes = self.links.lanes
        arrive = [math.prod(1 - lanes[k].packet_loss for k in way) for way in self._routes.values()]
        packet_loss = 1 - min(filter(None, arrive), default=1.0)
        if 0 < packet_loss < 1:
            tries *= 1 - math.log(_PACKETS_OF_A_LONG_MESSAGE) / math.log(packet_loss)
        return min(math.ceil(tries), _MOST_RETRIES)

    def _default_timeout_ms(self) -> float:
        scenario = self.scenario
        stall_ms = _REAL_STALL_MS if self.is_real else 0.0
        timeout_ms = _LEAST_TIMEOUT_MS + 4 * float(self.graph.latency_ms.max())
        timeout_ms += scenario.links.clock_skew_ms + stall_ms
        waits_ms = [lane.longest_wait_ms(_FALSE_SUSPICION_CHANCE) for lane in self._sending]
        timeout_ms += max((sum(waits_ms[k] for k in trip) for trip in self._round_trips), default=0)
        if self.is_real and scenario.agents_learn:  # an agent answers nobody while it fits
            return max(timeout_ms, scenario.deadline_ms / 2)
        return timeout_ms

    def pacing(self) -> Pacing:
        scenario, settings = self.scenario, self.scenario.links
        interval_ms = scenario.consensus.interval_ms or self._default_interval_ms()
        receivers = self.graph.receivers
        ways = [route for (a, b), route in self._routes.items() if b in receivers[a]]
        size_bytes = settings.wire_bytes(round_bytes_for(self.probes))
        packets = math.ceil(size_bytes / settings.mtu_bytes)
        patience = math.ceil(self._tries(ways, packets, _FALSE_SILENCE_CHANCE))
        patience += math.ceil(self._pause_ms / interval_ms)
        if settings.churn:
            outage_rounds = math.ceil(_OUTAGES_TO_SIT_OUT * settings.churn_ms / interval_ms)
            patience += min(outage_rounds, _MOST_ROUNDS_FOR_CHURN)
        is_broadcast = self.links.is_broadcast
        return Pacing(interval_ms, scenario.deadline_ms, patience, self.is_real, is_broadcast)

    def _default_interval_ms(self) -> float:
        """Every message arrives within its round, unless the deadline presses."""
        unhurried_ms = self.graph.longest_latency_ms + self.slack_ms(_LATE_DATAGRAM_CHANCE)
        if self.is_real:
            unhurried_ms = max(unhurried_ms, _REAL_LEAST_INTERVAL_MS)
        hurried_ms = self.scenario.deadline_ms / _LEAST_ROUNDS_BY_DEADLINE
        hurried_ms = max(hurried_ms, unhurried_ms / _MOST_ROUNDS_UNDER_WAY)
        return min(hurried_ms, unhurried_ms)

    def _tries(self, ways: list[list[int]], packets: int, chance: float) -> float:
        """Return how many tries all fail with this chance, on the worst of these ways."""
        lanes = self.links.lanes
        crossed = [lanes[number] for number in {number for way in ways for number in way}]
        has_queues = any(lane.queue_bytes for lane in crossed)
        tries = float(_RETRIES_FOR_FULL_QUEUES if has_queues else _FEWEST_RETRIES)
        unknown = 1 - _REAL_LOSS if self.is_real else 1.0
        chances = [math.prod(unknown * lanes[k].chance_to_cross(packets) for k in w) for w in ways]
        answered = min(filter(None, chances), default=1.0)  # on a dead link, trying does not help
        if answered < 1:
            log_chance = math.log(chance)
            tries += log_chance / math.log1p(-min(max(answered, 1e-9), 1 - 1e-9))
            burst = max((lane.burst_messages or 0 for lane in crossed if lane.loss), default=0)
            tries -= log_chance * burst
        return min(tries, _MOST_RETRIES)
