import signal

from distkkf import load_scenario
from distkkf.evaluation.observer import Observer
from distkkf.sweeps.cell_request import CellRequests
from distkkf.sweeps.worker import CellRunner


def outcome_of(settings):
    return CellRunner().run(CellRequests().of(load_scenario(None, settings)))


def test_a_cell_cut_short_by_a_signal_is_not_done(monkeypatch):
    observe = Observer.observe

    def observe_then_signal(*arguments):
        observe(*arguments)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Observer, "observe", observe_then_signal)
    outcome = outcome_of({"slots": 3})
    assert (outcome.done, outcome.figures) == (False, {})
    assert "signal" in outcome.error


def test_an_exception_becomes_the_cells_error(monkeypatch):
    monkeypatch.setattr(Observer, "observe", lambda *_: 1 / 0)
    outcome = outcome_of({"slots": 1})
    assert outcome.status == "failed"
    assert "ZeroDivisionError" in outcome.error


def test_a_missed_tolerance_keeps_its_figures():
    outcome = outcome_of({"slots": 1, "consensus.max_rounds": 2})
    assert (outcome.status, outcome.done) == ("missed", True)
    assert outcome.figures["max_deviation_ms"] > outcome.figures["tolerance_ms"]
