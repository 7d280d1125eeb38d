"""The parts of the studies that decide a published figure."""

from types import SimpleNamespace

import numpy as np
import pytest
from oracles import filterpy_predictions, owners_of
from running import simulate
from studies import centre, own_paths, picking
from studies.ladders import Family, ladder

import distkkf
from distkkf.results.cell import Outcome


def pick_from(error_of):
    """Search a made-up family, whose bytes grow with its rounds, its bits and its overlay."""
    family = Family({}, ladder("rounds", [1, 2, 3, 4]), ladder("bits", [2, 4, 8]))

    def outcome(settings):
        links = {"star": 8, "physical": 13}[settings["consensus.neighbours"]]
        wire_bytes = links * settings["rounds"] * settings["bits"]
        error = error_of(SimpleNamespace(**settings, links=links))
        figures = {"wire_bytes_per_slot": wire_bytes, "nmspe_over_centralized": error}
        return Outcome(status="ok", figures=figures)

    lab = SimpleNamespace(outcomes=lambda cases: {name: outcome(s) for name, s in cases.items()})
    search = picking._search({"star": family, "physical": family}, {"seed": 1}, [{"seed": 2}])
    found = picking._advance_together(lab, {"family": search})["family"]
    return found and (found["consensus.neighbours"], found["rounds"], found["bits"])


@pytest.mark.parametrize(
    ("passes", "expected"),
    [
        (lambda run: run.rounds >= 2 and run.bits >= 4, ("star", 2, 4)),
        (lambda run: run.rounds >= (4 if run.links == 8 else 2), ("physical", 2, 2)),
        (lambda run: run.rounds >= 2 and run.bits >= 4 * run.seed, ("star", 2, 8)),
        (lambda run: run.rounds >= 1 + run.seed, ("star", 3, 8)),
        (lambda run: run.bits != 4, ("star", 1, 8)),  # luck beyond a failure does not count
        (lambda run: False, None),
    ],
)
def test_the_pick_is_the_cheapest_that_passes_on_every_seed(passes, expected):
    assert pick_from(lambda run: 1.009 if passes(run) else 1.011) == expected


@pytest.mark.parametrize("encoding", ["float64", "coded"])
@pytest.mark.slow
def test_the_collecting_centre_is_the_centralized_filter_for_one_message_an_agent(encoding):
    name = f"{centre.COLLECTING}:Collecting"
    keys = {"consensus.neighbours": "star", "consensus.encoding": encoding}
    result = simulate(scheme__name=name, slots=3, **keys)
    assert result.summary["warnings"] == []
    arrays = result.arrays
    hub = np.bincount(arrays["neighbours"].ravel()).argmax()
    expected = filterpy_predictions(arrays["truth"], arrays["measured"])
    assert np.abs(arrays["predicted"][:, hub] - expected).max() < 1e-6
    senders = [set(owners_of(result)[measured]) - {hub} for measured in arrays["measured"]]
    assert result.slots["messages"].tolist() == list(map(len, senders))


@pytest.mark.slow
def test_a_source_alone_is_scored_on_its_own_unprobed_paths():
    settings = {"slots": 4}
    result = distkkf.run(distkkf.load_scenario(None, settings))
    truth, measured, owners = result.arrays["truth"], result.arrays["measured"], owners_of(result)
    alone = np.empty_like(truth)
    for agent in set(owners):
        own = owners == agent
        alone[:, own] = filterpy_predictions(truth, measured & own)[:, own]
    figures = Outcome.model_validate_json(own_paths.run(settings)).figures
    assert figures["nmspe_sources"] == pytest.approx(np.mean((alone - truth)[~measured] ** 2))
    assert figures["nmspe_centralized"] == pytest.approx(result.summary["nmspe"]["centralized"])
