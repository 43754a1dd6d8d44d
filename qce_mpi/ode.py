"""This module applies QCE to ordinary differential equations x' = S(x) grad H(x).

Order 2 is the midpoint rule with a discrete gradient G:

    x1 - x0 = dt S((x0 + x1) / 2) G(x0, x1),    G(x0, x1) . (x1 - x0) = H(x1) - H(x0).

Orders 4 and 6 add auxiliary variables y, so that the energy and the constraints that define y are
quadratic in z = (x, y). They then apply a Gauss method, which preserves quadratic invariants.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qce_mpi.algebra.gradient import discrete_gradient, old_name
from qce_mpi.algebra.graph import Node, evaluate, evaluate_all
from qce_mpi.algebra.lift import lift
from qce_mpi.algebra.parser import parse
from qce_mpi.algebra.polynomial import expand
from qce_mpi.errors import InputError, SolverError

Array = NDArray[np.float64]
Structure = Callable[[Array], Array]
Step = Callable[[Array], Array]


class Trajectory(NamedTuple):
    time: Array
    x: Array  # shaped (time, variable)
    energy: Array


def integrate_ode(
    energy: str,
    structure: ArrayLike | Callable[[Array], ArrayLike],
    start: Mapping[str, float],
    *,
    dt: float,
    steps: int,
    order: int = 2,
    constants: Mapping[str, float] | None = None,
) -> Trajectory:
    """Solve x' = S(x) grad H(x), keeping H if S is skew, and never raising it if S is negative.

    Args:
        energy: H, as an expression in the keys of `start`.
        structure: S, skew or negative semidefinite, or a function of x that returns it.
        start: The variables and their first values, in the order of x.
        dt: The time step.
        steps: The number of steps.
        order: 2 is the midpoint rule. 4 and 6 are Gauss methods on the lifted system, and need
            an H of + - * / and roots alone.
        constants: Further names for the expression.

    Returns:
        The arrays `time`, `x` and `energy`, with a row for the start and for each step.

    Example:
        integrate_ode("p^2/2 + q^4", [[0, 1], [-1, 0]], {"q": 1, "p": 0}, dt=0.1, steps=100).x
    """
    names = list(start)
    x = np.array(list(start.values()), dtype=np.float64)
    density = parse(energy, names, constants, label="energy", liftable=True)
    if order not in (2, 4, 6) or steps < 0 or not 0 < dt < np.inf:
        raise InputError("Give order 2, 4 or 6, a positive dt, and steps of 0 or more.")
    if not np.isfinite(evaluate(density, **start)):
        raise InputError("The energy is NaN or infinite at the start. Start inside its domain.")

    def matrix(point: Array) -> Array:
        return np.asarray(structure(point) if callable(structure) else structure, dtype=np.float64)

    s0 = matrix(x)
    if s0.shape != (x.size, x.size):
        raise InputError(f"S has shape {s0.shape}. Make it {x.size} x {x.size}, as start asks.")
    if np.linalg.eigvalsh(s0 + s0.T).max() > 1e-12 * np.abs(s0).max():
        raise InputError("S would raise the energy. Make it skew or negative semidefinite.")
    if order == 2:
        step = _midpoint(density, names, matrix, dt)
    else:
        step = _gauss(density, names, matrix, dt, order // 2)
    path = [x]
    for _ in range(steps):
        path.append(step(path[-1]))
    points = np.array(path)
    energies = evaluate_all([density], dict(zip(names, points.T, strict=True)))[0]
    return Trajectory(np.linspace(0, dt * steps, steps + 1), points, energies + np.zeros(steps + 1))


def _midpoint(density: Node, names: list[str], matrix: Structure, dt: float) -> Step:
    gradient = discrete_gradient(density, names)
    newton = _Newton()
    all_names = [*names, *map(old_name, names)]

    def step(x: Array) -> Array:
        def change(guess: Array) -> Array:
            ends = dict(zip(all_names, (*(x + guess), *x), strict=True))
            return dt * matrix(x + guess / 2) @ np.array(evaluate_all(gradient, ends))

        return x + newton.fixed_point(change, np.abs(x))

    return step


def _gauss(density: Node, names: list[str], matrix: Structure, dt: float, stages: int) -> Step:
    lifted = lift(density)
    n = len(names)
    newton = _Newton()
    constraints = [a.constraint for a in lifted.auxiliaries if a.constraint is not None]
    if not lifted.is_algebraic:
        raise InputError(
            "Orders 4 and 6 need an algebraic energy, of + - * / and roots alone. Use order 2."
        )
    all_names = names + [auxiliary.name for auxiliary in lifted.auxiliaries]
    hessians, linear_terms = _quadratic_forms([lifted.energy, *constraints], all_names)
    values = [auxiliary.value for auxiliary in lifted.auxiliaries]
    nodes, weights = np.polynomial.legendre.leggauss(stages)
    nodes = (nodes[:, None] + 1) / 2
    powers = np.arange(1, stages + 1)
    tableau = nodes**powers / powers @ np.linalg.inv(nodes ** (powers - 1))

    def velocity(z: Array) -> Array:
        """Return z', in which y moves so that each constraint stays constant, even if not zero."""
        gradients = hessians @ z + linear_terms
        dy_dx = -np.linalg.solve(gradients[1:, n:], gradients[1:, :n])
        x_rate = matrix(z[:n]) @ (gradients[0, :n] + gradients[0, n:] @ dy_dx)
        return np.concatenate([x_rate, dy_dx @ x_rate])

    def step(x: Array) -> Array:
        z = np.array([*x, *evaluate_all(values, dict(zip(names, x, strict=True)))])

        def changes(guess: Array) -> Array:
            at_stages = z + tableau @ guess.reshape(stages, -1)
            return dt * np.concatenate([velocity(point) for point in at_stages])

        solution = newton.fixed_point(changes, np.tile(np.abs(z), stages))
        return x + (weights / 2) @ solution.reshape(stages, -1)[:, :n]

    return step


