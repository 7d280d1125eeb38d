"""What an agent would have predicted after each round, in a slot whose convergence is traced."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from distkkf.schemes.report import Prediction
from distkkf.transport.labels import REPEAT, VALUES, with_rounds
from distkkf.transport.mailbox import Mailbox, Outgoing

# Many rounds are dropped again, so a prediction may be given as a function that works it out.
Pending = Prediction | Callable[[], Prediction]


class RoundEnd(NamedTuple):
    """Where a round ends among the messages that the conversation has yet to hand over."""

    number: int
    unsent: int  # those of them that belong to it or an earlier round, one for each receiver


class RoundLog:
    """One agent's rounds in one slot. The agent only writes to it, and learns nothing from it."""

    def __init__(self, most_rounds: int | None = None, is_logged: bool = False) -> None:
        """With `most_rounds`, a long talk keeps its first and last round, and every 2ᵏ-th.

        If that is 0, rounds are only counted. `is_logged` says that the slot's messages are.
        """
        self.most_rounds = most_rounds
        self.is_logged = is_logged
        self.start_over([])

    @property
    def is_asked_for(self) -> bool:
        """Whether the user wants these rounds' predictions, even if they are costly."""
        return self.most_rounds is None or (self.is_logged and self.most_rounds > 0)

    def number_messages(self, mailbox: Mailbox) -> None:
        """Make this mailbox write the round into the label of each message."""
        send = mailbox.send

        def numbered(peers: Sequence[int], body: bytes, control: int = VALUES) -> None:
            exchanges = self._exchanges
            if control % REPEAT == VALUES:
                done = max((exchanges[peer] for peer in peers), default=0)
                exchange = max(done, mailbox.rounds_waited) + 1
                for peer in peers:
                    exchanges[peer] = exchange
                label = with_rounds(control, self._last + 1, exchange)
            else:
                label = with_rounds(control, self._last, max(exchanges.values(), default=0))
            send(peers, body, label)

        mailbox.send = numbered  # type: ignore[method-assign]

    def start_over(self, outbox: list[Outgoing]) -> None:
        """Forget a talk that was broken off. The new one sends through `outbox`."""
        self._outbox = outbox
        self._kept: dict[int, Pending] = {}
        self._ends: list[RoundEnd] = []
        self._last = 0
        self._exchanges: Counter[int] = Counter()  # the last in which it sent values, by receiver
        self._stride = 1

    def add(self, prediction: Pending) -> None:
        """Note that one more round has ended."""
        if self.most_rounds == 0:
            self._last += 1
            return
        if self._last and not self._is_kept(self._last):
            del self._kept[self._last]
        self._last += 1
        if len(self._kept) == self.most_rounds:
            self._stride *= 2
            self._kept = {k: kept for k, kept in self._kept.items() if self._is_kept(k)}
        self._kept[self._last] = prediction
        unsent = sum(len(outgoing[0]) for outgoing in self._outbox)
        self._ends.append(RoundEnd(self._last, unsent))

    def amend(self, prediction: Prediction) -> None:
        """Replace the last round's prediction, if there was a round."""
        if self._kept:
            self._kept[self._last] = prediction

    def take_ends(self) -> list[RoundEnd]:
        """Return the rounds that have ended since the last call."""
        ends, self._ends = self._ends, []
        return ends

    def predictions(self) -> dict[int, Prediction]:
        """Return those that are kept, by their round."""
        return {k: kept() if callable(kept) else kept for k, kept in self._kept.items()}

    def _is_kept(self, number: int) -> bool:
        return number == 1 or number % self._stride == 0
