"""Agents under faults, on Abilene."""

from random import Random

import campaign
import numpy as np
import pytest
from oracles import filterpy_predictions
from running import PROTOCOLS, distances_ms, line, simulate

import distkkf
from distkkf.runtime.links.lane import Lane
from distkkf.runtime.links.loss import Loss
from distkkf.schemes.report import Status

WEST = ["Seattle", "Sunnyvale", "Los Angeles"]


def crash(node, from_slot, **rest):
    return {"kind": "crash", "node": node, "from_slot": from_slot, **rest}


def among(result, names):
    return np.isin(result.arrays["agents"], names)


def assert_filter_on(result, counted, agents, slots=slice(None)):
    expected = filterpy_predictions(result.arrays["truth"], counted)
    apart_ms = (result.arrays["predicted"] - expected[:, None])[slots][:, agents]
    assert np.abs(apart_ms).max() <= 1e-6


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("encoding", ["float64", "float32", "delta8"])
@pytest.mark.slow
def test_admm_converges_under_heavy_loss(encoding, asynchronous):
    result = simulate(
        slots=2, links__loss=0.3, consensus__encoding=encoding, consensus__asynchronous=asynchronous
    )
    traffic = result.summary["traffic"]
    assert traffic["dropped"] / traffic["messages"] == pytest.approx(0.3, abs=0.02)
    assert result.summary["availability"] == 1
    assert_filter_on(result, result.arrays["measured"], slice(None))


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_every_protocol_survives_a_hostile_link(protocol):
    links = {"loss": 0.1, "burst_messages": 4, "duplication": 0.2, "reordering": 0.3}
    result = simulate(slots=2, consensus__protocol=protocol, links=links)
    assert result.summary["availability"] == 1
    assert distances_ms(result).max() <= 1e-6


@pytest.mark.slow
def test_full_queues_drop_messages():
    settings = {"links.bandwidth_mbps": 1, "consensus.protocol": "flood"}
    tight, roomy = (simulate(links__queue_bytes=size, **settings) for size in (1000, 10**6))
    assert tight.summary["traffic"]["dropped"] > roomy.summary["traffic"]["dropped"] == 0
    assert distances_ms(tight).max() <= 1e-6


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_survivors_go_on_and_a_returning_agent_catches_up(protocol):
    faults = [crash("Denver", 2, until_slot=4)]
    result = simulate(slots=6, faults=faults, consensus__protocol=protocol)
    denver, measured = among(result, ["Denver"]), result.arrays["measured"]
    own_paths = np.char.startswith(result.arrays["paths"], "Denver->")
    assert not measured[2:4, own_paths].any()
    assert np.isnan(result.arrays["predicted"][2:4, denver]).all()
    assert_filter_on(result, measured, ~denver)
    assert_filter_on(result, measured, denver, slice(4, None))
    assert result.summary["degraded"] == 0


