"""The state in double precision: to and from fields at the grid points, and its energy."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from qce_mpi.kernels.program import Program, in_turn
from qce_mpi.kernels.steps import Step
from qce_mpi.model.fields import AXES, TIME
from qce_mpi.parallel.buffers import DOUBLE
from qce_mpi.spectral.grid import Array
from qce_mpi.spectral.tiled import clear_unused_entries
from qce_mpi.spectral.transform import TransformPlan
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
        self._route = passes.transform.plan(self._problem.values, DOUBLE)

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

    def _normalise(self, number: int) -> None:
        """Turn a tile of the transformed ripples into the fields' coefficients."""
        tile = self._route.modes[:, number]
        tile /= self._problem.grid.transform_gain
        if number == 0 and self._passes.transform.layout.holds_mean:
            tile[:, 0, 0] += self._means[:, 0]

    def _store(self, number: int) -> None:
        self._passes.state.spectrum[:, number] = self._route.modes[:, number]

    def fill_spectrum(self) -> None:
        passes, route = self._passes, self._route
        route.at_points([Step("output", self._take)], backward=False)()
        route.finish_forward([Step("output", self._normalise), Step("output", self._store)])()
        clear_unused_entries(passes.tiling, passes.state.spectrum)
        if passes.transform.layout.holds_mean:
            passes.state.spectrum[:, 0, 0, 0] = self._means[:, 0]

    def fill_fields(self) -> None:
        self._filling_fields()

    def reading(self, time: float) -> Reading:
        """Without distances and curvatures."""
        self._passes.surroundings.set_times(time, time)
        self._measuring_state()
        return self._passes.gauge.read()

    def reading_of_fields(self, time: float) -> Reading:
        """As `reading`, but from `fields` alone, without a look at the state's spectrum."""
        self._passes.surroundings.set_times(time, time)
        self._measuring_fields()
        return self._passes.gauge.read()

    def visit_points(self, visitor: Visitor) -> None:
        problem, tiling = self._problem, self._passes.tiling
        route = self._passes.transform.plan(problem.split.operands, DOUBLE)

        def visit(number: int) -> None:
            points = route.points[:, : tiling.chunk_points]
            points = points[:, : tiling.points - number * tiling.chunk_points]
            pairs = zip(route.operands, points, strict=True)
            known = {problem.model.symbol(o): problem.in_job_units(o, row) for o, row in pairs}
            for axis, chunks in self._passes.surroundings.coordinates.items():
                shares = chunks[number, : points.shape[1]]
                known[AXES[axis]] = problem.grid.corner[axis] + problem.grid.length[axis] * shares
            visitor(known | {TIME: np.array(self._passes.state.progress.time)})

        route.begin_backward([self._passes.opening_of_state(route)])()
        route.at_points([Step("output", visit)], forward=False)()

    @cached_property
    def _filling_fields(self) -> Program:
        route = self._route
        return in_turn(
            [
                route.begin_backward([self._passes.opening_of_state(route)]),
                route.at_points([Step("output", self._give)], forward=False),
            ]
        )

    @cached_property
    def _measuring_state(self) -> Program:
        def begin_backward(route: TransformPlan, steps: list[Step]) -> Program:
            return route.begin_backward(steps)

        return self._measuring(self._passes.state.spectrum, begin_backward)

    @cached_property
    def _measuring_fields(self) -> Program:
        def begin_backward(route: TransformPlan, steps: list[Step]) -> Program:
            normalise = Step("output", self._normalise)
            return in_turn(
                [
                    self._route.at_points([Step("output", self._take)], backward=False),
                    route.begin_backward([normalise, *steps], after=self._route),
                ]
            )

        return self._measuring(self._route.modes, begin_backward)

    def _measuring(
        self, spectrum: Array, begin_backward: Callable[[TransformPlan, list[Step]], Program]
    ) -> Program:
        """`begin_backward` must have each tile of `spectrum` ready before it runs the steps."""
        passes, problem, sums = self._passes, self._problem, self._passes.gauge.sums
        modes, route = passes.modes(DOUBLE), passes.transform.plan(problem.split.operands, DOUBLE)

        def opening(route: TransformPlan) -> Step:
            return passes.compile(mode_kernels.open_state(modes, route, spectrum))

        measure = mode_kernels.measure(modes, spectrum, sums)
        energy = survey_kernels.energy(passes.points, route, passes.gauge)
        programs = [
            begin_backward(route, [passes.compile(measure), opening(route)]),
            route.at_points([passes.compile(energy)], forward=False),
        ]
        for place in problem.split.carried:
            charge = survey_kernels.replace_first(
                passes.points, self._route, problem.charges[place]
            )
            power = mode_kernels.power(modes, self._route, place, sums)
            programs += [
                begin_backward(self._route, [opening(self._route)]),
                self._route.at_points([passes.compile(charge)]),
                self._route.finish_forward([passes.compile(power)]),
            ]
        return in_turn(programs)
