"""Which entry of a comparison to pick, and which families should try a wider range of values."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from distkkf.report.comparison import (
    ACCURACY_LOSSES,
    Entry,
    by_family,
    cheapest_within,
    entries_of,
    keys_at_grid_edge,
    on_same_probes,
    pareto_front,
)
from distkkf.report.table import Line
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.folder import SHARED
from distkkf.results.sweep_table import Sweep, as_text
from distkkf.scenario.pins import FROM_PYTHON
from distkkf.support.text import size


def picks(sweep: Sweep, folder: Path) -> list[Line]:
    """Return the entry with the fewest bytes for each loss of accuracy, and how to run it."""
    terms = Terms.of(sweep)
    finished = entries_of(sweep)
    scored = sum(entry.mean(q.NMSPE_RATIO) is not None for entry in finished)
    if not scored:
        reason = f"none finished, or no unmeasured {terms.value} is known"
        return [("No pick", f"no entry has a score: {reason}")]
    entries = on_same_probes(finished)
    lines = []
    unscored = len(sweep.grid.presets) - scored
    if unscored:
        lines.append(("Left out", f"{unscored} of the entries, which did not finish with a score"))
    unranked = scored - len(entries)
    if unranked:
        text = f"which differ in their {terms.probe}s or their centralized filter"
        text += "; they compete for a budget"
        lines.append(("Not ranked", f"{unranked} of the entries, {text}"))
    if not entries:
        return lines
    if entries[0].every_path_bytes:  # the ranked entries all have the same probes
        probes = size(entries[0].probe_bytes)
        every_path = size(entries[0].every_path_bytes)
        text = f"{probes} a slot; {terms.probing} every {terms.row} takes {every_path}"
        lines.append((terms.probes_topic, text))
    lines += [("At an edge", text) for text in _best_at_grid_edge(entries, sweep)]
    needs_python = FROM_PYTHON in sweep.scenario.get("inputs", {}).values()
    shared = None if needs_python else folder / SHARED
    for loss in ACCURACY_LOSSES:
        lines += _pick(entries, loss, shared, terms)
    return lines


def _pick(entries: list[Entry], loss: float, shared: Path | None, terms: Terms) -> list[Line]:
    topic = f"Within {100 * loss:g} %"
    cheapest = cheapest_within(entries, loss)
    if cheapest is None:
        return [(topic, "no entry comes this near the centralized filter")]
    quickest = min(
        (entry for entry in entries if entry.error.value <= 1 + loss),
        key=lambda entry: (round(entry.time_ms, 1), entry.wire_bytes),
    )
    if 0 < cheapest.every_path_bytes <= cheapest.total_bytes:
        text = (
            f"no scheme beats {terms.probing} every {terms.row}, which takes "
            f"{size(cheapest.every_path_bytes)}. The cheapest takes {size(cheapest.total_bytes)} "
            f"with its {terms.probe}s: {_described(cheapest)}"
        )
    else:
        text = f"pick {_described(cheapest)}"
    if cheapest.error.value + (cheapest.error.margin or 0) > 1 + loss:
        text += ". Its interval reaches beyond the limit"
    if quickest is not cheapest:
        text += f". Quickest: {_described(quickest)}"
    return [(topic, text), ("", _how_to_run(cheapest, shared))]


def _how_to_run(entry: Entry, shared: Path | None) -> str:
    """Return the command that runs an entry by itself. With no `shared` file, only Python can."""
    if shared is None:
        return f"run it on your objects with the overrides {entry.settings!r}"
    words = ["distkkf", "run", str(shared)]
    for key, value in entry.settings.items():
        words += ["--set", f"{key}={as_text(value)}"]
    return shlex.join(words)


def _best_at_grid_edge(entries: list[Entry], sweep: Sweep) -> Iterator[str]:
    """Name each family that might do better with values beyond those that it tried."""
    for family in by_family(entries).values():
        most_accurate = pareto_front(family)[-1]
        cheapest = family[0]
        could_be_better = most_accurate.error.value > 1 + min(ACCURACY_LOSSES)
        could_be_cheaper = cheapest.error.value <= 1 + max(ACCURACY_LOSSES)
        if could_be_better and (keys := keys_at_grid_edge(most_accurate, sweep)):
            yield f"{most_accurate.name}: its family's least error is at {_edge_of(keys)}"
        elif could_be_cheaper and (keys := keys_at_grid_edge(cheapest, sweep)):
            yield f"{cheapest.name}: its family's fewest bytes are at {_edge_of(keys)}"


def _edge_of(keys: list[str]) -> str:
    return f"the edge of its grid in {' and '.join(keys)}"


def _described(entry: Entry) -> str:
    wire = q.WIRE_BYTES_PER_SLOT.write(entry.wire_bytes)
    time = q.MEAN_TIME_TO_AGREE.write(entry.time_ms)
    return (
        f"{entry.name} ({wire} and {time} a slot, "
        f"{entry.error.as_value_of(q.NMSPE_RATIO)} times the centralized error)"
    )
