"""`Model` and `Filter` by themselves: their arithmetic, their refusals and their file."""

import pickle
from dataclasses import fields, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from own_models import VELOCITY, filterpy_on, general_arrays, tracking_arrays
from scipy.sparse import csr_array, csr_matrix
from scipy.sparse import random as sparse_random
from structured_models import random_structured_model, unpacked

from distkkf import Filter, InputError, Model, RunError
from distkkf.estimation.filter.synthetic import drawn_values
from distkkf.estimation.probing.selection import greedy_paths
from distkkf.schemes.fit import Fit

RELEASED = Path(__file__).parents[1] / "released"


@pytest.mark.parametrize("arrays", [general_arrays(1), general_arrays(2), tracking_arrays()])
def test_the_filter_alone_is_filterpys(arrays):
    model = Model(**arrays)
    values = np.array(list(islice(drawn_values(model, gaps=0.4, seed=3), 30)))
    values[5] = values[:, -2:] = np.nan
    expected, variances = filterpy_on(arrays, values, ~np.isnan(values))

    kkf = Filter(model)
    state = kkf.start()
    for slot, row in enumerate(values):
        state = kkf.update(kkf.predict(state), arrays["names"], row)
        assert_allclose(kkf.delays_ms(state), expected[slot], atol=1e-9)
        assert_allclose(kkf.variances_ms2(state), variances[slot], atol=1e-9)
    assert_allclose(kkf.variances_ms2(kkf.predict(state)), next_variances(arrays, values))


def next_variances(arrays, values):
    longer = np.vstack([values, np.full(values.shape[1], np.nan)])
    return filterpy_on(arrays, longer, ~np.isnan(longer))[1][-1]


def test_the_filter_refuses_what_numpy_would_misread():
    kkf = Filter(Model(**tracking_arrays()))
    prior = kkf.predict(kkf.start())
    with pytest.raises(TypeError, match="flatnonzero"):
        kkf.update(prior, np.ones(8, dtype=bool), np.zeros(8))
    with pytest.raises(TypeError, match="whole numbers"):
        kkf.update(prior, [0.5], [1.0])
    with pytest.raises(InputError, match=r"no row 's11'; did you mean 's1'"):
        kkf.update(prior, ["s11"], [1.0])
    with pytest.raises(InputError, match=r"model: expected a distkkf\.Model"):
        Filter(tracking_arrays())
    with pytest.raises(TypeError, match="must be a list"):
        kkf.update(prior, "xy", [1.0, 2.0])
    masked = kkf.update(prior, [0, 1], np.ma.array([1, 999], mask=[False, True]))
    assert_array_equal(masked.trend, kkf.update(prior, [0], [1]).trend)
    mixed = kkf.with_trend(kkf.start(), np.ones(4), [0], [1.0])
    with pytest.raises(ValueError, match="has its variances"):
        kkf.variances_ms2(mixed)


def test_a_forecast_is_the_single_step_repeated():
    model = Model(**general_arrays())
    trend, covariance = np.arange(5.0), model.initial_covariance
    transition = model.transition
    for _ in range(4):
        trend = transition @ trend
        covariance = transition @ covariance @ transition.T + model.trend_noise
    assert_allclose(model.carry_trend(np.arange(5.0), 4), trend)
    assert_allclose(model.carry_covariance(model.initial_covariance, 4), covariance)


@pytest.mark.parametrize("density", [0.02, 1.0])
def test_a_large_real_matrix_is_not_taken_for_routes(density):
    observation = sparse_random(2500, 90, density, random_state=1, format="csr")
    observation.data -= 0.5
    root = np.random.default_rng(1).normal(size=(90, 90))
    covariance = root @ root.T
    model = Model(
        trend_noise=covariance,
        initial_covariance=covariance,
        probe_noise_ms2=1,
        observation=observation,
    )
    dense = observation.toarray()
    assert_allclose(model.path_variances(covariance), ((dense @ root) ** 2).sum(axis=1))
    assert model.largest_row_sum == pytest.approx(np.linalg.norm(dense, np.inf))


