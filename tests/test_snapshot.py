import json
from array import array
from collections import Counter, defaultdict, deque
from random import Random

import numpy as np
import pytest
from scipy.sparse import csr_array

from distkkf.estimation.filter.model import link_model
from distkkf.schemes.history import History
from distkkf.schemes.report import Status
from distkkf.support.snapshot import Context, NotStorable, Snapshot, restorer, take
from distkkf.transport.channel import Peer


def again(value, before=None, after=None):
    snapshot = take({"it": value}, Context(before or {}))
    return restorer(snapshot, Context(after or {}))("it")


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 2**70, 0.1, -0.0, float("inf"), "東京", b"\0\xff", bytearray(b"a"), range(3)],
        {(1, "a"): frozenset({2}), History(3, 4, (5,)): {Status.DOWN}},
        [Counter(a=2), deque([1], maxlen=3), array("d", [1.5]), slice(1, None)],
        [defaultdict(Peer, {1: Peer(2.0)}), defaultdict(list)],
        [np.float32(0.1), np.int8(3), np.True_, np.array(2.0), np.empty((0, 3)), np.array(["ab"])],
        np.zeros(2, [("slot", "i8"), ("control", "?")]),
    ],
)
def test_values_keep_their_content_and_type(value):
    assert repr(again(value)) == repr(value)


def test_arrays_keep_their_layout_and_views_their_base():
    whole = np.asfortranarray(np.random.default_rng(1).random((100, 100)))
    view, frozen = whole[::-2, 3], whole.T[5:]
    frozen.flags.writeable = False
    copies = again([view, frozen, whole])
    for copy, original in zip(copies, [view, frozen, whole], strict=True):
        assert (copy.strides, copy.flags.writeable) == (original.strides, original.flags.writeable)
        np.testing.assert_array_equal(copy, original)
    copies[0][0] = 7
    assert copies[2][99, 3] == 7 != whole[99, 3]


def test_random_streams_go_on_and_cycles_close():
    streams = [Random(1), np.random.default_rng(1), np.random.Generator(np.random.MT19937(1))]
    drawn = [stream.random() for stream in streams]
    streams.append(streams)
    copy = again(streams)
    assert copy[3] is copy
    assert [s.random() for s in copy[:3]] == [s.random() for s in streams[:3]] != drawn


def test_landmarks_are_the_readers_own():
    ours, theirs = (
        link_model(csr_array(np.eye(2)), gamma=1, eta=1, m0=1, sigma2=1) for _ in range(2)
    )
    copy = again([ours.trend_noise, ours._dense_basis], {"model": ours}, {"model": theirs})
    assert copy[0] is theirs.trend_noise
    assert copy[1] is theirs._dense_basis


@pytest.mark.parametrize(
    "value", [len, lambda: 0, Peer, iter([]), np.array([{}]), defaultdict(lambda: 0), json]
)
def test_code_is_not_stored(value):
    with pytest.raises(NotStorable):
        take({"it": value}, Context({}))


@pytest.mark.parametrize(
    "entry",
    [
        ["object", ["pathlib", "PosixPath"], {}],
        ["object", ["distkkf.support.plugins", "Path"], {}],
        ["object", ["distkkf.support.plugins", "load_sources"], {}],
        ["defaultdict", ["distkkf.schemes.cache", "Cache"], [], []],
        ["landmark", "peer", "__class__"],
        ["array", [0, 0, 8], None, "|O", [1], [8], True],
        ["array", [0, 0, 8], None, "<f8", [99], [8], True],
    ],
)
def test_an_edited_snapshot_reaches_nothing_else(entry):
    index = json.dumps({"roots": {"it": [0]}, "entries": [entry]})
    restored = restorer(Snapshot(index, [np.zeros(8, np.uint8)]), Context({"peer": Peer()}))
    with pytest.raises((ValueError, KeyError, TypeError)):
        restored("it")
