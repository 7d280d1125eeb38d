"""The jobs of the study `predict`. Each feeds a real trace to an Estimator, and returns JSON."""

import copy
import csv
import json
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import distkkf
from distkkf.inputs.load import load_network

STEP_MS, WITHIN_SLOTS = 2.0, 5
LARGE_CHANGE_MS, SLOTS_BEFORE, SLOTS_AFTER = 5, 2, 30


class Trace:
    def __init__(self, settings):
        self.routes, self.seed = settings.get("network.routes"), settings["seed"]
        inputs = load_network(None, self.routes, settings["delays.file"])
        self.network, self.delays_ms = inputs.network, inputs.delays_ms[: settings.get("slots")]
        self.paths = self.network.path_names

    def probed_ms(self, count):
        """Return slots × paths: the delay of `count` random paths in each slot, and else NaN."""
        ranks = np.random.default_rng(self.seed).random(self.delays_ms.shape).argsort(axis=1)
        return np.where(ranks < count, self.delays_ms, np.nan)

    def slot(self, row_ms):
        return {self.paths[path]: row_ms[path] for path in np.flatnonzero(~np.isnan(row_ms))}

    def fit(self, probed_ms):
        """Return an estimator that has read these slots, and its estimates of them."""
        estimator = distkkf.Estimator(distkkf.load_scenario(None, {"network.routes": self.routes}))
        lines = [
            f"{slot},{self.paths[path].replace('->', ',')},{probed_ms[slot, path]}\n"
            for slot, path in np.argwhere(~np.isnan(probed_ms))
        ]
        with TemporaryDirectory() as folder:
            file = Path(folder, "probes.csv")
            file.write_text("slot,source,target,delay_ms\n" + "".join(lines))
            return estimator, estimator.fit(file)


@contextmanager
def without_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of the traces' empty slots and wild values
        warnings.filterwarnings("ignore", "All-NaN slice")  # a label beside a gap is no step
        yield


@without_warnings()
def errors(settings):
    """Score the second half, with a fifth of the paths probed at random, and then as advised."""
    trace, scores = Trace(settings), {}
    count, last = round(len(trace.paths) / 5), len(trace.delays_ms)
    probed_ms, first = trace.probed_ms(count), max(last // 2, settings["fewest_training_slots"])
    fitted = trace.fit(probed_ms[:first])[0]
    for policy in "random", "advised":
        estimator, rows_ms, alarms = copy.copy(fitted), [], 0
        for slot in range(first, last):
            truth_ms = dict(zip(trace.paths, trace.delays_ms[slot], strict=True))
            is_advised = policy == "advised"
            probes = estimator.next_probes(count) if is_advised else trace.slot(probed_ms[slot])
            alarms += len(estimator.update({p: truth_ms[p] for p in probes}, slot).alarms)
            rows_ms += [
                (truth_ms[path], row.delay_ms, row.low_ms, row.high_ms)
                for path, row in estimator.estimates().items()
                if np.isnan(row.measured_ms) and not np.isnan(truth_ms[path])
            ]
        truths_ms, delays_ms, low_ms, high_ms = np.transpose(rows_ms)
        scores[policy] = {
            "error_ms2": np.mean((delays_ms - truths_ms) ** 2),
            "held": np.mean((low_ms <= truths_ms) & (truths_ms <= high_ms)),
            "alarms_a_slot": alarms / (last - first),
        }
    return json.dumps(scores)


@without_warnings()
def planted_steps(settings):
    """Return each link's number of paths, and how often each outcome followed a step on it.

    Each step starts in a random slot after training, on a copy of an estimator that has seen only
    the untouched slots before it. A link is named if an alarm names it alone, with the right sign.
    """
    trace, first = Trace(settings), settings["training_slots"]
    probed_ms, routing = trace.probed_ms(settings["probing.paths"]), trace.network.routing.toarray()
    shape = routing.shape[1], settings["steps_a_link"]
    random = np.random.default_rng([trace.seed, 1])
    starts = random.integers(first, len(probed_ms) - WITHIN_SLOTS, shape)
    estimator, outcomes = trace.fit(probed_ms[:first])[0], [Counter() for _ in starts]
    for slot in range(first, starts.max() + 1):
        for link in np.nonzero(starts == slot)[0]:
            trial, name = copy.copy(estimator), trace.network.link_names[link]
            stepped_ms = probed_ms[slot : slot + WITHIN_SLOTS] + STEP_MS * routing[:, link]
            alarms = [
                alarm
                for later, row_ms in enumerate(stepped_ms, slot)
                for alarm in trial.update(trace.slot(row_ms), later).alarms
            ]
            is_named = any(alarm.link == name and alarm.change_ms > 0 for alarm in alarms)
            outcomes[link]["named" if is_named else "other" if alarms else "none"] += 1
        estimator.update(trace.slot(probed_ms[slot]), slot)
    return json.dumps(list(zip(np.count_nonzero(routing, axis=0).tolist(), outcomes, strict=True)))


@without_warnings()
def labelled_changes(settings):
    """Count, for each series after training, the large changes and the alarms, and the matches."""
    trace, first = Trace(settings), settings["training_slots"]
    with settings["changes"].open() as file:
        labels = [(int(row["slot"]), row["path"]) for row in csv.DictReader(file)]
    probed_ms = trace.probed_ms(len(trace.paths) // settings["one_in"])
    raised, counts = trace.fit(probed_ms)[1].alarms, []

    def is_large(slot, series_ms):
        before_ms, after_ms = series_ms[slot - SLOTS_AFTER : slot], series_ms[slot:][:SLOTS_AFTER]
        return abs(np.nanmedian(after_ms) - np.nanmedian(before_ms)) >= LARGE_CHANGE_MS

    def is_near(alarm, change):
        return -SLOTS_BEFORE <= alarm - change <= SLOTS_AFTER

    for path, series_ms in zip(trace.paths, trace.delays_ms.T, strict=True):
        alarms = [alarm.time for alarm in raised if alarm.path == path and alarm.time > first]
        changes = [slot for slot, labelled in labels if labelled == path]
        large = [at for at in changes if first < at < len(series_ms) and is_large(at, series_ms)]
        counts.append(
            {
                "changes": len(large),
                "found": sum(any(is_near(alarm, at) for alarm in alarms) for at in large),
                "alarms": len(alarms),
                "near": sum(any(is_near(alarm, at) for at in changes) for alarm in alarms),
            }
        )
    return json.dumps(counts)
