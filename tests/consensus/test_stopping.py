"""The bound that stops averaging: worked out by hand, and against the true error."""

import networkx as nx
import numpy as np
import pytest
from wiring import converse, neighbour_graph

from distkkf import Task
from distkkf.consensus.registry import PROTOCOLS
from distkkf.consensus.stopping import FAILED, REACHED, Stopping
from distkkf.estimation.filter.model import Model
from distkkf.scenario.schema import ConsensusSettings
from distkkf.schemes.agreed_sum.gains import PaperGains
from distkkf.schemes.agreed_sum.measurements import DenseMeasurementGains

# The line 0 - 1 - 2 - 3 - 4 has its root at 2. Each pair is an agent's own gap and its gap to its
# parent. The farthest from the root is agent 0, at 1 + 2 + 4; two agents may be twice that apart.
GAPS_MS = [(1, 2), (2.5, 4), (6, 0), (1, 1), (3, 1)]
BOUND_MS = 14


def verdicts(**settings):
    def check(mailbox):
        stopping = Stopping(ConsensusSettings(**settings), rate=0.5)
        return stopping.check(mailbox, *GAPS_MS[mailbox.me], rounds=10)

    return set(converse(neighbour_graph(nx.path_graph(5)), check))


def test_agents_stop_once_the_bound_is_a_fifth_of_the_tolerance():
    assert verdicts(tolerance_ms=5.05 * BOUND_MS) == {REACHED}
    assert verdicts(tolerance_ms=4.95 * BOUND_MS) == {2}
    assert verdicts(tolerance_ms=4.95 * BOUND_MS / 2**7) == {9}


@pytest.mark.parametrize(("share", "verdict"), [(0.99, REACHED), (1.01, FAILED)])
def test_with_no_round_left_the_whole_tolerance_decides(share, verdict):
    assert verdicts(tolerance_ms=BOUND_MS / share, max_rounds=10) == {verdict}


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_is_never_below_the_true_error(seed, monkeypatch):
    random = np.random.default_rng(seed)
    graph = neighbour_graph(nx.connected_watts_strogatz_graph(9, 2 + seed % 3, 0.4, seed=seed))
    vectors = random.normal(size=(9, 3)) * random.lognormal(size=(9, 1))
    settings = ConsensusSettings(
        max_rounds=random.integers(1, 25), encoding=random.choice(["float64", "delta8"])
    )
    protocol = PROTOCOLS.find(["admm", "gossip", "chebyshev"][seed // 8])(graph, settings)
    bounds_ms = []

    def note(stopping, bound_ms, rounds):
        bounds_ms.append(bound_ms)
        return FAILED

    def run(mailbox):
        start = vectors[mailbox.me]
        return protocol.run(Task(mailbox, start, None, start, spread=1.0))

    monkeypatch.setattr(Stopping, "_verdict", note)
    estimates = np.array([agreement.total for agreement in converse(graph, run)])
    [bound_ms] = bounds_ms
    assert np.abs(estimates - vectors.mean(axis=0)).max() <= bound_ms


def random_model(random, paths):
    """Its covariances are far from round, so that each gain is the largest for some error."""

    def covariance():
        root = random.normal(size=(paths, paths)) * random.lognormal(sigma=2, size=paths)
        return root @ root.T

    noise_ms2 = np.full(paths, 0.01)
    return Model(
        trend_noise=covariance(),
        spatial_noise=covariance(),
        initial_covariance=covariance(),
        probe_noise_ms2=noise_ms2,
    )


@pytest.mark.parametrize("payload", [PaperGains, DenseMeasurementGains])
def test_the_effect_of_an_error_covers_both_the_prediction_and_the_trend(payload):
    random = np.random.default_rng(1)
    for _ in range(200):
        model, observed = random_model(random, 5), np.arange(random.integers(1, 5))
        gains = payload(model, model.initial_covariance, observed, observed)
        error = random.normal(size=len(gains.total(np.zeros(len(observed)))))
        trend_ms, prediction_ms = gains.apply(np.zeros(5), error)
        moved_ms = np.abs([trend_ms, prediction_ms]).max()
        assert moved_ms <= gains.effect_ms(error[None])[0] * (1 + 1e-5)  # float32 in places
