"""udp.md: the simulator against the kernel, on Internet2 laid out as network namespaces"""

# Each case runs on SimPy and on UDP, with the same delivery. SimPy has `links.packet_loss`.
# On UDP the relay in testbed.py drops the packets, and the agents are not told.

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import distkkf
from distkkf.experiment.prepare import prepare
from distkkf.results.files import write_file
from distkkf.runtime.mpi.launcher import find_mpirun
from distkkf.runtime.mpi.placement import place
from distkkf.scenario.loading import to_toml
from studies.jobs import scenario_of
from studies.lab import ROOT, StudyError, machine
from studies.pages import table

CORE_MINUTES = 5
ADMM = {"consensus.acknowledge": True}
TREE, FUSION = (ADMM | {"consensus.protocol": name} for name in ("tree", "fusion"))
EPIDEMIC = {"scheme.name": "epidemic"}
# A message of d has 597 bytes here, so a small MTU makes it long. A header of 56 bytes is that of
# a piece on UDP, and gives both the same packets.
FIVE, NINE = ({"links.mtu_bytes": mtu, "links.header_bytes": 56} for mtu in (176, 128))
# The name, the settings, the loss and the slots. Under loss a short conversation's time varies
# widely, so its median needs many slots.
CASES = [
    ("ADMM", ADMM, 0, 10),
    ("ADMM", ADMM, 0.1, 15),
    ("ADMM, in 5 packets", ADMM | FIVE, 0.03, 10),
    ("`tree`", TREE, 0, 40),
    ("`tree`", TREE, 0.1, 120),
    ("`fusion`, in 9 packets", FUSION | NINE, 0.03, 60),
    ("`epidemic`", EPIDEMIC, 0, 40),
    ("`epidemic`", EPIDEMIC, 0.1, 60),
]
QUICK_CASES = [("`tree`", TREE | {"consensus.timeout_ms": 30_000}, 0.1, 3)]  # on a busy machine
QUICK_TOPOLOGY = "source,target,latency_ms\na,b,30\nb,c,20\n"
MESSAGES_WITHIN, TIME_WITHIN, TIME_WITHIN_MS, BYTES_WITHIN = 0.10, 0.15, 10.0, 0.01
HEADINGS = [
    "method",
    "loss (%)",
    "slots",
    "messages on SimPy",
    "messages on UDP",
    "ms on SimPy",
    "ms on UDP",
    "bytes over SimPy's",
    "bytes over the kernel's",
    "verdict",
]
LIMIT_S_A_SLOT = 10


def measure(lab):
    if not (shutil.which("ip") and os.access("/dev/net/tun", os.W_OK) and os.geteuid() == 0):
        raise StudyError("it makes network namespaces, so it needs root, iproute2 and /dev/net/tun")
    if lab.is_quick:
        write_file(line := lab.out / "line.csv", QUICK_TOPOLOGY)
    network = {"network.topology": line} if lab.is_quick else lab.trace("Internet2")
    rows = []
    for name, keys, loss, slots in lab.pick(CASES, QUICK_CASES):
        settings = network | keys | {"slots": slots, "links.packet_loss": loss, "seed": 1}
        simulated, real = lab.timed(on_both, settings, [ROOT / "scripts" / "testbed.py"])
        rows.append([name, f"{100 * loss:g}", slots, *cells(simulated, real)])
    return {"udp-machine": f"Measured on {machine()}.", "udp-kernel": table(HEADINGS, rows)}


def on_both(settings):
    """Return the figures on SimPy and on UDP."""
    from testbed import laid_out  # which imports only on Unix

    settings = settings | {"output.report": False}
    simulated, loss = run(settings, list), settings.pop("links.packet_loss")
    experiment, layout = prepare(scenario_of(settings))
    agents = experiment.network.agents

    def on_testbed(command):
        """One rank for each agent, in its node's namespace. MPI goes by shared memory."""
        ranks = [
            [":", "-n", "1", "ip", "netns", "exec", testbed.namespaces[agents[agent]], *command]
            for (agent,) in place(layout.graph, len(agents))
        ]
        return [find_mpirun(), *[word for rank in ranks for word in [*rank, "--backend=udp"]][1:]]

    try:
        with laid_out(experiment.network.graph) as testbed:
            before = testbed.kernel_counts()[1]
            with testbed.relaying(loss, settings["seed"]):
                real = run(settings, on_testbed)
            return simulated, real | {"kernel_bytes": testbed.kernel_counts()[1] - before}
    except subprocess.CalledProcessError as error:
        raise StudyError(f"it needs network namespaces: {error.stderr.strip()}") from None


def run(settings, start):
    """`start` turns the command line of one process into that of the job."""
    with TemporaryDirectory() as folder:
        scenario, out = Path(folder, "scenario.toml"), Path(folder, "out")
        scenario.write_text(to_toml(scenario_of(settings), Path(folder), defaults=False), "utf-8")
        limit_s = 60 + settings["slots"] * LIMIT_S_A_SLOT
        with subprocess.Popen(
            start([sys.executable, "-m", "distkkf", "run", scenario, "--out", out]),
            env=os.environ | {"MPIEXEC_TIMEOUT": str(limit_s)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        ) as job:
            try:
                job.wait(limit_s + 10)
            finally:
                job.terminate()
        if job.returncode:
            raise StudyError(f"the run with {settings} failed")
        result = distkkf.load_result(out)
        udp, traffic = result.summary.get("udp"), result.summary["traffic"]
        return {
            "messages": result.slots["messages"].mean(),
            "agree_ms": np.median(result.slots["agree_ms"]),
            "bytes": udp["bytes"] if udp else traffic["wire_bytes"],
        }


def cells(simulated, real):
    over_kernel = real["bytes"] / real["kernel_bytes"]
    allowed_ms = max(TIME_WITHIN * simulated["agree_ms"], TIME_WITHIN_MS)
    misses = {
        "messages": abs(real["messages"] / simulated["messages"] - 1) > MESSAGES_WITHIN,
        "time": abs(real["agree_ms"] - simulated["agree_ms"]) > allowed_ms,
        "bytes": abs(over_kernel - 1) > BYTES_WITHIN,
    }
    missed = [what for what, is_missed in misses.items() if is_missed]
    return [
        *(f"{each[key]:,.0f}" for key in ("messages", "agree_ms") for each in (simulated, real)),
        f"{real['bytes'] / simulated['bytes']:.2f}",
        f"{over_kernel:.4f}",
        f"**misses** in {' and '.join(missed)}" if missed else "within",
    ]
