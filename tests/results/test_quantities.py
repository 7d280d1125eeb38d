import re

import pytest
from running import ROOT, line, simulate

from distkkf.report.comparison import Mean
from distkkf.results import quantities as q
from distkkf.results.cell import Outcome


@pytest.fixture(scope="module")
def result():
    return simulate(line(1, 2), slots=4, output__forecast_slots=1)


def test_each_key_of_a_summary_is_declared_once(result):
    names = [declared.name for declared in q.DECLARED]
    assert len(names) == len(set(names))
    assert set(result.summary) <= set(names)


def test_each_declaration_finds_its_value(result):
    stored = {declared.name for declared in q.DECLARED if not declared.compute}
    assert stored - set(result.summary) == {"udp", "forecast_by"}
    computed = [declared for declared in q.DECLARED if declared.compute]
    assert [each.name for each in computed if each.of(result.summary) is None] == []


def test_the_manual_explains_each_key():
    manual = (ROOT / "docs" / "output.md").read_text(encoding="utf-8")
    stored = {declared.name for declared in q.DECLARED if not declared.compute}
    assert stored <= set(re.findall(r"`(\w+)`", manual))


def test_a_cell_holds_the_numbers_of_its_run(result):
    summary = result.summary
    figures = Outcome.of_run(result).figures
    assert figures["wire_bytes_per_slot"] == result.slots["wire_bytes"].mean()
    assert figures["mae_kriging"] == summary["mae"]["kriging"]
    assert figures["parameter_rho"] == summary["parameters"]["rho"]
    assert figures["busiest_link_bytes"] == result.arrays["link_traffic_total"].max()
    assert figures["every_path_probe_bytes"] == 6 * result.scenario.probing.bytes
    assert not {"ranks", "failure", "scored_slots"} & set(figures)


@pytest.mark.parametrize(
    ("quantity", "value", "text", "heading"),
    [
        (q.MEAN_TIME_TO_AGREE, 1234.5678, "1,235 ms", "to agree (ms)"),
        (q.AGENTS_NMSPE, None, "n/a ms²", "NMSPE (ms²)"),
        (q.WIRE_BYTES_PER_SLOT, 2_500_000, "2.5 MB", "wire a slot"),
        (q.AVAILABILITY, 0.98765, "98.77%", "available"),
    ],
)
def test_a_quantity_is_written_with_its_unit(quantity, value, text, heading):
    assert (quantity.write(value), quantity.heading) == (text, heading)


def test_a_table_gives_only_a_ratio_its_margin_and_writes_both_alike():
    assert Mean(9.255, 11.929).as_value_of(q.MAE_RATIO) == "9.255 ± 11.929"
    assert Mean(10.71, 2.374).as_value_of(q.MAE_RATIO) == "10.7 ± 2.37"
    assert Mean(2500, 100).as_value_of(q.WIRE_BYTES_PER_SLOT) == "2.5 kB"
