"""The ranks of one host. They hold one copy of the model, and divide some of the observer's work.

Both happen between slots. No agent takes part, or waits for them.
"""

import socket
from pathlib import Path
from typing import Any

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.mpi import shared_arrays
from distkkf.runtime.mpi.orders import ANSWER, COPY, OFFER, ORDER, TAKEN, Order
from distkkf.runtime.mpi.world import World


def host_identity() -> tuple[str, str]:
    """Return this host's name, and what tells it from another machine of that name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        boot = ""
    return socket.gethostname(), boot


class Team:
    """The ranks on this rank's host. The first of them leads."""

    def __init__(self, world: World) -> None:
        """All ranks of the job make theirs together."""
        hosts = world.all_gather(host_identity())
        self.world = world
        self.ranks = [rank for rank, host in enumerate(hosts) if host == hosts[world.rank]]
        self.observing_s = dict.fromkeys(self.ranks[1:], 0.0)
        """On the root: how long each other rank has worked for `divide`."""
        self._leaders = sorted({hosts.index(host) for host in hosts})
        self._parts: dict[type, Any] = {}

    def share(self, *holders: object) -> None:
        """Move these objects' large arrays to where the team can read them."""
        if len(self.ranks) > 1:
            for holder in holders:
                shared_arrays.share_in_place(holder)

    def spread(self, deployment: Deployment | None = None) -> Deployment:
        """Return the root's deployment on every rank. Each host is sent it once."""
        if self.world.rank in self._leaders:
            deployment = self.world.broadcast(deployment, among=self._leaders)
            assert deployment
            self.share(deployment.knowledge.model, deployment.knowledge.first_state)
            self._hand_out(deployment)
        else:
            deployment = self._take()
        assert deployment
        self._model = deployment.knowledge.model
        return deployment

    def divide(self, cls: type, method: str, *arguments: Any) -> list[Any]:
        """On the root, between slots: call a method on each rank's part, and return the results.

        A rank's part is `cls(model, its place in the team, the team's size)`, which it keeps.
        """
        for rank in self.ranks[1:]:
            self.world.send(rank, ORDER, Order("observe", (cls, method)))
        self._hand_out(arguments)
        results = [self._call_part(cls, method, arguments)]
        for rank in self.ranks[1:]:
            answer = self.world.receive(ANSWER, rank)
            self.observing_s[rank] += answer.working_s
            results.append(answer.outcome)
        return results

    def do_part(self, cls: type, method: str) -> Any:
        """The other ranks' side of `divide`."""
        return self._call_part(cls, method, self._take())

    def _call_part(self, cls: type, method: str, arguments: tuple[Any, ...]) -> Any:
        if cls not in self._parts:
            place = self.ranks.index(self.world.rank)
            self._parts[cls] = cls(self._model, place, len(self.ranks))
        return getattr(self._parts[cls], method)(*arguments)

    def _hand_out(self, value: object) -> None:
        """Offer the others a value with shared arrays. One that cannot open them is sent a copy."""
        world = self.world
        others = self.ranks[1:]
        if not others:
            return
        offer = shared_arrays.SharedPickle(value)
        for rank in others:
            world.send(rank, OFFER, offer.data)
        for rank in others:
            if not world.receive(TAKEN, rank):
                world.send(rank, COPY, value)
                world.flush()

    def _take(self) -> Any:
        """Return what the leader hands out."""
        world = self.world
        leader = self.ranks[0]
        offer = world.receive(OFFER, leader)
        try:
            value = shared_arrays.load(offer)
        except OSError:
            world.send(leader, TAKEN, False)
            return world.receive(COPY, leader)
        world.send(leader, TAKEN, True)
        return value
