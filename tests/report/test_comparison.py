"""The tables, picks and figures of a comparison whose results are made up."""

import re
import shutil
import subprocess
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from distkkf import InputError
from distkkf.report.comparison import Mean
from distkkf.report.comparison_charts import comparison_charts
from distkkf.report.picks import picks
from distkkf.report.style import freeze_layout, paper_style, users_style
from distkkf.report.sweep_page import write_sweep_report
from distkkf.report.sweep_tables import further_tables, main_table
from distkkf.report.table import Table
from distkkf.results.cell import Outcome
from distkkf.results.folder import Folder
from distkkf.results.sweep_table import Grid, Sweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

# name: wire bytes, ms, and the ratio with each of two seeds. The number in a name is its setting.
RESULTS = {
    "silent": (0, 0, 4.0, 6.0),
    "a, 2": (50, 9, 1.11, 1.11),
    "a, 3": (100, 9, 1.04, 1.14),
    "b, 1": (200, 1, 1.2, 1.2),
    "b, 2": (250, 1, 1.3, 1.3),
    "b, 3": (300, 8, 1.0, 1.018),
    "b, 4": (900, 2, 1.0, 1.0),
    "broken": (1, 1, 1.0, None),
}
HOSTILE = r"_x & 100% $\input{no}#^~<b>|--[é δ 東京"


def made_up(results=RESULTS, every_path_bytes=2000, fewer_probes=()):
    def outcome(name, wire_bytes, time_ms, ratio):
        if ratio is None:
            return Outcome.failure("it broke")
        probe_bytes, central = (100, 3.0) if name in fewer_probes else (500, 1.0)
        figures = {"wire_bytes_per_slot": wire_bytes, "agree_ms_mean": time_ms}
        figures |= {"probe_bytes_per_slot": probe_bytes, "every_path_probe_bytes": every_path_bytes}
        figures |= {"nmspe_over_centralized": ratio, "mae_over_centralized": ratio**0.5}
        figures |= {"nmspe_centralized": central, "nmspe_all_paths_distributed": ratio * central}
        figures |= {"agents": 3, "paths": 6, "slots": 9, "training_slots": 0}
        return Outcome(status="ok", figures=figures | {"metric_rate": wire_bytes / 1000})

    presets = {
        name: {"scheme.options.k": int(name[-1]) if name[-1].isdigit() else 0}
        | ({"probing.paths": 1} if name in fewer_probes else {})
        for name in results
    }
    outcomes = [outcome(name, *row[:2], r) for name, row in results.items() for r in row[2:]]
    families = {name: name.partition(",")[0] for name in results}
    return Sweep({}, Grid({"entry": list(results)}, [1, 2], presets, families), outcomes)


def advice(sweep):
    lines = picks(sweep, Path("a b"))
    return {topic: [text for other, text in lines if other == topic] for topic, _ in lines}


@pytest.mark.parametrize("seeds", [2, 3, 10])
def test_an_interval_is_students(seeds):
    ratios = np.random.default_rng(seeds).uniform(1, 2, seeds).tolist()
    value, margin = Mean.of(ratios)
    expected = stats.ttest_1samp(ratios, 1).confidence_interval(0.95)
    assert (value - margin, value + margin) == pytest.approx(expected)


def test_the_table_gives_both_ratios_and_marks_what_is_efficient_or_broken():
    table = main_table(made_up())
    rows = {row[0]: dict(zip(table.headings, row, strict=True)) for row in table.rows}
    efficient = [name for name, row in rows.items() if row[""] == "efficient"]
    assert efficient == ["silent", "a, 2", "a, 3", "b, 3", "b, 4"]
    assert rows["a, 3"]["NMSPE ratio"] == "1.090 ± 0.635"  # 12.706 standard errors of 0.05
    assert rows["silent"]["MAE ratio"].startswith("2.225")
    assert (rows["a, 3"]["probes"], rows["a, 3"]["rate"]) == ("0.5 kB", "0.1")
    assert table.rows[-1][:3] == ["broken", "failed", ""]


def test_each_family_has_its_fewest_bytes_with_and_without_probes():
    [(_, _, table)] = further_tables(made_up())
    assert [[row[0], *row[2:]] for row in table.rows] == [
        ["silent", "none", "", "none", ""],
        ["a", "none", "", "0.1 kB", "0.6 kB"],
        ["b", "0.3 kB", "0.8 kB", "0.3 kB", "0.8 kB"],
    ]


