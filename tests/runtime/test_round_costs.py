"""convergence.csv: each round's bytes, time and deviation, against independent accounts."""

import csv

import numpy as np
import pytest
from running import command, flags, line, run_in, simulate

import distkkf

# The line of test_by_hand.py: a byte takes 0.008 ms, and a packet has a header of 28.
LINE = {
    "slots": 2,
    "links.bandwidth_mbps": 1,
    "probing.policy": "fixed",
    "probing.fixed_paths": ["a->c", "b->a", "c->a"],
    "consensus.payload": "measurements",
    "consensus.rounds": 5,
    "output.convergence_slots": [1],
}
CRASH = {"kind": "crash", "node": "Denver", "from_slot": 1, "after_messages": 30}


def by_round(result, name):
    """Rounds × agents."""
    return result.arrays["convergence_table"][name].reshape(-1, len(result.arrays["agents"]))


def test_bytes_and_times_by_hand(tmp_path):
    result = simulate(line(2, 3), **LINE)
    # To each neighbour go a roll call of 36 wire bytes, and then 56 a round.
    assert by_round(result, "wire_bytes").tolist() == [
        [degree * (36 + 56 * k) for degree in (1, 2, 1)] for k in range(1, 6)
    ]
    call_ms, round_ms = 36 * 0.008, 56 * 0.008
    b_begins_ms = 3 + call_ms  # once it has heard from c
    # b's first values wait behind its answer to the roll call.
    ended_ms = np.array([2, 3 + 3, 3]) + b_begins_ms + call_ms + round_ms
    expected_ms = [ended_ms]
    for _ in range(4):
        a, b, c = expected_ms[-1]
        from_others = round_ms + np.array([b + 2, max(a + 2, c + 3), b + 3])
        expected_ms.append(np.maximum(expected_ms[-1], from_others))
    np.testing.assert_allclose(by_round(result, "time_ms"), expected_ms, atol=1e-9)

    result.save(tmp_path)
    header, first, *_ = csv.reader((tmp_path / "convergence.csv").read_text().splitlines())
    assert header == ["slot", "round", "agent", "deviation_ms", "wire_bytes", "time_ms"]
    assert (first[:3], first[4]) == (["1", "1", "a"], "92")


class Growing(distkkf.Scheme):
    """In round k it sends 100 k bytes. Agent i stops recording after round i + 2."""

    class Node(distkkf.Node):
        def talk(self, mailbox):
            for k in range(1, 6):
                mailbox.send(mailbox.neighbours, bytes(100 * k))
                yield distkkf.Wait.EACH
                if k <= self.me + 2:
                    self.record_round(np.zeros(self.model.paths))

        def estimate(self, heard):
            return self.update_alone()


