from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from running import simulate
from small_models import LINKS, ROUTING, dense_basis, random_model
from structured_models import random_structured_model, unpacked

from distkkf.cli import main
from distkkf.estimation.filter.model import Training
from distkkf.results.model_file import load_model, save_model
from distkkf.support.errors import InputError

# Written by the first release. Never write it again: every later release must open it.
FORMAT_1 = Path(__file__).parents[1] / "released/model-format-1.npz"
FORMAT_2 = (
    Path(__file__).parents[1] / "released/model-format-2.npz"
)  # likewise, for a structured model


@pytest.mark.parametrize(
    "model",
    [
        random_model(1),
        random_model(2, basis=ROUTING, damping=np.linspace(0, 1, LINKS)),
        random_structured_model(3),
    ],
    ids=["paths", "links", "structured"],
)
def test_a_model_comes_back_exactly(model, tmp_path):
    names = tuple(f"zürich->{path}" for path in range(model.paths))
    training = Training("auto", 1000, 50, 2**70, "digest")
    model = model.altered(names=names, training=training)
    save_model(tmp_path / "model", model)

    loaded = load_model(tmp_path / "model")

    assert vars(loaded.training) == vars(training)
    assert_array_equal(dense_basis(loaded), dense_basis(model))
    for name in {field.name for field in fields(model)} - {"observation", "training"}:
        assert_array_equal(getattr(loaded, name), getattr(model, name), strict=True)
    assert type(loaded) is type(model)
    with np.load(tmp_path / "model") as archive:
        assert archive["format"] == (2 if model.trend_noise.ndim == 1 else 1)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_format_1_still_opens():
    model = load_model(FORMAT_1)
    training = model.training
    assert model.names == ("a->b", "b->a")
    assert (training.fit, training.trace_digest) == ("auto", "synthetic")
    assert (training.slots, training.paths, training.seed) == (100, 2, 7)
    assert_allclose(model.delays_ms(np.array([1.0, 2, 3])), [14, 25])
    assert_allclose(model.damping, [1, 1, 0.8])
    assert_allclose(model.probe_noise_ms2, [0.01, 0.02])
    assert_allclose(model.trend_noise, np.diag([0.1, 0.2, 0.3]))
    assert_allclose(model.spatial_noise, np.ones((3, 3)))
    assert_allclose(model.initial_covariance, 100 * np.eye(3))


def test_format_2_still_opens():
    model = load_model(FORMAT_2)
    assert model.names == ("a->b", "b->a")
    assert_allclose(model.delays_ms(np.array([1.0, 2, 10, 20, 100, 200])), [123, 240])
    assert_allclose(model.damping, [1, 0.8, 1, 1, 0.8, 0.8])
    assert_allclose(unpacked(model, model.trend_noise), np.diag([0.1, 0.2, 0.3, 0.4, 0.5, 0.6]))
    assert_allclose(unpacked(model, model.spatial_noise), np.diag([0, 1, 0, 0, 2, 3]))
    first = unpacked(model, model.initial_covariance)
    assert_allclose([first[0, 1], first[2, 4], first[3, 5], np.trace(first)], [1, 2, 3, 60])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"link_trend_noise": np.eye(3)}, "link_trend_noise has the wrong shape"),
        ({"link_trend_noise": np.zeros((0, 0))}, "does not exist"),
        ({"link_spatial_noise": -np.eye(2)}, "link_spatial_noise is not positive"),
        ({"path_trend_noise": [1e12 * np.eye(2), [[1, 2], [2, 1]]]}, "noise is not positive"),
        ({"path_initial_covariance": [np.eye(2), np.tri(2)]}, "is not symmetric"),
        ({"path_spatial_noise": np.zeros((2, 2, 2))}, "every path some noise"),
        ({"routing": [[0], [1]]}, "routing .* does not exist"),
        ({"damping": 1.0}, "damping has the wrong shape"),
    ],
)
def test_bad_contents_of_a_structured_model_are_named(change, cause, tmp_path):
    with np.load(FORMAT_2) as archive:
        np.savez(tmp_path / "bad.npz", **dict(archive) | change)
    with pytest.raises(InputError, match=f"bad.npz: .*{cause}"):
        load_model(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 4}, "newer release"),
        ({"format": None}, "no array 'format'"),
        ({"trend_noise": np.diag([1.0, -1, 1])}, "trend_noise is not positive semidefinite"),
        ({"spatial_noise": np.tri(3)}, "spatial_noise is not symmetric"),
        ({"initial_covariance": np.eye(2)}, "initial_covariance has the wrong shape"),
        ({"mean_ms": [1.0, np.nan]}, "not finite"),
        ({"mean_ms": ["1", "2"]}, "wrong type"),
        ({"mean_ms": np.array([1, None])}, "not a model file"),
        ({"probe_noise_ms2": [0.0, 1.0]}, "must be positive"),
        ({"damping": 1.5}, "between 0 and 1"),
        ({"basis": [[0], [3]]}, "does not exist"),
        ({"basis": [[0, 0], [1, 1]]}, "repeats an entry"),
        ({"path_names": ["a->b", "a->b"]}, "repeats a name"),
        ({"seed": "-1"}, "whole number"),
    ],
)
def test_bad_contents_are_named(change, cause, tmp_path):
    with np.load(FORMAT_1) as archive:
        arrays = dict(archive) | change
    path = tmp_path / "bad.npz"
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    with pytest.raises(InputError, match=f"bad.npz: .*{cause}"):
        load_model(path)


def test_a_truncated_or_missing_file_is_refused(tmp_path):
    path, whole = tmp_path / "model.npz", FORMAT_1.read_bytes()
    with pytest.raises(InputError, match="cannot read"):
        load_model(path)
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="damaged"):
            load_model(path)


@pytest.mark.slow
def test_a_flipped_byte_is_refused_or_harmless(tmp_path):
    path, whole = tmp_path / "model.npz", FORMAT_1.read_bytes()
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            model = load_model(path)
        except InputError:
            continue
        assert_allclose(model.delays_ms(np.array([1.0, 2, 3])), [14, 25])


def test_a_run_says_that_synthetic_delays_do_not_follow_the_file(tmp_path):
    file = tmp_path / "model.npz"
    (scenario := tmp_path / "s.toml").touch()
    assert (
        main(
            [
                "fit",
                str(scenario),
                "--set",
                "slots=40",
                "--set",
                "model.fit=paper",
                "--out",
                str(file),
            ]
        )
        == 0
    )
    [warning] = simulate(model__file=str(file), seed=2).summary["warnings"]
    assert "synthetic delays follow the other keys of [model]" in warning
