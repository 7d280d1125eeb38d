"""The jobs that most studies share. A job takes settings, and returns the content of a file."""

from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import distkkf
from distkkf.cli import main as command
from distkkf.evaluation.shared_work import SharedWork
from distkkf.experiment.run import Run
from distkkf.experiment.setup import OwnData
from distkkf.results.cell import Outcome
from distkkf.scenario.loading import to_toml

# As in a sweep's worker, runs on the same probes compute the reference and the baselines once.
_SHARED_WORK, _KEEP_NO_ARRAYS = SharedWork(budget_bytes=200e6), {"output.array_budget_mb": 0.001}


def scenario_of(settings):
    """The key "scenario" names the file that the other keys override."""
    keys = {key: str(v) if isinstance(v, Path) else v for key, v in settings.items()}
    return distkkf.load_scenario(keys.pop("scenario", None), keys)


def run(settings, delays_ms=None):
    """Return a sweep's figures for one run, and a few more for each half of its scored slots."""
    own = OwnData(delays=delays_ms, shared_work=_SHARED_WORK)
    result = Run(scenario_of(settings | _KEEP_NO_ARRAYS), own=own).execute()
    if result.summary["partial"] and not result.summary["failure"]:
        raise KeyboardInterrupt  # a run that a signal cut short must not be kept
    outcome, scored = Outcome.of_run(result), result.slots["training"] == 0
    if scored.sum() > 1:
        early_ms, late_ms = np.array_split(result.slots["deviation_ms"][scored], 2)
        late_ms2 = np.array_split(result.slots["nmspe_distributed"][scored], 2)[1]
        outcome.figures.update(
            early_deviation_ms=float(early_ms.max()),
            late_deviation_ms=float(late_ms.max()),
            late_nmspe=float(np.nanmean(late_ms2)),
        )
    return outcome.model_dump_json()


def fit(settings):
    with TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        scenario, model = Path(folder, "scenario.toml"), Path(folder, "model.npz")
        scenario.write_text(to_toml(scenario_of(settings), Path(folder), defaults=False), "utf-8")
        if command(["fit", str(scenario), "--out", str(model)]):
            raise distkkf.InputError(f"the fit failed for {settings}")
        return model.read_bytes()