distkkf.register_scheme("growing", Growing)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "links",
    [{}, {"loss": 0.3}, {"duplication": 0.3, "reordering": 0.3}, {"clock_skew_ms": 20}],
    ids=str,
)
@pytest.mark.slow
def test_a_round_has_all_that_the_log_shows_before_the_next_rounds_values(links, seed):
    output = {"convergence_slots": [1], "message_slots": [1], "report": False}
    result = simulate(
        line(2, 30, 1), slots=2, seed=seed, scheme__name="growing", links=links, output=output
    )
    rows, messages = result.arrays["convergence_table"], result.arrays["messages"]
    assert np.bincount(rows["agent"]).tolist() == [2, 3, 4, 5]
    for row in rows[rows["round"] < 5]:
        own = messages[messages["source"] == row["agent"]]
        next_round = np.argmax(own["payload_bytes"] // 100 == row["round"] + 1)
        assert row["wire_bytes"] == (own["payload_bytes"][:next_round] + 28).sum()
        assert row["time_ms"] == pytest.approx(own["sent_ms"][next_round])

    # In the curve, an agent that has stopped keeps its last values.
    first_agent = rows["wire_bytes"][rows["agent"] == 0]
    assert result.arrays["convergence_wire_bytes"][0].tolist() == [*first_agent[[0, 1, 1, 1, 1]]]


@pytest.mark.slow
def test_a_talk_that_starts_again_counts_its_rounds_anew_and_keeps_its_costs():
    settings = {"slots": 2, "consensus.rounds": 12, "output.convergence_slots": [0, 1]}
    result = simulate(**settings, faults=[CRASH])
    rows = result.arrays["convergence_table"]
    calm, crashed = (rows[rows["slot"] == slot] for slot in (0, 1))
    assert crashed["round"].tolist() == np.repeat(np.arange(1, 13), 10).tolist()
    assert "Denver" not in result.arrays["agents"][crashed["agent"]]
    assert crashed["time_ms"].min() > calm["time_ms"].max()  # they waited for a timeout
    last = crashed[crashed["round"] == 12]
    sent_bytes = result.arrays["agent_traffic"][1, last["agent"], 2]
    assert (last["wire_bytes"] <= sent_bytes).all()
    assert (last["wire_bytes"] > 0.9 * sent_bytes).all()
    ended_ms = result.arrays["deviation"][1, last["agent"]]
    np.testing.assert_allclose(last["deviation_ms"], ended_ms, rtol=1e-5)


@pytest.mark.slow
def test_the_deviations_are_those_of_admm_written_out():
    rho, alpha, rounds = 0.7, 0.8, 6
    consensus = {"rho": rho, "relaxation": alpha, "rounds": rounds, "payload": "measurements"}
    result = simulate(
        line(1, 2, 3),
        slots=1,
        probing__paths=5,
        consensus=consensus | {"warm_start": False},
        output__convergence_slots=[0],
    )
    arrays = result.arrays
    measured = arrays["measured"][0]
    y = arrays["truth"][0, measured]

    def reference_ms(values_ms):
        delays_ms = arrays["truth"].copy()
        delays_ms[0, measured] = values_ms
        again = simulate(
            line(1, 2, 3),
            delays_ms,
            arrays["paths"].tolist(),
            slots=1,
            probing__paths=5,
            scheme__name="local",
        )
        assert (again.arrays["measured"][0] == measured).all()
        return again.arrays["reference"][0, ~measured]

    # The prediction is affine in the measurements.
    gain = np.array([reference_ms(y + unit) - reference_ms(y) for unit in np.eye(5)])
    owners = np.array(["abcd".index(path[0]) for path in arrays["paths"][measured]])
    u = 4 * y * (owners == np.arange(4)[:, None])
    adjacency = np.eye(4, k=1) + np.eye(4, k=-1)
    degree = adjacency.sum(axis=1, keepdims=True)
    x, multiplier, z = u, 0, rho * degree * u
    expected_ms = []
    for _ in range(rounds):
        multiplier = multiplier + alpha * rho * (degree * x - adjacency @ x)
        z = (1 - 2 * alpha) * z + alpha * rho * (degree * x + adjacency @ x)
        x = (u - multiplier + z) / (1 + rho * degree)
        expected_ms.append(np.abs((x - y) @ gain).max(axis=1))
    np.testing.assert_allclose(by_round(result, "deviation_ms"), expected_ms, rtol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"consensus__asynchronous": True, "consensus__tolerance_ms": 0.01},
        {"consensus__delivery": "datagram", "links__loss": 0.2, "consensus__tolerance_ms": 0.01},
        {"consensus__delivery": "datagram", "consensus__protocol": "push-sum"},
    ],
)
def test_agents_at_their_own_pace_each_end_where_the_run_found_them(settings):
    result = simulate(
        line(1, 9, 2, 20),
        slots=1,
        probing__paths=6,
        consensus__payload="measurements",
        output__convergence_slots=[0],
        **settings,
    )
    rows = result.arrays["convergence_table"]
    assert rows["round"].max() == result.slots["rounds"][0]
    for agent, ended_ms in enumerate(result.arrays["deviation"][0]):
        own = rows[rows["agent"] == agent]
        assert own["round"].tolist() == list(range(1, len(own) + 1))
        assert (np.diff(own["wire_bytes"]) > 0).all() and (np.diff(own["time_ms"]) >= 0).all()
        assert own["deviation_ms"][-1] == pytest.approx(ended_ms, rel=1e-5)
        assert own["deviation_ms"][0] > 100 * ended_ms


def test_tracing_changes_nothing_else():
    plain, traced = (
        simulate(line(1, 2, 3), links__loss=0.1, output__convergence_slots=slots)
        for slots in ([], [0, 1, 2, 3, 4])
    )
    np.testing.assert_equal(traced.slots, plain.slots)
    np.testing.assert_equal(traced.arrays["predicted"], plain.arrays["predicted"])


def test_a_slot_that_gives_no_rows_gets_a_warning():
    result = simulate(line(1, 2), consensus__protocol="tree", output__convergence_slots=[2, 5])
    outside, empty = result.summary["warnings"]
    assert outside == "output.convergence_slots: agents run in slots 0 to 4, not in 5"
    assert empty.startswith("output.convergence_slots: no agent ended slot 2 with rounds")
    assert len(result.arrays["convergence_table"]) == 0


@pytest.mark.parametrize("backend", ["mpi", "udp"])
@pytest.mark.slow
def test_other_backends_give_the_same_rows_on_the_wall_clock(backend, tmp_path):
    settings = {"slots": 2, "consensus.rounds": 6, "output.convergence_slots": "[1]"}
    settings |= {"consensus.acknowledge": "false", "output.report": "false"}
    done = command("run", "--out", tmp_path / "a", "--backend", backend, *flags(settings), ranks=2)
    assert done.returncode == 0, done.stderr
    real, simulated = distkkf.load_result(tmp_path / "a"), run_in(tmp_path / "b", **settings)
    for name in "round", "agent", "wire_bytes", "deviation_ms":
        np.testing.assert_allclose(by_round(real, name), by_round(simulated, name), rtol=1e-5)
    times_ms = by_round(real, "time_ms")
    assert (np.diff(times_ms, axis=0) >= 0).all()
    assert 0 < times_ms.max() <= real.slots["agree_ms"][1]
