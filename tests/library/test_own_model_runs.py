"""Runs on a user's model, against FilterPy and against the same run from a scenario's keys."""

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from own_models import (
    SENSORS,
    distance_from_filterpy,
    filterpy_on,
    general_arrays,
    run,
    scenario,
    sensor_graph,
    tracking_arrays,
)
from running import PROTOCOLS, command, flags, line, mesh_delays, simulate, without_times

import distkkf
from distkkf import InputError, Model
from distkkf.cli import main
from distkkf.inputs.load import load_network

GENERAL = general_arrays()
DATAGRAMS = {"consensus.delivery": "datagram", "consensus.payload": "measurements"}
EXACT = [
    *({"consensus.protocol": protocol} for protocol in [*PROTOCOLS, "admm-sweep"]),
    {"consensus.protocol": "push-sum"} | DATAGRAMS,
    {"consensus.payload": "coordinates", "consensus.encoding": "coded"},
    {"consensus.payload": "measurements", "consensus.encoding": "delta8"},
    {"consensus.payload": "measurements", "consensus.protocol": "tree"},
    {"consensus.penalties": "per-link"},
    {"consensus.finish": "decode"},
    {"consensus.asynchronous": True},
    {"scheme.name": "epidemic", "scheme.deadline_ms": 2000},
    {"scheme.name": "neighbours", "scheme.options.hops": 3},
    {"scheme.name": "diffusion", "scheme.options.hops": 3, "scheme.options.mixing": 1},
    {"scheme.name": "diffusion-ci", "scheme.options.hops": 3, "scheme.options.mixing": 1},
    {"scheme.name": "kalman-consensus", "scheme.options.hops": 3, "scheme.options.gain": 1},
    {"scheme.name": "information-weighted", "scheme.options.rounds": 60},
    {"links.loss": 0.1},
    {"links.loss": 0.1} | DATAGRAMS,
    {"delays.gaps": 0.3},
    {"model.training_slots": 4},
]


def name_of(settings):
    return "-".join(f"{key.partition('.')[2]}={value}" for key, value in settings.items())


@pytest.mark.parametrize("settings", EXACT, ids=name_of)
@pytest.mark.parametrize(
    "arrays",
    [
        pytest.param(GENERAL, id="general"),
        pytest.param(tracking_arrays(), id="tracking", marks=pytest.mark.slow),
    ],
)
def test_agents_equal_filterpy(arrays, settings):
    result = run(arrays, **{"slots": 8} | settings)
    first = result.summary["training_slots"]
    expected, variances = filterpy_on(arrays, result.arrays["truth"], result.arrays["counted"])
    assert result.ok
    assert result.arrays["counted"][first:].any()
    assert np.abs(result.arrays["predicted"] - expected[:, None])[first:].max() < 1e-6
    assert_allclose(result.arrays["std"] ** 2, variances, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 6))
def test_errors_do_not_build_up_in_a_long_track(seed):
    arrays = tracking_arrays()
    result = run(arrays, seed=seed, slots=400, probing__paths=2)
    assert np.abs(result.arrays["truth"]).max() > 300
    assert distance_from_filterpy(arrays, result) < 1e-6


@pytest.mark.parametrize(
    "settings",
    [
        {"scheme.name": "local"},
        {"scheme.name": "periodic"},
        {"scheme.name": "information-consensus"},
        {"consensus.protocol": "quiet-tree", "consensus.payload": "innovations"},
        {"consensus.finish": "decode", "consensus.rounds": 1},
    ],
    ids=name_of,
)
@pytest.mark.slow
def test_the_inexact_schemes_lie_between_the_reference_and_knowing_nothing(settings):
    result = run(GENERAL, slots=60, **settings)
    errors = result.summary["nmspe"]
    blind = ((result.arrays["truth"] - GENERAL["mean_ms"])[~result.arrays["measured"]] ** 2).mean()
    assert result.ok
    assert 0.98 * errors["centralized"] < errors["distributed"] < blind


