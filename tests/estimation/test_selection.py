import pickle
import tracemalloc
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csr_array
from small_models import LINKS, OWNER, PATHS, ROUTING, joint_covariance, random_model

from distkkf.estimation.filter.kalman import Step
from distkkf.estimation.filter.model import link_model, path_model
from distkkf.estimation.probing import selection
from distkkf.estimation.probing.plan import ProbePlan, training_probes
from distkkf.estimation.probing.selection import (
    greedy_nodes,
    greedy_paths,
    greedy_paths_per_node,
    weighted_paths,
)
from distkkf.support.arrays import RandomStream, generator

SYMMETRIC = link_model(ROUTING, gamma=1, eta=0.01, m0=100, sigma2=0.01)
POLICIES = ["random", "fixed", "greedy", "greedy-nodes", "greedy-per-node"]
MODELS = {
    "paths": random_model(1, PATHS),
    "links": random_model(2, basis=ROUTING, damping=np.linspace(0.5, 1, LINKS)),
}


def log_det_of_error(model, measured):
    """The paper's f: log det of the covariance of the other paths, given those measured."""
    precision = np.linalg.inv(joint_covariance(model, 1))
    others = np.delete(np.arange(model.paths), measured)
    return -np.linalg.slogdet(precision[np.ix_(others, others)])[1]


def gain(model, measured):
    """The paper's -h, with the least σ² of any path."""
    measured = list(measured)
    block = joint_covariance(model, 1)[np.ix_(measured, measured)]
    return np.linalg.slogdet(block / model.probe_noise_ms2.min())[1]


def paths_of(nodes, owner):
    return np.flatnonzero(np.isin(owner, nodes))


@pytest.fixture(params=[4096, 3], ids=["eager", "lazy"])
def shortlist(request, monkeypatch):
    monkeypatch.setattr(selection, "_SHORTLIST", request.param)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_picks_are_those_of_a_naive_log_det_greedy(model, shortlist):
    naive = []
    for _ in range(20):
        left = set(range(PATHS)) - set(naive)
        naive.append(min(left, key=lambda path: log_det_of_error(model, [*naive, path])))
    assert list(greedy_paths(model, model.initial_covariance, 20)) == naive


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_picks_under_quotas_are_those_of_a_naive_greedy(model, shortlist):
    naive = []
    for _ in range(12):
        left = [p for p in range(PATHS) if p not in naive and sum(OWNER[naive] == OWNER[p]) < 2]
        naive.append(min(left, key=lambda path: log_det_of_error(model, [*naive, path])))
    assert list(greedy_paths_per_node(model, model.initial_covariance, OWNER, 2)) == naive


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_node_picks_are_those_of_a_naive_greedy(model):
    owner = np.random.default_rng(0).choice([0, 1, 2, 4, 5, 7, 9], PATHS)
    naive = []
    for _ in range(5):
        left = set(owner) - set(naive)
        naive.append(max(left, key=lambda node: gain(model, paths_of([*naive, node], owner))))
    assert list(greedy_nodes(model, model.initial_covariance, owner, 5)) == naive


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_weighted_picks_are_those_of_a_naive_greedy(model, shortlist):
    weights, naive = np.random.default_rng(0).lognormal(size=PATHS), []
    for _ in range(20):
        left = set(range(PATHS)) - set(naive)
        naive.append(
            max(left, key=lambda path: gain(model, [*naive, path]) + np.log(weights[path]))
        )
    assert list(weighted_paths(model, model.initial_covariance, weights, 20)) == naive


@pytest.mark.parametrize("budget", [2, 1000])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_picks_among_allowed_paths_are_those_of_the_model_without_the_others(
    model, budget, shortlist
):
    allowed = (np.arange(PATHS) % 3 > 0) & (OWNER.max() != OWNER)
    kept, start = np.flatnonzero(allowed), model.initial_covariance
    smaller = model.of_paths(kept)
    on_kept = smaller, smaller.initial_covariance
    assert_array_equal(
        greedy_paths(model, start, budget, allowed), kept[greedy_paths(*on_kept, budget)]
    )
    assert_array_equal(
        greedy_paths_per_node(model, start, OWNER, budget, allowed),
        kept[greedy_paths_per_node(*on_kept, OWNER[kept], budget)],
    )
    assert_array_equal(
        greedy_nodes(model, start, OWNER, budget, allowed),
        greedy_nodes(*on_kept, OWNER[kept], budget),
    )


def test_with_no_path_allowed_none_is_picked(shortlist):
    start, none = SYMMETRIC.initial_covariance, np.zeros(PATHS, dtype=bool)
    assert not len(greedy_paths(SYMMETRIC, start, 3, none))
    assert not len(greedy_paths_per_node(SYMMETRIC, start, OWNER, 3, none))
    assert not len(greedy_nodes(SYMMETRIC, start, OWNER, 3, none))


