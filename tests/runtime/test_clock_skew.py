"""Slots that do not start together."""

import numpy as np
import pytest
from oracles import filterpy_predictions
from running import line, simulate

from distkkf.schemes.report import Status

SKEW = {"links.clock_skew_ms": 50}
VALUES = {"consensus.payload": "measurements"}
DATAGRAMS = VALUES | {"consensus.delivery": "datagram"}


def test_each_agent_starts_late_by_its_own_amount_and_early_messages_wait():
    settings = SKEW | VALUES | {"consensus.protocol": "flood", "probing.policy": "all"}
    result = simulate(line(0.01), output__message_slots=[0, 1], **settings)
    rows = result.arrays["messages"]
    first, second = (rows[rows["slot"] == slot] for slot in (0, 1))
    early_ms, late_ms = first["sent_ms"]
    assert 0 < early_ms < late_ms - 1 < 50
    assert first["arrived_ms"] == pytest.approx([late_ms, late_ms + 0.01], abs=0.002)
    assert second["sent_ms"].tolist() == [early_ms, late_ms]
    assert result.slots["agree_ms"][0] == pytest.approx(first["arrived_ms"][1])


@pytest.mark.parametrize(
    "faults", [{}, {"links.loss": 0.1}, {"scheme.deadline_ms": 120}], ids=["", "loss", "deadline"]
)
@pytest.mark.parametrize(
    "scheme",
    [
        {},
        {"consensus.asynchronous": True},
        {"consensus.protocol": "quiet-tree"} | VALUES,
        {"consensus.protocol": "flood"} | VALUES,
        {"consensus.interval_ms": 2} | DATAGRAMS,
        {"consensus.protocol": "push-sum", "consensus.finish": "decode"} | DATAGRAMS,
        {"scheme.name": "epidemic"},
    ],
    ids=lambda settings: " ".join(map(str, settings.values())),
)
@pytest.mark.slow
def test_no_unflagged_prediction_is_wrong(scheme, faults):
    arrays = simulate(slots=2, **SKEW | scheme | faults).arrays
    expected = filterpy_predictions(arrays["truth"], arrays["measured"])
    unflagged = arrays["status"] == Status.AGREED
    assert np.abs(arrays["predicted"] - expected[:, None])[unflagged].max(initial=0) < 1e-6
    assert unflagged.all() or "scheme.deadline_ms" in faults


@pytest.mark.slow
def test_a_quiet_tree_does_not_take_a_late_start_for_silence():
    calm = {"model.gamma": 0.001, "model.eta": 0.001, "consensus.step": 6.0, "slots": 15}
    tree, quiet = (
        simulate(consensus__protocol=name, consensus__payload="innovations", **SKEW | calm)
        for name in ("tree", "quiet-tree")
    )
    np.testing.assert_array_equal(quiet.arrays["predicted"], tree.arrays["predicted"])
    assert quiet.summary["traffic"]["messages"] < 0.7 * tree.summary["traffic"]["messages"]
