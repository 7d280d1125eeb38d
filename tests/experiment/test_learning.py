"""Agents that train in the network, and fit again."""

import numpy as np
import pytest
from running import line, mesh_delays, run_in, simulate, write_wide

import distkkf
from distkkf.consensus.protocols.tree import Tree
from distkkf.estimation import training
from distkkf.estimation.filter.kalman import Filter
from distkkf.estimation.training import fit_paper
from distkkf.estimation.training.learning import Learning
from distkkf.estimation.training.schedule import FitSchedule
from distkkf.experiment.setup import Experiment, OwnData
from distkkf.report.accuracy import errors_chart
from distkkf.report.verdict import verdict
from distkkf.schemes.agreed_sum.learning import Refit
from distkkf.schemes.report import Status

GRAPH = line(1, 2, 1, 3)
BASE = {"slots": 48, "model.fit": "paper", "model.training_slots": 24, "model.training_paths": 12}
BASE |= {"probing.paths": 8, "delays.gaps": 0.1}
LEARNING = BASE | {"model.training": "agents", "model.refit_slots": 10}  # before 24, 34 and 44
TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
SUMS = {
    "tree": TREE,
    "admm on d": {},
    "flood": TREE | {"consensus.protocol": "flood", "probing.policy": "greedy"},
    "quiet-tree": {"consensus.protocol": "quiet-tree", "consensus.payload": "innovations"},
    "adaptive": TREE | {"probing.policy": "adaptive"},
    "auto": TREE | {"model.fit": "auto"},
    "refits alone": TREE | {"model.training": "central"},
}
WAYS = ["central", "agents"]
CRASH = {"kind": "crash", "node": "b", "from_slot": 32, "until_slot": 37}
SPLIT = {"kind": "partition", "nodes": ["d", "e"], "from_slot": 22, "until_slot": 27}


def by_hand(result, known_ms):
    """Predict each slot from the first fit on, by a fit on the 24 slots before the latest due."""
    network = Experiment(result.scenario, OwnData(GRAPH)).network
    taken_ms, predicted_ms = np.where(result.arrays["measured"], result.arrays["truth"], np.nan), []
    for slot in 24, 34, 44:
        training_ms = known_ms(taken_ms.copy(), slot)[slot - 24 : slot]
        kkf = Filter(fit_paper(training_ms, network.routing, sigma2=0.01, ends=network.ends))
        state = kkf.start()
        for at, values_ms in enumerate(known_ms(taken_ms.copy(), slot)[slot - 24 : slot + 10]):
            state = kkf.update(kkf.predict(state), np.arange(20), values_ms)
            predicted_ms += [kkf.delays_ms(state)] * (at >= 24)
    return np.array(predicted_ms)[:, None]


@pytest.mark.parametrize("name", ["tree", "admm on d", "refits alone"])
@pytest.mark.slow
def test_agents_predict_as_a_filter_that_is_fitted_to_the_latest_slots(name):
    result = simulate(GRAPH, **LEARNING | SUMS[name])
    apart_ms = result.arrays["predicted"][24:] - by_hand(result, lambda taken_ms, _: taken_ms)
    assert np.abs(apart_ms).max() < 1e-6
    assert result.summary["fit_slots"] == [24, 34, 44][name == "refits alone" :]
    assert (result.ok, result.summary["warnings"]) == (True, [])


@pytest.mark.slow
def test_training_in_the_network_ends_where_central_training_does_and_is_counted_apart():
    central = simulate(GRAPH, **BASE | TREE, output__forecast_slots=2)
    agents = simulate(GRAPH, **BASE | TREE, output__forecast_slots=2, model__training="agents")
    for key in "nmspe", "mae", "forecast_nmspe", "calibrated_95":
        assert agents.summary[key] == pytest.approx(central.summary[key])
    ours, theirs = agents.summary["traffic"], central.summary["traffic"]
    for key in "messages", "payload_bytes", "wire_bytes", "probe_bytes":
        assert ours[key] == theirs[key]
    # A slot has 8 messages, with a tag and a header, and each of 12 values reaches 4 agents. The
    # digests are one pass of 8 messages with 16 bytes each, and no model is sent.
    assert ours["training_bytes"] == 24 * (8 * 32 + 12 * 4 * 8) + 8 * (32 + 16)
    assert (theirs["training_bytes"], agents.summary["model_bytes"]) == (0, None)
    assert central.summary["model_bytes"] > 4 * 8 * 20 * 21 / 2
    assert np.isfinite(agents.slots["nmspe_distributed"]).all()
    assert (agents.arrays["status"] == Status.AGREED).all()


