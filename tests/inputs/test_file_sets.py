"""Folders, globs and `delays.file_pattern`; and how they are pinned."""

import gzip
import shutil

import pytest
from delay_samples import assert_same, expected_rows, input_of, read_rows

import distkkf
from distkkf.cli import main
from distkkf.support.errors import InputError
from distkkf.sweeps.identity import Identities

T0 = 1_709_287_200
FPING = f"[{T0}.0] {{}} : [0], 64 bytes, 5.0 ms (5.0 avg, 0% loss)\n"


@pytest.fixture
def folder(tmp_path):
    def fill(files):
        for name, content in files.items():
            (file := tmp_path / "in [1]" / name).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "in [1]"

    return fill


def day(number, delay=5, heading="rtt"):
    return f"time,src,dst,{heading},note\n{T0 + 86400 * number},a,b,{delay},x\n"


def test_a_folder_is_its_files_of_data(folder):
    others = {".hidden": "x", "README.md": "x", "out/.distkkf.json": "{}", "out/slots.csv": "x"}
    days = {"1.csv": day(0), "old/2.csv.gz": gzip.compress(day(1, 6).encode()), "3.csv": ""}
    rows = read_rows(path := folder(days | others), warnings := [])
    assert rows == [(T0, "a", "b", 5), (T0 + 86400, "a", "b", 6)]
    assert [warning.rpartition(": ")[2] for warning in warnings] == [
        "'note' (likewise 1 more time)",
        "the file is empty, so it was skipped",
    ]
    assert read_rows(path / "?.csv") == rows[:1]
    assert read_rows(path / "**" / "*.gz") == rows[1:]
    with pytest.raises(InputError, match=r"\*\.json: no such file"):
        read_rows(path / "*.json")


