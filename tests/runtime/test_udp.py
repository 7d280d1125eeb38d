"""Real jobs on real sockets. Times are the machine's, so nothing here asserts one."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack

import findings
import numpy as np
import pytest
import testbed
from mpi_hosts import ADDRESSES, python_of, three_hosts
from running import (
    ROOT,
    TIME_LIMIT_S,
    command,
    command_line,
    distances_ms,
    environment,
    flags,
    simulate,
)
from studies.pages import BLOCK

import distkkf

pytestmark = pytest.mark.slow

BASE = {"slots": 3, "output.per_agent": True, "output.report": False}
PATIENT = {"consensus.timeout_ms": 30_000}  # as tests share a busy machine
WORDS = flags({key: json.dumps(value) for key, value in (BASE | PATIENT).items()})
TREE = {"consensus.protocol": "tree"}
CRASH = [{"kind": "crash", "node": "Denver", "from_slot": 1, "until_slot": 2}]
CUT = [{"kind": "cut", "link": ["Chicago", "Indianapolis"], "from_slot": 1}]
CHEAP = {"consensus.payload": "coordinates", "consensus.encoding": "coded"}
CASES = {
    "cheap": CHEAP | {"consensus.penalties": "per-link"},
    "sweep": CHEAP | {"consensus.protocol": "admm-sweep", "links.loss": 0.1},
    "asynchronous": {"consensus.asynchronous": True, "consensus.payload": "measurements"},
    "quiet": {"consensus.protocol": "quiet-tree", "consensus.payload": "innovations"},
    "unacknowledged": TREE | {"consensus.acknowledge": False},
    "pieces": TREE | {"links.mtu_bytes": 128, "links.loss": 0.1, "links.duplication": 0.1},
    "packets": TREE
    | {"links.mtu_bytes": 400, "links.packet_loss": 0.05}
    | {"probing.meets_faults": True, "faults": CUT},
    "epidemic": {"scheme.name": "epidemic", "links.loss": 0.1},
    "rival": {"scheme.name": "diffusion-ci"},
    "local": {"scheme.name": "local"},
    "plugin": {
        "consensus.protocol": f"{ROOT}/tests/released/own_protocol.py:AllToAll",
        "consensus.neighbours": "complete",
        "scheme.check_leaks": False,  # which would fork beside the noisy thread
    },
    "crash": TREE | {"faults": CRASH, "slots": 4, "consensus.timeout_ms": None},
    "learning": TREE
    | {"model.training": "agents", "model.fit": "paper", "model.training_slots": 20, "slots": 22},
}
# While the job runs, a thread on each rank sends noise to that rank's own sockets.
JOB = """
import json, random, socket, sys, threading, time, psutil, distkkf

def make_noise():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as stranger:
        stranger.bind(("127.0.0.1", 0))
        while True:
            for own in psutil.Process().net_connections("udp4"):
                bound.add(own.laddr.ip)
                if own.laddr.ip == "127.0.0.1":
                    stranger.sendto(random.randbytes(random.randrange(99)), own.laddr)
            time.sleep(0.02)

bound = set()
threading.Thread(target=make_noise, daemon=True).start()
for name, settings in json.loads(sys.argv[1]).items():
    if result := distkkf.run(distkkf.load_scenario(None, settings), backend="udp"):
        result.save(name)
