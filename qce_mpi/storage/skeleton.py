"""This module builds an HDF5 file in memory, without the numbers of its datasets.

HDF5 may crash when a write of its own fails, so it never gets to see the disk.
"""

import ctypes
import errno
import io
import os
import shutil
from pathlib import Path
from typing import Any

_SPARE_ROOM = 2**20  # With fewer bytes free, a table would fail next, in the middle of a row.


class Skeleton(io.RawIOBase):
    """This is a sparse file in memory, which stores only the bytes that are written."""

    def __init__(self) -> None:
        self._writes: list[tuple[int, bytes]] = []
        self._position = self._size = 0

    def copy(self) -> "Skeleton":
        other = Skeleton()
        other._writes, other._size = list(self._writes), self._size
        return other

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        starts = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = starts[whence] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def write(self, data: Any) -> int:
        data = bytes(data)
        self._writes.append((self._position, data))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self._position
        view[:] = bytes(len(view))
        for offset, data in self._writes:
            first, last = max(offset, start), min(offset + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        self._position += len(view)
        return len(view)

    def save(self, path: Path) -> None:
        """Write the file, and reserve room for the numbers.

        A full disk then shows here, on one rank, before any other has begun to write.
        """
        with path.open("wb") as file:
            _reserve(file.fileno(), path, max(self._size, _SPARE_ROOM))
            for offset, data in self._writes:
                file.seek(offset)
                file.write(data)
            file.truncate(self._size)

    def is_saved_at(self, path: Path) -> bool:
        with path.open("rb") as file:
            for offset, data in self._writes:
                size = max(0, min(len(data), self._size - offset))
                file.seek(offset)
                self.seek(offset)  # A later write may have replaced some of this one.
                if file.read(size) != self.read(size):
                    return False
        return True


def _reserve(descriptor: int, path: Path, size: int) -> None:
    """Reserve `size` bytes, or check the free space if the file system cannot reserve.

    posix_fallocate is avoided, since it would write every block on such a file system.
    """
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    code = errno.ENOSYS
    if fallocate is not None:
        failed = fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))
        code = ctypes.get_errno() if failed else 0
    if code in (errno.ENOSYS, errno.EINVAL, errno.EOPNOTSUPP, errno.EINTR):
        code = errno.ENOSPC if shutil.disk_usage(path).free < size else 0
    if code:
        raise OSError(code, os.strerror(code))
