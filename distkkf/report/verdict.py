"""A run's outcome in a few sentences, for the terminal and the top of the report."""

from typing import Any

from distkkf.estimation.training.measurements import FEWEST_SLOTS_TO_FIT
from distkkf.report.table import Table
from distkkf.results.run import RunRecord, failure_of
from distkkf.scenario.schema import Scenario
from distkkf.text import counted, figure, listed, size

PREDICTORS = {
    "kriging": "one-slot kriging",
    "last_value": "last value",
    "typical": "typical delay",
    "ewma": "moving average",
    "wavelets5": "wavelets over 5 slots",
}
_TRIVIAL_PREDICTORS = ("last_value", "mean", "ewma")
_UNUSED_PACKETS = ("refused", "rejected", "stale")
_MEASURES = {"nmspe": "NMSPE (ms²)", "mae": "MAE (ms)", "median_error": "median (ms)"}

Line = tuple[str, str]  # a topic and a sentence


def verdict(result: RunRecord) -> list[Line]:
    """Return (topic, sentence) pairs, most important first."""
    summary = result.summary
    slots_run = summary["slots"] - summary["training_slots"]
    lines = [("Run", _what_ran(result, slots_run))]
    if summary["partial"]:
        ending = "stopped" if summary.get("failure") else "interrupted"
        progress = f"{summary['slots']:,} of {result.scenario.slots:,} slots"
        lines.append(("PARTIAL", f"{ending} after {progress}"))
    if not slots_run:
        return lines
    lines.append(("Agreement", _agreement(summary)))
    if summary["has_faults"] or summary["degraded"]:
        lines.append(("Faults", _faults(summary)))
    lines += _accuracy(result)
    if metrics := summary.get("metrics"):
        means = ", ".join(f"{name} {figure(mean)}" for name, mean in metrics.items())
        lines.append(("Recorded", f"{means} (means over agents and slots)"))
    lines += _training(summary)
    lines.append(("Each slot", _messages(summary, slots_run)))
    lines += _probes(summary, slots_run, result.scenario)
    lines.append(("Time", _time(summary, result.scenario)))
    lines += _sockets(summary)
    lines += _ranks(summary)
    return lines


def error_table(result: RunRecord) -> Table | None:
    """Return each predictor's errors, if anything was scored."""
    summary = result.summary
    if summary["nmspe"].get("centralized") is None:
        return None
    measures = [key for key in _MEASURES if key in summary]  # an old result has only the NMSPE
    rows = []
    for name in summary["nmspe"]:
        where = "by the agents" if name == "distributed" else "in one place"
        errors = [figure(summary[key][name]) for key in measures]
        rows.append([PREDICTORS.get(name, name), where, *errors])
    headings = ["predictor", "computed", *(_MEASURES[key] for key in measures)]
    return Table(headings, rows, text_columns=2)


def headline(summary: dict[str, Any]) -> tuple[str, str]:
    """Return the tone, which is "good", "mixed" or "bad", and the outcome in a few words."""
    if failure := failure_of(summary):
        return "bad", f"The run failed: {failure}"
    if summary["partial"]:
        return "mixed", "The run was interrupted, so these results are partial"
    if summary["availability"] == 0:
        return "mixed", _with_error_ratio("The agents flagged every prediction", summary)
    if summary["within_tolerance"] is None:
        return "mixed", _with_error_ratio("The agents are not judged by a tolerance", summary, ":")
    if summary.get("promise") == "eventual":
        return "mixed", "The agents matched the centralized filter in the last slot"
    if summary["degraded"]:
        return "mixed", "The agents matched the reference wherever they did not flag a prediction"
    if _is_quantised(summary):
        return "good", "The agents matched the centralized filter on the values that they rounded"
    return "good", "The agents matched the centralized filter"


def _what_ran(result: RunRecord, slots_run: int) -> str:
    summary = result.summary
    consensus = result.scenario.consensus
    agents = counted(summary["agents"], "agent")
    paths = counted(summary["paths"], "path")
    slots = counted(slots_run, "slot")
    if summary["training_slots"]:
        slots += f" after {summary['training_slots']:,} of training"
    scheme = summary.get("scheme")
    if not scheme:  # an old result does not name it
        scheme = f"{consensus.protocol} on {consensus.payload} in {consensus.encoding}"
    if summary["backend"] == "simpy":
        backend = "SimPy"
    else:
        backend = f"{summary['backend'].upper()}, {counted(summary['ranks'], 'rank')}"
    return f"{agents}, {paths}, {slots}; {scheme}; {backend}; {summary['wall_s']:,.1f} s"