def test_the_state_that_a_returning_agent_gets_is_counted():
    result = simulate(faults=[crash("Denver", 1, until_slot=3)], consensus__protocol="tree")
    state_bytes = 8 * (28 + 28 * 29 // 2)
    assert result.slots["control_bytes"][3] - result.slots["control_bytes"][4] >= state_bytes


@pytest.mark.parametrize("after_messages", [0, 1, 3, 7, 12, 40, 10**6])
@pytest.mark.parametrize("protocol", ["admm", "tree", "flood"])
@pytest.mark.slow
def test_a_crash_in_mid_consensus_counts_all_of_the_agents_values_or_none(protocol, after_messages):
    faults = [crash("Kansas City", 1, after_messages=after_messages)]
    result = simulate(slots=3, faults=faults, consensus__protocol=protocol)
    measured, counted = result.arrays["measured"][1], result.arrays["counted"][1]
    own_paths = np.char.startswith(result.arrays["paths"], "Kansas City->")
    assert counted.tolist() in (measured.tolist(), (measured & ~own_paths).tolist())
    assert_filter_on(result, result.arrays["counted"], ~among(result, ["Kansas City"]))


def test_the_router_of_a_crashed_agent_still_forwards():
    result = simulate(line(1, 1, 1, 1), faults=[crash("c", 1)])
    assert (result.arrays["status"][:, ~among(result, ["c"])] == Status.AGREED).all()
    assert np.nanmax(distances_ms(result)) <= 1e-6


@pytest.mark.slow
def test_a_cut_link_is_routed_around():
    result = simulate(faults=[{"kind": "cut", "link": ["Denver", "Kansas City"], "from_slot": 2}])
    nodes = result.arrays["nodes"][result.arrays["links"]]
    [link] = np.flatnonzero(np.isin(nodes, ["Denver", "Kansas City"]).all(axis=1))
    assert (result.arrays["link_traffic"][:, link] > 0).tolist() == [True, True] + [False] * 3
    assert (result.slots["dropped"] > 0).tolist() == [False, False, True, False, False]
    assert distances_ms(result).max() <= 1e-6


@pytest.mark.parametrize("protocol", ["admm", "tree", "flood"])
@pytest.mark.slow
def test_each_side_of_a_partition_goes_on_and_the_larger_prevails(protocol):
    faults = [{"kind": "partition", "nodes": WEST, "from_slot": 2, "until_slot": 4}]
    result = simulate(slots=6, faults=faults, consensus__protocol=protocol)
    west = among(result, WEST)
    western_paths = np.isin([path.split("->")[0] for path in result.arrays["paths"]], WEST)
    of_west, of_east = result.arrays["measured"].copy(), result.arrays["measured"].copy()
    of_west[2:4] &= western_paths
    of_east[2:4] &= ~western_paths
    assert_filter_on(result, of_east, ~west)
    assert_filter_on(result, of_west, west, slice(2, 4))
    assert_filter_on(result, of_east, west, slice(4, None))
    assert (result.arrays["status"][2:4, west] == Status.MINORITY).all()
    assert result.summary["degraded"] == 6
    assert result.ok
    assert result.summary["max_deviation_ms"] > 0.01


@pytest.mark.slow
def test_a_wrong_prediction_that_is_not_flagged_fails_the_run():
    class Hasty(distkkf.Protocol):
        def run(self, task):
            yield from ()
            return distkkf.Agreement(task.term, rounds=0)

    distkkf.register_protocol("hasty", Hasty)
    assert not simulate(consensus__protocol="hasty", links__loss=0.1).ok
    minorities = [{"kind": "partition", "nodes": ["a", "b"]}]
    assert not simulate(line(1, 1, 1), consensus__protocol="hasty", faults=minorities).ok


def test_a_fault_that_never_strikes_has_no_effect_but_a_warning():
    quiet = {"consensus.protocol": "quiet-tree", "consensus.payload": "innovations"}
    result = simulate(faults=[crash("Denver", 999)], **quiet)
    assert result.summary["traffic"] == simulate(**quiet).summary["traffic"]
    assert "faults.0 has no effect" in result.summary["warnings"][0]


def test_acknowledgements_can_be_asked_for_and_are_needed_under_faults():
    tree = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
    plain, asked = (simulate(line(1, 1), consensus__acknowledge=on, **tree) for on in (False, True))
    assert (plain.slots["messages"][0], asked.slots["messages"][0]) == (4, 8)
    assert asked.slots["payload_bytes"][0] == plain.slots["payload_bytes"][0] + 8 * 17
    assert asked.ok
    with pytest.raises(distkkf.InputError, match="acknowledge: under faults"):
        simulate(consensus__acknowledge=False, links__loss=0.1)


@pytest.mark.parametrize(
    ("key", "value", "others"),
    [
        ("consensus.centre", "Denver", {}),
        ("consensus.nearest", 2, {}),
        ("consensus.retries", 9, {}),
        ("consensus.max_rounds", 9, {"consensus.protocol": "tree"}),
        ("consensus.warm_start", True, {"consensus.protocol": "flood"}),
        ("consensus.neighbours", "ring", {"consensus.protocol": "fusion"}),
        ("consensus.acknowledge", True, {"scheme.name": "epidemic"}),
        ("consensus.centre", "Denver", {"scheme.name": "local"}),
        ("probing.nodes", 2, {}),
        ("model.training_slots", 1, {}),
        ("delays.unit", "s", {}),
        ("links.burst_messages", 3, {}),
        ("links.reroute_ms", 3, {"links.loss": 0.01, "consensus.protocol": "tree"}),
    ],
)
def test_a_key_that_is_ignored_gets_a_warning_that_is_true(key, value, others):
    without, given = simulate(slots=2, **others), simulate(slots=2, **others | {key: value})
    [warning] = given.summary["warnings"]
    assert warning.startswith(f"{key} has no effect")
    assert without.summary["warnings"] == []
    assert given.summary["traffic"] == without.summary["traffic"]
    np.testing.assert_array_equal(given.arrays["predicted"], without.arrays["predicted"])


def test_the_rivals_scores_do_not_depend_on_the_protocol():
    settings = {
        "faults": [crash("Denver", 1)],
        "consensus.centre": "Denver",
        "probing.planned": True,
    }
    tree, fusion = (
        simulate(consensus__protocol=name, **settings).summary["nmspe"]
        for name in ("tree", "fusion")
    )
    assert fusion.pop("distributed") > 1.5 * tree.pop("distributed")
    assert fusion == tree


def test_without_the_fusion_centre_all_are_degraded():
    faults = [crash("Denver", 1, until_slot=3)]
    result = simulate(faults=faults, consensus__protocol="fusion", consensus__centre="Denver")
    assert result.slots["agents_degraded"].tolist() == [0, 10, 10, 0, 0]
    assert distances_ms(result)[3:].max() <= 1e-6


@pytest.mark.slow
def test_agents_that_hear_nothing_flag_their_predictions():
    result = simulate(slots=2, links__loss=1.0)
    assert result.summary["availability"] == 0
    assert np.isfinite(result.arrays["predicted"]).all()


def test_agents_give_up_when_the_slot_ends():
    result = simulate(slots=2, links__loss=0.01, links__slot_ms=100)
    assert (result.arrays["status"] == Status.UNAGREED).all()
    assert result.summary["overruns"] == 2
    assert (result.summary["agree_ms_mean"], result.summary["rounds_mean"]) == (100, None)


def test_all_agents_can_crash_and_start_again():
    result = simulate(line(1, 1), faults=[crash(node, 1, until_slot=3) for node in "abc"])
    assert result.slots["agents_up"].tolist() == [3, 0, 0, 3, 3]
    assert distances_ms(result)[3:].max() <= 1e-6


@pytest.mark.slow
def test_in_asynchronous_mode_nobody_waits_for_a_slow_agent():
    def messages_over_the_slow_agents(asynchronous):
        faults = [{"kind": "slow", "node": "Seattle", "delay_ms": 200}]
        result = simulate(slots=1, faults=faults, consensus__asynchronous=asynchronous)
        assert distances_ms(result).max() <= 1e-6
        payload_bytes = result.arrays["agent_traffic_total"][:, 1]
        # Both have two neighbours.
        return (
            payload_bytes[among(result, ["New York"])] / payload_bytes[among(result, ["Seattle"])]
        )

    assert messages_over_the_slow_agents(False) < 1.25
    assert messages_over_the_slow_agents(True) > 2


def test_bursts_have_the_rate_and_the_length_that_were_set():
    loss = Loss(Random(1))
    lane = Lane(1.0, 1.0, loss=0.2, burst_messages=5)
    lost = np.array([loss.strikes(0, lane) for _ in range(200_000)])
    assert lost.mean() == pytest.approx(0.2, abs=0.01)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(5, abs=0.2)


@pytest.mark.slow
def test_a_seed_replays_its_faults():
    first, again, other = (simulate(slots=2, links__loss=0.2, seed=seed) for seed in (1, 1, 2))
    assert first.summary["traffic"] == again.summary["traffic"] != other.summary["traffic"]


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_campaign(seed):
    assert campaign.try_seed(seed) == []
