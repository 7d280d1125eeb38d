"""A seeded fault campaign: runs random scenarios, and checks invariants.

No run may deadlock, every byte must be delivered or dropped, and traffic must stop once the agents
are done. Except after refits, predictions must match those of campaign_oracle.py's independent
filter. 1,000 seeds take about 11 minutes of a core.

python scripts/campaign.py --seeds 500       seeds 0 to 499
python scripts/campaign.py --replay 417      one seed, with its settings
"""

import argparse
import re
import signal
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pprint import pprint

import networkx as nx
import numpy as np
from campaign_draws import SLOTS, TOLERANCE_MS, draw_all
from campaign_frames import frames_tapped
from campaign_oracle import distances_ms, tapped

import distkkf
from distkkf.experiment.run import Run
from distkkf.experiment.setup import OwnData
from distkkf.network.network import one_way_latencies_ms
from distkkf.transport.labels import ACKNOWLEDGEMENT, MEMBERSHIP

HANG_AFTER_S = 300
QUIET_AFTER_MS = 30_000.0
# Before a run: a rival that needs an inverse, or a fit to a few paths that are mostly gaps.
RIGHTLY_REFUSED = "singular|training slots with a measurement"
AGREED, DOWN = 0, 3


def talks_on(result, ledger):
    """Whether agents that are done go on to exchange messages until near the slot's end.

    They may still repeat what is not acknowledged, and call on an absent agent until its timeout.
    So only slots count that leave much more time than that takes. Over many lossy hops a repeat or
    a ping can go unanswered for longer still. So its time runs from when an answer has arrived,
    and every frame to that peer is acknowledged.
    """
    messages, deadline_ms = result.arrays["messages"], result.scenario.deadline_ms
    arrived = messages[~np.isnan(messages["arrived_ms"])]
    for slot, agree_ms in zip(result.slots["slot"], result.slots["agree_ms"], strict=True):
        later = arrived[(arrived["slot"] == slot) & (arrived["sent_ms"] > agree_ms)]
        answers = later[later["purpose"] == ACKNOWLEDGEMENT]
        for message in later[later["sent_ms"] > agree_ms + QUIET_AFTER_MS]:
            since_ms = agree_ms
            is_answer = message["purpose"] == ACKNOWLEDGEMENT
            if is_answer or message["attempt"] > 1 or message["purpose"] == MEMBERSHIP:
                waiting = message["target" if is_answer else "source"]
                answering = message["source" if is_answer else "target"]
                theirs = (answers["source"] == answering) & (answers["target"] == waiting)
                answered_ms = answers["arrived_ms"][theirs].min(initial=np.inf)
                since_ms = max(answered_ms, ledger.settled_ms(slot, waiting, answering))
            if since_ms + QUIET_AFTER_MS < min(message["sent_ms"], deadline_ms):
                return True
    return False


def probes_met_the_faults(result, experiment, sound_ms, returned_ms):
    """Yield the invariants of the paths' delays, with routes that networkx finds."""
    scenario, network = result.scenario, experiment.network
    true_ms = result.arrays["truth"]
    right = [np.isnan(ms) or ms == true_ms[at] for at, ms in returned_ms.items()]
    yield "a probe returns its path's delay, or nothing", all(right)
    if scenario.links.churn:
        return
    pairs = [name.split("->") for name in network.path_names]
    for slot in range(experiment.first_slot, len(true_ms)):
        left = nx.DiGraph()
        left.add_nodes_from(network.graph)
        left.add_weighted_edges_from(one_way_latencies_ms(network.graph))
        for fault in scenario.faults:
            if fault.holds_in(slot) and (fault.link or fault.nodes):
                inside = set(fault.nodes or ())
                cut = [(a, b) for a, b in left.edges if (a in inside) != (b in inside)]
                left.remove_edges_from([fault.link, fault.link[::-1]] if fault.link else cut)
        lengths_ms = dict(nx.all_pairs_dijkstra_path_length(left))
        detour_ms = [lengths_ms[a].get(b, np.nan) for a, b in pairs] - network.propagation_ms
        holds = np.allclose(true_ms[slot], sound_ms[slot] + detour_ms, atol=1e-4, equal_nan=True)
        yield f"delays change by their detours in slot {slot}", holds


