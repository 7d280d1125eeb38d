"""A run's outcome in a few sentences, for the terminal and the top of the report."""

from distkkf.estimation.training.measurements import FEWEST_SLOTS_TO_FIT
from distkkf.report.table import Table
from distkkf.results import quantities as q
from distkkf.results.declarations import Summary
from distkkf.results.run import RunRecord
from distkkf.scenario.schema import Scenario
from distkkf.support.text import counted, figure, listed, size

PREDICTORS = {
    "kriging": "one-slot kriging",
    "last_value": "last value",
    "typical": "typical delay",
    "ewma": "moving average",
    "wavelets5": "wavelets over 5 slots",
}
_TRIVIAL_PREDICTORS = ("last_value", "mean", "ewma")
_UNUSED_PACKETS = ("refused", "rejected", "stale")
_MEASURES = (q.NMSPE, q.MAE, q.MEDIAN_ERROR)

Line = tuple[str, str]  # a topic and a sentence


def verdict(result: RunRecord) -> list[Line]:
    """Return (topic, sentence) pairs, most important first."""
    summary = result.summary
    lines = [("Run", _what_ran(summary))]
    if q.PARTIAL.of(summary):
        ending = "stopped" if q.FAILURE_KIND.of(summary) else "interrupted"
        progress = f"{q.SLOTS.text(summary)} of {result.scenario.slots:,} slots"
        lines.append(("PARTIAL", f"{ending} after {progress}"))
    if not q.SCORED_SLOTS.of(summary):
        return lines
    lines.append(("Agreement", _agreement(summary)))
    if q.HAS_FAULTS.of(summary) or q.DEGRADED.of(summary):
        lines.append(("Faults", _faults(summary)))
    lines += _accuracy(result)
    if names := q.METRICS.of(summary):
        means = ", ".join(f"{name} {q.METRICS.member(name).text(summary)}" for name in names)
        lines.append(("Recorded", f"{means} (means over agents and slots)"))
    lines += _training(summary)
    lines += _consensus(result)
    lines.append(("Each slot", _messages(summary)))
    lines += _probes(summary)
    lines.append(("Time", _time(summary, result.scenario)))
    lines += _sockets(summary)
    lines += _ranks(summary)
    return lines


def error_table(result: RunRecord) -> Table | None:
    """Return each predictor's errors, if anything was scored."""
    summary = result.summary
    if q.CENTRALIZED_NMSPE.of(summary) is None:
        return None
    measures = [measure for measure in _MEASURES if measure.is_in(summary)]
    rows = []
    for name in q.NMSPE.of(summary):
        where = "by the agents" if name == "distributed" else "in one place"
        errors = [measure.member(name) for measure in measures]
        cells = [error.number(error.of(summary)) for error in errors]
        rows.append([PREDICTORS.get(name, name), where, *cells])
    headings = ["predictor", "computed", *(measure.heading for measure in measures)]
    return Table(headings, rows, text_columns=2)


def headline(summary: Summary) -> tuple[str, str]:
    """Return the tone, which is "good", "mixed" or "bad", and the outcome in a few words."""
    if failure := q.FAILURE.of(summary):
        return "bad", f"The run failed: {failure}"
    if q.PARTIAL.of(summary):
        return "mixed", "The run was interrupted, so these results are partial"
    if q.AVAILABILITY.of(summary) == 0:
        return "mixed", _with_error_ratio("The agents flagged every prediction", summary)
    if q.WITHIN_TOLERANCE.of(summary) is None:
        return "mixed", _with_error_ratio("The agents are not judged by a tolerance", summary, ":")
    if q.PROMISE.of(summary) == "eventual":
        return "mixed", "The agents matched the centralized filter in the last slot"
    if q.DEGRADED.of(summary):
        return "mixed", "The agents matched the reference wherever they did not flag a prediction"
    if _is_quantised(summary):
        return "good", "The agents matched the centralized filter on the values that they rounded"
    return "good", "The agents matched the centralized filter"


