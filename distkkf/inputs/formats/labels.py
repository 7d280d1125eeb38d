"""What the labels of Prometheus series mean, for the exporters that measure delay."""

from dataclasses import replace
from itertools import product

import numpy as np

from distkkf.inputs.delays.choice import doubt, index_of, named_column
from distkkf.inputs.delays.delay_column import only_quantity
from distkkf.inputs.delays.end_columns import ENDS, directed_columns, hinted_columns
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.reading import Reading
from distkkf.inputs.headings import parse_heading
from distkkf.inputs.table import Table
from distkkf.network.names import split_port
from distkkf.support.text import listed

NAME = "__name__"


def series_reading(format_name: str, table: Table, file: File, time: str | None = None) -> Reading:
    """`table` has a row for each sample, and a column for each label."""
    named = file.settings.columns
    named_ends = {name.casefold() for name in (named.source, named.target) if name}
    if "exported_instance" in table.header and "exported_instance" not in named_ends:
        table = _as_exported(table)  # `instance` is a gateway that passed the series on

    def values(label: str) -> list[str]:
        return table.distinct(table.header.index(label))[0] if label in table.header else []

    metric = index_of(named.delay, values(NAME)) if named.delay else None
    if metric is not None:  # the labels of other metrics then have no say
        table = only_quantity(table, table.header.index(NAME), values(NAME)[metric])
    if any(values("le")):
        cause = "these series are the buckets of a histogram"
        raise table.error(None, f"{cause}; query rate(..._sum[1m]) / rate(..._count[1m])")
    names, phases = values(NAME), values("phase")
    if metric is not None and not {"rtt", "connect"} & set(phases):
        phases = []  # the label has another meaning here
    if any(phases):
        table = _round_trips(table)
    elif "probe_duration_seconds" in names:
        what = "probe_duration_seconds includes name lookups, and the time until a probe fails"
        table.warn(None, f'{what}; probe_icmp_duration_seconds{{phase="rtt"}} does not')
    marks = " ".join([*names, *values("job")])
    is_blackbox = any(phases) or "blackbox" in marks or any(n.startswith("probe_") for n in names)
    roles = {parse_heading(label).role for label in table.header}
    columns = {"time": time} if time else {}
    is_given = named.source or "source" in file.from_name
    is_smokeping = "smokeping" in marks and {"instance", "host"} <= set(table.header)
    if not is_smokeping and not telegraf_ends(table) and (ends := _labelled_ends(table, file)):
        columns |= ends
    elif is_blackbox:  # its usual configuration puts the probed host in place of the exporter
        columns |= {} if "target" in roles else {"target": "instance"}
    elif is_smokeping:
        columns |= {"source": "instance", "target": "host"}
    elif ends := telegraf_ends(table):
        columns |= ends
    elif "source" not in roles and not is_given and (label := _better_source(table, file)):
        columns |= {"source": label}
    elif "source" not in roles and all(split_port(name)[1] for name in values("instance")):
        columns |= {"source": "instance"}
    return Reading(format_name, table, columns, lost=(0,) if is_blackbox else (), is_series=True)


def telegraf_ends(table: Table) -> dict[str, str]:
    """Telegraf's ping tags a point with its own `host`, and the `url` that it probed."""
    roles = {parse_heading(label).role for label in table.header}
    is_telegraf = {"host", "url"} <= set(table.header) and not roles & {"source", "target"}
    return {"source": "host", "target": "url"} if is_telegraf else {}


def _labelled_ends(table: Table, file: File) -> dict[str, str]:
    """Two labels that name both ends, as `src_zone` and `dst_zone` do. `instance` is then neither.

    They belong together if they are headed alike, or have hosts in common.
    """
    every_column = list(range(len(table.header)))
    options = []
    for role in ENDS:
        name = getattr(file.settings.columns, role)
        plain = [at for at in every_column if parse_heading(table.header[at]).role == role]
        directed = directed_columns(table, role, every_column)
        if name:
            plain = [named_column(table, role, name)]
        options.append({at: directed.get(at, "") for at in plain} or directed)
    sources, targets = options
    if not any([*sources.values(), *targets.values()]):
        return {}

    def hosts(column: int) -> set[str]:
        return set(table.distinct(column)[0]) - {""}

    pairs = [
        (table.header[source], table.header[target])
        for source, target in product(sources, targets)
        if source != target
        and (sources[source] == targets[target] or hosts(source) & hosts(target))
    ]
    has_plain_ends = set(ENDS) <= {parse_heading(label).role for label in table.header}
    if not pairs or has_plain_ends:
        return {}
    for role, rivals in zip(ENDS, zip(*pairs, strict=True), strict=True):
        if len(set(rivals)) > 1:
            raise doubt(table, role, rivals)
    return dict(zip(ENDS, pairs[0], strict=True))


def _as_exported(table: Table) -> Table:
    """Put the exporter's own `instance` in the place of the gateway's."""
    header, cells = list(table.header), table.cells.copy()
    exported = header.index("exported_instance")
    if "instance" in header:
        names, rows = table.distinct(exported)
        is_blank = np.array([not name for name in names])[rows]
        cells[is_blank, exported] = cells[is_blank, header.index("instance")]
        header[header.index("instance")] = ""
    header[exported] = "instance"
    return replace(table, header=header, cells=cells)


def _better_source(table: Table, file: File) -> str | None:
    """A label that names the probing host, where `instance` is only what Prometheus scraped."""
    if "instance" not in table.header:
        return None
    name = file.settings.columns.target
    target = named_column(table, "target", name) if name else table.find("target")
    if target is None:
        return None

    def hosts(*columns: int) -> set[tuple[str, ...]]:
        rows = np.unique(table.cells[:, columns], axis=0)
        return {tuple(split_port(name)[0] for name in table.texts_of(row)) for row in rows}

    instance = table.header.index("instance")
    instances, targets = hosts(instance), hosts(target)
    others = [at for at in range(len(table.header)) if at not in (instance, target)]
    for at in hinted_columns(table, "source", others):
        pairs = hosts(at, target)
        is_probed = bool(hosts(at) & targets)
        is_relayed = len(hosts(at, instance)) > len(instances)
        if all(one == other for one, other in pairs) or ("",) in hosts(at):
            continue
        if (is_probed and not instances & targets) or (
            is_relayed and (is_probed or len(pairs) > len(targets))
        ):
            return table.header[at]
        # It may be another name of the target, as it is if several instances agree on it.
        if is_relayed and len(hosts(instance, target)) == len(targets):
            raise doubt(table, "source", ["instance", table.header[at]])
    return None


def _round_trips(table: Table) -> Table:
    phases, rows = table.distinct(table.header.index("phase"))
    if "rtt" not in phases and "connect" not in phases:
        raise table.error(None, f"none of the phases {listed(phases)} is a round trip; query 'rtt'")
    phase = "rtt" if "rtt" in phases else "connect"
    if others := [other for other in phases if other not in (phase, "")]:
        table.warn(None, f"took the phase {phase!r}, and ignored {listed(others)}")
    return table.only(np.array([other in (phase, "") for other in phases])[rows])
