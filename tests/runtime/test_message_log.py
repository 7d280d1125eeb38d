import csv
from collections import Counter, defaultdict

import networkx as nx
import numpy as np
import pytest
from running import command, flags, line, simulate

import distkkf
from distkkf.report.timeline import timeline_chart

TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
PURPOSES = ("values", "roll-call", "stopping", "acknowledgement", "membership", "state")
CRASH = '[{kind="crash",node="Denver",from_slot=1,after_messages=3}]'


def rows_of(folder):
    return list(csv.DictReader((folder / "messages.csv").read_text().splitlines()))


def assert_adds_up(result, folder, slots):
    rows = rows_of(folder)
    assert {int(row["slot"]) for row in rows} == set(slots)
    for slot in slots:
        its = [row for row in rows if int(row["slot"]) == slot]
        counted = {
            "messages": len(its),
            "payload_bytes": sum(int(row["payload_bytes"]) for row in its),
            "control_messages": sum(row["kind"] == "control" for row in its),
            "dropped": sum(int(row["dropped"]) for row in its),
        }
        assert counted == {name: result.slots[name][slot] for name in counted}
        for purpose in PURPOSES:  # every message here fits one packet
            sizes = [int(row["payload_bytes"]) + 28 for row in its if row["purpose"] == purpose]
            assert sum(sizes) == result.slots["wire_bytes_" + purpose.replace("-", "_")][slot]
    for row in rows:
        assert (row["arrived_ms"] == "") == (row["dropped"] == "1") == (row["drop_cause"] != "")
        assert row["purpose"] in PURPOSES


def test_a_slot_by_hand(tmp_path):
    graph = nx.relabel_nodes(line(2, 3), {"c": "=c"})
    settings = TREE | {
        "probing.policy": "all",
        "links.bandwidth_mbps": 1,
        "output.message_slots": [3],
    }
    result = simulate(graph, **settings)
    result.save(tmp_path)
    rows = rows_of(tmp_path)
    assert list(rows[0]) == [
        "slot",
        "sent_ms",
        "arrived_ms",
        "source",
        "target",
        "kind",
        "payload_bytes",
        "dropped",
        "purpose",
        "round",
        "attempt",
        "drop_cause",
        "drop_from",
        "drop_to",
    ]
    assert [(row["source"], row["target"], row["payload_bytes"]) for row in rows] == [
        ("a", "b", "20"),
        ("'=c", "b", "20"),
        ("b", "a", "36"),
        ("b", "'=c", "36"),
    ]
    # 48 and 64 wire bytes take 0.384 and 0.512 ms.
    times_ms = [[0, 2.384], [0, 3.384], [3.384, 5.896], [3.384, 6.896]]
    np.testing.assert_allclose(
        [[float(row["sent_ms"]), float(row["arrived_ms"])] for row in rows], times_ms
    )
    [drawn] = timeline_chart(distkkf.load_result(tmp_path)).figure.axes[0].lines
    np.testing.assert_allclose(drawn.get_xdata().reshape(-1, 3)[:, :2], times_ms)

    simulate(graph).save(tmp_path, overwrite=True)
    assert not (tmp_path / "messages.csv").exists()


def test_the_log_adds_up_to_the_traffic_and_changes_nothing(tmp_path):
    links = {"loss": 0.2, "duplication": 0.2, "queue_bytes": 400, "bandwidth_mbps": 1}
    faults = [{"kind": "crash", "node": "Denver", "from_slot": 1, "after_messages": 3}]
    settings = TREE | {"links": links, "faults": faults, "slots": 3}
    result = simulate(output__message_slots=[0, 1, 7], **settings)
    result.save(tmp_path)
    assert_adds_up(result, tmp_path, [0, 1])
    assert result.summary["traffic"] == simulate(**settings).summary["traffic"]
    assert "not in 7" in result.summary["warnings"][0]


def logged(tmp_path, graph=None, **settings):
    settings = {"slots": 2, "output.message_slots": [1]} | settings
    result = simulate(graph, **settings) if graph else simulate(**settings)
    result.save(tmp_path, overwrite=True)
    return result, rows_of(tmp_path)


def test_admm_calls_the_roll_then_runs_its_rounds_and_then_stops(tmp_path):
    result, rows = logged(tmp_path, line(2, 3), **{"delays.gaps": 0.1})
    rounds = int(result.slots["rounds"][1])
    sent = [(row["purpose"], int(row["round"])) for row in rows if row["source"] == "a"]
    assert sent[0] == ("roll-call", 0)
    assert sent[-1] == ("stopping", rounds)
    assert [number for purpose, number in sent if purpose == "values"] == [*range(1, rounds + 1)]