def bytes_add_up(result, slots):
    """Whether every copy that was sent, to each receiver, is counted as delivered or dropped."""
    links, messages = result.scenario.links, result.arrays["messages"]
    wire_bytes = np.array([links.wire_bytes(size) for size in messages["payload_bytes"].tolist()])
    ended_bytes = slots["delivered_bytes"] + slots["dropped_bytes"]
    sent_bytes = slots["wire_bytes"] + slots["training_bytes"]
    if wire_bytes.sum() != ended_bytes.sum():
        return False
    if links.medium == "wired":
        return (sent_bytes == ended_bytes).all()
    return (sent_bytes <= ended_bytes).all()


def invariants_of(graph, settings, delays_ms):
    """Run, and yield each invariant that the run's scheme must keep, and whether it did."""
    logged = {"output.message_slots": list(range(settings["slots"]))[-SLOTS:]}
    job = Run(distkkf.load_scenario(None, settings | logged), own=OwnData(graph, delays_ms))
    with tapped() as (probed, ended, returned_ms), frames_tapped() as ledger:
        result = job.execute()
    scenario, summary, experiment = result.scenario, result.summary, job.experiment
    links, consensus, name = scenario.links, scenario.consensus, scenario.scheme.name
    lanes = experiment.links.lanes
    has_queues = any(lane.queue_bytes for lane in lanes)
    first, failure = experiment.training_slots, summary["failure"] or ""
    kind = summary["failure_kind"]
    slots = {key: column[first:] for key, column in result.slots.items()}
    status, predicted_ms = (result.arrays[key][first:] for key in ("status", "predicted"))
    running, unflagged = status != DOWN, status == AGREED
    healthy = np.array([not any(f.holds_in(t) for f in scenario.faults) for t in slots["slot"]])
    on_datagrams = name == "epidemic" or consensus.delivery == "datagram"
    unanimous, overrun = unflagged.all(axis=1), slots["overrun"] == 1

    is_exact, has_sides = summary["promise"] == "exact", name == "agreed-sum" and not on_datagrams
    known = experiment.model, experiment.training.probed_ms
    truth_ms = np.array(list(islice(experiment.trace(), experiment.slots)))
    if scenario.probing.meets_faults:
        yield from probes_met_the_faults(result, experiment, truth_ms, returned_ms)
        for (slot, path), value_ms in returned_ms.items():
            truth_ms[slot, path] = value_ms
    rounding = {"resolution_ms" if name == "epidemic" else "step": summary["step"]}
    has_sides &= not scenario.agents_learn
    distances = distances_ms(*known, truth_ms, probed, ended, slots["slot"], has_sides, **rounding)
    padding = [(0, 0), (0, len(graph) - distances[0].shape[1])]
    matches, is_right = (np.pad(ms <= TOLERANCE_MS, padding) for ms in distances)

    # Agents that take too long even on sound links fail a run, as they should.
    is_rushed = links.slot_ms < 60_000 and (slots["agree_ms"] >= links.slot_ms).any()
    is_slow = any(lane.bandwidth_mbps < 10 for lane in lanes)
    is_hasty = consensus.retries and (links.compute_ms or has_queues or is_slow)
    has_cause = (
        not unflagged.any()
        or (kind == "none-exact" and not matches.any())
        or (is_rushed and re.search("still waiting|stopped short|lacked a", failure))
        or (is_hasty and re.search("given up with no fault|still waiting", failure))
    )
    yield f"it fails only for a cause of its own ({failure})", result.ok or has_cause
    yield "it neither deadlocks nor diverges", kind not in ("deadlock", "divergence")
    yield "a running agent predicts a number", np.isfinite(predicted_ms[running]).all()
    yield "an agent that is down predicts nothing", np.isnan(predicted_ms[~running]).all()
    yield "bytes sent are delivered or dropped", bytes_add_up(result, slots)
    logged = result.arrays["messages"]
    by_lane = np.bincount(logged["drop_lane"] + 1, minlength=len(lanes) + 1)[1:]
    counted = result.arrays["direction_drops_total"].ravel()
    yield "each direction's drops are those of the log", (counted == by_lane).all()
    yield "traffic stops once the agents are done", not talks_on(result, ledger)
    yield "an acknowledged frame is not sent again", not ledger.has_needless_repeats
    if result.summary["has_faults"] or scenario.consensus.acknowledge or on_datagrams:
        latest_ms = scenario.deadline_ms + links.clock_skew_ms
        yield "no answer is later than the deadline", not any(slots["agree_ms"] > latest_ms)
    if scenario.agents_learn:  # the oracle does not fit, so here the observer's word must do
        is_right = matches = running & ~(slots["side_deviation_ms"] > TOLERANCE_MS)[:, None]
    if not is_exact and not on_datagrams:
        is_right = matches = running

    lossy = links.churn or has_queues or scenario.scheme.deadline_ms or is_rushed
    if name == "epidemic":
        crashes = any(fault.kind == "crash" for fault in scenario.faults)
        if scenario.scheme.options["window_slots"] >= SLOTS and not crashes:
            yield "an unflagged agent matches the filter", matches[unflagged].all()
            if not (lossy or any(lane.loss or lane.packet_loss for lane in lanes)):
                yield "a slot with no fault is complete", unanimous[healthy].all()
        yield (
            "an agent is right for what it holds",
            not any(slots["side_deviation_ms"] > TOLERANCE_MS),
        )
    elif on_datagrams:
        yield "an unflagged agent matches the filter", matches[unflagged].all()
        if not (scenario.faults or lossy or consensus.rounds):
            yield "loss alone flags nothing", unflagged.all()
    else:
        yield "an agent is right for the probes of its side", is_right[running].all()
        never_parted = np.logical_and.accumulate(unanimous & healthy)
        if not (consensus.retries or links.churn):
            yield "agents that never parted match the filter", matches[never_parted].all()
            if not scenario.scheme.deadline_ms:
                yield (
                    "a slot with no fault is agreed, or overrun",
                    (unanimous | overrun)[healthy].all(),
                )
        if is_exact and "given up after it had its sum" not in str(summary["warnings"]):
            rows = (ms[ok] for ms, ok in zip(predicted_ms, unflagged, strict=True) if ok.any())
            spreads_ms = [np.ptp(row_ms, axis=0).max() for row_ms in rows]
            yield "unflagged agents predict alike", max(spreads_ms, default=0) <= 2 * TOLERANCE_MS


def try_seed(seed):
    def hang(*_):
        raise TimeoutError(f"no end after {HANG_AFTER_S} s")

    signal.signal(signal.SIGALRM, hang)
    signal.alarm(HANG_AFTER_S)
    try:
        invariants = invariants_of(*draw_all(seed))
        return [name for name, holds in invariants if not holds]
    except Exception as error:
        if isinstance(error, distkkf.InputError) and re.search(RIGHTLY_REFUSED, str(error)):
            return []
        return [f"the run ends without an error: {error!r}"]
    finally:
        signal.alarm(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, help="default: all cores")
    parser.add_argument("--replay", type=int, metavar="SEED")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    if arguments.replay is not None:
        seeds = [arguments.replay]
        graph, settings, _ = draw_all(arguments.replay)
        pprint({"links": list(graph.edges(data=True))} | settings, sort_dicts=False)
    failures = 0
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for seed, broken in zip(seeds, pool.map(try_seed, seeds), strict=True):
            failures += bool(broken)
            for invariant in broken:
                print(f"seed {seed} breaks: {invariant}", flush=True)
    print(f"{len(seeds)} seeds, {failures} broke an invariant")
    return 1 if failures else 0


if __name__ == "__main__":
    raise SystemExit(main())
