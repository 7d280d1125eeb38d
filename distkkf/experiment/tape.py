"""Tapes all that a driver does to the agents, and plays the tape to new agents."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.host import Host
from distkkf.runtime.simulated.driver import SimulatedDriver
from distkkf.schemes.agent import Agent, Session
from distkkf.schemes.report import Report
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.mailbox import Outgoing


class Call(NamedTuple):
    """One thing that the driver did to an agent."""

    agent: int
    method: str  # "new", "probe", "receive", "wake" or "close"
    arguments: tuple[Any, ...] = ()


@dataclass
class Output:
    """What one agent did in one slot."""

    checksum: int = 0  # of its messages and its prediction
    size_ms: float = 0.0  # of its prediction


Outputs = dict[tuple[int, int], Output]  # by slot and agent


@dataclass
class Tape:
    """The driver's calls in order, and what came of them."""

    calls: list[Call] = field(default_factory=list)
    outputs: Outputs = field(default_factory=dict)


def record(deployment: Deployment, delays_ms: Floats) -> Tape:
    """Simulate the agents' first slots, one for each row of delays."""
    _seed_new_generators()
    driver = SimulatedDriver(deployment)
    tape = Tape()
    vars(driver.host)["new_agent"] = partial(_TapedAgent, driver.host.new_agent, tape=tape)
    for slot, row_ms in enumerate(delays_ms, deployment.knowledge.first_slot):
        driver.run_slot(slot, row_ms)
    return tape


def replay(deployment: Deployment, calls: Sequence[Call], delays_ms: Floats) -> Outputs:
    """Make the same calls to new agents, which measure these delays. What they send is dropped."""
    _seed_new_generators()
    host = Host(deployment, deployment.knowledge.graph.members)
    tape = Tape()
    agents: dict[int, _TapedAgent] = {}
    for me, method, arguments in calls:
        try:
            if method == "new":
                agents[me] = _TapedAgent(host.new_agent, me, tape)
            elif me in agents:
                agents[me].repeat(method, arguments, delays_ms, deployment.knowledge.first_slot)
        except Exception:  # the taped messages need not suit an agent whose values have changed
            agents.pop(me, None)
    return tape.outputs


class _TapedAgent:
    """Stands in for an agent. It notes each call, and what comes of it."""

    def __init__(self, new_agent: Callable[[int], Agent], me: int, tape: Tape) -> None:
        self._me = me
        self._tape = tape
        self._calls = 0
        self._note_call("new")
        self._agent = new_agent(me)

    def choose_probes(self, slot: int) -> Ints:
        self._note_call("probe", slot)
        self._output = self._tape.outputs[slot, self._me] = Output()
        return self._agent.choose_probes(slot)

    def open(self, measured_ms: Floats, _round_log: object = None) -> Session:
        self.session = self._agent.open(measured_ms)
        for name in "receive", "wake":
            setattr(self.session, name, self._taped(name, getattr(self.session, name)))
        self._note_sent(self.session.outbox)
        return self.session

    def close(self) -> Report:
        self._note_call("close")
        report = self._agent.close()
        predicted = report.prediction.values
        self._note_sent([((), predicted.tobytes(), False)])
        self._output.size_ms = float(np.fmax.reduce(np.abs(predicted), initial=0))
        return report

    def repeat(
        self, method: str, arguments: tuple[Any, ...], delays_ms: Floats, first_slot: int
    ) -> None:
        """Take a call from an earlier tape."""
        if method == "probe":
            [slot] = arguments
            paths = self.choose_probes(slot)
            self.open(delays_ms[slot - first_slot, paths])
        elif method == "close":
            self.close()
        else:
            getattr(self.session, method)(*arguments)
        self.session.outbox.clear()

    def _note_call(self, method: str, *arguments: Any) -> None:
        """Seed the global generators too, so that no agent's draws depend on another's."""
        self._calls += 1
        seed = crc32(repr((self._me, self._calls)).encode())
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        self._tape.calls.append(Call(self._me, method, arguments))

    def _taped(self, name: str, method: Callable[..., None]) -> Callable[..., None]:
        def taped(*arguments: Any) -> None:
            self._note_call(name, *arguments)
            method(*arguments)
            self._note_sent(self.session.outbox)

        return taped

    def _note_sent(self, messages: Sequence[Outgoing]) -> None:
        for peers, body, _ in messages:
            self._output.checksum = hash((peers, crc32(body), self._output.checksum))


def _seed_new_generators() -> None:
    """Make an unseeded NumPy generator take its entropy from Python's, which is seeded."""
    vars(np.random.bit_generator)["randbits"] = random.getrandbits
