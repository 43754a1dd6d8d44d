"""Opens the product's own HDF5 files so that damage is told from a failure to read.

HDF5 reports both alike, and also refuses a file that this process has open with other flags. So it
gets the bytes through a Python file, where the system's errors can be seen.
"""

import io
import os
import socket
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import h5py

from qce_mpi.errors import InputError, StorageError

T = TypeVar("T")

_PAUSES = (0.1, 0.5, 1.5)  # seconds before each further try


class DamagedFileError(InputError):
    """Its bytes were read, and are wrong."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return f"{self.path} is damaged or no checkpoint ({self.cause}). Use an earlier one."


class UnreadableFileError(StorageError):
    """The system would not give its bytes, which says nothing about them."""

    def __init__(self, path: Path, cause: str, host: str) -> None:
        super().__init__(path, cause, host)
        self.path, self.cause, self.host = path, cause, host

    def __str__(self) -> str:
        return (
            f"{self.path} cannot be read on {self.host}: {self.cause}. It is not taken for "
            "damaged, and nothing was moved. Check that every node can see and read the folder, "
            "and try again."
        )


class _WatchedFile(io.FileIO):
    failure: int | None = None  # the system's number for it

    def readinto(self, buffer: Any) -> int:
        """All of it, since h5py does not look at the count."""
        left = memoryview(buffer).cast("B")
        size = len(left)
        try:
            while left and (count := super().readinto(left)):
                left = left[count:]
        except OSError as error:
            self.failure = error.errno
            raise
        left[:] = bytes(len(left))
        return size - len(left)


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    raw = None
    try:
        with _WatchedFile(path) as raw, _forgetting_frames(), h5py.File(raw, "r") as file:
            yield file
        if raw.failure:
            raise OSError(raw.failure, "h5py let it pass")
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Mend its permissions.") from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        if number := getattr(raw, "failure", None) or getattr(error, "errno", None):
            raise UnreadableFileError(path, os.strerror(number), socket.gethostname()) from error
        raise DamagedFileError(path, " ".join(str(error).split())[:160]) from error


@contextmanager
def _forgetting_frames() -> Iterator[None]:
    """A traceback would keep h5py's hold on the Python file, which crashes HDF5 at exit."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        raise


def read_patiently(path: Path, read: Callable[[h5py.File], T]) -> T:
    """A failure to read may pass, and is tried again. Damage has to show twice."""
    seemed_damaged = False
    for pause in _PAUSES:
        try:
            with opened(path) as file:
                return read(file)
        except UnreadableFileError:
            time.sleep(pause)
        except DamagedFileError:
            if seemed_damaged:
                raise
            seemed_damaged = True
    with opened(path) as file:
        return read(file)
