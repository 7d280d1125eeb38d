"""Files of families, and how a comparison gathers its entries."""

import json

import pytest
from running import ROOT

from distkkf import InputError, load_scenario
from distkkf.sweeps.compare import comparison
from distkkf.sweeps.grid import scenarios_of
from distkkf.sweeps.store import Store

PLUGIN = """
import distkkf
class Mine(distkkf.Scheme):
    class Options(distkkf.Options):
        delta: float = 1
        hops: int = 1
    class Node(distkkf.Node):
        pass
"""
MINE = '[[family]]\nname = "mine"\nset = { "scheme.name" = "mine.py:Mine" }\n'


@pytest.fixture
def plan(tmp_path):
    """Plans a comparison with each text as a file of families, beside the plug-in."""
    (tmp_path / "mine.py").write_text(PLUGIN)

    def planned(*texts, settings=None, **choice):
        files = [tmp_path / f"f{at}.toml" for at in range(len(texts))]
        for file, text in zip(files, texts, strict=True):
            file.write_text(text)
        return comparison(load_scenario(None, settings), 1, files, **choice)

    return planned


def test_each_combination_is_an_entry_and_a_plugin_is_found_beside_its_file(plan, tmp_path):
    grids = 'vary = [{}, { "scheme.options.delta" = [0.5, 2], scheme.options.hops = [1, 3] }]'
    other = '[[family]]\nname = "b"\nset = { scheme = { name = "local" } }'
    _, grid, _ = plan(MINE + grids, other, only=["mine", "b"])
    assert list(grid.families.items()) == [
        ("mine", "mine"),
        *((f"mine, delta {d}, {h}", "mine") for d in (0.5, 2) for h in ("1 hop", "3 hops")),
        ("b", "b"),
    ]
    assert grid.presets["mine, delta 2, 1 hop"] == {
        "scheme.name": f"{tmp_path}/mine.py:Mine",
        "scheme.options.delta": 2,
        "scheme.options.hops": 1,
    }
    assert grid.own_families == ["mine", "b"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"f0.toml: expected \[\[family\]\]"),
        ("[family]\nname = 'a'", r"line 1: expected \[\[family\]\]"),
        ("\n[[families]]", "line 2: families: unknown key"),
        ("[[family]]\nname = mine", "line 2: .*quotation marks"),
        (MINE + "[[family]]", "line 4: a family needs a name"),
        (MINE + MINE, "line 4: family 'mine': the name is taken, in .*line 1"),
        (MINE + "very = {}", "line 4: family 'mine': very: unknown key; did you mean 'vary'"),
        (MINE + "vary = 3", "line 4: .*vary: expected a table"),
        ("[[family]]\nname = 'a'\nset = 3", "line 3: .*set: expected a table"),
        (MINE + "vary = { 'consensus.step' = 1 }", "line 4: .*step: expected a list of different"),
        (MINE + "vary = [{}, {}]", "line 4: .*gives 'mine' twice"),
        (MINE + "vary = { 'scheme.name' = ['local'] }", "line 4: .*both set and varied"),
        (MINE + "vary = { seed = [1, 2] }", "line 1: .*paired"),
        (MINE + "vary = { 'links.los' = [0] }", "line 1: .*did you mean 'links.loss'"),
        (MINE + "vary = { 'links.loss' = [0, 2] }", "line 1: .*less than or equal to 1"),
        (MINE + "vary = { 'scheme.options.delta' = [1, 'x'] }", "line 1: .*delta: .*number"),
        (MINE.replace("mine.py", "gone.py"), "line 1: .*gone.py: No such file"),
        ("[[family]]\nname = 'a'\nset.consensus.payload = 'innovations'", "cannot be averaged"),
        (MINE.replace('"mine"', '"periodic, every 2"'), "another family has an entry"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(plan, text, message):
    with pytest.raises(InputError, match=message) as raised:
        plan(text)
    assert "f0.toml" in str(raised.value)


def test_only_and_without_take_the_beginnings_of_names(plan):
    _, grid, _ = plan(only=["periodic", "loc"], without=["periodic, every 1"])
    assert list(grid.presets) == ["periodic, every 2", "periodic, every 5", "local"]
    for choice in {"only": ["difusion"]}, {"without": ["difusion"]}:
        with pytest.raises(InputError, match="did you mean 'diffusion'"):
            plan(**choice)
    with pytest.raises(InputError, match="nothing to compare"):
        plan(only=["local"], without=["l"])


def test_a_family_with_a_standard_name_replaces_that_one_and_says_so(plan):
    _, grid, [note] = plan(MINE.replace('"mine"', '"periodic"'), only=["periodic"])
    assert list(grid.presets) == ["periodic"]
    assert "replaces" in note


def test_a_scenarios_own_scheme_joins_the_standard_set_and_does_not_leak_into_it(plan):
    own = {"consensus.protocol": "gossip", "consensus.rounds": 4, "links.jitter_ms": 2}
    shared, grid, _ = plan(settings=own)
    assert grid.presets["this scenario"]["consensus.rounds"] == 4
    assert shared.consensus.rounds is None
    assert (shared.links.jitter_ms, shared.probing.planned) == (2, True)
    assert "this scenario" not in plan()[1].presets


def test_released_entries_keep_their_names_and_settings(plan):
    released = json.loads((ROOT / "tests" / "released" / "entries.json").read_text())
    shared, grid, _ = plan(settings={"links.loss": 0.1})
    now = dict(zip(grid.presets, scenarios_of(grid, shared), strict=True))
    for name, settings in released.items():
        then = load_scenario(None, settings)
        assert now[name].consensus == then.consensus, name
        defaults = {"hops": 1} if name.startswith("neighbours") else {}
        assert now[name].scheme.name == then.scheme.name
        assert now[name].scheme.options == defaults | then.scheme.options


@pytest.mark.slow
def test_comparing_again_keeps_earlier_entries_or_names_them(plan, tmp_path):
    def again(*texts, **how):
        shared, grid, notes = plan(*texts, resumed=tmp_path / "out", **how)
        Store(tmp_path / "out", shared, grid, overwrite=False)
        return {name: grid.presets[name] for name in grid.presets if "ine" in name}, notes

    def own(delta):
        return {"scheme.name": f"{tmp_path}/mine.py:Mine", "scheme.options.delta": delta}

    assert again(MINE, only=["mine"])[1] == again(MINE, only=["mine"])[1] == []
    entries, [note] = again(settings=own(1), only=["mine", "Mine"])
    assert (list(entries), note.endswith(": 'mine'")) == (["Mine", "mine"], True)
    again(settings=own(2), only=["mine", "Mine"])
    entries, _ = again(settings=own(3), only=["mine", "Mine"])
    deltas = {name: keys.get("scheme.options", {}).get("delta") for name, keys in entries.items()}
    assert deltas == {"Mine": 3, "Mine (earlier 2)": 2, "Mine (earlier)": 1, "mine": None}

    entries, notes = again(only=["mine", "Mine"], without=["Mine ("])
    assert list(entries) == ["Mine", "mine"]
    assert notes[-1].startswith("Left out") and "'Mine (earlier)'" in notes[-1]
    (tmp_path / "mine.py").unlink()
    entries, notes = again(only=["local"])
    assert not entries and "'mine' cannot run" in notes[-1]