def test_greedy_picks_on_a_real_matrix_are_those_of_brute_force():
    arrays = general_arrays() | {"owners": None, "probe_noise_ms2": 0.2}
    model, rows = Model(**arrays), arrays["observation"]
    signal = model.carry_covariance(model.initial_covariance) + model.spatial_noise
    joint = rows @ signal @ rows.T + 0.2 * np.eye(14)
    picks = []
    for _ in range(6):
        others = [row for row in range(14) if row not in picks]
        sizes = [np.linalg.det(joint[np.ix_([*picks, row], [*picks, row])]) for row in others]
        picks.append(others[np.argmax(sizes)])
    assert greedy_paths(model, model.initial_covariance, 6).tolist() == picks


@pytest.mark.slow
def test_drawn_values_have_the_models_moments():
    arrays = general_arrays()
    model = Model(**arrays)
    draws = np.array([list(islice(drawn_values(model, seed=seed), 2)) for seed in range(3000)])
    transition, rows = arrays["transition"], arrays["observation"]
    first = transition @ arrays["initial_covariance"] @ transition.T + arrays["trend_noise"]
    within = rows @ (first + arrays["spatial_noise"]) @ rows.T + np.diag(arrays["probe_noise_ms2"])
    across = rows @ transition @ first @ rows.T

    centred = draws - arrays["mean_ms"]
    scale = np.sqrt(np.outer(*[(centred**2).mean(axis=(0, 1))] * 2))
    assert np.abs((centred[:, 0].T @ centred[:, 0] / 3000 - within) / scale).max() < 0.12
    assert np.abs((centred[:, 1].T @ centred[:, 0] / 3000 - across) / scale).max() < 0.12


def test_a_structured_model_draws_with_its_covariance():
    model = random_structured_model(1)
    root = np.array(list(map(model.sampler(model.trend_noise), np.eye(model.coordinates))))
    assert_allclose(root.T @ root, unpacked(model, model.trend_noise), atol=1e-12)


def test_values_that_explode_end_with_the_reason():
    model = Model(**tracking_arrays() | {"transition": 10})
    with pytest.raises(RunError, match="eigenvalues"):
        list(islice(drawn_values(model, seed=1), 200))


def test_noise_that_the_transition_passes_on_keeps_a_fading_direction_regular():
    def least(transition):
        noise = np.diag([0.0, 1.0])
        model = Model(
            trend_noise=noise,
            initial_covariance=np.eye(2),
            probe_noise_ms2=1,
            transition=transition,
        )
        return np.linalg.eigvalsh(model.fading_noise()).min(initial=np.inf)

    assert least([[0.5, 1], [0, 0.5]]) > 0.1
    assert least([[0.5, 0], [1, 0.5]]) == pytest.approx(0, abs=1e-12)
    assert least([[1, 0], [1, 1]]) == np.inf


