"""These are the fixed-point iterations for a step's equation, by their name in `solver.method`."""

from qce_mpi.solvers.anderson import Anderson
from qce_mpi.solvers.inertial import Inertial
from qce_mpi.solvers.mann import Mann
from qce_mpi.solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {
    "anderson": Anderson,
    "mann": Mann,
    "inertial": Inertial,
}
