"""Finds the mean from an averaging protocol's first few rounds: finite-time consensus.

The iteration is linear and the graph is known. So each estimate that an agent hears is a known
combination of all agents' starting vectors, which running the iteration on the identity shows.
With those combinations as the rows of A, the agent looks for the weights w that minimise

    |Aᵀ w - 1/N|² + ε² |w|²

and adds up what it heard with them. ε stands for rounding, which large weights would amplify. The
root of that minimum is the relative error to expect. It depends on the graph alone, so all agents
know beforehand how many rounds they need, and no check is sent.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from distkkf.consensus.protocol import SHARE_OF_TOLERANCE, Agreement, Combinations, Task
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats
from distkkf.support.frozen import frozen
from distkkf.transport.encoding import Encoding, Float64
from distkkf.transport.mailbox import Conversation, Wait

MOST_AGENTS = 150  # the work grows as N⁴, and rounding has spoilt the gain by then

_MOST_ENTRIES = 20_000_000  # of the combinations of all rounds
_ROUNDING = 4 * np.finfo(float).eps  # ε
_LEAST_STRENGTH = 1e-9  # of a combination that stands out from rounding


class Iteration(Protocol):
    """What the decoder needs of an averaging protocol."""

    graph: NeighbourGraph
    settings: ConsensusSettings

    @property
    def encoding(self) -> Encoding: ...

    def initial_state(self, agent: int) -> list[float]: ...

    def updates(self, agent: int) -> Iterator[Floats]: ...


class Decoder:
    """Works out the weights for one graph, and runs the rounds that they are for.

    An agent hears 1 + degree vectors in a round: its own, then each neighbour's.
    """

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self._settings = iteration.settings
        graph = iteration.graph
        size = len(graph)
        place = {agent: at for at, agent in enumerate(graph.members)}
        self.most_rounds = _MOST_ENTRIES // size**2 if size <= MOST_AGENTS else 0
        self._mean = np.full(size, 1 / size)
        self._heard = {  # the places of those whose vectors each agent hears
            agent: [place[sender] for sender in (agent, *graph.neighbours[agent])]
            for agent in graph.members
        }
        self._rounds = _on_the_identity(iteration, self._heard)
        self._sent: list[Floats] = []  # by round: each member's estimate, as a combination
        self._errors: list[float] = []  # by round: that of the agent which does worst
        self._factors: dict[int, Floats] = {}  # of each agent's A with ε I below it
        self.weights_for_mean = cache(self._weights_for_mean)
        self.weights_for_all = cache(self._weights_for_all)

    def rounds(self, task: Task, plain_rounds: int) -> int | None:
        """Return how many rounds to decode after. If there is no such number, say why."""
        if not isinstance(self._iteration.encoding, Float64):
            obstacle = f"{self._settings.encoding} rounds too much"
        elif len(self._mean) > MOST_AGENTS:
            obstacle = f"there are more than {MOST_AGENTS} agents"
        elif self._settings.rounds:
            if plain_rounds <= self.most_rounds:
                return plain_rounds
            obstacle = "there are too many rounds"
        else:
            effect_ms = power_of_two(task.size * task.effect_ms(_errors(len(task.start))).max())
            allowed = self._settings.tolerance_ms * SHARE_OF_TOLERANCE / (effect_ms or 1e-300)
            if rounds := self._rounds_for(allowed, plain_rounds):
                return rounds
            obstacle = "rounding, or a limit on the rounds, keeps it from the tolerance"
        task.remarks.append(f"the agents averaged without decoding, as {obstacle}")
        return None

    def run(self, task: Task, rounds: int) -> Conversation[Agreement]:
        """Send what plain averaging would, and add up what is heard with the weights."""
        mailbox, me = task.mailbox, task.mailbox.me
        weights = self.weights_for_mean(me, rounds)
        if self._settings.rounds:
            combinations, more_weights = self.weights_for_all(me, rounds)
            weights = np.concatenate([weights, more_weights], axis=1)
        state = np.multiply.outer(self._iteration.initial_state(me), task.start)
        sums = np.zeros((weights.shape[1], len(task.start)))
        steps = zip(weights, self._iteration.updates(me), strict=False)
        for number, (weight, update) in enumerate(steps, 1):
            body = state[0].tobytes()
            mailbox.send(mailbox.neighbours, body)
            bodies = yield Wait.EACH
            heard = self._iteration.encoding.decode([body, *bodies])
            state = update @ np.concatenate([state, heard])
            sums += weight @ heard
            if task.on_round:  # the weights give the sum only after the last round
                task.record_round(sums[0] if number == rounds else state[0])
        if self._settings.rounds:
            task.combinations = Combinations(combinations, sums[1:])
        return Agreement(sums[0], rounds)

    def _rounds_for(self, relative_error: float, most_rounds: int) -> int | None:
        """Return the fewest rounds after which every agent can do this well, if there are any."""
        for rounds in range(1, min(most_rounds, self.most_rounds) + 1):
            if len(self._errors) < rounds:
                self._errors.append(self._add_round(len(self._errors)))
            if self._errors[rounds - 1] <= relative_error:
                return rounds
        return None

    def _weights_for_mean(self, agent: int, rounds: int) -> Floats:
        """Return w, as rounds × 1 × vectors heard."""
        left, strengths, right = self._decompose(agent, rounds)
        weights = left @ (strengths / (strengths**2 + _ROUNDING**2) * (right @ self._mean))
        return weights.reshape(rounds, 1, -1)

    def _weights_for_all(self, agent: int, rounds: int) -> tuple[Floats, Floats]:
        """Return all the independent combinations that can be had, and how to get them.

        The first is combinations × members, and the second rounds × combinations × vectors heard.
        """
        left, strengths, right = self._decompose(agent, rounds)
        kept = strengths > _LEAST_STRENGTH * strengths[0]
        by_round = left[:, kept].reshape(rounds, -1, kept.sum()).swapaxes(1, 2)
        return strengths[kept, None] * right[kept], by_round

    def _decompose(self, agent: int, rounds: int) -> tuple[Floats, Floats, Floats]:
        rows = [self._sent_in(at)[self._heard[agent]] for at in range(rounds)]
        return np.linalg.svd(np.vstack(rows), full_matrices=False)

    def _add_round(self, at: int) -> float:
        """Add a round's rows to each agent's factor, and return the largest error then."""
        size = len(self._mean)
        errors = []
        for agent, heard in self._heard.items():
            factor = self._factors[agent] if at else _ROUNDING * np.eye(size)
            factor = lapack.dtpqrt(0, min(size, 16), factor, self._sent_in(at)[heard])[0]
            self._factors[agent] = factor
            errors.append(_ROUNDING * np.linalg.norm(solve_triangular(factor, self._mean, "T")))
        return power_of_two(max(errors))

    def _sent_in(self, at: int) -> Floats:
        while len(self._sent) <= at:
            self._sent.append(next(self._rounds))
        return self._sent[at]


@lru_cache(1)
def _errors(size: int) -> Floats:
    """Any errors that touch every entry will do; the fixed seed makes all agents agree."""
    return frozen(np.random.default_rng(0).standard_normal((4, size)))


def power_of_two(value: float) -> float:
    """Round up, so that hosts whose arithmetic differs in the last places decide alike."""
    return 2.0 ** np.ceil(np.log2(value) + 0.01) if value else 0.0


def _on_the_identity(iteration: Iteration, heard: dict[int, list[int]]) -> Iterator[Floats]:
    """Yield, for each round, what each member sends, as a combination of the starting vectors."""
    updates = [iteration.updates(agent) for agent in heard]
    starts = zip(map(iteration.initial_state, heard), np.eye(len(heard)), strict=True)
    states = [np.outer(initial, start) for initial, start in starts]
    while True:
        sent = np.array([state[0] for state in states])
        yield sent
        states = [
            next(update) @ np.vstack([state, sent[rows]])
            for update, state, rows in zip(updates, states, heard.values(), strict=True)
        ]
