"""The table of solver.method: each is an iteration together with its preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.parallel.buffers import Buffer, Buffers
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.shifts import Shifts, Spread, fitted_shifts, linear_shifts, stabilising_shifts
from qce_mpi.stepping.solvers import Anderson, Inertial, Mann, Solver


class Method(NamedTuple):
    buffers: Callable[[Settings, Buffer], Buffers]  # for an X like this
    solver: Callable[[dict[str, NDArray], Settings, np.dtype], Solver]
    shifts: Callable[[Problem, int, Spread], Shifts]
    needs_maxima: bool = False  # of the curvatures, for its shifts


METHODS = {
    "anderson": Method(
        buffers=lambda settings, like: Anderson.buffers(like, settings.depth),
        solver=Anderson,
        shifts=fitted_shifts,
    ),
    "inertial": Method(
        buffers=lambda settings, like: Inertial.buffers(like),
        solver=lambda arrays, settings, precision: Inertial(arrays["momentum"]),
        shifts=stabilising_shifts,
        needs_maxima=True,
    ),
    "mann": Method(
        buffers=lambda settings, like: {},
        solver=lambda arrays, settings, precision: Mann(settings.omega),
        shifts=linear_shifts,
    ),
}
