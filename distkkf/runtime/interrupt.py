"""Turns Ctrl-C and SIGTERM into a request to stop once the current slot is done."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class StopRequest:
    made: bool = False


@contextmanager
def stop_on_signal(insist: bool = True) -> Iterator[StopRequest]:
    """Note a signal in the request. With `insist`, a second one raises KeyboardInterrupt."""
    request = StopRequest()

    def handle(*_: object) -> None:
        if request.made and insist:
            raise KeyboardInterrupt
        request.made = True

    # Python lets only the main thread set handlers.
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    earlier = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
