"""Checks that what an agent predicts and sends follows only from its own probes and its inbox.

The agents run a few slots, and all that the driver does to them is taped. The tape is then played
to new agents, more and more of whom get other measurements. Those who still get the same must do
the same. Each pass runs in a forked process, so that it starts from unused classes and modules,
and leaves no mark on them.
"""

import gc
import pickle
import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from distkkf.arrays import Floats, Ints
from distkkf.errors import RunError
from distkkf.experiment.forked import forked
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.host import Host
from distkkf.runtime.simulated.driver import SimulatedDriver
from distkkf.schemes.agent import Agent, Session
from distkkf.schemes.report import Report
from distkkf.text import listed, quoted
from distkkf.transport.mailbox import Outgoing

_FEWEST_SLOTS, _MOST_SLOTS, _SHARE_OF_SLOTS = 4, 20, 0.02
_PERTURBATION = 1e6  # times the largest delay
_LEAK_FACTOR = 100  # no random draw makes a prediction this many times as large
_CONTROLS = 12  # replays that must all repeat the first pass, before a small change is believed
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_SHARED = (
    "which all agents in a process share; keep an agent's state on self, set in __init__, and note "
    "measures with self.record"
)
_OTHER_CAUSES = (
    "an object that agents share and change: one from self.cache, a default argument, a closure, "
    "or an attribute of a protocol"
)


class _Call(NamedTuple):
    agent: int
    method: str
    arguments: tuple[Any, ...] = ()


@dataclass
class _Output:
    """What one agent did in one slot."""

    checksum: int = 0  # of its messages and its prediction
    size_ms: float = 0.0  # of its prediction


Outputs = dict[tuple[int, int], _Output]  # by slot and agent


class _Pass(NamedTuple):
    tape: list[_Call]
    outputs: Outputs
    shared: dict[str, int]  # a checksum of each variable of the user's classes and modules


def slots_to_check(slots: int) -> int:
    return min(max(_FEWEST_SLOTS, int(_SHARE_OF_SLOTS * slots)), _MOST_SLOTS, slots)


def check_for_leaks(deployment: Deployment, delays_ms: Floats, names: Sequence[str]) -> str | None:
    """Raise RunError for a leak in the run's first slots. Return a warning if one may be hidden."""
    broke_off = "the check for leaks broke off, so it has shown nothing"
    if not (first := forked(_record, deployment, delays_ms)):
        return broke_off
    slots, agents, outputs = len(delays_ms), len(names), first.outputs
    largest_ms = np.fmax.reduce(np.abs(delays_ms), None, initial=1.0)
    usual_ms = max([largest_ms, *(output.size_ms for output in outputs.values())])

    def replay(changed_from: Ints, shifted: Sequence[Any] = ()) -> _Pass | None:
        changes_ms = _PERTURBATION * largest_ms * (changed_from <= np.arange(slots)[:, None])
        return forked(_replay, deployment, first.tape, delays_ms, changes_ms, shifted)

    def repeats() -> bool:
        gc.unfreeze()  # or a generator could be overlooked
        generators = [each for each in gc.get_objects() if type(each) in _GENERATORS]
        controls = (replay(np.full(agents, slots), generators) for _ in range(_CONTROLS))
        return all(control and control.outputs == outputs for control in controls)

    # Of two agents, each is changed before the other in one of the two orders.
    places, suspects, is_random = np.random.default_rng(0).permutation(agents), set(), False
    for order in places, agents - 1 - places:
        changed_from = order * slots // max(agents - 1, 1)
        if not (again := replay(changed_from)):
            return broke_off
        suspects |= {name for name, _ in again.shared.items() - first.shared.items()}
        until = deployment.knowledge.first_slot + changed_from
        differing = [
            key
            for key in outputs
            if key[0] < until[key[1]] and again.outputs.get(key) != outputs[key]
        ]
        sizes_ms = {key: again.outputs[key].size_ms for key in differing if key in again.outputs}
        leaks = [key for key, size_ms in sizes_ms.items() if size_ms > _LEAK_FACTOR * usual_ms]
        if differing and not (leaks or is_random):
            is_random = not repeats()
            leaks = [] if is_random else differing
        if leaks:
            slot, agent = min(leaks)
            cause = f"{listed(sorted(suspects))}, {_SHARED}" if suspects else _OTHER_CAUSES
            raise RunError(
                f"{deployment.scheme.label} moves information without a message: in slot {slot}, "
                f"agent {quoted(names[agent])} depends on others' measurements that it was not "
                f"sent. The likely cause is {cause}"
            )
    if suspects:
        return (
            f"no leak showed in the first {slots} slots, but the agents' measurements reach "
            f"{listed(sorted(suspects))}, {_SHARED}"
        )
    return None


