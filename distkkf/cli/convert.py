"""`distkkf convert`."""

import csv
import io
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from distkkf.cli.common import is_scenario, read_scenario, say
from distkkf.inputs.load import DEFAULT_TOPOLOGY
from distkkf.inputs.read import read_records
from distkkf.inputs.topology import load_topology, origin_of
from distkkf.network import generated
from distkkf.network.network import listings
from distkkf.results.files import claim_file, write_file
from distkkf.scenario.loading import load_scenario, parse_setting
from distkkf.scenario.pins import input_files
from distkkf.scenario.schema import Scenario
from distkkf.scenario.toml_text import read_toml
from distkkf.support.errors import InputError
from distkkf.support.text import counted, inert, place


def execute(arguments: Namespace) -> bool:
    source, out = arguments.scenario, arguments.out
    if arguments.topology and _is_topology(source):
        settings = dict(map(parse_setting, arguments.settings))
        scenario = load_scenario(None, {"network.topology": str(source)} | settings)
    else:
        scenario = read_scenario(arguments)
    claim_file(out, arguments.overwrite, [source, *input_files(scenario).values()])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        _links(scenario) if arguments.topology else _measurements(scenario)
    )
    write_file(out, text.getvalue())
    say([f"Wrote {out}"])
    return True


def _is_topology(file: Path) -> bool:
    """An emulator's topology may have sections too, such as `[links]`, but it is no scenario."""
    if not is_scenario(file):
        return True
    if file.suffix.lower() == ".toml" or not file.is_file():
        return False
    try:
        values, _ = read_toml(file)
    except InputError:
        return True
    return not values.keys() & Scenario.model_fields.keys()


def _measurements(scenario: Scenario) -> Iterator[Iterable[str]]:
    if scenario.delays.file is None:
        raise InputError("delays.file: it is not set, so there are no delays to convert")
    warnings: list[str] = []
    records = read_records(scenario.delays.file, scenario.delays, warnings)
    if records.date_doubt:  # a run needs only the spacing, but here the times are the answer
        raise InputError(records.date_doubt)
    is_loop = np.array([source == target for source, target in records.pairs])[records.path]
    is_missing = np.isnan(records.delay_ms)
    kept = np.flatnonzero(~is_loop & ~is_missing)
    if not len(kept):
        cause = (
            "every path leads from a host to itself" if is_loop.all() else "every delay is missing"
        )
        raise InputError(f"{place(records.origin)}: {cause}")
    kept = kept[np.lexsort((records.path[kept], records.time[kept]))]
    sizes = (
        f"{counted(len(kept), 'measurement')} of {counted(len(set(records.path[kept])), 'path')}"
    )
    left_out = (
        f"{(is_missing & ~is_loop).sum():,} missing and {is_loop.sum():,} from a host to itself"
    )
    say([f"{records.origin}: {sizes}, leaving out {left_out} ({records.description})"], warnings)
    names = [tuple(map(inert, pair)) for pair in records.pairs]
    yield "time", "source", "target", "delay"
    columns = (array[kept].tolist() for array in (records.time, records.path, records.delay_ms))
    for time, path, delay_ms in zip(*columns, strict=True):
        yield f"{time:.6f}".rstrip("0").rstrip("."), *names[path], _number(delay_ms)


def _links(scenario: Scenario) -> Iterator[Iterable[str]]:
    network = scenario.network
    if network.topology is None and (network.routes or scenario.delays.file):
        raise InputError("network.topology: it is not set, so there is no topology to convert")
    topology = network.topology or DEFAULT_TOPOLOGY
    is_generated = topology.startswith(generated.PREFIX)
    source = (
        generated.generate(topology, scenario.seed, network.degree) if is_generated else topology
    )
    graph, warnings = load_topology(source, network.per_direction)
    sizes = f"{counted(len(graph), 'node')}, {counted(graph.number_of_edges(), 'link')}"
    say([f"{origin_of(source)}: {sizes}"], warnings)
    rows = list(listings(graph))
    stated = {key for _, _, link in rows for key in link}
    keys = ["latency_ms", *sorted(stated - {"latency_ms"})]
    yield "source", "target", *keys
    for one, other, link in rows:
        values = [_number(link[key]) if key in link else "" for key in keys]
        yield inert(one), inert(other), *values


def _number(value: float) -> str:
    """Without the last digits, in which a change of unit leaves its rounding."""
    return f"{value:.14g}"
