"""The manual's examples run, and its tables are complete."""

import re
import shlex
import shutil

import pytest
from pydantic import BaseModel
from running import ROOT, command, simulate

import distkkf
from distkkf.scenario.schema import Fault
from distkkf.sweeps.compare import comparison

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))  # test_tutorials.py runs these
# Studies are run small here: the test is that their commands are right.
SHORTENED = {"run": ["--set", "slots=60"], "sweep": ["--set", "slots=1", "--seeds", "1"]}
SHORTENED["sweep with a fit"] = ["--set", "slots=44", "--seeds", "1"]
SHORTENED["compare"] = ["--set", "slots=2", "--seeds", "1"]
SHORTENED["compare with a fit"] = [
    *SHORTENED["sweep with a fit"],
    *("--set", "model.training_slots=40", "--only", "quiet-tree, step 3"),
]


def blocks(language):
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(
            re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())
        )
    ]


@pytest.fixture
def project(tmp_path):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    paths = [f"{a}->{b}" for a in "abc" for b in "abc" if a != b]
    rows = [[slot, *(20 + k + (slot * k) % 7 / 5 for k in range(6))] for slot in range(60)]
    lines = [",".join(map(str, row)) for row in [["slot", *paths], *rows]]
    (tmp_path / "my-delays.csv").write_text("\n".join(lines))
    for block in blocks("python"):
        if named := re.match(r"# (\w+\.py)\n", block.values[0]):
            (tmp_path / named[1]).write_text(block.values[0])
    return tmp_path


@pytest.mark.parametrize("code", blocks("python"))
@pytest.mark.slow
def test_python_examples(code, project):
    done = command(program=["-c", code], cwd=project)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("code", blocks("toml"))
def test_scenario_examples(code, project):
    (project / "example.toml").write_text(code)
    if "[[family]]" in code:
        assert comparison(distkkf.load_scenario(), 1, [project / "example.toml"])[1].own_families
        return
    assert distkkf.run(distkkf.load_scenario(project / "example.toml", {"slots": 2})).ok


@pytest.mark.parametrize(
    "code", [b for b in blocks("sh") if re.search("(?m)^distkkf ", b.values[0])]
)
@pytest.mark.slow
def test_command_examples(code, project, request):
    if "internet2" in code or "epidemic.toml" in code:
        (project / "data").symlink_to(request.getfixturevalue("data_folder"))
    for line in code.replace("\\\n", " ").splitlines():
        words, ranks = shlex.split(line, comments=True), None
        if words[:2] == ["mpirun", "-n"]:
            ranks, words = int(words[2]), words[3:]
        if words[:1] == ["distkkf"]:
            fits = bool({"model.fit=auto", "my-delays.csv"} & set(words))
            more = SHORTENED.get(words[1] + " with a fit" * fits) or SHORTENED.get(words[1], [])
            done = command(*words[1:], *more, ranks=ranks, cwd=project)
            assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"


@pytest.mark.parametrize("page", [*PAGES, *TUTORIALS], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text())
    folders = [ROOT, ROOT / "distkkf", *(ROOT / "distkkf").iterdir()]
    assert [name for name in named if not any((up / name).exists() for up in folders)] == []


def undocumented(names, *pages):
    text = "".join((ROOT / "docs" / page).read_text() for page in pages)
    return [name for name in names if not re.search(rf"`\[*{name}\b", text)]


def test_every_key_and_public_name_is_documented():
    sections = [type(value) for _, value in distkkf.Scenario() if isinstance(value, BaseModel)]
    keys = [key for section in (distkkf.Scenario, Fault, *sections) for key in section.model_fields]
    assert undocumented(keys, "scenario.md", "links.md", "faults.md") == []
    interface = "python.md", "models.md", "plugins.md"
    assert undocumented(set(distkkf.__all__) - {"Wait"}, *interface) == []


def test_all_output_is_documented():
    result = simulate(output__forecast_slots=1, output__message_slots=[0])
    columns = [name for name in result.slots if not name.startswith("nmspe_")]
    assert undocumented([*result.summary, *columns, *result.arrays], "output.md") == []


@pytest.mark.slow
def test_the_site_builds_strictly_and_its_reference_has_only_public_names(tmp_path):
    done = command("build", "--site-dir", tmp_path, program=["-m", "mkdocs"], cwd=ROOT)
    assert done.returncode == 0, done.stderr
    anchors = re.findall(r'id="distkkf\.([\w.]+)"', (tmp_path / "signatures.html").read_text())
    names = {anchor.rpartition(".")[2] for anchor in anchors}
    assert {*distkkf.__all__, "talk", "next_probes"} <= names and "new_checker" not in names
