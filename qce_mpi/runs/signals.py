"""This module catches the signals that ask a run to stop. Its handler only records them."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

# A queue warns with these. They are caught from the start, so that the job lives to be requeued.
WARNINGS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)
# These are caught only once there is something to save. Until then they act as usual.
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
    """Return the number of the first signal that was caught, or zero if there was none."""
    return _received[0] if _received else 0
