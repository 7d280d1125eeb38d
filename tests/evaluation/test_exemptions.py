"""A flag is excused only by a fault that could have caused it."""

import numpy as np
import pytest
from running import line, simulate

import distkkf

DATAGRAMS = {"consensus.delivery": "datagram", "consensus.payload": "measurements"}
TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
# Every answer takes 100 ms to work out, so these agents give each other up with no fault.
HASTY = TREE | {"consensus.retries": 1, "consensus.timeout_ms": 1, "links.compute_ms": 100}
CRASH = {"kind": "crash", "node": "d", "until_slot": 1}


@pytest.mark.parametrize(
    "fault", [{"scheme.deadline_ms": 50_000}, {"links.loss": 0.3}, {"faults": [CRASH]}]
)
@pytest.mark.parametrize("delivery", [{}, DATAGRAMS])
def test_no_fault_excuses_giving_up_at_max_rounds(delivery, fault):
    summary = simulate(line(1, 1, 1), consensus__max_rounds=2, **delivery, **fault).summary
    assert "in slot 0" in summary["failure"]
    assert "stopped short of the tolerance after 2 rounds" in summary["failure"]


HARMLESS = [
    {},
    {"scheme.deadline_ms": 900},
    {"faults": [{"kind": "slow", "node": "a", "delay_ms": 1e-3}]},
]


@pytest.mark.parametrize(
    ("stalls_in", "more", "ok"), [(0, {}, True), *((3, m, False) for m in HARMLESS)]
)
@pytest.mark.slow
def test_a_lost_datagram_excuses_its_own_slot_and_no_later_one(stalls_in, more, ok):
    class Stalls(distkkf.Scheme):
        promise, delivery = "exact", "datagram"

        class Node(distkkf.Node):
            def talk(self, mailbox):
                mailbox.send(mailbox.neighbours, b"")
                while (self.me, self.slot) == (0, stalls_in):
                    list(mailbox.drain())
                    yield distkkf.Wait.ANY
                return True

            def estimate(self, heard):
                return np.full(2, 0.0 if heard else 0.5)  # 0 is right, as every probe is lost

    distkkf.register_scheme("stalls", Stalls)
    cut = [{"kind": "cut", "link": ["a", "b"], "until_slot": 1}]
    delays = np.array([[np.nan] * 2] * 4 + [[1.0, 1.0]])
    result = simulate(
        line(1),
        delays,
        slots=4,
        scheme__name="stalls",
        **more | {"faults": cut + more.get("faults", [])},
    )
    assert result.slots["dropped"].tolist() == [2, 0, 0, 0]
    assert (result.summary["degraded"], result.ok) == (1, ok), result.summary["failure"]


@pytest.mark.parametrize(
    "elsewhere",
    [
        {"links.jitter_ms": 0.001},
        {"links.churn": 1e-9},
        {"links.reordering": 1e-9},
        {"scheme.deadline_ms": 50_000},
        {"faults": [{"kind": "slow", "node": "a", "delay_ms": 0.001}]},
    ],
    ids=str,
)
def test_a_fault_too_slight_to_part_agents_does_not_excuse_their_parting(elsewhere):
    result = simulate(line(1, 1, 1), links__duplication=1e-9, **HASTY, **elsewhere)
    assert "given up with no fault" in result.summary["failure"]
    assert result.summary["max_unflagged_deviation_ms"] > 1


def test_jitter_that_outlasts_the_timeout_does_excuse_it():
    settings = HASTY | {"links.compute_ms": 0, "links.jitter_ms": 6, "consensus.acknowledge": True}
    result = simulate(line(1, 1), slots=20, **settings)
    assert (result.ok, result.summary["traffic"]["dropped"]) == (True, 0)
    assert result.summary["degraded"] > 0


@pytest.mark.slow
def test_a_run_with_no_right_prediction_is_not_within_the_tolerance():
    result = simulate(scheme__name="epidemic", scheme__deadline_ms=3)
    assert (result.summary["exact_share"], result.summary["within_tolerance"]) == (0, False)
    assert result.summary["failure"].startswith("no prediction was within the tolerance")
