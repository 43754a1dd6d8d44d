"""This module opens the package's HDF5 files so that damage is told from a failure to read.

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
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import h5py

from qce_mpi.errors import InputError, StorageError

T = TypeVar("T")

_PAUSES = (0.1, 0.5, 1.5)  # seconds before each further try


@dataclass(eq=False)
class DamagedFileError(InputError):
    """The file's bytes were read, and they are wrong."""

    path: Path
    cause: str

    def __str__(self) -> str:
        return f"{self.path} is damaged or no checkpoint ({self.cause}). Use an earlier one."


@dataclass(eq=False)
class UnreadableFileError(StorageError):
    """The system failed to read the file, whose contents may still be intact."""

    path: Path
    cause: str
    host: str

    def __str__(self) -> str:
        return (
            f"{self.path} cannot be read on {self.host}: {self.cause}. It is not taken for "
            "damaged, and nothing was moved. Check that every node can see and read the folder, "
            "and try again."
        )


class _WatchedFile(io.FileIO):
    failure: int | None = None  # the errno of a read that failed

    def readinto(self, buffer: Any) -> int:
        """Fill the whole buffer, with zeros past the file's end, since h5py ignores the count."""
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
    """Clear an error's frames, whose hold on the Python file would crash HDF5 at exit."""
    try:
        yield
    except BaseException as error:
        traceback.clear_frames(error.__traceback__)
        raise


def read_patiently(path: Path, read: Callable[[h5py.File], T]) -> T:
    """Open the file and return `read(file)`, trying again after a failure.

    A failure to read may be temporary, and damage is reported only once it has shown twice or on
    the last try.
    """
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