@pytest.mark.slow
def test_under_averaging_the_measurements_go_up_and_the_model_comes_down():
    central, agents = (simulate(GRAPH, **BASE, model__training=way) for way in WAYS)
    own_values = agents.arrays["measured"][:24].sum() * 16
    sent_bytes = agents.slots["training_bytes"][24]
    assert 0 < sent_bytes - central.summary["model_bytes"] < 3 * own_values
    assert not agents.slots["training_bytes"][25:].any()


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.slow
def test_agents_that_were_down_or_cut_off_at_a_fit_catch_up(name):
    result = simulate(GRAPH, **LEARNING | SUMS[name], links__loss=0.1, faults=[CRASH, SPLIT])
    summary, status = result.summary, result.arrays["status"]
    assert (summary["failure"], summary["within_tolerance"]) == (None, True)
    assert (status[24:27, 3:] == Status.MINORITY).all()
    assert (status[27:] != Status.AGREED).sum() == 5  # the slots in which b is down
    assert np.ptp(result.arrays["predicted"][37:], axis=1).max() < 1e-6
    assert result.slots["training_bytes"][[27, 37]].min() > 1000 or name == "refits alone"


@pytest.mark.slow
def test_what_a_crashed_agent_measured_under_averaging_is_lost_to_the_next_fits():
    def known_ms(taken_ms, slot):
        if slot > 32:
            taken_ms[:32, 4:8] = np.nan  # the paths of b
        return taken_ms

    result = simulate(GRAPH, **LEARNING, faults=[CRASH])
    assert np.nanmax(np.abs(result.arrays["predicted"][24:] - by_hand(result, known_ms))) < 1e-6


@pytest.mark.slow
def test_with_no_majority_nobody_fits_and_all_flag_until_there_is_one():
    down = [{"kind": "crash", "node": node, "from_slot": 23, "until_slot": 26} for node in "abc"]
    result = simulate(GRAPH, **LEARNING | TREE, faults=down)
    assert (result.arrays["status"][23:26] != Status.AGREED).all()
    assert np.flatnonzero(result.slots["training_bytes"]).tolist() == [26, 34, 44]
    assert result.ok


def test_an_agent_that_fits_another_model_is_noticed_and_all_go_on_with_one(monkeypatch):
    table_ms, fit, fitting = Learning.table_ms, Refit._fit, []

    def note(step, mailbox, *arguments):
        fitting[:] = [mailbox.me]
        return fit(step, mailbox, *arguments)

    def unlike(learning, *arguments):
        return table_ms(learning, *arguments) * (1 + 1e-13 * (fitting.pop() == 2 if fitting else 0))

    monkeypatch.setattr(Refit, "_fit", note)
    monkeypatch.setattr(Learning, "table_ms", unlike)
    result = simulate(GRAPH, **LEARNING | TREE)
    assert result.slots["training_bytes"][24] > 8 * 20 * 21 / 2
    assert np.ptp(result.arrays["predicted"], axis=1).max() == 0
    assert result.ok


def test_an_agent_that_kept_its_old_model_would_fail_the_run(monkeypatch):
    monkeypatch.setattr(Learning, "due", lambda self, slot: min(slot // 24, 1))
    assert not simulate(GRAPH, **LEARNING | TREE).ok


@pytest.mark.parametrize("name", ["tree", "admm on d"])
@pytest.mark.slow
def test_no_later_slot_and_no_unmeasured_value_reaches_a_fit(name):
    settings = LEARNING | SUMS[name] | {"delays.gaps": 0}
    first = simulate(GRAPH, **settings).arrays
    delays = np.where(first["measured"] & (first["slot"] < 38)[:, None], first["truth"], 999.0)
    second = simulate(GRAPH, delays, **settings).arrays
    for key in "predicted", "reference":
        np.testing.assert_array_equal(first[key][:38], second[key][:38])


@pytest.mark.parametrize("name", ["tree", "admm on d"])
@pytest.mark.slow
def test_mpi_fits_as_simpy_does_also_under_faults(name, tmp_path):
    file = write_wide(tmp_path / "delays.csv", *mesh_delays(48))
    settings = LEARNING | SUMS[name] | {"delays.file": file, "delays.gaps": 0, "links.loss": 0.1}
    crash = '[{kind="crash",node="b",from_slot=32,until_slot=37}]'
    on_mpi = run_in(tmp_path / "out", 2, **settings, faults=crash)
    simulated = simulate(**settings, faults=[CRASH])
    np.testing.assert_allclose(on_mpi.arrays["predicted"], simulated.arrays["predicted"], atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"scheme.name": "diffusion"}, "under diffusion the agents cannot fit a model, as they"),
        (TREE | {"consensus.protocol": "admm", "consensus.delivery": "datagram"}, "on datagrams"),
        ({"consensus.finish": "decode", "consensus.rounds": 2}, "a filter of its own"),
        ({"model.fit": "none"}, "agents need a method to fit by"),
        ({"model.training_slots": 5}, "a fit needs at least 20"),
        (TREE | {"output.agent_intervals": True}, "cannot calibrate"),
    ],
)
def test_what_cannot_learn_is_refused_with_the_reason(settings, reason):
    with pytest.raises(distkkf.InputError, match=reason):
        simulate(GRAPH, **LEARNING | settings)


