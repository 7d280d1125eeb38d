"""What surrounds an MPI job: its launcher, its library and its hosts."""

import os
import subprocess
from unittest import mock

import numpy as np
import pytest
from mpi_hosts import PYTHONS, python_of, three_hosts
from running import TIME_LIMIT_S, command, environment, flags, mesh_delays, run_in, write_wide

import distkkf
from distkkf.cli import main
from distkkf.results.folder import Folder
from distkkf.runtime.mpi.launcher import Launch, launched

QUICK = flags({"slots": 3, "output.report": "false"})
STEP = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1"}
PMI = {"PMI_SIZE": "2", "PMI_RANK": "1"}


@pytest.fixture(params=PYTHONS)
def library(request):
    return request.param


@pytest.fixture
def python(library):
    return python_of(library)


def launch(python, *parts, cwd, launcher="mpirun"):
    """Start one rank for each part, which is the words of a command."""
    words = [word for part in parts for word in (":", "-n", "1", *map(str, part))][1:]
    return subprocess.run(
        ["timeout", str(TIME_LIMIT_S), python.with_name(launcher), *words],
        cwd=cwd,
        env=environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, Launch()),
        (PMI, Launch(1, 2)),
        ({"PMIX_RANK": "1"}, Launch(1, None)),
        (STEP, Launch(1, 2, by_slurm=True, is_inherited=True)),
        (STEP | {"SLURM_TASK_PID": "me"}, Launch(1, 2, by_slurm=True)),
        (STEP | PMI, Launch(1, 2, by_slurm=True)),
        (STEP | {"PMIX_RANK": "1"}, Launch(1, 2, by_slurm=True)),
        (STEP | PMI | {"SLURM_PTY_PORT": "9"}, Launch(1, 2, by_slurm=True, is_inherited=True)),
        (STEP | {"PMI_SIZE": "5", "PMI_RANK": "4", "MPI_LOCALNRANKS": "5"}, Launch(4, 5)),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "1", "OMPI_COMM_WORLD_RANK": "0"}, Launch()),
        (STEP | {"PMIX_RANK": "3", "PRTE_LAUNCHED": "1"}, Launch(3, None)),
    ],
)
def test_the_innermost_launcher_is_recognised(variables, expected, monkeypatch):
    own = {name: value.replace("me", str(os.getpid())) for name, value in variables.items()}
    monkeypatch.setattr(os, "environ", own)
    assert launched() == expected


@pytest.mark.parametrize("backend", [[], ["--backend", "simpy"]])
def test_a_shell_that_srun_started_can_simulate(backend, monkeypatch, tmp_path):
    for name, value in STEP.items():
        monkeypatch.setenv(name, value)
    assert main(["run", "--out", str(tmp_path), *QUICK, *backend]) == 0
    assert distkkf.load_result(tmp_path).summary["backend"] == "simpy"


def test_an_independent_task_gives_its_own_error(monkeypatch, capsys):
    for name, value in (STEP | PMI).items():
        monkeypatch.setenv(name, value)
    assert main(["run", "--backend", "simpy", "--set", "slots=-1"]) == 2
    assert "rank 1: " in capsys.readouterr().err