@pytest.mark.parametrize(
    "policy", ["random", "fixed", "all", "greedy", "greedy-nodes", "greedy-per-node", "adaptive"]
)
def test_no_policy_measures_a_row_without_an_owner(policy):
    crash = {"kind": "crash", "node": "s2", "from_slot": 5, "until_slot": 8}
    tree = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
    result = run(GENERAL, probing__policy=policy, model__training_slots=3, faults=[crash], **tree)
    measured = result.arrays["measured"]
    assert result.ok
    assert measured[3:].any() and not measured[:, [2, 13]].any()
    assert measured[3].sum() == {"all": 12, "greedy-nodes": 2}.get(policy, 6)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_scores_follow_the_unit(scale):
    usual = run(GENERAL, scheme__name="local").summary
    tolerance = {"consensus.tolerance_ms": 1e-6 * scale}
    scaled = run(general_arrays(scale=scale), scheme__name="local", **tolerance).summary
    for measure, power in ("nmspe", 2), ("mae", 1), ("median_error", 1):
        for predictor in "distributed", "centralized":
            expected = usual[measure][predictor] * scale**power
            assert_allclose(scaled[measure][predictor], expected, rtol=1e-3)
    assert run(general_arrays(scale=scale), **tolerance).summary["max_deviation_ms"] < 1e-6 * scale


def test_a_tolerance_that_is_large_for_the_unit_is_pointed_out():
    [warning] = run(general_arrays(scale=1e-9)).summary["warnings"]
    assert warning.startswith("consensus.tolerance_ms is 1e-06")
    assert run(GENERAL).summary["warnings"] == []


@pytest.mark.slow
def test_the_intervals_of_a_true_model_cover():
    summary = run(GENERAL, slots=400, consensus__protocol="tree", output__forecast_slots=3).summary
    assert 0.93 < summary["coverage_95"] < 0.97
    assert 0.92 < summary["forecast_coverage_95"] < 0.98


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "loss"), [("mpi", 0), ("mpi", 0.1), ("udp", 0)])
def test_a_saved_model_runs_on_ranks(backend, loss, tmp_path):
    Model(**GENERAL).save(tmp_path / "m.npz")
    nx.write_graphml(sensor_graph(), tmp_path / "g.graphml")
    settings = {"model.file": "m.npz", "network.topology": "g.graphml", "links.loss": loss}
    settings |= {"slots": 8, "output.per_agent": "true", "output.report": "false"}
    done = command(
        "run", "--out", "out", "--backend", backend, *flags(settings), ranks=2, cwd=tmp_path
    )
    assert done.returncode == 0, done.stdout + done.stderr
    result = distkkf.load_result(tmp_path / "out")
    assert distance_from_filterpy(GENERAL, result) < 1e-6
    assert_array_equal(result.arrays["truth"], run(GENERAL, slots=8).arrays["truth"])
    assert result.model.names == tuple(GENERAL["names"])


