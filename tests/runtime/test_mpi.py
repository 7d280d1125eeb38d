"""Real jobs under mpirun."""

from itertools import pairwise

import numpy as np
import pytest
from running import PROTOCOLS, command, data_set, distances_ms, flags, run_in, simulate

import distkkf
from distkkf.network.neighbours import NeighbourGraph
from distkkf.runtime.mpi.placement import place

QUICK = flags({"slots": 3, "output.report": "false"})


def assert_same(ours, theirs):
    assert ours.summary["traffic"] == theirs.summary["traffic"]
    if ours.summary["protocol"] != "flood":  # whose routes depend on which copy comes first
        np.testing.assert_array_equal(ours.arrays["link_traffic"], theirs.arrays["link_traffic"])
    predictions = ours.arrays["predicted"], theirs.arrays["predicted"]
    np.testing.assert_allclose(*predictions, atol=1e-9, rtol=0)


@pytest.mark.parametrize("ranks", [1, 2, 4, 9])
@pytest.mark.slow
def test_any_number_of_ranks_gives_the_simulated_result(ranks, data_folder, tmp_path):
    settings = data_set(data_folder, "internet2") | {"slots": 20}
    on_mpi = run_in(tmp_path / "mpi", ranks, **settings)
    assert (on_mpi.summary["backend"], on_mpi.summary["ranks"]) == ("mpi", ranks)
    assert_same(on_mpi, run_in(tmp_path / "simpy", **settings))


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_every_protocol_gives_the_simulated_result(protocol, tmp_path):
    settings = {"consensus.protocol": protocol, "delays.gaps": 0.2, "consensus.encoding": "delta8"}
    on_mpi = run_in(tmp_path / "mpi", 3, **settings)
    assert distances_ms(on_mpi).max() <= 1e-6
    assert_same(on_mpi, run_in(tmp_path / "simpy", **settings))


@pytest.mark.slow
def test_a_trained_model_with_greedy_probes_and_forecasts(tmp_path):
    settings = {
        "slots": 70,
        "model.fit": "paper",
        "model.training_slots": 60,
        "probing.policy": "greedy",
        "output.forecast_slots": 2,
    }
    on_mpi, simulated = run_in(tmp_path / "mpi", 2, **settings), run_in(tmp_path / "s", **settings)
    assert distances_ms(on_mpi)[60:].max() <= 1e-6
    assert_same(on_mpi, simulated)
    for name in "forecast", "std":
        np.testing.assert_allclose(on_mpi.arrays[name], simulated.arrays[name], atol=1e-9)


@pytest.mark.slow
def test_large_messages_neither_truncate_nor_deadlock(tmp_path):
    settings = {"network.topology": "gabriel/150/0", "slots": 1, "consensus.rounds": 3}
    on_mpi, simulated = run_in(tmp_path / "mpi", 2, **settings), run_in(tmp_path / "s", **settings)
    assert_same(on_mpi, simulated)
    np.testing.assert_allclose(on_mpi.arrays["deviation"], distances_ms(on_mpi), rtol=1e-5)


@pytest.mark.parametrize("asynchronous", ["false", "true"])
@pytest.mark.slow
def test_loss_cuts_and_crashes(asynchronous, tmp_path):
    faults = (
        '[{kind="crash",node="Denver",from_slot=1,until_slot=3,after_messages=20},'
        '{kind="cut",link=["Chicago","Indianapolis"],from_slot=2}]'
    )
    settings = {"links.loss": 0.1, "faults": faults, "consensus.asynchronous": asynchronous}
    result = run_in(tmp_path, 2, **settings)
    down = np.isnan(distances_ms(result))
    assert np.argwhere(down).tolist() == [
        [t, list(result.arrays["agents"]).index("Denver")] for t in (1, 2)
    ]
    assert np.nanmax(distances_ms(result)) <= 1e-6
    traffic = result.summary["traffic"]
    assert traffic["dropped"] > 0
    assert traffic["wire_bytes"] == traffic["delivered_bytes"] + traffic["dropped_bytes"]


@pytest.mark.slow
def test_ranks_starts_mpirun(tmp_path):
    done = command("run", "--ranks=2", "--out", tmp_path, *QUICK)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Agreement") == 1
    assert distkkf.load_result(tmp_path).summary["ranks"] == 2


