"""What a node is handed, and what its author is told of a slip."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from running import line, simulate, without_times

import distkkf
from distkkf import Wait
from distkkf.schemes.local import LocalNode


def run_node(graph=None, settings=(), **members):
    node = type("Node", (distkkf.Node,), {"estimate": LocalNode.estimate} | members)
    distkkf.register_scheme("mine", type("Mine", (distkkf.Scheme,), {"Node": node}))
    return simulate(graph, scheme__name="mine", **dict(settings))


def doing(line_of_code):
    """Return an `estimate` that first runs this line."""
    return lambda self, heard: exec(line_of_code) or LocalNode.estimate(self, heard)


@pytest.mark.parametrize(
    "slip",
    [
        "self.model.basis.data[:] *= 1.01",
        "self.model.basis.indices[0] = 1",
        "self.model.trend_noise[0] = 1",
        "self.owner[0] = 1",
        "self.probes[0] = 1",
        "self.graph.latency_ms[0] = 1",
        "self.graph.hops[0] = 1",
        "self.graph.edges.pop()",
        "self.graph.children[self.me].clear()",
        "self.graph.neighbours[self.me] = ()",
        "self.graph.subtree[0][0] = True",
        "self.graph.parent.clear()",
        "self.cache(dict)[1] = 1",
    ],
)
def test_what_agents_share_is_read_only(slip):
    with pytest.raises(ValueError, match="read-only"):
        run_node(estimate=doing(slip))


@pytest.mark.parametrize(
    "liberty",
    [
        "self.paths.sort(); self.measured_ms[:] += 0",
        "self.graph.children[self.me] + [0]",
        "self._history = self._session = self._memory = self._probing = []",
        "self.report = self.close = self.open = self.remarks = self.random = self.record = None",
        "self.knowledge = self.cache = self.graph = self.model = self.context = None",
    ],
)
@pytest.mark.slow
def test_a_nodes_attributes_are_its_own(liberty):
    settings = {"links.loss": 0.1}
    taken, plain = (run_node(None, settings, estimate=doing(code)) for code in (liberty, ""))
    np.testing.assert_equal(without_times(taken)[1:], without_times(plain)[1:])


@pytest.mark.slow
def test_a_node_cannot_swap_the_references_routes_or_what_it_is_said_to_have_probed():
    def estimate(self, heard):
        self.model.basis.data = 2 * np.ones_like(self.model.basis.data)
        self.paths[:] = 0
        return np.zeros(self.model.paths)

    meddled, plain = run_node(estimate=estimate), run_node()
    for name in "truth", "measured", "reference":
        np.testing.assert_array_equal(meddled.arrays[name], plain.arrays[name])


@pytest.mark.slow
def test_a_state_of_another_model_is_scored_on_the_delays_that_it_stands_for():
    def with_own_model(as_delays):
        def estimate(self, heard):
            self.filter = type(self.filter)(replace(self.model, mean_ms=self.model.mean_ms + 9))
            self.state = self.update_alone()
            return self.filter.delays_ms(self.state) if as_delays else self.state

        return run_node(estimate=estimate).summary["nmspe"]["distributed"]

    assert with_own_model(False) == with_own_model(True)
    assert with_own_model(False) != pytest.approx(run_node().summary["nmspe"]["distributed"])


def test_a_node_that_skips_its_base_or_misuses_rounds_is_told():
    with pytest.raises(TypeError, match=r"must first call super\(\).__init__\(context\)"):
        run_node(__init__=lambda self, seat: None)
    with pytest.raises(TypeError, match="use another name"):
        run_node(estimate=lambda self, _: setattr(self, "rounds", []) or self.state)


@pytest.mark.parametrize("name", ["slot", "paths", "probes", "measured_ms"])
@pytest.mark.parametrize("where", ["__init__", "estimate", "class"])
def test_an_authors_value_that_is_overwritten_gets_a_warning(name, where):
    def __init__(self, context):
        distkkf.Node.__init__(self, context)
        setattr(self, name, "mine")

    def estimate(self, heard):
        state = LocalNode.estimate(self, heard)
        setattr(self, name, "mine")
        return state

    members = {"__init__": __init__, "estimate": estimate, "class": "mine"}
    member = {name if where == "class" else where: members[where]}
    settings = {"scheme.check_leaks": False, "slots": 2}
    summary = run_node(line(1), settings, **member).summary
    [warning] = summary["warnings"]
    assert f"sets self.{name} itself, and so overwrites" in warning
    assert summary["nmspe"] == run_node(line(1), settings).summary["nmspe"]


def test_what_a_node_is_given_behaves_as_plain_attributes_would():
    class Node(distkkf.Node):
        options = "the class's"

        def __init__(self, context):
            self.model = None
            super().__init__(context)
            self.last = None

        def paths_of(self, agent):
            return super().paths_of(agent)[:1]

        def estimate(self, heard):
            assert type(self).options == "the class's" != self.options
            assert self.model.paths == 6
            assert self.last is None or self.last.slot == self.slot - 1
            self.last = copy(self)
            return self.update_alone()

    distkkf.register_scheme("mine", type("Mine", (distkkf.Scheme,), {"Node": Node}))
    result = simulate(line(1, 1), scheme__name="mine", probing__policy="all")
    assert result.slots["measured"].tolist() == [3] * 5


@pytest.mark.slow
def test_a_node_holds_only_its_authors_state():
    names = set()

    def estimate(self, heard):
        names.update(vars(self))
        return LocalNode.estimate(self, heard)

    run_node(line(1), {"links.loss": 0.1}, estimate=estimate)
    assert names == {"state", "rounds", "_distkkf_context"}


def test_a_node_cannot_probe_anothers_path():
    with pytest.raises(distkkf.RunError, match=r"agent 0 asks to probe path \d+, which is not its"):
        run_node(choose_probes=lambda self, slot: self.probes)


SEND = "mailbox.send(mailbox.neighbours, b'')"


def talking(*lines):
    scope = {"np": np, "Wait": Wait}
    exec("\n    ".join(["def talk(self, mailbox):", *lines]), scope)
    return scope["talk"]


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        ("mailbox.send(mailbox.neighbours, self.measured_ms)", r"not ndarray; send .*tobytes"),
        ("mailbox.send(mailbox.neighbours, [1.0])", "a message is bytes"),
        ("mailbox.send(mailbox.neighbours, {1: 2})", "a message is bytes"),
        ("mailbox.send(mailbox.neighbours[0], b'')", r"write send\(\[1\], body\)"),
        ("mailbox.send([self.me], b'')", "cannot send to itself; use mailbox.neighbours"),
        ("mailbox.send([99], b'')", "agents are the numbers from 0 to 2"),
        ("mailbox.send([-1], b'')", "agents are the numbers from 0 to 2"),
        ("yield self.me", "cannot wait for itself"),
        ("mailbox.now_ms", 'declare delivery = "datagram"'),
        ("yield from mailbox.sleep(1)", 'declare delivery = "datagram"'),
        (
            "self.filter.with_trend(self.state, [1.0], self.paths, self.measured_ms)",
            r"shape \(4,\)",
        ),
        ("self.filter.state(np.ones((4, 1)), self.state.covariance)", r"trend must have the shape"),
        (
            "self.filter.update(self.state, [0, 1], [1.0])",
            r"measured_ms must have the shape \(2,\)",
        ),
        ("yield mailbox.hear_by(1, 5)", "write `yield from`"),
        (SEND + "\n    while True: yield Wait.ANY", r"reads none; use mailbox\.drain"),
        (f"while True: {SEND}; yield Wait.EACH", "end its loop"),
        ("self.record('rate', [1, 2])", "one number for 'rate'"),
        ("while True: yield Wait.TICK", "still polls with Wait.TICK after the slot's end; wait"),
    ],
)
def test_a_slip_gets_a_sentence_that_says_what_to_change(slip, advice):
    with pytest.raises(Exception, match=advice) as caught:
        run_node(
            line(10, 10),
            {"scheme.check_leaks": False, "consensus.max_rounds": 9},
            talk=talking(slip),
        )
    assert "talk" in [entry.name for entry in caught.traceback]


@pytest.mark.parametrize("faults", [{}, {"links.loss": 0.1}])
@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        (["mailbox.send(mailbox.neighbours, b'')"], "left messages unread"),
        (
            [
                "mailbox.send([2 - self.me] * (self.me != 1), b'')",
                "if self.me != 1: yield 2 - self.me",
            ],
            "not its neighbour",
        ),
        (["mailbox.send(mailbox.neighbours, bytearray(1))", "yield Wait.EACH"], None),
    ],
)
@pytest.mark.slow
def test_a_doubtful_message_gets_a_warning(lines, warning, faults):
    warnings = run_node(line(1, 1), faults, talk=talking(*lines)).summary["warnings"]
    assert [warning in text for text in warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    "model", [{}, {"model.form": "paths"}, {"model.fit": "auto", "model.training_slots": 30}]
)
@pytest.mark.slow
def test_an_information_filter_needs_only_the_observation_matrix(model):
    def estimate(self, heard):
        h, prior, m = (
            self.model.observation_matrix(self.paths),
            self.filter.predict(self.state),
            self.model,
        )
        noise = h @ m.spatial_noise @ h.T + np.diag(m.probe_noise_ms2[self.paths])
        gain = prior.covariance @ h.T @ np.linalg.inv(h @ prior.covariance @ h.T + noise)
        trend = prior.trend + gain @ (self.measured_ms - m.mean_ms[self.paths] - h @ prior.trend)
        self.state = self.update_alone()
        np.testing.assert_allclose(trend, self.state.trend, atol=1e-6)
        return m.mean_ms + m.observation_matrix() @ self.state.prediction

    settings = model | {"slots": 33, "probing.policy": "all"}
    by_hand, plain = (
        run_node(line(1, 2), settings, estimate=estimate),
        run_node(line(1, 2), settings),
    )
    np.testing.assert_allclose(by_hand.arrays["predicted"], plain.arrays["predicted"])


def test_recorded_values_are_averaged_over_agents_and_slots():
    def estimate(self, heard):
        self.record("me", self.me)
        if self.slot >= 3:
            self.record("late, twice", self.slot)
            self.record("late, twice", np.True_)
        return self.state

    crash = [{"kind": "crash", "node": "c", "from_slot": 4}]
    result = run_node(line(1, 1), {"faults": crash}, estimate=estimate)
    assert result.summary["metrics"] == {"me": 13 / 14, "late, twice": (3 * 2 + 2 * 2.5) / 5}
    np.testing.assert_array_equal(result.slots["metric_late, twice"], [np.nan] * 3 + [2, 2.5])


@pytest.mark.slow
def test_each_agent_has_a_generator_that_follows_from_the_seed():
    def draws(seed):
        estimate = lambda self, _: self.random.random(self.model.paths)  # noqa: E731
        return run_node(line(1), {"seed": seed}, estimate=estimate).arrays["predicted"]

    np.testing.assert_array_equal(draws(1), draws(1))
    assert len(np.unique([draws(1), draws(2)])) == 2 * draws(1).size


@pytest.mark.slow
def test_a_scheme_can_show_its_convergence_by_round():
    def talk(self, mailbox):
        for off_ms in 4, 2, 1:
            self.record_round(np.full(2, off_ms))

    nothing = np.array([[np.nan] * 2] * 5 + [[1, 1]])  # so the reference predicts 0
    settings = {"delays": nothing}
    arrays = run_node(line(1), settings, talk=talk).arrays
    assert arrays["convergence_rounds"].tolist() == [1, 2, 3]
    assert arrays["convergence"].tolist() == [[4, 2, 1]] * 2


@pytest.mark.slow
def test_a_forecast_is_the_agents_own_or_there_is_none():
    def forecasts(**members):
        return run_node(None, {"output.forecast_slots": 1, "slots": 8}, **members)

    def by_hand(self, heard):
        self.state = self.update_alone()
        return self.filter.delays_ms(self.filter.predict(self.state))

    local, ahead = forecasts().summary, forecasts(estimate=by_hand)
    errors_ms = ahead.arrays["predicted"][:-1] - ahead.arrays["truth"][1:, None]
    assert local["forecast_nmspe"] == pytest.approx(np.mean(errors_ms**2))
    assert local["forecast_nmspe"] > 5 * local["forecast_nmspe_centralized"]
    assert ahead.summary["forecast_nmspe"] is None
    assert {"coverage_95", "forecast_coverage_95"} < set(local["centralized_only"])