@pytest.mark.slow
def test_only_the_first_rank_needs_the_objects(tmp_path):
    script = f"""
import sys
sys.path.insert(0, {str(__file__).rpartition("/library")[0]!r})
import distkkf, networkx as nx, own_models as own
from mpi4py import MPI
arrays = own.general_arrays()
objects = dict(model=distkkf.Model(**arrays), graph=own.sensor_graph())
objects["neighbours"] = nx.complete_graph(own.SENSORS)
result = distkkf.run(own.scenario(), backend="mpi", **({{}} if MPI.COMM_WORLD.rank else objects))
if result:
    print(own.distance_from_filterpy(arrays, result), result.summary["neighbour_pairs"])
"""
    done = command(program=["-c", script], ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    distance, pairs = done.stdout.split()
    assert float(distance) < 1e-6 and pairs == "15"


def papers_arrays(on_links):
    network = load_network(None, None, None).network
    routing = network.routing.toarray()
    unit = np.eye(routing.shape[1]) if on_links else routing @ routing.T
    arrays = {"trend_noise": 0.01 * unit, "spatial_noise": unit, "initial_covariance": 100 * unit}
    return network, arrays | {"probe_noise_ms2": 0.01, "observation": routing if on_links else None}


@pytest.mark.parametrize("form", ["links", "paths"])
@pytest.mark.parametrize("labels", ["none", "names", "both"])
def test_the_papers_model_as_arrays_gives_the_scenarios_run(form, labels):
    network, arrays = papers_arrays(form == "links")
    if labels != "none":
        arrays["names"] = network.path_names
    if labels == "both":
        arrays["owners"] = [name.split("->")[0] for name in network.path_names]
    usual = distkkf.run(scenario(slots=4, model__form=form))
    given = distkkf.run(scenario(slots=4, delays__source="settings"), model=Model(**arrays))
    np.testing.assert_equal(without_times(given)[1:], without_times(usual)[1:])
    assert given.summary["nmspe"] == usual.summary["nmspe"]
    assert given.on_paths and given.summary["warnings"] == []


def test_a_models_paths_may_be_any_of_the_networks_in_any_order():
    graph, arrays = line(1, 2, 3), general_arrays() | {"owners": None, "unit": "ms"}
    size = 5
    names = ["c->a", "a->d", "b -> a", "a->b", "d->c"]
    arrays |= {"names": names, "observation": None, "mean_ms": 30, "probe_noise_ms2": 0.3}
    drawn = distkkf.run(scenario(), model=Model(**arrays), graph=graph)
    assert drawn.arrays["paths"].tolist() == ["c->a", "a->d", "b->a", "a->b", "d->c"]

    # Fewer paths, in another order: the coordinate that is left out still moves the others.
    kept = [3, 0, 4, 1]
    frame = pd.DataFrame(drawn.arrays["truth"][:, kept], columns=drawn.arrays["paths"][kept])
    result = distkkf.run(scenario(), model=Model(**arrays), graph=graph, delays=frame)
    assert distance_from_filterpy(arrays | {"observation": np.eye(size)[kept]}, result) < 1e-6


def test_values_on_paths_in_another_unit_are_not_delays():
    _, arrays = papers_arrays(on_links=True)
    result = distkkf.run(scenario(slots=2), model=Model(**arrays, unit="dB"))
    assert result.arrays["paths"][0] == simulate(slots=1).arrays["paths"][0]
    assert (result.on_paths, result.unit) == (False, "dB")
    assert "kriging" not in result.summary["nmspe"]


def test_a_graphs_own_nodes_serve_as_owners():
    graph = nx.grid_2d_graph(2, 3)
    model = Model(
        trend_noise=np.eye(6) + 1,
        initial_covariance=np.eye(6),
        probe_noise_ms2=1,
        owners=graph.nodes,
    )
    result = distkkf.run(scenario(), model=model, graph=graph)
    assert result.ok and result.summary["neighbour_pairs"] == 7
    assert result.arrays["paths"].tolist() == list("012345")


@pytest.mark.slow
def test_a_results_model_repeats_its_run_and_keeps_its_training_unscored(tmp_path):
    paths, delays = mesh_delays(50)
    settings = {"slots": 50, "consensus.protocol": "tree"}
    fitted = simulate(None, delays, paths, model__fit="auto", model__training_slots=30, **settings)
    again = distkkf.run(scenario(**settings), model=fitted.model, delays=delays)
    assert again.summary["training_slots"] == 30
    assert_array_equal(again.arrays["predicted"], fitted.arrays["predicted"])

    fitted.model.save(tmp_path / "m.npz")
    from_file = simulate(None, delays, paths, model__file=tmp_path / "m.npz", **settings)
    assert_array_equal(from_file.arrays["predicted"], fitted.arrays["predicted"])


@pytest.mark.slow
def test_a_stored_result_has_its_model(tmp_path):
    run(GENERAL).save(tmp_path)
    assert_array_equal(distkkf.load_result(tmp_path).model.transition, GENERAL["transition"])

    fitted = simulate(slots=24, model__fit="paper", model__training_slots=22)
    fitted.save(tmp_path, overwrite=True)
    assert not (tmp_path / "model.npz").exists()
    assert_array_equal(distkkf.load_result(tmp_path).model.trend_noise, fitted.model.trend_noise)

    simulate(line(1, 2)).save(tmp_path, overwrite=True)
    with pytest.raises(InputError, match=r"network\.topology came from Python"):
        _ = distkkf.load_result(tmp_path).model


def test_a_stored_scenario_asks_for_its_model_again(tmp_path):
    first = run(GENERAL)
    first.save(tmp_path)
    stored = distkkf.load_result(tmp_path)
    with pytest.raises(InputError, match="pass model="):
        distkkf.run(stored.scenario, graph=sensor_graph())
    again = distkkf.run(stored.scenario, graph=sensor_graph(), model=stored.model)
    assert_array_equal(again.arrays["predicted"], first.arrays["predicted"])


@pytest.mark.slow
def test_the_scenarios_own_model_can_be_drawn_from():
    summary = simulate(
        line(1, 2, 3), slots=300, delays__source="model", consensus__protocol="tree", model__m0=1e4
    ).summary
    assert 0.92 < summary["coverage_95"] < 0.98
    assert summary["nmspe"]["centralized"] < summary["nmspe"]["kriging"]


@pytest.mark.parametrize(
    "form", ["array", "named array", "frame", "nullable", "xarray", "dataset", "arrow", "file"]
)
def test_values_of_rows_are_read_by_name(form, tmp_path):
    truth = run(GENERAL, delays__gaps=0.2).arrays["truth"]
    frame = pd.DataFrame(truth, columns=GENERAL["names"]).iloc[:, ::-1]
    frame.rename_axis("slot").to_csv(tmp_path / "v.csv")
    given = {
        "array": {"delays": truth},
        "named array": {"delays": frame.to_numpy(), "paths": frame.columns},
        "frame": {"delays": frame},
        "nullable": {"delays": frame.astype("Float64")},
        "xarray": {"delays": xr.DataArray(frame, dims=("slot", "row"))},
        "dataset": {"delays": frame.to_xarray()},
        "arrow": {"delays": pa.Table.from_pandas(frame)},
        "file": {"delays": tmp_path / "v.csv"},
    }
    result = distkkf.run(scenario(), model=Model(**GENERAL), graph=sensor_graph(), **given[form])
    assert_array_equal(result.arrays["truth"], truth)
    assert result.summary["warnings"] == []


def test_an_xarray_of_delays_is_read_by_its_paths():
    delays = xr.DataArray([[10.0, 1.0]], dims=("slot", "path"), coords={"path": ["b->a", "a->b"]})
    result = distkkf.run(scenario(slots=1), graph=nx.Graph([("a", "b")]), delays=delays)
    read = dict(zip(result.arrays["paths"], result.arrays["truth"][0], strict=True))
    assert read == {"b->a": 10, "a->b": 1}


@pytest.mark.parametrize("columns", [["s0"], ["s0", "s1"]])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_a_line_of_empty_cells_is_a_lost_slot(columns, separator, tmp_path):
    values = [np.nan, 1, np.nan, np.nan, 4, np.nan]
    pd.DataFrame(dict.fromkeys(columns, values)).to_csv(
        tmp_path / "v.csv", sep=separator, index=False
    )
    result = run(tracking_arrays(), tmp_path / "v.csv", slots=6)
    assert_array_equal(result.arrays["truth"][:, 0], values)


def test_a_blank_line_among_the_values_is_pointed_out(tmp_path):
    (tmp_path / "v.csv").write_text("s0,s1\n1,2\n\n3,4\n\n")
    result = run(tracking_arrays(), tmp_path / "v.csv", slots=2)
    assert "v.csv, line 3: skipped 1 blank line" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    "times", [[0, 1, 2, 50], [0, 1, 3, 5], [0, 0, 1, 1], [3, 2, 1, 0]], ids=str
)
@pytest.mark.parametrize("as_dates", [False, True])
def test_a_frame_whose_index_is_not_one_slot_a_line_is_refused(times, as_dates):
    index = pd.to_datetime(times, unit="D") if as_dates else times
    with pytest.raises(InputError, match="its index is out of order or skips one"):
        run(tracking_arrays(), pd.DataFrame({"s0": [1.0, 2, 3, 4]}, index), slots=4)


