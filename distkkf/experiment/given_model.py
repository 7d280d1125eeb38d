"""Reads a run's input, and matches a model that the run is given to its network.

The model's rows are the network's paths, unless it has other owners or another unit. Then they are
rows of its own, and the network only carries the messages.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.experiment.own_data import OwnData
from distkkf.inputs.frames import column_names
from distkkf.inputs.load import DEFAULT_TOPOLOGY, Inputs, load_network
from distkkf.inputs.row_values import read_row_values
from distkkf.inputs.topology import describe_topology, load_topology, origin_of
from distkkf.network import generated
from distkkf.network.names import Pair, split_path
from distkkf.network.network import Network, SensorNetwork
from distkkf.results.model_file import load_model
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import counted, listed, place, quoted

Topology: TypeAlias = str | nx.Graph | None


class GivenModel(NamedTuple):
    """The model of `model.file` or of `model=`."""

    origin: str  # for messages
    as_given: Model
    model: Model  # with the network's paths, in their order


def read_inputs(scenario: Scenario, own: OwnData) -> tuple[Inputs, GivenModel | None]:
    topology = scenario.network.topology if own.graph is None else own.graph
    if isinstance(topology, str) and topology.startswith(generated.PREFIX):
        topology = generated.generate(topology, scenario.seed, scenario.network.degree)
    model, origin = own.model, "model"
    if model is None and scenario.model.file:
        model, origin = load_model(scenario.model.file), place(scenario.model.file)
    if model is None:
        return _on_paths(scenario, own, topology), None

    if is_of_delays(model, scenario, topology):
        # A fitted file may hold more paths than a run monitors, and has never chosen them.
        is_fitted_file = own.model is None and model.training is not None
        pairs = None if is_fitted_file else _pairs(model, origin)
        inputs = _on_paths(scenario, own, topology, pairs)
        return inputs, GivenModel(origin, model, _matched(model, inputs.network, origin))
    inputs = _on_rows(scenario, own, topology, model, origin)
    return inputs, GivenModel(origin, model, model)


def is_of_delays(model: Model, scenario: Scenario, topology: Topology) -> bool:
    """Whether its rows are paths that their sources measure, in ms."""
    if model.unit != "ms":
        return False
    if model.owners is None:
        return True
    if model.names is None:
        return False
    pairs = [split_path(name) or (None, None) for name in model.names]
    sources, targets = zip(*pairs, strict=True)
    if None in sources or sources != model.owners:
        return False
    if topology is None:
        return True
    return set(targets) <= set(load_topology(topology, scenario.network.per_direction)[0])


def _pairs(model: Model, origin: str) -> list[Pair] | None:
    """Return the paths that a model names."""
    if model.names is None:
        return None
    pairs = []
    for name in model.names:
        pair = split_path(name)
        if pair is None:
            raise InputError(
                f"{origin}: owners: the row {quoted(name)} is no path, as 'source->target' would "
                "be, so the model must say which node measures each row"
            )
        pairs.append(pair)
    return pairs


def _on_paths(
    scenario: Scenario, own: OwnData, topology: Topology, pairs: list[Pair] | None = None
) -> Inputs:
    """`pairs` are the paths to monitor, unless the routes or the delays name them."""
    delays = scenario.delays.file if own.delays is None else own.delays
    path_names = own.paths
    is_bare_array = not (delays is None or isinstance(delays, str | Path) or column_names(delays))
    if pairs and is_bare_array and path_names is None:
        path_names = list(map("->".join, pairs))
    routes = scenario.network.routes
    return load_network(
        topology,
        routes,
        delays,
        scenario.delays,
        path_names=path_names,
        pairs=pairs,
        per_direction=scenario.network.per_direction,
    )


def _matched(model: Model, network: Network, origin: str) -> Model:
    """Return the model of the network's paths."""
    names = network.path_names
    if model.names is None:
        _check_count(model, len(names), origin)
        return model
    spelt = ("->".join(split_path(name) or [name]) for name in model.names)
    row_of = {name: row for row, name in enumerate(spelt)}
    if unknown := [name for name in names if name not in row_of]:
        remedy = "fit again" if model.training else "add them to the model"
        raise InputError(
            f"{origin}: the model lacks {counted(len(unknown), 'path')} of the network: "
            f"{listed(unknown)}; name only its paths in network.routes, or {remedy}"
            + suggest(unknown[0], set(row_of) - set(names))
        )
    rows = np.array([row_of[name] for name in names])
    return model if np.array_equal(rows, np.arange(model.paths)) else model.of_paths(rows)


def _check_count(model: Model, paths: int, origin: str) -> None:
    if model.paths != paths:
        raise InputError(
            f"{origin}: it has {counted(model.paths, 'row')}, but the network has "
            f"{counted(paths, 'path')}; give it a row for each path, or give it owners, which say "
            "what node measures each row"
        )


def _on_rows(
    scenario: Scenario, own: OwnData, topology: Topology, model: Model, origin: str
) -> Inputs:
    source = DEFAULT_TOPOLOGY if topology is None else topology
    graph, warnings = load_topology(source, scenario.network.per_direction)
    names, owners = _rows(scenario, topology, model, origin)
    for name, owner in zip(names, owners, strict=True):
        if owner is not None and owner not in graph:
            hint = suggest(owner, graph)
            if topology is None:
                hint = "; pass graph=, or set network.topology"
            raise InputError(
                f"{origin}: owners: {quoted(owner)}, which is to measure the row {quoted(name)}, "
                f"is no node of {origin_of(source)}{hint}" + _dropped_nodes(warnings)
            )
    network = SensorNetwork.of(graph, names, owners)
    notes = [describe_topology(source, graph), _describe_rows(network)]

    delays = scenario.delays.file if own.delays is None else own.delays
    if own.paths is not None and (delays is None or isinstance(delays, str | Path)):
        raise InputError("paths: it names the columns of an array of values, and none was given")
    if delays is None:
        return Inputs(network, None, notes, warnings, made_up_graph=False, times=None)
    where, values = read_row_values(delays, names, own.paths, scenario.delays.missing, warnings)
    missing = f"{100 * np.isnan(values).mean():.3g} % missing"
    notes.append(f"{where}: {counted(len(values), 'slot')}, {missing}")
    return Inputs(network, values, notes, warnings, made_up_graph=False, times=None)


def _rows(
    scenario: Scenario, topology: Topology, model: Model, origin: str
) -> tuple[Sequence[str], Sequence[str | None]]:
    """Return each row's name and owner, with the defaults filled in."""
    routes = scenario.network.routes
    if routes and (model.owners or model.names):
        raise InputError("network.routes: the model's rows are not delays, so they have no routes")
    if model.owners:
        return model.names or [str(row) for row in range(model.paths)], model.owners
    if model.names:
        return model.names, [source for source, _ in _pairs(model, origin) or ()]
    per_direction = scenario.network.per_direction
    network = load_network(topology, routes, None, per_direction=per_direction).network
    _check_count(model, len(network.owner), origin)
    return network.path_names, [network.agents[owner] for owner in network.owner]


def _dropped_nodes(warnings: list[str]) -> str:
    """An owner may be missing because the graph was not connected."""
    return f" ({'; '.join(warnings)})" if warnings else ""


def _describe_rows(network: Network) -> str:
    rows = len(network.owner)
    text = f"The model has {counted(rows, 'row')}, of {counted(len(network.agents), 'agent')}"
    unowned = rows - len(network.measurable)
    return f"{text}; nobody measures {unowned:,} of them" if unowned else text