assert bound == {"127.0.0.1"}, bound
"""


def assert_as_simulated(result, **settings):
    simulated = simulate(**BASE | settings | {"links.loss": 0, "links.duplication": 0})
    assert result.ok, result.summary["failure"]
    np.testing.assert_allclose(
        result.arrays["predicted"], simulated.arrays["predicted"], atol=1e-6, rtol=0
    )
    traffic = result.summary["traffic"]
    if not traffic["training_bytes"]:
        assert traffic["wire_bytes"] == traffic["delivered_bytes"] + traffic["dropped_bytes"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("udp")
    cases = {name: BASE | PATIENT | settings for name, settings in CASES.items()}
    done = command(json.dumps(cases), program=["-c", JOB], ranks=3, cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return {name: distkkf.load_result(folder / name) for name in CASES}


def test_schemes_plugins_and_faults_give_the_simulated_result_amid_noise(results):
    for name, settings in CASES.items():
        assert_as_simulated(results[name], **settings)
    assert sum(result.summary["udp"]["rejected"] for result in results.values()) > 0
    assert results["local"].summary["udp"]["packets"] == 0
    simulated = simulate(**BASE | CASES["unacknowledged"])
    assert results["unacknowledged"].summary["traffic"] == simulated.summary["traffic"]
    assert results["pieces"].summary["traffic"]["dropped"] > 0
    assert results["packets"].arrays["direction_drops_total"].sum() > 0
    assert results["packets"].slots["measured"].sum() < 3 * 30  # some probes are lost
    assert np.isnan(distances_ms(results["crash"])).sum() == 1


def test_three_ranks_need_no_set_up_and_framing_adds_20_bytes_a_packet(tmp_path):
    words = [*WORDS, "--set=output.report=true", "--set=output.message_slots=[1]"]
    done = command("run", "--backend", "udp", "--ranks", 3, "--out", tmp_path, *words)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "UDP, 3 ranks" in done.stdout and "127.0.0.1" in done.stdout
    assert_as_simulated(result := distkkf.load_result(tmp_path))
    udp, traffic = result.summary["udp"], result.summary["traffic"]
    assert (udp["packets"], udp["addresses"]) == (traffic["messages"], ["127.0.0.1"] * 3)
    assert udp["bytes"] == traffic["wire_bytes"] + 20 * udp["packets"]
    assert len(result.arrays["messages"]) == result.slots["messages"][1]


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_epidemic_among_fifty_agents_does_not_drown_in_its_repeats(ranks, tmp_path):
    settings = {"scheme.name": "epidemic", "network.topology": "gabriel/50/0"}
    words = flags({key: json.dumps(value) for key, value in (BASE | settings).items()})
    done = command("run", "--backend=udp", "--out", tmp_path, *words, ranks=ranks)
    assert done.returncode == 0, done.stdout + done.stderr
    result, simulated = distkkf.load_result(tmp_path), simulate(**BASE | settings)
    assert result.summary["traffic"]["messages"] <= 3 * simulated.summary["traffic"]["messages"]
    assert not result.slots["agents_degraded"].any()


STOPS = """
import signal, sys, distkkf.cli
from distkkf.evaluation.observer import Observer
observe = Observer.observe
def observe_and_stop(self, *arguments):
    observe(self, *arguments)
    if self.slots_done == 2:
        signal.raise_signal(signal.SIGINT)