def test_months_are_even_enough_to_be_slots():
    months = pd.date_range("2020-01-01", periods=4, freq="MS", tz="UTC")
    result = run(tracking_arrays(), pd.DataFrame({"s0": [1.0, 2, 3, 4]}, months), slots=4)
    assert result.arrays["truth"][:, 0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("payload", ["d", "coordinates"])
def test_sensors_that_see_nothing_predict_the_mean(payload):
    result = run(GENERAL | {"observation": np.zeros((14, 5))}, consensus__payload=payload, slots=2)
    assert result.ok
    assert_allclose(result.arrays["predicted"][-1, 0, [2, 13]], GENERAL["mean_ms"][[2, 13]])


def test_a_miss_on_values_that_have_grown_huge_says_so():
    result = run(GENERAL | {"transition": 1.5}, slots=70, consensus__protocol="tree")
    assert "as the values reach" in result.summary["failure"]


def test_a_miss_from_an_own_models_variances_names_its_arguments():
    arrays = GENERAL | {"initial_covariance": 1e10 * np.eye(5)}
    values = run(GENERAL).arrays["truth"]
    failure = run(arrays, values, consensus__protocol="tree").summary["failure"]
    assert "initial_covariance" in failure and "model.m0" not in failure


def test_reading_a_sensor_costs_bytes_only_if_told():
    assert run(GENERAL, slots=1).summary["traffic"]["probe_bytes"] == 0
    summary = run(GENERAL, slots=1, probing__bytes=168, probing__paths=3).summary
    assert summary["traffic"]["probe_bytes"] == 3 * 168
    assert summary["every_path_probe_bytes"] == 0  # two rows have no owner


def test_the_fit_command_refuses_own_rows(tmp_path, capsys):
    Model(**GENERAL).save(tmp_path / "m.npz")
    (tmp_path / "s.toml").write_text('[model]\nfile = "m.npz"')
    assert main(["fit", str(tmp_path / "s.toml"), "--out", str(tmp_path / "f.npz")]) == 2
    assert "rows of its own" in capsys.readouterr().err


def test_weights_on_an_overlay_are_not_ignored_in_silence():
    overlay = nx.Graph()
    overlay.add_weighted_edges_from((SENSORS[0], sensor, 0.5) for sensor in SENSORS[1:])
    objects = {"model": Model(**GENERAL), "graph": sensor_graph(), "neighbours": overlay}
    [warning] = distkkf.run(scenario(slots=1), **objects).summary["warnings"]
    assert "not its edges' 'weight'" in warning


def test_a_row_with_no_values_and_a_column_with_no_row_are_named():
    frame = pd.DataFrame({name: [1.0, -999.0] for name in [*GENERAL["names"][1:], "gauge O"]})
    result = run(GENERAL, frame, slots=2, delays__missing=[-999])
    ignored, empty = result.summary["warnings"][:2]
    assert "'gauge O'" in ignored and "'gauge 0'" in empty
    assert np.isnan(result.arrays["truth"][1]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot,s0,s1\n0,1,2\n2,1,2\n1,1,2\n", r"v.csv, line \d: each line must be the next slot"),
        ("slot,s0,s1\n0,1,2\n1,1,2\n2,1,2\n5,1,2\n", "v.csv, line 5: each line must be the next"),
        ("s0,s1\n1,2\n1,abc\n", "v.csv, line 3"),
        ("s0,s0\n1,2\n", "more than one column for 's0'"),
        ("a,b\n1,2\n", "names the model's rows, such as 's0'"),
    ],
)
def test_a_bad_file_of_values_is_refused(text, message, tmp_path):
    (tmp_path / "v.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        run(tracking_arrays(), slots=1, delays__file=tmp_path / "v.csv")


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"owners": ["s00", *GENERAL["owners"][1:]]}, {}, "owners: 's00'.*did you mean 's0'"),
        ({"owners": None, "probe_noise_ms2": 1}, {}, "owners: the row 'gauge 0' is no path"),
        ({"owners": None, "names": None, "probe_noise_ms2": 1}, {}, "14 rows, but .* 42 paths"),
        ({}, {"model.fit": "auto"}, "model.fit: the fits are for the delays of paths"),
        ({}, {"model.training": "agents"}, "model.training: "),
        ({}, {"output.baselines": ["vivaldi"]}, 'baselines: "vivaldi" needs paths'),
        ({}, {"output.baselines": ["wavelets"]}, "needs paths with routes"),
        ({}, {"delays.source": "settings"}, "delays.source: .* delays of paths"),
        ({}, {"network.routes": "routes.csv"}, "network.routes: .* no routes"),
        ({}, {"delays.unit": "s"}, "delays.unit: "),
        ({}, {"probing.meets_faults": True}, "probing.meets_faults: "),
        ({}, {"probing.paths": 13}, "probing.paths: 13 is more than the 12"),
        ({}, {"probing.policy": "fixed", "probing.fixed_paths": ["gauge 13"]}, "nobody measures"),
        ({}, {"delays": np.zeros((14, 12))}, "12 columns for 14 rows"),
        ({}, {"delays": np.ones((12, 14)), "delays.source": "model"}, "delays.source: "),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(change, settings, message):
    with pytest.raises(InputError, match=message):
        run(GENERAL | change, **settings)


