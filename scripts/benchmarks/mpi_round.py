"""One round of 110 values between 2 ranks, against DISROPT and a bare mpi4py loop."""

import json
import sys

import networkx as nx
import numpy as np

from benchmarks.command import timed
from benchmarks.common import OneSlot, best_seconds, require_agreement
from distkkf.experiment.setup import OwnData
from distkkf.runtime.mpi.launcher import find_mpirun

VALUES, SLOW_ROUNDS = 110, 150


def two_agents(rounds):
    targets = [f"t{number}" for number in range(VALUES // 2)]
    graph = nx.Graph([("a", "b"), *(("b", target) for target in targets)])
    nx.set_edge_attributes(graph, 1.0, "latency_ms")
    paths = [f"{source}->{target}" for source in "ab" for target in targets]
    delays_ms = np.random.default_rng(1).uniform(1, 3, (2, VALUES))
    return OneSlot({"consensus.rounds": rounds}, OwnData(graph, delays_ms, paths))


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


def disropt_averaging(vector, rank, rounds):
    from disropt.algorithms import Consensus

    consensus = Consensus(disropt_agent(rank), vector[:, None].copy())
    consensus.run(iterations=rounds)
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


def bare_mpi4py(vector, comm, rounds):
    estimate, theirs = vector.copy(), np.empty(VALUES)
    for _ in range(rounds):
        comm.Sendrecv(estimate, 1 - comm.rank, recvbuf=theirs, source=1 - comm.rank)
        estimate = (estimate + theirs) / 2
    return estimate


def on_each_rank(turns, rounds, peers):
    from mpi4py import MPI

    comm, slot = MPI.COMM_WORLD, two_agents(rounds)
    vector, contenders = slot.vectors[comm.rank], {}
    if "disropt" in peers:
        contenders["DISROPT, ADMM"] = lambda: disropt_admm(vector, comm.rank)
        contenders["DISROPT, plain averaging"] = lambda: disropt_averaging(
            vector, comm.rank, rounds
        )
    contenders["a bare mpi4py loop"] = lambda: bare_mpi4py(vector, comm, rounds)
    contenders["distkkf"] = lambda: distkkf(slot)
    seconds, answers = best_seconds(contenders, turns)
    if comm.rank == 0:
        for name in list(answers)[:-1]:
            require_agreement(f"distkkf and {name}", answers["distkkf"], answers[name], 1e-5)
        taken = dict.fromkeys(seconds, rounds) | {"DISROPT, ADMM": SLOW_ROUNDS}
        print(json.dumps({name: seconds[name] / taken[name] for name in reversed(seconds)}))


def measure(settings):
    program = [sys.executable, "-m", "mpi4py", "-m", __name__, json.dumps(settings)]
    printed = timed([str(find_mpirun()), "-n", "2", *program])["printed"]
    return json.loads(printed.splitlines()[-1])


if __name__ == "__main__":
    on_each_rank(**json.loads(sys.argv[1]))
