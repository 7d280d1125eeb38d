"""DataFrames, and what pandas saves them as: CSV, Parquet and workbooks."""

import bz2
import json
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from delay_samples import assert_same, expected_rows, input_of, read_rows

from distkkf.support.errors import InputError

ROWS = expected_rows("parquet")
LONG = pd.DataFrame(ROWS, columns=["time", "source", "target", "rtt"])
LONG["time"] = pd.to_datetime(LONG["time"], unit="s", utc=True).dt.tz_convert("Asia/Tokyo")
ENDS = ["source", "target"]
FRAMES = {
    "long": LONG,
    "categories": LONG.astype(dict.fromkeys(ENDS, "category")),
    "timedeltas": LONG.assign(rtt=pd.to_timedelta(LONG["rtt"], unit="ms")),
    "indexed": LONG.set_index(["time", *ENDS]),
    "pivoted": LONG.pivot(index="time", columns=ENDS, values="rtt"),
    "target first": LONG.pivot(index="time", columns=ENDS[::-1], values="rtt"),
    "unnamed index": LONG.pivot(index="time", columns=ENDS, values="rtt").rename_axis(None),
    "two quantities": LONG.assign(loss=0, rtt_us=LONG["rtt"] * 1e3).pivot(
        index="time", columns=ENDS, values=["loss", "rtt_us"]
    ),
}


def saved(frame, how, file):
    if how == "frame":
        return frame
    if how == "to_excel":  # which knows no zones and no short durations
        frame = frame.reset_index() if frame.index.nlevels > 1 else frame.copy()
        if "time" in frame:
            frame["time"] = frame["time"].dt.tz_convert(None)
        else:
            frame = frame.tz_convert(None)
    getattr(frame, how)(file := file.with_suffix(".xlsx" if how == "to_excel" else ""))
    return file


@pytest.mark.parametrize("how", ["frame", "to_csv", "to_parquet", "to_excel"])
@pytest.mark.parametrize("layout", FRAMES)
def test_each_layout_in_each_container(layout, how, tmp_path):
    source = saved(FRAMES[layout], how, tmp_path / "delays")
    if (layout, how) == ("timedeltas", "to_excel"):  # stored as a fraction of a day, unmarked
        read_rows(source, warnings := [])
        assert any("very short" in warning for warning in warnings)
    else:
        assert_same(read_rows(source), ROWS)


def test_a_frame_of_atlas_results_is_read_like_their_json():
    frame = pd.DataFrame(map(json.loads, input_of("atlas-ping").read_text().splitlines()))
    assert_same(read_rows(frame), expected_rows("atlas-ping"))


def test_single_precision_reads_as_it_prints(tmp_path):
    LONG.astype({"rtt": np.float32}).to_parquet(tmp_path / "delays")
    assert_same(read_rows(tmp_path / "delays"), ROWS)


def test_any_format_may_be_compressed(write):
    packed = write(bz2.compress(input_of("atlas-ping").read_bytes()))
    assert_same(read_rows(packed), expected_rows("atlas-ping"))


def test_a_workbook_may_have_one_sheet_of_delays(tmp_path):
    book, file = openpyxl.load_workbook(input_of("xlsx")), tmp_path / "book.xlsx"
    book.create_sheet("Notes", 0).append(["Measured in March"])
    book.save(file)
    assert_same(read_rows(file), expected_rows("xlsx"))
    book.worksheets[1]["D3"] = "fast"
    book.save(file)
    with pytest.raises(InputError, match=r"book\.xlsx, sheet '\w+', line 3: 'fast'"):
        read_rows(file)
    book.worksheets[1]["D3"] = 1
    book.copy_worksheet(book.worksheets[1])
    book.save(file)
    with pytest.raises(InputError, match="could each hold the delays"):
        read_rows(file)


@pytest.mark.parametrize(
    ("name", "package", "extra"), [("parquet", "pyarrow", "arrow"), ("xlsx", "openpyxl", "xlsx")]
)
def test_a_missing_library_is_named(monkeypatch, name, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"needs the extra '{extra}'; pip install {package}"):
        read_rows(input_of(name))
