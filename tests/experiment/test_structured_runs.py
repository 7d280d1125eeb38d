"""Agents on a structured model. Most tests lower the dense limit, to keep the mesh small."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from running import mesh_delays, run_in, simulate, write_wide

import distkkf
from distkkf.cli import common, main
from distkkf.estimation import training
from distkkf.experiment import memory, setup
from distkkf.experiment.prepare import prepare

PATHS, DELAYS_MS = mesh_delays(26, "abcde")
FIT = {"model.fit": "auto", "model.training_slots": 20, "slots": 26}
CRASH = [{"kind": "crash", "node": "b", "from_slot": 21, "until_slot": 23}]


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(training, "MOST_DENSE_PATHS", 10)


def run(**settings):
    return simulate(delays=DELAYS_MS, paths=PATHS, **FIT | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"consensus.protocol": "tree", "probing.paths": 15},
        {"consensus.protocol": "admm", "output.forecast_slots": 2},
        {"consensus.protocol": "admm", "consensus.payload": "measurements"},
        {"consensus.protocol": "admm", "consensus.finish": "decode"},
        {"consensus.protocol": "tree", "consensus.payload": "innovations", "faults": CRASH},
        {"consensus.protocol": "tree", "faults": CRASH, "probing.policy": "greedy"},
        {"consensus.protocol": "flood", "probing.policy": "greedy-nodes"},
    ],
    ids=lambda settings: " ".join(value for value in settings.values() if isinstance(value, str)),
)
@pytest.mark.slow
def test_agents_equal_the_reference(settings, low_limit):
    result = run(**settings)
    assert result.summary["filter_size"] == 2 * (20 + 11)
    assert result.ok
    assert result.summary["within_tolerance"]


@pytest.mark.parametrize(
    "name", ["local", "neighbours", "periodic", "diffusion", "kalman-consensus"]
)
@pytest.mark.slow
def test_other_schemes_come_near(name, low_limit):
    errors_ms2 = run(**{"scheme.name": name}).summary["nmspe"]
    assert errors_ms2["distributed"] < 1.2 * errors_ms2["centralized"] < errors_ms2["last_value"]


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"scheme.name": "information-consensus"}, "scheme.name"),
        ({"consensus.finish": "decode", "consensus.rounds": 2}, "consensus.rounds"),
    ],
)
def test_what_needs_a_dense_model_is_refused_before_the_fit(settings, key, low_limit, monkeypatch):
    monkeypatch.setattr(setup, "fit_auto", None)
    with pytest.raises(distkkf.InputError, match=f"{key}: .*structured model"):
        run(**settings)


def test_memory_is_not_reckoned_as_if_the_model_were_dense(monkeypatch):
    settings = {"network.topology": "gabriel/100/0", "probing.paths": 1000} | FIT
    scenario = distkkf.load_scenario(None, settings | {"consensus.protocol": "tree"})
    monkeypatch.setattr(memory, "free_on_host_bytes", lambda: 1e9)
    prepare(scenario)
    monkeypatch.setattr(memory, "free_on_host_bytes", lambda: 1e8)
    with pytest.raises(distkkf.InputError, match="GB of memory"):
        prepare(scenario)


@pytest.mark.parametrize("command", ["fit", "run"])
def test_commands_show_the_fits_progress(command, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(common, "_SECONDS_BETWEEN_LINES", -1)
    delays = write_wide(tmp_path / "delays.csv", *mesh_delays(40, "abc"))
    assert main([command, delays, "--out", str(tmp_path / "out"), "--set=output.report=false"]) == 0
    lines = [line.split() for line in capsys.readouterr().err.splitlines() if "of the fit" in line]
    assert lines[0][0] == "2"
    assert int(lines[-1][2]) / 2 < int(lines[-1][0]) < int(lines[-1][2])


@pytest.mark.slow
def test_a_stored_model_of_33_hosts_gives_on_mpi_what_a_fit_gives_on_simpy(tmp_path):
    delays = write_wide(tmp_path / "delays.csv", *mesh_delays(43, [f"h{k}" for k in range(33)]))
    model = str(tmp_path / "model.npz")
    assert main(["fit", delays, "--out", model, "--set", "model.training_slots=40"]) == 0
    settings = {"delays.file": delays, "slots": 43, "consensus.protocol": "tree"}
    fitted = simulate(**settings, model__fit="auto", model__training_slots=40)
    stored = run_in(tmp_path / "out", ranks=2, **settings, model__file=model)
    assert np.load(model)["format"] == 2
    assert_allclose(stored.arrays["predicted"][40:], fitted.arrays["predicted"][40:], atol=1e-6)
    with pytest.raises(distkkf.InputError, match="structured model"):
        simulate(**settings, model__file=model, scheme__name="information-consensus")