def _is_quantised(summary: dict[str, Any]) -> bool:
    """Whether the agents rounded the values that they sent."""
    return summary.get("step") is not None


def _agreement(summary: dict[str, Any]) -> str:
    """How near the agents came to the reference, and whether that is near enough."""
    worst_ms = summary["max_deviation_ms"]
    unflagged_ms = summary["max_unflagged_deviation_ms"]
    is_judged = summary["within_tolerance"] is not None
    tolerance = f"tolerance {summary['tolerance_ms']:g} ms"
    distance = f"agents are up to {figure(worst_ms)} ms from the reference"
    if failure := failure_of(summary):
        text = f"FAILED: {failure}"
        if worst_ms:
            text += f"; {distance} ({tolerance})" if is_judged else f"; {distance}"
        return text
    if not is_judged:
        return _with_error_ratio(f"{distance} (not judged)", summary)
    if unflagged_ms is None:
        text = "no prediction is vouched for"
        partition_ms = summary["max_side_deviation_ms"]
        if partition_ms is not None:
            text += f"; each is within {partition_ms:.2g} ms of a filter on what it held"
        return _with_error_ratio(f"{text}; {distance}", summary)
    if summary.get("promise") == "eventual":
        return f"OK in the last slot, as promised ({tolerance}); before it, {distance}"
    if _is_quantised(summary):
        who = "every unflagged prediction" if summary["degraded"] else "every agent"
        reference = "a centralized filter on the same rounded values"
        text = f"OK: {who} is within {unflagged_ms:.2g} ms of {reference} ({tolerance})"
        return _with_error_ratio(text, summary)
    who = "every agent" if unflagged_ms == worst_ms else "every unflagged prediction"
    return f"OK: {who} is within {unflagged_ms:.2g} ms of the reference ({tolerance})"


def _with_error_ratio(text: str, summary: dict[str, Any], mark: str = ";") -> str:
    """Add the agents' error as a multiple of the centralized filter's, if both exist."""
    agents_ms2 = summary["nmspe"].get("distributed")
    central_ms2 = summary["nmspe"].get("centralized")
    if agents_ms2 is None or not central_ms2:
        return text
    ratio = agents_ms2 / central_ms2
    return f"{text}{mark} their error is {ratio:,.4g} times the centralized filter's"


def _faults(summary: dict[str, Any]) -> str:
    dropped = summary["traffic"]["dropped"]
    text = f"availability {summary['availability']:.2%}; {dropped:,} messages dropped"
    if summary["degraded"]:
        worst = figure(summary["max_deviation_ms"])
        text += f"; {summary['degraded']:,} predictions flagged as degraded, up to {worst} ms off"
        if summary.get("exact_share") is not None:
            text += f"; {summary['exact_share']:.2%} of all predictions match the reference"
    return text


def _accuracy(result: RunRecord) -> list[Line]:
    summary = result.summary
    nmspe = summary["nmspe"]
    if nmspe["centralized"] is None:
        return [("NMSPE", "no unmeasured path has a true value, so nothing is scored")]
    probes = result.slots["measured"][summary["training_slots"] :].mean()
    measured = f"{figure(probes)} of {summary['paths']:,} paths are measured in a slot"
    if nmspe["distributed"] is None:
        error = "the agents have no finite error on the others"
    else:
        error = f"the agents' RMS error on the others is {figure(nmspe['distributed'] ** 0.5)} ms"
    lines = [("Prediction", f"{measured}; {error}"), ("Intervals", _intervals(summary))]
    if "forecast_nmspe" in summary:
        lines.append(("Forecast", _forecast(summary, result.scenario.output.forecast_slots)))
    if _needs_training(result):
        hint = 'a trivial predictor beats this untrained model; set model.fit = "auto"'
        lines.append(("Hint", hint))
    return lines


def _needs_training(result: RunRecord) -> bool:
    """Whether a model that could be fitted was not, and loses to a trivial predictor."""
    model = result.scenario.model
    if model.fit != "none" or model.file or result.summary["slots"] < FEWEST_SLOTS_TO_FIT:
        return False
    nmspe = result.summary["nmspe"]
    trivial_ms2 = min(nmspe[name] for name in _TRIVIAL_PREDICTORS if name in nmspe)
    return trivial_ms2 < nmspe["centralized"]


