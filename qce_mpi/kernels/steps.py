"""A step does one thing to one tile or chunk, given its number. Programs are made of steps."""

import ctypes
from collections.abc import Callable

from qce_mpi.errors import QceError

_Prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)

Triple = tuple[int, int, int]


class Step:
    """`work` is the kind of work that the stopwatch books it as."""

    def __init__(self, work: str, run: Callable[[int], object]) -> None:
        self.work, self.run = work, run


class NativeStep(Step):
    """A C function of up to three integers or addresses, which returns zero unless it fails.

    Each argument grows by its stride with the step's number. `owners` keep all of them alive.
    """

    def __init__(
        self, work: str, address: int, *, arguments: Triple, strides: Triple, owners: object
    ) -> None:
        function, (a, b, c), (da, db, dc) = _Prototype(address), arguments, strides

        def run(index: int) -> None:
            check_status(function(a + index * da, b + index * db, c + index * dc))

        super().__init__(work, run)
        self.address, self.arguments, self.strides = address, arguments, strides
        self._owners = owners


def check_status(status: int) -> None:
    if status:
        raise QceError(
            f"A transform failed with status {status}, most likely for lack of memory. Use more "
            "nodes, or another parallel.backend."
        )
