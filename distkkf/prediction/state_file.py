"""A stream on disk: an .npz archive with no pickles."""

import json
from dataclasses import asdict, astuple, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from distkkf.estimation.filter.kalman import Filter
from distkkf.estimation.monitoring.alarms import Watch
from distkkf.estimation.monitoring.monitor import Monitor, ProbedSlot
from distkkf.estimation.monitoring.uncertainty import Uncertainty
from distkkf.inputs.routes import Routes
from distkkf.inputs.trace import TimeGrid
from distkkf.prediction.routes import Paths, Router
from distkkf.prediction.slots import OpenSlot
from distkkf.prediction.stream import Stream
from distkkf.prediction.training import Training
from distkkf.results.estimates import LAYERS, Alarm, Estimates
from distkkf.results.files import flush_names, write_file
from distkkf.results.model_file import Arrays, checked_array, model_arrays, model_of, read_arrays
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import InputError, RunError

FORMAT = 2

_REMEDY = "restore a copy, or move it away to train anew"
_OF_ANY_LENGTH = ("sizes", "scores")  # the calibration's windows grow

Header = dict[str, Any]  # all that is no array, stored as JSON


def write_state(path: Path, stream: Stream) -> None:
    """Write atomically. The caller holds the lock."""
    monitor = stream.closed
    latest = stream.latest
    router = stream.paths.router
    header = {
        "routes": _routes_as_rows(stream.paths.routes),
        "stated_routes": None if router.stated is None else _routes_as_rows(router.stated),
        "edges": router.edges,
        "grid": astuple(latest.grid),
        "numbered": bool(latest.numbered),
        "training": asdict(stream.training),
        "alarms": stream.recent.alarms,
    }
    history = stream.history
    arrays: dict[str, Any] = {
        "state_format": FORMAT,
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        **model_arrays(monitor.model),
        "trend": monitor.state.trend,
        "covariance": monitor.state.covariance,
        "history_numbers": np.array([slot.number for slot in history], dtype=np.int64),
        "history_sizes": np.array([len(slot.paths) for slot in history], dtype=np.int64),
        "history_paths": np.concatenate([np.empty(0, np.intp), *(slot.paths for slot in history)]),
        "history_ms": np.concatenate([np.empty(0), *(slot.measured_ms for slot in history)]),
        "open_paths": latest.path,
        "open_times": latest.time,
        "open_ms": latest.delay_ms,
        "recent_times": stream.recent.times,
        "recent_ms": stream.recent.layers_ms,
        "late_times": stream.late_times,
    }
    for prefix, part in _parts(monitor).items():
        arrays |= {f"{prefix}_{name}": values for name, values in _arrays_of(part).items()}
    write_file(path, lambda file: np.savez_compressed(file, **arrays))
    flush_names(path.parent)


def read_state(path: Path) -> Stream:
    """Read a state of any released format.

    The archive's checksums find damage. The checks here find what does not fit together.
    """
    arrays = read_arrays(path, "state", _REMEDY)
    try:
        version = int(checked_array(arrays, "state_format", "iu", ()))
        if version <= FORMAT:
            return _stream(arrays, version)
    except (ValueError, LookupError, TypeError, RecursionError, RunError) as error:
        raise InputError(f"{path}: not a usable state file: {error}; {_REMEDY}") from None
    raise InputError(
        f"{path}: it has state format {version}, from a newer release; upgrade distkkf"
    )


def _stream(arrays: Arrays, version: int) -> Stream:
    header = json.loads(checked_array(arrays, "header", "u", (None,)).tobytes())
    paths = Paths(_router(header), _routes(header["routes"]))
    history = _history(arrays, paths)
    latest = _open_slot(arrays, header, paths)
    if version == 1:
        arrays = _from_format_1(arrays, paths, history)
    closed = _monitor(arrays, paths)
    return Stream(
        paths=paths,
        training=_training(header),
        history=history,
        closed=closed,
        current=closed.watched(latest.slot(paths.pairs)).monitor,
        latest=latest,
        recent=_recent(arrays, header, paths),
        late_times=_floats(arrays, "late_times", (None,)),
    )


def _router(header: Header) -> Router:
    stated, edges = header["stated_routes"], header["edges"]
    if stated is not None:
        stated = _routes(stated)
    if edges is not None:
        edges = [(str(a), str(b), float(latency_ms)) for a, b, latency_ms in edges]
    return Router(stated, edges)


def _history(arrays: Arrays, paths: Paths) -> list[ProbedSlot]:
    """Return the closed slots, whose probes are stored end to end."""
    numbers = checked_array(arrays, "history_numbers", "i", (None,))
    sizes = checked_array(arrays, "history_sizes", "i", numbers.shape)
    probed = _path_numbers(arrays, "history_paths", paths)
    measured_ms = _floats(arrays, "history_ms", probed.shape)
    ends = sizes.cumsum()
    return [
        ProbedSlot(number, probed[first:end], measured_ms[first:end])
        for number, first, end in zip(numbers.tolist(), ends - sizes, ends, strict=True)
    ]


