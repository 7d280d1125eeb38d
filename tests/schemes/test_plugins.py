"""Users' own schemes and protocols."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from running import command, flags, line, run_in, simulate

import distkkf
from distkkf.cli import main

PLUGIN = '''
import functools

import numpy as np

import distkkf


@functools.cache
def nothing():
    return 0


class Everything(distkkf.Scheme):
    """On a complete graph, the centralized filter."""

    promise = "exact"

    class Options(distkkf.Options):
        bias_ms: float = 0.0
        failing: int = -1

    class Node(distkkf.Node):
        def talk(self, mailbox):
            mailbox.send(mailbox.neighbours, self.measured_ms.tobytes())
            bodies = yield distkkf.Wait.EACH
            if self.me == self.options.failing:
                return 1 / nothing()  # the mistake
            return dict(zip(mailbox.neighbours, map(np.frombuffer, bodies)))

        def estimate(self, heard):
            heard = {self.me: self.measured_ms + self.options.bias_ms} | (heard or {})
            paths = np.concatenate([self.paths_of(agent) for agent in heard])
            values = np.concatenate(list(heard.values()))
            self.state = self.filter.update(self.filter.predict(self.state), paths, values)
            return self.state


class AllToAll(distkkf.Protocol):
    promise = "exact"

    class Options(distkkf.Options):
        padding: int = 0

    def run(self, task):
        body = self.pack(task.term) + bytes(self.options.padding)
        task.mailbox.send(task.mailbox.neighbours, body)
        bodies = yield distkkf.Wait.EACH
        return distkkf.Agreement(task.term + sum(self.unpack(b, len(task.term)) for b in bodies), 1)
'''
COMPLETE = {"consensus.neighbours": "complete"}
SCHEME = COMPLETE | {"scheme.name": "mine.py:Everything"}
PROTOCOL = COMPLETE | {
    "consensus.protocol": "mine.py:AllToAll",
    "consensus.payload": "measurements",
}
QUICK = {"slots": 2, "output.report": "false"}


@pytest.fixture(autouse=True)
def plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(PLUGIN)
    return Path("mine.py")


def scheme_of(estimate, **declared):
    node = type("Node", (distkkf.Node,), {"estimate": estimate})
    distkkf.register_scheme("mine", type("Mine", (distkkf.Scheme,), {"Node": node} | declared))
    return {"scheme.name": "mine"}


@pytest.mark.slow
def test_an_exact_scheme_is_judged_and_every_byte_of_it_counted():
    result = simulate(**SCHEME)
    assert result.summary["within_tolerance"] is True
    assert result.summary["traffic"]["payload_bytes"] == 5 * 30 * 8 * 10
    assert result.summary["traffic"]["wire_bytes"] == 5 * (30 * 8 * 10 + 110 * 28)
    assert not simulate(scheme__options__bias_ms=1e-4, **SCHEME).ok


@pytest.mark.slow
def test_a_scheme_goes_on_under_faults():
    crash = [{"kind": "crash", "node": "Denver", "from_slot": 3}]
    summary = simulate(faults=crash, links__loss=0.2, **SCHEME).summary
    assert (summary["within_tolerance"], summary["availability"]) == (True, 53 / 55)


@pytest.mark.slow
def test_a_protocol_takes_options():
    plain, padded = (simulate(consensus__options={"padding": n}, **PROTOCOL) for n in (0, 3))
    assert plain.ok and not plain.summary["warnings"]
    assert (padded.slots["payload_bytes"] - plain.slots["payload_bytes"] == 3 * 110).all()


@pytest.mark.slow
def test_a_protocol_with_no_promise_is_told_so_and_a_near_one_is_not_judged(plugin):
    plugin.write_text(PLUGIN.replace('    promise = "exact"', ""))
    assert "declares no promise" in simulate(**PROTOCOL).summary["warnings"][0]
    plugin.write_text(PLUGIN.replace('"exact"', '"near"'))
    assert simulate(**PROTOCOL).summary["within_tolerance"] is None


@pytest.mark.parametrize(("wrong_slot", "ok"), [(3, True), (4, False)])
@pytest.mark.slow
def test_an_eventual_scheme_is_judged_by_its_last_slot(wrong_slot, ok):
    def estimate(self, heard):
        self.state = self.filter.update(
            self.filter.predict(self.state), self.paths, self.measured_ms
        )
        return self.filter.delays_ms(self.state) + (self.slot == wrong_slot)

    settings = scheme_of(estimate, promise="eventual")
    summary = simulate(line(1, 2), np.ones((5, 2)), ["a->b", "a->c"], **settings).summary
    assert (summary["within_tolerance"], summary["max_deviation_ms"]) == (ok, 1)


@pytest.mark.slow
def test_a_scheme_may_predict_delays_with_no_filter():
    result = simulate(**scheme_of(lambda self, _: np.full(self.model.paths, self.me)))
    truth = np.where(result.arrays["measured"], np.nan, result.arrays["truth"])
    expected = np.nanmean((truth - np.arange(11)[:, None, None]) ** 2)
    assert result.summary["nmspe"]["distributed"] == pytest.approx(expected)


def test_a_node_cannot_change_what_others_hold():
    for meddle in (lambda n, _: n.state.trend.fill(1)), (lambda n, _: n.model.mean_ms.fill(1)):
        with pytest.raises(ValueError, match="read-only"):
            simulate(**scheme_of(meddle))


def test_a_wrong_estimate_is_explained():
    with pytest.raises(TypeError, match=r"estimate must return a State.*NoneType"):
        simulate(**scheme_of(lambda *_: None))


def test_a_scheme_declares_its_memory():
    with pytest.raises(distkkf.InputError, match=r"1,100,000\.\d\d GB"):
        simulate(**scheme_of(None, memory_bytes=lambda _, sizes: 1e14 * sizes.agents))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"scheme.name": "locl"}, "did you mean 'local'"),
        ({"scheme.name": "registry"}, "is not one of agreed-sum"),
        ({"scheme.name": "gone.py:X"}, r"gone\.py: No such file"),
        ({"scheme.name": "mine.py:Everythin"}, "did you mean 'Everything'"),
        ({"scheme.name": "mine.py:AllToAll"}, r"not a subclass of distkkf\.Scheme"),
        ({"scheme.name": "no.such.module:X"}, "finds no module"),
        (
            SCHEME | {"scheme.options.bias": 1},
            "options.bias: unknown option.*did you mean 'bias_ms'",
        ),
        (SCHEME | {"scheme.options.bias_ms": "x"}, "options.bias_ms: should be a valid number"),
        ({"consensus.options.padding": 1}, "consensus.options.padding: .* it has no options"),
    ],
)
def test_a_wrong_name_or_option_is_bad_input(settings, cause):
    with pytest.raises(distkkf.InputError, match=cause):
        simulate(**settings)


@pytest.mark.slow
def test_a_module_can_be_named(monkeypatch, plugin):
    Path("package_of_mine").mkdir()
    plugin.rename("package_of_mine/filters.py")
    monkeypatch.syspath_prepend(Path.cwd())
    result = simulate(scheme__name="package_of_mine.filters:Everything", **COMPLETE)
    assert result.ok
    assert "package_of_mine.filters:Everything" in result.summary["versions"]


@pytest.mark.slow
def test_the_file_is_relative_to_the_scenario_and_is_not_loaded_to_read_a_result(plugin):
    Path("study").mkdir()
    plugin.rename("study/mine.py")
    Path("study/s.toml").write_text("[scheme]\nname = 'mine.py:Everything'")
    assert main(["run", "study/s.toml", "--out", "study/out", *flags(QUICK | COMPLETE)]) == 0
    shutil.move("study", "moved")
    assert main(["run", "moved/out/scenario.toml"]) == 0
    Path("moved/mine.py").write_text("raise SystemExit('it ran')")
    assert main(["report", "moved/out"]) == 0
    assert main(["run", "moved/out/scenario.toml"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("settings", [SCHEME, PROTOCOL, {"scheme.name": "local"}])
def test_plugins_run_on_mpi_as_simulated(settings):
    on_mpi, simulated = run_in("out", 2, **settings), simulate(**settings)
    np.testing.assert_allclose(on_mpi.arrays["predicted"], simulated.arrays["predicted"], atol=1e-9)
    assert on_mpi.summary["traffic"] == simulated.summary["traffic"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "ranks", "agent"),
    [(["run"], None, 0), (["run"], 2, 0), (["run"], 2, 3), (["sweep", "s.toml"], None, 0)],
)
def test_a_mistake_shows_its_own_traceback(words, ranks, agent):
    Path("s.toml").touch()
    settings = flags(QUICK | SCHEME | {"scheme.options.failing": agent})
    done = command(*words, "--out", "out", *settings, ranks=ranks)
    assert done.returncode == 1
    assert done.stderr.count("Traceback") == done.stderr.count("# the mistake") == 1
    assert "mine.py" in done.stderr.split("Traceback")[1].splitlines()[1]


def test_a_file_that_does_not_load_shows_where(plugin, capsys):
    plugin.write_text("import distkkf\nclass Everything(distkkf.Scheme:\n")
    assert main(["run", *flags(SCHEME)]) == 1
    assert 'mine.py", line 2' in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 2])
def test_a_sweep_runs_plugins_and_notices_that_their_file_has_changed(ranks, plugin):
    Path("s.toml").touch()
    words = ["sweep", "s.toml", "--out", "out", *flags(QUICK | PROTOCOL)]
    words += ["--vary", "scheme.name=agreed-sum,mine.py:Everything"]
    assert command(*words, ranks=ranks).returncode == 0
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    assert [row["payload_bytes_per_slot"] for row in rows] == ["26840.0", "2400.0"]
    assert "2 done earlier" in command(*words).stdout
    plugin.write_text(PLUGIN + "# changed")
    assert "differs in 'consensus.protocol'" in command(*words).stderr


@pytest.mark.slow
def test_two_classes_of_one_file_are_two_cells(plugin):
    plugin.write_text(
        PLUGIN + "class Judged(Everything): pass\nclass Not(Everything): promise = 'near'"
    )
    scenario = distkkf.load_scenario(None, COMPLETE | {"slots": 1, "output.report": False})
    names = {"scheme.name": ["mine.py:Judged", "mine.py:Not"]}
    assert distkkf.sweep(scenario, names, out="out", jobs=1).ok
    assert len(list(Path("out/cells").iterdir())) == 2


@pytest.mark.slow
def test_a_sweep_from_python_takes_a_registered_class():
    class Constant(distkkf.Scheme):
        class Options(distkkf.Options):
            delay_ms: float = 0

        class Node(distkkf.Node):
            def estimate(self, heard):
                return np.full(self.model.paths, self.options.delay_ms)

    distkkf.register_scheme("constant", Constant)
    scenario = distkkf.load_scenario(None, {"slots": 2, "scheme.name": "constant"})
    sweep = distkkf.sweep(scenario, {"scheme.options.delay_ms": np.array([3, 9])}, seeds=2, jobs=1)
    alone = simulate(slots=2, seed=2, scheme__name="constant", scheme__options__delay_ms=9)
    assert sweep.ok
    assert [(row["scheme.options.delay_ms"], row["seed"]) for row in sweep.rows] == [
        (3, 1),
        (3, 2),
        (9, 1),
        (9, 2),
    ]
    assert sweep.rows[-1]["nmspe_distributed"] == alone.summary["nmspe"]["distributed"]
    assert not Path("results").exists()


@pytest.mark.slow
def test_a_script_sweeps_its_own_classes_and_they_are_told_apart(plugin):
    sweep = f"""
