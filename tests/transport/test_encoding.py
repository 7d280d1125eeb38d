import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from distkkf.transport.encoding import ENCODINGS

finite = st.floats(-1e9, 1e9)


@pytest.mark.parametrize(("name", "size"), [("float64", 240), ("float32", 120), ("delta8", 32)])
def test_thirty_values_take(name, size):
    assert len(ENCODINGS[name].encode(np.linspace(-3, 7, 30))) == size


@settings(derandomize=True, deadline=None)
@given(arrays(float, st.integers(1, 40), elements=finite))
@pytest.mark.slow
def test_delta8_is_within_half_a_step(values):
    delta8 = ENCODINGS["delta8"]
    error = np.abs(delta8.decode([delta8.encode(values)])[0] - values).max()
    assert error <= np.abs(values).max() / 127 / 2 * 1.01 + 1e-38


@pytest.mark.parametrize("name", ENCODINGS)
@settings(derandomize=True, deadline=None)
@given(
    values=arrays(float, st.integers(0, 40), elements=finite | st.just(np.nan)),
    precision=st.sampled_from([1.0, 1e-3, 1e-6]),
)
@pytest.mark.slow
def test_packing_keeps_gaps_and_the_precision(name, values, precision):
    encoding = ENCODINGS[name]
    back = encoding.unpack(encoding.pack(values, precision), len(values))
    np.testing.assert_allclose(back, values, atol=precision, rtol=1e-15)
