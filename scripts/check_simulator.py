"""Checks the simulator against the kernel, on Internet2 laid out as network namespaces.

python scripts/check_simulator.py      as root; prints a table, and exits with 1 on a miss

Each case runs on SimPy and on UDP, with the same delivery. SimPy has `links.packet_loss`.
On UDP the relay in testbed.py drops the packets, and the agents are not told.
"""

import argparse
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from testbed import laid_out

import distkkf
from distkkf.experiment.prepare import prepare
from distkkf.runtime.mpi.launcher import find_mpirun
from distkkf.runtime.mpi.placement import place

SCENARIO = Path(__file__).parents[1] / "scenarios" / "internet2.toml"
_ADMM = {"slots": 60, "consensus.acknowledge": "true"}
_TREE = {"slots": 400, "consensus.acknowledge": "true", "consensus.protocol": "tree"}
_FUSION = _TREE | {"consensus.protocol": "fusion"}
# Under loss a short conversation's time varies widely, so its median needs many slots.
CASES = {
    "ADMM on `d`": _ADMM,
    "`tree`": _TREE,
    "`epidemic`": {"slots": 400, "scheme.name": "epidemic"},
}
# A message of d has 597 bytes here, so a small MTU makes it long. A header of 56 bytes is that of
# a piece on UDP, and gives both the same packets.
_FIVE = {"links.mtu_bytes": 176, "links.header_bytes": 56}
_NINE = {"links.mtu_bytes": 128, "links.header_bytes": 56}
LONG_CASES = {
    "ADMM on `d`, 5 packets": _ADMM | _FIVE,
    "ADMM on `d`, 9 packets": _ADMM | _NINE,
    "`fusion` on `d`, 9 packets": _FUSION | _NINE,
}
MESSAGES_WITHIN, TIME_WITHIN, TIME_WITHIN_MS, BYTES_WITHIN = 0.10, 0.15, 10.0, 0.01
COLUMNS = (
    "scheme | loss | messages a slot, SimPy | UDP | median ms to agree, SimPy | UDP | "
    "UDP's bytes over SimPy's | over the kernel's count | verdict"
)
_LIMIT_S_A_SLOT = 10


def run(scenario, settings, start):
    """`start` turns the command line of one process into that of the job."""
    with TemporaryDirectory() as folder:
        flags = [f"--set={key}={value}" for key, value in settings.items()]
        command = [sys.executable, "-m", "distkkf", "run", str(scenario), "--out", folder, *flags]
        limit_s = 60 + settings["slots"] * _LIMIT_S_A_SLOT
        limits = {"MPIEXEC_TIMEOUT": str(limit_s)}
        with subprocess.Popen(
            start(command),
            env=os.environ | limits,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        ) as job:
            try:
                job.wait(limit_s + 10)
            finally:
                job.terminate()
        if job.returncode:
            sys.exit(f"the run with {settings} failed")
        return distkkf.load_result(folder)


def compare(scenario, cases, losses, seed):
    """Yield each case's row of the table, and whether it is within all bounds."""
    for name, settings in cases.items():
        settings = settings | {"seed": seed, "output.report": "false"}
        for loss in losses:
            simulated = run(scenario, settings | {"links.packet_loss": loss}, list)
            experiment, layout = prepare(simulated.scenario)
            # Which rank holds an agent follows from the neighbours, so it differs between cases.
            nodes = experiment.network.agents
            by_rank = [nodes[agent] for (agent,) in place(layout.graph, len(nodes))]
            with laid_out(experiment.network.graph) as testbed:
                namespaces = [testbed.namespaces[node] for node in by_rank]
                with testbed.relaying(loss, seed):
                    real = run(scenario, settings, partial(in_namespaces, namespaces))
                kernel_bytes = testbed.kernel_counts()[1]
            yield row(name, loss, simulated, real, kernel_bytes)


def in_namespaces(namespaces, command):
    """Return the command line of a job with a rank in each. MPI goes by shared memory."""
    words = []
    for namespace in namespaces:
        words += [":", "-n", "1", "ip", "netns", "exec", namespace, *command, "--backend=udp"]
    return [find_mpirun(), *words[1:]]


def files_in(data):
    """Return the settings that take Internet2 from this folder."""
    stems = {"network.topology": "topology", "network.routes": "routes", "delays.file": "delays"}
    return {key: data / "internet2" / f"{stem}.csv" for key, stem in stems.items()}


def row(name, loss, simulated, real, kernel_bytes):
    messages = [each.slots["messages"].mean() for each in (simulated, real)]
    times_ms = [np.median(each.slots["agree_ms"]) for each in (simulated, real)]
    sent_bytes = real.summary["udp"]["bytes"]
    misses = {
        "messages": abs(messages[1] / messages[0] - 1) > MESSAGES_WITHIN,
        "time": abs(times_ms[1] - times_ms[0]) > max(TIME_WITHIN * times_ms[0], TIME_WITHIN_MS),
        "bytes": abs(sent_bytes / kernel_bytes - 1) > BYTES_WITHIN,
    }
    missed = [what for what, is_missed in misses.items() if is_missed]
    cells = [
        name,
        f"{100 * loss:g} %",
        *(f"{value:,.1f}" for value in (*messages, *times_ms)),
        f"{sent_bytes / simulated.summary['traffic']['wire_bytes']:.3f}",
        f"{sent_bytes / kernel_bytes:.4f}",
        f"MISS: {', '.join(missed)}" if missed else "within",
    ]
    return " | ".join(cells), not missed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", nargs="?", default=SCENARIO)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=["short", "long"], help="messages of one packet, or more")
    parser.add_argument("--data", type=Path, metavar="DIR", help="in place of data/")
    arguments = parser.parse_args()
    if os.geteuid():
        sys.exit("making network namespaces needs root")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that it cleans up then, too
    print(f"| {COLUMNS} |\n| --- |{' --: |' * 7} --- |")
    is_within = True
    parts = {"long": (LONG_CASES, (0.03,)), "short": (CASES, (0, 0.1))}
    files = files_in(arguments.data) if arguments.data else {}
    for part in [arguments.only] if arguments.only else parts:
        cases, losses = parts[part]
        cases = {name: settings | files for name, settings in cases.items()}
        for text, holds in compare(arguments.scenario, cases, losses, arguments.seed):
            print(f"| {text} |", flush=True)
            is_within &= holds
    sys.exit(not is_within)


if __name__ == "__main__":
    try:
        main()
    except distkkf.InputError as error:
        sys.exit(str(error))
