"""The encoding "coded", and streams in every encoding."""

import numpy as np
import pytest

from distkkf.transport import golomb
from distkkf.transport.coded import Coded
from distkkf.transport.encoding import ENCODINGS
from distkkf.transport.stream import Stream


def test_the_words_are_the_textbooks():
    assert [golomb.word(n, 0) for n in range(5)] == ["1", "010", "011", "00100", "00101"]
    assert [golomb.word(n, 2) for n in (0, 3, 4, 12)] == ["100", "111", "01000", "0010000"]


@pytest.mark.parametrize("seed", range(20))
def test_each_value_comes_back_as_its_nearest_multiple_of_the_step(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=random.integers(0, 40)) * 10.0 ** random.integers(-6, 9)
    values[random.random(len(values)) < 0.1 * (seed % 2)] = np.nan
    coded, step_ms = Coded(0.01), 0.01 * 2.0 ** random.integers(-20, 20)
    [decoded] = coded.decode([coded.encode(values, 1.5 * step_ms)])
    np.testing.assert_array_equal(decoded, np.rint(values / step_ms) * step_ms)


@pytest.mark.parametrize("spike", [1e12, -1e100, 1e308])
def test_a_spike_is_never_clipped(spike):
    coded = Coded(1e-8)
    [decoded] = coded.decode([coded.encode(np.array([0.5, spike, 0.0]))])
    assert decoded[1] == pytest.approx(spike, rel=1e-15)


@pytest.mark.parametrize("steps", [1, 30, 1e6])
def test_it_takes_at_most_a_bit_and_a_half_more_than_the_entropy(steps):
    values = steps * np.random.default_rng(1).normal(size=4000)
    entropy_bits = np.log2(steps * np.sqrt(2 * np.pi * np.e))
    assert 8 * len(Coded(1.0).encode(values)) / len(values) < entropy_bits + 1.5


@pytest.mark.parametrize("encoding", [*ENCODINGS.values(), Coded(1e-9)], ids=type)
def test_a_stream_keeps_both_ends_alike_and_mends_its_rounding(encoding):
    sender, receiver = Stream(encoding, 5), Stream(encoding, 5)
    assert not receiver.value.any()
    values = np.random.default_rng(1).normal(size=5)
    for _ in range(6):
        np.testing.assert_array_equal(receiver.decode(sender.encode(values)), sender.value)
        np.testing.assert_array_equal(receiver.decode(None), sender.value)
    np.testing.assert_allclose(receiver.value, values, atol=1e-9, rtol=0)
    with pytest.raises(ValueError, match="shape"):
        sender.encode(values[:4])
