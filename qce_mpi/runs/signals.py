"""Signals that ask a run to stop. A handler only takes note."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

# A queue's warnings. Noted from the very start, since the job is to be requeued and not to die.
WARNINGS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)
# Noted only once there is something to save. Until then they do what they always do.
_ENDINGS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)

_received: list[int] = []


def _note(number: int, frame: object) -> None:
    _received.append(number)


@contextmanager
def catching_signals(numbers: Sequence[int] = WARNINGS + _ENDINGS) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    wanted = (number for number in numbers if not (number == signal.SIGHUP and under_nohup))
    earlier = {number: signal.signal(number, _note) for number in wanted}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received.clear()


def received_signal() -> int:
    """Its number, or zero."""
    return _received[0] if _received else 0