def with_entry(name, place, value):
    array = np.array(general_arrays()[name])
    array[place] = value
    return {name: array}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trend_noise": np.ones((5, 4))}, "trend_noise: it must be a square matrix.* 5 × 4"),
        ({"trend_noise": np.ones(5)}, r"trend_noise: .* np\.diag"),
        ({"trend_noise": [[1, 2], [3]]}, "trend_noise: its rows differ in length"),
        ({"trend_noise": np.eye(5) * 1j}, "trend_noise: it must hold real numbers"),
        ({"trend_noise": "abc"}, "trend_noise: it must hold real numbers"),
        ({"spatial_noise": np.eye(4)}, "spatial_noise: it must be 5 × 5"),
        ({"spatial_noise": np.diag([1e9, 1, 1, 1, -0.01])}, "spatial_noise: .* not positive semi"),
        ({"initial_covariance": 2 * np.ones((5, 5)) - np.eye(5)}, "initial_cov.* eigenvalue -1"),
        (
            with_entry("trend_noise", (1, 3), 7),
            r"trend_noise: .* not symmetric: entry \[1, 3\] is 7",
        ),
        (with_entry("spatial_noise", (2, 2), np.nan), r"spatial_noise: entry \[2, 2\] is NaN"),
        (with_entry("transition", (0, 4), np.inf), r"transition: entry \[0, 4\] is not finite"),
        (with_entry("observation", (9, 1), np.nan), r"observation: entry \[9, 1\] is NaN"),
        (with_entry("mean_ms", 3, np.nan), r"mean_ms: entry \[3\] is NaN"),
        (with_entry("probe_noise_ms2", 3, 0), "probe_noise_ms2: it must be positive, but in row 3"),
        (with_entry("probe_noise_ms2", 13, -1), "probe_noise_ms2: it must be positive"),
        ({"probe_noise_ms2": np.eye(14)}, "probe_noise_ms2: .* not a matrix"),
        ({"mean_ms": np.zeros(5)}, "mean_ms: .* each of the 14 rows"),
        ({"mean_ms": np.ma.masked_all(14)}, "mean_ms: .* NaN"),
        ({"transition": np.ones((5, 1))}, "transition: it must be one number, 5 numbers or 5 × 5"),
        ({"observation": np.ones((5, 14))}, "observation: .* 5 columns"),
        ({"observation": csr_array(np.full((14, 5), np.nan))}, "observation.* NaN"),
        ({"names": ["a"] * 14}, "names: 'a' names 14 rows"),
        ({"names": "abcdefghijklmn"}, "names: expected a list"),
        ({"names": set("abcdefghijklmn")}, "names: expected a list"),
        ({"names": [" ", *range(13)]}, "names: ' ' is blank"),
        ({"owners": ["s0"]}, "owners: it must have an entry for each of the 14 rows"),
        ({"owners": [None] * 14}, "owners: all are None"),
        ({"unit": "a\nb"}, "unit: it must be one line"),
        ({"unit": None}, "unit: expected"),
    ],
)
def test_a_bad_argument_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=f"^{message}"):
        Model(**general_arrays() | change)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_kernel_that_rounding_has_left_slightly_indefinite_is_taken(dtype):
    places = np.linspace(0, 1, 200)
    kernel = np.exp(-(np.subtract.outer(places, places) ** 2)).astype(dtype)
    assert np.linalg.eigvalsh(kernel.astype(float))[0] < 0
    assert Model(trend_noise=kernel, initial_covariance=kernel, probe_noise_ms2=1).paths == 200


def test_a_model_keeps_copies_that_cannot_change():
    arrays = general_arrays()
    model = Model(**arrays)
    for name, value in arrays.items():
        if isinstance(value, np.ndarray):
            value += 1
            assert_array_equal(getattr(model, name), general_arrays()[name])
            assert not getattr(model, name).flags.writeable


def test_replace_checks_as_the_constructor_does():
    model = Model(**tracking_arrays())
    assert_array_equal(replace(model, probe_noise_ms2=2).probe_noise_ms2, [2] * 8)
    assert_array_equal(replace(model, unit="km").transition, VELOCITY)
    with pytest.raises(InputError, match="trend_noise"):
        replace(model, trend_noise=-np.eye(4))
    with pytest.raises(AttributeError, match="has no damping"):
        _ = model.damping


def assert_same(model, other):
    assert type(model) is type(other)
    assert_array_equal(model.observation_matrix(), other.observation_matrix())
    for name in {field.name for field in fields(model)} - {"observation"}:
        assert_array_equal(getattr(model, name), getattr(other, name), strict=True, err_msg=name)


@pytest.mark.parametrize(
    "model",
    [
        Model(**general_arrays()),
        Model(**tracking_arrays() | {"observation": csr_matrix(tracking_arrays()["observation"])}),
        Model(
            trend_noise=[[1]], initial_covariance=[[2]], probe_noise_ms2=3, transition=-1.5, unit=""
        ),
        random_structured_model(1),
    ],
    ids=["general", "sparse", "least", "structured"],
)
def test_a_model_comes_back_exactly(model, tmp_path):
    model.save(tmp_path / "new" / "m.npz")
    assert_same(Model.load(str(tmp_path / "new" / "m.npz")), model)
    assert_same(pickle.loads(pickle.dumps(model)), model)
    sent = Fit.from_bytes(Fit(model).to_bytes()).model
    assert_same(sent, model.altered(names=None, owners=None, unit="ms"))


