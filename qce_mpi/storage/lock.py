"""This module locks a folder, so that only one run at a time writes to it.

The kernel drops an flock when its holder dies, so a killed run leaves nothing in the way. Some
cluster file systems have no flock, or one that other hosts cannot see. So the holder also rewrites
the file every second, as a heartbeat, and a run elsewhere takes over only when that has stopped. If
the holder was only suspended, it finds that out before its next write.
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
import uuid
from pathlib import Path
from typing import Any

from qce_mpi.errors import InputError, StorageError

_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 8.0  # A holder elsewhere counts as dead after this long without a heartbeat.
_DYING_SECONDS = 3.0  # The ranks of a killed launcher may live on for this long.
_RECORD_BYTES = 512


class LostLockError(StorageError):
    """Another run has taken the folder over, or the lock file was removed."""


_held: set["Lock"] = set()


def confirm_lock(path: Path) -> None:
    """Raise an error if this process has lost its lock on a folder that holds `path`.

    Call this before any write, since a suspended run may wake to find its folder taken over.
    """
    for lock in list(_held):
        if not lock.is_ours() and lock.folder in (path, *path.parents):
            raise LostLockError(
                f"This run lost its lock on {lock.folder}: another run took the folder over while "
                "this one stood still, or run.lock was removed. It stopped without writing. If no "
                "other run is going on there, use `restart`."
            )


class Lock:
    def __init__(self, path: Path) -> None:
        self._path = path.absolute()  # A write or a callback may change the working directory.
        self.folder = path.parent
        self._token = uuid.uuid4().hex
        self._released = threading.Event()
        self._is_lost = False
        while not self._take():
            pass
        self._has_written = False
        with contextlib.suppress(OSError):  # The first real write will report a full disk.
            self._write(0)
        self._confirmed = time.time()
        _held.add(self)
        self._heartbeat = threading.Thread(target=self._beat, daemon=True)
        self._heartbeat.start()

    def _take(self) -> bool:
        """Take the lock and return True, or remove a dead holder's file and return False.

        Raise an error if another run holds the lock.
        """
        deadline = time.monotonic() + _DYING_SECONDS
        while True:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            locked = _try_flock(self._descriptor, fcntl.LOCK_EX)
            if locked is not False and self._is_current():
                break
            os.close(self._descriptor)
            if time.monotonic() > deadline:
                raise self._refusal()
            time.sleep(0.1)
        holder = _holder(self._path)
        if not holder or (locked and _is_on_this_host(holder)):
            return True
        try:
            if _has_heartbeat(self._path):
                raise self._refusal()
            # With a new file, a holder that wakes cannot write its name over ours.
            self._path.unlink(missing_ok=True)
        finally:
            os.close(self._descriptor)
        return False

    def is_ours(self) -> bool:
        """Tell whether this process still holds the lock.

        No run takes over within one heartbeat of the last check, so only an older answer is
        renewed.
        """
        now = time.time()  # Unlike the monotonic clock, this runs while the machine sleeps.
        if not self._is_lost and not 0 <= now - self._confirmed < _BEAT_SECONDS:
            self._is_lost = self._is_taken()
            self._confirmed = now
        return not self._is_lost

    def _is_taken(self) -> bool:
        try:
            record = self._path.read_bytes()  # Opening it anew bypasses the network's cache.
        except OSError as error:
            return isinstance(error, FileNotFoundError)  # Any other error may be temporary.
        is_another_run = b'"pid"' in record and self._token.encode() not in record
        return is_another_run and self._has_written

    def release(self) -> None:
        self._released.set()
        self._heartbeat.join()
        _held.discard(self)
        if self._is_current() and not self._is_taken():
            self._path.unlink()
        os.close(self._descriptor)

    def _is_current(self) -> bool:
        """Return False if the last holder removed the file after this process opened it."""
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
        record = {"host": socket.gethostname(), "pid": os.getpid(), "token": self._token}
        text = json.dumps(record | {"beat": beat})
        os.pwrite(self._descriptor, text.ljust(_RECORD_BYTES).encode(), 0)
        self._has_written = True
        os.fsync(self._descriptor)

    def _beat(self) -> None:
        for beat in itertools.count(1):
            if self._released.wait(_BEAT_SECONDS) or not self.is_ours():
                return
            with contextlib.suppress(OSError):
                self._write(beat)


def is_held(path: Path) -> bool:
    """Tell whether a run holds the lock, without waiting or changing anything."""
    try:
        with path.open("rb") as file:
            free = _try_flock(file.fileno(), fcntl.LOCK_SH)
            age = time.time() - os.fstat(file.fileno()).st_mtime
    except OSError:
        return False
    if free is False or (free and _is_on_this_host(_holder(path))):
        return not free
    return age < 60  # This is generous, since the clocks of two hosts are compared.


def _try_flock(descriptor: int, mode: int) -> bool | None:
    """Return whether the lock was obtained, or None if the file system has no locks."""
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


def _is_on_this_host(holder: dict[str, Any]) -> bool:
    return holder.get("host") == socket.gethostname()


def _has_heartbeat(path: Path) -> bool:
    first = _holder(path)
    deadline = time.monotonic() + _SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if _holder(path) != first:
            return True
    return False
