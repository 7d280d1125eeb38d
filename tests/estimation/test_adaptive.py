import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from probed_slots import LOOSE_MODEL, TRUE_MODEL, calm_ms, in_other_unit, probed_slots, spiky_ms
from small_models import OWNER, PATHS

from distkkf.estimation.filter.model import path_model
from distkkf.estimation.probing.adaptive import ProbeMemory, adaptive_paths
from distkkf.estimation.probing.selection import greedy_paths

START = TRUE_MODEL.initial_covariance


def times_probed(slots):
    return np.bincount(np.concatenate([slot.probed for slot in slots]), minlength=PATHS)


def test_a_slot_worked_by_hand():
    before = ProbeMemory(np.array([[4.0, 4, 4, 4], [1, 1, 1, 1], [1, 0.5, 0.5, 1]]))
    probed, arrived, z = np.array([2, 0, 1]), np.array([2, 0]), np.array([-3.0, 0])
    after = before.after(probed, arrived, z, np.array([True, True, False, False]))
    assert_array_equal(after.ages, [1, 1, 5, 5])
    assert_allclose(after.surprises, [0.8, 1, 2.6, 1])
    assert_allclose(after.arrivals, [1, 0.425, 0.575, 1])
    assert_array_equal(before.after(probed, arrived, z).ages, [1, 1, 1, 5])
    assert not after.packed.flags.writeable


def test_with_nothing_remembered_three_quarters_are_the_greedy_picks():
    paths, fair = adaptive_paths(TRUE_MODEL, START, ProbeMemory.start(PATHS), 20)
    assert_array_equal(paths[:15], greedy_paths(TRUE_MODEL, START, 15))
    assert_array_equal(np.flatnonzero(fair), np.sort(paths[15:]))


def test_ties_in_age_are_spread_over_the_sources():
    memory, sources = ProbeMemory.start(PATHS), set()
    for _ in range(10):
        paths, fair = adaptive_paths(TRUE_MODEL, START, memory, 2)
        memory = memory.after(paths, paths, np.ones(2), fair)
        sources.update(OWNER[fair])
    assert sources == set(OWNER)


def test_the_fair_picks_are_the_oldest_of_the_rest_by_their_arrivals():
    random = np.random.default_rng(0)
    ages, arrivals = random.permutation(PATHS) + 1, random.uniform(0.1, 1, PATHS)
    memory = ProbeMemory(np.array([ages, np.ones(PATHS), arrivals]))
    paths, _ = adaptive_paths(TRUE_MODEL, START, memory, 16)
    rest = sorted(set(range(PATHS)) - set(paths[:12]), key=lambda p: -ages[p] * arrivals[p])
    assert list(paths[12:]) == rest[:4]


def test_a_path_that_has_been_calm_is_still_picked_if_the_model_doubts_it_most():
    first = greedy_paths(TRUE_MODEL, START, 1)[0]
    packed = np.ones((3, PATHS))
    packed[1, first] = 0
    doubted = path_model(TRUE_MODEL)
    covariance = doubted.initial_covariance.copy()
    covariance[first, first] *= 5
    assert adaptive_paths(doubted, covariance, ProbeMemory(packed), 4).paths[0] == first


@pytest.mark.parametrize("count", [0, 1, 2, 9, 1000])
@pytest.mark.parametrize("allowed_count", [0, 1, 12, PATHS])
def test_the_picks_are_as_many_distinct_allowed_paths_as_there_can_be(count, allowed_count):
    allowed = np.random.default_rng(0).permutation(PATHS) < allowed_count
    paths, fair = adaptive_paths(TRUE_MODEL, START, ProbeMemory.start(PATHS), count, allowed)
    assert len(paths) == len(set(paths)) == min(count, allowed_count)
    assert allowed[paths].all()
    assert allowed.sum() == allowed_count
    assert fair[paths].sum() == fair.sum() == np.ceil(len(paths) / 4)


@pytest.mark.slow
def test_paths_that_grow_rough_get_the_probes_and_the_error_falls():
    delays_ms, rough = calm_ms(400), [4, 13, 22]
    delays_ms[100:, rough] += np.random.default_rng(0).normal(0, 3, (300, 3)).cumsum(axis=0)
    runs = {
        policy: list(probed_slots(LOOSE_MODEL, delays_ms, 8, policy))[100:]
        for policy in ("adaptive", "greedy", "random")
    }
    adaptive_ms2, *others_ms2 = (
        np.nansum([(slot.predicted_ms - slot.unmeasured_ms) ** 2 for slot in slots])
        for slots in runs.values()
    )
    assert adaptive_ms2 < 0.7 * min(others_ms2)
    counts = times_probed(runs["adaptive"])
    assert counts[rough].min() > 0.8 * 300
    assert counts.min() >= 300 * 2 // PATHS


@pytest.mark.slow
def test_a_silent_path_wastes_few_probes_and_is_found_again():
    delays_ms = calm_ms(1000)
    delays_ms[:700, 5] = np.nan
    slots = list(probed_slots(LOOSE_MODEL, delays_ms, 12, "adaptive"))
    silent, back = times_probed(slots[200:700]), times_probed(slots[900:])
    assert 0 < silent[5] < 0.2 * np.median(silent)
    assert back[5] > 0.5 * np.median(back)


def test_neither_rounding_nor_the_form_nor_the_unit_changes_a_pick():
    delays_ms = spiky_ms(150)
    rounded_ms = delays_ms * (1 + np.random.default_rng(0).normal(0, 1e-14, delays_ms.shape))
    twin = in_other_unit(path_model(TRUE_MODEL), 1e-3)
    assert_array_equal(
        [slot.probed for slot in probed_slots(TRUE_MODEL, delays_ms, 10, "adaptive")],
        [slot.probed for slot in probed_slots(twin, rounded_ms * 1e-3, 10, "adaptive")],
    )