def _what_ran(summary: Summary) -> str:
    agents = counted(q.AGENTS.of(summary), "agent")
    paths = counted(q.PATHS.of(summary), "path")
    slots = counted(q.SCORED_SLOTS.of(summary), "slot")
    if q.TRAINING_SLOTS.of(summary):
        slots += f" after {q.TRAINING_SLOTS.text(summary)} of training"
    scheme = q.SCHEME.of(summary)
    if q.BACKEND.of(summary) == "simpy":
        backend = "SimPy"
    else:
        backend = f"{q.BACKEND.of(summary).upper()}, {counted(q.RANKS.of(summary), 'rank')}"
    return f"{agents}, {paths}, {slots}; {scheme}; {backend}; {q.WALL_TIME.text(summary)}"


def _is_quantised(summary: Summary) -> bool:
    """Whether the agents rounded the values that they sent."""
    return q.STEP.of(summary) is not None


def _agreement(summary: Summary) -> str:
    """How near the agents came to the reference, and whether that is near enough."""
    worst_ms = q.MAX_DEVIATION.of(summary)
    unflagged_ms = q.MAX_UNFLAGGED_DEVIATION.of(summary)
    is_judged = q.WITHIN_TOLERANCE.of(summary) is not None
    tolerance = f"tolerance {q.TOLERANCE.text(summary)}"
    distance = f"agents are up to {q.MAX_DEVIATION.text(summary)} from the reference"
    if failure := q.FAILURE.of(summary):
        text = f"FAILED: {failure}"
        if worst_ms:
            text += f"; {distance} ({tolerance})" if is_judged else f"; {distance}"
        return text
    if not is_judged:
        return _with_error_ratio(f"{distance} (not judged)", summary)
    if unflagged_ms is None:
        text = "no prediction is vouched for"
        if q.MAX_SIDE_DEVIATION.of(summary) is not None:
            within = q.MAX_SIDE_DEVIATION.text(summary)
            text += f"; each is within {within} of a filter on what it held"
        return _with_error_ratio(f"{text}; {distance}", summary)
    if q.PROMISE.of(summary) == "eventual":
        return f"OK in the last slot, as promised ({tolerance}); before it, {distance}"
    within = q.MAX_UNFLAGGED_DEVIATION.text(summary)
    if _is_quantised(summary):
        who = "every unflagged prediction" if q.DEGRADED.of(summary) else "every agent"
        reference = "a centralized filter on the same rounded values"
        text = f"OK: {who} is within {within} of {reference} ({tolerance})"
        return _with_error_ratio(text, summary)
    who = "every agent" if unflagged_ms == worst_ms else "every unflagged prediction"
    return f"OK: {who} is within {within} of the reference ({tolerance})"


def _with_error_ratio(text: str, summary: Summary, mark: str = ";") -> str:
    """Add the agents' error as a multiple of the centralized filter's, if both exist."""
    if q.NMSPE_RATIO.of(summary) is None:
        return text
    ratio = q.NMSPE_RATIO.text(summary)
    return f"{text}{mark} their error is {ratio} times the centralized filter's"


def _faults(summary: Summary) -> str:
    parts = [
        f"availability {q.AVAILABILITY.text(summary)}",
        f"{q.DROPPED.text(summary)} messages dropped",
    ]
    if q.DEGRADED.of(summary):
        worst = q.MAX_DEVIATION.text(summary)
        flagged = q.DEGRADED.text(summary)
        parts.append(f"{flagged} predictions flagged as degraded, up to {worst} off")
        if q.EXACT_SHARE.of(summary) is not None:
            parts.append(f"{q.EXACT_SHARE.text(summary)} of all predictions match the reference")
    return "; ".join(parts)


