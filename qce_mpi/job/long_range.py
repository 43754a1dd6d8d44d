"""This module turns [[model.long_range]] and [model.elasticity] into terms of the energy."""

from qce_mpi.algebra.continuity import check_continuous
from qce_mpi.algebra.graph import Node
from qce_mpi.algebra.tokens import names_in
from qce_mpi.errors import InputError
from qce_mpi.job.schema import Elasticity, Job
from qce_mpi.job.vocabulary import FormulaContext, Vocabulary
from qce_mpi.model.fields import AXES, GIVEN
from qce_mpi.model.long_range import WAVE_NAMES, LongRange, Moduli, TypedKernel


def long_range_terms(job: Job, words: Vocabulary) -> tuple[LongRange, ...]:
    grid = job.grid.build()
    terms = []
    for index, section in enumerate(job.model.long_range or ()):
        label = f"model.long_range[{index}]"
        user_names = {*job.model.constants, *job.model.definitions}
        for name in user_names & {"k", *WAVE_NAMES} & names_in(str(section.kernel)):
            raise InputError(
                f"{label}.kernel: {name} is the wave's, and one of your names too. Rename yours."
            )
        kernel = TypedKernel(words.parse(section.kernel, f"{label}.kernel", FormulaContext.KERNEL))
        charge = _charge(section.of or words.fields[0], f"{label}.of", words)
        terms.append(LongRange(charge, kernel, label, grid.ndim))
    if (elasticity := job.model.elasticity) is not None:
        if grid.ndim == 1:
            raise InputError(
                "model.elasticity needs two or three axes, since a line swells freely. Use a grid "
                "with two points along the others."
            )
        misfit = _charge(elasticity.misfit, "model.elasticity.misfit", words)
        terms.append(LongRange(misfit, _moduli(elasticity), "model.elasticity", grid.ndim))
    wavenumbers = [share * grid.largest_wavenumber for share in (0.02, 0.2, 0.9)]
    for term in terms:
        for axis in (axis for axis in range(grid.ndim) if not grid.periodic[axis]):
            if not all(term.is_mirrored_along(axis, k) for k in wavenumbers):
                raise InputError(
                    f"{term.label}.kernel changes with the sign of k{AXES[axis]}, and a wall is a "
                    f"mirror. Make {AXES[axis]} periodic, or the kernel even in k{AXES[axis]}."
                )
    return tuple(terms)


def _charge(text: str, label: str, words: Vocabulary) -> Node:
    """Parse the expression g in the fields, on which a long-range kernel acts."""
    node = words.parse(text, label, FormulaContext.CHARGE)
    if not node.variables - GIVEN:
        raise InputError(f"{label} does not depend on a field. Write it as 0.01*{words.fields[0]}.")
    check_continuous(node, label, GIVEN)
    return node


def _moduli(section: Elasticity) -> Moduli:
    isotropic = (section.c11 - section.c12) / 2
    moduli = Moduli(section.c11, section.c12, isotropic if section.c44 is None else section.c44)
    if not moduli.are_stable:
        raise InputError(
            "model.elasticity: these moduli are not stable, since some strain would lower the "
            "energy. They need c44 > 0, c11 > c12 and c11 + 2*c12 > 0."
        )
    return moduli
