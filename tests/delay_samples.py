"""The samples of each format, and measurements as rows that can be compared."""

import csv

import numpy as np
from running import ROOT

from distkkf.inputs.read import read_records
from distkkf.scenario.schema import DelaySettings

SAMPLES = ROOT / "tests" / "samples"
DELAY_SAMPLES = sorted(f.name for f in SAMPLES.iterdir() if f.is_dir() and "topology" not in f.name)
IN_SECONDS = (
    "prometheus-smokeping",
    "prometheus-goldpinger",
    "grafana-raw-seconds",
    "matrix-folder",
)
SETTINGS = {name: {"unit": "s"} for name in IN_SECONDS}
SETTINGS["per-path-files"] = {"file_pattern": "dataset-{source}-{target}.csv"}

T0 = 1_709_287_200  # 2024-03-01T10:00:00Z
ROWS = [
    (T0 + 60 * t, *ends, 10.0 + 3 * t + k) for t in range(3) for k, ends in enumerate(["ab", "ba"])
]


def table(header, row, title=""):
    """`row` is a template with {t}, {s}, {d} and {v}, and {n} for the round."""
    lines = [row.format(t=t, s=s, d=d, v=v, n=(t - T0) // 60, us=v * 1e3) for t, s, d, v in ROWS]
    return "\n".join([*filter(None, [title]), header, *lines]) + "\n"


def input_of(name):
    [found] = [path for path in (SAMPLES / name).iterdir() if path.name != "expected.csv"]
    return found


def expected_rows(name):
    _, *rows = csv.reader((SAMPLES / name / "expected.csv").read_text().splitlines())
    return [(float(time), source, target, float(delay)) for time, source, target, delay in rows]


def read_rows(source, warnings=None, **settings):
    """Return (time, source, target, delay) of each measurement between two hosts, in order."""
    records = read_records(source, DelaySettings(**settings), [] if warnings is None else warnings)
    columns = records.time.tolist(), records.path.tolist(), records.delay_ms.tolist()
    rows = [(time, *records.pairs[path], delay) for time, path, delay in zip(*columns, strict=True)]
    return sorted(row for row in rows if row[1] != row[2] and not np.isnan(row[3]))


def assert_same(rows, expected):
    rows, expected = (
        sorted(each, key=lambda row: (*row[1:3], row[0])) for each in (rows, expected)
    )
    assert [row[1:3] for row in rows] == [row[1:3] for row in expected]
    numbers = ([(row[0], row[3]) for row in each] for each in (rows, expected))
    np.testing.assert_allclose(*numbers, rtol=0, atol=1e-6)
