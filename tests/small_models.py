"""Small networks and models for the tests of distkkf.estimation."""

from itertools import islice, pairwise, permutations

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.kalman import Filter
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.synthetic import synthetic_delays
from distkkf.estimation.probing.plan import ProbePlan, training_probes


def routes_on(graph):
    """Return R and each path's source, for shortest routes between all pairs."""
    links = {link: column for column, link in enumerate(graph.to_directed().edges)}
    pairs = list(permutations(graph, 2))
    routing = np.zeros((len(pairs), len(links)))
    for row, pair in zip(routing, pairs, strict=True):
        row[[links[hop] for hop in pairwise(nx.shortest_path(graph, *pair))]] = 1
    return csr_array(routing), np.array([source for source, _ in pairs])


# 30 paths over 12 links, so G is singular.
ROUTING, OWNER = routes_on(nx.cycle_graph(6))
PATHS, LINKS = ROUTING.shape
GRAM = (ROUTING @ ROUTING.T).toarray()
PROPAGATION_MS = ROUTING @ np.linspace(5, 15, LINKS)


def random_covariance(random, size, rank=None):
    root = random.normal(size=(size, rank or size))
    return root @ root.T / root.shape[1]


def random_model(seed, paths=8, basis=None, damping=1.0):
    """A model with no structure to hide a mistake, and a singular Cν."""
    random = np.random.default_rng(seed)
    paths, size = (paths, paths) if basis is None else basis.shape
    return Model(
        trend_noise=0.3 * random_covariance(random, size),
        spatial_noise=random_covariance(random, size, rank=3),
        initial_covariance=4 * random_covariance(random, size),
        probe_noise_ms2=random.uniform(0.05, 0.5, paths),
        mean_ms=random.uniform(5, 50, paths),
        transition=damping,
        observation=basis,
    )


def dense_basis(model):
    return np.eye(model.paths) if model.basis is None else model.basis.toarray()


def joint_covariance(model, slots):
    """The covariance of every path in every slot, written out from the model's definition."""
    basis, damping = dense_basis(model), np.broadcast_to(model.damping, model.coordinates)
    white = basis @ model.spatial_noise @ basis.T + np.diag(model.probe_noise_ms2)
    joint = np.kron(np.eye(slots), white).reshape(slots, model.paths, slots, model.paths)
    trend = model.initial_covariance
    for early in range(slots):
        trend = np.diag(damping) @ trend @ np.diag(damping) + model.trend_noise
        for late in range(early, slots):
            joint[late, :, early] += basis @ np.diag(damping ** (late - early)) @ trend @ basis.T
            joint[early, :, late] = joint[late, :, early].T
    return joint.reshape(slots * model.paths, -1)


def trace_ms(slots, routing=ROUTING, seed=1, **settings):
    settings = {"gamma": 1.0, "eta": 0.01, "sigma2": 0.01} | settings
    stream = synthetic_delays(routing, PROPAGATION_MS, seed=seed, **settings)
    return np.array(list(islice(stream, slots)))


def probed_ms(delays_ms, count, seed=1):
    return np.where(training_probes(seed, *delays_ms.shape, count), delays_ms, np.nan)


class CentralFilter:
    """Feeds the filter's pure steps slot after slot."""

    def __init__(self, model):
        self.model, self.filter = model, Filter(model, keeps_steps=True)
        self.state = self.filter.start()

    trend = property(lambda self: self.state.trend)
    covariance = property(lambda self: self.state.covariance)

    def update(self, observed, measured_ms):
        self.state = self.filter.update(self.filter.predict(self.state), observed, measured_ms)
        return self.state.step

    def predicted_ms(self):
        return self.filter.delays_ms(self.state)


def accuracy(model, training_ms, truth_ms, policy="random", count=8, seed=1):
    """Return the NMSPE after training, and the share of the truth in the 95 % interval."""
    central = CentralFilter(model)
    for delays_ms in training_ms:
        central.update(np.arange(model.paths), delays_ms)
    plan = ProbePlan(policy, seed, np.zeros(model.paths, dtype=int), count)
    squares, variances = np.empty((2, *truth_ms.shape))
    for row, delays_ms in enumerate(truth_ms):
        probes = plan.select(len(training_ms) + row, model, central.covariance)
        variances[row] = central.update(probes, delays_ms[probes]).variances_ms2()
        squares[row] = (central.predicted_ms() - delays_ms) ** 2
        squares[row, probes] = np.nan
    scored = ~np.isnan(squares)
    return squares[scored].mean(), (squares <= 1.96**2 * variances)[scored].mean()
