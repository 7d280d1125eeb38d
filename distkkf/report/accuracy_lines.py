"""How good a run's predictions are, in sentences and a table."""

from distkkf.estimation.training.measurements import FEWEST_SLOTS_TO_FIT
from distkkf.report.table import Line, Table
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.declarations import Summary
from distkkf.results.run import RunRecord
from distkkf.support.text import counted, figure

_PREDICTORS = {
    "kriging": "one-slot kriging",
    "last_value": "last value",
    "typical": "typical {value}",
    "ewma": "moving average",
    "wavelets5": "wavelets over 5 slots",
}
_TRIVIAL_PREDICTORS = ("last_value", "mean", "ewma")
_MEASURES = (q.NMSPE, q.MAE, q.MEDIAN_ERROR)


def predictor_name(name: str, terms: Terms) -> str:
    return _PREDICTORS[name].format(value=terms.value) if name in _PREDICTORS else name


def error_title(result: RunRecord) -> str:
    terms = Terms.of(result)
    return f"Errors on the {terms.row}s that were not {terms.probed}"


def accuracy_lines(result: RunRecord) -> list[Line]:
    terms = Terms.of(result)
    summary = result.summary
    if q.CENTRALIZED_NMSPE.of(summary) is None:
        return [("NMSPE", f"no unmeasured {terms.row} has a true value, so nothing is scored")]
    probes = result.slots["measured"][q.TRAINING_SLOTS.of(summary) :].mean()
    measured = f"{figure(probes)} of {q.PATHS.text(summary)} {terms.row}s are measured in a slot"
    nmspe_ms2 = q.AGENTS_NMSPE.of(summary)
    if nmspe_ms2 is None:
        error = "the agents have no finite error on the others"
    else:
        error = f"the agents' RMS error on the others is {terms.write(nmspe_ms2**0.5)}"
    lines = [("Prediction", f"{measured}; {error}"), ("Intervals", _intervals(summary, terms))]
    if q.FORECAST_NMSPE.is_in(summary):
        ahead = counted(result.scenario.output.forecast_slots or 0, "slot")
        lines.append(("Forecast", f"{ahead} ahead: NMSPE {_forecast(summary, terms)}"))
    if _needs_training(result):
        hint = 'a trivial predictor beats this untrained model; set model.fit = "auto"'
        lines.append(("Hint", hint))
    return lines


def error_table(result: RunRecord) -> Table | None:
    """Return each predictor's errors, if anything was scored."""
    summary = result.summary
    if q.CENTRALIZED_NMSPE.of(summary) is None:
        return None
    terms = Terms.of(result)
    measures = [terms.worded(measure) for measure in _MEASURES if measure.is_in(summary)]
    rows = []
    for name in q.NMSPE.of(summary):
        where = "by the agents" if name == "distributed" else "in one place"
        errors = [measure.member(name) for measure in measures]
        cells = [error.number(error.of(summary)) for error in errors]
        rows.append([predictor_name(name, terms), where, *cells])
    headings = ["predictor", "computed", *(measure.heading for measure in measures)]
    return Table(headings, rows, text_columns=2)


def _needs_training(result: RunRecord) -> bool:
    """Whether a model that could be fitted was not, and loses to a trivial predictor."""
    summary = result.summary
    model = result.scenario.model
    if not Terms.of(result).is_delays:  # then the model is the user's own
        return False
    if model.fit != "none" or model.file or q.SLOTS.of(summary) < FEWEST_SLOTS_TO_FIT:
        return False
    nmspe = q.NMSPE.of(summary)
    trivial_ms2 = min(nmspe[name] for name in _TRIVIAL_PREDICTORS if name in nmspe)
    return trivial_ms2 < q.CENTRALIZED_NMSPE.of(summary)


def _forecast(summary: Summary, terms: Terms) -> str:
    error = terms.worded(q.FORECAST_NMSPE).text(summary)
    if forecaster := q.FORECAST_BY.of(summary):
        return f"{error}, from {forecaster}'s trend"
    centralized = f"{terms.worded(q.CENTRALIZED_FORECAST_NMSPE).text(summary)} centralized"
    if q.FORECAST_NMSPE.of(summary) is None:
        return f"none from the agents; {centralized}"
    return f"{error} by the agents; {centralized}"


def _intervals(summary: Summary, terms: Terms) -> str:
    gaussian = q.COVERAGE_95.text(summary)
    if not q.CALIBRATED_95.is_in(summary):
        held = f"{gaussian} of the true {terms.value}s"
        return f"the centralized reference's 95 % intervals hold {held}"
    return (
        f"the centralized filter's calibrated 50 % and 95 % intervals hold "
        f"{q.CALIBRATED_50.text(summary)} and {q.CALIBRATED_95.text(summary)} of the true "
        f"{terms.value}s; "
        f"1.96 of its standard deviations hold {gaussian}"
    )