def _accuracy(result: RunRecord) -> list[Line]:
    summary = result.summary
    if q.CENTRALIZED_NMSPE.of(summary) is None:
        return [("NMSPE", "no unmeasured path has a true value, so nothing is scored")]
    probes = result.slots["measured"][q.TRAINING_SLOTS.of(summary) :].mean()
    measured = f"{figure(probes)} of {q.PATHS.text(summary)} paths are measured in a slot"
    nmspe_ms2 = q.AGENTS_NMSPE.of(summary)
    if nmspe_ms2 is None:
        error = "the agents have no finite error on the others"
    else:
        error = f"the agents' RMS error on the others is {figure(nmspe_ms2**0.5)} ms"
    lines = [("Prediction", f"{measured}; {error}"), ("Intervals", _intervals(summary))]
    if q.FORECAST_NMSPE.is_in(summary):
        slots_ahead = result.scenario.output.forecast_slots
        lines.append(("Forecast", f"{slots_ahead} slots ahead: NMSPE {_forecast(summary)}"))
    if _needs_training(result):
        hint = 'a trivial predictor beats this untrained model; set model.fit = "auto"'
        lines.append(("Hint", hint))
    return lines


def _needs_training(result: RunRecord) -> bool:
    """Whether a model that could be fitted was not, and loses to a trivial predictor."""
    summary = result.summary
    model = result.scenario.model
    if model.fit != "none" or model.file or q.SLOTS.of(summary) < FEWEST_SLOTS_TO_FIT:
        return False
    nmspe = q.NMSPE.of(summary)
    trivial_ms2 = min(nmspe[name] for name in _TRIVIAL_PREDICTORS if name in nmspe)
    return trivial_ms2 < q.CENTRALIZED_NMSPE.of(summary)


def _forecast(summary: Summary) -> str:
    error = q.FORECAST_NMSPE.text(summary)
    if forecaster := q.FORECAST_BY.of(summary):
        return f"{error}, from {forecaster}'s trend"
    centralized = f"{q.CENTRALIZED_FORECAST_NMSPE.text(summary)} centralized"
    if q.FORECAST_NMSPE.of(summary) is None:
        return f"none from the agents; {centralized}"
    return f"{error} by the agents; {centralized}"


def _training(summary: Summary) -> list[Line]:
    parts = []
    if q.MODEL_BYTES.of(summary):
        cost = q.MODEL_BYTES.text(summary)
        parts.append(f"by a centre, for free; sending its model would take {cost}")
    if q.TRAINING_BYTES.of(summary):
        fits = counted(len(q.FIT_SLOTS.of(summary) or ()), "fit")
        cost = q.TRAINING_BYTES.text(summary)
        parts.append(f"{fits} by the agents, for {cost} beside the slots' messages")
    return [("Training", "; ".join(parts))] if parts else []


def _intervals(summary: Summary) -> str:
    gaussian = q.COVERAGE_95.text(summary)
    if not q.CALIBRATED_95.is_in(summary):
        return f"the centralized reference's 95 % intervals hold {gaussian} of the true delays"
    return (
        f"the centralized filter's calibrated 50 % and 95 % intervals hold "
        f"{q.CALIBRATED_50.text(summary)} and {q.CALIBRATED_95.text(summary)} of the true delays; "
        f"1.96 of its standard deviations hold {gaussian}"
    )


def _consensus(result: RunRecord) -> list[Line]:
    """What the protocol was tuned to, and how quickly it should then converge on this graph."""
    summary = result.summary
    if not q.PROTOCOL.of(summary):  # any parameters are then a scheme's own options
        return []
    parts = []
    least, greatest = q.PARAMETERS.member("rho_least"), q.PARAMETERS.member("rho_greatest")
    if least.of(summary) is not None:
        span = f"{least.text(summary)} to {greatest.text(summary)}"
        parts.append(f"ρ = {q.RHO.text(summary)} on average ({span} by link)")
    elif q.RHO.of(summary) is not None:
        parts.append(f"ρ = {q.RHO.text(summary)}")
    if q.RELAXATION.of(summary) is not None:
        parts.append(f"α = {q.RELAXATION.text(summary)}")
    if q.RATE.of(summary) is not None:
        kind = "synchronous round" if result.scenario.consensus.asynchronous else "round"
        parts.append(f"predicted rate {q.RATE.text(summary)} a {kind}")
    if not parts:
        return []
    text = ", ".join(parts)
    if q.ALGEBRAIC_CONNECTIVITY.of(summary) is not None:
        text += f"; algebraic connectivity {q.ALGEBRAIC_CONNECTIVITY.text(summary)}"
    return [("Consensus", text)]


