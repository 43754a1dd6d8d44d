"""Keeps the iterates of a long step near the values that the old state has.

A line through a vanishing droplet overshoots, to where the potential is stiff or undefined. So the
discrete gradient is taken at limited values, and is continued linearly beyond them. Each field is
limited to its old range and a margin. The change at a point is then shortened until no argument of
a logarithm falls under a share of its lowest old value: the fraction-to-the-boundary rule of
interior-point methods. As the steps shrink, neither limit is ever reached.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.graph import ZERO, Node, variable
from qce_mpi.kernels.values import Value, maximum, minimum, select
from qce_mpi.model.fields import GIVEN
from qce_mpi.model.floor import logarithms
from qce_mpi.stepping.points import Point
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.rounding import quantise
from qce_mpi.stepping.shifts import Curvatures, Shifts

_MARGIN = 0.15  # of a field's scale, or of half its range if that is more
_LEAST_SHARE = 0.5  # of the lowest old value of a logarithm's argument


def bounded_quantities(problem: Problem) -> list[Node]:
    """Those that have a lower bound: each field, its negative, and each logarithm's argument."""
    fields = [variable(name) for name in problem.model.names]
    return [*fields, *(ZERO - field for field in fields), *_arguments(problem)]


def _arguments(problem: Problem) -> list[Node]:
    names = set(problem.model.names)
    arguments = (node.arguments[0] for node in logarithms(problem.density))
    return [a for a in arguments if a.variables & names and a.variables <= names | GIVEN]


def overshoots(problem: Problem, old: Curvatures, new: Curvatures) -> bool:
    """Whether some point has jumped to where the energy is far more concave than it was anywhere.

    Beyond its wells an energy may fall again, even without bound. A step that has crossed such a
    barrier lowers the energy, so only the curvature gives it away.
    """
    ends = 2 * len(old.own)
    if np.all(np.subtract(old.minima, new.minima)[:ends] < _MARGIN / 3):
        return False  # The fields have kept their ranges, so it is time that changed the energy.
    for field, (before, after) in enumerate(zip(old.own, new.own, strict=True)):
        usual = problem.fields[field].scales.curvature / problem.curvature_unit(field)
        least = min(before.least_bulk, 0.0)
        if after.least_bulk < least - max(-least, usual) / 2:
            return True
    return False


class Limiter:
    """`update` sets its numbers for a step. The other methods write kernels that read them."""

    def __init__(self, problem: Problem) -> None:
        self._names, self._arguments = problem.model.names, _arguments(problem)
        self._lowest, self._highest, self._slopes = np.zeros((3, len(self._names)))
        self._least_arguments = np.zeros(len(self._arguments))

    def update(
        self, minima: Sequence[float], shifts: Sequence[Shifts], aims: Sequence[float]
    ) -> None:
        """`minima` are the old state's, of the `bounded_quantities`.

        A field that is nearly uniform must be free to move as a whole, by its change in `aims`.
        """
        count, rounded = len(self._names), np.array([quantise(value) for value in minima])
        lowest, highest = rounded[:count], -rounded[count : 2 * count]
        half_range = (highest - lowest) / 2
        margin = np.maximum(_MARGIN * np.maximum(half_range, 1.0), 2 * np.array(aims) - half_range)
        self._lowest[:], self._highest[:] = lowest - margin, highest + margin
        self._least_arguments[:] = _LEAST_SHARE * rounded[2 * count :]
        # The preconditioner's own slope makes the next iterate forget the overshoot at once.
        self._slopes[:] = [own.bulk / 2 for own in shifts]

    def limited(
        self, point: Point, old: Mapping[str, Value], new: Mapping[str, Value], time: NDArray
    ) -> dict[str, Value]:
        """The fields' new values, by name."""
        code, values = point.code, {}
        for field, name in enumerate(self._names):
            low, high = code.setting(self._lowest[field:]), code.setting(self._highest[field:])
            values[name] = minimum(maximum(new[name], low), high)
        if not self._arguments:
            return values

        befores, afters = (point.values(self._arguments, own, time) for own in (old, values))
        share = code.number(1.0)
        for place, (before, after) in enumerate(zip(befores, afters, strict=True)):
            least = minimum(code.setting(self._least_arguments[place:]), before)
            share = minimum(share, select(after < least, (before - least) / (before - after), 1))
        return {name: old[name] + share * (value - old[name]) for name, value in values.items()}

    def continuation(self, point: Point, field: int, overshoot: Value) -> Value:
        """What the discrete gradient gains beyond the limit."""
        return point.code.setting(self._slopes[field:]) * overshoot
