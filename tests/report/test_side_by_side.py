"""`distkkf report DIR DIR --out NEW`."""

import csv
import json
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from own_models import SENSORS, general_arrays, scenario, sensor_graph
from running import line, mesh_delays, run_in, simulate, write_wide

import distkkf
from distkkf.cli import main
from distkkf.report.ranks import phases_chart, speed_up_chart, speed_up_lines
from distkkf.report.sweep_charts import sweep_charts
from distkkf.results.side_by_side import side_by_side
from distkkf.results.sweep_plan import load_sweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
RELEASED = Path(__file__).parents[1] / "released"


def saved(folder, **settings):
    simulate(line(1, 2, 3), **{"slots": 2} | settings).save(folder)
    return folder


def as_if_on(folder, ranks, wall_s):
    """Make a stored run look like that of a cluster, with times that are known."""
    summary = json.loads((folder / "summary.json").read_text())
    phases = {"host": "h", "computing_s": wall_s / 2, "observing_s": 1, "waiting_s": 2}
    summary |= {"backend": "mpi", "ranks": ranks, "wall_s": wall_s, "by_rank": [phases] * ranks}
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


def table_of(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


def report(*words):
    return main(["report", *map(str, words)])


def test_whatever_differs_is_a_key_and_seeds_are_averaged(tmp_path):
    cases = [(2, 1), (2, 2), (9, 1)]  # no grid
    folders = [saved(tmp_path / f"{r}-{s}", consensus__rounds=r, seed=s) for r, s in cases]
    sweep = side_by_side(folders)
    assert sweep.grid.axes == {"consensus.rounds": [2, 9]}
    assert [len(setting.outcomes) for setting in sweep.settings()] == [2, 1]
    rows = [(row["consensus.rounds"], row["seed"], row["rounds_mean"]) for row in sweep.rows]
    assert rows == [(2, 1, 2), (2, 2, 2), (9, 1, 9)]
    assert sweep.scenario["slots"] == 2


@pytest.mark.parametrize(
    ("key", "other"),
    [
        ("network.topology", {"graph": nx.cycle_graph(SENSORS)}),
        ("model.file", {"model": distkkf.Model(**general_arrays(seed=2))}),
        ("delays.file", {"delays": np.ones((2, 14))}),
        ("consensus.neighbours", {"neighbours": nx.star_graph(SENSORS)}),
    ],
)
def test_objects_from_python_are_compared_by_their_content(key, other, tmp_path):
    def run_on(folder, **changes):
        objects = {"graph": sensor_graph(), "model": distkkf.Model(**general_arrays())}
        objects |= {"delays": np.zeros((2, 14)), "neighbours": nx.path_graph(SENSORS)}
        distkkf.run(scenario(slots=2), **objects | changes).save(tmp_path / folder)
        return tmp_path / folder

    sweep = side_by_side([run_on("first"), run_on("copy"), run_on("other", **other)])
    assert list(sweep.grid.axes) == [key]
    assert [len(setting.outcomes) for setting in sweep.settings()] == [2, 1]


def test_input_files_are_compared_by_their_content(tmp_path):
    def run_on(name, folder, seed):
        file = write_wide(tmp_path / name, *mesh_delays(2, "abc", seed))
        simulate(delays__file=file, slots=2).save(tmp_path / folder)
        return tmp_path / folder

    first, copy, changed = run_on("a.csv", "1", 1), run_on("b.csv", "2", 1), run_on("a.csv", "3", 2)
    assert side_by_side([first, copy]).grid.axes == {}
    assert len(side_by_side([first, changed]).grid.axes["delays.file"]) == 2


@pytest.mark.slow
def test_the_speed_up_is_between_runs_that_differ_only_in_ranks(tmp_path):
    times = [(1, 60), (2, 30), (2, 50), (4, 20)]
    folders = [as_if_on(saved(tmp_path / str(at)), *pair) for at, pair in enumerate(times)]
    other = as_if_on(saved(tmp_path / "longer", slots=3), 3, 1)
    sweep = side_by_side([*folders, other])
    measured, _ideal = speed_up_chart(sweep).figure.axes[0].lines
    assert measured.get_xydata().tolist() == [[1, 1], [2, 1.5], [4, 3]]
    assert speed_up_lines(sweep)[0][1].startswith(
        "1.5 times on 2 ranks, 3 times on 4 ranks; on 1 rank it took 60 s"
    )
    computing = phases_chart(sweep).figure.axes[0].containers[0]
    assert [bar.get_width() for bar in computing] == [30, 15, 15, 25, 25, 0.5, 0.5, 0.5, *[10] * 4]
    assert "none is known" in speed_up_lines(side_by_side([folders[0], other]))[0][1]


@pytest.mark.slow
def test_runs_on_mpi_become_a_sweeps_folder_that_can_be_drawn_again(tmp_path):
    results = [run_in(tmp_path / str(ranks), ranks, slots=2) for ranks in (1, 2)]
    out = tmp_path / "both"
    assert report(tmp_path / "1", tmp_path / "2", "--out", out) == 0
    for row, result in zip(table_of(out), results, strict=True):
        assert (int(row["ranks"]), row["status"]) == (result.summary["ranks"], "ok")
        assert float(row["wall_s"]) == result.summary["wall_s"]
    assert {"sweep-speed-up", "sweep-phases"} <= {file.stem for file in out.glob("figures/*")}
    page = (out / "report.html").read_bytes()
    assert b"time by phase</h2>" in page
    assert report(out) == 0
    assert (out / "report.html").read_bytes() == page
    assert report(tmp_path / "2", "--out", out) == 0  # as when further jobs have ended
    assert len(table_of(out)) == len(list(out.glob("cells/*"))) == 1


@pytest.mark.slow
def test_results_of_every_release_can_be_set_side_by_side(tmp_path):
    folders = sorted(file.parent for file in RELEASED.rglob("summary.json"))
    assert len(folders) > 1
    assert report(*folders, "--out", tmp_path) == 0
    assert [row["folder"] for row in table_of(tmp_path)] == list(map(str, folders))


def test_the_stored_sample_opens():
    sweep = load_sweep(RELEASED / "side-by-side")
    assert [row["ranks"] for row in sweep.rows] == [1, 2]
    assert len(sweep.outcomes[1].by_rank) == 2


def test_bad_input_is_refused_and_nothing_is_lost(tmp_path, capsys):
    a, b = saved(tmp_path / "a"), saved(tmp_path / "b")
    sweep = tmp_path / "sweep"
    shutil.copytree(next(RELEASED.rglob("sweep-*/sweep.json")).parent, sweep)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    new = tmp_path / "new"
    for words, cause in [
        ([a, b], "--out"),
        ([a, a, "--out", new], "twice"),
        ([a, sweep, "--out", new], "holds a sweep"),
        ([a, tmp_path, "--out", new], "no summary.json"),
        ([a, b, "--out", b], "holds a run's result"),
        ([a, b, "--out", sweep], "already holds"),
    ]:
        assert report(*words) == 2
        assert cause in capsys.readouterr().err
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}


def test_what_a_setting_changes_is_not_put_down_to_the_ranks(tmp_path):
    admm = saved(tmp_path / "admm")
    tree = as_if_on(saved(tmp_path / "tree", consensus__protocol="tree"), ranks=2, wall_s=1)
    charts = {chart.name: chart for chart in sweep_charts(side_by_side([admm, tree]))}
    assert "sweep-ranks" not in charts
    assert "also differ in ranks, backend" in charts["sweep-costs"].caption
