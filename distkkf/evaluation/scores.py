"""Scores predictions against the truth: the agents', or those that are made in one place."""

from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from distkkf.estimation.filter.kalman import forecast_ms
from distkkf.estimation.filter.model import Model
from distkkf.evaluation.errors import Errors, scale_of
from distkkf.support.arrays import Floats, Mask

_Z_95 = 1.959964


class AgentScores(NamedTuple):
    """What the running agents are scored by in one slot."""

    squares_ms2: float  # the sum of squared errors, as a mean over them
    predictions_ms: Iterable[Floats]
    weight: float  # of each prediction
    trends: list[tuple[Model, Floats]]  # of each prediction; none if the scheme gives none


class Means:
    """Running means by name, pooled over all that was added."""

    def __init__(self) -> None:
        self._sums: dict[str, list[float]] = {}

    def add(self, name: str, total: SupportsFloat, count: SupportsFloat) -> float:
        """Add `count` values that sum to `total`, and return their own mean."""
        sums = self._sums.setdefault(name, [0.0, 0.0])
        sums[0] += float(total)
        sums[1] += float(count)
        return float(total) / float(count) if count else np.nan

    def add_squares(self, name: str, errors: Floats, weight: float = 1.0) -> None:
        """Add the squares of the errors that are not NaN."""
        known = errors[~np.isnan(errors)]
        self.add(name, weight * float(known @ known), weight * len(known))

    def means(self) -> dict[str, float]:
        return {name: total / n if n else np.nan for name, (total, n) in self._sums.items()}


class Scores:
    """The errors of some predictors, and the other scores that go with them."""

    def __init__(self, predictors: Iterable[str], slots_ahead: int, model: Model) -> None:
        self.scale_ms = scale_of(model)
        self.predictors = tuple(predictors)
        self.slots_ahead = slots_ahead
        self.restart()

    def restart(self) -> None:
        """Forget the scores so far, which are those of training slots."""
        self.others = Means()  # of intervals and forecasts
        self.metrics = Means()  # what the nodes recorded
        self._errors = {name: Errors(self.scale_ms) for name in self.predictors}
        self._forecasts: deque[Any] = deque()

    def measures(self) -> dict[str, dict[str, float]]:
        """Return each predictor's measures of error."""
        return {name: errors.measures() for name, errors in self._errors.items()}

    def score(
        self, by_name_ms: dict[str, Floats], delays_ms: Floats, measured: Mask
    ) -> dict[str, float]:
        """Return each predictor's mean squared error on the slot's unmeasured paths."""
        scored, counts = _scored(delays_ms, measured)
        true_ms = delays_ms[scored]
        row = {}
        for name, predicted_ms in by_name_ms.items():
            errors_ms = predicted_ms[scored] - true_ms
            row[f"nmspe_{name}"] = self._errors[name].add(float(errors_ms @ errors_ms), *counts)
            self._errors[name].add_sizes(errors_ms)
        return row

    def score_agents(self, agents: AgentScores, delays_ms: Floats, measured: Mask) -> float:
        """As `score`, for the predictor "distributed"."""
        scored, counts = _scored(delays_ms, measured)
        errors = self._errors["distributed"]
        true_ms = delays_ms[scored]
        for predicted_ms in agents.predictions_ms:
            errors.add_sizes(predicted_ms[scored] - true_ms, agents.weight)
        return errors.add(agents.squares_ms2, *counts)

    def count_within(self, uncertainty_ms: dict[str, Floats], scored_ms: Floats) -> None:
        """Count the true delays that lie within each calibrated interval."""
        for share in 50, 95:
            low_ms, high_ms = uncertainty_ms[f"low_{share}"], uncertainty_ms[f"high_{share}"]
            within = np.count_nonzero((low_ms <= scored_ms) & (scored_ms <= high_ms))
            self.others.add(f"calibrated_{share}", within, np.count_nonzero(~np.isnan(scored_ms)))

    def count_covered(self, name: str, errors_ms: Floats, variances_ms2: Floats) -> None:
        """Count the errors within 1.96 standard deviations."""
        covered = np.count_nonzero(errors_ms**2 <= _Z_95**2 * variances_ms2)
        self.others.add(name, covered, np.count_nonzero(~np.isnan(errors_ms)))

    def add_metrics(self, by_agent: list[dict[str, list[float]]]) -> dict[str, float]:
        """Take what the nodes recorded, and return the slot's means as columns."""
        row = {}
        for name in dict.fromkeys(name for metrics in by_agent for name in metrics):
            recorded = [metrics[name] for metrics in by_agent if name in metrics]
            means = [sum(values) / len(values) for values in recorded]
            row[f"metric_{name}"] = self.metrics.add(name, sum(means), len(means))
        return row

    def swap_forecast(self, forecast: Any) -> Any:
        """Take a slot's forecast, and return the one that was made for that slot, or None."""
        self._forecasts.append(forecast)
        return self._forecasts.popleft() if len(self._forecasts) > self.slots_ahead else None

    def score_trends(self, trends: list[tuple[Model, Floats]], delays_ms: Floats) -> None:
        """Take the agents' trends, and score the forecasts that earlier ones made for this slot."""
        due = self.swap_forecast(trends) if self.slots_ahead else None
        if due is None:
            return
        self.others.add("forecast_nmspe", 0, 0)  # so that it is null where agents give no trend
        for model, trend in due:
            errors_ms = forecast_ms(model, trend, self.slots_ahead) - delays_ms
            self.others.add_squares("forecast_nmspe", errors_ms, 1 / len(due))


def _scored(delays_ms: Floats, measured: Mask) -> tuple[Mask, tuple[int, int]]:
    """Return the paths to score, and how many are scored and known."""
    scored = ~np.isnan(delays_ms) & ~measured
    known = scored | measured
    return scored, (int(np.count_nonzero(scored)), int(np.count_nonzero(known)))