def test_format_3_still_opens():
    """Never write this file again: every later release must open it."""
    model = Model.load(RELEASED / "model-format-3.npz")
    assert_array_equal(model.transition, [[1, 1], [0, 0.5]])
    assert_array_equal(model.observation_matrix(), [[1, 0], [-0.5, 2], [0, 1]])
    assert_array_equal(model.trend_noise, [[0.2, 0.1], [0.1, 0.3]])
    assert_array_equal(model.spatial_noise, np.diag([4, 0]))
    assert_array_equal(model.initial_covariance, np.diag([100, 10]))
    assert_array_equal([model.probe_noise_ms2, model.mean_ms], [[0.1, 0.2, 0], [1, 2, 3]])
    assert model.names == ("east", "zürich", "speed")
    assert (model.owners, model.unit) == (("a", "b", None), "m")


@pytest.mark.parametrize("number", [1, 2])
def test_a_fitted_model_is_saved_again_in_its_own_format(number, tmp_path):
    Model.load(original := RELEASED / f"model-format-{number}.npz").save(tmp_path / "m.npz")
    with np.load(original) as before, np.load(tmp_path / "m.npz") as after:
        for name in set(before) - {"allow_pickle"}:
            assert_array_equal(after[name], before[name], err_msg=name)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"trend_noise": -np.eye(2)}, "trend_noise: it is not positive"),
        ({"transition": None}, "no array 'transition'"),
        ({"owners": ["a"]}, "owners has the wrong shape"),
        ({"names": ["a", "a", "b"]}, "names 2 rows"),
        ({"observation_places": [[0], [5]], "observation_values": [1.0]}, "index"),
    ],
)
def test_bad_contents_of_format_3_are_named(change, cause, tmp_path):
    with np.load(RELEASED / "model-format-3.npz") as archive:
        arrays = {name: a for name, a in (dict(archive) | change).items() if a is not None}
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(InputError, match=f"bad.npz: .*{cause}"):
        Model.load(tmp_path / "bad.npz")


def test_saving_replaces_only_a_saved_model_unless_told(tmp_path):
    model, file = Model(**tracking_arrays()), tmp_path / "m.npz"
    Model(**general_arrays()).save(file)
    model.save(file)
    assert Model.load(file).unit == "m"
    for content in b"my notes", (RELEASED / "model-format-1.npz").read_bytes():
        file.write_bytes(content)
        with pytest.raises(InputError, match="overwrite=True"):
            model.save(file)
        assert file.read_bytes() == content
    model.save(file, overwrite=True)
    assert Model.load(file).unit == "m"


PAIR = {"trend_noise": np.eye(2), "initial_covariance": np.eye(2), "probe_noise_ms2": 1}


def labelled(labels, columns=None):
    return pd.DataFrame(np.eye(2), list(labels), list(columns or labels))


@pytest.mark.parametrize(
    "arguments",
    [
        {"names": ["p", "q"], "probe_noise_ms2": pd.Series({"q": 100, "p": 1})},
        {"names": ["p", "q"], "owners": pd.Series({"q": "b", "p": "a"})},
        {"names": ["p", "q"], "mean_ms": xr.DataArray([1, 2], {"row": ["q", "p"]})},
        {"names": ["p", "q"], "trend_noise": labelled("qp")},
        {"names": ["p", "q"], "observation": labelled("qp", "xy")},
        {"trend_noise": labelled("pq"), "initial_covariance": labelled("qp")},
        {"trend_noise": labelled("pq"), "observation": labelled("ab", "qp")},
        {"transition": labelled("pq", "qp")},
    ],
)
def test_labels_in_another_order_are_refused(arguments):
    with pytest.raises(InputError, match=r"has the label 'q' where \w+ has 'p'"):
        Model(**PAIR | arguments)


def test_labels_name_the_rows_unless_those_are_to_be_the_networks_paths():
    def names(**arguments):
        return Model(**PAIR | arguments).names

    assert names(trend_noise=labelled("pq"), owners=["a", "b"]) == ("p", "q")
    assert names(trend_noise=labelled(["b->a", "a->b"])) == ("b->a", "a->b")
    assert names(trend_noise=labelled("pq")) is None
    assert names(trend_noise=pd.DataFrame(np.eye(2)), names=[1, 0]) == ("1", "0")
    assert names(trend_noise=labelled("pq"), observation=np.eye(2), owners=["a", "b"]) is None


@pytest.mark.parametrize("dtype", [object, "str", "string"])
def test_an_owner_that_pandas_has_as_missing_is_none(dtype):
    assert Model(**PAIR, owners=pd.Series(["nan", None], dtype=dtype)).owners == ("nan", None)
