"""What `predict` tells of some slots, and its CSV files. docs/predict.md describes them."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distkkf.network.names import Pair
from distkkf.support.arrays import Floats
from distkkf.support.text import inert


class Estimate(NamedTuple):
    """One path in one slot."""

    measured_ms: float  # NaN where there was no probe
    delay_ms: float
    typical_ms: float
    low_ms: float
    high_ms: float


class Alarm(NamedTuple):
    """A step in the delay of a link, or of one path, and when it was found."""

    time: float
    link: str
    change_ms: float
    path: str  # one of those that it delays


# The last three are each probe's leave-one-out error, the half-width of its 95 % interval, and the
# typical delay's error. They are NaN for a wild value, and in a slot that the model was fitted to.
LAYERS = (*Estimate._fields, "left_out_error_ms", "left_out_reach_ms", "left_out_typical_error_ms")


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """T slots of P paths."""

    pairs: list[Pair]
    times: Floats  # T: each slot's start in epoch seconds, or else its number
    layers_ms: Floats  # T × LAYERS × P
    alarms: list[Alarm]

    def __repr__(self) -> str:
        sizes = f"slots={len(self.times)}, paths={len(self.pairs)}, alarms={len(self.alarms)}"
        return f"Estimates({sizes})"

    @classmethod
    def none(cls, pairs: list[Pair]) -> "Estimates":
        return cls(pairs, np.empty(0), np.empty((0, len(LAYERS), len(pairs))), [])

    def layer_ms(self, name: str) -> Floats:
        """Return T × P."""
        return self.layers_ms[:, LAYERS.index(name)]

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the columns of estimates.csv, as `pandas.DataFrame` takes them."""
        sources, targets = np.tile(np.array(self.pairs, dtype=object).T, len(self.times))
        ends = {"time": self.times.repeat(len(self.pairs)), "source": sources, "target": targets}
        return ends | {name: self.layer_ms(name).flatten() for name in Estimate._fields}

    def last(self, slots: int) -> "Estimates":
        times = self.times[-slots:]
        alarms = [alarm for alarm in self.alarms if alarm.time >= times[0]]
        return Estimates(self.pairs, times, self.layers_ms[-slots:].copy(), alarms)

    def followed_by(self, later: "Estimates") -> "Estimates":
        """`later` has at least these paths, and replaces a slot that both have."""
        start = later.times[0] if len(later.times) else np.inf
        kept = self.times < start
        earlier_ms = self.layers_ms[kept]
        if later.pairs != self.pairs:
            index_of = {pair: at for at, pair in enumerate(later.pairs)}
            earlier_ms = np.full((len(earlier_ms), *later.layers_ms.shape[1:]), np.nan)
            earlier_ms[..., [index_of[pair] for pair in self.pairs]] = self.layers_ms[kept]
        return Estimates(
            later.pairs,
            np.append(self.times[kept], later.times),
            np.concatenate([earlier_ms, later.layers_ms]),
            [alarm for alarm in self.alarms if alarm.time < start] + later.alarms,
        )


def write_estimates(estimates: Estimates, file: BinaryIO) -> None:
    """Write estimates.csv a slot at a time, since it can be large."""
    file.write(_csv([["time", "source", "target", *Estimate._fields]]).encode())
    ends = _csv(map(inert, pair) for pair in estimates.pairs).split("\n")
    for time, layers_ms in zip(estimates.times, estimates.layers_ms, strict=True):
        start, rows_ms = _time(time), layers_ms[: len(Estimate._fields)].T.tolist()
        lines = (
            f"{start},{pair},{'' if measured != measured else format(measured, '.12g')},"
            f"{delay:.9g},{typical:.9g},{low:.9g},{high:.9g}\n"
            for pair, (measured, delay, typical, low, high) in zip(ends, rows_ms, strict=False)
        )
        file.write("".join(lines).encode())


def next_probes_csv(pairs: Sequence[Pair]) -> str:
    return _csv([["source", "target"], *(map(inert, pair) for pair in pairs)])


def alarms_csv(alarms: Sequence[Alarm]) -> str:
    rows = ([_time(alarm.time), inert(alarm.link), f"{alarm.change_ms:.4g}"] for alarm in alarms)
    return _csv([["time", "link", "change_ms"], *rows])


def _time(time: float) -> str:
    return np.format_float_positional(time, precision=6, trim="-")


def _csv(rows: Iterable[Iterable[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
