"""On a model's own rows, no report speaks of delays, paths or probes, and the unit is its own."""

import html
import re

import pytest
from matplotlib.text import Text
from own_models import general_arrays, run, scenario, sensor_graph

import distkkf
from distkkf.cli import main
from distkkf.report.notebook import figures, notebook_html
from distkkf.results.run import RunRecord

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]
UNIT = r"<K>&$\x$"  # no formula that Matplotlib could parse
ROW = r"<i>$\y$&"
ARRAYS = general_arrays() | {"unit": UNIT, "names": [f"{ROW}{row}" for row in range(14)]}
CRASH = {"kind": "crash", "node": "s2", "from_slot": 3, "until_slot": 4}
OF_DELAYS = re.compile(r".{0,30}(delay|path|\bprob[ei]|kriging|ms²).{0,30}", re.IGNORECASE)
# Keys and files keep their names, and the product's name is the paper's.
NAMES = re.compile(r"(figures/|probing\.)\S+|(?s:<(style|script|pre)\b.*?</\2>)|base64,[^\"]*")
# Where "ms" may stand: in a line or a label on time.
ON_TIME = re.compile("time|agree|slowest|stall|took|pick|^ms$", re.IGNORECASE)


def texts_of(markup):
    assert "<K>" not in markup and "<i>$" not in markup
    return list(map(html.unescape, re.split("<[^>]*>", NAMES.sub("", markup))))


def assert_is_worded(result, folder):
    drawn = [
        text.get_text().replace("\n", " ")
        for draw in figures(result).values()
        for text in draw().findobj(Text)
    ]
    views = {
        "figures": [NAMES.sub("", text) for text in drawn],
        "page": texts_of((folder / "report.html").read_text(encoding="utf-8")),
        "notebook": texts_of(notebook_html(result)),
    }
    for view, texts in views.items():
        assert_is_free_of_delays(texts)
        assert any(UNIT in text for text in texts), view
    if isinstance(result, RunRecord):
        assert any(text.startswith(ROW) for text in drawn)
    else:
        latex = NAMES.sub("", (folder / "table.tex").read_text())
        assert_is_free_of_delays(re.split(r" & | \\\\\n", latex))


def assert_is_free_of_delays(texts):
    assert [found[0] for text in texts if (found := OF_DELAYS.search(text))] == []
    assert [text for text in texts if re.search(r"\bms\b", text) and not ON_TIME.search(text)] == []


@pytest.mark.parametrize(
    "settings",
    [
        {"links.loss": 0.05, "faults": [CRASH], "output.message_slots": [1]},
        {"consensus.rounds": 3, "output.forecast_slots": 2},
        {"consensus.protocol": "quiet-tree", "consensus.payload": "innovations"},
        {"consensus.max_rounds": 3},
    ],
    ids=["faults", "not judged", "rounded", "failed"],
)
def test_a_run(settings, tmp_path):
    result = run(ARRAYS, slots=5, probing__paths=8, output__report=True, **settings)
    result.save(tmp_path)
    assert_is_worded(result, tmp_path)
    assert not (tmp_path / "figures" / "delays.pdf").exists()
    assert "Training" not in notebook_html(result)


def test_the_printed_summary_and_runs_side_by_side(tmp_path, capsys):
    distkkf.Model(**ARRAYS).save(tmp_path / "model.npz")
    links = "".join(f"{a},{b},2\n" for a, b in sensor_graph().edges)
    (tmp_path / "links.csv").write_text(f"source,target,latency_ms\n{links}")
    files = {"model.file": "model.npz", "network.topology": "links.csv"}
    words = [f"--set={key}={tmp_path / name}" for key, name in files.items()]
    words += ["--set=slots=3", "--set=output.report=false", "--set=delays.source=model"]
    folders = [str(tmp_path / name) for name in ("2", "9")]
    for folder in folders:
        assert main(["run", *words, f"--set=consensus.rounds={folder[-1]}", "--out", folder]) == 0
    assert main(["report", *folders, "--out", str(tmp_path / "both")]) == 0
    printed = capsys.readouterr().out
    assert_is_free_of_delays(printed.replace(str(tmp_path), "").splitlines())
    assert f"MAE ({UNIT})" in printed and f"deviation ({UNIT})" in printed


@pytest.mark.parametrize("kind", ["sweep", "comparison"])
def test_a_grid(kind, tmp_path):
    given = {"model": distkkf.Model(**ARRAYS), "graph": sensor_graph(), "out": tmp_path}
    shared = scenario(slots=3, probing__paths=8, output__report=True)
    if kind == "sweep":
        vary = {"probing.paths": [4, 8], "consensus.rounds": [2, 9]}
        result = distkkf.sweep(shared, vary, jobs=1, **given)
    else:
        only = ["quiet-tree", "admm on d, 8", "local"]
        result = distkkf.compare(shared, only=only, seeds=1, jobs=1, **given)
    assert_is_worded(result, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "distkkf run" not in page  # no command can repeat a run on objects
    assert ("run it on your objects" in page) == (kind == "comparison")