@pytest.mark.parametrize("seed", range(10))
def test_brute_force_confirms_the_bounds(seed):
    model, owner = random_model(seed, paths=10), np.repeat(np.arange(5), 2)
    start = model.initial_covariance

    best = max(gain(model, paths) for paths in combinations(range(10), 4))
    assert gain(model, greedy_paths(model, start, 4)) >= (1 - 1 / np.e) * best

    best = max(gain(model, paths_of(nodes, owner)) for nodes in combinations(range(5), 2))
    found = gain(model, paths_of(greedy_nodes(model, start, owner, 2), owner))
    assert found >= (1 - 1 / np.e) * best

    best = max(gain(model, paths) for paths in product(*np.arange(10).reshape(5, 2)))
    assert gain(model, greedy_paths_per_node(model, start, owner, 1)) >= best / 2

    best_node = min(range(5), key=lambda node: log_det_of_error(model, paths_of(node, owner)))
    assert list(greedy_nodes(model, start, owner, 1)) == [best_node]


@pytest.mark.parametrize("policy", POLICIES[2:])
@pytest.mark.slow
def test_neither_rounding_nor_the_form_changes_a_tie(policy, shortlist):
    plan = ProbePlan(policy, 1, OWNER, paths=15, nodes=3, paths_per_node=2)
    models = SYMMETRIC, path_model(SYMMETRIC)
    on_links, on_paths = (model.initial_covariance for model in models)
    random = np.random.default_rng(0)
    for slot in range(100):
        rounding = random.normal(0, 1e-14, on_paths.shape)
        chosen = plan.select(slot, models[0], on_links)
        assert_array_equal(plan.select(slot, models[1], on_paths * (1 + rounding)), chosen)
        on_links = Step.after(models[0], on_links, chosen).covariance
        on_paths = Step.after(models[1], on_paths, chosen).covariance


def test_with_nothing_to_learn_the_lowest_indices_win(shortlist):
    model = link_model(ROUTING, gamma=0, eta=0, m0=0, sigma2=1)
    assert list(greedy_paths(model, model.initial_covariance, 5)) == [0, 1, 2, 3, 4]
    assert list(greedy_nodes(model, model.initial_covariance, OWNER, 2)) == [0, 1]


@pytest.mark.slow
def test_memory_on_links_grows_with_neither_paths_squared_nor_paths_times_probes():
    paths, count = 50_000, 200
    routing = csr_array(np.random.default_rng(0).random((paths, 100)) < 0.05, dtype=float)
    model = link_model(routing, gamma=1, eta=0.01, m0=100, sigma2=0.01)
    tracemalloc.start()
    chosen = greedy_paths(model, model.initial_covariance, count)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(set(chosen)) == count
    assert peak_bytes < paths * count * 8 / 5


@pytest.mark.parametrize("budget", [2, 1000])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_plan_gives_a_sorted_set_of_its_stated_size(policy, budget):
    plan = ProbePlan(policy, 1, OWNER, paths=budget, nodes=budget, paths_per_node=budget)
    chosen = plan.select(7, SYMMETRIC, SYMMETRIC.initial_covariance)
    assert len(chosen) == plan.most_paths
    assert (np.diff(chosen) > 0).all()
    twin = pickle.loads(pickle.dumps(plan))
    assert_array_equal(twin.select(7, SYMMETRIC, SYMMETRIC.initial_covariance), chosen)


def test_random_sets_follow_seed_and_slot_and_fixed_sets_the_seed():
    def sets(plan):
        return [tuple(plan.select(slot, None, None)) for slot in range(300)]

    plan = ProbePlan("random", 1, OWNER, 10)
    assert len(set(sets(plan) + sets(replace(plan, seed=2)))) == 600
    assert np.abs(np.bincount(np.ravel(sets(plan))) - 100).max() < 30
    assert len(set(sets(replace(plan, policy="fixed")))) == 1
    assert set(sets(replace(plan, policy="fixed", fixed_paths=np.array([9, 2])))) == {(2, 9)}


def test_a_remembered_draw_is_not_given_to_a_plan_of_another_size():
    for paths, count in (50, 5), (50, 6), (60, 6), (600, 200):
        chosen = ProbePlan("random", 1, np.zeros(paths, int), count).select(3, None, None)
        drawn = generator(1, RandomStream.PROBES, 3).choice(paths, count, False, shuffle=False)
        assert chosen.tolist() == sorted(drawn)


def test_longer_training_probes_extend_shorter_ones():
    probed = training_probes(1, 50, PATHS, 7)
    assert (probed.sum(axis=1) == 7).all()
    assert_array_equal(training_probes(1, 80, PATHS, 7)[:50], probed)
    assert training_probes(1, 3, PATHS, 1000).all()