class _TapedAgent:
    """Stands in for an agent. It notes each call, and what comes of it."""

    def __init__(self, new: Callable[[int], Agent], me: int, taping: _Pass) -> None:
        self._me, self._tape, self._outputs, self._calls = me, taping.tape, taping.outputs, 0
        self._tape_call("new")
        self._agent = new(me)

    def choose_probes(self, slot: int) -> Ints:
        self._tape_call("probe", slot)
        self._output = self._outputs[slot, self._me] = _Output()
        return self._agent.choose_probes(slot)

    def open(self, measured_ms: Floats, _traces_rounds: bool = False) -> Session:
        session = self.session = self._agent.open(measured_ms)
        for name in "receive", "wake":
            setattr(session, name, self._taped(name, getattr(session, name)))
        self._note(session.outbox)
        return session

    def close(self) -> Report:
        self._tape_call("close")
        report = self._agent.close()
        self._note([((), report.prediction.values.tobytes(), False)])
        self._output.size_ms = float(np.fmax.reduce(np.abs(report.prediction.values), initial=0))
        return report

    def _tape_call(self, method: str, *arguments: Any) -> None:
        """Seed the global generators too, so that no agent's draws depend on another's."""
        self._calls += 1
        random.seed(seed := crc32(repr((self._me, self._calls)).encode()))
        np.random.seed(seed)  # noqa: NPY002
        self._tape.append(_Call(self._me, method, arguments))

    def _taped(self, name: str, method: Callable[..., None]) -> Callable[..., None]:
        def taped(*arguments: Any) -> None:
            self._tape_call(name, *arguments)
            method(*arguments)
            self._note(self.session.outbox)

        return taped

    def _note(self, messages: Sequence[Outgoing]) -> None:
        for peers, body, _ in messages:
            self._output.checksum = hash((peers, crc32(body), self._output.checksum))


def _record(deployment: Deployment, delays_ms: Floats) -> _Pass:
    driver, taping = SimulatedDriver(deployment), _new_pass()
    vars(driver.host)["new_agent"] = partial(_TapedAgent, driver.host.new_agent, taping=taping)
    for slot, row_ms in enumerate(delays_ms, deployment.knowledge.first_slot):
        driver.run_slot(slot, row_ms)
    return taping._replace(shared=_shared_variables(deployment.scheme.users_classes))


def _replay(
    deployment: Deployment,
    tape: list[_Call],
    delays_ms: Floats,
    changes_ms: Floats,
    shifted: Sequence[Any],
) -> _Pass:
    """`changes_ms` is slots × agents. The generators `shifted` draw other numbers than before."""
    for generator in shifted:
        generator.random()
    host, agents, taping = Host(deployment, deployment.knowledge.graph.members), {}, _new_pass()
    for me, method, arguments in tape:
        try:
            if method == "new":
                agents[me] = _TapedAgent(host.new_agent, me, taping)
            elif not (agent := agents.get(me)):
                continue
            elif method == "probe":
                paths = agent.choose_probes(slot := arguments[0])
                row = slot - deployment.knowledge.first_slot
                agent.open(delays_ms[row, paths] + changes_ms[row, me]).outbox.clear()
            elif method == "close":
                agent.close()
            else:
                getattr(agent.session, method)(*arguments)
                agent.session.outbox.clear()
        except Exception:  # the taped messages need not suit an agent whose values have changed
            agents.pop(me, None)
    return _Pass([], taping.outputs, _shared_variables(deployment.scheme.users_classes))


def _new_pass() -> _Pass:
    # An unseeded NumPy generator then takes its entropy from Python's, which is seeded.
    vars(np.random.bit_generator)["randbits"] = random.getrandbits
    return _Pass([], {}, {})


def _shared_variables(classes: list[type]) -> dict[str, int]:
    """Return a checksum of the classes' attributes, and of the globals that their methods name."""
    variables, checksums = {}, {}
    for cls in classes:
        for name, member in vars(cls).items():
            variables[f"{cls.__qualname__}.{name}"] = member
            for used in member.__code__.co_names if isinstance(member, FunctionType) else ():
                variables[used] = member.__globals__.get(used)
    for name, value in variables.items():
        with suppress(Exception):
            checksums[name] = 0 if type(value) in _GENERATORS else crc32(pickle.dumps(value))
    return checksums