def test_the_picks_and_the_edges():
    said = advice(made_up())
    assert said["Left out"][0].startswith("1 of")
    assert re.match(r"pick b, 3 \(300 B.*beyond the limit. Quickest: b, 4", said["Within 1 %"][0])
    assert said["Within 10 %"][0].startswith("pick a, 3 (100 B")
    assert said[""][1] == "distkkf run 'a b/shared.toml' --set scheme.options.k=3"
    [edge] = said["At an edge"]  # b is exact at its edge, so it has nothing to gain
    assert re.fullmatch(r"a, 3: .*least error.* in scheme.options.k", edge)
    [edge] = advice(made_up({"c, 2": (5, 1, 1, 1), "c, 3": (9, 1, 1, 1)}))["At an edge"]
    assert edge.startswith("c, 2: its family's fewest bytes")
    assert "At an edge" not in advice(made_up({"c, 1": (5, 1, 1, 1), "c, 3": (9, 1, 1, 1)}))


def test_the_pick_says_when_probing_every_path_is_cheaper():
    said = advice(made_up(every_path_bytes=700))
    assert said["Within 1 %"][0].startswith("no scheme beats probing every path")  # 500 + 300
    assert said["Within 10 %"][0].startswith("pick a, 3")  # 500 + 100


def test_with_nothing_scored_there_is_no_pick():
    sweep = made_up()
    sweep.outcomes[:] = [Outcome(status="ok")] * len(sweep.outcomes)
    assert list(advice(sweep)) == ["No pick"]


def test_an_entry_with_other_probes_competes_for_a_budget_and_not_for_the_pick():
    sweep = made_up(RESULTS | {"few": (10, 1, 1.0, 1.0)}, 1000, fewer_probes=["few"])
    assert advice(sweep)["Within 1 %"][0].startswith("pick b, 3")
    *_, (_, _, budget) = further_tables(sweep)
    assert [(row[0], row[1], row[3].split()[0]) for row in budget.rows] == [
        ("few", "0.11 kB", "3"),
        ("a, 2", "0.55 kB", "1.11"),
        ("a, 3", "0.6 kB", "1.09"),
        ("b, 3", "0.8 kB", "1.01"),
        ("probing every path", "1 kB", "0"),
    ]


def test_a_line_joins_a_familys_efficient_entries():
    by_bytes, _, bill, metrics = (chart.figure.axes[0] for chart in comparison_charts(made_up()))
    lines = {line.get_label(): line.get_xydata() for line in by_bytes.lines}
    np.testing.assert_allclose(lines["b"], [[200, 1.2], [300, 1.009], [900, 1]])
    assert [5, 5] in [list(line.get_ydata()) for line in by_bytes.lines]  # the silent entry
    bars = [bars.get_segments()[0] for bars in by_bytes.collections[::-1]]
    np.testing.assert_allclose(bars[0], [[100, 1.09 - 0.6353], [100, 1.09 + 0.6353]], atol=1e-4)
    lines = {line.get_label(): line.get_xydata() for line in bill.lines}
    assert lines["a"][:, 0].tolist() == [550, 600]
    cheap_probes = next(comparison_charts(made_up(every_path_bytes=700))).figure.axes[0]
    assert cheap_probes.patches[0].get_x() == 700 - 500
    assert metrics.lines[1].get_xydata().tolist() == [[50, 0.05], [100, 0.1]]


def test_no_point_is_cropped_and_what_is_left_out_is_named():
    sweep = made_up(RESULTS | {"b, 5": (9e6, 5e4, 3e4, 3e4), "few": (10, 1, 1, 1)}, 1000, ["few"])
    by_bytes, by_time, bill, _ = comparison_charts(sweep)
    for chart, dearest in (by_bytes, 9e6), (by_time, 5e4), (bill, 9e6 + 500):
        [axes] = chart.figure.axes
        points = np.vstack(
            [line.get_xydata() for line in axes.lines if line.get_marker() != "None"]
        )
        assert [dearest, 3e4] in points.tolist()
        assert all(axes.bbox.contains(*pixel) for pixel in axes.transData.transform(points))
    assert "Not drawn: 'broken', 'few'" in by_bytes.caption
    assert "Not drawn: 'broken'," in bill.caption


