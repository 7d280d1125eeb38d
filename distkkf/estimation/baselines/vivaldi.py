"""Vivaldi network coordinates with heights (Dabek, Cox, Kaashoek and Morris, 2004).

A host has a position x and a height h ≥ 0, and a path's delay is |xs - xt| + hs + ht. A probe is a
spring between its two hosts, and the host that is less sure of its place gives way more.

It is adapted to a central monitor. Both hosts learn from a probe, and all move at once, a few times
a slot. A spring acts equally on position and height, which is down the squared error's gradient. A
host's step starts large and falls to its setting, so that a small setting is no slow start.
"""

from itertools import product

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.baselines.simple import Contest
from distkkf.support.arrays import Floats, Ints

# The first of each is used until the probes prefer another.
_DIMENSIONS = (8, 4, 2)
_STEPS = (0.25, 1.0, 0.5, 0.1, 0.03, 0.0)
_SETTLING_SLOTS = 10  # after so many slots with a probe, a host's step is half-way to its setting
_SWEEPS = 3  # over each slot's probes
_ERROR_RATE = 0.25  # the paper's ce
_FIRST_SPREAD = 0.1  # of the first positions, as a share of the first delays
_RECENCY = 3
_TINY = np.finfo(float).tiny


class Vivaldi:
    """Runs every pair of dimension and step side by side, and keeps the best in training."""

    def __init__(self, sources: Ints, targets: Ints, training_slots: int) -> None:
        """Each path's ends are numbered so that a host has one number, as source and as target."""
        self._ends = np.array([sources, targets])
        self._settings = list(product(_DIMENSIONS, _STEPS))
        self._contest = Contest(len(self._settings), training_slots, _RECENCY)
        dimensions, self._steps = np.array(self._settings).T
        hosts, axes = self._ends.max() + 1, np.arange(max(_DIMENSIONS))
        # No spring pulls along an axis on which all hosts are at 0. The draw only breaks symmetry.
        used = (axes < dimensions[:, None]) / np.sqrt(dimensions[:, None])
        self._directions = np.random.default_rng(0).normal(size=(hosts, 1, len(axes))) * used
        self._positions_ms = np.zeros_like(self._directions)  # hosts × candidates × axes
        self._heights_ms = np.zeros((hosts, len(self._steps)))
        self._relative_errors = np.ones_like(self._heights_ms)
        self._slots_probed = np.zeros(hosts)
        self._shown = 0  # the best candidate's place among those that still run

    @property
    def settings(self) -> tuple[int, float]:
        """The dimension and the step in use."""
        return self._settings[self._contest.best]

    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        ends = self._ends[:, observed]
        if not self._positions_ms.any() and measured_ms.any():
            typical_ms = np.abs(measured_ms).mean()
            self._positions_ms = _FIRST_SPREAD * typical_ms * self._directions
            self._heights_ms[:] = (1 - _FIRST_SPREAD) * typical_ms / 2
        if self._contest.is_open:
            self._contest.add(self._delays_ms(ends).T - measured_ms)
            self._shown = self._contest.best
            if not self._contest.is_open:
                self._keep_only_the_best()
        if len(observed):
            self._relax(ends, measured_ms[:, None])
        return self._delays_ms(self._ends, self._shown)

    def _keep_only_the_best(self) -> None:
        kept, self._shown = [self._shown], 0
        self._steps = self._steps[kept]
        self._directions, self._positions_ms = (
            self._directions[:, kept],
            self._positions_ms[:, kept],
        )
        self._heights_ms = self._heights_ms[:, kept]
        self._relative_errors = self._relative_errors[:, kept]

    def _delays_ms(self, ends: Ints, candidates: int | slice = slice(None)) -> Floats:
        positions_ms = self._positions_ms[:, candidates]
        distances_ms = np.linalg.norm(positions_ms[ends[0]] - positions_ms[ends[1]], axis=-1)
        return distances_ms + self._heights_ms[:, candidates][ends].sum(axis=0)

    def _relax(self, ends: Ints, measured_ms: Floats) -> None:
        """Move all hosts at once, each by the mean pull of its springs."""
        own, other, measured_ms = ends.ravel(), ends[::-1].ravel(), np.tile(measured_ms, (2, 1))
        springs = np.bincount(own, minlength=len(self._heights_ms))
        host_mean = csr_array(
            (1 / springs[own], (own, np.arange(len(own)))), shape=(len(springs), len(own))
        )
        doubts = self._relative_errors + _TINY
        shares = doubts[own] / (doubts[own] + doubts[other])
        unsettled = _SETTLING_SLOTS / (_SETTLING_SLOTS + self._slots_probed[own, None])
        steps = shares * (self._steps + (1 - self._steps) * unsettled)
        self._slots_probed += springs > 0

        for sweep in range(_SWEEPS):
            apart_ms = self._positions_ms[own] - self._positions_ms[other]
            distances_ms = np.linalg.norm(apart_ms, axis=-1)
            delays_ms = distances_ms + self._heights_ms[own] + self._heights_ms[other]
            errors_ms = measured_ms - delays_ms
            if not sweep:
                relative = np.abs(errors_ms) / (np.maximum(np.abs(measured_ms), delays_ms) + _TINY)
                changes = _ERROR_RATE * shares * (relative - self._relative_errors[own])
                self._relative_errors += host_mean @ changes
            pulls_ms = steps * errors_ms / 2
            moves_ms = pulls_ms[..., None] * (apart_ms / (distances_ms[..., None] + _TINY))
            moves_ms = host_mean @ moves_ms.reshape(len(own), -1)
            self._positions_ms += moves_ms.reshape(self._positions_ms.shape)
            self._heights_ms = np.maximum(self._heights_ms + host_mean @ pulls_ms, 0)
