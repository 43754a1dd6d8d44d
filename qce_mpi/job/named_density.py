"""This module builds the energy density of a job that names a potential and an anisotropy.

Without anisotropy the density is f(u) / epsilon^2 + |grad u|^2 / 2 + beta (lap u)^2 / 2, where f is
the potential. A job that types model.energy does not use this module.
"""

from qce_mpi.algebra.continuity import check_continuous
from qce_mpi.algebra.graph import ZERO, Node, combine, substitute, variable
from qce_mpi.algebra.parser import parse
from qce_mpi.algebra.tokens import tokens
from qce_mpi.errors import InputError, suggestion
from qce_mpi.job.schema import ModelSection
from qce_mpi.job.values import canonical
from qce_mpi.job.vocabulary import FormulaContext, Vocabulary, parameters_of
from qce_mpi.model.fields import GIVEN, SOLE_FIELD, derivatives, sole_field_symbols, symbol_of
from qce_mpi.model.floor import continued
from qce_mpi.model.named import ANISOTROPIES, FORMS, POTENTIALS, squared_gradient
from qce_mpi.model.phases import common_tangent


def named_density(section: ModelSection, words: Vocabulary, ndim: int) -> Node:
    """Return the energy density. With several fields, each gets the same derivative terms."""
    wells = combine([(1 / section.epsilon**2, _potential(section, words))])
    if section.anisotropy == "none":
        gradient_energy = _filled("G/2 + B", section, ndim, {})
        terms = [wells, *(_renamed(gradient_energy, name, ndim) for name in words.fields)]
        return combine((1.0, term) for term in terms)
    name, *others = words.fields
    if others:
        raise InputError("model.anisotropy is for one field. Type the density as model.energy.")
    _check_strength(section, ndim)
    wells = substitute(wells, {variable(name): variable(SOLE_FIELD)})
    form = FORMS[section.anisotropy_form]
    if form.levels_wells and wells.variables & GIVEN:
        raise InputError(
            'model.anisotropy_form = "interface" needs wells that are the same everywhere and '
            'always. Use "gradient".'
        )
    tangent = ZERO
    if form.levels_wells:
        floor = section.log_floor
        tangent = common_tangent(wells if floor is None else continued(wells, floor))
    parts = {"W": wells - tangent}
    gamma = ANISOTROPIES[section.anisotropy].formula(ndim, section.anisotropy_form)
    parts["Gamma"] = _filled(gamma, section, ndim, parts)
    return _renamed(_filled(form.density, section, ndim, parts) + tangent, name, ndim)


def _filled(text: str, section: ModelSection, ndim: int, parts: dict[str, Node]) -> Node:
    """Parse a formula of the named model, and substitute G, B and `parts` into it."""
    symbols = sole_field_symbols(ndim)
    parameters = parameters_of(section)
    parts = parts | {
        "G": parse(squared_gradient(ndim), symbols),
        "B": parse("beta*lap^2/2", symbols, parameters),
    }
    node = parse(text, [*symbols, *parts], parameters, label="model.delta")
    return substitute(node, {variable(name): part for name, part in parts.items()})


def _renamed(node: Node, name: str, ndim: int) -> Node:
    symbols = ((symbol_of(SOLE_FIELD, kind), symbol_of(name, kind)) for kind in derivatives(ndim))
    return substitute(node, {variable(old): variable(new) for old, new in symbols})


def _check_strength(section: ModelSection, ndim: int) -> None:
    anisotropy = ANISOTROPIES[section.anisotropy]
    alpha = section.alpha or 0.0
    if ndim > len(anisotropy.lowest):
        raise InputError(
            f'model.anisotropy = "{section.anisotropy}" is for the plane. In 3D use "fourfold", or '
            "type the whole density as model.energy."
        )
    lowest = anisotropy.lowest[ndim - 1]
    if min(1 + alpha, 1 + alpha * lowest) <= 0:
        upper = f" and {-1 / lowest:.3g}" if lowest else " and infinity"
        raise InputError(
            f"model.alpha = {alpha:g} lets Gamma reach zero or below, and the energy then has no "
            f"lower bound. Keep alpha strictly between -1{upper}."
        )


def _potential(section: ModelSection, words: Vocabulary) -> Node:
    text = section.potential
    label = "model.potential"
    if text in POTENTIALS:
        formula = tokens(POTENTIALS[text].formula)
        per_field = (
            " ".join(name if t.text == "u" else t.text for t in formula) for name in words.fields
        )
        return combine(
            (1.0, words.parse(source, label, FormulaContext.VALUES)) for source in per_field
        )
    known = {name.lower() for name in (*words.fields, *section.definitions)}
    if known.isdisjoint(t.text.lower() for t in tokens(text)) and set(text).isdisjoint("*^("):
        raise InputError(
            f"{label}: {text!r:.60} is neither a named potential nor an expression in "
            f"{words.fields[0]}. {suggestion(canonical(text), POTENTIALS)}"
        )
    potential = words.parse(text, label, FormulaContext.VALUES)
    check_continuous(potential, label, GIVEN)
    return potential
