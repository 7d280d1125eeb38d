"""A checkpoint's file: snapshots in a NumPy archive, with no pickle.

It holds private state, so only the code that wrote it can go on from it.
"""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distkkf.results.files import Content
from distkkf.support.errors import InputError
from distkkf.support.snapshot import Bytes, Snapshot

FORMAT = 1


class Checkpoint(NamedTuple):
    """The state from which a stopped run can go on."""

    about: dict[str, Any]  # as JSON can hold it
    snapshots: list[Snapshot]


def checkpoint_content(checkpoint: Checkpoint) -> Content:
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}  # by the buffer's id

    def name_of(buffer: Bytes) -> str:
        """Ranks hold equal covariances, which are stored once."""
        if id(buffer) not in names:
            names[id(buffer)] = hashlib.sha256(buffer.data).hexdigest()[:32]
            arrays[names[id(buffer)]] = buffer
        return names[id(buffer)]

    snapshots = []
    for snapshot_index, buffers in checkpoint.snapshots:
        snapshots.append((snapshot_index, [name_of(buffer) for buffer in buffers]))
    index = json.dumps({"format": FORMAT, "about": checkpoint.about, "snapshots": snapshots})
    arrays = {"index": np.frombuffer(index.encode(), np.uint8)} | arrays
    return lambda file: np.savez(file, **arrays)


def read_checkpoint(file: Path) -> Checkpoint:
    try:
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
        index = json.loads(arrays["index"].tobytes())
        if index["format"] > FORMAT:
            raise ValueError(f"format {index['format']} is from a newer release")
        snapshots = []
        for snapshot_index, names in index["snapshots"]:
            snapshots.append(Snapshot(snapshot_index, [arrays[name] for name in names]))
        return Checkpoint(index["about"], snapshots)
    except OSError as error:
        raise InputError(f"{file}: cannot read it: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{file}: it is damaged, or not a checkpoint: {error}; delete it to start again"
        ) from None
