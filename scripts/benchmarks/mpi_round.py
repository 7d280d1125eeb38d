"""One round of 110 values between 2 ranks, against DISROPT and a bare mpi4py loop."""

import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np

from benchmarks.common import OneSlot, best_seconds, require_agreement, show
from distkkf.experiment.setup import OwnData
from distkkf.runtime.mpi.launcher import find_mpirun

VALUES, ROUNDS, SLOW_ROUNDS, REPEATS = 110, 3000, 150, 5


def two_agents():
    targets = [f"t{number}" for number in range(VALUES // 2)]
    graph = nx.Graph([("a", "b"), *(("b", target) for target in targets)])
    nx.set_edge_attributes(graph, 1.0, "latency_ms")
    paths = [f"{source}->{target}" for source in "ab" for target in targets]
    delays_ms = np.random.default_rng(1).uniform(1, 3, (2, VALUES))
    return OneSlot({"consensus.rounds": ROUNDS}, OwnData(graph, delays_ms, paths))


def distkkf(slot):
    from distkkf.runtime.interrupt import StopRequest
    from distkkf.runtime.mpi.driver import MpiDriver, host_agents
    from distkkf.runtime.mpi.job import join
    from distkkf.runtime.mpi.team import Team

    with join(host_agents) as world:
        if world:
            return slot.sums(
                MpiDriver(Team(world), slot.deployment, StopRequest()).run_slot(0, slot.delays_ms)
            )
    return None


def disropt_agent(rank):
    from disropt.agents import Agent

    peers = [1 - rank]
    return Agent(in_neighbors=peers, out_neighbors=peers, in_weights=[0.5, 0.5])


def disropt_averaging(vector, rank):
    from disropt.algorithms import Consensus

    consensus = Consensus(disropt_agent(rank), vector[:, None].copy())
    consensus.run(iterations=ROUNDS)
    return consensus.get_result().ravel()


def disropt_admm(vector, rank):
    from disropt.algorithms import ADMM
    from disropt.functions import QuadraticForm, Variable
    from disropt.problems import Problem

    agent, zeros = disropt_agent(rank), np.zeros((VALUES, 1))
    agent.set_problem(
        Problem(QuadraticForm(Variable(VALUES), np.eye(VALUES), -2 * vector[:, None]))
    )
    admm = ADMM(agent, {0: zeros.copy(), 1: zeros.copy()}, zeros)
    admm.run(iterations=SLOW_ROUNDS, penalty=1.0)
    return admm.get_result()[0].ravel()


def bare_mpi4py(vector, comm):
    estimate, theirs = vector.copy(), np.empty(VALUES)
    for _ in range(ROUNDS):
        comm.Sendrecv(estimate, 1 - comm.rank, recvbuf=theirs, source=1 - comm.rank)
        estimate = (estimate + theirs) / 2
    return estimate


def on_each_rank():
    from mpi4py import MPI

    comm, slot = MPI.COMM_WORLD, two_agents()
    vector = slot.vectors[comm.rank]
    seconds, answers = best_seconds(
        {
            "DISROPT, ADMM": lambda: disropt_admm(vector, comm.rank),
            "DISROPT, averaging": lambda: disropt_averaging(vector, comm.rank),
            "bare mpi4py": lambda: bare_mpi4py(vector, comm),
            "distkkf": lambda: distkkf(slot),
        },
        REPEATS,
    )
    if comm.rank == 0:
        for name in list(answers)[:-1]:
            require_agreement(f"distkkf and {name}", answers["distkkf"], answers[name], 1e-5)
        rounds = dict.fromkeys(seconds, ROUNDS) | {"DISROPT, ADMM": SLOW_ROUNDS}
        show({name: 1e6 * time / rounds[name] for name, time in seconds.items()}, "µs", "distkkf")


def main():
    command = [find_mpirun(), "-n", "2", sys.executable, "-m", "mpi4py", "-m", __spec__.name]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=600)


if __name__ == "__main__":
    on_each_rank()