def _open_slot(arrays: Arrays, header: Header, paths: Paths) -> OpenSlot:
    grid = TimeGrid(*(float(value) for value in header["grid"]))
    probed = _path_numbers(arrays, "open_paths", paths)
    times = _floats(arrays, "open_times", probed.shape)
    delays_ms = _floats(arrays, "open_ms", probed.shape)
    if not (grid.step > 0 and len(times) and np.isfinite(grid.slots(times)).all()):
        raise ValueError("open_times do not lie in slots of the grid")
    return OpenSlot(grid, bool(header["numbered"]), probed, times, delays_ms)


def _training(header: Header) -> Training:
    stored = {"refit_slots": 0} | header["training"]  # a state from before refits has no such key
    return Training(**{key.name: int(stored[key.name]) for key in fields(Training)})


def _recent(arrays: Arrays, header: Header, paths: Paths) -> Estimates:
    times = _floats(arrays, "recent_times", (None,))
    layers_ms = _floats(arrays, "recent_ms", (len(times), len(LAYERS), len(paths.pairs)))
    alarms = [Alarm(*row) for row in header["alarms"]]
    return Estimates(paths.pairs, times, layers_ms, alarms)


def _from_format_1(arrays: Arrays, paths: Paths, history: list[ProbedSlot]) -> Arrays:
    """Return the arrays as format 2 has them.

    Format 1 has no watch for steps, so one is rebuilt from the history. It also lacks the times of
    late measurements, and the last of the LAYERS.
    """
    watch = Watch.start(len(paths.pairs))
    for slot in history:
        watch, _ = watch.after(paths.suspects, slot.paths, slot.measured_ms)
    recent_ms = _floats(arrays, "recent_ms", (None, len(LAYERS) - 1, len(paths.pairs)))
    return {
        **arrays,
        **{f"watch_{name}": values for name, values in _arrays_of(watch).items()},
        "recent_ms": np.pad(recent_ms, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan),
        "late_times": np.empty(0),
    }


def _monitor(arrays: Arrays, paths: Paths) -> Monitor:
    model = model_of(arrays, len(paths.pairs))
    blank = Monitor.start(model, paths.suspects)
    trend = _floats(arrays, "trend", blank.state.trend.shape)
    covariance = _floats(arrays, "covariance", blank.state.covariance.shape)
    if not (np.isfinite(trend).all() and np.isfinite(covariance).all()):
        raise ValueError("the filter holds a value that is not finite")
    parts = {prefix: _filled(part, prefix, arrays) for prefix, part in _parts(blank).items()}
    return replace(
        blank,
        state=Filter(model).state(trend, covariance),
        uncertainty=Uncertainty(parts["calibration"], parts["typical"]),
        memory=parts["memory"],
        watch=parts["watch"],
    )


def _parts(monitor: Monitor) -> dict[str, Any]:
    """Return what learns beside the filter, by the prefix that its arrays have in the file."""
    return {
        "calibration": monitor.uncertainty.calibration,
        "typical": monitor.uncertainty.typical,
        "memory": monitor.memory,
        "watch": monitor.watch,
    }


def _arrays_of(part: object) -> dict[str, Floats]:
    return {name: value for name, value in vars(part).items() if isinstance(value, np.ndarray)}


def _filled(blank: Any, prefix: str, arrays: Arrays) -> Any:
    """Return a part like `blank`, with the stored arrays in place of its own."""
    stored = {}
    for name, values in _arrays_of(blank).items():
        shape = (None,) if name in _OF_ANY_LENGTH else values.shape
        stored[name] = _floats(arrays, f"{prefix}_{name}", shape)
    return replace(blank, **stored)


def _floats(arrays: Arrays, name: str, shape: tuple[int | None, ...]) -> Floats:
    return checked_array(arrays, name, "f", shape).astype(np.float64)


def _path_numbers(arrays: Arrays, name: str, paths: Paths) -> Ints:
    numbers = checked_array(arrays, name, "i", (None,)).astype(np.intp)
    if ((numbers < 0) | (numbers >= len(paths.pairs))).any():
        raise ValueError(f"{name} names a path that does not exist")
    return numbers


def _routes_as_rows(routes: Routes) -> list[list[str]]:
    return [[*pair, *links] for pair, links in routes.items()]


def _routes(rows: list[list[str]]) -> Routes:
    return {(str(a), str(b)): [str(link) for link in links] for a, b, *links in rows}
