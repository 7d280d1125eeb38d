"""Predictions and traffic stay as tests/pinned.py recorded them."""

from contextlib import suppress

import numpy as np
import pinned
import pytest
from running import ROOT

import distkkf
from distkkf.schemes.agreed_sum.variants import RULES
from distkkf.schemes.registry import scheme_of
from distkkf.support.errors import SettingsClash

FILE = ROOT / "tests" / "released" / "pinned.npz"
PINS = pinned.read(FILE)


@pytest.mark.slow
def test_the_accepted_combinations_are_the_pinned_ones():
    accepted = set()
    for name, settings in pinned.combinations():
        try:
            scheme_of(distkkf.load_scenario(None, settings))
        except distkkf.InputError:
            continue
        accepted.add(name)
    with np.load(FILE) as pins:
        assert accepted == set(pins["accepted"]) & dict(pinned.combinations()).keys()
    assert len(accepted) == 120


@pytest.mark.parametrize("protocol", [*pinned.SWITCHES["protocol"], "admm-sweep"])
@pytest.mark.slow
def test_every_accepted_combination_passes_its_checks(protocol):
    """The pins leave out a run that once equalled another, so they cannot notice if it breaks."""
    switches = pinned.SWITCHES | {"protocol": [protocol]}
    switches["payload"] = [*switches["payload"], "coordinates"]
    switches["encoding"] = [*switches["encoding"], "coded"]
    failures = {}
    for name, settings in pinned.combinations(switches):
        with suppress(SettingsClash):
            failures[name] = pinned.run(settings | {"slots": 2}).summary["failure"]
    assert set(failures.values()) == {None}, failures


def test_the_manual_has_the_table_of_what_combines():
    text = (ROOT / "docs" / "method.md").read_text().split("## What combines")[1].split("##")[0]
    rows = [line.replace("`", "") for line in text.splitlines() if line.startswith("| ")][2:]
    assert rows == [
        f"| {given} | {', '.join(rule.needed.text for rule in RULES if rule.given.text == given)} |"
        for given in dict.fromkeys(rule.given.text for rule in RULES)
    ]


@pytest.mark.parametrize(("name", "settings"), list(pinned.cases(PINS)), ids=list(PINS))
@pytest.mark.slow
def test_a_run_is_as_pinned(name, settings):
    (predicted, counts), (pinned_ms, pinned_counts) = pinned.outcome(settings), PINS[name]
    # Another processor rounds its last digits otherwise. A lossy encoding magnifies that, and a
    # round more or less then changes which messages are lost.
    is_lossy = "float32" in str(settings) or "delta8" in str(settings)
    np.testing.assert_allclose(predicted, pinned_ms, atol=2e-6 if is_lossy else 1e-7, rtol=0)
    if is_lossy:
        np.testing.assert_allclose(counts.sum(axis=0)[:3], pinned_counts.sum(axis=0)[:3], rtol=0.2)
    else:
        np.testing.assert_array_equal(counts, pinned_counts)
