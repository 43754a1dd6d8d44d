"""The state in double precision: to and from fields at the grid points, and its energy."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from qce_mpi.kernels.program import Program, in_turn
from qce_mpi.kernels.steps import Step
from qce_mpi.model.fields import AXES, TIME
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.grid import Array
from qce_mpi.stepping import mode_kernels, survey_kernels
from qce_mpi.stepping.gauge import Reading
from qce_mpi.stepping.passes import Passes

Visitor = Callable[[Mapping[str, Array]], None]  # is given variables by symbol, in the job's units


class Exact:
    """`fields` is shaped (field, x, ...), and is in the job's units."""

    def __init__(self, passes: Passes, fields: Array) -> None:
        self._passes, self._problem = passes, passes.problem
        self.fields = fields
        self._means = np.array([[field.mean] for field in self._problem.fields])
        self._units = np.array([[field.unit] for field in self._problem.fields])
        self._route = passes.transform.route(self._problem.values, DOUBLE)

    def _chunk(self, number: int) -> tuple[Array, Array]:
        """In the fields, and in the route."""
        size = self._passes.tiling.chunk_points
        chunk = self.fields.reshape(len(self.fields), -1)[:, number * size : (number + 1) * size]
        return chunk, self._route.points[:, : chunk.shape[1]]

    def _give(self, number: int) -> None:
        chunk, points = self._chunk(number)
        np.multiply(points, self._units, out=points)
        np.add(points, self._means, out=chunk)

    def _take(self, number: int) -> None:
        chunk, points = self._chunk(number)
        np.subtract(chunk, self._means, out=points)

    def _store(self, number: int) -> None:
        passes = self._passes
        tile = passes.state.spectrum[:, number]
        np.divide(self._route.modes[:, number], self._problem.grid.transform_gain, out=tile)
        tile[..., passes.tiling.columns - number * passes.tiling.width :] = 0

    def fill_spectrum(self) -> None:
        self._route.modes[...] = 0  # for the padding
        self._route.visiting_points([Step("output", self._take)], arrive=False)()
        self._route.reaching_modes([Step("output", self._store)])()
        if self._passes.transform.layout.holds_mean:
            self._passes.state.spectrum[:, 0, 0, 0] = self._means[:, 0]

    def fill_fields(self) -> None:
        self._filling_fields()

    def reading(self, time: float) -> Reading:
        """Without distances and curvatures."""
        self._passes.surroundings.set_times(time, time)
        self._measuring()
        return self._passes.gauge.read()

    def visit_points(self, visitor: Visitor) -> None:
        problem, tiling = self._problem, self._passes.tiling
        route = self._passes.transform.route(problem.split.operands, DOUBLE)

        def visit(number: int) -> None:
            points = route.points[:, : tiling.chunk_points]
            points = points[:, : tiling.points - number * tiling.chunk_points]
            pairs = zip(route.operands, points, strict=True)
            known = {problem.model.symbol(o): problem.in_job_units(o, row) for o, row in pairs}
            for axis, chunks in self._passes.surroundings.coordinates.items():
                shares = chunks[number, : points.shape[1]]
                known[AXES[axis]] = problem.grid.corner[axis] + problem.grid.length[axis] * shares
            visitor(known | {TIME: np.array(self._passes.state.progress.time)})

        route.leaving_modes([self._passes.opening_of_state(route)])()
        route.visiting_points([Step("output", visit)], leave=False)()

    @cached_property
    def _filling_fields(self) -> Program:
        route = self._route
        return in_turn(
            [
                route.leaving_modes([self._passes.opening_of_state(route)]),
                route.visiting_points([Step("output", self._give)], leave=False),
            ]
        )

    @cached_property
    def _measuring(self) -> Program:
        passes, problem, sums = self._passes, self._problem, self._passes.gauge.sums
        route = passes.transform.route(problem.split.operands, DOUBLE)
        measure = mode_kernels.measure(passes.modes(DOUBLE), passes.state.spectrum, sums)
        energy = survey_kernels.energy(passes.points, route, passes.gauge)
        return in_turn(
            [
                route.leaving_modes([passes.compile(measure), passes.opening_of_state(route)]),
                route.visiting_points([passes.compile(energy)], leave=False),
                *map(self._measuring_term, problem.split.carried),
            ]
        )

    def _measuring_term(self, place: int) -> Program:
        passes, route = self._passes, self._route
        charge = survey_kernels.replace_first(passes.points, route, self._problem.charges[place])
        power = mode_kernels.power(passes.modes(DOUBLE), route, place, passes.gauge.sums)
        return in_turn(
            [
                route.leaving_modes([passes.opening_of_state(route)]),
                route.visiting_points([passes.compile(charge)]),
                route.reaching_modes([passes.compile(power)]),
            ]
        )