Observer.observe = observe_and_stop
sys.exit(distkkf.cli.main())
"""


def test_a_resumed_run_counts_all_its_packets(tmp_path):
    words = ["run", "--backend=udp", "--out", tmp_path, "--resume", *WORDS, *flags(TREE)]
    assert command(*words, program=["-c", STOPS]).returncode == 1
    assert command(*words, ranks=2).returncode == 0
    assert_as_simulated(result := distkkf.load_result(tmp_path), **TREE)
    assert "Resumed at slot 2" in result.summary["notes"]
    assert result.summary["udp"]["packets"] == result.summary["traffic"]["messages"]


@pytest.mark.parametrize(
    ("backends", "settings", "warns"),
    [
        (["simpy", "udp", "udp"], TREE, True),
        (["udp", "simpy", "simpy"], TREE, False),
        (["simpy", "udp", "udp"], TREE | {"links.loss": 0.1}, False),
        (["simpy", "udp", "simpy"], {"scheme.name": "epidemic"}, False),
    ],
)
def test_a_run_is_resumed_on_another_backend_and_again(backends, settings, warns, tmp_path):
    words = ["run", "--out", tmp_path, "--resume", *flags(settings), "--set=slots=4"]
    words += ["--set=output.per_agent=true", "--set=output.report=false"]
    for backend, after in zip(backends, "239", strict=True):
        done = command(*words, "--backend", backend, program=["-c", STOPS.replace("2", after)])
        assert done.returncode == (after != "9"), done.stdout + done.stderr
    assert_as_simulated(result := distkkf.load_result(tmp_path), **settings | {"slots": 4})
    assert "Resumed at slot 3" in result.summary["notes"]
    assert ("began without acknowledgements" in str(result.summary["warnings"])) == warns


@pytest.fixture
def namespace():
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    with ExitStack() as stack:
        try:
            yield stack.enter_context(testbed.namespace())
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this machine makes no network namespaces: {error.stderr.strip()}")


def behind_firewall(namespace, hook, rule, folder, *words):
    """Return the finished job, and the UDP packets and bytes that the firewall saw."""
    if not shutil.which("nft"):
        pytest.skip("there is no nft")
    inside = ["ip", "netns", "exec", namespace]
    chain = f"type filter hook {hook} priority 0; ip protocol udp counter; ip protocol udp {rule};"
    subprocess.run([*inside, "nft", f"table ip t {{ chain c {{ {chain} }}; }}"], check=True)
    job = command_line("run", "--backend=udp", "--out", folder, *words, ranks=3)
    done = subprocess.run(
        [*inside, *job], env=environment(), capture_output=True, text=True, timeout=TIME_LIMIT_S + 9
    )
    rules = testbed.ip(*inside[1:], "nft", "list", "ruleset")
    return done, tuple(map(int, re.search(r"packets (\d+) bytes (\d+)", rules).groups()))


DROPS = "numgen random mod 10 == 0 drop"


def test_a_kernel_that_drops_a_tenth_changes_no_prediction_and_counts_the_same(namespace, tmp_path):
    done, counted = behind_firewall(namespace, "input", DROPS, tmp_path, *WORDS)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_as_simulated(result := distkkf.load_result(tmp_path))
    udp, traffic = result.summary["udp"], result.summary["traffic"]
    assert (udp["packets"], udp["bytes"]) == counted
    assert 0.07 < traffic["dropped"] / traffic["messages"] < 0.13


def test_a_model_gets_through_although_the_senders_kernel_drops_its_pieces(namespace, tmp_path):
    settings = CASES["learning"]
    done, counted = behind_firewall(namespace, "output", DROPS, tmp_path, *WORDS, *flags(settings))
    assert done.returncode == 0, done.stdout + done.stderr
    assert_as_simulated(result := distkkf.load_result(tmp_path), **settings)
    udp = result.summary["udp"]
    assert udp["refused"] > 0 and udp["packets"] + udp["refused"] == counted[0]


def test_a_firewall_that_lets_nothing_through_is_named_and_slots_still_end(namespace, tmp_path):
    words = [*WORDS, "--set=links.slot_ms=300"]
    done, _ = behind_firewall(namespace, "input", "drop", tmp_path, *words)
    assert done.returncode == 1 and "NOTHING from 127.0.0.1 reached" in done.stdout
    assert distkkf.load_result(tmp_path).summary["overruns"] == 3


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
def test_hosts_find_the_addresses_that_they_reach_each_other_by(library, tmp_path):
    (job := tmp_path / "job").mkdir()
    python, words = python_of(library), " ".join([*WORDS, *flags(TREE)])
    with three_hosts(job, tmp_path / "enter") as hosts:
        for k in 1, 2, 3:  # a second address, which leads nowhere
            testbed.ip("-n", f"{hosts.prefix}{k}", "address", "add", f"10.79.{k}.1/32", "dev", "lo")
        line = f"{hosts.mpirun(library)} {python} -m distkkf run --backend udp --out {job} {words}"
        done = hosts.run(line, job)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_as_simulated(result := distkkf.load_result(job), **TREE)
    assert result.summary["udp"]["addresses"] == list(ADDRESSES)


# Separate machines have the same number for their first network namespace.
ONE_NAME = """
import os, socket, sys, distkkf.cli
socket.gethostname = lambda: "localhost"
stat = os.stat
os.stat = lambda path, **how: stat("/dev" if str(path) == "/proc/self/ns/net" else path, **how)
sys.exit(distkkf.cli.main())
"""


def test_hosts_of_one_name_use_the_address_that_is_set_and_a_low_mtu_is_named(tmp_path):
    (job := tmp_path / "job").mkdir()
    program = tmp_path / "one_name.py"
    program.write_text(ONE_NAME)
    with three_hosts(job, tmp_path / "enter") as hosts:
        # A second network, which only the agents use. Its switch drops long packets in silence.
        switch = f"{hosts.prefix}0"
        testbed.ip("-n", switch, "link", "add", "bridge1", "up", "type", "bridge")
        for k in 1, 2, 3:
            host, port = f"{hosts.prefix}{k}", f"narrow{k}"
            testbed.ip(
                "-n", switch, "link", "add", port, "type", "veth", "peer", "eth1", "netns", host
            )
            testbed.ip("-n", switch, "link", "set", port, "master", "bridge1", "mtu", "600", "up")
            testbed.ip("-n", host, "address", "add", f"10.78.0.{k}/24", "dev", "eth1")
            testbed.ip("-n", host, "link", "set", "eth1", "up")
        line = f"DISTKKF_UDP_ADDRESS=eth1 {hosts.mpirun('MPICH')} {python_of('MPICH')} {program} "
        line += " ".join(["run", "--backend=udp", *WORDS, *flags(TREE)])
        too_long = hosts.run(f"{line} --out {job}/a --set links.slot_ms=2000", job)
        fitting = hosts.run(f"{line} --out {job}/b --set links.mtu_bytes=600", job)
    assert too_long.returncode == 1 and "lower links.mtu_bytes" in too_long.stderr
    assert fitting.returncode == 0, fitting.stdout + fitting.stderr
    assert_as_simulated(result := distkkf.load_result(job / "b"), **TREE)
    assert result.summary["udp"]["addresses"] == ["10.78.0.1", "10.78.0.2", "10.78.0.3"]


BEHIND_A_SLOW_LINK = """
import subprocess
from distkkf.runtime.udp.sockets import Sockets

