import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qce_mpi.algebra.graph import evaluate
from qce_mpi.algebra.parser import parse
from qce_mpi.errors import InputError


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-u^2", -9),
        ("2^u^2", 512),
        ("u**-2", 1 / 9),
        ("2*u^2/6 - 1", 2),
        ("(-u)^(1/3)", -(3 ** (1 / 3))),
        ("u^1.5", 3**1.5),
        ("u^pi", 3**math.pi),
        ("ln(U) + Exp(1)", math.log(3) + math.e),
        ("max(0, 1 - u^2) + min(u, k)", 0.5),
        ("1 \u2212 u\u00d72", -5),
        ("1e-3*.5e1", 0.005),
    ],
)
def test_value(text, value):
    assert evaluate(parse(text, ["u"], {"k": 0.5}), u=3.0) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2u", "operator is missing"),
        ("0,5*u", "decimals with a point"),
        ("(u + 1", "closing"),
        ("", "found the end"),
        ("u/0", "no finite value"),
        ("9^9^9^9", "no finite value"),
        ("u^1000", "limit of 64"),
        ("(" * 500 + "u" + ")" * 500, "limit of 40"),
        ("-" * 500 + "u", "limit of 40"),
        ("u+" * 3000 + "u", "limit is 4000"),
        ("*".join(f"(u+{n})" for n in range(400)), "limit is 300"),
        ("sin(u)", "cannot be lifted"),
        ("__import__('os')", "unknown function"),
        ("u.real", "expected"),
        ("[u for u in u]", "expected"),
    ],
)
def test_refusal(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text, ["u"], liftable=True)


def test_an_unknown_name_is_pointed_at():
    with pytest.raises(InputError) as caught:
        parse("u^4 + lapl^2", ["u", "lap"])
    message, shown, pointer = str(caught.value).split("\n")
    assert "Did you mean lap?" in message
    assert (pointer.index("^"), pointer.count("^")) == (shown.index("lapl"), 4)


@given(st.text("u01.e+-*/^(), logsqrtmax", max_size=30) | st.text(max_size=20))
def test_any_text_parses_or_is_refused(text):
    try:
        assert parse(text, ["u"]).variables <= {"u"}
    except InputError as error:
        assert "^" in str(error)
