"""Signals that ask a run to stop. A handler only takes note."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPPING = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_received: list[int] = []


def _note(number: int, frame: object) -> None:
    _received.append(number)


@contextmanager
def catching_signals() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {number: signal.signal(number, _note) for number in _STOPPING}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received.clear()


def received_signal() -> int:
    """Its number, or zero."""
    return _received[0] if _received else 0
