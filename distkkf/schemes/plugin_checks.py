"""Finds the usual mistakes in a user's scheme or protocol, and says what to change."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable
from numbers import Integral
from typing import Any

import numpy as np

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.schemes.report import Prediction
from distkkf.support.errors import RunError
from distkkf.transport.labels import PURPOSES
from distkkf.transport.mailbox import Conversation, Mailbox, Wait

_CLOCK = ("now_ms", "end_ms", "sleep", "listen")
_MANY_WAITS = 10_000  # of one kind in a slot; only beyond this is a loop suspect
_READ_ONLY = (
    "What a node is handed, or gets from the cache or the filter, is read-only. Change a copy, as "
    "in values.copy(); to tell other agents something, send it."
)


def as_prediction(estimate: Any, model: Model, is_round: bool = False) -> Prediction:
    """A state of another model is scored on the delays that it stands for there."""
    if isinstance(estimate, State):
        if estimate.model is None or estimate.model is model:
            if estimate.prediction.shape == estimate.trend.shape == (model.coordinates,):
                return Prediction(estimate.prediction)
            raise ValueError(f"a state's trend must have the shape ({model.coordinates},)")
        estimate = estimate.delays_ms()
    if np.shape(estimate) != (model.paths,):
        found = f"{type(estimate).__name__} of shape {np.shape(estimate)}"
        if is_round:
            raise TypeError(
                f"record_round takes what estimate returns: a State, or {model.paths} delays; it "
                f"got {found}"
            )
        raise TypeError(
            f"estimate must return a State, as filter.update does, or {model.paths} delays; it "
            f"returned {found}"
        )
    return Prediction(np.array(estimate, dtype=float), on_paths=True)


def as_metric(name: Any, number: Any) -> float:
    if not (isinstance(name, str) and name and name.isprintable()):
        raise TypeError(f"record takes a name of one line first, and not {name!r}")
    if np.ndim(number) or np.asarray(number).dtype.kind not in "biuf":
        raise TypeError(f"record takes one number for {name!r}, and not {type(number).__name__}")
    return float(number)


def check_sends(mailbox: Mailbox, remarks: list[str]) -> None:
    """Make this mailbox check what is sent through it."""
    send = mailbox.send

    def checked(peers: Any, body: Any, control: Any = False) -> None:
        if not isinstance(body, bytes | bytearray | memoryview):
            raise TypeError(
                f"a message is bytes, so that it can be counted, and not {type(body).__name__}; "
                "send np.asarray(values, float).tobytes(), and read it with np.frombuffer(body)"
            )
        if not isinstance(peers, Iterable):
            raise TypeError(f"send takes a list of agents; write send([{peers}], body)")
        peers = [_peer(mailbox, peer, "send to") for peer in peers]
        if not set(peers) <= set(mailbox.neighbours):
            remarks.append(
                "an agent sent to one that is not its neighbour, which was routed and counted; "
                'send to mailbox.neighbours, or set consensus.neighbours = "complete"'
            )
        send(peers, bytes(body), _label(control))

    mailbox.send = checked  # type: ignore[method-assign]


def _label(control: Any) -> int:
    """A plug-in may name a message's purpose. The built-in parts that it uses give labels."""
    if not isinstance(control, str):
        return control if type(control) is int else bool(control)
    if control not in PURPOSES:
        raise ValueError(f"control is True, False or one of {', '.join(PURPOSES)}; not {control!r}")
    return PURPOSES.index(control)


def checked_talk(
    start: Callable[[], Any], mailbox: Mailbox, slot_ms: float, most_rounds: int
) -> Conversation[Any]:
    """Run the conversation that `start` returns, and check what it waits for."""
    waits = _Waits(mailbox, slot_ms, most_rounds)
    reply = None
    try:
        talk = start()
        if not isinstance(talk, Generator):  # it never waits, and has returned
            return talk
        while True:
            wait = talk.send(reply)
            try:
                wait = waits.checked(wait)
            except (TypeError, ValueError, RunError) as mistake:
                talk.throw(mistake)  # so that the traceback shows where
                raise
            reply = yield wait
    except StopIteration as end:
        return end.value
    except Exception as error:
        explain(error)
        raise


class _Waits:
    """Checks and counts what one conversation waits for, to find a loop that never ends."""

    def __init__(self, mailbox: Mailbox, slot_ms: float, most_rounds: int) -> None:
        self._mailbox = mailbox
        self._slot_ms = slot_ms
        self._most_rounds = most_rounds
        self._counts: Counter[int | Wait] = Counter()

    def checked(self, wait: Any) -> int | Wait:
        if isinstance(wait, Integral):
            is_timed = self._mailbox.wake_at_ms < np.inf
            wait = _peer(self._mailbox, wait, "wait for", is_timed)
        elif not isinstance(wait, Wait):
            hint = "; write `yield from` before such a call" if isinstance(wait, Generator) else ""
            raise TypeError(f"yield a Wait or a neighbour, and not {wait!r}{hint}")
        self._counts[wait] += 1
        if wait is Wait.ANY and not self._mailbox.unread():  # it has read all, and really waits
            self._counts[wait] = 0
        if self._counts[wait] > _MANY_WAITS:
            self._refuse_endless_loop(wait, self._counts[wait])
        return wait

    def _refuse_endless_loop(self, wait: int | Wait, count: int) -> None:
        agent = f"agent {self._mailbox.me}"
        if wait is Wait.ANY:
            raise RunError(
                f"{agent} waits for any message again and again, and reads none; use "
                "mailbox.drain()"
            )
        if wait is Wait.TICK:
            if count * self._mailbox.tick_ms > self._slot_ms:
                raise RunError(
                    f"{agent} still polls with Wait.TICK after the slot's end; wait with Wait.ANY "
                    "or for a neighbour, stop after some ticks, or set scheme.deadline_ms"
                )
        elif count > self._most_rounds:
            raise RunError(
                f"{agent} has talked for {count:,} rounds; end its loop, or raise "
                "consensus.max_rounds"
            )


def explain(error: Exception) -> None:
    """Add what to change to an error that Python or NumPy worded."""
    if isinstance(error, ValueError) and "read-only" in str(error):
        error.add_note(_READ_ONLY)
    if (
        isinstance(error, AttributeError)
        and isinstance(error.obj, Mailbox)
        and error.name in _CLOCK
    ):
        error.args = (
            f"mailbox.{error.name} exists only on datagrams, as reliable delivery has no clock; "
            'declare delivery = "datagram" in your Scheme, or count Wait.TICK',
        )


def _peer(mailbox: Mailbox, peer: Any, verb: str, is_timed: bool = False) -> int:
    agents = len(mailbox.graph.latency_ms)
    if not (isinstance(peer, Integral) and 0 <= int(peer) < agents):
        raise ValueError(f"cannot {verb} {peer!r}: agents are the numbers from 0 to {agents - 1}")
    if peer == mailbox.me and not is_timed:
        raise ValueError(
            f"agent {peer} cannot {verb} itself; use mailbox.neighbours, and keep its own values "
            "in a variable"
        )
    return int(peer)
