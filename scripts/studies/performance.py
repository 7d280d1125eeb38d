"""performance.md: speed beside peers, and time and memory at scale"""

import sys
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec

from studies.lab import ROOT, SCENARIOS, StudyError, machine
from studies.pages import significant, table

CORE_MINUTES = 9
PEERS = "disropt", "filterpy", "pandas", "pyarrow", "tvopt"
NOT_IN_THE_TEST_EXTRA = {"disropt", "tvopt"}
TREE = {
    "network.topology": "generated/geometric/1000",
    "slots": 5,
    "probing.paths": 1000,
    "consensus.protocol": "tree",
    "consensus.payload": "measurements",
}
# A topology or a number of hosts, and the probes in a training slot and in a later one.
MESHES = {
    "35 hosts": (35, 50, 30),
    "`sndlib/cost266`": ("sndlib/cost266", 50, 30),
    "100 hosts": (100, 1000, 1000),
}
PREDICTORS = {
    "distributed": "the agents",
    "average": "moving average",
    "last_value": "last value",
    "mean": "mean",
    "factorisation": "matrix factorisation",
    "vivaldi": "Vivaldi",
    "kriging": "network kriging",
}


def measure(lab):
    peers = installed_peers(lab)
    packages = [f"{name} {version(name)}" for name in ("numpy", "scipy", "simpy", "mpi4py", *peers)]
    return {
        "performance-machine": f"Measured on {machine()}, with {', '.join(packages)}.",
        "performance-peers": beside_peers(lab, peers),
        "performance-agents": many_agents(lab),
        "performance-meshes": large_meshes(lab),
        "performance-growth": growth(lab),
        "performance-stepping": stepping(lab),
    }


def installed_peers(lab):
    """Quick mode publishes nothing, so it may go on without the peers that CI lacks."""
    missing = [name for name in PEERS if not find_spec(name)]
    problem = f'it needs {", ".join(missing)}: pip install ".[mpich,benchmark]"'
    if set(missing) - lab.pick(set(), NOT_IN_THE_TEST_EXTRA):
        raise StudyError(problem)
    if missing:
        print(f"performance: some rows are left out, as {problem}", file=sys.stderr)
    return [name for name in PEERS if name not in missing]


def part(lab, name, settings, job="measure"):
    """Import a part only now, since it may import a peer. Its result depends on their code too."""
    work = getattr(import_module(f"benchmarks.{name}"), job)
    shared = [ROOT / "scripts" / "benchmarks" / f"{n}.py" for n in ("command", "common", "meshes")]
    return lab.timed(work, settings, shared)


def duration(seconds):
    unit, unit_s = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-4 else ("µs", 1e-6)
    return f"{significant(seconds / unit_s, 2)} {unit}"


def mb(size_bytes):
    return f"{size_bytes / 1e6:,.0f}"


def beside_peers(lab, peers):
    germany = {"network.topology": "sndlib/germany50", "probing.paths": 100}
    works = {
        "a filter step": ("filter_step", {"scenario": lab.pick(germany, {})}),
        "a simulated message": ("simulated_message", {"turns": lab.pick(15, 1)}),
        "a round on MPI": ("mpi_round", {"turns": lab.pick(5, 1), "rounds": lab.pick(3000, 60)}),
        "start-up": ("startup", {"turns": lab.pick(10, 1)}),
        "loading a CSV file": ("loading", {"rows": lab.pick(1_000_000, 3000)}),
    }
    versions, rows = {name: version(name) for name in peers}, []
    for work, (name, settings) in works.items():
        seconds = part(lab, name, settings | {"peers": versions})
        first_s = next(iter(seconds.values()))
        rows += [
            ["" if at else work, who, duration(each), significant(each / first_s, 2)]
            for at, (who, each) in enumerate(seconds.items())
        ]
    return table(["work", "done by", "time", "ratio"], rows, 2)


