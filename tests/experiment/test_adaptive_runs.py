"""Adaptive probing and calibrated intervals, on the agents."""

import numpy as np
import pytest
from oracles import filterpy_predictions
from running import mesh_delays, run_in, simulate

import distkkf
from distkkf.estimation.monitoring.uncertainty import UNCERTAINTY_ROWS

TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
ADAPTIVE = TREE | {"probing.policy": "adaptive", "slots": 12}


@pytest.mark.parametrize("protocol", ["tree", "flood", "fusion"])
def test_agents_probe_their_budget_and_equal_filterpy_on_what_they_probed(protocol):
    result = simulate(**ADAPTIVE | {"consensus.protocol": protocol})
    expected = filterpy_predictions(result.arrays["truth"], result.arrays["measured"])
    assert np.abs(result.arrays["predicted"] - expected[:, None]).max() < 1e-6
    assert result.slots["measured"].tolist() == [30] * 12
    assert result.summary["traffic"]["control_bytes"] == 0


@pytest.mark.slow
def test_picks_follow_earlier_measured_values_and_no_others():
    paths, delays = mesh_delays(30)
    settings = ADAPTIVE | {"slots": 30, "probing.paths": 4}
    measured = simulate(None, delays, paths, **settings).arrays["measured"]
    unseen = np.where(measured, delays, delays + 500)
    assert (simulate(None, unseen, paths, **settings).arrays["measured"] == measured).all()

    troubled = measured[10].argmax()
    delays[10:, troubled] += 200 * (-1) ** np.arange(20)
    moved = simulate(None, delays, paths, **settings).arrays["measured"]
    assert (moved[:11] == measured[:11]).all()
    assert moved[11:, troubled].all()
    assert not measured[11:, troubled].all()


@pytest.mark.parametrize("payload", ["measurements", "innovations"])
@pytest.mark.slow
def test_an_agent_that_returns_gets_the_memory_and_its_bytes_are_counted(payload):
    crash = {"kind": "crash", "node": "Denver", "from_slot": 2, "until_slot": 6}
    settings = ADAPTIVE | {"faults": [crash], "consensus.payload": payload}
    adaptive = simulate(**settings)
    assert adaptive.ok
    assert adaptive.slots["measured"][7:].tolist() == [30] * 5
    greedy = simulate(**settings | {"probing.policy": "greedy"})
    more_bytes = adaptive.slots["control_bytes"][6] - greedy.slots["control_bytes"][6]
    assert more_bytes == pytest.approx(3 * 110 * 8, abs=200)


@pytest.mark.parametrize("policy", ["random", "adaptive"])
def test_agents_work_out_the_centralized_intervals_and_typical_delay(policy):
    settings = {"probing.policy": policy, "output.agent_intervals": True, "delays.gaps": 0.1}
    arrays = simulate(**ADAPTIVE | settings, consensus__share_steps=False).arrays
    central = np.stack([arrays[name] for name in UNCERTAINTY_ROWS], axis=1)
    assert np.abs(arrays["agent_intervals"] - central[:, None]).max() < 1e-6
    assert (arrays["high_95"] > arrays["high_50"]).all()


@pytest.mark.parametrize(
    "asked", [{"probing.policy": "adaptive"}, {"output.agent_intervals": True}]
)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"consensus.payload": "measurements"},
        {"consensus.protocol": "tree"},
        TREE | {"consensus.encoding": "float32"},
        {"scheme.name": "epidemic"},
        {"scheme.name": "local"},
    ],
)
def test_agents_that_do_not_hold_the_same_values_are_refused(asked, settings):
    with pytest.raises(distkkf.InputError, match="needs every agent to hold the same measured"):
        simulate(**asked | settings)


def test_adaptive_picks_cannot_be_planned():
    with pytest.raises(distkkf.InputError, match="cannot be planned"):
        simulate(**ADAPTIVE, probing__planned=True)


@pytest.mark.slow
def test_ranks_reach_the_picks_of_the_simulation(tmp_path):
    on_ranks, simulated = run_in(tmp_path, ranks=2, **ADAPTIVE), simulate(**ADAPTIVE)
    for name in "measured", "predicted":
        np.testing.assert_array_equal(on_ranks.arrays[name], simulated.arrays[name])
