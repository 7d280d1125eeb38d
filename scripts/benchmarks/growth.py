"""How time, memory and traffic grow with slots, agents and paths, and probes."""

from benchmarks.command import timed_run

SERIES = {
    "slots": [{"slots": slots, "output.array_budget_mb": 1} for slots in (500, 5000)],
    "agents and paths": [
        {"network.topology": f"gabriel/{agents}/0", "probing.paths": agents, "slots": 20}
        for agents in (25, 50, 100, 200)
    ],
    "probes": [
        {"network.topology": "gabriel/100/0", "probing.paths": probes, "slots": 20}
        for probes in (30, 300, 1000)
    ],
}


def main():
    print("agents    paths probes  slots  seconds  ms/slot      MB  rounds  messages/slot  MB/slot")
    for name, series in SERIES.items():
        print(f"-- {name}")
        for settings in series:
            summary, _, peak_bytes = timed_run(settings | {"consensus.payload": "measurements"})
            slots, seconds, traffic = summary["slots"], summary["wall_s"], summary["traffic"]
            probes = settings.get("probing.paths", 30)
            print(
                f"{summary['agents']:>6}{summary['paths']:>9,}{probes:>7}"
                f"{slots:>7}{seconds:>9.1f}{1e3 * seconds / slots:>9.1f}{peak_bytes / 1e6:>8.0f}"
                f"{summary['rounds_mean']:>8.0f}{traffic['messages'] / slots:>15,.0f}"
                f"{traffic['payload_bytes'] / slots / 1e6:>9.2f}",
                flush=True,
            )
