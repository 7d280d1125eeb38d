"""From the keys and values to vary to the cells of a grid, each with a scenario of its own."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from distkkf.results.sweep_table import Grid
from distkkf.scenario.loading import parse_setting, plain, with_overrides
from distkkf.scenario.schema import Scenario
from distkkf.schemes.registry import scheme_of
from distkkf.support.errors import InputError
from distkkf.support.text import printable, quoted

_MOST_CELLS = 100_000


def scenarios_of(grid: Grid, base: Scenario) -> list[Scenario]:
    """Return each cell's scenario. This checks all that can be checked without the network."""
    scenarios = [with_overrides(base, grid.settings_of(cell)) for cell in grid.cells()]
    if not grid.presets:  # in a comparison, an entry that is refused spoils no other
        for scenario in scenarios:
            scheme_of(scenario)
    return scenarios


def make_grid(varied: Mapping[str, Iterable[object]], first_seed: int, seeds: int) -> Grid:
    axes: dict[str, list[Any]] = {}
    for key, values in varied.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes[key] = plain(list(values)) if is_list else []
        has_repeats = any(value in axes[key][:at] for at, value in enumerate(axes[key]))
        if not axes[key] or has_repeats:
            raise InputError(f"vary {printable(key)}: expected a list of different values")
    if seeds < 1:
        raise InputError(f"seeds: {seeds} is not a whole number above 0")
    if "seed" in axes and seeds > 1:
        raise InputError("--vary seed and --seeds both choose the seeds; use one of them")
    count = seeds * math.prod(map(len, axes.values()))
    if count > _MOST_CELLS:
        raise InputError(f"the grid has {count:,} cells, and the limit is {_MOST_CELLS:,}")
    seed_values = axes.pop("seed", None) or list(range(first_seed, first_seed + seeds))
    return Grid(axes, seed_values)


def parse_grid(varied: Iterable[str], first_seed: int, seeds: int) -> Grid:
    """Read axes of the form `KEY=V1,V2`."""
    axes: dict[str, list[Any]] = {}
    for key, values in map(_parse_axis, varied):
        if key in axes:
            raise InputError(f"--vary {printable(key)}: it is given twice; list its values once")
        axes[key] = values
    return make_grid(axes, first_seed, seeds)


def _parse_axis(text: str) -> tuple[str, list[Any]]:
    key, equals, listing = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--vary {quoted(text)}: expected KEY=V1,V2, as in links.loss=0,0.1")
    values: list[Any] = []
    try:
        for word in _split(listing):
            if not word.strip():
                raise ValueError("a value is empty")
            _, value = parse_setting(f"{key}={word}")
            if value in values:
                raise ValueError(f"{quoted(word.strip())} is listed twice")
            values.append(value)
    except ValueError as error:
        raise InputError(f"--vary {printable(key)}: {error}") from None
    return key.strip(), values


def _split(listing: str) -> Iterator[str]:
    """Split at the commas that are outside brackets, braces and quotes."""
    start = 0  # of the current value
    depth = 0  # of brackets and braces
    quote = ""  # that is open
    escaped = False  # whether the last character was a backslash within double quotes
    for at, char in enumerate(listing):
        if quote:
            if char == quote and not escaped:
                quote = ""
            escaped = char == "\\" and quote == '"' and not escaped
        elif char in "\"'" and (depth or not listing[start:at].strip()):  # not the one in O'Hare
            quote = char
        elif char in "[{":
            depth += 1
        elif char in "]}" and depth:
            depth -= 1
        elif char == "," and not depth:
            yield listing[start:at]
            start = at + 1
    if quote or depth:
        raise ValueError(f"a bracket, brace or quote in {quoted(listing[start:])} is not closed")
    yield listing[start:]
