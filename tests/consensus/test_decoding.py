"""Averaging that decodes the sum from its first rounds."""

import numpy as np
import pytest
from running import data_set, distances_ms, line, run_in, simulate

import distkkf
from distkkf.consensus import decoding
from distkkf.transport.mailbox import Mailbox

DECODE = {"consensus.finish": "decode"}


@pytest.mark.parametrize("payload", ["d", "measurements"])
@pytest.mark.parametrize("protocol", ["admm", "gossip", "chebyshev"])
def test_it_is_exact_in_as_many_rounds_as_abilene_is_wide(protocol, payload):
    settings = {"consensus.protocol": protocol, "consensus.payload": payload, "delays.gaps": 0.2}
    result = simulate(**settings | DECODE)
    assert (result.summary["within_tolerance"], result.summary["warnings"]) == (True, [])
    assert distances_ms(result).max() <= 1e-9
    assert result.slots["rounds"].tolist() == [5] * 5


@pytest.mark.parametrize(
    "topology", ["sndlib/geant", pytest.param("sndlib/germany50", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_it_takes_at_most_half_the_rounds(topology):
    plain, decoded = (
        simulate(network__topology=topology, slots=2, **more) for more in ({}, DECODE)
    )
    assert distances_ms(decoded).max() <= 1e-6
    assert 2 * decoded.summary["rounds_mean"] <= plain.summary["rounds_mean"]


def test_the_messages_are_admms_own(monkeypatch):
    sent, send = [], Mailbox.send

    def note(mailbox, peers, body, control=False):
        if mailbox.me == 3 and not control:
            sent.append(np.frombuffer(body))
        send(mailbox, peers, body, control)

    monkeypatch.setattr(Mailbox, "send", note)
    simulate(slots=1, **DECODE)
    simulate(slots=1, consensus__rounds=5)
    np.testing.assert_allclose(sent[:5], sent[5:], atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"consensus.encoding": "delta8"}, "delta8 rounds too much"),
        ({"consensus.max_rounds": 3}, "a limit on the rounds"),
        ({"consensus.tolerance_ms": 1e-12}, "rounding"),
        ({"network.topology": "generated/ring/13"}, "more than 12 agents"),
    ],
)
def test_where_it_cannot_work_agents_go_on_as_without_it_and_say_so(settings, cause, monkeypatch):
    monkeypatch.setattr(decoding, "MOST_AGENTS", 12)
    plain, result = (simulate(slots=2, **settings | more) for more in ({}, DECODE))
    np.testing.assert_array_equal(result.arrays["predicted"], plain.arrays["predicted"])
    warning = result.summary["warnings"][-1]
    assert "in 2 of 2 slots, the agents averaged without decoding" in warning
    assert cause in warning


@pytest.mark.parametrize("rounds", [1, 2, 3, 5])
@pytest.mark.parametrize(
    ("payload", "model"), [("measurements", {}), ("d", {"model.eta_path": 0.1})]
)
@pytest.mark.slow
def test_with_too_few_rounds_an_agent_filters_all_that_can_have_reached_it(payload, model, rounds):
    delays = simulate(delays__gaps=0.2).arrays["truth"]
    delays[2] = np.nan
    settings = model | {"delays": delays, "network.topology": "topozoo/Abilene"}
    decoded = simulate(consensus__rounds=rounds, consensus__payload=payload, **DECODE | settings)
    near = simulate(scheme={"name": "neighbours", "options": {"hops": rounds}}, **settings)
    np.testing.assert_allclose(decoded.arrays["predicted"], near.arrays["predicted"], atol=1e-6)


@pytest.mark.slow
def test_where_d_hides_some_measurements_the_error_still_falls_with_the_rounds():
    runs = [
        simulate(slots=25, consensus__rounds=k, probing__paths=40, **DECODE) for k in (1, 2, 3, 5)
    ]
    errors = [run.summary["nmspe"]["distributed"] for run in runs]
    local = simulate(slots=25, scheme__name="local", probing__paths=40).summary["nmspe"]
    assert local["distributed"] > errors[0] > errors[1] > errors[2] > errors[3]
    assert distances_ms(runs[-1]).max() <= 1e-6


@pytest.mark.slow
def test_faults():
    faults = [{"kind": "crash", "node": "Denver", "from_slot": 1, "until_slot": 3}]
    assert np.nanmax(distances_ms(simulate(faults=faults, links__loss=0.2, **DECODE))) <= 1e-6
    assert simulate(faults=faults, consensus__rounds=2, **DECODE).ok
    assert simulate(line(1), faults=[faults[0] | {"node": "a"}], consensus__rounds=2, **DECODE).ok


def test_what_has_no_rounds_cannot_be_decoded():
    assert (
        "finish has no effect"
        in simulate(consensus__protocol="tree", **DECODE).summary["warnings"][0]
    )
    with pytest.raises(distkkf.InputError, match="needs rounds"):
        simulate(consensus__asynchronous=True, **DECODE)


@pytest.mark.slow
def test_internet2_on_mpi_takes_an_eighth_of_the_payload(data_folder, tmp_path):
    settings = data_set(data_folder, "internet2") | {"slots": 30}
    plain, decoded = simulate(**settings), run_in(tmp_path, 2, **settings | DECODE)
    assert distances_ms(decoded).max() <= 1e-6
    assert decoded.slots["rounds"].max() <= 5
    assert 8 * decoded.slots["payload_bytes"].sum() <= plain.slots["payload_bytes"].sum()