def test_a_files_own_name_is_no_glob(folder):
    assert read_rows(folder({"a[1].csv": day(0), "a1.csv": day(1)}) / "a[1].csv")[0][0] == T0


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"1.csv": day(0), "2.csv": day(1, "x")}, r"2\.csv, line 2: 'x' under 'rtt'"),
        ({"1.csv": day(0), "2.csv": day(1, heading="rtt_us")}, r"1\.csv: it states no unit"),
        ({"loss.csv": day(0, 1), "rtt.csv": day(0)}, r"rtt\.csv, line 2: .* another value .*loss"),
        ({"1.csv": "a->b\n1\n", "2.csv": "a->b\n2\n"}, "another value for this time"),
        ({"1.csv": day(0), "2.csv": "slot,a->b\n0,1\n"}, "counts time in another way"),
        ({"1.csv": day(0), "b.txt": FPING.format("a")}, "read as fping, but"),
        ({"1.csv": day(0), "2.csv": "time,a->b\n02/03/2024,1\n"}, "day or the month first"),
        (
            {"fp-a.txt": FPING.format("b"), "fp-b.txt": FPING.format("a")},
            "'fp-a' seems to hold more",
        ),
        ({"x": "0 1\n1 0", "y": "0 1\n1 0"}, "a matrix needs a date or one running number"),
        ({"1.csv": ""}, "none of '1.csv' holds delays"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(folder, files, cause):
    with pytest.raises(InputError, match=cause):
        read_rows(folder(files))


def test_a_pattern_gives_the_source_by_folder_and_skips_other_files(folder):
    path = folder(
        {"a/x-1.log": FPING.format("b"), "b/x-2.log": FPING.format("a"), "notes.txt": "?"}
    )
    rows = read_rows(path, warnings := [], file_pattern="{source}/x-*.log")
    assert rows == [(T0, "a", "b", 5), (T0, "b", "a", 5)]
    assert ["'notes.txt'" in warning for warning in warnings] == [True]


def pinged(source, target, time):
    reply = f"[{time}.0] 64 bytes from {target}: icmp_seq=1 ttl=60 time=5 ms"
    return f"PING {target} ({target}) from {source} eth0: 56(84) bytes of data.\n{reply}\n"


@pytest.mark.parametrize(("names", "later_s"), [(("oslo", "rome"), 60), (("pi1", "pi2"), 0)])
def test_a_private_address_may_be_that_of_two_hosts(folder, names, later_s):
    logs = [pinged("172.17.0.2", "192.0.2.9", T0 + k * later_s) for k in (0, 1)]
    path = folder({f"{name}.log": log for name, log in zip(names, logs, strict=True)})
    with pytest.raises(InputError, match=r"address 172\.17\.0\.2, as .*delays\.file_pattern"):
        read_rows(path)
    assert tuple(row[1] for row in read_rows(path, file_pattern="{source}.log")) == names
    assert {row[1] for row in read_rows(path, columns={"source": "from"})} == {"172.17.0.2"}


@pytest.mark.parametrize(
    "logs",
    [
        {"ping.log.1": ("10.0.0.1", "10.0.0.2", T0), "ping.log": ("10.0.0.1", "10.0.0.2", T0 + 9)},
        {
            "ab.log": ("10.0.0.1", "10.0.0.2", T0),
            "ac.log": ("10.0.0.1", "10.0.0.3", T0),
            "ba.log": ("10.0.0.2", "10.0.0.1", T0),
        },
    ],
)
def test_a_private_address_is_one_host_in_rotated_logs_or_if_it_is_probed(folder, logs):
    rows = read_rows(folder({name: pinged(*log) for name, log in logs.items()}))
    assert [row[1:3] for row in rows] == [log[:2] for log in logs.values()]


def test_a_pattern_gives_the_time(folder):
    path = folder({f"2024-03-01T1{hour}.csv": f"src,dst,rtt\na,b,{hour + 5}" for hour in (0, 1)})
    assert read_rows(path, file_pattern="{time}.csv") == [
        (T0, "a", "b", 5),
        (T0 + 3600, "a", "b", 6),
    ]


def test_hosts_may_hold_the_patterns_separator(folder):
    content, pattern = f"ts,rtt\n{T0},5", "{source}-{target}.csv"
    with pytest.raises(InputError, match="more than one way"):
        read_rows(folder({"us-east-eu-west.csv": content}), file_pattern=pattern)
    rows = read_rows(folder({"eu-west-us-east.csv": content}), file_pattern=pattern)
    assert [row[1:3] for row in rows] == [("eu-west", "us-east"), ("us-east", "eu-west")]


@pytest.mark.parametrize(
    ("pattern", "cause"), [("{src}.csv", "should hold"), ("{source}.x", "none of")]
)
def test_a_wrong_pattern_is_refused(folder, pattern, cause):
    with pytest.raises(InputError, match=f"^delays.file_pattern: .*{cause}"):
        read_rows(folder({"a.csv": day(0)}), file_pattern=pattern)


def test_ping_without_its_source_address_goes_by_the_files_names(folder):
    logs = {}
    for file in input_of("ping-linux").iterdir():
        head, _, rest = file.read_text().partition(" from ")
        logs[file.name] = f"{head}{rest.partition(' :')[2]}"
    names = {f"192.0.2.{k}": f"{host}.example" for k, host in enumerate("abc", 1)}
    expected = [(t, names[s], names[d], v) for t, s, d, v in expected_rows("ping-linux")]
    assert_same(read_rows(folder(logs)), expected)


@pytest.mark.parametrize("glob", ["", "*.csv"])
def test_a_result_is_pinned_to_every_file_and_its_name(tmp_path, glob):
    paths = shutil.copytree(input_of("per-path-files"), tmp_path / "paths")
    settings = {"delays.file": paths / glob, "delays.file_pattern": "dataset-{source}-{target}.csv"}
    settings |= {"delays.columns.delay": "Atraso(ms)", "consensus.protocol": "tree"}
    result = distkkf.run(distkkf.load_scenario(None, settings | {"output.report": False}))
    result.save(paths / "out")
    again = distkkf.load_scenario(paths / "out" / "scenario.toml")
    assert distkkf.run(again).summary["nmspe"] == result.summary["nmspe"]
    (renamed := paths / "dataset-aa-bb.csv").rename(paths / "dataset-aa-ba.csv")
    with pytest.raises(InputError, match="it has changed"):
        distkkf.run(again)
    (paths / "dataset-aa-ba.csv").rename(renamed)
    renamed.write_text(renamed.read_text().replace("13.03", "13.04"))
    with pytest.raises(InputError, match="it has changed"):
        distkkf.run(again)


def test_a_sweeps_cell_depends_on_the_files_of_a_glob(folder):
    def digest(path):
        return Identities().digest(distkkf.load_scenario(None, {"delays.file": path / "*.csv"}))

    first = digest(folder({"1.csv": day(0)}))
    assert digest(folder({"notes.txt": "x"})) == first != digest(folder({"2.csv": day(1)}))


def test_no_output_replaces_a_file_of_the_input(folder, capsys):
    path = folder({"1.csv": day(0), "2.csv": day(1)})
    assert main(["convert", str(path), "--out", str(path / "1.csv"), "--overwrite"]) == 2
    assert "would replace this input" in capsys.readouterr().err
    assert (path / "1.csv").read_text() == day(0)


def test_a_result_may_not_lie_among_the_files_that_it_is_pinned_to(tmp_path, capsys):
    path = shutil.copytree(input_of("matrix-labelled"), tmp_path / "days")
    assert main(["run", str(path), "--set", "model.fit=none", "--out", str(path)]) == 2
    assert "the input is read from here" in capsys.readouterr().err


def test_one_file_of_a_set_may_have_several_probes_at_a_time(folder):
    assert len(read_rows(folder({"1.csv": day(0) + f"{T0},a,b,6,x", "2.csv": day(1)}))) == 3


@pytest.mark.slow
def test_a_sweep_takes_a_glob():
    settings = {"delays.file": input_of("matrix-labelled") / "*.csv", "consensus.protocol": "tree"}
    sweep = distkkf.sweep(distkkf.load_scenario(None, settings), jobs=1)
    assert [cell.done for cell in sweep.outcomes] == [True]
