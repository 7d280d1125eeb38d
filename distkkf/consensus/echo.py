"""Control exchanges along the spanning tree: up to the root and back, 2 (N - 1) messages each."""

import struct
from collections.abc import Callable, Sequence

import numpy as np

from distkkf.support.arrays import Mask
from distkkf.transport.labels import ROLL_CALL
from distkkf.transport.mailbox import Conversation, Mailbox


def echo(
    mailbox: Mailbox,
    purpose: int,
    merge: Callable[[list[bytes]], bytes],
    decide: Callable[[bytes], bytes] = bytes,
) -> Conversation[bytes]:
    """Return the root's decision to every agent.

    `merge` makes this agent's report from its children's, and `decide` reads the root's report.
    `purpose` labels the messages.
    """
    graph, me = mailbox.graph, mailbox.me
    mailbox.rounds_passed += 2 * graph.depth
    reports = []
    for child in graph.children[me]:
        reports.append((yield child))
    if me == graph.root:
        decision = decide(merge(reports))
    else:
        mailbox.send([graph.parent[me]], merge(reports), purpose)
        decision = yield graph.parent[me]
    mailbox.send(graph.children[me], decision, purpose)
    return decision


def roll_call(
    mailbox: Mailbox, lost: Mask, sizes_ms: Sequence[float]
) -> Conversation[tuple[Mask, Sequence[float]]]:
    """Agree on which probes were lost, and on the largest of each of the agents' sizes.

    A message is each size as a float32, then a bit a probe if any probe is lost.
    """
    sizes = struct.Struct(f"<{len(sizes_ms)}f")

    def merge(reports: list[bytes]) -> bytes:
        bits = int.from_bytes(np.packbits(lost, bitorder="little").tobytes(), "little")
        largest_ms = sizes_ms
        for report in reports:
            largest_ms = list(map(max, largest_ms, sizes.unpack_from(report)))
            bits |= int.from_bytes(report[sizes.size :], "little")
        mask = bits.to_bytes((len(lost) + 7) // 8, "little") if bits else b""
        return sizes.pack(*largest_ms) + mask

    decision = yield from echo(mailbox, ROLL_CALL, merge)
    all_lost = np.zeros_like(lost)
    mask = decision[sizes.size :]
    if mask:
        bits = np.unpackbits(np.frombuffer(mask, np.uint8), count=len(lost), bitorder="little")
        all_lost = bits.astype(bool)
    return all_lost, sizes.unpack_from(decision)