def test_link_bytes_are_drawn_beside_wire_bytes_only_where_they_differ():
    sweep = made_up()
    for cell, outcome in zip(sweep.grid.cells(), sweep.outcomes, strict=True):
        hops = 3 if cell["entry"].startswith("a") else 1
        outcome.figures["link_bytes_per_slot"] = hops * outcome.figures.get(
            "wire_bytes_per_slot", 0
        )
    figure = next(comparison_charts(sweep)).figure
    [on_links] = [line for line in figure.axes[0].lines if line.get_label() == "_link bytes"]
    assert on_links.get_xdata().tolist() == [150, 300]
    assert "in link bytes" in [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("width_in", [3.3, 7])
@pytest.mark.slow
def test_many_families_get_a_panel_each_and_no_name_touches_another_or_a_curve(width_in):
    names = [f"mine.py:Family{c}" for c in "ABCDEFGHIJK"] + ["admm on measurements and more"] * 2
    names[-1] += " than would ever fit"
    results = {
        f"{name}, {k}": ((20 - at) * 10**k, 1, 3 / k, 3 / k)
        for at, name in enumerate(names)
        for k in (1, 3)
    }
    results["silent"] = 0, 0, 7, 7
    with paper_style(users_style(None, width_in)):
        figure = next(comparison_charts(made_up(results))).figure
        freeze_layout(figure)
        texts = [text for axes in figure.axes for text in [axes._left_title, *axes.texts]]
        boxes = [part.get_window_extent() for part in [*texts, *figure.axes, *figure.legends]]
    assert figure.axes[-1].get_title("left") == "FamilyA"  # the dearest
    assert texts[-1].get_text() == "within 1 % for 20 kB"
    assert len(figure.axes) == len(names) and figure.axes[0].get_ylim()[1] > 7
    assert all([7, 7] in [list(line.get_ydata()) for line in axes.lines] for axes in figure.axes)
    assert "silent, which costs nothing" in [each.get_text() for each in figure.legends[0].texts]
    assert len({(axes.get_xlim(), axes.get_ylim()) for axes in figure.axes}) == 1
    assert not [pair for pair in combinations(boxes, 2) if pair[0].overlaps(pair[1])]
    assert all(figure.bbox.padded(1).contains(*point) for box in boxes for point in box.corners())


@pytest.mark.slow
def test_a_users_style_and_width_reach_the_figures_and_names_stay_text(tmp_path):
    (tmp_path / "my.mplstyle").write_text("font.family: serif\ntext.usetex: True\n")
    style = users_style(str(tmp_path / "my.mplstyle"), 3.5)
    write_sweep_report(made_up({HOSTILE: (10, 1, 1, 1)}), Folder(tmp_path), style)
    for pdf in map(Path.read_bytes, tmp_path.glob("figures/*")):
        assert b"/MediaBox [ 0 0 252 " in pdf and b"DejaVuSerif" in pdf
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("style", "width_in", "cause"),
    [("gplot", None, "did you mean 'ggplot'"), (None, 88, "inches"), (None, np.nan, "inches")],
)
def test_a_bad_style_or_width_is_refused(style, width_in, cause):
    with pytest.raises(InputError, match=cause):
        users_style(style, width_in)


def test_latex_gets_no_command_from_a_name():
    latex = main_table(made_up({HOSTILE: (10, 1, 1, 1)})).latex()
    [row] = [line for line in latex.splitlines() if line.startswith(r"\_x \& 100\% \$")]
    assert latex.isascii()
    assert set(re.findall(r"\\([a-z]+)", row)) == {"texttt", "symbol", "delta", "pm"}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex on the PATH")
@pytest.mark.parametrize("file", ["table.tex", "paper.tex"])
@pytest.mark.slow
def test_the_table_compiles_by_itself_and_within_a_paper(tmp_path, file):
    names = [HOSTILE, "[1cm]", "*", "".join(map(chr, [*range(1, 0x180), *range(0x3B1, 0x3CA)]))]
    (tmp_path / "table.tex").write_text(main_table(made_up(dict.fromkeys(names, (1,) * 4))).latex())
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\begin{document}\begin{table}\input{table}\end{table}\end{document}"
    )
    line = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "-no-shell-escape", file]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, timeout=60)
    assert done.returncode == 0, (tmp_path / file).with_suffix(".log").read_text("latin-1")


def test_a_column_of_bytes_has_one_unit():
    table = main_table(made_up({"a": (50, 1, 1, 1), "b": (5e3, 1, 1, 1), "c": (5e6, 1, 1, 1)}))
    column = table.headings.index("wire")
    assert {row[column] for row in table.rows} == {"0.05 kB", "5 kB", "5,000 kB"}


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="it needs LaTeX and Poppler",
)
@pytest.mark.parametrize(("file", "columns"), [("table", 2), ("table", 30), ("paper", 2)])
@pytest.mark.slow
def test_a_large_table_keeps_every_cell_on_its_pages(tmp_path, file, columns):
    rows = [[f"row{row}column{column}" for column in range(columns)] for row in range(150)]
    (tmp_path / "table.tex").write_text(Table(["heading"] * columns, rows, 1).latex())
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[12pt]{article}\begin{document}Text.\par\input{table}\end{document}"
    )
    for line in (
        ["pdflatex", "-halt-on-error", "-interaction=batchmode", f"{file}.tex"],
        ["pdftotext", f"{file}.pdf"],  # which leaves out what lies off the page
    ):
        subprocess.run(line, cwd=tmp_path, capture_output=True, timeout=60, check=True)
    text = (tmp_path / f"{file}.txt").read_text()
    assert {cell for row in rows for cell in row} <= set(text.split())
    assert all("heading" in page for page in text.split("\f") if "row" in page)
    assert "Overfull" not in (tmp_path / f"{file}.log").read_text("latin-1")
