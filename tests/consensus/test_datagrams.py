"""ADMM and push-sum over datagrams."""

import networkx as nx
import numpy as np
import pytest
from oracles import filterpy_predictions
from running import distances_ms, line, run_in, simulate

import distkkf
from distkkf.consensus.admm.datagram import LossTolerantAdmm
from distkkf.schemes.report import Status

DATAGRAMS = {"consensus.delivery": "datagram", "consensus.payload": "measurements"}
BOTH = pytest.mark.parametrize("protocol", ["admm", "push-sum"])
FINISHES = pytest.mark.parametrize("finish", ["converge", "decode"])


def by_datagram(*graph, **settings):
    return simulate(*graph, **DATAGRAMS | settings)


def off_ms(result):
    expected = filterpy_predictions(result.arrays["truth"], result.arrays["measured"])
    return np.abs(result.arrays["predicted"] - expected[:, None]).max(axis=2)


def test_the_iteration_is_the_published_one():
    """Bastianello et al. in matrix form: z ← (1 - α) z - α P z + 2 α ρ P A x, where heard."""
    random, graph, rho, alpha = np.random.default_rng(1), nx.wheel_graph(5), 0.7, 0.8
    arcs, start = list(graph.to_directed().edges), random.normal(size=(5, 1))
    tails = np.eye(5)[[a for a, _ in arcs]]
    swap = np.eye(len(arcs))[[arcs.index((b, a)) for a, b in arcs]]
    agents = [LossTolerantAdmm(tuple(graph[v]), start[v], rho, alpha) for v in graph]
    z, x = rho * tails @ start, start
    for turn in range(12):
        arrives = (random.random((len(arcs), 1)) > 0.3) | (turn == 0)
        z = np.where(arrives, (1 - alpha) * z + alpha * swap @ (2 * rho * tails @ x - z), z)
        x = (start + tails.T @ z) / (1 + rho * tails.sum(axis=0))[:, None]
        sent = [dict(agent.send()) for agent in agents]
        for v, agent in enumerate(agents):
            agent.step({w: sent[w][v] for w in graph[v] if arrives[arcs.index((v, w))]})
        np.testing.assert_allclose([agent.estimate for agent in agents], x, atol=1e-12)


@BOTH
@FINISHES
@pytest.mark.slow
def test_agents_are_exact_on_a_hostile_link_with_lost_probes(protocol, finish):
    links = {"loss": 0.3, "duplication": 0.1, "reordering": 0.3}
    settings = {"consensus.protocol": protocol, "consensus.finish": finish, "delays.gaps": 0.3}
    result = by_datagram(slots=2, links=links, **settings)
    assert off_ms(result).max() < 1e-6
    assert (result.summary["availability"], result.summary["warnings"]) == (1, [])


@pytest.mark.slow
def test_push_sum_loses_no_digits_while_a_slow_agent_starves_the_ring_of_weight():
    ring = {"protocol": "push-sum", "finish": "decode", "neighbours": "ring", "directed": True}
    settings = {f"consensus.{key}": value for key, value in ring.items()}
    slow = {"kind": "slow", "node": "Denver", "delay_ms": 3000}
    result = by_datagram(slots=2, faults=[slow], **settings)
    assert result.summary["availability"] == 1
    assert off_ms(result).max() < 1e-9


def test_admm_sends_each_message_once_and_nothing_else():
    result = by_datagram(line(1, 2), consensus__rounds=7, links__loss=0.3, probing__paths=3)
    traffic = result.summary["traffic"]
    assert (traffic["messages"], traffic["control_messages"]) == (5 * 7 * 4, 0)
    assert traffic["payload_bytes"] == traffic["messages"] * (7 + 1 + 8 * (3 + 4))
    assert traffic["dropped"] > 0


def test_rounds_follow_the_clock_and_end_at_the_deadline():
    settings = {"consensus.interval_ms": 4, "scheme.deadline_ms": 10, "output.message_slots": [0]}
    result = by_datagram(line(1, 1, 1), **settings)
    assert sorted(set(result.arrays["messages"]["sent_ms"])) == [0, 4, 8]
    assert result.slots["agree_ms"].tolist() == [10] * 5


@BOTH
@FINISHES
@pytest.mark.slow
def test_survivors_match_the_filter_on_their_values_but_cannot_vouch_for_it(protocol, finish):
    settings = {"consensus.protocol": protocol, "consensus.finish": finish, "links.loss": 0.1}
    faults = [{"kind": "crash", "node": "Denver", "from_slot": 1}]
    result = by_datagram(slots=3, faults=faults, probing__policy="all", **settings)
    assert np.nanmax(off_ms(result)) < 1e-6
    assert result.slots["agents_degraded"].tolist() == [0, 10, 10]
    assert result.ok


@pytest.mark.parametrize(
    "fault", [{"kind": "partition", "nodes": ["a"]}, {"kind": "crash", "node": "a"}]
)
@pytest.mark.slow
def test_an_agent_flags_its_predictions_until_the_filter_has_forgotten_a_gap(fault):
    faults = [fault | {"from_slot": 2, "until_slot": 4}]
    settings = {"consensus.finish": "decode", "model.eta": 1.0, "probing.paths": 5}
    result = by_datagram(line(1, 1), faults=faults, slots=60, **settings)
    unflagged = result.arrays["status"] == Status.AGREED
    assert np.nanmax(distances_ms(result)[4]) > 1e-3
    assert distances_ms(result)[unflagged].max() < 1e-6
    assert unflagged[-1].all()