def test_two_runs_do_not_share_a_folder(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("distkkf.results.folder._WAIT_FOR_LOCK_S", 0.0)
    with Folder(tmp_path).lock():
        assert main(["run", "--out", str(tmp_path), "--overwrite", *QUICK]) == 2
    assert "another distkkf is writing here" in capsys.readouterr().err
    assert main(["run", "--out", str(tmp_path), *QUICK]) == 0


@pytest.mark.slow
def test_srun_with_no_pmi_is_told_the_cure(tmp_path):
    done = command("run", "--backend", "mpi", env=STEP | {"SLURM_PROCID": "0"}, cwd=tmp_path)
    assert done.returncode == 2
    assert "--mpi=pmi2 for MPICH or --mpi=pmix" in done.stderr


@pytest.mark.slow
def test_a_job_gives_the_simulated_result_and_says_where_it_ran(library, python, tmp_path):
    settings = flags({"slots": 5, "output.per_agent": "true", "links.slot_ms": 0.001})
    launcher = "prterun" if library == "Open MPI" else "mpiexec"
    line = [python, "-m", "distkkf", "run", "--out", "mpi", *settings]
    done = launch(python, line, line, cwd=tmp_path, launcher=launcher)
    assert done.returncode == 0, done.stderr
    result, simulated = distkkf.load_result(tmp_path / "mpi"), run_in(tmp_path / "simpy")
    np.testing.assert_allclose(result.arrays["predicted"], simulated.arrays["predicted"], atol=1e-9)
    summary, ranks = result.summary, result.summary["by_rank"]
    assert summary["traffic"] == simulated.summary["traffic"]
    assert summary["mpi_library"].startswith(library)
    assert summary["hosts"] == [ranks[1]["host"]] == [os.uname().nodename]
    assert sorted(ranks[0]["agents"] + ranks[1]["agents"]) == sorted(result.arrays["agents"])
    totals_s = [rank["computing_s"] + rank["observing_s"] + rank["waiting_s"] for rank in ranks]
    assert totals_s[0] == pytest.approx(totals_s[1])
    assert min(rank["computing_s"] for rank in ranks) > 0 == ranks[1]["observing_s"]
    assert (summary["overruns"], summary["synchronizations"]) == (0, 5)
    assert (tmp_path / "mpi" / "figures" / "ranks.pdf").exists()


@pytest.mark.slow
def test_tasks_with_their_own_arguments_are_refused_unless_they_simulate(python, tmp_path):
    lines = [
        [python, "-m", "distkkf", "run", "--set", f"seed={k}", "--out", k, *QUICK] for k in "12"
    ]
    done = launch(python, *lines, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("on rank 1, but the ranks of a job share one command") == 1
    assert not list(tmp_path.iterdir())
    done = launch(python, *([*line, "--backend", "simpy"] for line in lines), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [distkkf.load_result(tmp_path / k).scenario.seed for k in "12"] == [1, 2]


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        (["env", "MPI4PY_LIBMPI=/nonexistent.so"], [], "rank 1: MPI4PY_LIBMPI: mpi4py cannot load"),
        ([], ["--nonsense"], "unrecognized: --nonsense"),
    ],
)
@pytest.mark.slow
def test_an_error_before_the_ranks_meet_ends_the_job(before, after, cause, python, tmp_path):
    line = [python, "-m", "distkkf", "run", *QUICK]
    for _ in range(3):
        done = launch(python, line, [*before, *line, *after], cwd=tmp_path)
        # Now and then Open MPI's own launcher dies by a signal as it ends a job. A rank that did
        # would give a positive code.
        if done.returncode >= 0:
            break
    assert done.returncode == 2
    assert cause in done.stderr


def test_every_blas_is_limited_to_one_thread_before_numpy_loads(tmp_path):
    names = ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
    with mock.patch.dict(os.environ):
        for name in names:
            os.environ.pop(name, None)
        main(["run", str(tmp_path / "missing.toml")])
        assert [os.environ.get(name) for name in names] == ["1"] * 4


WORLDS = """
import os, signal, time
from mpi4py import MPI
from distkkf.runtime.mpi import world as mpi_world
from distkkf.runtime.mpi.world import FIRST_FREE_TAG as TAG, World

for _ in range(20):
    world = World()
    world.send(1 - world.rank, TAG, "never read")
    world.leave()
    assert world._comm == MPI.COMM_NULL  # MPICH has only 2,048

mpi_world._PIECE_BYTES = 1_000_003
world, large = World(), os.urandom(5_000_000)
large = world.broadcast(large)
world.send(1 - world.rank, TAG, large[::-1])
world.send(1 - world.rank, TAG, "after it")
assert (world.receive(TAG), world.receive(TAG)) == (large[::-1], "after it")

mpi_world._STALLED_AFTER_S, mpi_world._WAIT_FOR_PONG_S = 0.05, 0.05
if world.rank:
    while not os.path.exists("named"):
        time.sleep(0.01)
    world.send(0, TAG, None)
else:
    say = world._say_stalled
    world._say_stalled = lambda ranks, s: (say(ranks, s), ranks and open("named", "w").close())
    world.watched = [1]
    world.receive(TAG)
world.leave()
"""


@pytest.mark.slow
def test_worlds_are_freed_carry_any_size_and_name_a_stalled_rank(python, tmp_path):
    (tmp_path / "worlds.py").write_text(WORLDS)
    done = launch(python, *2 * [[python, "worlds.py"]], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert f" s for rank 1 on {os.uname().nodename}" in done.stderr


@pytest.mark.slow
def test_python_callers_are_warned_if_their_scenarios_differ(tmp_path):
    (tmp_path / "seeds.py").write_text("""
import distkkf
from mpi4py import MPI
scenario = distkkf.load_scenario(None, {"slots": 1, "seed": MPI.COMM_WORLD.rank})
distkkf.run(scenario, backend="mpi")
""")
    done = command(ranks=2, program=["seeds.py"], cwd=tmp_path)
    assert "seed is 0 on rank 0, and 1 on rank 1" in done.stderr


@pytest.mark.slow
def test_open_mpi_as_root_gets_advice_that_ranks_can_follow(tmp_path):
    if os.geteuid():
        pytest.skip("only root is refused")
    python, unset = python_of("Open MPI"), {"OMPI_ALLOW_RUN_AS_ROOT": ""}
    done = command("run", "--ranks", 2, python=python, env=unset, cwd=tmp_path)
    assert done.returncode == 2
    assert "OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1" in done.stderr


@pytest.mark.slow
def test_three_hosts_with_no_shared_folder_give_the_simulated_result(library, python, tmp_path):
    (job := tmp_path / "job").mkdir()
    delays = write_wide(job / "delays.csv", *mesh_delays(40, "abcdef"))
    settings = {"delays.file": delays, "slots": 40, "consensus.neighbours": "complete"}
    words = flags(settings | {"output.per_agent": "true", "output.report": "false"})
    with three_hosts(job, tmp_path / "enter") as hosts:
        line = f"{hosts.mpirun(library)} {python} -m distkkf run --out {job}/out {' '.join(words)}"
        done = hosts.run(line, job)
        assert done.returncode == 0, done.stdout + done.stderr
        crossed_bytes = hosts.bytes_sent()
    result, simulated = distkkf.load_result(job / "out"), run_in(tmp_path / "simpy", **settings)
    assert result.summary["hosts"] == ["host1", "host2", "host3"]
    np.testing.assert_allclose(result.arrays["predicted"], simulated.arrays["predicted"], atol=1e-9)
    assert result.summary["traffic"] == simulated.summary["traffic"]
    # An agent has four of its five neighbours on two other hosts. One copy serves each host.
    print(f"{crossed_bytes:,} bytes crossed, for {result.summary['traffic']['payload_bytes']:,}")
    assert crossed_bytes > 2 / 5 * result.summary["traffic"]["payload_bytes"]
