import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qce_mpi.algebra.gradient import derivative, discrete_gradient
from qce_mpi.algebra.graph import ONE, combine, evaluate, evaluate_all, variable
from qce_mpi.algebra.lift import formula, lift
from qce_mpi.algebra.parser import parse
from qce_mpi.algebra.polynomial import expand
from qce_mpi.algebra.scaling import in_units
from qce_mpi.model.fields import SYMBOLS
from qce_mpi.model.model import Model
from qce_mpi.model.split import split_energy
from qce_mpi.spectral.operand import Derivative, Operand
from tests.support.kernels import compiled

NAMES = ("u", "ux", "lap")
FORMS = [
    "({a} + {b})",
    "({a} - 0.7*{b})",
    "({a}*{b})",
    "({a}/(1 + {b}**2))",
    "({a}**3)",
    "((0.5 + {a}**2)**(-2))",
    "((0.5 + {a}**2)**(2/3))",
    "((0.5 + {a}**2)**(-3/7))",
    "sqrt(1 + {a}**2*{b}**2)",
    "log(1.5 + {a}**2)",
    "exp(-{a}**2)",
    *(f"{name}({{a}})" for name in ("sin", "cos", "atan", "tanh")),
    *(f"{name}(sin({{a}}))" for name in ("tan", "sinh", "cosh")),
    "log10(2 + pow({a}, 2))",
]
# Each has a kink where its a, or a - b, is zero.
KINKED = [
    "abs({a})",
    "min({a}, {b})",
    "max({a}, {b})",
    "if({a} > 0, {a}**2, -{a})",
    "if({a} <= {b}, {a}*{b}, {b}**2)",
    "if({a} > 0, log(1 + {a}), {a}/(1 + {a}**2))",
    "if(({a} > 0) & ({b} > 0), {a}*{b}, 0)",
    "(sign({a})*{a}**2)",
    "(({a}**2 + {b}**2)*cos(4*atan2({a}, {b})))",
]


def made_of(forms):
    return st.recursive(
        st.sampled_from([*NAMES, "(u - 0.3)"]),
        lambda inner: st.builds(
            lambda f, a, b: f.format(a=a, b=b), st.sampled_from(forms), inner, inner
        ),
        max_leaves=7,
    )


expressions = made_of(FORMS)


def by_python(text, values):
    names = (
        vars(np) | {"min": np.minimum, "max": np.maximum} | dict(zip(NAMES, values, strict=True))
    )
    with np.errstate(all="ignore"):
        return eval(text.replace("if(", "where("), names)


def gradient_at(text, old, new):
    values = dict(zip((*NAMES, *(f"{name}_old" for name in NAMES)), (*new, *old), strict=True))
    parts = evaluate_all(discrete_gradient(parse(text, NAMES), NAMES), values)
    return np.array([part + np.zeros(old.shape[1]) for part in parts])


@settings(max_examples=150)
@given(expressions, st.sampled_from([1.0, 1e-3, 1e-9]))
def test_discrete_chain_rule(text, distance):
    old, change = np.random.default_rng(0).uniform(-1, 1, (2, 3, 20))
    new = old + distance * change
    terms = gradient_at(text, old, new) * (new - old)
    before, after = by_python(text, old), by_python(text, new)
    scale = 1 + abs(before) + abs(after) + abs(terms).sum(axis=0)
    assert np.all(abs(terms.sum(axis=0) - (after - before)) <= 1e-13 * scale)


def ends_at_and_across_kinks(distance):
    """Many points lie on a kink, or have two operands that are equal."""
    chance = np.random.default_rng(0)
    old = chance.choice([0.0, 0.3, -0.5], (3, 96)) + distance * chance.uniform(-1, 1, (3, 96))
    old[:, :32] = chance.choice([0.0, 0.3, -0.5], (3, 32))
    new = old + distance * chance.uniform(-1, 1, (3, 96)) * (chance.random((3, 96)) < 0.8)
    return np.concatenate([old, new], axis=1), np.concatenate([new, old], axis=1)


@settings(max_examples=150)
@given(made_of([*KINKED, *FORMS[:4]]), st.sampled_from([1.0, 1e-3, 1e-7, 1e-15]))
def test_discrete_chain_rule_at_and_across_kinks(text, distance):
    old, new = ends_at_and_across_kinks(distance)
    gradient = gradient_at(text, old, new)
    change = by_python(text, new) - by_python(text, old)
    size = 1 + np.abs(by_python(text, new)).max()
    assert np.abs((gradient * (new - old)).sum(axis=0) - change).max() <= 1e-10 * size
    assert distance == 1 or np.abs(gradient).max() < 1e3  # which round-off over a gap is not


@pytest.mark.parametrize(("precision", "allowed"), [(np.float64, 1e-13), (np.float32, 1e-4)])
def test_compiled_kernel_obeys_the_chain_rule_across_kinks(precision, allowed):
    text = " + ".join(form.format(a="(u - lap)", b="ux") for form in KINKED)
    old, new = (end.astype(precision) for end in ends_at_and_across_kinks(0.4))
    ends = dict(zip((*NAMES, *(f"{name}_old" for name in NAMES)), (*new, *old), strict=True))
    factors = compiled(discrete_gradient(parse(text, NAMES, liftable=True), NAMES), ends)
    old, new = old.astype(float), new.astype(float)
    change = by_python(text, new) - by_python(text, old)
    assert np.allclose((factors * (new - old)).sum(axis=0), change, rtol=0, atol=allowed)


