"""A long-range energy, such as Ohta and Kawasaki's, or that of coherent elasticity:

    E = (V / 2) sum over k != 0 of B(k) |g_k|^2,

where g is a formula in the fields. If g is linear, this is a part of L(k) and costs no transform.
Otherwise the stepper convolves g in a round trip of its own.
"""

import itertools

import numpy as np

from qce_mpi.discretisation.modes import Mode
from qce_mpi.discretisation.passes import Passes
from qce_mpi.errors import InputError
from qce_mpi.kernels.values import Value
from qce_mpi.model.long_range import LongRange
from qce_mpi.parallel.buffers import DOUBLE, Buffer, Buffers
from qce_mpi.spectral.symbols import on_tiles
from qce_mpi.spectral.tiling import Tiling
from qce_mpi.terms.jacobian import Jacobian
from qce_mpi.terms.term import Convolution, Term


class LongRangeEnergy(Term):
    def __init__(self, interaction: LongRange, field_names: list[str]) -> None:
        self._interaction, self._names = interaction, field_names
        self._buffer = f"kernel of {interaction.label}"
        self.energy_part = "elastic_energy" if interaction.is_elastic else ""
        if interaction.is_linear:
            fields = map(field_names.index, sorted(interaction.of.variables))
            self.coupled_pairs = list(itertools.pairwise(fields))
        else:
            self.convolution = Convolution(interaction.of, self._read_symbol, self.energy_part)

    def buffers(self, tiling: Tiling, precision: np.dtype) -> Buffers:
        return {self._buffer: Buffer(tiling.shape, DOUBLE)}

    def set_up(self, passes: Passes) -> None:
        unit, _ = passes.problem.normalised(self._interaction.of)
        on_tile = on_tiles(passes.tiling, self._interaction.kernel)
        with passes.team.together():
            for number, tile in enumerate(passes.workspace.arrays[DOUBLE][self._buffer]):
                tile[...] = on_tile(number) * (unit / passes.problem.energy_unit * unit)
                if not np.isfinite(tile).all():
                    raise InputError(
                        f"{self._interaction.label}.kernel is NaN or infinite at some wave vector "
                        "of the grid. Make it finite everywhere but at k = 0."
                    )

    def _read_symbol(self, mode: Mode) -> Value:
        return mode.read(mode.buffers[self._buffer])

    def symbol(self, mode: Mode, row: int) -> dict[int, Value]:
        _, g = mode.problem.normalised(self._interaction.of)
        if self.convolution or self._names[row] not in g.variables:
            return {}
        weights = {self._names.index(field.data): weight for weight, field in g.terms}
        return {
            column: mode.code.number(weights[row] * weight) * self._read_symbol(mode)
            for column, weight in weights.items()
        }

    def linearise(self, jacobian: Jacobian) -> None:
        gradient = jacobian.state.gradient(self._interaction.of)
        kernel = np.where(jacobian.k2 > 0, self._interaction.even(list(jacobian.waves)), 0.0)
        jacobian.stiffness += np.multiply.outer(kernel, np.outer(gradient, gradient))
