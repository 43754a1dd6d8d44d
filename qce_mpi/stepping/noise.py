"""A step's thermal noise, whose covariance is 2 kT dt times the operator that dissipates.

It is drawn once, at the old state, and held through the solve. Each number depends only on the
seed, the step, the operand and the point, so any ranks and any restart draw the same.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qce_mpi.algebra.gradient import derivative
from qce_mpi.algebra.graph import Node, combine, variable
from qce_mpi.kernels.code import Code
from qce_mpi.kernels.program import Program, in_turn
from qce_mpi.kernels.steps import Step
from qce_mpi.kernels.values import intrinsic
from qce_mpi.model.mobility import cholesky, linked_groups
from qce_mpi.spectral.operand import Derivative, Operand
from qce_mpi.stepping.passes import Passes
from qce_mpi.stepping.residual_kernels import gathered
from qce_mpi.stepping.shifts import Curvatures

_PER_COUNT = 4  # the numbers that Philox makes of one value of its counter


class Noise:
    def __init__(self, passes: Passes, seed: int, result: NDArray) -> None:
        self._passes, self._problem, self._seed, self._result = passes, passes.problem, seed, result
        self._route = passes.transform.plan(self._problem.split.noise_operands, result.dtype)
        self._amplitudes, self._step = np.zeros(len(result)), 0
        self._mean_mobilities = np.zeros(len(self._problem.averaged_mobilities))

    def prepare(self, step: int, rates: NDArray, curvatures: Curvatures) -> None:
        """`rates` is dt in each field's units, and `curvatures` are the old state's."""
        self._step, self._amplitudes[:] = step, np.sqrt(2 * self._problem.temperature * rates)
        for number, (row, column) in enumerate(self._problem.averaged_mobilities):
            self._mean_mobilities[number] = curvatures.mean_mobility(row, column)

    def program(self, old: NDArray) -> Program:
        compile_, route = self._passes.compile, self._route
        steps = [Step("kernels", self._draw), compile_(self._mixing(old))]
        return in_turn(
            [
                route.at_points(steps, backward=False),
                route.finish_forward([compile_(self._keeping())]),
            ]
        )

    def _draw(self, chunk: int) -> None:
        layout, tiling = self._passes.transform.layout, self._passes.tiling
        first = chunk * tiling.chunk_planes
        planes = min(tiling.chunk_planes, tiling.planes - first)
        # A chunk is one run of the grid's points, or on pencils one run for each x.
        runs = planes if tiling.process_grid[1] > 1 else 1
        length = planes * math.prod(tiling.plane_shape) // runs
        for run in range(runs):
            corner = [layout.block[0].start + first + run, *(s.start for s in layout.block[1:])]
            start = int(np.ravel_multi_index(corner, layout.grid.shape))
            for stream, row in enumerate(self._route.points):
                row[run * length :][:length] = self._normals(stream, start, length)

    def _normals(self, stream: int, start: int, length: int) -> NDArray:
        """By Box and Muller, from the halves of one number each."""
        count, skipped = divmod(start, _PER_COUNT)
        generator = np.random.Philox(counter=[count, self._step, stream, 0], key=self._seed)
        bits = generator.random_raw(skipped + length)[skipped:]
        radius = np.sqrt(-2 * np.log(((bits >> 32) + 0.5) * 2.0**-32))
        # In single precision, where NumPy's cosine is ten times as fast.
        angle = (bits.astype(np.uint32) * (np.pi * 2.0**-31)).astype(np.float32)
        return np.asarray(radius * np.cos(angle))

    def _mixed(self, operand: Operand) -> Node:
        """In the white noise of each operand, and each field's amplitude."""
        problem, (field, kind) = self._problem, operand
        groups = linked_groups(len(problem.fields), problem.mobilities)
        group, entries = next(g for g in groups if field in g), problem.mobilities
        is_conserved = problem.fields[field].is_conserved
        if is_conserved and kind is Derivative.NONE:
            entries = entries | {p: variable(f"mean{p}") for p in problem.averaged_mobilities}
        terms = [
            (1.0, factor * variable(repr(Operand(column, kind))))
            for (row, column), factor in cholesky(entries, group).items()
            if row == field
        ]
        if not is_conserved:  # without this drift, a varying mobility would tilt the equilibrium
            slope = derivative(entries[field, field], problem.model.names[field])
            terms.append((0.5, slope * variable(f"amplitude({field})")))
        return combine(terms)

    def _mixing(self, old: NDArray) -> Code:
        code, route, points = Code(old.dtype), self._route, self._passes.points
        with points.over_chunk(code) as point:
            variables = point.state(old)
            for operand, row in zip(route.operands, route.points, strict=True):
                variables[repr(operand)] = point.passing(row).load()
            for field in range(len(self._amplitudes)):
                amplitude = code.setting(self._amplitudes[field:])
                variables[f"amplitude({field})"] = amplitude.spread(code.lanes)
            for number, place in enumerate(self._problem.averaged_mobilities):
                mean = code.setting(self._mean_mobilities[number:])
                variables[f"mean{place}"] = mean.spread(code.lanes)
            roots = [self._mixed(operand) for operand in route.operands]
            values = point.values(roots, variables, points.surroundings.old_time)
            for row, value in zip(route.points, values, strict=True):
                point.passing(row).store(value)
        return code

    def _keeping(self) -> Code:
        """A conserved field's white noise has the square root of k^2, or of what a flux misses."""
        modes = self._passes.modes(self._result.dtype)
        code = Code(modes.precision)
        with modes.over_tile(code) as mode:
            for field, tiles in enumerate(self._result):
                white, *fluxes = gathered(mode, self._route, field)
                if self._problem.fields[field].is_conserved:
                    white *= intrinsic("sqrt", mode.missed() if fluxes else mode.k2)
                kick = code.setting(self._amplitudes[field:]) * sum(fluxes, white)
                mode.write(tiles, kick)
        return code
