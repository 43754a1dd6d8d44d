"""What this machine has, and other machines that it can play."""

from contextlib import contextmanager
from unittest import mock

from qce_mpi.parallel import window
from qce_mpi.spectral import backends
from qce_mpi.spectral.grid import Grid

_ANY_GRID = Grid((8, 8), (8.0, 8.0), (True, True))
BACKENDS = [
    name for name in backends.AUTOMATIC if not backends.find_backend(name).obstacle(_ANY_GRID)
]


@contextmanager
def nodes_of(size):
    """As if only so many neighbouring ranks shared memory."""
    with mock.patch.object(window, "node_of", lambda comm: comm.Split(comm.rank // size)):
        yield
