"""What every pass over a state needs."""

import numpy as np

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.compiler import compile_step
from qce_mpi.kernels.program import Program
from qce_mpi.kernels.steps import Step
from qce_mpi.spectral.transform import Route, Transform
from qce_mpi.stepping.gauge import Gauge
from qce_mpi.stepping.mode_kernels import open_state
from qce_mpi.stepping.modes import Modes
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.state import State


class Passes:
    def __init__(self, problem: Problem, transform: Transform, state: State) -> None:
        self.problem, self.transform, self.state = problem, transform, state
        self.team, self.tiling = transform.layout.team, transform.layout.tiling
        self.gauge = Gauge(problem, self.team)
        self._modes: dict[np.dtype, Modes] = {}

    def modes(self, precision: np.dtype) -> Modes:
        if precision not in self._modes:
            self._modes[precision] = Modes(self.problem, self.tiling, precision)
        return self._modes[precision]

    def compile(self, code: Code) -> Step:
        """Collective."""
        return compile_step(code, self.team.from_root)

    def opening_of_state(self, route: Route) -> Step:
        return self.compile(open_state(self.modes(route.modes.dtype), route, self.state.spectrum))

    def over_tiles(self, code: Code, backwards: bool = False) -> Program:
        numbers = range(self.tiling.tiles)[:: -1 if backwards else 1]
        return self.transform.programmer.program([self.compile(code)], numbers)

    def over_chunks(self, code: Code) -> Program:
        return self.transform.programmer.program([self.compile(code)], range(self.tiling.chunks))
