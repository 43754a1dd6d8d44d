"""A step does one thing to one tile or chunk, given its number. Programs are made of steps."""

import ctypes
from collections.abc import Callable

from qce_mpi.errors import QceError

_Prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)

Triple = tuple[int, int, int]


class Step:
    """A step calls `run` with a number. The stopwatch books the time under the name `work`."""

    def __init__(self, work: str, run: Callable[[int], object]) -> None:
        self.work, self.run = work, run


class NativeStep(Step):
    """This step calls a C function of up to three integers or addresses.

    The function returns zero unless it fails. Each argument grows by its stride with the step's
    number. `owners` keeps the function and its data alive.
    """

    def __init__(
        self, work: str, address: int, *, arguments: Triple, strides: Triple, owners: object
    ) -> None:
        function = _Prototype(address)
        (a, b, c), (da, db, dc) = arguments, strides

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
