"""A plain method of lines with dense matrices, which shares no code with the product.

With the derivative D and the Nyquist part N along each axis, so that D'D + N'N = -d^2/dx^2,

    E = sum over the points of f(u, D u, N u, lap u, x, t) + g B g / 2,
    du_i/dt = source_i - sum over j and the axes of (D' M_ij D + mean(M_ij) N'N) mu_j,

where mu is the gradient of E plus any drive, and B is a long-range kernel. A field that is not
conserved has M_ii mu_i in place of the sum. An isotropic energy takes the one operator W, the root
of the sum of N'N, in place of each axis's N. All is in reduced units, and fields are shaped
(field, ..., point).
"""

import functools
import itertools
import math
import re

import numpy as np
from scipy.integrate import solve_ivp

_COMPLEX_STEP = 1e-40
_SAME_TIME = 1e-13  # A step that ends at a switch is this near to it, in other units.
_FUNCTIONS = {
    name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "cosh")
} | {"where": np.where, "maximum": np.maximum, "minimum": np.minimum}


class Axis:
    """The points of one axis, and an orthonormal basis of waves with their derivatives."""

    def __init__(self, count, length, origin, is_periodic):
        index = np.arange(count)
        if is_periodic:
            places = index * length / count
            self.wavenumbers = 2 * np.pi / length * ((index + 1) // 2)
            phases = np.where((index > 0) & (index % 2 == 0), np.pi / 2, 0)
        else:
            places = (index + 0.5) * length / count
            self.wavenumbers = np.pi / length * index
            phases = 0
        self.points = origin + places
        angles = np.outer(places, self.wavenumbers) - phases
        norms = np.linalg.norm(np.cos(angles), axis=0)
        self.basis = np.cos(angles) / norms
        self.derivative = (-self.wavenumbers * np.sin(angles) / norms) @ self.basis.T
        self.second_derivative = -(self.basis * self.wavenumbers**2) @ self.basis.T
        self.nyquist = np.zeros((count, count))
        if is_periodic and count % 2 == 0:
            self.nyquist = self.wavenumbers[-1] * np.outer(self.basis[:, -1], self.basis[:, -1])


class Formula:
    """A generated formula, in which `dx(a)` becomes the variable `dx_a`."""

    def __init__(self, text, case):
        squares = " + ".join(rf"d{axis}(\1)**2" for axis in case.axes)
        text = re.sub(r"grad2\((\w)\)", f"({squares})", text)
        text = re.sub(r"\b([dnw][xyz]|lap)\((\w)\)", r"\1_\2", text)
        self._code = compile(text, "formula", "eval")
        self._functions = _FUNCTIONS | {name: t.function for name, t in case.tables.items()}
        self.variables = [
            name for name in self._code.co_names if name not in {*self._functions, *"xyzt"}
        ]

    def __call__(self, values):
        return eval(self._code, self._functions, values)

    def derivatives(self, values):
        """By each of its variables, from one complex step for each along a new first axis."""
        steps = 1j * _COMPLEX_STEP * np.eye(len(self.variables))
        moved = {
            name: values[name] + step.reshape(-1, *[1] * values[name].ndim)
            for name, step in zip(self.variables, steps, strict=True)
        }
        return zip(self.variables, np.imag(self(values | moved)) / _COMPLEX_STEP, strict=True)


def elastic_kernel(waves, c11, c12, c44):
    """Khachaturyan's: the energy of a unit misfit, less what the displacements relax."""
    ndim = len(waves)
    unit = np.eye(ndim)
    moduli = c12 * np.einsum("ij,kl->ijkl", unit, unit)
    moduli += c44 * (np.einsum("ik,jl->ijkl", unit, unit) + np.einsum("il,jk->ijkl", unit, unit))
    for axis in range(ndim):
        moduli[axis, axis, axis, axis] = c11
    stress = np.einsum("ijkk->ij", moduli)
    forces = (stress @ waves).T
    acoustic = np.einsum("ijkl,jm,lm->mik", moduli, waves, waves)
    displacements = np.linalg.solve(acoustic, forces[..., None])[..., 0]
    return np.trace(stress) - np.sum(forces * displacements, axis=1)


class Reference:
    def __init__(self, case):
        self.case, self.names = case, [each.name for each in case.fields]
        self.cell_volume = math.prod(case.length) / math.prod(case.shape)
        axes = list(map(Axis, case.shape, case.length, case.origin, case.periodic))
        points = np.meshgrid(*(axis.points for axis in axes), indexing="ij")
        self._coordinates = {name: x.ravel() for name, x in zip(case.axes, points, strict=True)}

        self._operators = {"lap": 0}
        for number, (name, axis) in enumerate(zip(case.axes, axes, strict=True)):
            self._operators[f"d{name}"] = self._along(number, axis.derivative)
            self._operators[f"n{name}"] = self._along(number, axis.nyquist)
            self._operators["lap"] += self._along(number, axis.second_derivative)
        self._gradient = np.vstack([self._operators[f"d{name}"] for name in case.axes])
        nyquist = {name: self._operators[f"n{name}"] for name in case.axes}
        self._nyquist_squared = sum(matrix @ matrix for matrix in nyquist.values())
        if not np.any(nyquist.get(case.distinct_axis, 0)):
            squares, vectors = np.linalg.eigh(self._nyquist_squared)
            root = (vectors * np.sqrt(np.where(squares > 1e-9, squares, 0))) @ vectors.T
            nyquist = dict.fromkeys(case.axes, 0 * root) | {"x": root}
        self._operators |= {f"w{name}": matrix for name, matrix in nyquist.items()}

        self._densities = [
            Formula(f"{term.expanded or term.density} + {term.nyquist}", case)
            for term in case.terms
        ]
        self._long_range = list(self._long_range_terms(axes))
        self._mobilities = {}
        for (first, second), text in case.mobilities.items():
            i, j = self.names.index(first), self.names.index(second)
            self._mobilities[i, j] = self._mobilities[j, i] = Formula(text, case)
        self._sources = {i: Formula(f.source, case) for i, f in enumerate(case.fields) if f.source}
        self._drives = {i: Formula(f.drive, case) for i, f in enumerate(case.fields) if f.drive}
        formulas = [*self._densities, *self._sources.values(), *self._drives.values()]
        used = {name for formula in formulas for name in formula.variables}
        self._derivative_names = sorted(used - set(self.names))

    def _along(self, axis, matrix):
        factors = [np.eye(count) for count in self.case.shape]
        factors[axis] = matrix
        return functools.reduce(np.kron, factors)

    def _long_range_terms(self, axes):
        """Every kernel is even in each component of k, so the real waves diagonalise it."""
        case = self.case
        basis = functools.reduce(np.kron, [axis.basis for axis in axes])[:, 1:]
        waves = np.meshgrid(*(axis.wavenumbers for axis in axes), indexing="ij")
        waves = np.reshape(waves, (len(axes), -1))[:, 1:]
        values = {f"k{name}": k for name, k in zip(case.axes, waves, strict=True)}
        values["k"] = np.linalg.norm(waves, axis=0)
        for of, kernel in case.long_range:
            yield Formula(of, case), (basis * Formula(kernel, case)(values)) @ basis.T
        if case.elasticity:
            kernel = elastic_kernel(waves, *(case.elasticity[c] for c in ("c11", "c12", "c44")))
            yield Formula(case.elasticity["misfit"], case), (basis * kernel) @ basis.T

    def _values(self, time, fields):
        values = self._coordinates | {"t": time} | dict(zip(self.names, fields, strict=True))
        for name in self._derivative_names:
            operator, field = name.split("_")
            values[name] = values[field] @ self._operators[operator].T
        return values

    def energy_parts(self, time, fields):
        values = self._values(time, fields)
        parts = [np.sum(density(values)) for density in self._densities]
        parts += [of(values) @ kernel @ of(values) / 2 for of, kernel in self._long_range]
        return self.cell_volume * np.array(parts)

    def _chemical_potentials(self, values):
        slopes = {name: 0 * values[name] for name in [*self.names, *self._derivative_names]}
        for density in self._densities:
            for name, slope in density.derivatives(values):
                slopes[name] = slopes[name] + slope
        for of, kernel in self._long_range:
            convolved = of(values) @ kernel
            for name, slope in of.derivatives(values):
                slopes[name] = slopes[name] + slope * convolved
        for name in self._derivative_names:
            operator, field = name.split("_")
            slopes[field] = slopes[field] + slopes[name] @ self._operators[operator]
        for i, drive in self._drives.items():
            slopes[self.names[i]] = slopes[self.names[i]] + drive(values)
        return [slopes[name] for name in self.names]

    def rates(self, time, fields):
        values = self._values(time, fields)
        potentials = self._chemical_potentials(values)
        rates = np.zeros_like(fields)
        for (i, j), formula in self._mobilities.items():
            mobility = np.atleast_1d(formula(values))
            if self.case.fields[i].is_conserved:
                gradient = potentials[j] @ self._gradient.T
                by_axis = gradient.reshape(*gradient.shape[:-1], -1, fields.shape[-1])
                flux = (by_axis * mobility[..., None, :]).reshape(gradient.shape)
                rates[i] -= flux @ self._gradient
                mean = mobility.mean(axis=-1, keepdims=True)
                rates[i] -= mean * (potentials[j] @ self._nyquist_squared)
            else:
                rates[i] -= mobility * potentials[j]
        for i, source in self._sources.items():
            rates[i] += source(values)
        return rates

    def jacobian(self, time, fields):
        """By forward differences. It only steers the solver and measures sensitivity."""
        step = 1e-7
        moves = np.eye(fields.size + 1, fields.size).reshape(-1, *fields.shape)
        rates = self.rates(time, fields[:, None] + step * moves.swapaxes(0, 1))
        rates = rates.swapaxes(0, 1).reshape(-1, fields.size)
        return (rates[:-1] - rates[-1]).T / step

    def noise_variances(self, time, fields):
        """For each field, the variance that noise adds to a point in unit time, on average."""
        values, count = self._values(time, fields), fields.shape[-1]
        weights = np.sum(self._gradient**2, axis=1).reshape(-1, count).sum(axis=0)
        weights += np.diag(self._nyquist_squared)
        diagonals = [
            np.mean(self._mobilities[i, i](values) * (weights if each.is_conserved else 1))
            for i, each in enumerate(self.case.fields)
        ]
        return 2 * self.case.temperature / self.cell_volume * np.array(diagonals)

    def solve(self, times, start, errors):
        """The fields at all these times, from `start` at the first, to each field's error."""
        first, last = times[0] * (1 + _SAME_TIME), times[-1] * (1 - _SAME_TIME)
        switches = sorted(time for time in self.case.switch_times if first < time < last)
        found = [start]
        for begin, end in itertools.pairwise([times[0], *switches, times[-1]]):
            wanted = times[(begin < times) & (times <= end)]
            *inner, start = self._solve_smooth(begin, end, wanted, start, errors)
            found += inner
        return np.array(found)

    def _solve_smooth(self, begin, end, times, start, errors):
        """The fields at the times, and once more at the end. The unknown is their change."""
        inside = (begin * (1 + 2 * _SAME_TIME), end * (1 - 2 * _SAME_TIME))
        calls, jacobian = itertools.count(), None

        def arguments(time, change):
            return min(max(time, inside[0]), inside[1]), start + change.reshape(start.shape)

        def recent_jacobian(time, change):
            nonlocal jacobian
            if next(calls) % 6 == 0:
                jacobian = self.jacobian(*arguments(time, change))
            return jacobian

        solution = solve_ivp(
            lambda time, change: self.rates(*arguments(time, change)).ravel(),
            (begin, end),
            np.zeros(start.size),
            method="LSODA",
            jac=recent_jacobian,
            dense_output=True,
            rtol=1e-11,
            atol=np.repeat(errors, start.shape[-1]),
        )
        if not solution.success:
            raise ArithmeticError(f"The reference failed: {solution.message}")
        return start + solution.sol([*times, end]).T.reshape(-1, *start.shape)
