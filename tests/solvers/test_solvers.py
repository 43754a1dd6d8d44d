"""Each solver alone, on a small linear problem whose solution NumPy knows."""

import numpy as np
import pytest

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.compiler import compile_step
from qce_mpi.kernels.element import Element
from qce_mpi.parallel.buffers import BFLOAT16, DOUBLE, SINGLE, Buffer, allocate
from qce_mpi.solvers import SOLVERS
from qce_mpi.solvers.convergence import ConvergenceCriteria, Evaluation
from qce_mpi.solvers.iteration import iterate, iterate_inexactly
from qce_mpi.solvers.solver import Iterate, SolverSettings

SIZE = 32
SETTINGS = SolverSettings(omega=0.8, depth=4)


def numbers(array):
    return (array.astype(np.int32) << 16).view(SINGLE) if array.dtype == BFLOAT16 else array


class LinearEquation:
    """Its residual is b - A x. Beyond `bound` it is NaN, as outside the domain of a logarithm."""

    def __init__(self, least_eigenvalue, precision=DOUBLE, bound=np.inf):
        random = np.random.default_rng(0)
        basis, _ = np.linalg.qr(random.normal(size=(SIZE, SIZE)))
        self.matrix = basis * np.linspace(least_eigenvalue, 1, SIZE) @ basis.T
        self.solution = random.uniform(-1, 1, SIZE)
        self.x, self.residual = np.zeros((2, 1, SIZE), precision)
        self.bound, self.kernels = bound, {}

    def solver(self, name):
        arrays = allocate(SOLVERS[name].buffers(SETTINGS, Buffer(self.x.shape, self.x.dtype)))
        for array in arrays.values():
            array.view(np.uint8).fill(0xFF)  # A history holds anything when a solve begins.
        return SOLVERS[name](SETTINGS, arrays)

    def update(self, update, is_last=False):
        if update not in self.kernels:
            code = Code(self.x.dtype)
            with code.loop(code.integer(SIZE), code.lanes) as offset:
                element = Element(code, offset)
                element.write(self.x[0], update(Iterate(element, 0, self.x, self.residual)))
            self.kernels[update] = compile_step(code)
        self.kernels[update].run(0)

    def evaluate(self, products, then=None, is_last=False):
        is_inside = np.abs(self.x).max() < self.bound
        residual = self.matrix @ (self.solution - self.x[0]) * (1 if is_inside else np.nan)
        self.residual[0] = residual
        square = residual @ residual / SIZE
        inner = [residual @ numbers(vector[0]) / SIZE for vector in products.vectors]
        evaluation = Evaluation([square], square, inner, [np.mean(self.x**2)])
        if then is not None:
            self.update(then)
        return evaluation


def criteria(residual, **more):
    return ConvergenceCriteria(residual, **{"iterations": 3000, "patience": 100} | more)


@pytest.mark.parametrize(("precision", "residual"), [(DOUBLE, 1e-12), (SINGLE, 1e-6)])
@pytest.mark.parametrize("name", SOLVERS)
def test_it_finds_the_solution_twice_with_few_kernels(name, precision, residual):
    equation = LinearEquation(0.1, precision)
    solver, counts = equation.solver(name), []
    for _ in range(2):
        equation.x[...] = 0
        _, count, failure = iterate(equation, solver, criteria(residual))
        assert failure is None
        assert np.abs(equation.x - equation.solution).max() < 60 * residual
        counts.append(count)
    assert counts[0] == counts[1] > len(equation.kernels)


def test_manns_iterates_are_the_formulas():
    equation = LinearEquation(0.1)
    iterate(equation, equation.solver("mann"), criteria(0.0, iterations=7))
    damping = np.linalg.matrix_power(np.eye(SIZE) - SETTINGS.omega * equation.matrix, 7)
    assert equation.x[0] == pytest.approx(equation.solution - damping @ equation.solution, 1e-12)


@pytest.mark.parametrize("name", ["anderson", "inertial"])
def test_acceleration_pays_on_an_ill_conditioned_problem(name):
    def count(name):
        equation = LinearEquation(0.005)
        return iterate(equation, equation.solver(name), criteria(1e-7)).iterations

    assert count(name) < count("mann") / 5


@pytest.mark.parametrize("name", SOLVERS)
def test_it_backtracks_from_a_guess_outside_the_domain(name):
    equation = LinearEquation(0.3, bound=1.05)
    equation.x[...] = 20.0
    assert iterate(equation, equation.solver(name), criteria(1e-10)).failure is None
    assert equation.x[0] == pytest.approx(equation.solution, abs=1e-8)


def test_each_failure_has_its_cause():
    def failure(equation):
        return iterate(equation, equation.solver("mann"), criteria(1e-10, iterations=50)).failure

    assert failure(LinearEquation(-2.0)) == "the iteration diverged"
    assert "NaN or infinite at every guess" in failure(LinearEquation(0.3, bound=0.0))
    assert failure(LinearEquation(1e-4)).startswith("after 50 iterations the residual was")


@pytest.mark.parametrize("name", SOLVERS)
def test_an_inexact_solve_stops_at_its_share_of_the_change(name):
    equation = LinearEquation(0.2)
    loose = criteria(1e-12, share_of_change=0.01, scales=[1.0])
    _, count, failure = iterate_inexactly(equation, equation.solver(name), loose, is_bold=True)
    error = np.linalg.norm(equation.x - equation.solution) / np.linalg.norm(equation.solution)
    assert failure is None and count < 20
    assert 1e-5 < error < 0.01 / 0.2
