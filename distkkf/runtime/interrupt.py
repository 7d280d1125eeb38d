"""Turns Ctrl-C into a request to stop once the current slot is done.

SIGTERM and SIGUSR1 belong to the program that calls distkkf. Only where that program has made them
act like Ctrl-C, as the command line does, are they such requests too.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

_OTHER_SIGNALS = [signal.SIGTERM, signal.SIGUSR1]


class StopRequest:
    """Whether a signal has asked the run to stop after the current slot."""

    made: bool = False


@contextmanager
def stop_on_signal(insist: bool = True) -> Iterator[StopRequest]:
    """Note a signal in the request. With `insist`, a second one raises KeyboardInterrupt."""
    request = StopRequest()

    def handle(*_: object) -> None:
        if request.made and insist:
            raise KeyboardInterrupt
        request.made = True

    like_ctrl_c = [
        number
        for number in _OTHER_SIGNALS
        if signal.getsignal(number) is signal.default_int_handler
    ]
    with _handling([signal.SIGINT, *like_ctrl_c], handle):
        yield request


def signals_as_ctrl_c() -> AbstractContextManager[None]:
    """Within the block, SIGTERM and SIGUSR1 raise KeyboardInterrupt."""
    return _handling(_OTHER_SIGNALS, signal.default_int_handler)


@contextmanager
def _handling(numbers: list[signal.Signals], handle: Callable[..., object]) -> Iterator[None]:
    # Python lets only the main thread set handlers.
    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handle) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
