"""Lets Ctrl-C and SIGTERM stop a run once, and then leaves it in peace to save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_STOPS = (signal.SIGINT, signal.SIGTERM)
_PATIENCE = 3


@contextmanager
def stop_on_signal() -> Iterator[None]:
    """The first signal raises KeyboardInterrupt. An impatient second one does not."""
    count = 0

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal count
        count += 1
        if count == 1 or count > _PATIENCE:
            raise KeyboardInterrupt

    with restoring_handlers():
        if threading.current_thread() is threading.main_thread():
            for number in _STOPS:
                signal.signal(number, stop)
        yield


@contextmanager
def restoring_handlers() -> Iterator[None]:
    """Put the handlers back afterwards. `ray.init` installs its own."""
    before = {number: signal.getsignal(number) for number in _STOPS}
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