@pytest.mark.parametrize("form", KINKED)
def test_beside_a_kink_it_is_the_true_gradient(form):
    text, point = form.format(a="u", b="ux"), np.random.default_rng(1).uniform(-1, 1, (3, 40))
    steps = 1e-6 * np.eye(3)[:, :, None]
    true = [(by_python(text, point + h) - by_python(text, point - h)) / 2e-6 for h in steps]
    values = dict(zip(NAMES, point, strict=True))
    found = [
        evaluate(derivative(parse(text, NAMES), name), **values) + 0 * point[0] for name in NAMES
    ]
    assert np.allclose(gradient_at(text, point, point), true, atol=1e-7)
    assert np.allclose(found, true, atol=1e-7)


@settings(max_examples=100)
@given(expressions, st.sampled_from([0.0, 1e-13]))
def test_it_is_the_true_gradient_when_the_ends_meet(text, distance):
    point = np.random.default_rng(1).uniform(-1, 1, (3, 20))
    steps = 1e-30j * np.eye(3)[:, :, None]
    true = np.array([by_python(text, point + step).imag / 1e-30 for step in steps])
    assert np.allclose(gradient_at(text, point, point + distance), true, rtol=1e-9, atol=1e-10)


@given(expressions)
def test_the_lift_is_quadratic_and_gives_the_expression(text):
    point = np.random.default_rng(2).uniform(-1, 1, (3, 5))
    lifted, values = lift(parse(text, NAMES)), dict(zip(NAMES, point, strict=True))
    for auxiliary in lifted.auxiliaries:  # through the printed text, as a reader would
        values[auxiliary.name] = evaluate(parse(formula(auxiliary.definition), values), **values)
    constraints = [a.constraint for a in lifted.auxiliaries if a.constraint is not None]
    assert all(
        len(monomial) <= 2 for node in (lifted.energy, *constraints) for monomial in expand(node)
    )
    size = max(np.abs(value).max() for value in values.values())
    assert all(np.allclose(evaluate(node, **values), 0, atol=1e-11 * size) for node in constraints)
    assert np.allclose(evaluate(lifted.energy, **values), by_python(text, point), rtol=1e-11)


@pytest.mark.parametrize(("precision", "allowed"), [(np.float64, 1e-13), (np.float32, 1e-4)])
def test_compiled_kernel_obeys_the_chain_rule_for_every_link(precision, allowed):
    text = " + ".join(form.format(a="(u - lap)", b="ux") for form in FORMS)
    old, new = np.random.default_rng(3).uniform(-1, 1, (2, 3, 48)).astype(precision)
    new[:, :5] = old[:, :5]
    ends = dict(zip((*NAMES, *(f"{name}_old" for name in NAMES)), (*new, *old), strict=True))
    factors = compiled(discrete_gradient(parse(text, NAMES), NAMES), ends)
    old, new = old.astype(float), new.astype(float)
    change = by_python(text, new) - by_python(text, old)
    assert np.allclose((factors * (new - old)).sum(axis=0), change, rtol=0, atol=allowed)
    assert np.allclose(factors, gradient_at(text, old, new), rtol=10 * allowed, atol=allowed)


@given(expressions, st.sampled_from([1e-30, 1e-3, 1.0, 1e25]), st.sampled_from([0.0, 0.4, 3e4]))
def test_an_expression_in_its_own_units_fits_single_precision(text, unit, mean):
    """The same function, typed for a field of any size and with any mean."""
    typed = re.sub(r"\bu\b", f"((u - {mean * unit!r})/{unit!r})", text)
    images = {variable(name): variable(name) for name in NAMES}
    images[variable("u")] = combine([(unit, variable("u"))], mean * unit)
    scaled = in_units(parse(f"1e40*{typed}", NAMES), images, 1e40)
    point = np.random.default_rng(5).uniform(-1, 1, (3, 16)).astype(np.float32)
    (found,) = compiled([scaled], dict(zip(NAMES, point, strict=True)))
    assert np.allclose(found, by_python(text, point.astype(float)), rtol=1e-4, atol=1e-4)


def test_the_double_well_gives_the_papers_scheme():
    old, new = np.random.default_rng(4).uniform(-1, 1, (2, 3, 9))
    expected = (old[0] + new[0]) * (old[0] ** 2 + new[0] ** 2 - 2) / 4
    assert np.allclose(gradient_at("(u^2 - 1)^2/4", old, new)[0], expected, atol=1e-15)


def test_equal_subexpressions_share_one_auxiliary():
    assert len(lift(parse("u*u*log(1 + u^2) + 1/(u**2 + 1)", ["u"])).auxiliaries) == 3


@pytest.mark.parametrize(
    "text",
    [
        "(ux^2 + uy^2)/2 + (u^2 - 1)^2/4",
        "0.5*(ux*ux + (u^2 - 1)^2/2 + uy**2)",
        "(ux + uy)^2/4 + (ux - uy)^2/4 + log(1 + u^2)",
        "-u*lap/2 + u^4",
        "sqrt(ux^2 + uy^2)^2/2 + u^4",
        "(1 + u^2)*(ux^2 + uy^2)/2 - u^2*ux^2/2 - (u*uy)^2/2",
    ],
)
def test_an_isotropic_energy_needs_one_field_however_it_is_typed(text):
    model = Model.of_one_field(parse(text, SYMBOLS), ONE, 2)
    split = split_energy(model, (True, True))
    (quadratic,) = split.quadratics
    assert (quadratic.gradient, quadratic.cross) == ([1, 1], {})
    assert model.operands_in([split.pointwise]) == (Operand(0),)


def test_only_the_derivatives_in_use_are_transformed():
    model = Model.of_one_field(parse("ux^2 + uy^2 + lap^2 + uy^4", SYMBOLS), ONE, 2)
    pointwise = split_energy(model, (True, True)).pointwise
    assert model.operands_in([pointwise]) == (Operand(0), Operand(0, Derivative.Y))