def test_a_model_without_its_graph_says_so():
    with pytest.raises(InputError, match="no node of topozoo/Abilene; pass graph="):
        distkkf.run(scenario(), model=Model(**GENERAL))
    with pytest.raises(InputError, match=r"model: expected a distkkf\.Model"):
        distkkf.run(scenario(), model="m.npz")


def test_keys_that_the_model_replaces_are_not_ignored_in_silence():
    keys = {"gamma": 2, "eta": 2, "eta_path": 1, "m0": 2, "m0_path": 1, "sigma2": 2, "damping": 0.5}
    warnings = run(GENERAL, **{f"model.{key}": value for key, value in keys.items()}).summary
    assert {text.split()[0] for text in warnings["warnings"]} == {f"model.{key}" for key in keys}


@pytest.mark.slow
def test_neighbours_as_an_object_equal_their_file(tmp_path):
    pairs = [(SENSORS[0], sensor) for sensor in SENSORS[1:]]
    (tmp_path / "star.csv").write_text("source,target\n" + "\n".join(map(",".join, pairs)))
    expected = run(GENERAL, consensus__neighbours=str(tmp_path / "star.csv"))
    objects = {"model": Model(**GENERAL), "graph": sensor_graph()}
    for overlay in pairs, iter(pairs), nx.Graph(pairs), np.array(pairs):
        result = distkkf.run(scenario(), neighbours=overlay, **objects)
        np.testing.assert_equal(without_times(result)[1:], without_times(expected)[1:])

    for overlay, message in [
        ([*pairs, ("s0", "router")], "neighbours: 'router' is not an agent"),
        (pairs[1:], "neighbours: these neighbours do not connect"),
        ("ring", "goes in consensus.neighbours"),
        (np.ones((6, 6)), "is not a pair of agents"),
    ]:
        with pytest.raises(InputError, match=message):
            distkkf.run(scenario(), neighbours=overlay, **objects)
    fusion = distkkf.run(scenario(consensus__protocol="fusion"), neighbours=pairs, **objects)
    assert fusion.summary["warnings"] == ["neighbours= has no effect where all talk to a centre"]


def test_a_directed_overlay_is_one_way_only_if_the_run_is():
    ring = nx.cycle_graph(SENSORS, nx.DiGraph)
    objects = {"model": Model(**GENERAL), "graph": sensor_graph(), "neighbours": ring}
    keys = {"consensus.protocol": "push-sum", "slots": 1} | DATAGRAMS
    one_way = distkkf.run(
        scenario(consensus__directed=True, output__message_slots=[0], **keys), **objects
    )
    sent = one_way.to_pandas("messages")
    assert set(zip(sent["source"], sent["target"], strict=True)) == set(ring.edges)
    [warning] = distkkf.run(scenario(**keys), **objects).summary["warnings"]
    assert warning.startswith("neighbours")
