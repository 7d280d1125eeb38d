"""The objects that a Python caller gives a sweep: how they reach its workers, and their digests.

A cell takes an object if its scenario pins that object's key as coming from Python. Setting a key
frees its pin, so a comparison's family may still name its own neighbours.
"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from distkkf.evaluation.shared_work import content_digest
from distkkf.experiment.given_model import read_inputs
from distkkf.experiment.own_data import OwnData
from distkkf.inputs.frames import as_array, as_frame, column_names, frame_text
from distkkf.inputs.topology import load_topology
from distkkf.results.sweep_table import Grid
from distkkf.scenario.loading import with_overrides
from distkkf.scenario.pins import ARGUMENTS, FROM_PYTHON, keys_from_python, pinned
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError

_SHAPE_THE_INPUT = ("network", "delays", "model")  # sections of a scenario


class Objects(NamedTuple):
    """The objects of one sweep."""

    file: str | None  # that holds them, for the workers; None if there are none
    digests: dict[str, str]  # by the key that each stands in for


def with_objects(scenario: Scenario, own: OwnData) -> tuple[Scenario, OwnData]:
    """Pin the objects' keys. A file's name, which `run` also takes, becomes the key's value."""
    files = {"network.topology": own.graph, "delays.file": own.delays}
    files = {key: name for key, name in files.items() if isinstance(name, str | Path)}
    if files:
        scenario = with_overrides(scenario, files)
        own = replace(own.without(files), paths=own.paths)
    if own.paths is not None and own.delays is None:
        raise InputError("paths: it names the columns of a delay array, and none was given")
    if own.keys:
        scenario = pinned(scenario, scenario.inputs | dict.fromkeys(own.keys, FROM_PYTHON))
    return scenario, own


@contextmanager
def shared_objects(scenario: Scenario, grid: Grid, own: OwnData) -> Iterator[Objects]:
    """Check the objects, and keep them in a temporary file for as long as the block lasts."""
    if not own.keys:
        yield Objects(None, {})
        return
    for key in own.keys:
        if key in grid.axes or key.partition(".")[0] in grid.axes:
            raise InputError(f"vary: {key} cannot vary, as {ARGUMENTS[key]}= stands in for it")
    if not any(key.startswith(_SHAPE_THE_INPUT) for key in grid.axes):
        read_inputs(scenario, own)  # or each cell would fail in the same words
    digests = {key: content_digest(_content(own, key)).hex() for key in own.keys}

    import cloudpickle  # a graph's nodes may be of a class in a notebook

    with TemporaryDirectory(prefix="distkkf-") as folder:
        file = Path(folder) / "objects.pickle"
        file.write_bytes(cloudpickle.dumps(own))
        yield Objects(str(file), digests)


def objects_for(scenario: Scenario, file: str | None) -> OwnData:
    """In a worker: return the objects of one cell."""
    if file is None:
        return OwnData()
    own = _read(file)
    return own.without(set(own.keys) - set(keys_from_python(scenario)))


@lru_cache(1)
def _read(file: str) -> OwnData:
    return pickle.loads(Path(file).read_bytes())


def _content(own: OwnData, key: str) -> Any:
    """Return all of an object that a run depends on, in a form that equal objects share."""
    given = getattr(own, ARGUMENTS[key])
    if key == "network.topology":
        given, _ = load_topology(given, per_direction=True)
    if isinstance(given, nx.Graph):
        nodes, edges = given.nodes(data=True), given.edges(data=True)
        return given.is_directed(), given.graph, list(nodes), list(edges)
    if key != "delays.file":
        return given
    paths = None if own.paths is None else list(map(str, own.paths))
    given = as_frame(given) if hasattr(given, "dims") else given  # or its labels would not count
    if hasattr(given, "to_csv"):
        return frame_text(given), paths
    array = as_array(given)
    return array.view(type=np.ndarray), np.ma.getmaskarray(array), column_names(given), paths
