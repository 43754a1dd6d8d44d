import re
import shutil
import subprocess

import numpy as np
import pytest

from qce_mpi.algebra.functions import FUNCTIONS
from qce_mpi.algebra.gradient import discrete_gradient
from qce_mpi.algebra.graph import call, variable
from qce_mpi.algebra.parser import parse
from qce_mpi.kernels.code import Code
from qce_mpi.kernels.target import compile_text, is_x86, vector_bytes
from tests.support.kernels import compiled, written

PRECISIONS = pytest.mark.parametrize("precision", [np.float32, np.float64])
U, V = variable("u"), variable("v")


def assert_close(found, expected, precision, ulps):
    with np.errstate(all="ignore"):
        expected = np.asarray(expected).astype(precision)
    facts = np.finfo(precision)
    np.testing.assert_allclose(found, expected, rtol=ulps * facts.eps, atol=facts.tiny)


def everywhere(precision):
    """Numbers of every size and sign, many near 1, and the special ones."""
    chance, reach = np.random.default_rng(0), np.log(np.finfo(precision).max) - 2
    sizes = np.exp(chance.uniform(-reach, reach, 2000))
    near_one = 1 + chance.uniform(-1, 1, 1000) * np.geomspace(1e-12, 1, 1000)
    special = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 800.0, -800.0]
    parts = (sizes, -sizes[:400], near_one, chance.uniform(-reach, reach, 688), special)
    return np.concatenate(parts).astype(precision)


@PRECISIONS
@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("log(u)", np.log),
        ("exp(u)", np.exp),
        ("sqrt(u)", np.sqrt),
        ("cbrt(u)", np.cbrt),
        ("u^(1/4)", lambda u: np.sqrt(np.sqrt(u))),
        ("tanh(u)", np.tanh),
        ("atan2(u, 2)", lambda u: np.arctan2(u, 2)),
        ("max(u, 0.5)", lambda u: np.maximum(u, 0.5)),
        ("abs(u)", np.abs),
    ],
)
def test_a_function_is_numpys_to_a_few_last_places(precision, text, function):
    u = everywhere(precision)
    u = np.where(np.isnan(u) & text.startswith("max"), precision(0), u)
    with np.errstate(all="ignore"):
        expected = function(u.astype(np.longdouble))
    assert_close(compiled([parse(text, ["u"])], {"u": u})[0], expected, precision, ulps=3)


@PRECISIONS
@pytest.mark.parametrize("name", ["log_slope", "exp_slope"])
def test_a_divided_difference_loses_nothing_at_any_distance(precision, name):
    chance = np.random.default_rng(1)
    old = np.exp(chance.uniform(-8, 3, 4096)).astype(precision)
    new = (old * np.exp(chance.normal(size=4096) * np.geomspace(1e-17, 0.4, 4096))).astype(
        precision
    )
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[name](old.astype(np.longdouble), new.astype(np.longdouble))
    assert_close(compiled([call(name, U, V)], {"u": old, "v": new})[0], expected, precision, 40)


def test_a_step_out_of_a_logarithms_domain_is_nan():
    ends = {"u": np.full(16, 0.5), "v": -np.geomspace(1e-9, 1e3, 16)}
    assert np.isnan(compiled([call("log_slope", U, V)], ends)).all()


@pytest.mark.skipif(not (shutil.which("objdump") and is_x86()), reason="reads x86 code")
@PRECISIONS
def test_log_and_exp_run_on_the_widest_registers(tmp_path, precision):
    density = parse("(1 + u)*log(1 + u) + exp(u)/(2 + u) + u^(4/3)", ["u"])
    ends = {"u": np.ones(16, precision), "u_old": np.ones(16, precision)}
    code = written(discrete_gradient(density, ["u"]), ends, np.ones((1, 16), precision))
    (tmp_path / "kernel.o").write_bytes(compile_text(code.finish()))
    listing = subprocess.check_output(["objdump", "-d", tmp_path / "kernel.o"], text=True)
    register = {16: "xmm", 32: "ymm", 64: "zmm"}[vector_bytes()]
    divisions = re.findall(r"div[ps][sd] .*", listing)
    assert divisions and all(line[3] == "p" and register in line for line in divisions)
    assert "\tcall" not in listing


@pytest.mark.parametrize("ask", [bool, lambda value: value == 0, lambda value: value != 0])
def test_python_cannot_ask_about_a_traced_value(ask):
    with pytest.raises(TypeError, match="not known while tracing"):
        ask(Code(np.float64).number(1.0))
