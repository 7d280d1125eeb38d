import numpy as np
import pytest
from oracles import filterpy_predictions, owners_of
from running import flags, simulate

from distkkf.cli import main


@pytest.mark.parametrize("settings", [{}, {"probing.policy": "greedy", "links.loss": 0.5}])
def test_each_agent_is_an_independent_filter_on_its_own_probes(settings):
    result = simulate(scheme__name="local", slots=12, delays__gaps=0.2, **settings)
    arrays = result.arrays
    for agent in range(11):
        own = arrays["measured"] & (owners_of(result) == agent)
        expected = filterpy_predictions(arrays["truth"], own)
        assert np.abs(arrays["predicted"][:, agent] - expected).max() <= 1e-6
    central = filterpy_predictions(arrays["truth"], arrays["measured"])
    assert np.abs(arrays["reference"] - central).max() <= 1e-6
    assert (result.summary["traffic"]["messages"], result.summary["availability"]) == (0, 1)


@pytest.mark.parametrize("policy", ["random", "greedy"])
def test_the_scheme_changes_neither_delays_nor_probes(policy):
    first, second = (
        simulate(scheme__name=n, probing__policy=policy) for n in ("agreed-sum", "local")
    )
    for name in "truth", "measured", "reference":
        np.testing.assert_array_equal(first.arrays[name], second.arrays[name])


@pytest.mark.slow
def test_planned_probes_are_the_same_for_every_scheme_although_some_are_lost():
    settings = {"probing.policy": "greedy", "delays.gaps": 0.3}
    local = simulate(scheme__name="local", **settings).arrays["measured"]
    assert (simulate(probing__planned=True, **settings).arrays["measured"] == local).all()
    assert (simulate(**settings).arrays["measured"] != local).any()


@pytest.mark.slow
def test_it_is_not_judged_and_its_error_is_given_as_a_multiple(tmp_path, capsys):
    settings = {"scheme.name": "local", "slots": 4, "consensus.protocol": "tree"}
    assert main(["run", "--out", str(tmp_path), *flags(settings)]) == 0
    summary = simulate(**settings).summary
    assert (summary["within_tolerance"], summary["protocol"]) == (None, None)
    assert summary["warnings"] == ["consensus.protocol has no effect on local"]
    ratio = summary["nmspe"]["distributed"] / summary["nmspe"]["centralized"]
    assert f"{ratio:.4g} times the centralized" in capsys.readouterr().out


def test_an_agent_that_crashes_loses_its_state():
    crash = [{"kind": "crash", "node": "Denver", "from_slot": 2, "until_slot": 3}]
    result = simulate(scheme__name="local", faults=crash)
    arrays, denver = result.arrays, result.arrays["agents"].tolist().index("Denver")
    own = arrays["measured"] & (owners_of(result) == denver)
    expected = filterpy_predictions(arrays["truth"][3:], own[3:])
    assert np.abs(arrays["predicted"][3:, denver] - expected).max() <= 1e-6
