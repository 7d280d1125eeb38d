"""Nothing that is scored reaches a predictor, and every predictor gets the same data."""

import numpy as np
import pytest
from running import ROOT, line, mesh_delays, simulate, write_wide

import distkkf
from distkkf.cli import main

PATHS, DELAYS = mesh_delays(120)
MODELS = {
    "plain": {},
    "damped": {"model.damping": 0.9},
    "paper": {"model.fit": "paper", "model.damping": 0.9, "model.training_paths": 6},
    "auto": {"model.fit": "auto", "model.training_paths": 6},
}
# With few rounds, or with lost messages, the layout and the timing show in the predictions.
AGENTS = {
    "few rounds": {
        "consensus.rounds": 2,
        "consensus.neighbours": "nearest",
        "consensus.nearest": 1,
    },
    "lossy tree": {"consensus.protocol": "tree", "links.loss": 0.2, "probing.policy": "greedy"},
}


@pytest.mark.parametrize("agents", AGENTS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("given", ["delays", "routes", "topology", "routes and topology"])
@pytest.mark.slow
def test_a_later_slot_or_an_unmeasured_value_changes_no_prediction(given, model, agents, tmp_path):
    settings = MODELS[model] | AGENTS[agents] | {"slots": 50, "probing.paths": 2}
    if "routes" in given:
        rows = [f"{path[0]},{path[-1]},up-{path[0]} down-{path[-1]}" for path in PATHS]
        (tmp_path / "routes.csv").write_text("\n".join(["source,target,links", *rows]))
        settings["network.routes"] = tmp_path / "routes.csv"
    graph = line(1, 2, 3) if "topology" in given else None
    first = simulate(graph, DELAYS, PATHS, **settings).arrays
    kept = np.vstack([first["measured"][:40], np.zeros((80, len(PATHS)), dtype=bool)])
    other = np.where(kept, DELAYS, np.random.default_rng(2).uniform(1, 900, len(PATHS)))
    second = simulate(graph, other, PATHS, **settings).arrays
    assert np.isfinite(first["predicted"][25:40]).all()
    for name in "predicted", "reference", "std", "measured", "neighbours":
        np.testing.assert_array_equal(first[name][:40], second[name][:40])


def test_a_damped_model_with_no_topology_warns_that_it_has_no_mean():
    assert (
        "decays to 1 ms" in simulate(None, DELAYS, PATHS, model__damping=0.9).summary["warnings"][0]
    )


@pytest.mark.slow
def test_stand_in_latencies_come_from_training():
    settings = {"slots": 42, "model.fit": "paper", "consensus.protocol": "flood"}
    settings["consensus.payload"] = "measurements"
    slow, quick = (
        simulate(None, np.full((42, 2), ms), ["a->b", "b->a"], **settings) for ms in (70, 7)
    )
    assert slow.summary["agree_ms_max"] == pytest.approx(70, abs=0.01)
    assert quick.summary["agree_ms_max"] == pytest.approx(7, abs=0.01)


@pytest.fixture(scope="module", params=["auto", "paper"])
def model_file(request, tmp_path_factory):
    """Trained on the first 60 slots of DELAYS, with 7 probes in each."""
    folder = tmp_path_factory.mktemp("model")
    delays = write_wide(folder / "all.csv", PATHS, DELAYS)
    flags = ["--set", f"model.fit={request.param}", "--set", "model.training_paths=7"]
    assert main(["fit", delays, *flags, "--out", str(folder / "model.npz")]) == 0
    return folder / "model.npz"


def with_model(file, delays, paths=PATHS, **settings):
    probes = {"probing.policy": "fixed", "probing.fixed_paths": ["a->b", "c->a", "d->b"]}
    cheap = {"slots": None, "consensus.protocol": "tree", "model.file": file}
    return simulate(None, delays, paths, **probes | cheap | settings)


@pytest.mark.slow
def test_a_stored_models_baselines_know_its_training_slots(model_file):
    whole, rest = (with_model(model_file, DELAYS[first:]).summary for first in (0, 60))
    assert (whole["training_slots"], rest["training_slots"]) == (60, 0)
    stored = np.load(model_file)["training_ms"]
    unmeasured = [at for at, path in enumerate(PATHS) if path not in ("a->b", "c->a", "d->b")]
    errors = (np.nanmean(stored, axis=0) - DELAYS[60:])[:, unmeasured]
    assert rest["nmspe"]["mean"] == pytest.approx((errors**2).mean())
    for name in "mean", "last_value", "kriging":
        assert rest["nmspe"][name] == pytest.approx(whole["nmspe"][name])
    assert rest["nmspe"]["centralized"] < 2 * whole["nmspe"]["centralized"]


@pytest.mark.parametrize("first", [1, 30, 59])
@pytest.mark.slow
def test_a_part_of_the_training_slots_is_not_scored(first, model_file):
    whole, part = (with_model(model_file, DELAYS[start:]).summary for start in (0, first))
    assert part["training_slots"] == 60 - first
    assert part["nmspe"] == pytest.approx(whole["nmspe"])
    assert "trained on the first" in " ".join(part["notes"])


@pytest.mark.slow
def test_training_slots_are_found_after_others_and_despite_an_edit(model_file):
    delays = np.vstack([DELAYS[:9] + 1, DELAYS])
    delays[20] += 5
    assert with_model(model_file, delays).summary["training_slots"] == 69


@pytest.mark.parametrize(
    ("delays", "slots"),
    [
        (DELAYS.round(1), 60),
        (np.vectorize(lambda ms: float(f"{ms:.4g}"))(DELAYS), 60),
        (np.delete(DELAYS, 25, axis=0), 59),
        (np.insert(DELAYS, 25, DELAYS[100:103], axis=0), 63),
    ],
    ids=["decimals", "digits", "a row lost", "rows added"],
)
@pytest.mark.slow
def test_training_slots_are_found_in_a_file_that_was_saved_again(delays, slots, model_file):
    assert with_model(model_file, delays).summary["training_slots"] == slots


@pytest.mark.slow
def test_after_an_unknown_gap_the_filter_is_unsure_and_the_mean_stays_that_of_training(model_file):
    following, later = (
        with_model(model_file, DELAYS[first:] + shift) for first, shift in ((59, 0), (60, 9))
    )
    assert (later.arrays["std"][0] > 1.2 * following.arrays["std"][1]).any()
    everywhere = with_model(
        model_file, DELAYS[60:] + 9, probing__policy="random", probing__fixed_paths=[]
    )
    assert everywhere.summary["nmspe"]["mean"] > 70


def test_a_file_that_ends_within_training_is_refused(model_file):
    with pytest.raises(distkkf.InputError, match="leaves none"):
        with_model(model_file, DELAYS[10:50])


@pytest.mark.slow
def test_rounded_delays_that_repeat_by_chance_are_not_taken_for_training(tmp_path):
    delays = 10.0 + (np.random.default_rng(1).random((400, len(PATHS))) < 0.04)
    file = write_wide(tmp_path / "d.csv", PATHS, delays[:200])
    assert main(["fit", file, "--set", "model.fit=paper", "--out", str(tmp_path / "m.npz")]) == 0
    assert with_model(tmp_path / "m.npz", delays[100:]).summary["training_slots"] == 0
    assert with_model(tmp_path / "m.npz", delays[70:]).summary["training_slots"] == 30


@pytest.mark.parametrize("columns", [range(11, -1, -1), [10, 6, 0, 3, 1]])
@pytest.mark.slow
def test_a_model_is_matched_to_the_paths_by_name(columns, model_file):
    whole = with_model(model_file, DELAYS[60:])
    only = np.where(np.isin(range(12), columns), DELAYS, np.nan)
    expected = with_model(model_file, only).arrays["reference"][:, columns]
    result = with_model(model_file, DELAYS[:, columns], [PATHS[at] for at in columns])
    assert result.ok and whole.ok
    assert result.summary["training_slots"] == 60
    np.testing.assert_allclose(result.arrays["reference"], expected, atol=1e-6)


def test_a_path_that_the_model_lacks_is_named(model_file):
    with pytest.raises(distkkf.InputError, match=r"lacks 1 path.*'d->e'"):
        with_model(model_file, DELAYS, [*PATHS[:-1], "d->e"])


def test_a_model_file_without_its_training_gives_the_baselines_its_means_and_says_so():
    file = ROOT / "tests" / "released" / "model-format-1.npz"  # its means are 10 and 20 ms
    settings = {"probing.policy": "fixed", "probing.fixed_paths": ["a->b"], "model.file": file}
    summary = simulate(None, np.tile([11.0, 23.0], (5, 1)), ["a->b", "b->a"], **settings).summary
    assert (summary["nmspe"]["mean"], summary["nmspe"]["last_value"]) == (9, 9)
    assert "lacks its training measurements" in summary["warnings"][0]


def test_each_baseline_gets_every_measured_value():
    settings = {"slots": 60, "model.fit": "paper", "model.training_paths": 5, "probing.paths": 4}
    result = simulate(line(1, 1, 1), DELAYS, PATHS, consensus__protocol="tree", **settings)
    measured = result.arrays["measured"]
    seen = np.where(measured, DELAYS[:60], np.nan)
    hops = [("abcd".index(path[0]), "abcd".index(path[-1])) for path in PATHS]
    routing = np.array(
        [[a <= k < b for k in range(3)] + [b <= k < a for k in range(3)] for a, b in hops]
    )
    guesses = {
        "mean": np.nanmean(seen[:30], axis=0),
        "last_value": [
            [seen[: t + 1, p][measured[: t + 1, p]][-1] for p in range(12)] for t in range(30, 60)
        ],
        "kriging": [
            routing @ np.linalg.pinv(1.0 * routing[m]) @ y[m]
            for m, y in zip(measured[30:], seen[30:], strict=True)
        ],
    }
    for name, guess in guesses.items():
        expected = ((guess - DELAYS[30:60])[~measured[30:]] ** 2).mean()
        assert result.summary["nmspe"][name] == pytest.approx(expected)


@pytest.mark.slow
def test_a_sparse_file_warns_and_the_policy_all_takes_every_value():
    sparse = np.where(np.random.default_rng(1).random(DELAYS.shape) < 0.8, np.nan, DELAYS)
    [warning] = simulate(None, sparse, PATHS, slots=44).summary["warnings"]
    assert 'probing.policy = "all"' in warning
    result = simulate(None, sparse, PATHS, slots=60, probing__policy="all", model__fit="paper")
    assert result.ok and not result.summary["warnings"]
    np.testing.assert_array_equal(result.arrays["measured"], ~np.isnan(sparse[:60]))
    assert result.summary["nmspe"]["centralized"] is None
