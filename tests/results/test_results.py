"""What a run reports and stores."""

import numpy as np
import pytest
from running import ROOT, line, simulate

import distkkf
from distkkf.scenario.loading import with_overrides


def test_nmspe_is_the_mean_square_over_unmeasured_paths_after_training():
    settings = {"model.fit": "paper", "model.training_slots": 40, "delays.gaps": 0.1}
    result = simulate(slots=50, consensus__rounds=6, **settings)
    arrays, nmspe = result.arrays, result.summary["nmspe"]
    truth = np.where(arrays["measured"], np.nan, arrays["truth"])[40:]
    errors = arrays["reference"][40:] - truth
    assert nmspe["centralized"] == pytest.approx(np.nanmean(errors**2))
    assert nmspe["distributed"] == pytest.approx(
        np.nanmean((arrays["predicted"][40:] - truth[:, None]) ** 2)
    )
    mean = np.nanmean(np.where(arrays["measured"], arrays["truth"], np.nan)[:40], axis=0)
    assert nmspe["mean"] == pytest.approx(np.nanmean((mean - truth) ** 2))
    covered = (np.abs(errors) <= 1.959964 * arrays["std"][40:])[~np.isnan(truth)]
    assert result.summary["coverage_95"] == pytest.approx(covered.mean())
    assert result.slots["messages"][:40].sum() == 0


@pytest.mark.slow
def test_a_fit_never_sees_the_scored_slots():
    delays = np.random.default_rng(1).normal(10, 1, (80, 12))
    changed = np.vstack([delays[:60], 2 * delays[60:]])
    settings = {"slots": 80, "model.fit": "auto", "model.training_slots": 60}
    first, second = (simulate(line(1, 1, 1), trace, **settings) for trace in (delays, changed))
    np.testing.assert_array_equal(first.arrays["std"], second.arrays["std"])
    np.testing.assert_array_equal(first.arrays["reference"][:60], second.arrays["reference"][:60])


@pytest.mark.slow
def test_intervals_and_forecasts_are_calibrated_on_the_true_model():
    settings = {"consensus.protocol": "tree", "model.damping": 0.9, "model.eta": 0.5}
    result = simulate(slots=400, output__forecast_slots=3, **settings)
    summary, arrays = result.summary, result.arrays
    assert summary["coverage_95"] == pytest.approx(0.95, abs=0.015)
    assert summary["forecast_coverage_95"] == pytest.approx(0.95, abs=0.015)
    assert np.isnan(arrays["forecast"][:3]).all()
    assert summary["forecast_nmspe"] == pytest.approx(
        np.nanmean((arrays["forecast"] - arrays["truth"]) ** 2)
    )


def test_wavelets_are_scored_on_request():
    nmspe = simulate(line(1, 2, 3), output__baselines=["wavelets", "wavelets5"]).summary["nmspe"]
    assert nmspe["wavelets"] > 0 and nmspe["wavelets5"] > 0


@pytest.mark.slow
def test_a_link_covariance_shapes_the_delays_and_the_filter(tmp_path):
    file = tmp_path / "links.csv"
    file.write_text("link_a,link_b,covariance\na>b,b>a,0.99\n")
    settings = {"slots": 300, "model.eta": 0, "consensus.protocol": "tree"}
    result = simulate(line(1), model__link_covariance=str(file), **settings)
    assert np.corrcoef(result.arrays["truth"].T)[0, 1] > 0.95
    assert np.nanmedian(result.slots["nmspe_distributed"]) < 0.1


@pytest.mark.slow
def test_traffic_adds_up_by_slot_agent_and_link():
    result = simulate(consensus__neighbours="ring", links__loss=0.1)
    arrays, slots = result.arrays, result.slots
    names = ["messages", "payload_bytes", "wire_bytes", "link_bytes", "delivered_bytes"]
    by_slot = np.array([slots[name] for name in names]).T
    np.testing.assert_array_equal(arrays["agent_traffic"].sum(axis=1), by_slot)
    np.testing.assert_array_equal(arrays["link_traffic"].sum(axis=1), slots["link_bytes"])
    assert [result.summary["traffic"][name] for name in names] == by_slot.sum(axis=0).tolist()


@pytest.mark.slow
def test_arrays_are_thinned_to_the_budget_but_every_slot_is_scored():
    settings = {"slots": 30, "consensus.protocol": "tree"}
    whole, thin = simulate(**settings), simulate(output__array_budget_mb=0.1, **settings)
    kept = thin.arrays["slot"]
    assert 1 < len(kept) < 10
    np.testing.assert_array_equal(thin.arrays["predicted"], whole.arrays["predicted"][kept])
    assert thin.summary["nmspe"] == whole.summary["nmspe"]
    assert "keeps one slot in" in thin.summary["notes"][-1]


@pytest.mark.slow
def test_a_saved_result_loads_whole_and_its_scenario_repeats_it(tmp_path):
    result = simulate(links__loss=0.1, delays__gaps=0.1)
    result.save(tmp_path)
    loaded = distkkf.load_result(tmp_path)
    assert (loaded.summary, loaded.scenario) == (result.summary, result.scenario)
    for other in loaded, distkkf.run(loaded.scenario):
        np.testing.assert_equal(other.arrays, result.arrays)
        np.testing.assert_equal(other.slots, result.slots)


@pytest.mark.slow
def test_a_result_is_overwritten_only_when_asked(tmp_path):
    simulate(slots=2, links__loss=0.1, output__report=True).save(tmp_path)
    (tmp_path / "figures" / "mine.pdf").touch()
    with pytest.raises(distkkf.InputError, match="already holds"):
        simulate(slots=3).save(tmp_path)
    assert distkkf.load_result(tmp_path).summary["slots"] == 2
    simulate(slots=3).save(tmp_path, overwrite=True)
    assert distkkf.load_result(tmp_path).summary["slots"] == 3
    assert [file.name for file in (tmp_path / "figures").iterdir()] == ["mine.pdf"]


@pytest.mark.parametrize("name", ["summary.json", "results.npz", "slots.csv"])
def test_a_damaged_result_names_the_file(name, tmp_path):
    simulate(slots=2).save(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
    with pytest.raises(distkkf.InputError, match=name):
        distkkf.load_result(tmp_path)


def test_a_result_of_format_1_opens_and_its_scenario_still_runs():
    stored = distkkf.load_result(ROOT / "tests" / "released" / "result-format-1")
    # Its probes stayed on the crashed agent, and now do so only if they are planned.
    again = distkkf.run(with_overrides(stored.scenario, {"probing.planned": True}))
    assert set(stored.summary) - set(again.summary) == {"forecast_by"}
    assert set(stored.slots) <= set(again.slots)
    for name in "truth", "reference", "predicted":
        np.testing.assert_allclose(again.arrays[name], stored.arrays[name], atol=2e-6)


def test_a_forecast_decays_to_the_mean_by_the_damping_of_each_slot_ahead():
    settings = {"model.damping": 0.5, "consensus.protocol": "tree", "slots": 6}
    one, three = (simulate(line(2), output__forecast_slots=k, **settings).arrays for k in (1, 3))
    np.testing.assert_allclose(three["forecast"][3:] - 2, (one["forecast"][1:4] - 2) / 4)
