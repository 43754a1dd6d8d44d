"""What every pass over a state needs."""

import numpy as np

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.compiler import compile_step
from qce_mpi.kernels.program import Program
from qce_mpi.kernels.steps import Step
from qce_mpi.spectral.transform import Transform, TransformPlan
from qce_mpi.stepping.gauge import Gauge
from qce_mpi.stepping.mode_kernels import open_state
from qce_mpi.stepping.modes import Modes
from qce_mpi.stepping.points import Points
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.state import State
from qce_mpi.stepping.surroundings import Surroundings
from qce_mpi.stepping.workspace import Workspace


class Passes:
    def __init__(
        self,
        problem: Problem,
        transform: Transform,
        state: State,
        settings: Settings,
        workspace: Workspace,
    ) -> None:
        self.problem, self.transform, self.state = problem, transform, state
        self.tableau = settings.tableau
        self.team, self.tiling = transform.layout.team, transform.layout.tiling
        self.surroundings = Surroundings(
            problem, transform.layout, self.tableau, workspace.surroundings()
        )
        self.points = Points(problem, self.tiling, self.surroundings)
        self.gauge = Gauge(problem, self.team, settings)
        self._modes: dict[np.dtype, Modes] = {}

    def modes(self, precision: np.dtype) -> Modes:
        if precision not in self._modes:
            kernels = self.surroundings.kernels
            self._modes[precision] = Modes(self.problem, self.tiling, precision, kernels)
        return self._modes[precision]

    def compile(self, code: Code) -> Step:
        """Collective."""
        return compile_step(code, self.team.from_root)

    def opening_of_state(self, route: TransformPlan) -> Step:
        return self.compile(open_state(self.modes(route.modes.dtype), route, self.state.spectrum))

    def over_tiles(self, code: Code) -> Program:
        return self.transform.programmer.program([self.compile(code)], range(self.tiling.tiles))

    def over_chunks(self, *codes: Code) -> Program:
        steps = [self.compile(code) for code in codes]
        return self.transform.programmer.program(steps, range(self.tiling.chunks))
