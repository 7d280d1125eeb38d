"""The kriged Kalman filter.

Delays are y = mean + H (x + ν) + noise. In a slot the trend x is multiplied by F, and takes a
random step η; ν lasts for one slot. H maps the n coordinates of x to the P paths, and Hs is its
measured rows. The paper has H = F = I and mean = 0, so there x is χ, and Hs is S(t). Where F is
diagonal, the code calls it b, the damping.

A slot has two halves. The covariance step depends only on which paths were measured:

    A = F M(t-1) Fᵀ + Cη    B = A + Cν      Σ = Hs B Hsᵀ + σ² I
    K = A Hsᵀ Σ⁻¹           Q = B Hsᵀ Σ⁻¹   M(t) = A - K Hs A

The value step then needs only the innovation e, which is ys less the measured entries of
mean + H F x̂(t-1):

    x̂(t) = F x̂(t-1) + K e          ŷ(t) = mean + H (F x̂(t-1) + Q e)

Nothing needs B to be invertible. step.py has the covariance step for each kind of model.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from operator import call
from typing import Any, ClassVar

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.step import Step
from distkkf.scenario.arguments import wrong_type
from distkkf.support.arrays import Floats, Ints
from distkkf.support.frozen import frozen


@dataclass(frozen=True, eq=False)
class State:
    """A filter after a slot. Vectors are in the model's n coordinates, and nothing may change."""

    trend: Floats  # x̂
    covariance: Floats  # M
    prediction: Floats  # the trend, plus what the slot's measurements say of its own noise ν
    model: Model | None = field(default=None, repr=False)  # whose coordinates; None: the run's
    step: Step | None = field(default=None, repr=False)  # that led here, if the filter keeps it

    not_stored: ClassVar = ("step",)  # in a checkpoint

    def __post_init__(self) -> None:
        for array in self.trend, self.covariance, self.prediction:
            array.setflags(write=False)

    @property
    def observed(self) -> Ints:
        assert self.step
        return self.step.observed

    def delays_ms(self) -> Floats:
        assert self.model
        return self.model.delays_ms(self.prediction)

    def variances_ms2(self) -> Floats:
        assert self.step
        return self.step.variances_ms2()

    def advanced(self, paths: Ints, measured_ms: Floats) -> "State":
        """Return the state after one more slot, with its step."""
        assert self.model
        return Filter(self.model).advance(self, paths, measured_ms)


@dataclass(frozen=True, eq=False)
class Prior:
    """A filter before a slot's measurements. A is large, so it is formed only where it is used."""

    trend: Floats  # b x̂(t-1)
    new_covariance: Callable[[], Floats] = field(repr=False)

    def __post_init__(self) -> None:
        self.trend.setflags(write=False)

    @cached_property
    def covariance(self) -> Floats:
        """A."""
        covariance = self.new_covariance()
        covariance.flags.writeable = False
        return covariance


