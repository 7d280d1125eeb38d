"""What the faults of the links do to the monitored paths, under `probing.meets_faults`.

A probe is one packet, which crosses its path's route once, as the slot starts. All follows from
the seed and the slot, so every scheme and every backend meets the same.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distkkf.network.network import Network
from distkkf.runtime.links.churn import Churn
from distkkf.runtime.links.network import Links
from distkkf.runtime.links.schedule import Schedule
from distkkf.scenario.schema import LinkSettings
from distkkf.support.arrays import Floats, Mask, RandomStream, generator
from distkkf.support.errors import InputError
from distkkf.support.text import listed

_CUTS_KEPT = 4


class PathDelays(NamedTuple):
    """Every path's delay in one slot."""

    true_ms: Floats  # NaN where it is unknown, or no way is left
    probed_ms: Floats  # what a probe would return: NaN also where it would be lost


class _Routes(NamedTuple):
    """The paths' routes while routers avoid some links."""

    lanes: csr_array  # P × lanes
    detour_ms: Floats  # what each has gained in latency; NaN if it has no way


class ProbeFaults:
    """Sends the monitored paths around the links that are down, and loses probes."""

    def __init__(
        self, network: Network, links: Links, schedule: Schedule, settings: LinkSettings, seed: int
    ) -> None:
        self._links = links
        self._schedule = schedule
        self._settings = settings
        self._seed = seed
        self._churn = Churn(settings, len(links.ends), seed) if settings.churn else None
        self._sources = np.array(links.agent_nodes)[network.owner].tolist()
        if strangers := [target for target in network.targets if target not in links.nodes]:
            raise InputError(
                f"probing.meets_faults: paths lead to {listed(dict.fromkeys(strangers))}, where "
                "the agents' network has no node, so no probe can cross it; set network.topology"
            )
        self._targets = [links.nodes[target] for target in network.targets]
        self._latency_ms = np.array([lane.latency_ms for lane in links.lanes])
        chances = [(1 - lane.loss) * (1 - lane.packet_loss) for lane in links.lanes]
        with np.errstate(divide="ignore"):
            self._log_chance = np.log(chances)  # that a packet crosses each lane

        # A routes file may name links that the topology lacks. Such a path takes the quickest way.
        by_name = links.lanes_by_name()
        columns = np.array([by_name.get(name, -1) for name in network.link_names])
        known = np.flatnonzero(columns >= 0)
        shape = len(columns), len(links.lanes)
        stated = network.routing @ csr_array((np.ones(len(known)), (known, columns[known])), shape)
        is_off_topology = network.routing @ (columns < 0).astype(float) > 0
        self._usual = self._rerouted(stated, is_off_topology, frozenset())
        self._routes = lru_cache(_CUTS_KEPT)(self._around)

    def in_slot(self, slot: int, delays_ms: Floats) -> PathDelays:
        """`delays_ms` are those on a sound network."""
        avoided, down = self._links_down(slot)
        lanes, detour_ms = self._routes(avoided)
        true_ms = delays_ms + detour_ms
        draws = generator(self._seed, RandomStream.PROBE_LOSS, slot).random(len(true_ms))
        is_lost = (draws >= np.exp(lanes @ self._log_chance)) | self._crossing(lanes, down)
        return PathDelays(true_ms, np.where(is_lost, np.nan, true_ms))

    def _links_down(self, slot: int) -> tuple[frozenset[int], frozenset[int]]:
        """Return those that routers avoid, and those that have failed too recently for that."""
        cut = self._schedule.in_slot(slot).cut
        churn = self._churn
        if not churn:
            return cut, frozenset()
        time_ms = slot * self._settings.slot_ms
        down = frozenset(k for k in range(len(self._links.ends)) if churn.is_down(k, time_ms))
        known = {link for link in down if churn.is_down(link, time_ms, self._settings.reroute_ms)}
        return cut | known, down - known

    def _around(self, cut: frozenset[int]) -> _Routes:
        is_hit = self._crossing(self._usual, cut)
        lanes = self._rerouted(self._usual, is_hit, cut)
        detour_ms = np.where(is_hit, (lanes - self._usual) @ self._latency_ms, 0.0)
        detour_ms[lanes.sum(axis=1) == 0] = np.nan
        return _Routes(lanes, detour_ms)

    def _crossing(self, lanes: csr_array, links: frozenset[int]) -> Mask:
        is_down = np.zeros((len(self._links.ends), 2))
        is_down[list(links)] = 1
        return lanes @ is_down.ravel() > 0

    def _rerouted(self, lanes: csr_array, paths: Mask, cut: frozenset[int]) -> csr_array:
        """Return the routes, with the quickest way for these paths, or none if there is none."""
        kept = lanes.tocoo()
        stays = ~paths[kept.row]
        rows: list[int] = []
        columns: list[int] = []
        for path in np.flatnonzero(paths).tolist():
            way = self._links.quickest(self._sources[path], self._targets[path], cut) or []
            rows += [path] * len(way)
            columns += way
        entries = (
            np.append(kept.row[stays], rows).astype(np.intp),
            np.append(kept.col[stays], columns).astype(np.intp),
        )
        counts = np.append(kept.data[stays], np.ones(len(rows)))
        return csr_array((counts, entries), lanes.shape)