@pytest.mark.parametrize("failing", ["== 0", "== 2", ">= 0"])
@pytest.mark.slow
def test_an_exception_on_a_rank_ends_the_job_with_one_message(failing, tmp_path):
    program = tmp_path / "failing.py"
    program.write_text(f"""
from mpi4py import MPI
from distkkf.cli import main
from distkkf.transport.mailbox import Mailbox
if MPI.COMM_WORLD.rank {failing}:
    Mailbox.receive = lambda *_: 1 / 0
raise SystemExit(main())
""")
    done = command("run", "--out", tmp_path / "out", *QUICK, ranks=3, program=[program])
    assert done.returncode == 1
    [message] = done.stderr.splitlines()
    assert "ZeroDivisionError" in message
    assert "BAD TERMINATION" not in done.stdout


@pytest.mark.slow
def test_a_rank_that_fails_before_it_has_its_orders_is_noticed_by_the_root(tmp_path):
    program = tmp_path / "failing.py"
    program.write_text("""
from distkkf.cli import main
from distkkf.runtime.mpi.world import World
from mpi4py import MPI
if MPI.COMM_WORLD.rank:
    World.broadcast = lambda *_: 1 / 0
raise SystemExit(main())
""")
    large = flags({"network.topology": "sndlib/germany50"})
    done = command("run", *QUICK, *large, ranks=2, program=[program], cwd=tmp_path)
    assert done.returncode == 1
    assert "rank 1: ZeroDivisionError" in done.stderr


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"probing.pathz": 3}, "did you mean"),
        ({"links.reordering": 0.1}, "use the simpy backend"),
        ({"network.topology": "two.csv"}, "3 ranks but only 2 agents"),
    ],
)
@pytest.mark.slow
def test_bad_input_is_said_once(settings, cause, tmp_path):
    (tmp_path / "two.csv").write_text("source,target,latency_ms\na,b,1\n")
    done = command("run", *flags(settings), ranks=3, cwd=tmp_path)
    assert done.returncode == 2
    [message] = done.stderr.splitlines()
    assert cause in message


@pytest.mark.slow
def test_another_librarys_mpirun_is_noticed(tmp_path):
    foreign = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}
    done = command("run", "--backend", "mpi", env=foreign, cwd=tmp_path)
    assert done.returncode == 2
    assert "started 4 processes, but MPI sees each as alone" in done.stderr


@pytest.mark.slow
def test_python_callers_get_the_result_on_rank_0_and_can_run_again(tmp_path):
    program = tmp_path / "twice.py"
    program.write_text("""
import distkkf
scenario = distkkf.load_scenario(None, {"slots": 2})
results = [distkkf.run(scenario, backend="mpi") for _ in range(2)]
print(str([result and result.ok for result in results]) + ";", end="")
""")
    done = command(ranks=2, program=[program])
    assert sorted(done.stdout.split(";")) == ["", "[None, None]", "[True, True]"], done.stderr


@pytest.mark.slow
def test_python_callers_get_an_error_on_every_rank_and_one_traceback(tmp_path):
    program = tmp_path / "bad.py"
    program.write_text("""
import distkkf
bad = distkkf.load_scenario(None, {"probing.paths": 999})
try:
    distkkf.run(bad, backend="mpi")
except distkkf.InputError:
    distkkf.run(distkkf.load_scenario(None, {"slots": 1}), backend="mpi")
    print("caught;", end="")
distkkf.run(bad, backend="mpi")
""")
    done = command(ranks=3, program=[program])
    assert (done.returncode, done.stdout) == (1, 3 * "caught;")
    assert done.stderr.count("Traceback") == 1


def test_neighbours_share_a_rank():
    order = np.random.default_rng(1).permutation(12).tolist()
    line = NeighbourGraph(order, pairwise(order), np.ones((12, 12)))
    assert sorted(place(line, 3)) == sorted(sorted(order[at : at + 4]) for at in (0, 4, 8))


@pytest.mark.slow
@pytest.mark.parametrize("more", [{"penalties": "per-link"}, {"protocol": "admm-sweep"}], ids=str)
def test_the_cheap_forms_of_admm_send_what_they_do_on_simpy(more, tmp_path):
    keys = {"payload": "coordinates", "encoding": "coded"} | more
    settings = {f"consensus.{key}": value for key, value in keys.items()}
    on_mpi, simulated = run_in(tmp_path, 2, **settings), simulate(**settings)
    assert on_mpi.summary["traffic"] == simulated.summary["traffic"]
    np.testing.assert_array_equal(on_mpi.arrays["predicted"], simulated.arrays["predicted"])
