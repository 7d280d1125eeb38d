"""`distkkf predict` as an object. docs/predict.md describes it."""

import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from threadpoolctl import ThreadpoolController

from distkkf.errors import InputError
from distkkf.inputs.frames import column_names
from distkkf.inputs.read import read_records
from distkkf.inputs.records import Records
from distkkf.inputs.trace import array_trace, named_pairs
from distkkf.network.names import split_path
from distkkf.prediction.routes import Router
from distkkf.prediction.state_file import read_state, write_state
from distkkf.prediction.stream import Call, Stream, advance
from distkkf.results.estimates import Estimate, Estimates
from distkkf.results.lock import locked
from distkkf.scenario.arguments import check_arguments
from distkkf.scenario.schema import Scenario
from distkkf.text import quoted

_LEAST_EPOCH_S = 1e8  # in 1973; a smaller time is a slot's number


class Estimator:
    """Estimates every path's delay from the measurements of some.

    The scenario gives the routes or the topology, and how delays are read. `graph` stands in for
    the topology. A call that raises an error changes nothing.
    """

    def __init__(self, scenario: Scenario | None = None, *, graph: nx.Graph | None = None) -> None:
        self._scenario, mended = scenario or Scenario(), list[str]()
        check_arguments(scenario=self._scenario)
        self._router = Router.of(self._scenario, graph, [], mended)
        self._stream: Stream | None = None
        self._threads = ThreadpoolController()
        for warning in mended:
            warnings.warn(warning, stacklevel=2)

    @classmethod
    def load(
        cls, file: str | Path, scenario: Scenario | None = None, *, graph: nx.Graph | None = None
    ) -> "Estimator":
        """Go on from a state file. Its routes hold, unless others are given."""
        check_arguments(file=file)
        estimator = cls(scenario, graph=graph)
        estimator._stream = read_state(Path(file))
        estimator._router = estimator._router or estimator._stream.paths.router
        return estimator

    def save(self, file: str | Path) -> None:
        """Write a state file, as `distkkf predict --state` does. It replaces no other kind."""
        check_arguments(file=file)
        stream, path = self._fed(), Path(file).resolve()
        with locked(path):
            if path.exists() and path.stat().st_size:
                read_state(path)
            write_state(path, stream)

    def fit(self, delays: Any = None) -> Estimates:
        """Start anew from a history: a DataFrame or a file, by default the scenario's."""
        if delays is None and (delays := self._scenario.delays.file) is None:
            raise InputError("fit: it needs delays, or a scenario with delays.file")
        return self._take(None, delays, None)

    def update(self, delays: Any, time: float | datetime | None = None) -> Estimates:
        """Take in one slot as {"source->target": delay}, or any number as `fit` takes them.

        `time` is that of the one slot, which by default is the next.
        """
        return self._take(self._stream, delays, time)

    def estimates(self) -> dict[str, Estimate]:
        """Return every path's estimate in the latest slot, by the path's name."""
        stream = self._fed()
        rows_ms = stream.recent.layers_ms[-1, : len(Estimate._fields)].T.tolist()
        return {stream.paths.name(at): Estimate(*row) for at, row in enumerate(rows_ms)}

    def next_probes(self, count: int | None = None) -> list[str]:
        """Return the names of the most useful paths to probe next, best first."""
        if count is not None and not (isinstance(count, Integral) and count > 0):
            raise InputError(f"count: {count!r} is not a whole number above 0")
        stream = self._fed()
        with self._threads.limit(limits=1):
            paths = stream.next_paths(count or self._scenario.probing.paths)
        return list(map(stream.paths.name, paths))

    def _fed(self) -> Stream:
        if self._stream is None:
            raise InputError("the estimator has no measurements yet; call fit or update first")
        return self._stream

    def _take(self, stream: Stream | None, delays: Any, time: float | datetime | None) -> Estimates:
        call = Call(self._scenario, self._router)
        if _is_one_slot(delays):
            records = self._one_slot(stream, dict(delays.items()), time, call.warnings)
        elif time is not None:
            raise InputError("time: it is for one slot's measurements; a table has its own times")
        else:
            records = read_records(_table(delays), self._scenario.delays, call.warnings)
        with self._threads.limit(limits=1):  # as the command does, so that both give the same bits
            stream, estimates = advance(stream, records, call)
        for warning in call.warnings:
            warnings.warn(warning, stacklevel=3)
        self._stream = stream
        return estimates

    def _one_slot(
        self, stream: Stream | None, delays: dict[Any, Any], time: object, doubts: list[str]
    ) -> Records:
        if not delays:
            delays = dict.fromkeys(self._fed().paths.pairs)
        names = ["->".join(map(str, key)) if isinstance(key, tuple) else key for key in delays]
        for name, value in zip(names, delays.values(), strict=True):
            if not (value is None or isinstance(value, Real)):
                raise InputError(f"{quoted(name)}: {quoted(value)} is not a number, or None")
        settings, values = self._scenario.delays, np.array([list(delays.values())], dtype=float)
        trace = array_trace(values, named_pairs(names), settings.unit, settings.missing, doubts)
        start, numbered = self._time(stream, time)
        paths, times = np.arange(len(names)), np.full(len(names), start)
        return Records("the slot", trace.pairs, paths, times, trace.delays_ms[0], numbered, "")

    def _time(self, stream: Stream | None, time: object) -> tuple[float, bool]:
        """Return the time as a number, and whether that is a slot's number."""
        if isinstance(time, datetime):
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp(), False
        if time is None:
            if stream is None:
                return 0.0, True
            grid, number = stream.latest.grid, stream.latest.number
            return grid.origin + (number + 1.5 - grid.early) * grid.step, stream.latest.numbered
        if not isinstance(time, Real) or not np.isfinite(start := float(time)):
            raise InputError(f"time: {quoted(time)} is neither a number nor a datetime")
        if stream:
            return start, stream.latest.numbered
        return start, self._scenario.delays.bin_s is None and start < _LEAST_EPOCH_S


def _is_one_slot(delays: Any) -> bool:
    """A Series whose index has more levels than source and target also has times."""
    is_series = hasattr(delays, "items") and hasattr(delays, "index") and delays.ndim == 1
    return isinstance(delays, Mapping) or (is_series and delays.index.nlevels <= 2)


def _table(delays: Any) -> Any:
    """Return what `read_records` takes."""
    if isinstance(delays, str | Path) or (hasattr(delays, "to_csv") and delays.ndim == 1):
        return delays
    if not (hasattr(delays, "to_csv") and (columns := column_names(delays))):
        raise InputError(
            "delays: expected a DataFrame with named columns, a file, or a mapping from "
            f"'source->target' to a delay, but got {type(delays).__name__}"
        )
    # Or else every piece of a wide frame would be numbered from 0, and be taken as seen.
    is_numbered = delays.index.dtype.kind in "iu" and not any(delays.index.names)
    return delays.rename_axis("slot") if is_numbered and all(map(split_path, columns)) else delays
