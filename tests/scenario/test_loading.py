import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distkkf.scenario.loading import load_scenario, parse_setting, to_toml, with_overrides
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError

TEXT = "seed = 3  # Zürich\n[model]\ngamma = 1.5\n"


@pytest.fixture
def load(tmp_path):
    def load_text(content, *settings):
        path = tmp_path / "s.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(path, dict(map(parse_setting, settings)))

    return load_text


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" =", "\xa0="),
        f"```toml\n{TEXT}```\n",
    ],
)
def test_an_ordinary_file_reads_like_a_clean_one(load, content):
    assert load(content) == Scenario(seed=3, model={"gamma": 1.5})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[model]\n\ngama = 1\n", "line 3: model.gama: unknown key; did you mean 'model.gamma'"),
        ("[model]\nloss = 0.1\n", "line 2: .*did you mean 'links.loss'"),
        ("[consensus]\ntolerance = 1\n", "did you mean 'consensus.tolerance_ms'"),
        ("[modle]\ngamma = 1\n", "line 1: modle: .*did you mean 'model'"),
        ("seed = true\n", "line 1: seed: expected a number"),
        ("[delays]\nmissing = [false]\n", "line 2: delays.missing.0: expected a number"),
        ("[links]\nloss = 2\n", "line 2: links.loss: should be less than or equal to 1"),
        ("[probing]\npolicy = 'gredy'\n", "line 2: .*did you mean 'greedy'"),
        ("model = 3\n", "line 1: model: expected a table"),
        ("[[faults]]\nkind='crash'\nnode=1\n[[faults]]\nkind='cut'\n", "line 4: faults.1: .*link"),
        ('[delays]\nfile = "C:\\Users\\me.csv"\n', "line 2: .*backslash"),
        ('[delays]\nfile = "data\\new.csv"\n', "line 2: delays.file: .*backslash"),
        ("[delays]\nfile = 'C:\\me.csv'\n", "line 2: .*Windows path"),
        ("[delays]\nfile = d.csv\n", "line 2: .*needs quotation marks"),
        ("[model]\ngamma = 1,5\n", "line 2: .*decimal point"),
        ("seed = 1\nseed = 2\n", "line 2: .*given twice"),
        ("[delays]\nfile = 'é.csv'\n".encode("cp1252"), "line 2: the file is not UTF-8"),
    ],
)
def test_an_error_names_the_line_and_the_cause(load, content, message):
    with pytest.raises(InputError, match=rf"s\.toml.*{message}"):
        load(content)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.gamma=-1", "setting model.gamma: should be greater"),
        ("gamma=1", "did you mean 'model.gamma'"),
        ("faults.1.node=a", "the next free position in this list is 0"),
        ("faults.node=a", "expected a position"),
        ("faults=[{kind=crash}]", "not a TOML list"),
        ("seed", "expected KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_not_blamed_on_the_file(load, setting, message):
    with pytest.raises(InputError, match=f"^(?=setting).*{message}"):
        load(TEXT, setting)


def test_file_names_start_from_where_they_were_written(load, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    text = "[network]\ntopology = 'net.gml'\nroutes = 'in\\r.csv'\n"
    scenario = load(text, "delays.file=d.csv", "consensus.neighbours=n.csv")
    assert scenario.network.topology == str(tmp_path / "net.gml")
    assert scenario.network.routes == tmp_path / "in" / "r.csv"
    assert scenario.delays.file == tmp_path / "work" / "d.csv"
    assert scenario.consensus.neighbours == str(tmp_path / "work" / "n.csv")
    named = load("", "network.topology=gabriel/25/0", "consensus.neighbours=ring")
    assert (named.network.topology, named.consensus.neighbours) == ("gabriel/25/0", "ring")


def test_settings_reach_into_lists(load):
    scenario = load(
        "",
        'faults=[{kind="crash", node="a"}]',
        "faults.0.node=7",
        "faults.1.kind=cut",
        'faults.1.link=["a", "b"]',
        "delays.missing=-1",
    )
    assert (scenario.faults[0].node, scenario.faults[1].link) == ("7", ("a", "b"))
    assert scenario.delays.missing == (-1,)


@pytest.mark.parametrize("name", ["kans", "New York", "1#2", "2024-01-01", "007", "1.10", "1e3"])
def test_a_bare_name_stays_as_typed(load, name):
    assert load("", f"consensus.centre={name}").consensus.centre == name


def test_overrides_leave_other_keys_unset(load):
    changed = with_overrides(load(TEXT), {"model.eta": np.float64(0.5), "seed": None})
    assert changed.model.model_fields_set == {"gamma", "eta"}
    assert changed.model_fields_set == {"model"}


def test_a_written_scenario_loads_equal(load):
    scenario = load(
        TEXT, "delays.file=é.csv", "delays.missing=[-1, 'x']", "faults={kind='crash', node='a'}"
    )
    assert load(to_toml(scenario)) == scenario


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    key=st.lists(
        st.sampled_from(["seed", "faults", "0", "link", "delays", "file", "missing", "\x1b", ""]),
        min_size=1,
        max_size=3,
    ).map(".".join),
    value=st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
        max_leaves=3,
    ),
)
@pytest.mark.slow
def test_any_override_is_taken_or_refused_plainly(key, value):
    try:
        assert isinstance(load_scenario(None, {key: value}), Scenario)
    except InputError as error:
        assert str(error).isprintable()


def test_loading_imports_no_heavy_library():
    code = "import sys, distkkf.scenario.loading; print({'scipy', 'networkx'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
