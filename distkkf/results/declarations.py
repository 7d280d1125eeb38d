"""The kinds of entry that a run's summary holds. quantities.py declares the entries themselves."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from distkkf.support.text import figure, size

Summary = dict[str, Any]  # as in summary.json
Number = int | float | None  # None if it does not exist, or is not finite
_Value = TypeVar("_Value")


class Format(NamedTuple):
    """How a kind of number is written for people."""

    in_sentence: Callable[[float], str]
    in_table: Callable[[float], str] = figure
    # Writes a mean over seeds with its margin. Without it, a table shows only the mean.
    with_margin: Callable[[float, float], str] | None = None


def _kilobytes(count: float) -> str:
    """Bytes in one unit, so that the rows of a column can be compared at a glance."""
    return f"{figure(count / 1000)} kB"


def _ratio_in_table(ratio: float, margin: float | None = None) -> str:
    """A margin is written in the same way as its ratio."""
    write: Callable[[float], str] = "{:.3f}".format if ratio < 10 else figure
    if margin is None:
        return write(ratio)
    return f"{write(ratio)} ± {write(margin)}"


THREE_DIGITS = Format(figure)
TWO_DIGITS = Format("{:.2g}".format)
AS_GIVEN = Format("{:g}".format)
TENTHS = Format("{:,.1f}".format)
COUNT = Format("{:,}".format)
BYTES = Format(size, _kilobytes)  # these choose the unit, and write it
PERCENT = Format("{:.1%}".format, "{:.1%}".format)
FINE_PERCENT = Format("{:.2%}".format, "{:.1%}".format)
RATIO = Format("{:,.4g}".format, _ratio_in_table, with_margin=_ratio_in_table)


@dataclass(frozen=True, eq=False)
class Fact(Generic[_Value]):
    """An entry of the summary, such as the backend or the list of warnings."""

    name: str  # its key in summary.json, and its column in sweep.csv
    _: KW_ONLY
    is_optional: bool = False  # a result may lack it, and it then reads as None
    is_column: bool = False  # of sweep.csv
    compute: Callable[[Summary], _Value] | None = None  # if it is not stored under its name

    def of(self, summary: Summary) -> _Value:
        """Return its value in a run."""
        if self.compute:
            return self.compute(summary)
        value: Any = summary.get(self.name) if self.is_optional else summary[self.name]
        return value

    def is_in(self, summary: Summary) -> bool:
        """Whether a run has it at all, even as None."""
        return self.compute is not None or self.name in summary

    def columns(self, summary: Summary) -> dict[str, Any]:
        """Return what it adds to a run's row of sweep.csv."""
        if self.is_column and self.is_in(summary):
            return {self.name: self.of(summary)}
        return {}


@dataclass(frozen=True, eq=False)
class _Labelled(Fact[_Value]):
    """What a quantity and a group of quantities have in common."""

    label: str
    unit: str = ""
    format: Format = THREE_DIGITS
    _: KW_ONLY
    short_label: str = ""  # for a table, if the label is too long
    is_column: bool = True

    @property
    def axis_label(self) -> str:
        return self._with_unit(self.label)

    @property
    def heading(self) -> str:
        return self._with_unit(self.short_label or self.label)

    def _with_unit(self, label: str) -> str:
        return f"{label} ({self.unit})" if self.unit else label


@dataclass(frozen=True, eq=False)
class Quantity(_Labelled[_Value]):
    """One number of a run's result, with the label, unit and format that it has everywhere."""

    def number(self, value: Number) -> str:
        """Write a value of it for a sentence, without the unit."""
        return "n/a" if value is None else self.format.in_sentence(value)

    def write(self, value: Number) -> str:
        """Write a value of it for a sentence, as in "0.25 ms"."""
        return f"{self.number(value)} {self.unit}" if self.unit else self.number(value)

    def text(self, summary: Summary) -> str:
        """Write its value in a run."""
        value: Any = self.of(summary)
        return self.write(value)


@dataclass(frozen=True, eq=False)
class Group(_Labelled[dict[str, Any]]):
    """Numbers of one kind under one key of the summary, such as each predictor's NMSPE."""

    _: KW_ONLY
    prefix: str  # before a member's name, in the columns of sweep.csv and slots.csv

    def of(self, summary: Summary) -> dict[str, Any]:
        """Return its members' values by name. A result that lacks the group has no members."""
        return super().of(summary) or {}

    def columns(self, summary: Summary) -> dict[str, Any]:
        return {self.prefix + name: value for name, value in self.of(summary).items()}

    def member(self, name: str, label: str = "", format: Format | None = None) -> Quantity[Any]:
        """Return one of its numbers, which reads as None in a run that lacks it.

        If the group has no label, a member's name is its label.
        """
        return Quantity(
            self.prefix + name,
            label or self.label or name,
            self.unit,
            format or self.format,
            is_column=False,  # the group gives the column
            compute=lambda summary: self.of(summary).get(name),
        )
