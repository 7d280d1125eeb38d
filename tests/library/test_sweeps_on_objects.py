"""Sweeps and comparisons take the objects that `run` does, and notice when they change."""

import tempfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from own_models import SENSORS, general_arrays, scenario, sensor_graph, tracking_arrays
from running import line, mesh_delays, write_wide

import distkkf
from distkkf import InputError, Model
from distkkf.schemes.registry import SCHEMES

pytestmark = pytest.mark.slow
VARY = {"consensus.protocol": ["admm", "tree"]}


def objects():
    return {
        "model": Model(**general_arrays()),
        "graph": sensor_graph(),
        "delays": np.random.default_rng(1).normal(size=(12, 14)),
        "neighbours": nx.complete_graph(SENSORS),
    }


def test_each_cell_is_the_run_on_those_objects(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    sweep = distkkf.sweep(scenario(), VARY, seeds=2, jobs=1, **objects())
    assert sweep.ok and (sweep.unit, sweep.on_paths) == ("K", False)
    for row in sweep.rows:
        cell = scenario(seed=row["seed"], consensus__protocol=row["consensus.protocol"])
        summary = distkkf.run(cell, **objects()).summary
        assert row["wire_bytes"] == summary["traffic"]["wire_bytes"]
        assert row["nmspe_distributed"] == summary["nmspe"]["distributed"]
    assert not list(tmp_path.iterdir())


def test_a_folder_resumes_on_equal_objects_and_refuses_changed_ones(tmp_path):
    def new_cells(**changes):
        calls = []
        given = objects() | changes
        distkkf.sweep(
            scenario(), VARY, out=tmp_path, jobs=1, progress=lambda *_: calls.append(1), **given
        )
        return len(calls) - 1

    assert new_cells() == 2
    assert new_cells() == 0
    slower, delays = sensor_graph(), objects()["delays"]
    slower["s0"]["s1"]["latency_ms"] = 3.0
    delays[11, 13] += 1e-12
    changes = [
        ("model", Model(**general_arrays() | {"transition": general_arrays()["transition"].T})),
        ("model", Model(**general_arrays() | {"owners": [*SENSORS * 2, None, None]})),
        ("graph", slower),
        ("delays", delays),
        ("delays", np.ma.masked_less(objects()["delays"], -2)),
        ("neighbours", nx.cycle_graph(SENSORS)),
    ]
    for name, value in changes:
        with pytest.raises(InputError, match=f"differs in '{name}='"):
            new_cells(**{name: value})
    with pytest.raises(InputError, match="differs in 'delays='"):
        new_cells(paths=general_arrays()["names"][::-1])
    with pytest.raises(InputError, match=r"differs in 'consensus\.neighbours'"):
        new_cells(neighbours=None)


def test_a_frame_of_delays_and_a_files_name_serve_too(tmp_path):
    paths, delays = mesh_delays(12)
    file = write_wide(tmp_path / "d.csv", paths, delays)
    errors = []
    for given in {"delays": pd.DataFrame(delays, columns=paths)}, {"delays": file}:
        [row] = distkkf.sweep(scenario(), graph=line(1, 2, 3), jobs=1, **given).rows
        errors.append(row["nmspe_distributed"])
    expected = distkkf.run(scenario(), graph=line(1, 2, 3), delays=delays, paths=paths)
    assert errors == [expected.summary["nmspe"]["distributed"]] * 2


def test_bad_objects_are_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="owners: 's0'"):
        distkkf.compare(scenario(), model=Model(**general_arrays()), out=tmp_path / "out")
    with pytest.raises(InputError, match=r"vary: network\.topology cannot vary, as graph="):
        distkkf.sweep(scenario(), {"network.topology": ["topozoo/Abilene"]}, **objects())
    assert not list(tmp_path.iterdir())


def test_every_rival_runs_on_the_tracking_problem(tmp_path):
    tracking = scenario(slots=30, model__training_slots=10, probing__policy="all")
    model = Model(**tracking_arrays())
    sweep = distkkf.compare(tracking, seeds=1, model=model, graph=sensor_graph(), out=tmp_path)
    table = sweep.to_pandas().set_index("entry")
    assert table["status"].eq("ok").all(), sweep.problems()
    assert set(SCHEMES._built_in_names()) - {"epidemic"} == set(table["scheme.name"])
    ratio = table["nmspe_over_centralized"]
    assert ratio["admm on d"] == pytest.approx(1)
    assert ratio["local"] > ratio["neighbours, 1 hop"] > 1


def test_a_family_may_name_its_own_neighbours(tmp_path):
    file = tmp_path / "f.toml"
    file.write_text(
        '[[family]]\nname = "mine"\nset = { "consensus.neighbours" = "ring" }\n'
        '[[family]]\nname = "mine too"\nset = { "consensus.rho" = 1 }\n'
    )
    rows = distkkf.compare(scenario(), file, only="mine", seeds=1, jobs=1, **objects()).rows
    assert [row["neighbour_pairs"] for row in rows] == [6, 15]


def test_a_lossy_graph_brings_the_entries_for_faults():
    graph = sensor_graph()
    nx.set_edge_attributes(graph, 0.1, "loss")
    given = objects() | {"graph": graph}
    assert distkkf.compare(scenario(slots=2), only="epidemic", seeds=1, jobs=1, **given).ok
