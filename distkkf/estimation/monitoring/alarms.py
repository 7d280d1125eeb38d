"""Finds lasting steps in delay, and the link that they lie on, from each path's latest probes.

A probe is *off* if it lies far from its path's *level*: the median of the probes before those that
are off. A suspect's step is the median of the off probes across it. Each probe that shows this step
votes for the suspect, each that does not votes against it, and the most votes win.

The filter takes no part: it spreads one path's step over others, and follows it only slowly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, hstack

from distkkf.estimation.monitoring.typical import row_medians
from distkkf.support.arrays import Floats, Ints
from distkkf.support.frozen import freeze

_VOTING_PROBES, _LEVEL_PROBES, _LEAST_LEVEL_PROBES = 5, 11, 3
_JITTER_PROBES = 32
# A probe is off beyond the largest of: so many jitters, a share of the level, and the least step.
_JITTERS, _LEVEL_SHARE = 3.0, 0.01
_LEAST_STEP_MS, _LEAST_STEP_SHARE = 1.0, 0.07  # or this share of the median delay, if less
_LEAST_STEPS_OF_A_PATH = 2.5  # paths are many, and each has only its own probes to vouch for it
_AGREEMENT, _CLOSE_AGREEMENT = 0.7, 0.85  # the smaller of two sizes, as a share of the larger
_VOTES_AGAINST = 2
_SHOWING_SLOTS = 3
# A link's step reaches its paths unequally. What they then show alone is part of it, up to so many
# times its size, and by this share less with each probe.
_HUSHED_STEPS, _HUSH_DECAY = 2.0, 0.95
# How long to wait for a third slot to show a step, or for a probe that tells suspects apart.
_PATIENT_SLOTS, _PATIENT_SLOTS_OF_A_PATH = 5, 10


@dataclass(frozen=True, eq=False)
class Suspects:
    """What can step: each link, each host's clock, and each path alone, in this order."""

    routing: csr_array  # R: P × L
    ends: Ints  # 2 × P: each path's source and target, as numbers of hosts
    knows_links: bool  # or else they are hosts, and a host with one path is that path

    @cached_property
    def columns(self) -> csc_array:
        """P × suspects: what a step of 1 ms adds to each path.

        A clock that jumps adds to one-way delays to its host what it takes from those back. Where
        delays go only one way, that is as good as a step, and counts as one.
        """
        paths = self.ends.shape[1]
        signs, places = np.repeat([-1.0, 1.0], paths), np.tile(np.arange(paths), 2)
        clocks = csr_array((signs, (places, self.ends.ravel())))[:, np.intersect1d(*self.ends)]
        is_link = self.knows_links | (self.routing.sum(axis=0) > 1)
        columns = hstack([self.routing * is_link, clocks, eye_array(paths)], format="csc")
        columns.eliminate_zeros()
        return columns

    @cached_property
    def crossings(self) -> csr_array:
        return abs(self.columns).T

    def column(self, suspect: int) -> tuple[Ints, Floats]:
        """Return the paths that it delays, and the sign on each."""
        span = slice(*self.columns.indptr[suspect : suspect + 2])
        return self.columns.indices[span], self.columns.data[span]

    def of_path(self, path: int) -> Ints:
        """Return the suspects that can delay this path."""
        return self._by_path[[path]].indices

    @cached_property
    def _by_path(self) -> csr_array:
        return self.columns.tocsr()

    def is_link(self, suspect: int) -> bool:
        return suspect < self.routing.shape[1]

    def is_path(self, suspect: int) -> bool:
        return suspect >= self.columns.shape[1] - self.columns.shape[0]


class Jump(NamedTuple):
    """A lasting step in delay that the probes have confirmed."""

    links: tuple[int, ...]  # those that the probes cannot tell apart; none if it is one path's
    paths: Ints  # that showed it
    change_ms: float


class _Case(NamedTuple):
    """What the probes say for one suspect."""

    votes: int
    suspect: int
    paths: Ints  # that show the step
    change_ms: float
    slots: int  # since it first showed
    is_confirmed: bool


