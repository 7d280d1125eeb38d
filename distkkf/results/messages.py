"""The logged slots of a result: their arrays, and the columns of messages.csv."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.runtime.message_log import DROP_CAUSES
from distkkf.support.text import inert
from distkkf.transport.labels import PURPOSES

Arrays = dict[str, NDArray[Any]]

MESSAGES = "messages"
LANES = "message_lanes"
DEVIATIONS = "message_deviations"
DEVIATION_FIELDS = np.dtype(
    [
        ("slot", "i8"),
        ("round", "i8"),  # 0 for the agent's final prediction
        ("agent", "i4"),
        ("deviation_ms", "f8"),
        ("time_ms", "f8"),
    ]
)


def has_purposes(arrays: Arrays) -> bool:
    """Whether it has a log that says what messages were for. Up to version 0.2, none does."""
    return LANES in arrays


def lane_ends(arrays: Arrays) -> NDArray[Any]:
    """Return the nodes that each lane leads from and to. Link k has the lanes 2k and 2k + 1."""
    links = arrays["links"]
    return np.stack([links, links[:, ::-1]], axis=1).reshape(-1, 2)


def columns(arrays: Arrays, spell: Callable[[str], str] = inert) -> Arrays:
    """Return the columns of messages.csv. By default, names are made safe for a spreadsheet."""
    messages = arrays[MESSAGES]
    names = np.array([spell(name) for name in arrays["agents"]])
    table = {
        "slot": messages["slot"],
        "sent_ms": messages["sent_ms"],
        "arrived_ms": messages["arrived_ms"],
        "source": names[messages["source"]],
        "target": names[messages["target"]],
        "kind": np.where(messages["control"], "control", "values"),
        "payload_bytes": messages["payload_bytes"],
        "dropped": np.isnan(messages["arrived_ms"]).astype(int),
    }
    if not has_purposes(arrays):
        return table
    nodes = np.array([spell(name) for name in arrays["nodes"]])
    ends = np.vstack([nodes[lane_ends(arrays)], ["", ""]])  # the last row is that of lane -1
    return table | {
        "purpose": np.array(PURPOSES)[messages["purpose"]],
        "round": messages["round"],
        "attempt": messages["attempt"],
        "drop_cause": np.array(DROP_CAUSES)[messages["drop_cause"]],
        "drop_from": ends[messages["drop_lane"], 0],
        "drop_to": ends[messages["drop_lane"], 1],
    }