class Other(Everything): pass
for cls in Everything, Other:
    distkkf.register_scheme("mine", cls)
    scenario = distkkf.load_scenario(None, {COMPLETE | QUICK | {"scheme.name": "mine"}})
    print(distkkf.sweep(scenario, out="out", jobs=1).ok)
"""
    plugin.write_text(PLUGIN.replace("@functools.cache", "") + sweep)
    done = command(program=[plugin])
    assert done.stdout == "True\n"
    assert "differs in 'mine'" in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "settings", "cause"),
    [
        ("distkkf.Agreement(", "(", PROTOCOL, "AllToAll.run must return a distkkf.Agreement"),
        ("Options(distkkf.Options)", "Options", SCHEME, "must be a subclass of distkkf.Options"),
        ('promise = "exact"', 'candidates = {"bias": [1]}', SCHEME, "no option 'bias'"),
        ('"exact"', '"exactly"', SCHEME, "Everything.promise"),
        ("yield distkkf.Wait.EACH", "yield", SCHEME, "yield a Wait or a neighbour"),
        (
            "self.filter.predict(self.state)",
            "self.filter.predict(self.state).covariance.fill(0)",
            SCHEME,
            "read-only",
        ),
    ],
)
def test_usual_mistakes_are_named(old, new, settings, cause, plugin):
    plugin.write_text(PLUGIN.replace(old, new))
    with pytest.raises((TypeError, ValueError), match=cause):
        simulate(**settings)
