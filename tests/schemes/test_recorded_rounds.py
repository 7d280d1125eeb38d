"""What a protocol records of its rounds."""

import numpy as np
import pytest
from running import line, simulate

import distkkf
from distkkf.schemes.report import Prediction
from distkkf.schemes.round_log import RoundLog


class TwoSteps(distkkf.Protocol):
    """It records its own term, and then the sum, in one array that it changes."""

    promise = "exact"

    def run(self, task):
        mailbox = task.mailbox
        total = task.term.copy()
        task.record_round(total)
        mailbox.send(mailbox.neighbours, self.pack(task.term))
        for body in (yield distkkf.Wait.EACH):
            total += self.unpack(body, len(total))
        task.record_round(total)
        task.record("neighbours", len(mailbox.neighbours))
        return distkkf.Agreement(total, rounds=2)


class WrongShape(distkkf.Protocol):
    def run(self, task):
        task.record_round(task.term[1:])
        yield from ()


distkkf.register_protocol("two-steps", TwoSteps)
distkkf.register_protocol("wrong-shape", WrongShape)


@pytest.mark.parametrize("payload", ["d", "measurements", "innovations"])
@pytest.mark.slow
def test_a_protocol_records_rounds_and_measures_on_every_payload(payload):
    result = simulate(
        line(1, 2, 3),
        probing__paths=6,
        consensus__protocol="two-steps",
        consensus__neighbours="complete",
        consensus__payload=payload,
    )
    first, last = result.arrays["convergence"].T
    assert first.min() > 0.1
    np.testing.assert_allclose(last, result.arrays["deviation"][-1], rtol=1e-5, atol=1e-9)
    assert result.summary["metrics"]["neighbours"] == 3


def test_an_estimate_of_the_wrong_shape_is_refused():
    with pytest.raises(Exception, match=r"record_round takes .* \(6,\); it got ndarray .* \(5,\)"):
        simulate(line(1, 2), consensus__protocol="wrong-shape")


@pytest.mark.parametrize(
    "settings",
    [
        {"consensus__finish": "decode"},
        {"consensus__finish": "decode", "consensus__rounds": 2},
        {"consensus__asynchronous": True, "consensus__tolerance_ms": 0.01},
    ],
)
def test_the_last_round_is_what_the_agent_ends_with(settings):
    result = simulate(line(1, 2, 3, 4), probing__paths=8, **settings)
    arrays = result.arrays
    assert arrays["convergence_rounds"][-1] <= result.slots["rounds"][-1]
    ended_ms = arrays["deviation"][-1, arrays["convergence_agents"]]
    np.testing.assert_allclose(arrays["convergence"][:, -1], ended_ms, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("rounds", "kept"), [(6, [1, 2, 3, 4, 5, 6]), (7, [1, 2, 4, 6, 7]), (21, [1, 8, 16, 21])]
)
def test_a_long_talk_keeps_evenly_spaced_rounds(rounds, kept):
    log = RoundLog(most_rounds=6)
    for number in range(1, rounds + 1):
        log.add(Prediction(np.array([number])))
    assert {k: int(at.values[0]) for k, at in log.predictions().items()} == {k: k for k in kept}
