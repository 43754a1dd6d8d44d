"""The kernels over a tile of the spectrum that find a step's residual.

With X for the unknowns, a for the tableau's matrix (1/2 for the midpoint rule), and F for the
pointwise part of the discrete gradient:

    mu = L (v + a X) + F,    outflow = -rate div(M grad mu),    T(X) - X = -(X + outflow) / D

A field that is not conserved has outflow = rate M mu. Sources and noise are taken from the outflow.
L, M and D may be matrices over the fields.
"""

from collections.abc import Callable

from numpy.typing import NDArray

from qce_mpi.algebra.stages import Tableau
from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import Value, total
from qce_mpi.spectral.transform import TransformPlan
from qce_mpi.stepping.mode_kernels import Spectra, write_operands
from qce_mpi.stepping.modes import Mode, Modes
from qce_mpi.stepping.preconditioner import Preconditioner
from qce_mpi.stepping.problem import Problem
from qce_mpi.stepping.solvers import Witnesses
from qce_mpi.stepping.sums import Sums


def gathered(mode: Mode, route: TransformPlan, unknown: int) -> list[Value]:
    """The terms D^T w of one unknown, for what the points have sent back on each operand D."""
    return [
        mode.apply(operand.derivative, mode.transformed(tiles), adjoint=True)
        for operand, tiles in zip(route.operands, route.modes, strict=True)
        if operand.field == unknown
    ]


def _potentials(
    mode: Mode, route: TransformPlan, tableau: Tableau, spectra: Spectra
) -> list[Value]:
    """By unknown."""
    count, unknowns = len(spectra.state), [mode.read(tiles) for tiles in spectra.unknowns]
    olds = [spectra.old_value(mode, field) for field in range(count)]
    potentials: list[Value] = []
    for shares in tableau.matrix:
        values = [
            old + total([a * x for a, x in zip(shares, unknowns[field::count], strict=True)])
            for field, old in enumerate(olds)
        ]
        for field in range(count):
            linear = [entry * values[column] for column, entry in mode.row(field).items()]
            potentials.append(total([total(gathered(mode, route, len(potentials))), *linear]))
    return potentials


def _uniform_flows(
    problem: Problem, mode: Mode, field: int, potentials: list[Value], mean_mobilities: NDArray
) -> list[Value]:
    """Constant mobilities act in Fourier space, and the means of others on the Nyquist modes."""
    code, flows = mode.code, []
    for (row, column), entry in problem.model.mobilities.items():
        if row != field:
            continue
        if entry.is_constant:
            flow = mode.driven(field, potentials[column])
            share = entry.offset / problem.mobility_unit(row, column)
            flows.append(flow if row == column else code.number(share) * flow)
        elif (row, column) in problem.averaged_mobilities:
            mean = code.setting(mean_mobilities[problem.averaged_mobilities.index((row, column)) :])
            flows.append(mean * mode.missed() * potentials[column])
    return flows


def open_flux(
    modes: Modes, route: TransformPlan, flux: TransformPlan, tableau: Tableau, spectra: Spectra
) -> Code:
    """Keep mu, and fill the flux's route with it or its slopes."""
    assert spectra.mu is not None
    code = Code(modes.precision)
    with modes.over_tile(code) as mode:
        potentials = _potentials(mode, route, tableau, spectra)
        for tiles, potential in zip(spectra.mu, potentials, strict=True):
            mode.write(tiles, potential)
        write_operands(mode, flux, potentials)
    return code


def residual(
    modes: Modes,
    route: TransformPlan,
    tableau: Tableau,
    spectra: Spectra,
    *,
    preconditioner: Preconditioner,
    mean_mobilities: NDArray,
    witnesses: Witnesses,
    sums: Sums,
    result: NDArray,
    then: Callable[[Mode], None] | None = None,
) -> Code:
    """Put T(X) - X into `result`, which may overlie the route. It is the flux's, if mu is kept.

    Sums its square, the products that the solver asks for, and the terms of the energy identity.
    `then` goes on with the same modes, while they are in the processor's registers.
    """
    code, count = Code(modes.precision), len(spectra.state)
    shortfalls: list[list[Value]] = [[] for _ in tableau.weights]
    with modes.over_tile(code) as mode:
        if spectra.mu is None:
            potentials = _potentials(mode, route, tableau, spectra)
        else:
            potentials = [mode.read(tiles) for tiles in spectra.mu]
        for unknown, potential in enumerate(potentials):
            stage, field = divmod(unknown, count)
            flows = _uniform_flows(
                modes.problem, mode, field, potentials[stage * count :], mean_mobilities[stage]
            )
            flows += [] if spectra.mu is None else gathered(mode, route, unknown)
            outflow = preconditioner.rate(mode, field) * total(flows)
            change = mode.read(spectra.unknowns[unknown])
            if ("change", unknown) in sums:
                code.add_to(sums["change", unknown], mode.weight * change * change)
            defect = change + outflow
            push = tableau.weights[stage] * mode.weight * potential
            if spectra.noise is not None:
                kick = mode.read(spectra.noise[field])
                defect -= kick
                code.add_to(sums["noise"], push * kick)
            code.add_to(sums["outflow"], push * outflow)
            code.add_to(sums["imbalance"], push * defect)
            shortfalls[stage].append(-defect)
        residuals = [found for own in preconditioner.solve(mode, shortfalls) for found in own]
        for tiles in route.modes:  # the x stage, with its strides, would fetch it slowly
            mode.prefetch_next_tile(tiles)
        for unknown, found in enumerate(residuals):
            mode.write(result[unknown], found)
            stored = mode.rounded(found, witnesses.dtype)
            weighted = mode.weight * stored
            code.add_to(sums["square", unknown], weighted * stored)
            if witnesses.weighs_by_diagonal:
                weighted *= preconditioner.diagonal(mode, unknown % count)
                code.add_to(sums["weighted square"], weighted * stored)
            for place, witness in enumerate(witnesses.arrays):
                code.add_to(sums[place], weighted * mode.read(witness[unknown]))
        if then is not None:
            then(mode)
    return code
