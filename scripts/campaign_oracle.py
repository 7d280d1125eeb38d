"""The campaign's own filter, in plain NumPy. It takes nothing from distkkf's observer.

A tap on the agents shows what each probed and predicted, and whose probes it says that it counted.
"""

from collections import defaultdict
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from distkkf.schemes.agent import Agent


class Seen(NamedTuple):
    predicted_ms: np.ndarray
    probes: np.ndarray
    is_alone: bool


@contextmanager
def tapped():
    """Yield, by slot, the paths that were probed and what each agent ended with; and, by slot and
    path, what each probe returned."""
    probed, ended, returned_ms = defaultdict(list), defaultdict(dict), {}
    choose, start, close = Agent.choose_probes, Agent.open, Agent.close

    def note_probes(agent, slot):
        probed[slot] += (paths := choose(agent, slot)).tolist()
        return paths

    def note_values(agent, measured_ms, round_log=None):
        for path, value_ms in zip(agent.context.paths.tolist(), measured_ms, strict=True):
            returned_ms[agent.context.slot, path] = value_ms
        return start(agent, measured_ms, round_log)

    def note_end(agent):
        report, context = close(agent), agent.context
        is_alone = len(getattr(report.claim, "members", "all")) == 1
        predicted_ms = report.prediction.delays_ms(agent.context.knowledge.model)
        ended[context.slot][context.me] = Seen(predicted_ms, context.probes, is_alone)
        return report

    with patch.multiple(Agent, choose_probes=note_probes, open=note_values, close=note_end):
        yield probed, ended, returned_ms


class Oracle:
    """A state is x̂, M and the prediction."""

    def __init__(self, model, training_ms, precision):
        self._model = model
        self._h = np.eye(model.paths) if model.basis is None else model.basis.toarray()
        self.first = np.zeros(model.coordinates), model.initial_covariance.astype(precision), None
        for values_ms in training_ms:
            self.first = self.after(self.first, np.arange(model.paths), values_ms)

    def after(self, state, probes, values_ms, step=None, resolution_ms=None):
        """`values_ms` has every path, NaN where it was not taken."""
        model, h, y = self._model, self._h[probes], values_ms[probes] - self._model.mean_ms[probes]
        b = np.broadcast_to(model.damping, model.coordinates)
        trend, prior = b * state[0], np.outer(b, b) * state[1] + model.trend_noise
        signal = prior + model.spatial_noise
        sigma = h @ signal @ h.T + np.diag(model.probe_noise_ms2[probes])
        if step or resolution_ms:
            widths = resolution_ms or step / np.sqrt(np.diag(np.linalg.inv(sigma.astype(float))))
            centres = h @ trend if step else 0
            y = centres + widths * np.rint((y - centres) / widths)
            sigma = sigma + np.eye(len(y)) * widths**2 / 12
        kept = ~np.isnan(y)
        h, sigma = h[kept], sigma[np.ix_(kept, kept)]
        white = _whitened(sigma, np.column_stack([h, y[kept] - h @ trend]))
        weights, root = white[:, :-1].T @ white[:, -1], white[:, :-1] @ prior
        predicted_ms = model.mean_ms + self._h @ (trend + signal @ weights)
        return trend + prior @ weights, prior - root.T @ root, predicted_ms


def _whitened(sigma, rows):
    """Return L⁻¹ rows, where Σ = L Lᵀ. NumPy's own solvers take only double precision."""
    both = np.hstack([sigma, rows])
    for at in range(len(both)):
        both[at] /= np.sqrt(both[at, at])
        both[at + 1 :] -= np.outer(both[at, at + 1 : len(both)], both[at])
    return both[:, len(both) :]


def distances_ms(model, training_ms, truth_ms, probed, ended, slots, has_sides, **rounding):
    """Return two arrays of slots × agents: the distance from the filter on all that was probed,
    and, with `has_sides`, from the nearest that counts the agent's probes on top of an earlier one.

    They are worked out in extended precision, less what double precision alone can account for.
    """
    agents = 1 + max((me for slot in slots for me in ended[slot]), default=0)
    from_all_ms, from_side_ms = np.full((2, len(slots), agents), np.nan)
    oracle, rough = (Oracle(model, training_ms, kind) for kind in (np.longdouble, float))
    complete, in_double, sides, rounding_ms = oracle.first, rough.first, [], 0.0
    for row, slot in enumerate(slots):
        probes = np.unique(probed[slot]).astype(int)
        taken_ms = np.full(truth_ms.shape[1], np.nan)
        taken_ms[probes] = truth_ms[slot, probes]
        checked = np.isnan(taken_ms) | ~np.isnan(taken_ms).any()
        complete = oracle.after(complete, probes, taken_ms, **rounding)
        in_double = rough.after(in_double, probes, taken_ms, **rounding)
        rounding_ms = max(rounding_ms, np.abs(in_double[2] - complete[2]).max())
        earlier, found = [*sides, oracle.first], {}
        for me, (predicted_ms, counted, is_alone) in ended[slot].items():
            from_all_ms[row, me] = np.abs(predicted_ms - complete[2])[checked].max()
            for at, state in enumerate(earlier if has_sides else ()):
                key = at, counted.tobytes(), is_alone
                side = found.get(key) or oracle.after(
                    state, counted, taken_ms, **({} if is_alone else rounding)
                )
                distance_ms = np.abs(predicted_ms - side[2])[checked].max()
                from_side_ms[row, me] = np.fmin(from_side_ms[row, me], distance_ms)
                if distance_ms < 1e-5:
                    found[key] = side
        # States that differ only by rounding are one, or their number would double in each slot.
        kept = {np.append(*side[:2]).astype("f4").tobytes(): side for side in found.values()}
        sides = list(kept.values())
    return from_all_ms - 3 * rounding_ms, from_side_ms - 3 * rounding_ms
