"""Axes for values that span many decades, and for slots."""

import math
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from distkkf.support.arrays import Floats

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_TICKS = 7
_WIDEST_LINEAR_RATIO = 20


def finite(values: ArrayLike) -> Floats:
    numbers = np.asarray(values, dtype=float).ravel()
    return numbers[np.isfinite(numbers)]


def decades(values: ArrayLike) -> range:
    """Return the exponents to mark on a logarithmic scale that covers the positive values."""
    positive = finite(values)
    positive = positive[positive > 0]
    low = math.floor(np.log10(positive.min()))
    high = math.ceil(np.log10(positive.max()))
    high = max(high, low + 1)
    step = math.ceil((high - low) / (_MOST_TICKS - 1))
    return range(low, high + step, step)


def power_of_ten(exponent: int) -> str:
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def fit_scale(axes: Axes, which: Literal["x", "y"], values: ArrayLike) -> None:
    """Give an axis limits and ticks for its values: logarithmic ones if they range widely."""
    known = finite(values)
    positive = known[known > 0]
    is_wide = len(positive) > 0 and positive.max() > _WIDEST_LINEAR_RATIO * positive.min()
    if is_wide and known.min() >= 0:
        _fit_logarithmic(axes, which, positive, has_zero=len(positive) < len(known))
    else:
        fit_linear(axes, which, known)


def fit_linear(axes: Axes, which: Literal["x", "y"], values: Floats) -> None:
    """The axis includes zero, or rounding noise would fill it and look like a trend."""
    bottom = float(values.min(initial=0))
    top = float(values.max(initial=0))
    if bottom == top:
        top = 1.0
    span = top - bottom
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=_are_whole(values)))
    axis.set_major_formatter(lambda value, _: _tick_label(value))
    set_limits = axes.set_xlim if which == "x" else axes.set_ylim
    set_limits(bottom - 0.04 * span, top + 0.06 * span)


def _fit_logarithmic(
    axes: Axes, which: Literal["x", "y"], positive: Floats, has_zero: bool
) -> None:
    exponents = decades(positive)
    labels = {10.0**exponent: power_of_ten(exponent) for exponent in exponents}
    lowest_tick = min(labels)
    highest_tick = max(labels)
    margin = (highest_tick / lowest_tick) ** 0.05
    top = margin * positive.max()
    set_scale = axes.set_xscale if which == "x" else axes.set_yscale
    if has_zero:  # it gets a place on a short linear stretch at the foot
        set_scale("symlog", linthresh=lowest_tick, linscale=0.7 * exponents.step)
        labels[0.0] = "0"
        bottom = -0.3 * lowest_tick
    else:
        set_scale("log")
        bottom = positive.min() / margin
        visible_ticks = sum(bottom <= tick <= top for tick in labels)
        if visible_ticks < 3:
            bottom = min(lowest_tick, bottom)
            top = max(highest_tick, top)
    set_limits = axes.set_xlim if which == "x" else axes.set_ylim
    set_limits(bottom, top)
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(FixedLocator(list(labels)))
    axis.set_major_formatter(lambda value, _: labels.get(value, _tick_label(value)))
    axis.set_minor_locator(NullLocator())


def count_along_x(axes: Axes, label: str, first: float, last: float) -> None:
    """Make the x axis one of whole numbers, such as slots."""
    axes.set(xlabel=label, xlim=(first - 0.5, last + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def _are_whole(values: Floats) -> bool:
    return bool((values == values.round()).all())


def _tick_label(value: float) -> str:
    if not value or 1e-3 <= abs(value) < 1e5:
        return f"{value:,.6g}"
    digits, exponent = f"{value:.3e}".split("e")
    return f"{float(digits):g}×{power_of_ten(int(exponent))}"
