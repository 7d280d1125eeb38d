"""Limits, odd savings, and seeded damage to every sample. DISTKKF_FUZZ_ROUNDS makes that longer."""

import gzip
import io
import os
import random
import re
import shutil
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
from delay_samples import DELAY_SAMPLES, SETTINGS, assert_same, expected_rows, input_of, read_rows

from distkkf.inputs import compressed
from distkkf.inputs.delays import file as delay_file
from distkkf.inputs.delays import reading
from distkkf.inputs.formats import json_text, parquet, workbook
from distkkf.inputs.read import read_records
from distkkf.scenario.schema import DelaySettings
from distkkf.support import file_sets
from distkkf.support.errors import InputError

ROUNDS = int(os.environ.get("DISTKKF_FUZZ_ROUNDS", "25"))
BINARY = ("gzip", "parquet", "xlsx", "grafana-utf16")
SNIPPETS = [
    *(bytes([byte]) for byte in b'\x00\x1b\n\t ",;.->0:=[]{}()\\#\xff\xc3'),
    *(
        b"",
        b"null",
        b"[]",
        b"{}",
        b"true",
        b"-1",
        b"9e999",
        b"NaN",
        b"9" * 400,
        b"\\ud800",
        "²".encode(),
    ),
]
SAVINGS = {
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: (text.replace("\n", "\r\n") + "\r\n").encode("utf-16"),
    "fenced": lambda text: f"```\n{text.rstrip()}\n```".encode(),
    "packed": lambda text: gzip.compress(text.rstrip().encode()),
}


def copy_of(name, folder):
    """Return the copied input, and its files."""
    source = input_of(name)
    copy = (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / source.name)
    return copy, sorted(copy.iterdir()) if source.is_dir() else [copy]


@pytest.mark.parametrize("name", [name for name in DELAY_SAMPLES if name not in BINARY])
def test_odd_savings_read_like_the_clean_one(name, tmp_path):
    copy, files = copy_of(name, tmp_path)
    texts = [file.read_text(encoding="utf-8-sig") for file in files]
    for save in SAVINGS.values():
        for file, text in zip(files, texts, strict=True):
            file.write_bytes(save(text))
        assert_same(read_rows(copy, **SETTINGS.get(name, {})), expected_rows(name))


def damaged(content, draw):
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(min(len(content), draw.choice([300, 10**6])) + 1)
        kind = draw.random()
        if kind < 0.1:
            content = content[:at]
        elif kind < 0.25:
            content = content[:at] + content[draw.randrange(len(content) + 1) :]
        elif kind < 0.6:  # in place of a whole word, which leaves the syntax intact
            words = list(re.finditer(rb'"[^"\n]*"|[\w.]+', content)) or [re.match(b"", content)]
            word = draw.choice(words[: draw.choice([40, None])])
            other = draw.choice([draw.choice(words)[0], draw.choice(SNIPPETS), b'""'])
            content = content[: word.start()] + other + content[word.end() :]
        else:
            content = content[:at] + draw.choice(SNIPPETS) + content[at + draw.randint(0, 4) :]
    return content


def repacked(content, change):
    """A workbook with each part as `change` makes it."""
    source, packed = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            archive.writestr(name, change(name, source.read(name)))
    return packed.getvalue()


@pytest.mark.parametrize("name", DELAY_SAMPLES)
@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_damaged_sample_is_read_soundly_or_refused(name, tmp_path):
    copy, files = copy_of(name, tmp_path)
    settings, draw = DelaySettings(**SETTINGS.get(name, {})), random.Random(name)
    for _ in range(ROUNDS):
        content = (file := draw.choice(files)).read_bytes()
        if name == "xlsx" and draw.random() < 0.7:
            file.write_bytes(
                repacked(content, lambda n, part: damaged(part, draw) if "sheet" in n else part)
            )
        else:
            file.write_bytes(damaged(content, draw))
        try:
            records = read_records(copy, settings, warnings := [])
        except InputError as error:
            assert str(error).isprintable()
            assert str(copy) in str(error)
        else:
            assert np.isfinite(records.time).all() and not np.isinf(records.delay_ms).any()
            assert len(records.time) == len(records.path) == len(records.delay_ms) > 0
            names = [name for pair in records.pairs for name in pair]
            assert all(names) and all(map(str.isprintable, [records.description, *warnings]))
        file.write_bytes(content)


def test_a_bomb_is_refused_before_it_is_unpacked(write, monkeypatch):
    monkeypatch.setattr(compressed, "MAX_TABLE_MB", 1)
    bomb = write(gzip.compress(bytes(10**6)) * 500)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
            read_rows(bomb)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def tarred():
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("empty"))
    return packed.getvalue()


def sheet_with(old, new):
    return repacked(input_of("xlsx").read_bytes(), lambda _, part: part.replace(old, new, 1))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(gzip.compress(b"x")), "packed twice"),
        (tarred(), "a tar archive"),
        (gzip.compress(b"slot,a->b\n0,1\n")[:-9], "cannot be unpacked"),
        (b'{"a":' * 100_000, f"nested deeper than the limit of {json_text.MAX_NESTING}"),
        (b"[" * 100_000, "nested deeper"),
        (",".join(f"a->{k}" for k in range(3000)) + "\n1" * 2000, "lack 5,0.* cells"),
        (sheet_with(b"<worksheet", b'<!DOCTYPE x [<!ENTITY a "b">]><worksheet'), "entities"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_what_would_run_away_is_refused(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_rows(write(content))


@pytest.mark.parametrize(
    ("module", "limit", "value", "name"),
    [
        (file_sets, "MAX_FILES", 5, "ping-linux"),
        (delay_file, "MAX_TOTAL_MB", 0.001, "ping-linux"),
        (reading, "MAX_CELLS", 100, "atlas-ping"),
        (reading, "MAX_CELLS", 100, "parquet"),
        (json_text, "MAX_CONTAINERS", 100, "atlas-ping"),
        (parquet, "MAX_TABLE_MB", 1e-4, "parquet"),
        (workbook, "MAX_TABLE_MB", 1e-2, "xlsx"),
        (workbook, "MAX_WORKBOOK_CELLS", 100, "xlsx"),
        (workbook, "MAX_WORKBOOK_PARTS", 3, "xlsx"),
    ],
)
def test_each_limit_holds(monkeypatch, module, limit, value, name):
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(InputError, match=f"the limit of {value}"):
        read_rows(input_of(name))


def test_a_folder_that_holds_itself_is_refused(tmp_path):
    (tmp_path / "again").symlink_to(tmp_path)
    with pytest.raises(InputError, match="nested deeper than the limit"):
        read_rows(tmp_path)
