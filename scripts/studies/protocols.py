"""overhead.md: what an exact sum costs, by protocol and by the network's size"""

from itertools import product

from studies.lab import SCENARIOS
from studies.pages import kb, table

CORE_MINUTES = 1
KEYS = "consensus.protocol", "consensus.payload", "consensus.encoding", "consensus.finish"
SUMS = [
    ("admm", "d", "float64", "converge"),
    ("admm", "d", "float64", "decode"),
    ("admm", "measurements", "float64", "converge"),
    ("admm", "measurements", "delta8", "converge"),
    *(
        (protocol, "measurements", "float64", "converge")
        for protocol in ("gossip", "chebyshev", "flood", "tree", "fusion")
    ),
]
PROTOCOLS = "admm", "flood", "tree", "fusion"
TOPOLOGIES = "topozoo/Abilene", "sndlib/geant", "sndlib/germany50", "topozoo/TataNld"


def measure(lab):
    return {"protocols": on_internet2(lab), "network-size": by_size(lab)}


def on_internet2(lab):
    base = lab.trace("Internet2") | {"slots": lab.pick(200, 1)}
    runs = lab.figures({case: base | dict(zip(KEYS, case, strict=True)) for case in SUMS})
    rows = []
    for (protocol, payload, encoding, finish), run in runs.items():
        name = f"`{protocol}`" + ", decoded" * (finish == "decode")
        sizes = kb(run["wire_bytes_per_slot"]), kb(run["link_bytes_per_slot"])
        costs = f"{run['rounds_mean']:.0f}", *sizes
        rows.append([name, payload, encoding, *costs, f"{run['agree_ms_mean']:,.0f}"])
    headings = ["protocol", "payload", "encoding", "rounds", "wire kB", "link kB", "ms"]
    return table(headings, rows, 3)


def by_size(lab):
    base = {"scenario": SCENARIOS / "overhead.toml", "slots": lab.pick(20, 1)}
    topologies = lab.pick(TOPOLOGIES, TOPOLOGIES[:1])
    cases = product(topologies, PROTOCOLS)
    runs = lab.figures({(t, p): base | {"network.topology": t, KEYS[0]: p} for t, p in cases})
    rows = []
    for topology in topologies:
        own = [runs[topology, protocol] for protocol in PROTOCOLS]
        cells = [kb(run["link_bytes_per_slot"]) for run in own]
        rows.append([topology, own[0]["agents"], *cells])
    return table(["topology", "agents", *(f"`{protocol}`" for protocol in PROTOCOLS)], rows)
