"""Results as pandas and xarray objects. Both libraries are optional, and load on first use."""

from importlib import import_module
from typing import Any

import numpy as np

from distkkf.estimation.monitoring.uncertainty import UNCERTAINTY_ROWS
from distkkf.results import convergence, messages
from distkkf.results.run import RunRecord
from distkkf.results.sweep_table import Sweep, as_text, is_number
from distkkf.runtime.links.traffic import BY_AGENT
from distkkf.schemes.report import Status
from distkkf.support.errors import InputError, suggest

_ROW = "row"  # which is named "path" where the rows are paths
_VALUES = ("truth", "reference", "std", *UNCERTAINTY_ROWS, "forecast", "forecast_std")

# Each array's dimensions. Those of the first table are in the values' unit.
_IN_UNIT = {
    **dict.fromkeys(_VALUES, ("slot", _ROW)),
    "predicted": ("slot", "agent", _ROW),
    "agent_intervals": ("slot", "agent", "bound", _ROW),
    "deviation": ("slot", "agent"),
}
_OTHERS = {
    "measured": ("slot", _ROW),
    "counted": ("slot", _ROW),
    "status": ("slot", "agent"),
    "agent_traffic": ("slot", "agent", "count"),
    "agent_traffic_total": ("agent", "count"),
    "link_traffic": ("slot", "link"),
    "link_traffic_total": ("link",),
    "direction_traffic_total": ("link", "direction"),
    "direction_drops_total": ("link", "direction"),
}


def run_table(record: RunRecord, table: str) -> Any:
    """Return one of a run's CSV files as a DataFrame, with names as they were given."""
    pandas = _library("pandas")
    arrays = record.arrays
    if table == "slots":
        return pandas.DataFrame(record.slots).set_index("slot")
    if table == "messages":
        _require(messages.MESSAGES in arrays, table, "output.message_slots")
        return pandas.DataFrame(messages.columns(arrays, spell=str))
    if table == "convergence":
        _require(convergence.TABLE in arrays, table, "output.convergence_slots")
        rows = arrays[convergence.TABLE]
        return pandas.DataFrame(rows).assign(agent=arrays["agents"][rows["agent"]])
    tables = ("slots", "messages", "convergence")
    hint = suggest(str(table), tables) or f"; the tables are {', '.join(tables)}"
    raise InputError(f"table: there is no table {table!r}{hint}")


def run_dataset(record: RunRecord) -> Any:
    """Return a run's arrays, and the columns of slots.csv in the slots that those keep."""
    xarray = _library("xarray")
    arrays = record.arrays
    nodes = arrays["nodes"]
    variables: dict[str, Any] = {}
    for name, column in record.slots.items():
        variables[name] = ("slot", column[arrays["slot"]])
    del variables["slot"]
    variables["measurements"] = variables.pop("measured")  # an array has that name too
    for name, dimensions in (_IN_UNIT | _OTHERS).items():
        if name in arrays:
            attributes = {"units": record.unit} if name in _IN_UNIT else {}
            variables[name] = (dimensions, arrays[name].copy(), attributes)
    coordinates = {
        "slot": arrays["slot"],
        _ROW: arrays["paths"],
        "agent": arrays["agents"],
        "link": [f"{one} - {other}" for one, other in nodes[arrays["links"]]],
        "count": list(BY_AGENT)[: arrays["agent_traffic"].shape[-1]],
    }
    if "time" in arrays:
        coordinates["time"] = ("slot", arrays["time"])
    if "direction_traffic_total" in arrays:
        coordinates["direction"] = ["forward", "back"]  # from a link's first end, and to it
    if "agent_intervals" in arrays:
        coordinates["bound"] = list(UNCERTAINTY_ROWS)
    dataset = xarray.Dataset(variables, coordinates)
    dataset["status"].attrs.update(
        flag_values=[int(status) for status in Status],
        flag_meanings=" ".join(status.name.lower() for status in Status),
    )
    return dataset.rename({_ROW: "path"}) if record.on_paths else dataset


def sweep_table(sweep: Sweep) -> Any:
    """Return sweep.csv as a DataFrame."""
    frame = _library("pandas").DataFrame(sweep.rows)
    figures = {name for outcome in sweep.outcomes for name in outcome.figures}
    is_blank = [name for name in figures if frame[name].isna().all()]
    return frame.astype(dict.fromkeys(is_blank, float))


def sweep_dataset(sweep: Sweep) -> Any:
    """Return each column of sweep.csv, with a dimension for each varied key and for the seed."""
    xarray = _library("xarray")
    grid, rows = sweep.grid, sweep.rows
    coordinates: dict[str, Any] = {key: _labels(values) for key, values in grid.axes.items()}
    coordinates["seed"] = grid.seeds
    dimensions = list(coordinates)
    shape = [len(labels) for labels in coordinates.values()]
    figures = {name for outcome in sweep.outcomes for name in outcome.figures}
    variables = {}
    for name in rows[0]:
        if name not in dimensions and name in figures | {"status", "error"}:
            values = np.array([row[name] for row in rows], float if name in figures else str)
            variables[name] = (dimensions, values.reshape(shape))
    if grid.presets:
        [axis] = grid.axes
        coordinates["family"] = (axis, [grid.families[entry] for entry in grid.axes[axis]])
    return xarray.Dataset(variables, coordinates)


def _labels(values: list[Any]) -> list[Any]:
    """Numbers, or true and false, stay as they are. A mixed list becomes text."""
    is_alike = all(map(is_number, values)) or all(isinstance(value, bool) for value in values)
    return values if is_alike else list(map(as_text, values))


def _require(is_there: bool, table: str, key: str) -> None:
    if not is_there:
        raise InputError(f"table: this run has no {table}; set {key} to the slots that you want")


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(
            f"to_{name} needs {name}, which distkkf's extra [{name}] brings: pip install {name}"
        ) from None
