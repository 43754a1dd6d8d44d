"""This module reads text as people save it, and replaces small files atomically."""

import codecs
import errno
import filecmp
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from qce_mpi.errors import StorageError
from qce_mpi.storage.lock import confirm_lock

UNDECODED = "\ufffd"  # This stands for a byte of some legacy code page.
PARTIAL = ".partial"
_NOT_READ_BACK = "it did not read back as it was written"


def open_text(path: Path) -> TextIO:
    """Open text in UTF-8, -16 or -32, with or without a byte-order mark, with any line ends."""
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return path.open(encoding=encoding, errors="replace")


def printable(text: str) -> str:
    """Replace control characters, which would act on a terminal or break XML, by "?"."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{rest:02d}"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Confirm the lock, and turn an OSError into a StorageError. Wrap every file change in this."""
    confirm_lock(path)
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Could not write {path}: {error.strerror or error}. Free some space or quota, or mend "
            "the folder's permissions. Earlier checkpoints are intact."
        ) from error


def partial_path(path: Path) -> Path:
    return path.with_name(path.name + PARTIAL)


def replace_text(path: Path, text: str, durable: bool = False) -> None:
    """Replace a file so that a reader sees the old text or the new, never a part."""
    replace_bytes(path, text.encode("utf-8", errors="replace"), durable)


def replace_bytes(path: Path, data: bytes, durable: bool = False) -> None:
    with _replacing(path) as temporary:
        temporary.write_bytes(data)
        if durable:
            sync(temporary)
        if temporary.read_bytes() != data:
            raise OSError(errno.EIO, _NOT_READ_BACK)


def renew(path: Path) -> None:
    """Replace a file by a copy, so that a process with the old one open can no longer change it."""
    with _replacing(path) as temporary:
        shutil.copyfile(path, temporary)
        sync(temporary)
        if not filecmp.cmp(path, temporary, shallow=False):
            raise OSError(errno.EIO, _NOT_READ_BACK)


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    # Several copies of a serial command may write the same file at once.
    temporary = path.with_name(f"{path.name}{PARTIAL}-{uuid.uuid4().hex[:8]}")
    with writing(path):
        try:
            yield temporary
            confirm_lock(path)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def forget_cached_pages(path: Path) -> None:
    """Drop a file's cached pages, which NFS would write back whole over other hosts' changes."""
    with suppress(OSError), path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
