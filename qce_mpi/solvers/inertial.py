"""Mann's iteration with Nesterov's inertia: y' = T(X), and X <- y' + n / (n + 3) (y' - y).

Slow modes converge in the square root of Mann's count. It keeps one vector, the momentum y' - y,
and needs no inner products. When the residual rises, the inertia starts again from n = 0. When it
rises even without inertia, the preconditioner is too weak, and the updates are damped.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.values import Value, select
from qce_mpi.parallel.buffers import Buffer, Buffers
from qce_mpi.solvers.solver import Iterate, Solver, SolverSettings, Update, halve, history_like


class Inertial(Solver):
    stabilisation = "maximum"

    @staticmethod
    def buffers(settings: SolverSettings, x: Buffer) -> Buffers:
        return {"momentum": history_like(x)}

    def __init__(self, settings: SolverSettings, buffers: Mapping[str, NDArray]) -> None:
        self._momentum = buffers["momentum"]
        self._damping, self._inertia, self._next_inertia = np.zeros((3, 1))

    def restart(self) -> None:
        self._count = 0
        self._square = math.inf
        self._damping[0] = 1.0
        self._next_inertia[0] = 0.0

    def next_update(self, square: float, products: Sequence[float]) -> Update:
        if square > self._square:
            if self._count <= 2:
                self._damping[0] *= 0.7
            self._drop_inertia()
        self._square = square
        self._count += 1
        self._inertia[0] = self._next_inertia[0]
        self._next_inertia[0] = self._count / (self._count + 3)
        return self._advance

    def early_update(self, last_square: float, is_last: bool) -> Update | None:
        update = self.next_update(last_square, ())
        if is_last:
            self._drop_inertia()
        return update

    def backtrack(self) -> Update:
        self._drop_inertia()
        return halve

    def _drop_inertia(self) -> None:
        self._count = 0
        self._next_inertia[0] = 0.0

    def _advance(self, iterate: Iterate) -> Value:
        setting = iterate.code.setting
        step, inertia = setting(self._damping) * iterate.residual, setting(self._inertia)
        # Before the first update, the momentum's memory may hold NaN.
        momentum = step + inertia * select(inertia > 0, iterate.read(self._momentum), 0)
        iterate.write(self._momentum, momentum)
        return iterate.x + (step + setting(self._next_inertia) * momentum)
