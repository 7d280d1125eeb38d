"""Ranks of one host share arrays and work. The thresholds are lowered, so that small runs do."""

import gc
import json
import os
import resource
import subprocess
import sys

import numpy as np
import psutil
import pytest
from running import command, flags, simulate

import distkkf
from distkkf.runtime.mpi import shared_arrays
from distkkf.runtime.mpi.shared_arrays import SharedPickle, load, shared

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux shares arrays")

BASE = {"network.topology": "gabriel/25/0", "slots": 4, "output.per_agent": True}
BASE |= {"output.report": False, "consensus.payload": "measurements"}
TREE = {"consensus.protocol": "tree"}
CASES = {
    "admm": {},
    "d": TREE | {"consensus.payload": "d", "delays.gaps": 0.2, "probing.policy": "greedy"},
    "innovations": TREE | {"consensus.payload": "innovations", "output.forecast_slots": 1},
    "crash": TREE | {"faults": [{"kind": "crash", "node": "R3", "from_slot": 1, "until_slot": 2}]},
    "on paths": TREE | {"model.form": "paths", "slots": 2},
    "rival": {"scheme.name": "diffusion", "consensus.payload": "d", "slots": 2},
}
SMALL_THRESHOLDS = """
import json, mmap, sys, distkkf, distkkf.cli
from distkkf.evaluation import path_blocks
from distkkf.runtime.mpi import shared_arrays, team

shared_arrays.LARGE_BYTES = 4000
path_blocks.PATHS_WORTH_DIVIDING = 0
"""
# Ranks 0 to 2 are one host, and 3 and 4 another. Rank 2 may not open what others share.
JOB = """
from mpi4py import MPI
from distkkf.runtime.host import Host

def refuse(place):
    raise PermissionError

def begin_and_look(host, *given):
    global is_shared
    is_shared = isinstance(host.deployment.knowledge.model.trend_noise.base, mmap.mmap)
    return begin(host, *given)

rank, begin = MPI.COMM_WORLD.rank, Host.begin
Host.begin = begin_and_look
team.host_identity = lambda: rank // 3
if rank == 2:
    shared_arrays._open = refuse
for name, settings in json.loads(sys.argv[1]).items():
    result = distkkf.run(distkkf.load_scenario(None, settings), backend="mpi")
    by_rank = MPI.COMM_WORLD.gather(is_shared)
    if result:
        result.summary["model_is_shared"] = by_rank
        result.save(name)
"""


def assert_as_simulated(result, settings):
    simulated = simulate(**settings)
    assert result.ok, settings
    for key in "predicted", "reference", "std", "high_95", "deviation":
        ours, theirs = result.arrays[key], simulated.arrays[key]
        np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0, err_msg=f"{settings}: {key}")
    assert result.summary["nmspe"] == pytest.approx(simulated.summary["nmspe"], rel=1e-9)


@pytest.mark.slow
def test_a_shared_model_and_a_divided_observer_give_the_simulated_result(tmp_path):
    cases = json.dumps({name: BASE | settings for name, settings in CASES.items()})
    done = command(cases, program=["-c", SMALL_THRESHOLDS + JOB], ranks=5, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    for name, settings in CASES.items():
        assert_as_simulated(distkkf.load_result(tmp_path / name), BASE | settings)
    summary = distkkf.load_result(tmp_path / "admm").summary
    assert summary["model_is_shared"] == [True, True, False, True, True]
    has_observed = [rank["observing_s"] > 0 for rank in summary["by_rank"]]
    assert has_observed == [True, True, True, False, False]


@pytest.mark.slow
def test_ranks_in_user_namespaces_of_their_own_do_without_sharing(tmp_path):
    """As under rootless Apptainer, where no rank may open another's entries in /proc."""
    enter = ["unshare", "-U", "-c", sys.executable]
    if subprocess.run(f"{' '.join(enter)} -V", shell=True, capture_output=True).returncode:
        pytest.skip("this machine makes no user namespaces")
    program = SMALL_THRESHOLDS + "sys.exit(distkkf.cli.main())"
    words = flags({key: json.dumps(value) for key, value in (BASE | TREE).items()})
    done = command(
        *("run", "--out", tmp_path, *words),
        program=["-c", "import os, sys; os.execvp('unshare', sys.argv[1:])", *enter, "-c", program],
        ranks=2,
        env={"MPIR_CVAR_CH4_CMA_ENABLE": "0"},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert_as_simulated(distkkf.load_result(tmp_path), BASE | TREE)


@pytest.fixture
def array(monkeypatch):
    monkeypatch.setattr(shared_arrays, "LARGE_BYTES", 1000)
    return np.arange(6000.0).reshape(60, 100)


@pytest.mark.parametrize("layout", [np.copy, np.asfortranarray, lambda a: a[::2, ::3]])
@pytest.mark.slow
def test_a_large_array_is_pickled_as_its_place_and_goes_with_its_last_holder(layout, array):
    array = layout(array)
    gc.collect()
    files = psutil.Process().num_fds()
    offer = SharedPickle([array, array, np.arange(3)])
    assert len(offer.data) < 1000
    first, second, small = load(offer.data)
    np.testing.assert_array_equal(first, array)
    assert first is second and small.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="WRITEABLE"):
        first.flags.writeable = True
    del first, second, offer
    assert psutil.Process().num_fds() == files


def test_another_file_at_the_same_place_is_not_taken_for_the_array(array):
    data = SharedPickle(array).data
    other = SharedPickle(-array)  # it gets the descriptor that the first has given up
    np.testing.assert_array_equal(load(other.data), -array)
    with pytest.raises(OSError, match="is not the shared array"):
        load(data)


def test_an_array_that_cannot_be_shared_is_pickled_whole(array):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))  # as by `ulimit -f`
    try:
        data = SharedPickle(array).data
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(data) > array.nbytes
    np.testing.assert_array_equal(load(data), array)


def test_a_python_without_memfd_create_shares_too(array, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    assert shared(array) is not array
