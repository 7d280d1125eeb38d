import json
import shutil
from html.parser import HTMLParser

import matplotlib
import pytest
from running import line, simulate

from distkkf.cli import main
from distkkf.report.run_page import write_run_report
from distkkf.results.folder import Folder

pytestmark = pytest.mark.filterwarnings("error")

CRASH = {"kind": "crash", "node": "b", "from_slot": 1, "until_slot": 3}
MARKUP = "<script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.figures = {file.stem for file in folder.glob("figures/*.pdf")}

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def page_of(result, folder):
    write_run_report(result, Folder(folder))
    return Page(folder)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    simulate(line(1, 2, 3), faults=[CRASH], output__report=True).save(folder)
    return folder


@pytest.mark.slow
def test_the_page_is_self_contained_and_opens_with_the_verdict(saved):
    page = Page(saved)
    assert len(page.addresses) == len(page.figures)
    assert all(address.startswith("data:image/") for address in page.addresses)
    in_order = (
        "OK: every agent",
        "Convergence by round",
        "bytes by slot",
        "Prediction error by slot",
    )
    assert sorted(in_order, key=page.text.index) == list(in_order)
    assert "crash ('b') in slots 1–2" in page.text
    assert 'protocol = "admm"' in page.text


@pytest.mark.slow
def test_each_figure_is_a_pdf_with_fonts_that_publishers_take(saved):
    assert Page(saved).figures >= {"errors", "paths", "delays", "deviation", "agents"}
    for file in saved.glob("figures/*"):
        assert file.read_bytes().startswith(b"%PDF")
        assert b"/Type3" not in file.read_bytes()


@pytest.mark.slow
def test_rebuilding_gives_the_same_page_whatever_the_users_matplotlib_settings(saved, tmp_path):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    (tmp_path / "report.html").unlink()
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert main(["report", str(tmp_path)]) == 0
        assert matplotlib.rcParams["font.size"] == 30
    assert (tmp_path / "report.html").read_bytes() == (saved / "report.html").read_bytes()


@pytest.mark.slow
def test_names_stay_text(tmp_path):
    graph = line(1)
    for name in MARKUP, r"$\nosuch{$", "東京":
        graph.add_edge("a", name, latency_ms=1)
    result = simulate(graph, faults=[CRASH | {"node": MARKUP}], consensus__protocol="tree")
    result.summary["warnings"].append(f"{MARKUP}\x1b[31m")
    page = page_of(result, tmp_path)
    assert "script" not in page.tags
    assert f"{MARKUP}\\x1b[31m" in page.text


@pytest.mark.slow
def test_a_run_with_every_agent_down_claims_no_match(tmp_path):
    faults = [{"kind": "crash", "node": node} for node in "ab"]
    page = page_of(simulate(line(1), faults=faults, slots=1), tmp_path)
    assert "no agent ever made a prediction" in page.text
    assert page.figures == {"errors", "delays", "agents"}


@pytest.mark.parametrize(
    ("change", "headline"),
    [
        ({}, "The agents matched the centralized filter"),
        ({"partial": True}, "results are partial"),
        ({"failure": "it missed", "partial": True}, "The run failed: it missed"),
        ({"within_tolerance": None}, "not judged"),
        ({"degraded": 2}, "wherever they did not flag"),
    ],
)
def test_the_headline_follows_the_summary(tmp_path, monkeypatch, change, headline):
    monkeypatch.setattr("distkkf.report.run_page._CHARTS", {})
    result = simulate(line(1), slots=1)
    result.summary.update(change)
    assert headline in page_of(result, tmp_path).text


@pytest.mark.parametrize("name", ["summary.json", "slots.csv", "results.npz"])
@pytest.mark.parametrize("kept_bytes", [0, 40])
@pytest.mark.slow
def test_a_file_cut_short_is_bad_input(saved, tmp_path, capsys, name, kept_bytes):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_bytes((saved / name).read_bytes()[:kept_bytes])
    assert main(["report", str(tmp_path)]) == 2
    assert str(tmp_path) in capsys.readouterr().err


@pytest.mark.slow
def test_a_summary_that_lacks_a_figure_is_bad_input(saved, tmp_path, capsys):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    (tmp_path / "summary.json").write_text(json.dumps({"format": 1}))
    assert main(["report", str(tmp_path)]) == 2
    assert "damaged" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "cause"), [(".", "neither a run"), ("gone", "no such folder")])
def test_any_other_folder_is_bad_input(tmp_path, capsys, name, cause):
    assert main(["report", str(tmp_path / name)]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