def _messages(summary: Summary) -> str:
    """What the agents send in a mean slot."""
    parts = []
    if q.MEAN_ROUNDS.of(summary) is not None:
        parts.append(f"{q.MEAN_ROUNDS.text(summary)} rounds")
    parts.append(f"{q.MESSAGES_PER_SLOT.text(summary)} messages")
    parts.append(f"{q.PAYLOAD_BYTES_PER_SLOT.text(summary)} of payload")
    parts.append(f"{q.WIRE_BYTES_PER_SLOT.text(summary)} on the wire")
    return ", ".join(parts)


def _probes(summary: Summary) -> list[Line]:
    """What the probes add to the messages, against probing every path and sending none."""
    probe_bytes = q.PROBE_BYTES.of(summary)
    if not probe_bytes:
        return []
    total_bytes = (probe_bytes + q.WIRE_BYTES.of(summary)) / q.SCORED_SLOTS.of(summary)
    text = (
        f"{q.PROBE_BYTES_PER_SLOT.text(summary)} a slot, so {size(total_bytes)} with the messages; "
        f"probing every path would take {q.EVERY_PATH_PROBE_BYTES.text(summary)}"
    )
    if q.EVERY_PATH_PROBE_BYTES.of(summary) < total_bytes:
        text += ", which is less"
    return [("Probes", text)]


def _time(summary: Summary, scenario: Scenario) -> str:
    clock = "simulated" if q.BACKEND.of(summary) == "simpy" else "wall-clock"
    text = (
        f"{q.MEAN_TIME_TO_AGREE.text(summary)} to agree on average, "
        f"{q.MAX_TIME_TO_AGREE.text(summary)} at most ({clock})"
    )
    if overruns := q.OVERRUNS.of(summary):
        text += f"; {counted(overruns, 'slot')} OVERRAN {scenario.deadline_key}"
    return text


def _sockets(summary: Summary) -> list[Line]:
    udp = q.UDP.of(summary)
    if not udp:
        return []
    addresses = listed(dict.fromkeys(udp["addresses"]))
    parts = [
        f"{counted(udp['packets'], 'packet')} and {size(udp['bytes'])} in all, on {addresses}",
        f"{counted(q.DROPPED.of(summary), 'message')} did not arrive",
    ]
    for fate in _UNUSED_PACKETS:
        if udp[fate]:
            parts.append(f"{counted(udp[fate], 'packet')} {fate}")
    if udp["unreached"]:
        sender, receiver = udp["unreached"][0]
        parts.append(f"NOTHING from {sender} reached {receiver}: is there a firewall?")
    return [("UDP", "; ".join(parts))]


def _ranks(summary: Summary) -> list[Line]:
    ranks = q.BY_RANK.of(summary)
    if not ranks:
        return []
    waiting_s = sum(rank["waiting_s"] for rank in ranks)
    working_s = sum(rank["computing_s"] + rank["observing_s"] for rank in ranks)
    names = q.HOSTS.of(summary)
    hosts = f"{counted(len(names), 'host')} ({listed(names)})"
    waited = f"ranks waited for {waiting_s / (waiting_s + working_s):.0%} of their time"
    return [("MPI", f"{q.MPI_LIBRARY.of(summary)}, on {hosts}; {waited}")]