@dataclass(frozen=True, eq=False)
class Watch:
    """Each path's latest probes, in which steps are sought. Only slots with a probe count."""

    recent_ms: Floats  # P × 16, newest first. A step that is found is added to those before it.
    ages: Floats  # P × 5: of the newest of those; 1 is the latest slot
    probes: Floats  # P: how many each path has had
    off_probes: Floats  # P: how many of the latest are off, all to one side
    jitter_ms: Floats  # P: the moving mean of the change from probe to probe
    hushed_ms: Floats  # P: a step of the path alone must be larger to be news

    def __post_init__(self) -> None:
        freeze(self)

    @classmethod
    def start(cls, paths: int) -> "Watch":
        recent_ms = np.full((paths, _VOTING_PROBES + _LEVEL_PROBES), np.nan)
        return cls(recent_ms, np.full((paths, _VOTING_PROBES), np.inf), *np.zeros((4, paths)))

    def after(
        self, suspects: Suspects, paths: Ints, measured_ms: Floats
    ) -> tuple["Watch", list[Jump]]:
        """Take in a slot's probes, NaN if lost. Return also the steps that they confirm."""
        if not (arrived := ~np.isnan(measured_ms)).any():
            return self, []
        usual_ms = np.median(
            np.abs(np.append(self.recent_ms[self.probes > 0, 0], measured_ms[arrived]))
        )
        least_ms = min(_LEAST_STEP_MS, _LEAST_STEP_SHARE * float(usual_ms))
        watch = self._with_probes(paths[arrived], measured_ms[arrived], least_ms)
        is_fresh = (watch.off_probes > 0) & (watch.ages[:, 0] <= _PATIENT_SLOTS)
        has_case = (suspects.crossings @ watch.off_probes > 1) & (suspects.crossings @ is_fresh > 0)
        candidates = np.flatnonzero(has_case).tolist()
        cases = [case for one in candidates for case in watch._cases(suspects, one, least_ms)]
        jumps, claimed = [], np.zeros(len(self.probes), dtype=bool)
        for best in sorted(cases, key=lambda case: -case.votes):
            if claimed[best.paths].any():
                continue
            claimed[best.paths] = True
            if not best.is_confirmed:
                continue
            tied = {
                case.suspect: suspects.column(case.suspect)
                for case in cases
                if case.votes == best.votes and np.array_equal(case.paths, best.paths)
            }
            if best.slots < _PATIENT_SLOTS and len({its.tobytes() for its, _ in tied.values()}) > 1:
                continue
            links = tuple(filter(suspects.is_link, tied))
            is_news = (
                suspects.is_path(best.suspect)
                and abs(best.change_ms) > watch.hushed_ms[best.paths[0]]
            )
            if (links or is_news) and not watch._is_clock(suspects, best):
                jumps.append(Jump(links, best.paths, best.change_ms))
            watch = watch._after_step(*tied[best.suspect], best, not suspects.is_path(best.suspect))
        return watch, jumps

    def _copies(self) -> list[Floats]:
        return [values.copy() for values in vars(self).values()]

    def levels_ms(self, paths: Ints) -> Floats:
        """Return each path's level, or NaN where it has had too few probes."""
        columns = self.off_probes[paths, None].astype(np.intp) + np.arange(_LEVEL_PROBES)
        calm_ms = self.recent_ms[paths[:, None], columns]
        return np.where(np.isnan(calm_ms[:, _LEAST_LEVEL_PROBES - 1]), np.nan, row_medians(calm_ms))

    def _with_probes(self, paths: Ints, measured_ms: Floats, least_ms: float) -> "Watch":
        recent_ms, ages, probes, off_probes, jitter_ms, hushed_ms = self._copies()
        levels_ms, last_ms = self.levels_ms(paths), recent_ms[paths, 0]
        limits_ms = np.maximum(_JITTERS * jitter_ms[paths], _LEVEL_SHARE * np.abs(levels_ms))
        limits_ms = np.maximum(limits_ms, least_ms)
        is_off = np.abs(measured_ms - levels_ms) > limits_ms
        goes_on = (measured_ms > levels_ms) == (last_ms > levels_ms)
        off_probes[paths] = is_off * np.minimum(goes_on * off_probes[paths] + 1, _VOTING_PROBES)
        # A spike or a step counts as no more than the limit, or it would hide the next step.
        limits_ms = np.fmin(limits_ms, np.minimum(np.abs(measured_ms), np.abs(last_ms)) + least_ms)
        changes_ms = np.nan_to_num(np.minimum(np.abs(measured_ms - last_ms), limits_ms))
        jitter_ms[paths] += (changes_ms - jitter_ms[paths]) / probes[paths].clip(1, _JITTER_PROBES)
        probes[paths] += 1
        hushed_ms[paths] *= _HUSH_DECAY
        recent_ms[paths] = np.column_stack([measured_ms, recent_ms[paths, :-1]])
        ages[paths] = np.column_stack([np.zeros(len(paths)), ages[paths, :-1]])
        return Watch(recent_ms, ages + 1, probes, off_probes, jitter_ms, hushed_ms)

    def _after_step(self, paths: Ints, signs: Floats, case: _Case, is_shared: bool) -> "Watch":
        """Add the step to the probes before it, so that the level is the new one."""
        recent_ms, ages, probes, off_probes, jitter_ms, hushed_ms = self._copies()
        since = np.count_nonzero(ages[paths] <= case.slots, axis=1, keepdims=True)
        is_older = np.arange(recent_ms.shape[1]) >= since
        recent_ms[paths] += is_older * signs[:, None] * case.change_ms
        off_probes[paths] = 0
        if is_shared:
            hushed_ms[paths] = np.maximum(hushed_ms[paths], _HUSHED_STEPS * abs(case.change_ms))
        return Watch(recent_ms, ages, probes, off_probes, jitter_ms, hushed_ms)

    def _cases(self, suspects: Suspects, suspect: int, least_ms: float) -> Iterator[_Case]:
        """Yield the case for a rise and that for a drop, if there is one."""
        paths, signs = suspects.column(suspect)
        levels_ms, ages = self.levels_ms(paths), self.ages[paths]
        moves_ms = signs[:, None] * (self.recent_ms[paths, :_VOTING_PROBES] - levels_ms[:, None])
        is_off = np.arange(_VOTING_PROBES) < self.off_probes[paths, None]
        for sizes_ms in moves_ms, -moves_ms:
            if len(off_ms := np.sort(sizes_ms[is_off & (sizes_ms > 0)])) < 2:
                continue
            shares = sizes_ms / off_ms[(len(off_ms) - 1) // 2]
            shows = is_off & (shares >= _AGREEMENT) & (shares <= 1 / _AGREEMENT)
            votes = shows - _VOTES_AGAINST * (shares < 0.5)
            # The step began in the slot from which on it has the most votes.
            slots, at = np.unique(ages[votes != 0], return_inverse=True)
            totals = np.bincount(at, votes[votes != 0]).cumsum()
            age = int(slots[totals.argmax()])
            shows &= ages <= age
            showing = shows.any(axis=1)
            if totals[0] <= 0 or totals.max() < 2 or showing.sum() < min(2, len(paths) / 2):
                continue
            change_ms = float(np.median(moves_ms[shows]))
            showing_slots = len(np.unique(ages[shows]))
            if suspects.is_link(suspect) and change_ms < 0:
                # A link cannot lose more than the whole delay of a path across it.
                most_ms = levels_ms[levels_ms > 0].min(initial=np.inf)
                if most_ms < -_AGREEMENT * change_ms:
                    continue
                change_ms = max(change_ms, -float(most_ms))
            if suspects.is_path(suspect):
                if abs(change_ms) < _LEAST_STEPS_OF_A_PATH * least_ms:
                    continue
                is_ripe = ages[0, 0] == 1 and age >= _PATIENT_SLOTS
                is_overdue = age >= _PATIENT_SLOTS_OF_A_PATH
            else:
                is_ripe = showing_slots > 1
                is_overdue = not ((votes < 0) & (age < ages) & (ages <= _PATIENT_SLOTS)).any()
            is_close = shares[shows].min() >= _CLOSE_AGREEMENT * shares[shows].max()
            is_sure = showing_slots >= _SHOWING_SLOTS or (is_overdue and is_close)
            yield _Case(
                int(totals.max()), suspect, paths[showing], change_ms, age, is_ripe and is_sure
            )

    def _is_clock(self, suspects: Suspects, case: _Case) -> bool:
        """Whether the paths back from its ends have moved the other way, as when a clock drifts."""
        undone_ms = 0.0
        is_fresh = self.ages[:, 0] <= max(case.slots, _PATIENT_SLOTS)
        for ends, other_ends in zip(suspects.ends, suspects.ends[::-1], strict=True):
            if len(hosts := np.unique(ends[case.paths])) == 1:
                back = np.flatnonzero(is_fresh & (other_ends == hosts[0]))
                moves_ms = self.recent_ms[back, 0] - self.levels_ms(back)
                if len(moves_ms := moves_ms[~np.isnan(moves_ms)]):
                    undone_ms -= float(np.median(moves_ms))
        return undone_ms / case.change_ms > 0.5