def test_agents_with_too_few_slots_keep_their_model_and_say_so():
    delays = np.random.default_rng(1).uniform(1, 9, (48, 20))
    delays[26:40] = np.nan
    result = simulate(GRAPH, delays, **LEARNING | TREE | {"delays.gaps": 0})
    assert result.ok
    assert "in 2 of 48 slots, the agents held too few slots" in result.summary["warnings"][-1]


@pytest.mark.parametrize("name", ["tree", "admm on d"])
@pytest.mark.slow
def test_agents_can_go_from_the_untrained_model_to_a_structured_one(name, monkeypatch):
    monkeypatch.setattr(training, "MOST_DENSE_PATHS", 10)
    settings = BASE | SUMS[name] | {"model.fit": "auto", "slots": 28}
    central, agents = (simulate(GRAPH, **settings, model__training=way) for way in WAYS)
    assert "The model is structured" in str(agents.summary["notes"])
    np.testing.assert_allclose(*(r.arrays["predicted"][24:] for r in (central, agents)), atol=1e-6)


@pytest.mark.slow
def test_a_users_protocol_can_learn_and_nothing_leaks():
    class Mine(Tree):
        pass

    distkkf.register_protocol("mine", Mine)
    mine = simulate(GRAPH, **LEARNING | TREE | {"consensus.protocol": "mine"})
    tree = simulate(GRAPH, **LEARNING | TREE)
    np.testing.assert_array_equal(mine.arrays["predicted"], tree.arrays["predicted"])
    assert mine.summary["warnings"] == []


@pytest.mark.parametrize("name", ["tree", "admm on d"])
@pytest.mark.slow
def test_nothing_leaks_at_a_fit(name):
    settings = LEARNING | SUMS[name] | {"model.training": "central", "model.refit_slots": 2}
    result = simulate(GRAPH, **settings | {"slots": 28, "scheme.check_leaks": True})
    assert (result.ok, result.summary["warnings"]) == (True, [])


@pytest.mark.slow
def test_the_report_marks_the_fits_and_says_what_training_costs():
    agents, central = (
        simulate(GRAPH, **LEARNING | TREE | {"model.training": way}) for way in WAYS[::-1]
    )
    [axes] = errors_chart(agents).figure.axes
    assert [ends[0, 0] for ends in axes.collections[0].get_segments()] == [24, 34, 44]
    assert axes.lines[0].get_xdata()[0] == 0
    assert dict(verdict(agents))["Training"].startswith("3 fits by the agents, for 16.5 kB")
    assert "sending its model would take" in dict(verdict(central))["Training"]


def test_the_schedule_by_hand():
    assert list(FitSchedule(100).fits(0, 999)) == [100]
    assert list(FitSchedule(100, 30).fits(100, 190)) == [130, 160]
    assert list(FitSchedule(100, 50, (20, 90, 200)).fits(0, 201)) == [20, 70, 90, 100, 150, 200]


@pytest.mark.slow
def test_one_agent_with_too_few_slots_does_not_keep_the_others_from_a_refit():
    crash = {"kind": "crash", "node": next(iter(GRAPH)), "from_slot": 35, "until_slot": 37}
    result = simulate(GRAPH, faults=[crash], **LEARNING | TREE)
    assert result.ok
    assert result.summary["warnings"] == []
