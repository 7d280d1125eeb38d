"""With pyarrow a table reads exactly as without it: values, line numbers, warnings and refusals."""

import random

import pytest

from distkkf.inputs import arrow, table
from distkkf.inputs.read import read_records
from distkkf.scenario.schema import DelaySettings
from distkkf.support.errors import InputError

DRAW = random.Random(0)
BODY = [f"{60 * (k // 2)},{'ab'[k % 2]},{'ba'[k % 2]},{DRAW.uniform(5, 50)!r}" for k in range(30)]
CLEAN = "\n".join(["time,source,target,delay", *BODY]) + "\n"
SNIPPETS = [
    *'\n\n,,;" #-.e0é\t\x00',
    "NaN",
    "\n\n",
    '"a"',
    "\ntime,source,target,delay\n",
    "\n,,,\n",
    " ms",
    "",
]


@pytest.fixture
def both_ways(write, monkeypatch):
    """Return what each way reads, and whether the quick one was taken."""
    monkeypatch.setattr(arrow, "_SAMPLE_ROWS", 20)
    bodies = []
    monkeypatch.setattr(
        table, "clean_body", lambda *a: bodies.append(arrow.clean_body(*a)) or bodies[-1]
    )

    def outcome(file, quick_from):
        monkeypatch.setattr(table, "QUICK_FROM_CHARS", quick_from)
        try:
            records = read_records(file, DelaySettings(), warnings := [])
        except InputError as error:
            return str(error)
        arrays = [array.tobytes() for array in (records.path, records.time, records.delay_ms)]
        places = list(map(records.place, range(len(records.time))))
        return records.pairs, arrays, places, records.description, warnings

    def read(text):
        bodies.clear()
        return outcome(write(text), 0), outcome(write(text), 10**9), any(bodies)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n") + "\r\n",
        "Délais (µs)\n\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",a", ',"a"').replace("\n60,", "\n60.0, "),
        CLEAN + "900,a,b,\n960,a,b,1e-3\n1020,a,b,timeout\n1080,a,b,-0.5\n",
    ],
)
def test_a_clean_table_takes_the_quick_path(both_ways, text):
    quick, forgiving, was_quick = both_ways(text)
    assert was_quick
    assert quick == forgiving
    assert not isinstance(quick, str)


@pytest.mark.parametrize(
    "row",
    ["time,source,target,delay", "# 900,a,b,5", "```,,,", ",,,", "", '900,"a,b",5', "900,a,b"],
)
def test_a_row_that_needs_mending_is_left_to_the_forgiving_reader(both_ways, row):
    quick, forgiving, was_quick = both_ways(f"{CLEAN}{row}\n960,a,b,5\n")
    assert (quick, was_quick) == (forgiving, False)


def test_numbers_that_are_parsed_early_still_decide_the_decimal_mark(both_ways):
    quick, forgiving, was_quick = both_ways(CLEAN.replace(",", ";") + "900;a;b;1,5\n")
    assert was_quick and quick == forgiving
    assert "line 32: '1,5' under 'delay' has another decimal mark" in quick


@pytest.mark.slow
def test_a_damaged_table_reads_alike_or_is_left_to_the_forgiving_reader(both_ways):
    draw, taken = random.Random(1), []
    for _ in range(300):
        text = CLEAN
        for _ in range(draw.randint(1, 2)):
            at = draw.choice(
                [draw.randrange(len(text)), text.rfind("\n", 0, draw.randrange(30, len(text))) + 1]
            )
            text = text[:at] + draw.choice(SNIPPETS) + text[at + draw.randint(0, 2) :]
        quick, forgiving, was_quick = both_ways(text)
        assert quick == forgiving, text
        taken.append(was_quick)
    assert 50 < sum(taken) < 250


def test_the_numbers_of_a_short_wide_table_never_become_strings(both_ways):
    draw, header = random.Random(2), ["slot", *(f"a->h{k}" for k in range(40))]
    rows = [[str(slot), *(f"{draw.uniform(5, 50):.6f}" for _ in header[1:])] for slot in range(8)]
    rows[3][7] = "timeout"
    text = "".join(",".join(row) + "\n" for row in [header, *rows])
    quick, forgiving, was_quick = both_ways(text)
    assert was_quick and quick == forgiving
    texts, _ = arrow.clean_body(text, text.index("\n") + 1, ",", header)
    assert texts.words == ["timeout"]
