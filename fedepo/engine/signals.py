"""Lets Ctrl-C and SIGTERM stop a run where that is safe, and leaves it in peace to save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_STOPS = (signal.SIGINT, signal.SIGTERM)
#: Whoever asks more often than this gets KeyboardInterrupt at once, whatever is being saved.
_PATIENCE = 3


class Stop:
    """Notes the signals that arrive. They interrupt only the blocks that allow it."""

    def __init__(self) -> None:
        self.signals: list[int] = []
        self._allowed = False

    @property
    def impatient(self) -> bool:
        return len(self.signals) > _PATIENCE

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """A signal, also one that came earlier, raises KeyboardInterrupt in this block."""
        self._allowed = True
        try:
            if self.signals:
                raise KeyboardInterrupt
            yield
        finally:
            self._allowed = False

    @contextmanager
    def deadline(self, seconds: float) -> Iterator[None]:
        """Raise KeyboardInterrupt in this block if it takes too long."""
        if not _in_main_thread():
            yield
            return
        timer = threading.Timer(seconds, self._interrupt, [threading.get_ident()])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._allowed = False

    def handle(self, number: int, frame: FrameType | None) -> None:
        self.signals.append(number)
        if self._allowed or self.impatient:
            self._allowed = False
            raise KeyboardInterrupt

    def _interrupt(self, thread: int) -> None:
        self._allowed = True
        if hasattr(signal, "pthread_kill"):  # which also wakes a thread that sleeps
            signal.pthread_kill(thread, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def stop_on_signal() -> Iterator[Stop]:
    """Take over both signals. Only the main thread gets signals; in others none ever arrives."""
    stop = Stop()
    before = {number: signal.signal(number, stop.handle) for number in _STOPS if _in_main_thread()}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def postponing_signals() -> Iterator[None]:
    """A signal in this block takes its usual course only when the block is done."""
    with stop_on_signal() as stop:
        yield
    if stop.signals:
        signal.raise_signal(stop.signals[0])


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
