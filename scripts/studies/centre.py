"""centre.md: when a distributed filter relieves a fusion centre"""

from itertools import product
from pathlib import Path

from studies import jobs
from studies.pages import significant, table

CORE_MINUTES = 4
COLLECTING = Path(__file__).with_name("collecting.py")
SIZES = (50, 50), (50, 300), (50, 2400), (25, 300), (100, 300)  # agents and probes
MEDIA = "wired", "broadcast"


def summed(protocol, payload, **more):
    keys = {"protocol": protocol, "payload": payload} | more
    return {f"consensus.{key}": value for key, value in keys.items()}


COLLECTS = {"scheme.name": COLLECTING, "consensus.neighbours": "star"}
METHODS = {
    "a centre, plain": COLLECTS,
    "a centre, coded": COLLECTS | {"consensus.encoding": "coded"},
    "`fusion`": summed("fusion", "measurements", encoding="coded"),
    "`tree`": summed("tree", "measurements", encoding="coded"),
    "`admm-sweep`": summed("admm-sweep", "coordinates", encoding="coded"),
    "`admm`, cheap": summed("admm", "coordinates", encoding="coded", penalties="per-link"),
    "`admm`, plain": summed("admm", "d"),
}


def measure(lab):
    sizes = lab.pick(SIZES, [(25, 300)])
    base = {"slots": lab.pick(4, 1), "links.bandwidth_mbps": 10}
    base |= {"model.damping": 0.99, "model.m0": 0.01}  # so that no start-up rules a short run
    methods = list(METHODS)[: lab.pick(None, 3)]
    cases = {}
    for medium, name, size in product(MEDIA, methods, sizes):
        keys = {"network.topology": f"gabriel/{size[0]}/0", "probing.paths": size[1]}
        cases[medium, name, size] = base | keys | METHODS[name] | {"links.medium": medium}
    runs = lab.figures(cases, run)
    headings = [f"{agents} agents, {probes:,} probes" for agents, probes in sizes]

    def tabled(title, cell):
        rows = [
            [medium, name, *(significant(cell(runs[medium, name, size])) for size in sizes)]
            for medium, name in product(MEDIA, methods)
        ]
        return table(["links", title, *headings], rows, 2)

    return {
        "centre-bytes": tabled("kB on the busiest link", busiest_kb),
        "centre-total": tabled("kB sent in all", lambda run: run["link_bytes_per_slot"] / 1e3),
        "centre-time": tabled("ms until the last prediction", lambda run: run["agree_ms_mean"]),
    }


def busiest_kb(run):
    return run["busiest_link_bytes_per_slot"] / 1e3


def run(settings):
    """A plug-in is passed as a path, so that a kept run is named by that file's content."""
    if "scheme.name" in settings:
        settings = settings | {"scheme.name": f"{settings['scheme.name']}:Collecting"}
    return jobs.run(settings)
