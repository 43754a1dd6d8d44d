"""This module provides memory that all the ranks of a node can read and write."""

import os
import resource
import shutil

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qce_mpi.parallel.buffers import ALIGNMENT, aligned

_BACKING = "/dev/shm"
_SPARE = 2**25  # bytes that are left free for the MPI library


def node_of(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return a communicator of the ranks of `comm` that share memory with this one."""
    node: MPI.Intracomm = comm.Split_type(MPI.COMM_TYPE_SHARED)  # type: ignore[assignment]
    return node


def has_room(comm: MPI.Intracomm, size: int) -> bool:
    """Tell whether every node can give each of its ranks `size` bytes of shared memory.

    A container's /dev/shm is often tiny, and MPI libraries hang or crash when it runs out.
    """
    node = node_of(comm)
    needed = node.allreduce(size)
    node.Free()
    free = shutil.disk_usage(_BACKING).free if os.access(_BACKING, os.W_OK) else 0
    # The window is one file, and `ulimit -f` holds for it too.
    if (longest_file := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) != resource.RLIM_INFINITY:
        free = min(free, longest_file)
    return bool(comm.allreduce(1.1 * needed + _SPARE < free, MPI.LAND))


class Window:
    """This is shared memory to which each rank of `node` contributes `size` bytes.

    `close` is collective, and invalidates every view of the memory.
    """

    def __init__(self, node: MPI.Intracomm, size: int) -> None:
        self._node = node
        # This hint lets each rank's part lie in the memory nearest to its own processor.
        hints = MPI.Info.Create({"alloc_shared_noncontig": "true"})
        try:
            self._window = MPI.Win.Allocate_shared(size + ALIGNMENT, 1, hints, node)
        finally:
            hints.Free()
        self._window.Lock_all(MPI.MODE_NOCHECK)

    def memory_of(self, rank: int) -> NDArray[np.uint8]:
        return aligned(np.asarray(self._window.Shared_query(rank)[0], np.uint8))

    def synchronise(self) -> None:
        """Wait for all ranks of the node, and make their earlier writes visible to each other."""
        self._window.Sync()
        self._node.Barrier()
        self._window.Sync()

    def close(self) -> None:
        self._window.Unlock_all()
        self._window.Free()
