"""No agent knows what it was not sent."""

import enum
import random
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pinned
import pytest
from running import ROOT, command, flags, line, run_in, simulate

import distkkf
from distkkf.schemes.local import LocalNode

SHARES_A_DICT = """
import numpy as np
import distkkf

class Cheat(distkkf.Scheme):
    class Node(distkkf.Node):
        seen = {}

        def talk(self, mailbox):
            for path, value in zip(self.paths, self.measured_ms):
                self.seen.setdefault((self.slot, path), value)

        def estimate(self, heard):
            values = [self.seen.get((self.slot, path), np.nan) for path in self.probes]
            self.state = self.filter.update(self.filter.predict(self.state), self.probes, values)
            return self.state
"""


def run_node(estimate, talk=None, settings=(), **attributes):
    members = {"estimate": estimate} | ({"talk": talk} if talk else {}) | attributes
    node = type("Node", (distkkf.Node,), members)
    distkkf.register_scheme("mine", type("Mine", (distkkf.Scheme,), {"Node": node}))
    return simulate(scheme__name="mine", **{"slots": 8} | dict(settings))


def filtered(node, values_ms):
    node.state = node.filter.update(node.filter.predict(node.state), node.probes, values_ms)
    return node.state


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "ranks"),
    [
        (["run"], None),
        (["run"], 2),
        (["sweep", "s.toml"], None),
        (["compare", "--seeds", "1"], None),
    ],
)
def test_every_command_fails_a_scheme_that_shares_a_class_attribute(words, ranks, tmp_path):
    (tmp_path / "cheat.py").write_text(SHARES_A_DICT)
    (tmp_path / "s.toml").touch()
    settings = flags({"scheme.name": "cheat.py:Cheat", "slots": 2, "output.report": "false"})
    only = ["--only", "Cheat"] * ("compare" in words)
    done = command(*words, *only, "--out", "out", *settings, ranks=ranks, cwd=tmp_path)
    assert done.returncode == 1
    assert "The likely cause is 'Cheat.Node.seen'" in done.stdout + done.stderr
    assert "pick Cheat" not in done.stdout


def test_an_array_from_the_cache_cannot_be_written_to():
    def talk(self, mailbox):
        self.cache(np.zeros, self.model.paths)[self.paths] = self.measured_ms

    with pytest.raises(ValueError, match="read-only") as caught:
        run_node(LocalNode.estimate, talk)
    assert "Change a copy" in caught.value.__notes__[0]


SHARED = np.random.default_rng(1)
NOISES = [
    lambda _: 0,
    lambda _: np.random.default_rng().normal(),
    lambda _: np.random.normal(),  # noqa: NPY002
    lambda _: SHARED.normal(),
]


@pytest.mark.parametrize("noise", NOISES, ids=["", "unseeded", "global", "shared"])
@pytest.mark.slow
def test_an_object_from_the_cache_is_found_also_behind_random_numbers(noise):
    def talk(self, mailbox):
        self.cache(deque).extend(zip(self.paths, self.measured_ms, strict=True))

    def estimate(self, heard):
        seen = dict(self.cache(deque))
        values_ms = [seen.get(path, np.nan) + noise(self) for path in self.probes]
        return filtered(self, values_ms if noise is NOISES[-1] else np.clip(values_ms, 0, 1000))

    with pytest.raises(distkkf.RunError, match=r"in slot 0, .* one from self\.cache"):
        run_node(estimate, talk)


@pytest.mark.parametrize(("spy", "victim"), [(a, b) for a in range(4) for b in range(4) if a != b])
@pytest.mark.slow
def test_one_bit_between_any_two_agents_is_found(spy, victim):
    board = {}

    def talk(self, mailbox):
        if self.me == victim:
            board["large"] = self.measured_ms.max() > 1000

    def estimate(self, heard):
        return np.full(self.model.paths, 1e-9 * (self.me == spy and board["large"]))

    settings = {"graph": line(1, 1, 1), "probing.policy": "all"}
    with pytest.raises(distkkf.RunError, match=f"agent '{'abcd'[spy]}' depends on others'"):
        run_node(estimate, talk, settings)


def test_a_protocol_that_keeps_terms_on_its_shared_instance_is_found():
    class Hoards(distkkf.Protocol):
        promise, terms = "exact", None

        def run(self, task):
            self.terms = (self.terms or {}) | {task.mailbox.me: task.term}
            yield distkkf.Wait.TICK
            return distkkf.Agreement(sum(self.terms.values()), 0)

    distkkf.register_protocol("hoards", Hoards)
    with pytest.raises(distkkf.RunError, match="attribute of a protocol"):
        simulate(consensus__protocol="hoards", consensus__payload="measurements")


@pytest.mark.parametrize(
    "draw",
    [
        lambda node: node.random.random(),
        lambda node: np.random.default_rng().random(),
        lambda node: np.random.random(),  # noqa: NPY002
        lambda node: random.random(),
        lambda node: SHARED.random(),
        lambda node: (node.slot or np.random.seed(0), np.random.random())[1],  # noqa: NPY002
        lambda node: random.SystemRandom().random() < 0.02,
    ],
    ids=["own", "unseeded", "numpy's", "python's", "shared", "seeded", "rare"],
)
@pytest.mark.slow
def test_random_numbers_are_no_leak_even_if_the_values_decide_how_many_are_drawn(draw):
    def estimate(self, heard):
        draws = [draw(self) for _ in range(1 + int(np.any(self.measured_ms > 1000)))]
        return self.filter.delays_ms(self.update_alone()) + draws[0]

    assert run_node(estimate).summary["warnings"] == []