def _quadratic_forms(nodes: Sequence[Node], names: list[str]) -> tuple[Array, Array]:
    """Return Q and b for each quadratic expression, such that its gradient is Q z + b."""
    hessians = np.zeros((len(nodes), len(names), len(names)))
    linear_terms = np.zeros((len(nodes), len(names)))
    for row, node in enumerate(nodes):
        polynomial = expand(node)
        if polynomial is None:
            raise InputError("The energy has too many terms for orders 4 and 6. Use order 2.")
        for monomial, coefficient in polynomial.items():
            indices = [names.index(name) for name in monomial]
            if len(indices) == 1:
                linear_terms[row, indices[0]] = coefficient
            elif indices:
                hessians[row, indices[0], indices[1]] += coefficient
                hessians[row, indices[1], indices[0]] += coefficient
    return hessians, linear_terms


class _Newton:
    """This solves k = f(k) to round-off, keeping the Jacobian while convergence is fast."""

    def __init__(self) -> None:
        self._inverse: Array | None = None
        self._last: Array | None = None

    def fixed_point(self, function: Callable[[Array], Array], magnitude: Array) -> Array:
        k = np.zeros(magnitude.size) if self._last is None else self._last
        last_error = np.inf
        update = k
        for _ in range(100):
            image = function(k)
            if not np.isfinite(image).all():  # The iterate has left the energy's domain.
                update = update / 2
                k = k - update
                continue
            size = np.max(magnitude + np.abs(k)) or 1.0
            if self._inverse is None:
                perturbations = 1e-7 * size * np.eye(k.size)
                jacobian = np.array([function(k + dk) - image for dk in perturbations]).T
                self._inverse = np.linalg.pinv(
                    np.eye(k.size) - np.nan_to_num(jacobian) / (1e-7 * size)
                )
            update = self._inverse @ (image - k)
            k = k + update
            error = np.abs(update).max() / size
            if error < 1e-16 or last_error / 2 <= error < 1e-13:
                self._last = k
                return k
            if error > max(last_error / 10, 1e-10):
                self._inverse = None
            last_error = error
        raise SolverError("A step's equation could not be solved. Lower dt.")