@pytest.mark.parametrize(("protocol", "rounds"), [("admm", 2), ("admm", 8), ("push-sum", 12)])
@pytest.mark.slow
def test_too_few_rounds_do_not_blow_up_over_a_long_run(protocol, rounds):
    settings = {"consensus.protocol": protocol, "consensus.rounds": rounds, "links.loss": 0.3}
    result = by_datagram(line(1, 1, 1), slots=300, **settings)
    alone = simulate(line(1, 1, 1), slots=300, scheme__name="local")
    assert result.summary["availability"] == 0
    assert result.summary["nmspe"]["distributed"] < 1.05 * alone.summary["nmspe"]["distributed"]


@pytest.mark.parametrize("source", ["graph", "file", "ring"])
def test_push_sum_keeps_to_one_way_links(source, tmp_path):
    ring = nx.DiGraph([(a, b, {"latency_ms": 1}) for a, b in ["ab", "bc", "cd", "da"]])
    (tmp_path / "ring.csv").write_text("source,target\nd,a\nc,d\nb,c\na,b\n")
    neighbours = {"graph": "physical", "file": str(tmp_path / "ring.csv"), "ring": "ring"}[source]
    result = by_datagram(
        ring if source == "graph" else ring.to_undirected(),
        slots=2,
        consensus__protocol="push-sum",
        consensus__directed=True,
        consensus__neighbours=neighbours,
        links__loss=0.3,
        output__message_slots=[1],
    )
    names, rows = result.arrays["agents"], result.arrays["messages"]
    used = set(zip(names[rows["source"]], names[rows["target"]], strict=True))
    assert len(used) == 4
    assert source == "ring" or used == set(ring.edges)
    assert distances_ms(result).max() < 1e-6
    assert (result.summary["traffic"]["control_messages"], result.summary["warnings"]) == (0, [])


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"consensus.protocol": "tree"}, "tree waits for each of its messages"),
        ({"consensus.protocol": "gossip"}, "gossip waits"),
        ({"scheme.name": "diffusion"}, "diffusion waits"),
        ({"consensus.payload": "d"}, 'payload: on datagrams it must be "measurements", as'),
        ({"consensus.encoding": "delta8"}, "a lost message would spoil"),
        ({"consensus.warm_start": True}, "warm_start: on datagrams it must be false"),
        ({"consensus.asynchronous": True}, "asynchronous: on datagrams"),
        ({"consensus.protocol": "push-sum", "consensus.delivery": "reliable"}, "by timers"),
        ({"consensus.directed": True}, "admm needs answers"),
        ({"consensus.directed": True, "scheme.name": "epidemic"}, "epidemic needs answers"),
        ({"consensus.directed": True, "consensus.protocol": "push-sum"}, "have no direction"),
    ],
)
def test_a_combination_that_cannot_work_is_refused_with_the_reason(settings, reason):
    with pytest.raises(distkkf.InputError, match=reason):
        by_datagram(**settings)


def test_one_way_links_must_lead_everywhere():
    chain = nx.DiGraph([(a, b, {"latency_ms": 1}) for a, b in ["ab", "bc"]])
    with pytest.raises(distkkf.InputError, match="do not connect every agent to every other"):
        by_datagram(chain, consensus__protocol="push-sum", consensus__directed=True)


def test_a_flag_with_no_fault_behind_it_fails_the_run():
    assert "stopped short" in by_datagram(consensus__max_rounds=9, slots=1).summary["failure"]


@BOTH
@pytest.mark.slow
def test_mpi_gives_the_same(protocol, tmp_path):
    settings = DATAGRAMS | {"consensus.protocol": protocol, "slots": 2}
    here, there = simulate(**settings), run_in(tmp_path, 2, **settings)
    assert there.summary["traffic"] == here.summary["traffic"]
    assert off_ms(there).max() < 1e-6


@pytest.mark.parametrize("scheme", ["agreed-sum", "epidemic", "local"])
def test_one_agent_needs_no_message(scheme):
    delays = np.random.default_rng(1).normal(5, 1, (5, 2))
    result = simulate(line(1, 1), delays, ["a->b", "a->c"], scheme__name=scheme, **DATAGRAMS)
    assert (result.ok, result.summary["traffic"]["messages"]) == (True, 0)
    assert distances_ms(result).max() < 1e-9


def test_a_users_scheme_can_take_datagrams():
    class Shout(distkkf.Scheme):
        delivery = "datagram"

        class Node(distkkf.Node):
            def talk(self, mailbox):
                mailbox.send(mailbox.neighbours, self.measured_ms.tobytes())
                yield from mailbox.sleep(mailbox.end_ms)
                return dict(mailbox.drain())

            def estimate(self, heard):
                return np.full(self.model.paths, len(heard))

    distkkf.register_scheme("shout", Shout)
    settings = {"scheme.name": "shout", "scheme.deadline_ms": 5, "links.loss": 0.3, "slots": 20}
    result = simulate(line(1, 9), **settings)
    heard = result.arrays["predicted"][:, :, 0]
    assert result.slots["messages"].tolist() == [4] * 20
    assert heard.max(axis=0).tolist() == [1, 1, 0]  # c's link is longer than the deadline
    assert heard[:, 0].min() == 0


@pytest.mark.slow
def test_admm_outlasts_a_rare_loss_where_its_predicted_rate_is_quick():
    """Among all neighbours a round gains a factor of 14, until a loss sets it back by many."""
    result = by_datagram(slots=12, links__loss=0.002, consensus__neighbours="complete")
    assert result.summary["traffic"]["dropped"] > 20 and result.summary["degraded"] == 0
    assert off_ms(result).max() < 1e-6
