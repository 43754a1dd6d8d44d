"""The solver's D: a number for each mode of a field alone, and a matrix for a block of fields.

    D = 1 + A Q (L(k) + S) / 2

A is dt times the mobility, Q is k^2 for a conserved field and 1 for another, and S holds the shifts
of `shifts`. D changes the path to a step's solution, and never the solution.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.stages import Tableau
from qce_mpi.kernels.values import Value, maximum, select, total
from qce_mpi.stepping.modes import Mode
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.rounding import quantise
from qce_mpi.stepping.shifts import Coupling, Fit, Shifts

# `rate` is dt in the problem's units.
_SETTINGS = np.dtype([(name, "f8") for name in ("rate", *Shifts._fields)])
_LEAST_MOBILITY = 1e-3  # of a block's eigenvalues, since its matrix may be singular


class Preconditioner:
    """`update` sets its numbers for a step. The other methods write kernels that read them."""

    def __init__(self, problem: Problem, tableau: Tableau) -> None:
        self._problem, self._tableau, count = problem, tableau, len(problem.fields)
        self._charges = np.zeros((problem.split.long_range_terms, count))
        self._rates = [problem.rate_unit(field) for field in range(count)]
        self._settings = np.zeros(count, _SETTINGS)
        # Within the blocks: the inverse of A, and the part of S that is the same for all modes.
        self._resistance, self._bulk = np.zeros((2, count, count))

    @property
    def rates(self) -> NDArray:
        """The step in each field's units."""
        return self._settings["rate"]

    def update(self, dt: float, fit: Fit) -> None:
        for key, mean in fit.charges.items():
            self._charges[key] = mean
        for field, own in enumerate(fit.own):
            self._settings[field] = (dt * self._rates[field], *own)
        for block in self._problem.blocks:
            if len(block) > 1:
                self._update_block(block, fit.couplings)

    def _update_block(
        self, block: tuple[int, ...], couplings: Mapping[tuple[int, int], Coupling]
    ) -> None:
        own = self._settings[list(block)]
        bulk, mobility = np.diag(own["bulk"]), np.diag(np.maximum(own["mobility"], 1e-6))
        for (a, first), (b, second) in itertools.combinations(enumerate(block), 2):
            bulk[a, b] = bulk[b, a] = couplings[first, second].bulk
            mobility[a, b] = mobility[b, a] = couplings[first, second].mobility
        places, roots = np.ix_(block, block), np.sqrt(own["rate"])
        self._bulk[places] = _definite(bulk, 0.0)
        inverse = np.linalg.inv(_definite(mobility, _LEAST_MOBILITY))
        # Exact zeros keep a conserved field's mean from feeling the others.
        is_conserved = np.array([self._problem.fields[field].is_conserved for field in block])
        inverse *= np.outer(is_conserved, is_conserved) | np.eye(len(block), dtype=bool)
        self._resistance[places] = inverse / np.outer(roots, roots)

    def _setting(self, mode: Mode, name: str, field: int) -> Value:
        return mode.code.setting(self._settings[name][field : field + 1])

    def rate(self, mode: Mode, field: int) -> Value:
        return self._setting(mode, "rate", field)

    def _stiffness(self, mode: Mode, field: int, bulk: Value) -> Value:
        gradient, quartic = (self._setting(mode, name, field) for name in ("gradient", "quartic"))
        stiffness = mode.row(field)[field] + (bulk + mode.k2 * (gradient + mode.k2 * quartic))
        for place in self._problem.split.carried:
            stiffness += mode.code.setting(self._charges[place, field:]) * mode.kernel(place)
        return maximum(stiffness, 0)

    def diagonal(self, mode: Mode, field: int) -> Value:
        reach = self._tableau.damping * self.rate(mode, field)
        stiffness = self._stiffness(mode, field, self._setting(mode, "bulk", field))
        entry = 1 + mode.driven(field, reach * self._setting(mode, "mobility", field)) * stiffness
        if field in self._problem.sources:
            entry += reach * self._setting(mode, "decay", field)
        return entry

    def solve(self, mode: Mode, stages: Sequence[Sequence[Value]]) -> list[list[Value]]:
        """The inverse of 1 + the tableau's matrix times z, on a value for each stage and field.

        With two stages it is approximate: two solves with D = 1 + damping z are right at both ends
        of the spectrum, and within a seventh between them.
        """
        once = [self._solve(mode, values) for values in stages]
        if len(stages) == 1:
            return once
        mixing = self._tableau.damping * np.linalg.inv(self._tableau.matrix)
        stiff = [
            [r - d for r, d in zip(*pair, strict=True)] for pair in zip(stages, once, strict=True)
        ]

        def mixed(stage: int, field: int) -> Value:
            parts = (
                share * own[field] for share, own in zip(mixing[stage].tolist(), stiff, strict=True)
            )
            return once[stage][field] + total(list(parts))

        fields = range(len(self._problem.fields))
        return [self._solve(mode, [mixed(s, f) for f in fields]) for s in range(len(stages))]

    def _solve(self, mode: Mode, values: Sequence[Value]) -> list[Value]:
        found = {}
        for block in self._problem.blocks:
            if len(block) == 1:
                found[block[0]] = values[block[0]] / self.diagonal(mode, block[0])
            else:
                found |= dict(zip(block, self._solve_block(mode, block, values), strict=True))
        return [found[field] for field in range(len(values))]

    def _solve_block(
        self, mode: Mode, block: tuple[int, ...], values: Sequence[Value]
    ) -> list[Value]:
        """Divided by A, the matrix is a positive one with scaled rows, which needs no pivoting."""
        rows = []
        for field in block:
            resistance = [mode.code.setting(self._resistance[field, other:]) for other in block]
            coupled, row = mode.row(field), []
            for other, own in zip(block, resistance, strict=True):
                stiffness = mode.code.setting(self._bulk[field, other:])
                if other == field:
                    stiffness = self._stiffness(mode, field, stiffness)
                elif other in coupled:
                    stiffness += coupled[other]
                row.append(own + mode.driven(field, self._tableau.damping * stiffness))
            pushes = (own * values[other] for other, own in zip(block, resistance, strict=True))
            rows.append([*row, total(list(pushes))])
        for place in range(len(block)):
            inverse = 1 / rows[place][place]
            pivot = rows[place] = [entry * inverse for entry in rows[place]]
            for number, row in enumerate(rows):
                if number != place:
                    rows[number] = [a - row[place] * b for a, b in zip(row, pivot, strict=True)]
        found = [row[-1] for row in rows]
        if any(field in self._problem.sources for field in block):
            # At k = 0 the elimination would leak a source's round-off into the others' masses.
            for place, field in enumerate(block):
                if self._problem.fields[field].keeps_its_mean:
                    found[place] = select(mode.k2 > 0, found[place], values[field])
        return found


def _definite(matrix: NDArray, least: float) -> NDArray:
    """The nearest matrix whose eigenvalues, with its diagonal scaled to one, are at least that."""
    sizes = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    shares = np.clip(np.divide(matrix, sizes, out=np.eye(len(matrix)), where=sizes > 0), -1, 1)
    values, vectors = np.linalg.eigh(np.vectorize(quantise)(np.nan_to_num(shares)))
    return np.asarray(sizes * ((vectors * np.maximum(values, least)) @ vectors.T))
