import copy

import numpy as np
import pandas as pd
import pytest
from probe_logs import LINKS, PAIRS, PATHS, ROUTING, estimator, links_of, probed_ms, truth_ms

import distkkf

pytestmark = pytest.mark.filterwarnings("ignore:set aside")

TRUTH_MS = truth_ms(120)


def frame(delays_ms):
    return pd.DataFrame(probed_ms(delays_ms, 8), columns=PATHS)


def fitted_on(fitted):
    fitted.fit(frame(TRUTH_MS)[:80])
    return fitted


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return fitted_on(estimator(tmp_path_factory.mktemp("routes")))


def alarms(fitted, change_ms, slots=slice(90, None)):
    delays_ms = TRUTH_MS.copy()
    delays_ms[slots] += change_ms
    return copy.copy(fitted).update(frame(delays_ms)[80:]).alarms


def crossing(link):
    return ROUTING[:, LINKS.index(link)]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("step_ms", [2, -8])
def test_a_step_is_named_once_with_its_size(link, step_ms, fitted):
    [alarm] = alarms(fitted, step_ms * crossing(link))
    assert alarm.link == link
    assert 90 < alarm.time < 95
    assert alarm.change_ms == pytest.approx(step_ms, abs=0.25)
    assert link in links_of(*alarm.path.split("->"))


def test_two_links_at_once_are_both_named(fitted):
    found = alarms(fitted, 3 * crossing("a>b") + 5 * crossing("d>c"))
    assert {alarm.link: round(alarm.change_ms) for alarm in found} == {"a>b": 3, "d>c": 5}


def test_a_step_that_ends_is_told_twice(fitted):
    found = alarms(fitted, 4 * crossing("b>c"), slice(90, 105))
    assert [(alarm.link, round(alarm.change_ms)) for alarm in found] == [("b>c", 4), ("b>c", -4)]


def test_calm_a_small_step_and_a_spike_raise_none(fitted):
    assert alarms(fitted, 0) == []
    assert alarms(fitted, 0.4 * crossing("b>c")) == []
    for slot in 90, 95:
        assert alarms(fitted, 30 * (np.arange(12) == 2), slice(slot, slot + 1)) == []


@pytest.mark.slow
def test_one_late_probe_on_a_link_of_its_own_raises_none(tmp_path):
    routes = {pair: links_of(*pair) + ["x>d"] * (pair == ("a", "d")) for pair in PAIRS}
    fitted, rows = fitted_on(estimator(tmp_path, routes)), frame(TRUTH_MS)[80:]
    rows.loc[88:96, "a->d"] = np.nan
    rows.loc[92, "a->d"] = TRUTH_MS[92, 2] + 4
    assert fitted.update(rows).alarms == []


def test_a_link_loses_no_more_than_the_delay_of_a_path_across_it(fitted):
    rows = frame(TRUTH_MS)[80:].copy()
    rows.loc[90:, ["a->d", "b->d"]] -= 30
    rows.loc[90:, "c->d"] = np.nan  # it takes 18 ms
    found = copy.copy(fitted).update(rows).alarms
    assert sorted(alarm.link for alarm in found) == ["path a->d", "path b->d"]


def test_series_that_share_nothing_each_tell_their_own_step_from_sparse_probes():
    random, names = np.random.default_rng(1), [f"p{k}->t{k}" for k in range(4)]
    delays_ms = np.array([40, 90, 160, 250]) + random.exponential([0.2, 0.2, 1, 8], (200, 4))
    delays_ms[120:, 0] += 5
    delays_ms[150:, 2] -= 12
    delays_ms[[100, 170], 1] += 30
    apart = distkkf.Estimator(distkkf.load_scenario(None, {"model.training_slots": 20}))
    found = apart.fit(pd.DataFrame(probed_ms(delays_ms, 1), columns=names)).alarms
    assert [alarm.link for alarm in found] == ["path p0->t0", "path p2->t2"]
    assert [alarm.change_ms for alarm in found] == pytest.approx([5, -12], abs=1)


def test_a_clock_that_jumps_is_not_blamed_on_a_link(fitted):
    found = alarms(fitted, np.array([3 * ((b == "b") - (a == "b")) for a, b in PAIRS]))
    assert [alarm for alarm in found if not alarm.link.startswith("path ")] == []


def test_a_step_of_one_path_is_not_blamed_on_a_link(fitted):
    [alarm] = alarms(fitted, 5 * (np.array(PATHS) == "a->d"))
    assert (alarm.link, round(alarm.change_ms)) == ("path a->d", 5)


@pytest.mark.parametrize(("own_ms", "told"), [(4, []), (40, ["path a->d"])])
def test_just_after_its_links_step_only_a_far_larger_one_of_a_path_is_news(own_ms, told, fitted):
    change_ms = np.tile(6 * crossing("b>c"), (30, 1))
    change_ms[6:, PATHS.index("a->d")] += own_ms
    assert [alarm.link for alarm in alarms(fitted, change_ms)] == ["b>c", *told]


@pytest.mark.slow
def test_links_that_no_route_tells_apart_are_named_together(tmp_path):
    routes = {pair: " ".join(links_of(*pair)).replace("b>c", "b>x x>c").split() for pair in PAIRS}
    [alarm] = alarms(fitted_on(estimator(tmp_path, routes)), 3 * crossing("b>c"))
    assert alarm.link == "b>x or x>c"


@pytest.mark.slow
def test_with_only_hosts_a_host_is_named():
    [alarm] = alarms(fitted_on(distkkf.Estimator()), 3 * crossing("c>d"))
    assert (alarm.link, round(alarm.change_ms)) == ("paths to d", 3)


@pytest.mark.slow
def test_a_step_is_found_across_calls_as_in_one(fitted, tmp_path):
    delays_ms, found = TRUTH_MS.copy(), []
    delays_ms[90:] += 2 * crossing("b>c")
    fitted.save(tmp_path / "state.npz")
    for piece in slice(80, 90), *(slice(slot, slot + 1) for slot in range(90, 95)), slice(95, None):
        loaded = distkkf.Estimator.load(tmp_path / "state.npz")
        found += loaded.update(frame(delays_ms)[piece]).alarms
        loaded.save(tmp_path / "state.npz")
    assert len(found) == 1
    assert found == alarms(fitted, 2 * crossing("b>c"))
