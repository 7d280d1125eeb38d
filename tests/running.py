"""Ways to run distkkf from a test."""

import os
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np

import distkkf
from distkkf.runtime.mpi.launcher import find_mpirun

ROOT = Path(__file__).parents[1]
TIME_LIMIT_S = 240
# Tests often run as root, in a container, and start more ranks than there are cores.
_FOR_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_ALLOW_RUN_AS_ROOT": "1",
    "PRTE_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
PROTOCOLS = ["admm", "gossip", "chebyshev", "flood", "tree", "fusion"]


def dotted(settings):
    """`consensus__rho=1` stands for the key consensus.rho."""
    return {key.replace("__", "."): value for key, value in settings.items()}


def simulate(graph=None, delays=None, paths=None, **settings):
    defaults = {"slots": 5, "output.per_agent": True, "output.report": False}
    scenario = distkkf.load_scenario(None, defaults | dotted(settings))
    return distkkf.run(scenario, graph=graph, delays=delays, paths=paths)


def line(*latencies_ms):
    """Nodes a, b, c, ... in a line."""
    graph = nx.Graph()
    for at, latency_ms in enumerate(latencies_ms):
        graph.add_edge("abcdefghijkl"[at], "abcdefghijkl"[at + 1], latency_ms=latency_ms)
    return graph


def data_set(folder, name):
    files = {"network.routes": "routes", "delays.file": "delays", "network.topology": "topology"}
    paths = {key: folder / name / f"{stem}.csv" for key, stem in files.items()}
    return {key: str(path) for key, path in paths.items() if path.exists()}


def distances_ms(result):
    """Slots × agents: the deviation worked out from the stored predictions; NaN where down."""
    arrays = result.arrays
    apart_ms = np.abs(arrays["predicted"] - arrays["reference"][:, None])
    return (apart_ms * ~arrays["measured"][:, None]).max(axis=2)


def flags(settings):
    return [word for key, value in dotted(settings).items() for word in ("--set", f"{key}={value}")]


def command_line(*arguments, ranks=None, program=("-m", "distkkf"), python=None):
    mpirun = python.with_name("mpirun") if python else find_mpirun()
    launcher = [mpirun, "-n", str(ranks)] if ranks else []
    return [*launcher, python or sys.executable, *map(str, program), *map(str, arguments)]


def environment(**variables):
    limits = {"MPIEXEC_TIMEOUT": str(TIME_LIMIT_S), "DISTKKF_DEBUG": ""}
    return os.environ | _FOR_OPEN_MPI | limits | variables


def command(*arguments, cwd=None, env=None, **how):
    return subprocess.run(
        command_line(*arguments, **how),
        cwd=cwd,
        env=environment(**(env or {})),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TIME_LIMIT_S + 10,
    )


def run_in(folder, ranks=None, **settings):
    """Run the command line, on MPI if `ranks` is given, and return the stored result."""
    defaults = {"slots": 5, "output.per_agent": "true", "output.report": "false"}
    backend = ["--backend", "mpi"] if ranks else []
    done = command("run", "--out", folder, *backend, *flags(defaults | settings), ranks=ranks)
    assert done.returncode == 0, done.stdout + done.stderr
    return distkkf.load_result(folder)


def mesh_delays(slots, hosts="abcd", seed=1):
    """Return the names of all paths, and delays that differ by path and wander together."""
    random = np.random.default_rng(seed)
    paths = [f"{a}->{b}" for a in hosts for b in hosts if a != b]
    drift = 0.1 * random.normal(size=(slots, 1)).cumsum(axis=0)
    return paths, random.uniform(10, 60, len(paths)) + drift + random.normal(
        size=(slots, len(paths))
    )


def write_wide(file, paths, delays):
    rows = [",".join(map(repr, [slot, *row])) for slot, row in enumerate(delays.tolist())]
    Path(file).write_text("\n".join([",".join(["slot", *paths]), *rows]) + "\n")
    return str(file)


def without_times(result):
    """Return all of a result that must not depend on where or how fast it ran."""
    varying = {"wall_s", "notes", "ranks", "hosts", "by_rank", "synchronizations"}
    if result.summary["backend"] == "mpi":
        varying |= {"agree_ms", "agree_ms_mean", "agree_ms_max"}
    parts = result.summary, result.slots, result.arrays
    return [
        {
            name: value.tobytes() if name.startswith("message") and part is result.arrays else value
            for name, value in part.items()
            if name not in varying
        }
        for part in parts
    ]