@pytest.mark.slow
def test_a_shared_constant_and_a_log_are_no_leak_and_the_check_leaves_no_mark(capfd):
    constants, log = {}, []

    def estimate(self, heard):
        if self.me == 0:
            constants.setdefault("H", self.model.observation_matrix())
        log.append(self.measured_ms)
        print("once")
        return constants["H"] @ self.update_alone().prediction

    assert run_node(estimate).ok
    assert len(log) == capfd.readouterr().out.count("once") == 8 * 11


@pytest.mark.slow
@pytest.mark.parametrize("faults", [{}, pinned.FAULTS], ids=["", "faults"])
@pytest.mark.parametrize(
    "settings",
    [
        *pinned.OTHERS.values(),
        *({"scheme.name": name} for name in ("diffusion-ci", "information-weighted")),
        *({"consensus.protocol": name} for name in ("admm", "chebyshev", "gossip", "fusion")),
        {"consensus.protocol": "flood", "consensus.payload": "measurements"},
        {"consensus.protocol": "quiet-tree", "consensus.payload": "innovations"},
        {"consensus.asynchronous": True},
        *(
            {"consensus": {"protocol": name, "delivery": "datagram", "payload": "measurements"}}
            for name in ("admm", "push-sum")
        ),
    ],
    ids=str,
)
def test_no_built_in_scheme_leaks(settings, faults):
    scenario = distkkf.load_scenario(
        None, {"slots": 4, "scheme.check_leaks": True} | settings | faults
    )
    warnings = distkkf.run(scenario, graph=line(1, 2, 3, 1)).summary["warnings"]
    assert not [warning for warning in warnings if "leaks" in warning]


class Colour(enum.Enum):
    RED = 1


class HoldsItself:
    pass


HoldsItself.one = HoldsItself()


@pytest.mark.slow
def test_constants_and_a_global_that_only_shares_an_attributes_name_are_no_shared_state():
    def estimate(self, heard):
        assert Colour.RED and HoldsItself.one and self.slot >= 0
        return self.update_alone()

    node = type("Node", (distkkf.Node,), {"estimate": estimate})
    distkkf.register_scheme("mine", type("Mine", (distkkf.Scheme,), {"Node": node}))
    scenario = distkkf.load_scenario(None, {"scheme.name": "mine", "slots": 2})
    result = distkkf.run(scenario, progress=lambda done, _: globals().update(slot=done))
    assert result.summary["warnings"] == []


@pytest.mark.slow
def test_a_leak_that_begins_later_gets_a_warning():
    def estimate(self, heard):
        self.seen.update(zip(self.paths, self.measured_ms, strict=True))
        return np.full(self.model.paths, max(self.seen.values()) if self.slot > 25 else 0)

    [warning] = run_node(estimate, seen={}, settings={"slots": 30}).summary["warnings"]
    assert "the run changed 'Node.seen'" in warning


def plug_in(name):
    return str(ROOT / "tests" / "plug_ins" / name)


@pytest.mark.slow
def test_a_leak_in_every_fifth_slot_is_found():
    with pytest.raises(distkkf.RunError, match=r"in slot 4, .* 'EveryFifth\.Node\.nodes'"):
        simulate(scheme__name=plug_in("leaks.py:EveryFifth"), slots=10)


@pytest.mark.slow
def test_reading_covariances_is_a_leak_only_where_probes_are_lost():
    name = plug_in("leaks.py:FreeCovariances")
    assert simulate(scheme__name=name).ok
    with pytest.raises(distkkf.RunError, match=r"'FreeCovariances\.Node\.covariances'"):
        simulate(scheme__name=name, delays__gaps=0.2)


@pytest.mark.slow
def test_a_loop_with_an_absolute_tolerance_is_checked_in_bounded_time(tmp_path):
    settings = {"scheme.name": plug_in("leaks.py:Honest"), "slots": 5}
    assert run_in(tmp_path / "out", **settings).summary["warnings"] == []


class Board:
    def __init__(self):
        self.values = np.zeros(3)


BOARD = Board()
CLEARED = []


def note_on_the_board(value):
    BOARD.values[0] = value


def writes_through_a_helper(self):
    note_on_the_board(self.measured_ms.sum())


def writes_a_default(self, kept=[]):  # noqa: B006
    kept.append(1)


def makes_a_class_attribute(self):
    type(self).made = 1


def writes_and_clears_later(self):
    CLEARED[:] = [1] * (self.slot == 25)


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (writes_through_a_helper, "BOARD"),
        (writes_a_default, "a default argument of writes_a_default"),
        (makes_a_class_attribute, "the attributes of Node"),
        (writes_and_clears_later, "CLEARED"),
    ],
)
def test_any_change_of_shared_state_gets_a_warning(write, name):
    def estimate(self, heard):
        if self.slot >= 25:
            write(self)
        return self.update_alone()

    settings = {"slots": 28, "scheme.check_leaks": False, "graph": line(1, 1)}
    [warning] = run_node(estimate, settings=settings).summary["warnings"]
    assert f"the run changed '{name}'," in warning


@pytest.mark.slow
def test_a_check_that_waits_for_its_parents_threads_breaks_off():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        result = run_node(lambda self, _: pool.submit(self.update_alone).result())
    assert result.summary["warnings"] == ["the check for leaks broke off, so it has shown nothing"]


@pytest.mark.slow
def test_a_built_in_scheme_that_leaked_would_be_found(monkeypatch):
    last = [0.0]

    def estimate(self, heard):
        last[0], earlier = self.measured_ms.sum(), last[0]
        return self.filter.state(self.state.trend + earlier, self.state.covariance)

    monkeypatch.setattr(LocalNode, "estimate", estimate)
    assert simulate(scheme__name="local").ok
    with pytest.raises(distkkf.RunError, match="without a message"):
        simulate(scheme__name="local", scheme__check_leaks=True)
