import numpy as np
import pytest
from small_models import random_model

from distkkf.estimation.filter.kalman import Filter
from distkkf.schemes.cache import Cache


@pytest.mark.parametrize("size", [3, 3000, 40_000])
def test_a_value_is_shared_only_if_every_argument_is_equal(size):
    cache, calls = Cache(), []

    def total(values, factor):
        calls.append(factor)
        return factor * values.sum()

    values = np.ones(size)
    assert cache(total, values, 2) == cache(total, values.copy(), 2) == 2 * size
    assert len(calls) == 1
    assert cache(total, values, 3) == 3 * size
    values[-1] = 2
    assert cache(total, values, 2) == 2 * size + 2
    assert cache(total, values.view(np.int64), 1) != size + 1
    assert cache(np.multiply, values, 2).shape == (size,)


def test_equal_states_become_one_after_a_shared_step():
    kkf, cache, paths = Filter(random_model(0)), Cache(), np.array([0, 2])
    one, other, third = (
        kkf.advance(kkf.start(), paths, np.array(values_ms), compute=cache)
        for values_ms in ([1.0, np.nan], [1.0, -np.nan], [2.0, np.nan])
    )
    assert one is other is not third
