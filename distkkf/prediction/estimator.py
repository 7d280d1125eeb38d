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

from distkkf.inputs.frames import column_names
from distkkf.inputs.read import read_records
from distkkf.inputs.records import Records
from distkkf.inputs.trace import array_trace, named_pairs
from distkkf.network.names import split_path
from distkkf.prediction.advance import advance
from distkkf.prediction.routes import Router
from distkkf.prediction.state_file import read_state, write_state
from distkkf.prediction.stream import Call, Stream
from distkkf.results.estimates import Estimate, Estimates
from distkkf.results.lock import locked
from distkkf.scenario.arguments import check_arguments
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError
from distkkf.support.text import quoted

_LEAST_EPOCH_S = 1e8  # in 1973; a smaller time is a slot's number


class Estimator:
    """Estimates every path's delay from the measurements of some.

    The scenario gives the routes or the topology, and how delays are read. `graph` stands in for
    the topology. A call that raises an error changes nothing.
    """

    def __init__(self, scenario: Scenario | None = None, *, graph: nx.Graph | None = None) -> None:
        self._scenario = scenario or Scenario()
        check_arguments(scenario=self._scenario)
        route_warnings: list[str] = []
        self._router = Router.of(self._scenario, graph, [], route_warnings)
        self._stream: Stream | None = None
        self._threads = ThreadpoolController()
        for warning in route_warnings:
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
        stream = self._require_stream()
        path = Path(file).resolve()
        with locked(path):
            if path.exists() and path.stat().st_size:
                read_state(path)  # raises an error if it is any other kind of file
            write_state(path, stream)

    def fit(self, delays: Any = None) -> Estimates:
        """Start anew from a history: a DataFrame or a file, by default the scenario's."""
        if delays is None:
            delays = self._scenario.delays.file
        if delays is None:
            raise InputError("fit: it needs delays, or a scenario with delays.file")
        return self._take(None, delays, None)

    def update(self, delays: Any, time: float | datetime | None = None) -> Estimates:
        """Take in one slot as {"source->target": delay}, or any number as `fit` takes them.

        `time` is that of the one slot, which by default is the next.
        """
        return self._take(self._stream, delays, time)

    def estimates(self) -> dict[str, Estimate]:
        """Return every path's estimate in the latest slot, by the path's name."""
        stream = self._require_stream()
        latest_ms = stream.recent.layers_ms[-1, : len(Estimate._fields)]
        by_path = enumerate(latest_ms.T.tolist())
        return {stream.paths.name(path): Estimate(*values_ms) for path, values_ms in by_path}

    def next_probes(self, count: int | None = None) -> list[str]:
        """Return the names of the most useful paths to probe next, best first."""
        if count is not None and not (isinstance(count, Integral) and count > 0):
            raise InputError(f"count: {count!r} is not a whole number above 0")
        stream = self._require_stream()
        with self._threads.limit(limits=1):
            paths = stream.next_paths(count or self._scenario.probing.paths)
        return [stream.paths.name(path) for path in paths]

    def _require_stream(self) -> Stream:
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
        self, stream: Stream | None, delays: dict[Any, Any], time: object, warned: list[str]
    ) -> Records:
        """Return a mapping from paths to delays as measurements, all at one time."""
        if not delays:  # a slot in which nothing was probed
            delays = dict.fromkeys(self._require_stream().paths.pairs)
        names = ["->".join(map(str, key)) if isinstance(key, tuple) else key for key in delays]
        for name, value in zip(names, delays.values(), strict=True):
            if not (value is None or isinstance(value, Real)):
                raise InputError(f"{quoted(name)}: {quoted(value)} is not a number, or None")
        settings = self._scenario.delays
        values = np.array([list(delays.values())], dtype=float)
        trace = array_trace(values, named_pairs(names), settings.unit, settings.missing, warned)
        start, numbered = self._time(stream, time)
        return Records(
            origin="the slot",
            pairs=trace.pairs,
            path=np.arange(len(names)),
            time=np.full(len(names), start),
            delay_ms=trace.delays_ms[0],
            numbered=numbered,
            description="",
        )

    def _time(self, stream: Stream | None, time: object) -> tuple[float, bool]:
        """Return the time as a number, and whether that is a slot's number."""
        if isinstance(time, datetime):
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp(), False
        if time is None:
            if stream is None:
                return 0.0, True
            grid = stream.latest.grid
            middle_of_next_slot = stream.latest.number + 1.5 - grid.early
            return grid.origin + middle_of_next_slot * grid.step, stream.latest.numbered
        if not isinstance(time, Real) or not np.isfinite(float(time)):
            raise InputError(f"time: {quoted(time)} is neither a number nor a datetime")
        start = float(time)
        if stream:
            return start, stream.latest.numbered
        is_slot_number = self._scenario.delays.bin_s is None and start < _LEAST_EPOCH_S
        return start, is_slot_number


def _is_one_slot(delays: Any) -> bool:
    """Whether these map paths to delays. A Series with a third level in its index has times."""
    is_series = hasattr(delays, "items") and hasattr(delays, "index") and delays.ndim == 1
    return isinstance(delays, Mapping) or (is_series and delays.index.nlevels <= 2)


def _table(delays: Any) -> Any:
    """Return what `read_records` takes."""
    if isinstance(delays, str | Path) or (hasattr(delays, "to_csv") and delays.ndim == 1):
        return delays
    columns = column_names(delays) if hasattr(delays, "to_csv") else None
    if not columns:
        raise InputError(
            "delays: expected a DataFrame with named columns, a file, or a mapping from "
            f"'source->target' to a delay, but got {type(delays).__name__}"
        )
    # A wide frame's own row numbers are its slots. Without a name they would be dropped, and each
    # piece of the frame would start at slot 0 and be skipped as already seen.
    is_numbered = delays.index.dtype.kind in "iu" and not any(delays.index.names)
    if is_numbered and all(split_path(column) for column in columns):
        return delays.rename_axis("slot")
    return delays
