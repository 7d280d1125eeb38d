"""What a call has found, in words and rankings, for the terminal and the report."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distkkf.estimation.baselines.simple import LastValue, MovingAverage
from distkkf.network.names import listed_paths
from distkkf.prediction.stream import Stream
from distkkf.results.estimates import Estimates
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.text import counted, figure

_MOST_ALARM_LINES = 5
_COLUMNS = ("delay_ms", "typical_ms")
_BASELINES = ("the last value", "a moving average")
_LEAST_CONTEST_PROBES = 50
_TIE_SHARE = 0.05  # of the error


@dataclass(frozen=True, eq=False)
class Findings:
    """Sums up a call: its alarms, how accurate the estimates were, and what to do next."""

    stream: Stream  # after the call
    new: Estimates  # of the slots that the call brought
    shown: Estimates  # the new slots, after those that the state had kept

    def when(self, time: float) -> str:
        return self.stream.latest.when(time)

    @property
    def headline(self) -> str:
        alarms = self.new.alarms
        slots = counted(len(self.new.times), "new slot")
        if not len(self.new.times):
            return "No new slot"
        if not self.stream.training.slots:
            return f"Too few slots so far to tell what changed; {slots}"
        if len(alarms) == 1:
            return f"A step of {alarms[0].change_ms:+.3g} ms on {alarms[0].link}, in {slots}"
        steps = counted(len(alarms), "step") if alarms else "No step"
        return f"{steps} in delay found in {slots}"

    @property
    def alarm_lines(self) -> list[str]:
        alarms = self.new.alarms
        if not alarms:
            return []
        lines = [
            f"  {self.when(alarm.time)}: {alarm.link} {alarm.change_ms:+.3g} ms"
            for alarm in alarms[-_MOST_ALARM_LINES:]
        ]
        if len(alarms) > len(lines):
            lines.insert(0, f"  {len(alarms) - len(lines):,} earlier, and then")
        return lines + self.limits_of_alarms

    @property
    def limits_of_alarms(self) -> list[str]:
        """What a reader must know to take the alarms rightly."""
        paths = self.stream.paths
        limits = []
        if not paths.router.knows_links:
            limits.append(
                "There are only hosts, so alarms name a host or a path and no link; set "
                "network.routes or network.topology for links"
            )
        if any(paths.names_several_links(alarm) for alarm in self.shown.alarms):
            limits.append('"or" joins links that the probed routes cannot tell apart')
        if any(paths.names_one_path(alarm) for alarm in self.shown.alarms):
            limits.append("A path's step comes on top of those named for its links or hosts")
        return limits

    @property
    def basis(self) -> str:
        """What the estimates rest on: the paths, the slots and the model's training."""
        training, latest = self.stream.training, self.stream.latest
        text = counted(len(self.shown.pairs), "path")
        if not latest.numbered and len(self.shown.times) > 1:
            text += f", a slot every {latest.grid.step:g} s"
        model = f"trained on {training.slots:,} slots" if training.slots else "untrained"
        return f"{text}; the model is {model}"

    @property
    def accuracy(self) -> str:
        is_judged = ~np.isnan(self._errors_ms)
        if not is_judged.any():
            return "Accuracy is unknown so far, as the model was fitted to all of these probes"
        errors_ms = self._errors_ms[is_judged]
        reach_ms = self.shown.layer_ms("left_out_reach_ms")[is_judged]
        slots = int(is_judged.any(axis=1).sum())
        return (
            f"Each of {counted(len(errors_ms), 'probe')} in {counted(slots, 'slot')} was predicted "
            f"from the past and the other probes: the median error was "
            f"{figure(np.median(errors_ms))} ms, the root mean square "
            f"{figure(np.sqrt(np.mean(errors_ms**2)))} ms, and the 95 % intervals held "
            f"{100 * np.mean(errors_ms <= reach_ms):.1f} %"
        )

    @cached_property
    def contest_ms(self) -> dict[str, Floats]:
        """The absolute errors of both estimates and of the baselines, on the same probes.

        The baselines know nothing of a path's first probe, so that is left out. The result is empty
        if too few probes remain.
        """
        filter_errors_ms = self.shown.layer_ms("left_out_error_ms")
        typical_errors_ms = self.shown.layer_ms("left_out_typical_error_ms")
        count = len(self.shown.pairs)
        baselines = LastValue(count), MovingAverage(count, 0)
        predicted_ms = np.zeros((len(baselines), count))
        was_probed = np.zeros(count, dtype=bool)
        by_slot = []
        for slot, measured_ms in enumerate(self.shown.layer_ms("measured_ms")):
            paths = np.flatnonzero(~np.isnan(typical_errors_ms[slot]))
            baseline_errors_ms = measured_ms - predicted_ms
            slot_ms = np.vstack(
                [filter_errors_ms[slot], typical_errors_ms[slot], baseline_errors_ms]
            )
            judged = paths[was_probed[paths]]
            by_slot.append(np.abs(slot_ms[:, judged]))
            predicted_ms = np.array([each.update(paths, measured_ms[paths]) for each in baselines])
            was_probed[paths] = True
        errors_ms = np.hstack(by_slot)
        if errors_ms.shape[1] < _LEAST_CONTEST_PROBES:
            return {}
        return dict(zip(_COLUMNS + _BASELINES, errors_ms, strict=True))

    @cached_property
    def best_column(self) -> str:
        """The column of estimates.csv that came nearer to the probes."""
        return self._best(_COLUMNS) if self.contest_ms else _COLUMNS[0]

    @property
    def advice(self) -> list[str]:
        lines = []
        if self.contest_ms:
            rival = self._best(_BASELINES)
            ours_ms = self.contest_ms[self.best_column].mean()
            rivals_ms = self.contest_ms[rival].mean()
            line = (
                f"Use {self.best_column}: its mean error on these probes was {figure(ours_ms)} ms, "
                f"against {figure(rivals_ms)} ms for {rival}"
            )
            if ours_ms >= (1 - _TIE_SHARE) * rivals_ms:
                line += ", so the filter gains little or nothing here"
            lines.append(line)
        retired = [self.shown.pairs[path] for path in np.flatnonzero(self.stream.retired)]
        if retired:
            lines.append(
                f"Not advising {counted(len(retired), 'path')} of long silent hosts: "
                f"{listed_paths(retired)}"
            )
        return lines

    def _best(self, names: tuple[str, str]) -> str:
        return min(names, key=lambda name: self.contest_ms[name].mean())

    @cached_property
    def probed(self) -> Mask:
        """Slots × paths: true where a probe arrived."""
        return ~np.isnan(self.shown.layer_ms("measured_ms"))

    @cached_property
    def mean_errors_ms(self) -> Floats:
        """P: each path's mean absolute leave-one-out error; NaN if it has none."""
        counts = np.count_nonzero(~np.isnan(self._errors_ms), axis=0)
        return np.nansum(self._errors_ms, axis=0) / np.where(counts, counts, np.nan)

    @cached_property
    def least_certain(self) -> Ints:
        """All paths, the most doubtful first.

        First come those not probed in the latest slot, by the width of their interval. Then come
        those probed in it, by their mean error. Retired paths come last.
        """
        widths_ms = self.shown.layer_ms("high_ms")[-1] - self.shown.layer_ms("low_ms")[-1]
        doubts_ms = np.where(self.probed[-1], self.mean_errors_ms, widths_ms)
        least_significant_first = -np.nan_to_num(doubts_ms), self.probed[-1], self.stream.retired
        return np.lexsort(least_significant_first)

    @cached_property
    def _errors_ms(self) -> Floats:
        return np.abs(self.shown.layer_ms("left_out_error_ms"))
