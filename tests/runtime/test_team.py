"""Ranks of one host share arrays and work. The thresholds are lowered, so that small runs do."""

import gc
import json
import os
import pickle
import sys

import numpy as np
import psutil
import pytest
from running import command, simulate

import distkkf
from distkkf.runtime.mpi import shared_arrays
from distkkf.runtime.mpi.shared_arrays import dumps, loads, shared

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux shares arrays")

BASE = {"network.topology": "gabriel/25/0", "slots": 4, "output.per_agent": True}
BASE |= {"output.report": False, "consensus.payload": "measurements"}
TREE = {"consensus.protocol": "tree"}
CASES = {
    "tree": TREE,
    "admm": {},
    "d": TREE | {"consensus.payload": "d", "delays.gaps": 0.2, "probing.policy": "greedy"},
    "innovations": TREE | {"consensus.payload": "innovations", "output.forecast_slots": 1},
    "crash": TREE | {"faults": [{"kind": "crash", "node": "R3", "from_slot": 1, "until_slot": 2}]},
    "on paths": TREE | {"model.form": "paths", "slots": 2},
    "rival": {"scheme.name": "diffusion", "consensus.payload": "d", "slots": 2},
    "alone": TREE | {"consensus.share_steps": False, "slots": 2},
}
# Ranks 0 to 2 are one host, and 3 and 4 another.
JOB = """
import json, sys, distkkf
from mpi4py import MPI
from distkkf.estimation.filter.step import DenseStep
from distkkf.evaluation import path_blocks
from distkkf.runtime.mpi import shared_arrays, team

rank, steps, make = MPI.COMM_WORLD.rank, [], DenseStep.__init__
shared_arrays.LARGE_BYTES = team.WORTH_A_CALL_BYTES = 4000
path_blocks.PATHS_WORTH_DIVIDING = 0
team.sharing_group = lambda: rank // 3
DenseStep.__init__ = lambda *given: steps.append(1) or make(*given)
for name, settings in json.loads(sys.argv[1]).items():
    steps.clear()
    result = distkkf.run(distkkf.load_scenario(None, settings), backend="mpi")
    counts = MPI.COMM_WORLD.gather(len(steps))
    if result:
        result.summary["steps"] = counts
        result.save(name)
"""


@pytest.mark.slow
def test_shared_steps_and_a_divided_observer_give_the_simulated_result(tmp_path):
    cases = json.dumps({name: BASE | settings for name, settings in CASES.items()})
    done = command(cases, program=["-c", JOB], ranks=5, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    results = {name: distkkf.load_result(tmp_path / name) for name in CASES}
    for name, result in results.items():
        simulated = simulate(**BASE | CASES[name])
        assert result.ok, name
        for key in "predicted", "reference", "std", "high_95", "deviation":
            ours, theirs = result.arrays[key], simulated.arrays[key]
            np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0, err_msg=f"{name}: {key}")
        assert result.summary["nmspe"] == pytest.approx(simulated.summary["nmspe"], rel=1e-9)
    # Rank 0's are the reference's. Each host computes one a slot for its agents, by turns.
    assert results["tree"].summary["steps"] == results["admm"].summary["steps"] == [4, 2, 2, 0, 4]
    assert sum(results["alone"].summary["steps"]) == 2 * (1 + 25)
    observing_s = [rank["observing_s"] for rank in results["admm"].summary["by_rank"]]
    assert [seconds > 0 for seconds in observing_s] == [True, True, True, False, False]


@pytest.mark.parametrize("layout", [np.copy, np.asfortranarray, lambda a: a[::2, ::3]])
@pytest.mark.slow
def test_a_large_array_is_pickled_as_its_place_and_goes_with_its_last_holder(layout, monkeypatch):
    monkeypatch.setattr(shared_arrays, "LARGE_BYTES", 1000)
    gc.collect()
    array, known, kept = layout(np.arange(6000.0).reshape(60, 100)), [object()], []
    files = psutil.Process().num_fds()
    data = dumps([array, array, known[0], np.arange(3), bytes(10**5)], known, kept)
    if not (child := os.fork()):
        shared_arrays._by_inode.clear()  # so that it opens the parent's file
        os._exit(not np.array_equal(loads(data, known)[0], array))
    assert os.waitpid(child, 0)[1] == 0 and len(pickle.dumps(data)) < 300  # so MPI need not wait
    first, second, same, small, _ = loads(data, known)
    np.testing.assert_array_equal(first, array)
    assert first is second is shared(first) and same is known[0] and small.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="WRITEABLE"):
        first.flags.writeable = True
    del first, second, kept
    gc.collect()
    assert psutil.Process().num_fds() == files
