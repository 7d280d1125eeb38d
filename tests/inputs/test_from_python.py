"""Graphs and delays that a Python caller passes."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from running import line, mesh_delays, simulate

import distkkf

PATHS, DELAYS = mesh_delays(5)
WIDE = pd.DataFrame(DELAYS, columns=PATHS).iloc[:, ::-1]
TIMES = pd.date_range("2024-03-01", periods=5, freq="min", tz="UTC")
LONG = pd.DataFrame(
    [(TIMES[t], *path.split("->"), WIDE[path][t]) for path in WIDE for t in range(5)],
    columns=["time", "src", "dst", "rtt_ms"],
)
FRAMES = {
    "wide": WIDE,
    "with a slot column": WIDE.rename_axis("slot").reset_index(),
    "by time, newest first": WIDE.set_axis(TIMES).iloc[::-1],
    "long": LONG,
    "long, indexed": LONG.set_index(["time", "src", "dst"]),
    "pivoted": LONG.pivot(index="time", columns=["src", "dst"]),
}


@pytest.mark.parametrize("layout", FRAMES)
def test_a_dataframe_is_read_by_its_names(layout):
    arrays = simulate(line(1, 2, 3), FRAMES[layout]).arrays
    np.testing.assert_array_equal(arrays["truth"], WIDE[arrays["paths"]])
    assert sorted(arrays["paths"]) == PATHS


def test_a_wide_dataframe_runs_as_its_array_with_its_names():
    frame, array = simulate(None, WIDE), simulate(None, WIDE.to_numpy(), list(WIDE))
    np.testing.assert_equal(frame.arrays, array.arrays)
    np.testing.assert_equal(simulate(None, WIDE, list(WIDE)).arrays, array.arrays)


def test_numbered_columns_are_an_array():
    arrays = simulate(line(1, 2, 3), pd.DataFrame(DELAYS)).arrays
    np.testing.assert_array_equal(arrays["truth"], DELAYS)


def test_a_masked_value_is_missing():
    truth = simulate(None, np.ma.masked_greater(DELAYS, 50), PATHS).arrays["truth"]
    np.testing.assert_array_equal(np.isnan(truth), DELAYS > 50)


@pytest.mark.parametrize(
    ("delays", "paths", "cause"),
    [
        (WIDE, PATHS, "^paths: it says 'a->b' for the column 'd->c'"),
        (WIDE.set_axis(list("ABCDEFGHIJKL"), axis=1), None, "the DataFrame.*expected a header"),
        (DELAYS, ["a"] * 12, "^paths: 'a' is not of the form"),
        (DELAYS, PATHS[:3], "and paths can name its columns"),
        (None, PATHS, "^paths: "),
    ],
)
def test_doubtful_names_are_refused(delays, paths, cause):
    with pytest.raises(distkkf.InputError, match=cause):
        simulate(line(1, 2, 3), delays, paths)


def test_a_directed_graph_is_two_way_with_a_warning(tmp_path):
    one_way = nx.DiGraph([("a", "b", {"latency_ms": 1})])
    nx.write_gml(one_way, file := tmp_path / "one-way.gml")
    for result in (
        simulate(one_way),
        simulate(network__topology=file),
        simulate(line(1), consensus__neighbours=file),
    ):
        assert ["two-way" in warning for warning in result.summary["warnings"]] == [True]


SCENARIO = distkkf.load_scenario(None, {"slots": 2})
WRONG_TYPES = [
    ("graph", lambda: distkkf.run(SCENARIO, graph=np.ones((3, 3)))),
    ("graph", lambda: distkkf.run(SCENARIO, graph=[("a", "b")])),
    ("graph", lambda: distkkf.Estimator(graph=pd.DataFrame(np.ones((3, 3))))),
    ("delays", lambda: distkkf.run(SCENARIO, delays={"a->b": [1, 2]})),
    ("paths", lambda: distkkf.run(SCENARIO, delays=DELAYS, paths="a->b")),
    ("paths", lambda: distkkf.run(SCENARIO, delays=DELAYS, paths=set(PATHS))),
    ("progress", lambda: distkkf.run(SCENARIO, progress=True)),
    ("scenario", lambda: distkkf.run("abilene.toml")),
    ("scenario", lambda: distkkf.sweep({"slots": 2})),
    ("scenario", lambda: distkkf.compare("abilene.toml")),
    ("scenario", lambda: distkkf.Estimator("abilene.toml")),
    ("path", lambda: distkkf.load_scenario({"slots": 2})),
    ("overrides", lambda: distkkf.load_scenario(None, ["slots=2"])),
    ("vary", lambda: distkkf.sweep(SCENARIO, ["slots=1,2"])),
    ("seeds", lambda: distkkf.sweep(SCENARIO, seeds=[1, 2])),
    ("jobs", lambda: distkkf.sweep(SCENARIO, jobs="2")),
    ("out", lambda: distkkf.compare(SCENARIO, out=True)),
    ("families", lambda: distkkf.compare(SCENARIO, {"mine": {}})),
    ("folder", lambda: distkkf.load_result(None)),
    ("file", lambda: distkkf.Estimator.load(SCENARIO)),
]


@pytest.mark.parametrize(("argument", "call"), WRONG_TYPES)
def test_an_argument_of_the_wrong_type_is_named(argument, call):
    with pytest.raises(distkkf.InputError, match=f"^{argument}: expected .*, but got "):
        call()


def test_ragged_delays_are_named():
    with pytest.raises(distkkf.InputError, match=r"^delays: its rows differ in length"):
        distkkf.run(SCENARIO, delays=[[1, 2], [3]])
