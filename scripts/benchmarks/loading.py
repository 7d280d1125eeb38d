"""Loading a clean long CSV, against pandas reading, parsing and pivoting it."""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.common import best_seconds, require_agreement
from distkkf.inputs.load import load_network

HOSTS, TURNS = 32, 3


def write(file, rows):
    hosts = [f"host{k:02}.example" for k in range(HOSTS)]
    pairs = np.array([(one, other) for one in hosts for other in hosts if one != other])
    slots, paths = np.divmod(np.arange(rows), len(pairs))
    times = 1_709_287_200 + 60 * slots
    random = np.random.default_rng(0)
    delays_ms = random.uniform(5, 150, len(pairs))[paths] + random.exponential(size=rows)
    columns = {"time": pd.to_datetime(times, unit="s")}
    columns |= {"source": pairs[paths, 0], "target": pairs[paths, 1]}
    frame = pd.DataFrame(columns | {"delay": delays_ms.round(3)})
    frame.to_csv(file, index=False, date_format="%Y-%m-%dT%H:%M:%SZ")


def with_pandas(file):
    frame = pd.read_csv(file)
    frame["time"] = pd.to_datetime(frame["time"])
    wide = frame.pivot(index="time", columns=["source", "target"], values="delay")
    return wide.sort_index(axis=1).to_numpy()


def with_distkkf(file):
    return load_network(None, None, file).delays_ms


def without_pyarrow(file):
    with patch.dict(sys.modules, pyarrow=None):
        return with_distkkf(file)


def measure(settings):
    with TemporaryDirectory() as folder:
        write(file := Path(folder, "delays.csv"), settings["rows"])
        contenders = {
            "distkkf, with pyarrow": lambda: with_distkkf(file),
            "distkkf, without pyarrow": lambda: without_pyarrow(file),
            "pandas": lambda: with_pandas(file),
        }
        seconds, answers = best_seconds(contenders, TURNS, clock=time.process_time)
    *ours, theirs = map(np.nan_to_num, answers.values())
    require_agreement("the delays of distkkf and pandas", ours, theirs, 1e-9)
    return seconds
