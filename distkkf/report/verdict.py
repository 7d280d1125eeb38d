"""A run's outcome in a few sentences, for the terminal and the report."""

from enum import Enum
from pathlib import Path

from distkkf.report.accuracy_lines import accuracy_lines
from distkkf.report.cost_lines import cost_lines
from distkkf.report.table import Line
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.convergence import Curves
from distkkf.results.declarations import Summary
from distkkf.results.run import RunRecord
from distkkf.support.text import counted


class Question(Enum):
    """What a verdict answers, in this order."""

    AGREEMENT = "Did the agents agree?"
    CONVERGENCE = "How did they converge?"
    COST = "What did it cost, and where?"
    ACCURACY = "How good are the predictions?"


def verdict(result: RunRecord, folder: Path = Path()) -> list[Line]:
    """Return all the sentences. `folder` is the result's, as a command should name it."""
    return what_ran(result) + [line for lines in answers(result, folder).values() for line in lines]


def what_ran(result: RunRecord) -> list[Line]:
    summary = result.summary
    lines = [("Run", _what_ran(summary, Terms.of(result)))]
    if q.PARTIAL.of(summary):
        ending = "stopped" if q.FAILURE_KIND.of(summary) else "interrupted"
        progress = f"{q.SLOTS.text(summary)} of {result.scenario.slots:,} slots"
        lines.append(("PARTIAL", f"{ending} after {progress}"))
    return lines


def answers(result: RunRecord, folder: Path) -> dict[Question, list[Line]]:
    summary = result.summary
    if not q.SCORED_SLOTS.of(summary):
        return {question: [] for question in Question}
    terms = Terms.of(result)
    agreement = [("Agreement", _agreement(summary, terms))]
    if q.HAS_FAULTS.of(summary) or q.DEGRADED.of(summary):
        agreement.append(("Faults", _faults(summary, terms)))
    convergence = _consensus(result) + _rounds(result, terms)
    if names := q.METRICS.of(summary):
        means = ", ".join(f"{name} {q.METRICS.member(name).text(summary)}" for name in names)
        convergence.append(("Recorded", f"{means} (means over agents and slots)"))
    return {
        Question.AGREEMENT: agreement,
        Question.CONVERGENCE: convergence,
        Question.COST: cost_lines(result, folder),
        Question.ACCURACY: accuracy_lines(result),
    }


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


def _what_ran(summary: Summary, terms: Terms) -> str:
    agents = counted(q.AGENTS.of(summary), "agent")
    paths = counted(q.PATHS.of(summary), terms.row)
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


def _agreement(summary: Summary, terms: Terms) -> str:
    """How near the agents came to the reference, and whether that is near enough."""
    worst_ms = q.MAX_DEVIATION.of(summary)
    unflagged_ms = q.MAX_UNFLAGGED_DEVIATION.of(summary)
    is_judged = q.WITHIN_TOLERANCE.of(summary) is not None
    tolerance = f"tolerance {terms.worded(q.TOLERANCE).text(summary)}"
    worst = terms.worded(q.MAX_DEVIATION).text(summary)
    distance = f"agents are up to {worst} from the reference"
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
            within = terms.worded(q.MAX_SIDE_DEVIATION).text(summary)
            text += f"; each is within {within} of a filter on what it held"
        return _with_error_ratio(f"{text}; {distance}", summary)
    if q.PROMISE.of(summary) == "eventual":
        return f"OK in the last slot, as promised ({tolerance}); before it, {distance}"
    within = terms.worded(q.MAX_UNFLAGGED_DEVIATION).text(summary)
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


def _faults(summary: Summary, terms: Terms) -> str:
    parts = [
        f"availability {q.AVAILABILITY.text(summary)}",
        f"{q.DROPPED.text(summary)} messages dropped",
    ]
    if q.DEGRADED.of(summary):
        worst = terms.worded(q.MAX_DEVIATION).text(summary)
        flagged = q.DEGRADED.text(summary)
        parts.append(f"{flagged} predictions flagged as degraded, up to {worst} off")
        if q.EXACT_SHARE.of(summary) is not None:
            parts.append(f"{q.EXACT_SHARE.text(summary)} of all predictions match the reference")
    return "; ".join(parts)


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


def _rounds(result: RunRecord, terms: Terms) -> list[Line]:
    """How the farthest agent came nearer in the traced slot."""
    curves = Curves.of_arrays(result.arrays)
    if curves is None or len(curves.rounds) < 2:
        return []
    first_ms, *_, last_ms = curves.deviation_ms.max(axis=0).tolist()
    who = "the farthest sampled agent" if curves.is_sample(result.slots) else "the farthest agent"
    text = (
        f"in slot {curves.slot}, {who} was {terms.write(first_ms)} from the reference after round "
        f"{curves.rounds[0]}, and {terms.write(last_ms)} after round {curves.rounds[-1]:,}"
    )
    return [("Convergence", text)]
