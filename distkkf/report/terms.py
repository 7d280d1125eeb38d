"""The words and the unit for what the filter estimates. A user's model need not be of delays."""

from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

from distkkf.results import quantities as q
from distkkf.results.declarations import Group, Quantity
from distkkf.results.run import RunRecord
from distkkf.results.sweep_table import Sweep
from distkkf.support.text import figure

_Declared = TypeVar("_Declared", bound=Quantity[Any] | Group)
_TIMES = (q.MEAN_TIME_TO_AGREE.name, q.MAX_TIME_TO_AGREE.name)  # in ms, whatever the values are in


class Terms(NamedTuple):
    """What a report calls the estimated values."""

    unit: str = "ms"
    value: str = "delay"
    row: str = "path"
    probe: str = "probe"
    probed: str = "probed"
    probing: str = "probing"

    @classmethod
    def of(cls, result: RunRecord | Sweep) -> Self:
        if result.on_paths:
            return cls(result.unit)
        return cls(result.unit, "value", "row", "measurement", "measured", "measuring")

    @property
    def squared_unit(self) -> str:
        if not self.unit:
            return ""
        return f"{self.unit}²" if self.unit.isalpha() else f"({self.unit})²"

    @property
    def is_delays(self) -> bool:
        return self.row == "path"

    @property
    def probes_topic(self) -> str:
        """Heads the line on what the measurements cost."""
        return "Probes" if self.is_delays else "Measuring"

    def write(self, value: float) -> str:
        """Write a value for a sentence, as in "0.25 ms"."""
        return f"{figure(value)} {self.unit}".strip()

    def label(self, words: str) -> str:
        """Return the label of an axis of values."""
        return f"{words} ({self.unit})" if self.unit else words

    def worded(self, declared: _Declared) -> _Declared:
        """Return a quantity with this unit, and these words in its labels."""
        units = {} if declared.name in _TIMES else {"ms": self.unit, "ms²": self.squared_unit}
        changes: dict[str, Any] = {"unit": units.get(declared.unit, declared.unit)}
        if not declared.name.startswith(q.METRICS.prefix):  # whose label is the user's
            changes["label"] = self._translated(declared.label)
            changes["short_label"] = self._translated(declared.short_label)
        return replace(declared, **changes)

    def _translated(self, label: str) -> str:
        label = label.replace("probing", self.probing).replace("probe", self.probe)
        return label.replace("path", self.row)
