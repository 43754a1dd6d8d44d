"""Turns a job's [model] into a model, and says what is doubtful about it."""

from qce_mpi.algebra.graph import ZERO, Node, combine, constant, substitute, variable
from qce_mpi.algebra.parser import FUNCTION_NAMES, names_in, parse
from qce_mpi.errors import InputError, suggestion
from qce_mpi.job.schema import Job, ModelSection
from qce_mpi.job.values import canonical
from qce_mpi.model.fields import SYMBOLS, sole_field_symbols
from qce_mpi.model.floor import continued
from qce_mpi.model.model import Model
from qce_mpi.model.named import ANISOTROPIES, FORMS, POTENTIALS, squared_gradient
from qce_mpi.model.phases import common_tangent

_PARAMETERS = ("epsilon", "beta", "alpha", "delta")
_RESERVED = (*SYMBOLS, "x", "y", "z", "pi", *FUNCTION_NAMES)


def constants_of(section: ModelSection) -> dict[str, float]:
    """The names that a user's formulas may use."""
    for name in section.constants:
        if name in _RESERVED or not name.isidentifier():
            raise InputError(f"model.constants: {name!r} cannot name a constant. Rename it.")
    return _parameters(section) | section.constants


def _parameters(section: ModelSection) -> dict[str, float]:
    return {key: getattr(section, key) for key in _PARAMETERS if getattr(section, key) is not None}


def build_model(section: ModelSection, ndim: int) -> Model:
    constants, symbols = constants_of(section), sole_field_symbols(ndim)
    if section.energy is not None:
        density = parse(section.energy, symbols, constants, label="model.energy", liftable=True)
        if not density.variables:
            raise InputError("model.energy does not depend on the field. Write it in u, ux, ...")
    else:
        density = _named_density(section, ndim)
    if isinstance(section.mobility, str):
        mobility = parse(section.mobility, ["u"], constants, label="model.mobility")
    else:
        mobility = constant(section.mobility)
    if mobility.is_constant and mobility.offset <= 0:
        raise InputError(f"model.mobility is {mobility.offset:g}. Make it positive.")
    model = Model.of_one_field(density, mobility, ndim)
    return model if section.log_floor is None else model.with_log_floor(section.log_floor)


def _named_density(section: ModelSection, ndim: int) -> Node:
    symbols, parameters = sole_field_symbols(ndim), _parameters(section)
    parts = {
        "G": parse(squared_gradient(ndim), symbols),
        "B": parse("beta*lap^2/2", symbols, parameters),
        "W": combine([(1 / section.epsilon**2, _potential(section))]),
    }

    def filled(text: str) -> Node:
        node = parse(text, [*symbols, *parts], parameters, label="model.delta")
        return substitute(node, {variable(name): part for name, part in parts.items()})

    if section.anisotropy == "none":
        return filled("G/2 + W + B")
    _check_strength(section, ndim)
    form, tangent = FORMS[section.anisotropy_form], ZERO
    if form.levels_wells:
        floor, wells = section.log_floor, parts["W"]
        tangent = common_tangent(wells if floor is None else continued(wells, floor))
        parts["W"] -= tangent
    parts["Gamma"] = filled(ANISOTROPIES[section.anisotropy].formula(ndim, section.anisotropy_form))
    return filled(form.density) + tangent


def _check_strength(section: ModelSection, ndim: int) -> None:
    anisotropy, alpha = ANISOTROPIES[section.anisotropy], section.alpha or 0.0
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


def _potential(section: ModelSection) -> Node:
    text = section.potential
    if text in POTENTIALS:
        text = POTENTIALS[text].formula
    elif "u" not in names_in(text) and set(text).isdisjoint("*^("):
        raise InputError(
            f"model.potential: {text!r:.60} is neither a named potential nor an expression in u. "
            + suggestion(canonical(text), POTENTIALS)
        )
    return parse(text, ["u"], constants_of(section), label="model.potential", liftable=True)


def model_warnings(job: Job) -> list[str]:
    section, warnings = job.model, []
    potential = POTENTIALS[section.potential].formula if section.potential in POTENTIALS else ""
    formulas = (section.energy or potential or section.potential, section.mobility)
    used = names_in(f"{formulas} {job.initial.expression}".replace("\\n", " "))
    if unused := [name for name in section.constants if name.lower() not in used]:
        warnings.append(f"No formula uses model.constants {', '.join(unused)}. Check the spelling.")
    if section.log_floor is not None and build_model(section, len(job.grid.shape)).floor is None:
        warnings.append("model.log_floor is ignored, since the energy has no logarithm.")
    if job.time.filter and job.time.dt is not None:
        warnings.append("time.filter is ignored, since fixed steps are never filtered.")
    if section.energy is not None:
        defaults = ModelSection()
        keys = (
            "potential",
            "anisotropy",
            "anisotropy_form",
            "beta",
            *(() if job.initial.radii else ("epsilon",)),
        )
        changed = [key for key in keys if getattr(section, key) != getattr(defaults, key)]
        if ignored := [key for key in changed if key not in used]:
            warnings.append(f"model.energy is the whole density: {', '.join(ignored)} is ignored.")
    elif section.anisotropy == "none":
        remedy = f"Set model.anisotropy to one of: {', '.join(ANISOTROPIES)}."
        if section.alpha and "alpha" not in used:
            warnings.append(f"model.alpha is ignored. {remedy}")
        if section.anisotropy_form != "paper":
            warnings.append(f"model.anisotropy_form is ignored. {remedy}")
    elif section.beta == 0 and len(job.grid.shape) > 1:
        critical = ANISOTROPIES[section.anisotropy].critical_alpha
        if abs(section.alpha or 0) > critical:
            warnings.append(
                f"model.alpha = {section.alpha:g} is past the critical strength {critical:.4g} and "
                "beta is 0, so the problem is ill posed and its corners will depend on the grid. "
                f"Set model.beta to about {0.06 * section.epsilon**2:.2g}, or lower alpha."
            )
    return warnings


def physics_differences(first: Job, second: Job) -> list[str]:
    """The keys of the grid, the model and the start in which two jobs differ."""
    ours, theirs = first.to_dict(), second.to_dict()
    for job in (ours, theirs):  # a project may move, and its starting field with it
        job["initial"]["path"] = job["initial"].get("path", "").rpartition("/")[2]
    return [
        f"{section}.{key}"
        for section in ("grid", "model", "initial")
        for key in ours[section] | theirs[section]
        if ours[section].get(key) != theirs[section].get(key)
    ]
