"""A host that joins after training: its paths start from what their peers and first probes say."""

from functools import partial
from itertools import permutations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from running import simulate
from scipy.sparse import csr_array
from small_models import CentralFilter, routes_on

import distkkf
from distkkf.estimation.training import fit_auto, fit_paper
from distkkf.estimation.training.structured import fit_structured

FITS = {
    "dense": fit_auto,
    "structured": fit_structured,
    "paper": partial(fit_paper, sigma2=0.04),
    "damped paper": partial(fit_paper, sigma2=0.04, damping=0.9),
}
JOINS_AT = 40


class Mesh:
    """All pairs of hosts around one core. The last host joins late."""

    def __init__(self, hosts=6, unit=1.0, noise_ms=0.2, last_ms=44.0, seed=0):
        random = np.random.default_rng(seed)
        self.ends = np.array(list(permutations(range(hosts), 2))).T
        self.routing = csr_array(np.hstack([np.eye(hosts)[end] for end in self.ends]))
        self.names = [f"h{source}->h{target}" for source, target in self.ends.T]
        self.is_late = (self.ends == hosts - 1).any(axis=0)
        access_ms = np.append(random.uniform(40, 60, hosts - 1), last_ms)
        self.usual_ms = unit * access_ms[self.ends].sum(axis=0)
        self.delays_ms = self.usual_ms + unit * random.normal(0, noise_ms, (60, len(self.names)))
        self.delays_ms[:JOINS_AT, self.is_late] = np.nan


def trained(fit, training_ms, routing, ends):
    central = CentralFilter(fit(training_ms, routing, ends=ends))
    for delays_ms in training_ms:
        central.update(np.arange(len(delays_ms)), delays_ms)
    return central


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_new_host_starts_as_a_typical_one_and_one_probe_places_all_its_paths(fit):
    mesh = Mesh(last_ms=70.0)
    late = np.flatnonzero(mesh.is_late)
    central = trained(fit, mesh.delays_ms[:30], mesh.routing, mesh.ends)
    errors_ms = (central.predicted_ms() - mesh.usual_ms)[late]
    assert np.abs(errors_ms).max() < 25  # it lies 20 ms beyond a typical host
    assert (errors_ms**2 < 4 * central.state.variances_ms2()[late]).all()

    central.update(late[:1], mesh.usual_ms[late[:1]])
    errors_ms = (central.predicted_ms() - mesh.usual_ms)[late]
    assert np.abs(errors_ms).max() < 5
    assert (errors_ms**2 < 4 * central.state.variances_ms2()[late]).all()
    assert central.state.variances_ms2()[late].max() < 12**2


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_link_that_was_never_measured_counts_as_a_typical_one(fit):
    graph = nx.path_graph(7)
    routing = routes_on(graph)[0]
    ends = np.array(list(permutations(graph, 2))).T
    random = np.random.default_rng(0)
    usual_ms = routing @ random.uniform(19, 21, routing.shape[1])
    training_ms = usual_ms + random.normal(0, 0.2, (30, len(usual_ms)))
    training_ms[:, (ends == 6).any(axis=0)] = np.nan
    predicted_ms = trained(fit, training_ms, routing, ends).predicted_ms()
    np.testing.assert_allclose(predicted_ms, usual_ms, atol=4)


@pytest.mark.parametrize(
    ("mesh", "probes"),
    [
        pytest.param(Mesh(), 6, id="dense"),
        pytest.param(Mesh(unit=0.01, seed=1), 6, id="short delays"),
        pytest.param(Mesh(noise_ms=0, seed=2), 6, id="delays that never move"),
        pytest.param(Mesh(hosts=33, noise_ms=0), 100, id="structured"),
    ],
)
@pytest.mark.slow
def test_a_run_beats_the_last_value_and_its_agents_agree(mesh, probes):
    settings = {"model.fit": "auto", "probing.paths": probes, "consensus.protocol": "tree"}
    result = simulate(None, mesh.delays_ms, mesh.names, slots=60, **settings)
    assert result.ok
    assert result.summary["nmspe"]["distributed"] < result.summary["nmspe"]["last_value"]


@pytest.mark.parametrize("noise_ms", [0.2, 0.0])
@pytest.mark.slow
def test_predict_holds_the_paths_of_a_new_host_within_their_intervals(noise_ms):
    mesh = Mesh(noise_ms=noise_ms)
    late = np.flatnonzero(mesh.is_late)
    probed_ms = mesh.delays_ms[:46].copy()
    probed_ms[:, late[1:]] = np.nan
    estimates = distkkf.Estimator().fit(pd.DataFrame(probed_ms, columns=mesh.names))
    usual_ms = mesh.usual_ms[late[1:]]
    assert (estimates.layer_ms("low_ms")[:, late[1:]] < usual_ms).all()
    assert (estimates.layer_ms("high_ms")[:, late[1:]] > usual_ms).all()
    np.testing.assert_allclose(estimates.layer_ms("delay_ms")[-1, late[1:]], usual_ms, atol=1)