def shape(verb, rate, burst):
    words = ["dev", "lo", "root", "tbf", "rate", rate, "burst", burst, "limit", "100mb"]
    subprocess.run(["tc", "qdisc", verb, *words], check=True)

sockets = Sockets("127.0.0.1", [0, 1], 1500, in_order=False)
sockets.introduce(sockets.addresses(), bytes(32))
sockets.open_slot(0)
shape("add", "8kbit", "2000")
message = bytes(range(256)) * 40_000  # hours of that link's time
sockets.send(0, 1, message)
assert sockets.has_backlog and sockets.is_sending(0) and not sockets.is_sending(1)
shape("change", "10gbit", "1mb")
sockets.send(1, 0, b"another agent")
while len(sockets.inbox) < 2:
    sockets.poll(1.0)
assert sorted(sockets.inbox) == [(0, 1, message), (1, 0, b"another agent")]
assert not sockets.has_backlog
"""


def test_a_slow_link_blocks_no_rank_and_its_backlog_is_sent_later(namespace):
    if not shutil.which("tc"):
        pytest.skip("there is no tc")
    line = ["ip", "netns", "exec", namespace, sys.executable, "-c", BEHIND_A_SLOW_LINK]
    done = subprocess.run(line, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr


def test_what_waits_behind_a_slow_link_is_not_repeated(namespace, tmp_path):
    """Agents take their links for a thousand times faster than this one is."""
    if not shutil.which("tc"):
        pytest.skip("there is no tc")
    inside = ["ip", "netns", "exec", namespace]
    shaping = ["root", "tbf", "rate", "1mbit", "burst", "3000", "limit", "100mb"]
    subprocess.run([*inside, "tc", "qdisc", "add", "dev", "lo", *shaping], check=True)
    settings = TREE | {
        "network.topology": "gabriel/25/0",
        "consensus.acknowledge": True,
        "slots": 1,
    }
    words = flags({key: json.dumps(value) for key, value in settings.items()})
    job = command_line("run", "--backend=udp", "--out", tmp_path, *WORDS, *words)
    done = subprocess.run([*inside, *job], capture_output=True, text=True, timeout=TIME_LIMIT_S)
    assert done.returncode == 0, done.stdout + done.stderr
    real, simulated = distkkf.load_result(tmp_path), simulate(**BASE | settings)
    assert real.summary["traffic"]["wire_bytes"] < 3 * simulated.summary["traffic"]["wire_bytes"]


def test_the_study_of_the_simulator_counts_as_the_kernel_does_and_cleans_up(
    namespace, tmp_path, monkeypatch
):
    if not os.access("/dev/net/tun", os.W_OK):
        pytest.skip("there is no tun device")
    made, ip = [], testbed.ip
    monkeypatch.setattr(testbed, "ip", lambda *words: made.append(words) or ip(*words))
    assert findings.main(["udp", "--quick", "--out", str(tmp_path)]) == 0
    blocks = dict(BLOCK.findall((tmp_path / "quick" / "docs" / "udp.md").read_text()))
    headings, _, row = (line.split(" | ") for line in blocks["udp-kernel"].strip().splitlines())
    cells = dict(zip(headings, row, strict=True))
    assert cells["bytes over the kernel's"] == "1.0000"
    assert float(cells["ms on UDP"].replace(",", "")) >= 2 * 30  # the relay's latency
    names = [words[2] for words in made if words[:2] == ("netns", "add")]
    assert len(names) == 3 and not any(name in ip("netns", "list") for name in names)