@dataclass(frozen=True, eq=False)
class Filter:
    """The centralized filter. Its steps are pure: it holds no state, and changes none."""

    model: Model
    keeps_steps: bool = True  # for `observed` and the variances; a step holds on to M(t-1)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise wrong_type("model", self.model, "a distkkf.Model")

    def start(self) -> State:
        """Return the state before the first slot."""
        trend = np.zeros(self.model.coordinates)
        return State(trend, self.model.initial_covariance, trend, self.model)

    def state(self, trend: Floats, covariance: Floats) -> State:
        """Return the state with this x̂ and M. It predicts from the trend alone."""
        trend = _shaped("trend", trend, (self.model.coordinates,))
        covariance = _shaped("covariance", covariance, self.model.initial_covariance.shape)
        return State(trend, covariance, trend, self.model)

    def predict(self, state: State | Prior) -> Prior:
        """Move on one slot."""
        trend = self.model.carry_trend(state.trend)
        return Prior(trend, partial(self.model.carry_covariance, state.covariance))

    def update(
        self,
        prior: Prior | State,
        paths: Ints,
        measured_ms: Floats,
        added_noise_ms2: Floats | float = 0.0,
    ) -> State:
        """Take in all of a slot's measurements at once. A NaN is a lost probe."""
        paths = self._numbers_of(paths)
        measured_ms = _shaped("measured_ms", measured_ms, paths.shape)
        arrived = ~np.isnan(measured_ms)
        if not isinstance(added_noise_ms2, float) and np.ndim(added_noise_ms2):
            added_noise_ms2 = np.asarray(added_noise_ms2)[arrived]
        new_prior = prior.new_covariance if isinstance(prior, Prior) else prior.covariance.copy
        step = Step.of(self.model, new_prior, paths[arrived], added_noise_ms2)
        return _state_after(step, prior.trend, measured_ms[arrived], self.keeps_steps)

    def advance(
        self,
        state: State,
        paths: Ints,
        measured_ms: Floats,
        added_noise_ms2: Floats | float = 0.0,
        compute: Callable[..., Any] = call,
    ) -> State:
        """Predict and update. A cache as `compute` lets agents with one state share the work."""
        model, arrived = self.model, ~np.isnan(measured_ms)
        noise_ms2 = np.full(arrived.shape, added_noise_ms2)[arrived]
        step = compute(Step.after, model, state.covariance, paths[arrived], noise_ms2)
        prior_trend = model.carry_trend(state.trend)
        return compute(_state_after, step, prior_trend, measured_ms[arrived], self.keeps_steps)

    def with_trend(self, state: State, trend: Floats, paths: Ints, measured_ms: Floats) -> State:
        """Put another trend in a state, and krige the residuals of these measurements."""
        model, trend = self.model, _shaped("trend", trend, (self.model.coordinates,))
        arrived = ~np.isnan(measured_ms)
        paths, measured_ms = self._numbers_of(paths)[arrived], np.asarray(measured_ms)[arrived]
        # In a step with no doubt about the trend, only kriging acts.
        kriging = Step.of(model, partial(_zeros, state.covariance.shape), paths)
        _, prediction = kriging.apply(trend, measured_ms)
        return State(trend, state.covariance, prediction, model)

    def delays_ms(self, state: State | Prior) -> Floats:
        """Return the prediction for every path."""
        return self.model.delays_ms(state.prediction if isinstance(state, State) else state.trend)

    def variances_ms2(self, state: State | Prior) -> Floats:
        """Return the variance of each path's prediction error, were the path unmeasured."""
        model = self.model
        if isinstance(state, State) and state.step:
            return state.step.variances_ms2()
        if isinstance(state, State) and state.prediction is not state.trend:
            raise ValueError("only a state from distkkf.Filter(model).update has its variances")
        return model.path_variances(state.covariance + model.spatial_noise) + model.probe_noise_ms2

    def _numbers_of(self, paths: Any) -> Ints:
        """Take paths by number or by name. Left to NumPy, a mask would pass as 0 and 1."""
        if isinstance(paths, str):
            raise TypeError(f"paths must be a list; for one path, write [{paths!r}]")
        given = np.asarray(paths)
        if given.dtype.kind in "UO" and all(isinstance(path, str) for path in given.flat):
            return np.array(list(map(self.model.row_named, given.tolist())), dtype=np.intp)
        numbers = given.astype(np.intp, copy=False)
        if given.dtype.kind == "b" or (given.dtype.kind == "f" and (numbers != given).any()):
            raise TypeError("paths must be whole numbers or names; for a mask, use np.flatnonzero")
        return numbers


def _state_after(step: Step, prior_trend: Floats, measured_ms: Floats, keeps_step: bool) -> State:
    trend, prediction = step.apply(prior_trend, measured_ms)
    return State(trend, step.covariance, prediction, step.model, step if keeps_step else None)


@lru_cache(1)
def _zeros(shape: tuple[int, ...]) -> Floats:
    return frozen(np.zeros(shape))


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    """Return a copy. Left to NumPy, a wrong shape would often be broadcast without a word."""
    if np.shape(values) != shape:
        raise ValueError(f"{name} must have the shape {shape}, and has {np.shape(values)}")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.array(values, dtype=float, order="C")


def forecast_ms(model: Model, trend: Floats, slots_ahead: int) -> Floats:
    """Return ŷ(t + τ) from x̂(t). The kriging term is white in time, so it has no part."""
    return model.delays_ms(model.carry_trend(trend, slots_ahead))


def forecast_variances_ms2(model: Model, covariance: Floats, slots_ahead: int) -> Floats:
    """Return the error variance of ŷ(t + τ) on each path, from M(t)."""
    ahead = model.carry_covariance(covariance, slots_ahead) + model.spatial_noise
    return np.maximum(model.path_variances(ahead), 0) + model.probe_noise_ms2
