"""Sends given messages over a network, and shows what became of them."""

from running import ROOT, line, simulate

ROOM_BYTES = 1500 - 28  # the payload of a full packet


def scripted(graph, sends, **settings):
    """Return the result of a slot. `sends` are (ms, sender, receivers, payload bytes)."""
    scheme = {
        "scheme.name": f"{ROOT}/tests/plug_ins/scripted.py:Scripted",
        "scheme.options": {"sends": sends},
        "scheme.check_leaks": False,
        "links.slot_ms": 1e9,
        "slots": 1,
        "output.message_slots": [0],
    }
    return simulate(graph, **scheme | settings)


def transit_ms(graph, sends, **settings):
    """Return each copy's time from its sender to its receiver; NaN if it was dropped."""
    messages = scripted(graph, sends, **settings).arrays["messages"]
    return messages["arrived_ms"] - messages["sent_ms"]


def line_with(**columns):
    """Return the line a - b - c ..., with a list of values for each property of its links."""
    hops = len(next(iter(columns.values())))
    graph = line(*columns.get("latency_ms", [1.0] * hops))
    for key, values in columns.items():
        for (_, _, link), value in zip(graph.edges(data=True), values, strict=True):
            if value is not None:
                link[key] = value
    return graph