def many_agents(lab):
    full = {"ADMM": {"scenario": SCENARIOS / "large.toml"}, "`tree`": TREE}
    backends = {"SimPy": {}, "MPI, 1 rank": {"ranks": 1}, "MPI, 2 ranks": {"ranks": 2}}
    rows = []
    for protocol, settings in lab.pick(full, {"ADMM": {"slots": 1}}).items():
        for backend in lab.pick(backends, ["MPI, 2 ranks"]):
            run = part(lab, "command", settings | backends[backend], "timed_run")
            sizes = [f"{run[key]:,}" for key in ("agents", "paths", "slots")]
            costs = [f"{run['seconds']:.0f}", f"{run['peak_bytes'] / 1e9:.1f}", serial_percent(run)]
            rows.append([protocol, backend, *sizes, *costs])
    costs = ["time (s)", "memory (GB)", "rank 0 works alone (%)"]
    return table(["protocol", "backend", "agents", "paths", "slots", *costs], rows, 2)


def serial_percent(run):
    """Rank 0 is alone before and after the slots, and where it observes for longer than others."""
    if len(run["by_rank"] or []) < 2:
        return "–"
    first, *others = run["by_rank"]
    in_slots_s = first["computing_s"] + first["observing_s"] + first["waiting_s"]
    observing_s = first["observing_s"] - max(rank["observing_s"] for rank in others)
    return f"{100 * (run['seconds'] - in_slots_s + observing_s) / run['seconds']:.0f}"


def large_meshes(lab):
    slots = {"training_slots": lab.pick(200, 20), "scored_slots": lab.pick(30, 2)}
    columns = {}
    for name, (mesh, training, probes) in lab.pick(MESHES, {"35 hosts": (3, 4, 2)}).items():
        sizes = {"mesh": mesh, "training_paths": training, "probes": probes}
        run = part(lab, "structured", slots | sizes)
        columns[name] = {
            "paths": f"{run['paths']:,}",
            "probes in a training slot": f"{training:,}",
            "probes in a scored slot": f"{probes:,}",
            "time of `distkkf fit` (s)": significant(run["seconds"], 2),
            "memory of `distkkf fit` (MB)": mb(run["peak_bytes"]),
        } | {
            f"error of {words} (ms²)": significant(run["errors_ms2"][key])
            for key, words in PREDICTORS.items()
        }
    rows = [[row, *(column[row] for column in columns.values())] for row in columns[name]]
    return table(["mesh", *columns], rows)


def growth(lab):
    rows, sizes = [], [(25, 30), (50, 30), (100, 30), (200, 30), (100, 1000)]
    for agents, probes in sizes[: lab.pick(None, 1)]:
        settings = {"network.topology": f"gabriel/{agents}/0", "probing.paths": probes}
        settings |= {"slots": lab.pick(10, 1), "consensus.payload": "measurements"}
        run = part(lab, "growth", settings)
        messages = run["traffic"]["messages"] / run["slots"]
        counts = [agents, run["paths"], probes, run["rounds_mean"], messages]
        memory = mb(run["peak_bytes"]), mb(run["expected_bytes"])
        rows.append([*(f"{count:,.0f}" for count in counts), f"{run['seconds']:.1f}", *memory])
    costs = ["messages a slot", "time (s)", "memory (MB)", "estimated memory (MB)"]
    return table(["agents", "paths", "probes", "rounds", *costs], rows, 0)


def stepping(lab):
    lengths = lab.pick((100, 2000), (2,))
    turns = {"slots": lengths[0], "turns": lab.pick(5, 1)}
    seconds, rows = part(lab, "stepping", turns, "seconds_a_slot"), []
    for way, each in seconds.items():
        peaks = [part(lab, "stepping", {"way": way, "slots": n}, "peak_bytes") for n in lengths]
        times = f"{1e3 * each:.1f}", f"{each / seconds['run']:.2f}"
        rows.append([f"`distkkf.{way}`", *times, *map(mb, peaks)])
    memory = ["memory at 100 slots (MB)", "memory at 2,000 slots (MB)"][: len(lengths)]
    return table(["function", "ms a slot", "ratio", *memory], rows)
