"""One run at a time in a folder.

The kernel drops an flock when its holder dies, so a killed run leaves nothing in the way. Some
cluster file systems have no flock, or one that other hosts cannot see. So the holder also rewrites
the file every second, and a run elsewhere takes over only when that has stopped.
"""

import contextlib
import errno
import fcntl
import itertools
import json
import os
import socket
import threading
import time
from pathlib import Path
from typing import Any

from qce_mpi.errors import InputError

_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 8.0  # without a beat, after which a holder elsewhere counts as dead
_DYING_SECONDS = 3.0  # for which the ranks of a killed launcher may live on
_RECORD_BYTES = 512


class Lock:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._released = threading.Event()
        deadline = time.monotonic() + _DYING_SECONDS
        while True:
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            locked = _try_flock(self._descriptor, fcntl.LOCK_EX)
            if locked is not False and self._is_current():
                break
            os.close(self._descriptor)
            if time.monotonic() > deadline:
                raise self._refusal()
            time.sleep(0.1)
        holder = _holder(path)
        if holder and not (locked and _is_here(holder)) and _beats(path):
            os.close(self._descriptor)
            raise self._refusal()
        with contextlib.suppress(OSError):  # a full disk is reported by the first real write
            self._write(0)
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        if self._is_current():
            self._path.unlink()
        os.close(self._descriptor)

    def _is_current(self) -> bool:
        """False if the last holder removed the file after this process opened it."""
        try:
            return os.path.samestat(os.fstat(self._descriptor), self._path.stat())
        except OSError:
            return False

    def _refusal(self) -> InputError:
        holder = _holder(self._path)
        who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
        return InputError(
            f"Another run{who} is writing to {self._path.parent}. Wait for it, stop it by making "
            "a file named STOP there, or choose another --out."
        )

    def _write(self, beat: int) -> None:
        record = json.dumps({"host": socket.gethostname(), "pid": os.getpid(), "beat": beat})
        os.pwrite(self._descriptor, record.ljust(_RECORD_BYTES).encode(), 0)
        os.fsync(self._descriptor)

    def _beat(self) -> None:
        for beat in itertools.count(1):
            if self._released.wait(_BEAT_SECONDS):
                return
            with contextlib.suppress(OSError):
                self._write(beat)


def is_held(path: Path) -> bool:
    """Answers at once and changes nothing."""
    try:
        with path.open("rb") as file:
            free = _try_flock(file.fileno(), fcntl.LOCK_SH)
            age = time.time() - os.fstat(file.fileno()).st_mtime
    except OSError:
        return False
    if free is False or (free and _is_here(_holder(path))):
        return not free
    return age < 60  # generous, since the clocks of two hosts are compared


def _try_flock(descriptor: int, mode: int) -> bool | None:
    """None where the file system has no locks."""
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _holder(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _is_here(holder: dict[str, Any]) -> bool:
    return holder.get("host") == socket.gethostname()


def _beats(path: Path) -> bool:
    first, deadline = _holder(path), time.monotonic() + _SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if _holder(path) != first:
            return True
    return False
