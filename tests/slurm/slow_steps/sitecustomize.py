"""Makes a tiny run as slow as a large one, without using the processor.

Each step takes as many seconds as the file that STEP_SECONDS names says at that moment.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

if "STEP_SECONDS" in os.environ and "qce_mpi" in sys.orig_argv:
    from qce_mpi.runs import signals

    received_signal, setting = signals.received_signal, Path(os.environ["STEP_SECONDS"])

    def received_after_a_while():
        with contextlib.suppress(OSError, ValueError):
            time.sleep(float(setting.read_text()))
        return received_signal()

    signals.received_signal = received_after_a_while
