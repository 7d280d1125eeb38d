"""What `run`, `sweep` and `compare` return to a Python caller. docs/python.md describes it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from distkkf.estimation.filter.model import Model
from distkkf.experiment.setup import Experiment
from distkkf.results import labelled
from distkkf.results.folder import CHECKPOINT, MODEL
from distkkf.results.model_file import load_model, model_content
from distkkf.results.run import RunRecord, claim_folder, read_run, write_run
from distkkf.results.sweep_table import Sweep
from distkkf.scenario.arguments import check_arguments
from distkkf.scenario.pins import keys_from_python
from distkkf.support.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _InNotebook:
    """The parts of a report, one by one. Matplotlib is slow to load, so it waits for them."""

    @property
    def figure_names(self) -> list[str]:
        return list(self._figures())

    def figure(self, name: str) -> "Figure":
        """Draw one figure of the report."""
        figures = self._figures()
        if name not in figures:
            hint = suggest(str(name), figures) or f"; it has {', '.join(figures) or 'none'}"
            raise InputError(f"figure: this result has no figure {name!r}{hint}")
        return figures[name]()

    def _figures(self: Any) -> dict[str, Callable[[], "Figure"]]:
        from distkkf.report.notebook import figures

        return figures(self)

    def _repr_html_(self: Any) -> str:
        from distkkf.report.notebook import notebook_html

        return notebook_html(self)


@dataclass(frozen=True, eq=False, repr=False)
class Result(RunRecord, _InNotebook):
    """What a run gives: its scenario, model, summary, table of slots and arrays."""

    _model: Model | None = None

    @cached_property
    def model(self) -> Model:
        """The model that the agents began with. A stored result makes it anew from its inputs."""
        if self._model:
            return self._model
        if keys := keys_from_python(self.scenario):
            raise InputError(
                f"model: the folder does not hold it, and it cannot be made again, as {keys[0]} "
                "came from Python; next time, keep it with result.model.save"
            )
        with threadpool_limits(1):  # as in the run, so that a fit repeats
            return Experiment(self.scenario).labelled_model()

    def to_pandas(self, table: str = "slots") -> Any:
        """Return the table "slots", "messages" or "convergence" as a DataFrame."""
        return labelled.run_table(self, table)

    def to_xarray(self) -> Any:
        """Return the arrays as a Dataset, labelled by slot, path, agent and link."""
        return labelled.run_dataset(self)

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the output folder, with the report unless `output.report` is false."""
        check_arguments(folder=folder)
        output = claim_folder(Path(folder), self.scenario, overwrite)
        model = {}
        if self._model and "model.file" in keys_from_python(self.scenario):
            output.claim([MODEL])
            model[MODEL] = model_content(self._model)
        output.remove([CHECKPOINT])  # an earlier run's, which would not match
        write_run(self, output, model)
        if self.scenario.output.report:
            from distkkf.report.run_page import write_run_report

            write_run_report(self, output)


def load_result(folder: str | Path) -> Result:
    """Read an output folder."""
    check_arguments(folder=folder)
    record = read_run(Path(folder))
    file = Path(folder) / MODEL
    has_model = "model.file" in keys_from_python(record.scenario) and file.exists()
    return Result(**vars(record), _model=load_model(file) if has_model else None)


@dataclass(frozen=True, repr=False)
class SweepResult(Sweep, _InNotebook):
    """What a sweep or a comparison gives: an outcome for each cell of its grid."""

    def __repr__(self) -> str:
        return f"Sweep({self.tally()})"

    def to_pandas(self) -> Any:
        """Return sweep.csv as a DataFrame."""
        return labelled.sweep_table(self)

    def to_xarray(self) -> Any:
        """Return its figures as a Dataset, with a dimension for each varied key and the seed."""
        return labelled.sweep_dataset(self)
