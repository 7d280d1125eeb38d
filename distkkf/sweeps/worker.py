"""A worker process. It reads one request a line, and answers each with its outcome."""

import gc
import os
import queue
import sys
import threading
from dataclasses import replace
from functools import partial

from distkkf.evaluation.shared_work import SharedWork
from distkkf.experiment.forked import NoAnswer, forked
from distkkf.experiment.run import Run
from distkkf.results.cell import Outcome
from distkkf.scenario.loading import with_overrides
from distkkf.support.errors import InputError, RunError
from distkkf.support.plugins import in_use, users_traceback
from distkkf.sweeps.cell_request import CellRequest
from distkkf.sweeps.objects import objects_for

_KEEP_NO_ARRAYS = {"output.per_agent": False, "output.array_budget_mb": 0.001}
_SHARED_WORK_BYTES = 100e6


class CellRunner:
    """Runs cells one after another, and keeps the work that they can share."""

    def __init__(self) -> None:
        self._shared_work = SharedWork(_SHARED_WORK_BYTES)

    def run(self, request: CellRequest) -> Outcome:
        if not request.names_plugin():
            return self._run_here(request)
        # A user's classes and modules can keep state. So only a fork ever loads them, and each
        # cell finds them as a run of its own would.
        try:
            outcome, grown = forked(partial(self._run_in_fork, request), may_idle=True)
        except NoAnswer as death:
            return Outcome.of_death(death.status)
        self._shared_work = grown or self._shared_work
        return outcome

    def _run_in_fork(self, request: CellRequest) -> tuple[Outcome, SharedWork | None]:
        """Also hand the shared work back, if the cell has added to it."""
        additions = self._shared_work.additions
        outcome = self._run_here(request)
        has_grown = self._shared_work.additions > additions
        return outcome, self._shared_work if has_grown else None

    def _run_here(self, request: CellRequest) -> Outcome:
        try:
            request.register_classes()
            scenario = with_overrides(request.scenario, _KEEP_NO_ARRAYS)
            own = objects_for(scenario, request.objects_file)
            own = replace(own, shared_work=self._shared_work)
            return Outcome.of_run(Run(scenario, own=own).execute())
        except (InputError, RunError) as error:
            return Outcome.failure(str(error), refused=isinstance(error, InputError))
        except (Exception, KeyboardInterrupt) as error:
            where = users_traceback(error) if in_use() else ""
            return Outcome(status="failed", error=repr(error), traceback=where)


def _serve() -> None:
    gc.freeze()  # or every full collection would go through all that was imported
    answers = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a stray print must not pass for an answer
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(lines,), daemon=True).start()
    runner = CellRunner()
    with os.fdopen(answers, "wb") as stream:
        while True:
            outcome = runner.run(CellRequest.from_line(lines.get()))
            stream.write(outcome.model_dump_json().encode() + b"\n")
            stream.flush()


def _listen(lines: queue.SimpleQueue[bytes]) -> None:
    for line in sys.stdin.buffer:
        lines.put(line)
    # The pipe closes when the parent ends, even by SIGKILL: stop at once, in mid-cell if need be.
    os._exit(0)


if __name__ == "__main__":
    _serve()
