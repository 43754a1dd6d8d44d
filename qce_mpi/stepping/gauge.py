"""Measures a state or a candidate: its energy, its mass, its spread and its curvatures."""

import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from qce_mpi.parallel.team import Team
from qce_mpi.stepping.limiter import bounded_quantities
from qce_mpi.stepping.methods import METHODS
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.settings import Settings
from qce_mpi.stepping.shifts import Coupling, Curvatures, Shifts, Spread
from qce_mpi.stepping.sums import Minima, Sums

_SINGLE_ROUNDING = float(np.finfo(np.float32).eps) / 2


class Reading(NamedTuple):
    """Global values. Spreads, distances and lengths are relative to each field's scale."""

    energy: float
    elastic_energy: float  # which is a part of it
    work: float  # that time itself did in the step
    energy_noise: float  # a bound on what operands in single precision put into it
    masses: list[float]
    spreads: list[float]  # RMS, from the mean at the start
    distances: list[float]  # RMS, from the prediction
    lengths: list[float]  # RMS, of the change
    changes: list[tuple[float, float]]  # the sums of |d| and d^2, for a long step's change d
    curvatures: Curvatures
    lowest_argument: float  # of a logarithm with a floor


class Gauge:
    """The kernels `measure` and those of `survey_kernels` add to its sums."""

    def __init__(self, problem: Problem, team: Team, settings: Settings) -> None:
        self._problem, self._team = problem, team
        self._fields = range(len(problem.fields))
        names: list[Hashable] = ["density", "quadratic", "sensitivity", "work"]
        self._terms = range(problem.split.long_range_terms)
        self._charges = list(itertools.product(problem.split.carried, self._fields))
        names += [(kind, place) for kind in ("pairing", "power") for place in self._terms]
        names += [("charge", *key) for key in self._charges]
        for field in self._fields:
            names += [(name, field) for name in ("distance", "length", "mean", "variance")]
            names += [("changes", field), ("squared changes", field)]
            names += [(kind, n, field) for kind in ("sum", "squares") for n in Shifts._fields]
        names += [("sum", n, pair) for pair in problem.coupled_pairs for n in Coupling._fields]
        self.sums = Sums(names)

        self.bounded = [] if settings.change is None else bounded_quantities(problem)
        lowest: list[Hashable] = list(range(len(self.bounded)))
        if settings.change is not None:
            lowest += [("least", "bulk", field) for field in self._fields]
        if problem.model.floor is not None:
            lowest.append("argument")
        if METHODS[settings.method].needs_maxima:  # Each is found as the least of its negative.
            lowest += itertools.product(Shifts._fields, self._fields)
        self.minima = Minima(lowest)

    def read(self) -> Reading:
        sums, grid = self.sums.collect(self._team), self._problem.grid
        minima, floor = self.minima.collect(self._team), self._problem.model.floor
        unit = grid.volume * self._problem.energy_unit
        spreads = [math.sqrt(sums["variance", field]) for field in self._fields]

        def spread(field: int) -> Spread:
            means = [sums["sum", name, field] / grid.size for name in Shifts._fields]
            squares = [sums["squares", name, field] / grid.size for name in Shifts._fields]
            variances = (max(s - m * m, 0.0) for m, s in zip(means, squares, strict=True))
            maxima = [-minima.get((name, field), math.inf) for name in Shifts._fields]
            return Spread(
                mean=Shifts(*means),
                deviation=Shifts(*map(math.sqrt, variances)),
                highest=Shifts(*map(max, means, maxima)),
                least_bulk=min(means[0], minima.get(("least", "bulk", field), math.inf)),
            )

        couplings = {
            pair: Coupling(*(sums["sum", name, pair] / grid.size for name in Coupling._fields))
            for pair in self._problem.coupled_pairs
        }
        charges = {key: sums["charge", *key] / grid.size for key in self._charges}
        # Each term is summed either at the points or over the modes.
        terms = self._problem.model.long_range
        long_range = [(sums["pairing", p] / grid.size + sums["power", p]) / 2 for p in self._terms]
        sensitivity = math.sqrt(sums["sensitivity"] / grid.size)
        return Reading(
            energy=unit * (sums["density"] / grid.size + sums["quadratic"] + sum(long_range)),
            elastic_energy=unit * sum(long_range[p] for p in self._terms if terms[p].is_elastic),
            work=unit * sums["work"] / grid.size,
            energy_noise=unit * _SINGLE_ROUNDING * max(spreads) * sensitivity,
            masses=[grid.volume * sums["mean", field] for field in self._fields],
            spreads=spreads,
            distances=[math.sqrt(sums["distance", field]) for field in self._fields],
            curvatures=Curvatures(
                [spread(field) for field in self._fields],
                couplings,
                charges,
                minima=[minima[place] for place in range(len(self.bounded))],
            ),
            changes=[
                (sums["changes", field], sums["squared changes", field]) for field in self._fields
            ],
            lengths=[math.sqrt(sums["length", field]) for field in self._fields],
            lowest_argument=math.inf if floor is None else floor.height * minima["argument"],
        )
