"""A worker process. It reads one order a line, and answers each with its outcome."""

import gc
import os
import queue
import sys
import threading
from functools import partial

from distkkf.errors import InputError, RunError
from distkkf.evaluation.shared_work import SharedWork
from distkkf.experiment.forked import NoAnswer, forked
from distkkf.experiment.run import Run
from distkkf.experiment.setup import OwnData
from distkkf.plugins import in_use, users_traceback
from distkkf.results.cell import Outcome
from distkkf.scenario.loading import with_overrides
from distkkf.sweeps.order import Order, names_plugin, take_order

_KEEP_NO_ARRAYS = {"output.per_agent": False, "output.array_budget_mb": 0.001}


class CellRunner:
    """Runs cells one after another, and keeps the work that they can share."""

    def __init__(self) -> None:
        self._kept = OwnData(shared_work=SharedWork(budget_bytes=100e6))

    def run(self, order: Order) -> Outcome:
        if not names_plugin(order):
            return self._run_here(order)[0]
        # A user's classes and modules can keep state. So only a fork ever loads them, and each
        # cell finds them as a run of its own would.
        try:
            outcome, self._kept = forked(partial(self._run_here, order), may_idle=True)
        except NoAnswer as death:
            return Outcome.of_death(death.status)
        return outcome

    def _run_here(self, order: Order) -> tuple[Outcome, OwnData]:
        try:
            scenario = with_overrides(take_order(order), _KEEP_NO_ARRAYS)
            outcome = Outcome.of_run(Run(scenario, own=self._kept).execute())
        except (InputError, RunError) as error:
            outcome = Outcome.failure(str(error), refused=isinstance(error, InputError))
        except (Exception, KeyboardInterrupt) as error:
            where = users_traceback(error) if in_use() else ""
            outcome = Outcome(status="failed", error=repr(error), traceback=where)
        return outcome, self._kept


def _serve() -> None:
    gc.freeze()  # or every full collection would go through all that was imported
    answers = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a stray print must not pass for an answer
    orders: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(orders,), daemon=True).start()
    runner = CellRunner()
    with os.fdopen(answers, "wb") as stream:
        while True:
            outcome = runner.run(orders.get())
            stream.write(outcome.model_dump_json().encode() + b"\n")
            stream.flush()


def _listen(orders: queue.SimpleQueue[bytes]) -> None:
    for line in sys.stdin.buffer:
        orders.put(line)
    # The pipe closes when the parent ends, even by SIGKILL: stop at once, in mid-cell if need be.
    os._exit(0)


if __name__ == "__main__":
    _serve()
