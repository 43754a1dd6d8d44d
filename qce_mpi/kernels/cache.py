"""Object code on disk, found by a hash of what went into it."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

from qce_mpi.kernels.target import ObjectCode, target_name

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    if chosen := os.environ.get("QCE_MPI_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "qce_mpi")


def object_code(source: str) -> ObjectCode:
    """The compiled source, from the cache if it is there and whole.

    Files appear by renaming, so any number of processes may fill the cache at once. Where nothing
    is writable, every start compiles.
    """
    compiler = Path(__file__).with_name("compiler.py").read_text()
    key = hashlib.sha256("\0".join((source, compiler, target_name())).encode()).hexdigest()
    path = cache_folder() / f"{key[:40]}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        digest, data = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if digest == hashlib.sha256(data).digest():
            return ObjectCode.decode(data)

    from qce_mpi.kernels.compiler import compile_source  # importing numba takes half a second

    code = compile_source(source)
    data = code.encode()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        temporary = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            temporary.write_bytes(hashlib.sha256(data).digest() + data)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    return code