def test_a_repeat_keeps_its_purpose_and_round_and_counts_its_attempts(tmp_path):
    settings = {"links.loss": 0.3, "consensus.rounds": 6, "consensus.payload": "measurements"}
    result, rows = logged(tmp_path, line(2, 3), **settings)
    assert_adds_up(result, tmp_path, [1])
    attempts = defaultdict(list)
    arrived = Counter()
    for row in rows:
        if row["purpose"] == "values":
            key = row["source"], row["target"], int(row["round"])
            attempts[key].append(int(row["attempt"]))
            arrived[key] += row["dropped"] == "0"
            assert (row["kind"] == "values") == (row["attempt"] == "1")
    assert len(attempts) == 4 * 6
    assert all(its == [*range(1, len(its) + 1)] for its in attempts.values())
    assert max(map(len, attempts.values())) > 2
    acknowledged = Counter(
        (row["target"], row["source"], int(row["round"]))
        for row in rows
        if row["purpose"] == "acknowledgement" and row["round"] != "0"
    )
    assert acknowledged == arrived
    repeats = [int(row["payload_bytes"]) + 28 for row in rows if row["attempt"] != "1"]
    assert sum(repeats) == result.slots["wire_bytes_repeated"][1]


@pytest.mark.parametrize(
    ("settings", "cause", "links"),
    [
        ({"links.loss": 0.3}, "loss", {"ab", "ba", "bc", "cb"}),
        ({"faults": [{"kind": "cut", "link": ["b", "c"], "from_slot": 1}]}, "cut", {"bc", "cb"}),
        ({"faults": [{"kind": "crash", "node": "c", "from_slot": 1}]}, "crash", {""}),
        ({"links.queue_bytes": 150, "links.bandwidth_mbps": 0.1}, "queue", None),
    ],
)
def test_a_drop_has_its_cause_and_its_link(tmp_path, settings, cause, links):
    settings |= {"consensus.neighbours": "complete", "consensus.rounds": 8}
    result, rows = logged(tmp_path, line(2, 3), **settings)
    dropped = [row for row in rows if row["dropped"] == "1"]
    assert {row["drop_cause"] for row in dropped} == {cause}
    if links:
        assert {row["drop_from"] + row["drop_to"] for row in dropped} == links
    messages = result.arrays["messages"]
    link_bytes = ((messages["payload_bytes"] + 28) * messages["hops"]).sum()
    assert link_bytes == result.slots["link_bytes"][1]


@pytest.mark.parametrize(
    "settings",
    [
        {"consensus.asynchronous": True},
        {"consensus.delivery": "datagram", "consensus.payload": "measurements", "links.loss": 0.2},
    ],
)
def test_rounds_are_those_of_the_convergence_table(tmp_path, settings):
    result, rows = logged(tmp_path, line(2, 3), **settings, output__convergence_slots=[1])
    table = result.arrays["convergence_table"]
    for agent, name in enumerate("abc"):
        ends_ms = table["time_ms"][table["agent"] == agent]
        sent = [row for row in rows if row["source"] == name and row["purpose"] == "values"]
        assert len(sent) > 3
        for row in sent:
            assert int(row["round"]) == 1 + (ends_ms <= float(row["sent_ms"])).sum()


def test_a_plugin_names_its_purposes(tmp_path):
    class Chatty(distkkf.Node):
        def talk(self, mailbox):
            mailbox.send(mailbox.neighbours, b"here", control="roll-call")
            yield distkkf.Wait.EACH
            for _ in range(2):
                mailbox.send(mailbox.neighbours, b"value")
                yield distkkf.Wait.EACH
            mailbox.send(mailbox.neighbours, b"done", control=True)
            yield distkkf.Wait.EACH

        def estimate(self, heard):
            return self.state

    distkkf.register_scheme("chatty", type("Chat", (distkkf.Scheme,), {"Node": Chatty}))
    _, rows = logged(tmp_path, line(2), **{"scheme.name": "chatty"})
    sent = [(row["purpose"], row["round"]) for row in rows if row["source"] == "a"]
    assert sent == [("roll-call", "0"), ("values", "1"), ("values", "2"), ("stopping", "2")]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["mpi", "udp"])
def test_on_ranks(tmp_path, backend):
    settings = TREE | {"links.loss": 0.2, "faults": CRASH, "output.message_slots": "[1]"}
    settings |= {"slots": 2, "consensus.timeout_ms": 200}
    done = command("run", "--out", tmp_path, "--backend", backend, *flags(settings), ranks=2)
    assert done.returncode == 0, done.stderr
    result = distkkf.load_result(tmp_path)
    assert_adds_up(result, tmp_path, [1])
    assert {row["drop_cause"] for row in rows_of(tmp_path)} == {"", "loss", "crash"}
    assert result.arrays["messages"]["step"].min() == 1
