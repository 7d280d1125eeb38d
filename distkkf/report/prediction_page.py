"""The report of `distkkf predict`."""

from importlib.metadata import version

import numpy as np

from distkkf.prediction.findings import Findings
from distkkf.prediction.stream import Call
from distkkf.report.page import named, write_page
from distkkf.report.prediction_chart import paths_chart
from distkkf.results.folder import Folder
from distkkf.scenario.loading import to_toml
from distkkf.support.arrays import Floats
from distkkf.support.text import counted, figure

_MOST_ALARMS = 20
_MOST_PATHS = 10


def write_prediction_report(findings: Findings, call: Call, folder: Folder) -> None:
    shown = findings.shown
    alarms = _alarm_rows(findings)
    first = findings.when(shown.times[0])
    last = findings.when(shown.times[-1])
    write_page(
        folder,
        "prediction.html",
        named(map(paths_chart, [findings])),  # lazily, so that it is drawn in the paper's style
        tone=_tone(findings),
        headline=findings.headline,
        verdict=[],
        warnings=call.warnings,
        notes=[],
        span=f"{counted(len(shown.times), 'slot')} from {first} to {last}",
        latest=last,
        is_trained=bool(findings.stream.training.slots),
        alarms=alarms,
        unlisted_alarms=len(shown.alarms) - len(alarms),
        limits=findings.limits_of_alarms,
        paths=[_path_row(findings, path) for path in findings.least_certain[:_MOST_PATHS]],
        accuracy=findings.accuracy,
        advice=findings.advice,
        estimators=[_error_row(name, errors) for name, errors in findings.contest_ms.items()],
        inputs=[*call.notes, findings.basis],
        scenario=to_toml(call.scenario, defaults=False),
        versions=[("distkkf", version("distkkf"))],
    )


def _tone(findings: Findings) -> str:
    """The page is "good" only if new slots were searched for steps in delay, and had none."""
    if findings.new.alarms:
        return "mixed"
    is_trained = bool(findings.stream.training.slots)
    return "good" if is_trained and len(findings.new.times) else "plain"


def _alarm_rows(findings: Findings) -> list[list[str]]:
    """The latest alarms, newest first."""
    rows = []
    for alarm in reversed(findings.shown.alarms[-_MOST_ALARMS:]):
        when = findings.when(alarm.time)
        if alarm not in findings.new.alarms:
            when += " (earlier call)"
        rows.append([when, alarm.link, alarm.path, f"{alarm.change_ms:+.3g}"])
    return rows


def _error_row(estimator: str, errors_ms: Floats) -> list[str]:
    rms_ms = np.sqrt(np.mean(errors_ms**2))
    return [estimator, figure(np.median(errors_ms)), figure(errors_ms.mean()), figure(rms_ms)]


def _path_row(findings: Findings, path: int) -> list[str]:
    """A path in the latest slot."""
    shown = findings.shown
    probed_slots = np.flatnonzero(findings.probed[:, path])
    if len(probed_slots):
        last_probed = findings.when(shown.times[probed_slots[-1]])
    else:
        last_probed = "in none of these slots"
    delay_ms = shown.layer_ms(findings.best_column)[-1, path]
    width_ms = shown.layer_ms("high_ms")[-1, path] - shown.layer_ms("low_ms")[-1, path]
    error_ms = findings.mean_errors_ms[path]
    return [
        findings.stream.paths.name(path),
        last_probed,
        "n/a" if np.isnan(delay_ms) else f"{delay_ms:.4g}",
        "measured" if findings.probed[-1, path] else f"± {figure(width_ms / 2)}",
        "n/a" if np.isnan(error_ms) else figure(error_ms),
    ]
