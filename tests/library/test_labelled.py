"""Results as pandas and xarray objects, against their files; and their parts in a notebook."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal
from own_models import general_arrays, run, scenario
from running import line, simulate

import distkkf


@pytest.fixture(scope="module")
def result():
    flood = {"consensus.protocol": "flood", "consensus.payload": "measurements"}
    return simulate(line(1, 2, 3), output__agent_intervals=True, output__forecast_slots=1, **flood)


@pytest.mark.parametrize("table", ["slots", "messages", "convergence"])
def test_a_table_is_its_file(table, tmp_path):
    result = simulate(line(1, 2), slots=3, output__message_slots=[1], output__convergence_slots=[2])
    result.save(tmp_path)
    stored = pd.read_csv(tmp_path / f"{table}.csv")
    frame = result.to_pandas(table).reset_index(drop=table != "slots")
    assert len(frame) and list(frame) == list(stored)
    for name in frame:
        if frame[name].dtype.kind in "fiu":
            np.testing.assert_allclose(frame[name], stored[name], rtol=1e-14, err_msg=name)
        else:
            assert frame[name].tolist() == stored[name].astype(object).fillna("").tolist()


def test_the_dataset_labels_every_array_that_goes_by_slot(result):
    data, arrays = result.to_xarray(), result.arrays
    path = arrays["paths"].tolist().index("c->a")
    chosen = data.sel(slot=3, agent="b", path="c->a")
    assert chosen["predicted"] == arrays["predicted"][3, 1, path]
    assert (
        chosen["agent_intervals"].sel(bound="high_95") == arrays["agent_intervals"][3, 1, 4, path]
    )
    sent = data["agent_traffic"].sel(count="wire_bytes").sum("agent")
    assert_array_equal(sent, result.slots["wire_bytes"])
    assert_array_equal(data["link_traffic"].sum("link"), data["link_bytes"])
    assert data["link"].values.tolist() == ["a - b", "b - c", "c - d"]
    assert_array_equal(data["measured"].sum("path"), data["measurements"])
    assert data["truth"].attrs["units"] == "ms"

    by_slot = {name for name, array in arrays.items() if array.shape[:1] == (5,)}
    assert {name for name in by_slot if not name.startswith("convergence")} <= set(data.variables)


def test_a_links_directions_are_labelled():
    graph = line(1, 2).to_directed()
    graph.edges["c", "b"]["loss"] = 0.3
    data = simulate(graph, network__per_direction=True, consensus__protocol="tree").to_xarray()
    drops = data["direction_drops_total"]
    assert drops.sel(link="b - c", direction="back") == drops.sum() == data["dropped"].sum() > 0
    assert_array_equal(data["direction_traffic_total"].sum("direction"), data["link_traffic_total"])


def test_a_thinned_run_of_own_rows_is_labelled_by_them():
    result = run(general_arrays(), output__array_budget_mb=0.008)
    data = result.to_xarray()
    assert 1 < data.sizes["slot"] < 12 == len(result.to_pandas())
    assert_array_equal(data["wire_bytes"], result.to_pandas().loc[data["slot"], "wire_bytes"])
    assert data["row"].values.tolist() == general_arrays()["names"]
    assert data["reference"].attrs["units"] == "K"


@pytest.mark.parametrize("folder", ["result-format-1", "result", "result-with-rounds"])
def test_released_results_are_labelled_too(folder):
    stored = distkkf.load_result(Path(__file__).parents[1] / "released" / folder)
    assert_array_equal(stored.to_xarray()["truth"], stored.arrays["truth"])
    assert len(stored.to_pandas()) == stored.summary["slots"]
    assert "<" in stored._repr_html_()


def test_what_is_missing_is_named(result, monkeypatch):
    with pytest.raises(distkkf.InputError, match=r"set output\.message_slots"):
        simulate(line(1), slots=1).to_pandas("messages")
    with pytest.raises(distkkf.InputError, match="did you mean 'slots'"):
        result.to_pandas("slot")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        result.to_xarray()


@pytest.mark.slow
def test_a_sweep_has_a_dimension_for_each_varied_key():
    vary = {"consensus.protocol": ["admm", "tree"], "probing.paths": [2, 99, 4]}
    sweep = distkkf.sweep(scenario(slots=2), vary, seeds=2, jobs=1, graph=line(1, 2, 3))
    frame, data = sweep.to_pandas(), sweep.to_xarray()
    assert dict(data.sizes) == {"consensus.protocol": 2, "probing.paths": 3, "seed": 2}
    for (_, row), expected in zip(frame.iterrows(), sweep.rows, strict=True):
        cell = data.sel({key: expected[key] for key in data.sizes})
        assert row["status"] == cell["status"] == expected["status"]
        assert_array_equal(cell["wire_bytes"], np.array(expected["wire_bytes"], float))
        assert_array_equal(row["wire_bytes"], cell["wire_bytes"])
    assert frame["status"].eq("failed").sum() == 4
    assert "tree" in sweep._repr_html_()
    assert isinstance(sweep.figure(sweep.figure_names[0]), Figure)


@pytest.mark.slow
def test_every_figure_of_the_report_can_be_had(tmp_path):
    result = simulate(output__report=True, output__message_slots=[1])
    result.save(tmp_path)
    written = {file.stem for file in tmp_path.glob("figures/*.pdf")}
    assert set(result.figure_names) == written != set()
    assert all(result.figure(name).axes for name in result.figure_names)
    with pytest.raises(distkkf.InputError, match="did you mean 'convergence'"):
        result.figure("converge")
