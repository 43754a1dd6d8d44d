"""This module caches object code on disk, under a hash of its source, processor and version."""

import contextlib
import hashlib
import os
import time
import uuid
from pathlib import Path

from qce_mpi.kernels.target import compile_text, target_name
from qce_mpi.version import __version__

_DIGEST_BYTES = 32
_compiling_seconds = 0.0


def cache_folder() -> Path:
    if chosen := os.environ.get("QCE_MPI_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "qce_mpi")


def fingerprint(text: str) -> str:
    return hashlib.sha256(f"{text}\0{target_name()}\0{__version__}".encode()).hexdigest()[:40]


def compiling_seconds() -> float:
    """Return the time that this process has spent on kernels that the cache did not have."""
    return _compiling_seconds


def object_code(text: str) -> bytes:
    """Return the compiled text, from the cache if an undamaged entry is there.

    Files appear by renaming, so any number of processes may fill the cache at once. Where nothing
    is writable, every start compiles.
    """
    path = cache_folder() / f"{fingerprint(text)}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if digest == hashlib.sha256(code).digest():
            return code

    global _compiling_seconds
    began = time.monotonic()
    code = compile_text(text)
    _compiling_seconds += time.monotonic() - began
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        temporary = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            temporary.write_bytes(hashlib.sha256(code).digest() + code)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    return code