def _forecast(summary: dict[str, Any], slots_ahead: int | None) -> str:
    error_ms2 = summary["forecast_nmspe"]
    if "forecast_nmspe_centralized" not in summary:  # an old result has only one figure
        whose = "one agent's" if summary["protocol"] else "the centralized filter's"
        return f"{slots_ahead} slots ahead: NMSPE {figure(error_ms2)} ms², from {whose} trend"
    central_ms2 = summary["forecast_nmspe_centralized"]
    own = "none from the agents" if error_ms2 is None else f"{figure(error_ms2)} ms² by the agents"
    return f"{slots_ahead} slots ahead: NMSPE {own}; {figure(central_ms2)} ms² centralized"


def _training(summary: dict[str, Any]) -> list[Line]:
    parts = []
    if model_bytes := summary.get("model_bytes"):
        parts.append(f"by a centre, for free; sending its model would take {size(model_bytes)}")
    if training_bytes := summary["traffic"].get("training_bytes"):
        fits = counted(len(summary["fit_slots"]), "fit")
        parts.append(f"{fits} by the agents, for {size(training_bytes)} beside the slots' messages")
    return [("Training", "; ".join(parts))] if parts else []


def _intervals(summary: dict[str, Any]) -> str:
    gaussian = f"{summary['coverage_95']:.1%}"
    if "calibrated_95" not in summary:
        return f"the centralized reference's 95 % intervals hold {gaussian} of the true delays"
    return (
        f"the centralized filter's calibrated 50 % and 95 % intervals hold "
        f"{summary['calibrated_50']:.1%} and {summary['calibrated_95']:.1%} of the true delays; "
        f"1.96 of its standard deviations hold {gaussian}"
    )


def _messages(summary: dict[str, Any], slots: int) -> str:
    """What the agents send in a mean slot."""
    traffic = summary["traffic"]
    parts = []
    if summary["rounds_mean"] is not None:
        parts.append(f"{figure(summary['rounds_mean'])} rounds")
    parts.append(f"{figure(traffic['messages'] / slots)} messages")
    parts.append(f"{size(traffic['payload_bytes'] / slots)} of payload")
    parts.append(f"{size(traffic['wire_bytes'] / slots)} on the wire")
    return ", ".join(parts)


def _probes(summary: dict[str, Any], slots: int, scenario: Scenario) -> list[Line]:
    """What the probes add to the messages, against probing every path and sending none."""
    traffic = summary["traffic"]
    if not traffic.get("probe_bytes"):  # an old result does not count them
        return []
    total_bytes = (traffic["probe_bytes"] + traffic["wire_bytes"]) / slots
    every_path_bytes = summary["paths"] * scenario.probing.bytes
    text = (
        f"{size(traffic['probe_bytes'] / slots)} a slot, so {size(total_bytes)} with the messages; "
        f"probing every path would take {size(every_path_bytes)}"
    )
    if every_path_bytes < total_bytes:
        text += ", which is less"
    return [("Probes", text)]


def _time(summary: dict[str, Any], scenario: Scenario) -> str:
    clock = "simulated" if summary["backend"] == "simpy" else "wall-clock"
    text = (
        f"{figure(summary['agree_ms_mean'])} ms to agree on average, "
        f"{figure(summary['agree_ms_max'])} ms at most ({clock})"
    )
    if summary["overruns"]:
        text += f"; {counted(summary['overruns'], 'slot')} OVERRAN {scenario.deadline_key}"
    return text


def _sockets(summary: dict[str, Any]) -> list[Line]:
    udp = summary.get("udp")
    if not udp:
        return []
    addresses = listed(dict.fromkeys(udp["addresses"]))
    parts = [
        f"{counted(udp['packets'], 'packet')} and {size(udp['bytes'])} in all, on {addresses}",
        f"{counted(summary['traffic']['dropped'], 'message')} did not arrive",
    ]
    for fate in _UNUSED_PACKETS:
        if udp[fate]:
            parts.append(f"{counted(udp[fate], 'packet')} {fate}")
    if udp["unreached"]:
        sender, receiver = udp["unreached"][0]
        parts.append(f"NOTHING from {sender} reached {receiver}: is there a firewall?")
    return [("UDP", "; ".join(parts))]


def _ranks(summary: dict[str, Any]) -> list[Line]:
    ranks = summary.get("by_rank")
    if not ranks:
        return []
    waiting_s = sum(rank["waiting_s"] for rank in ranks)
    working_s = sum(rank["computing_s"] + rank["observing_s"] for rank in ranks)
    hosts = f"{counted(len(summary['hosts']), 'host')} ({listed(summary['hosts'])})"
    waited = f"ranks waited for {waiting_s / (waiting_s + working_s):.0%} of their time"
    return [("MPI", f"{summary['mpi_library']}, on {hosts}; {waited}")]
