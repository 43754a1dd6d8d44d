"""Reads a typed formula into a graph. The text is never given to Python."""

import math
import re
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import NamedTuple, NoReturn

from qce_mpi.algebra.graph import Node, call, combine, constant, in_order, power, variable
from qce_mpi.errors import InputError, suggestion

MAX_LENGTH = 4000
MAX_DEPTH = 40
MAX_EXPONENT = 64  # for a power's numerator and its denominator
MAX_LINKS = 300

LIFTABLE = ("sqrt", "cbrt", "log", "ln", "exp")
_ONE_ARGUMENT = (*LIFTABLE, "abs", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")
_TWO_ARGUMENTS = ("min", "max", "atan2")
FUNCTION_NAMES = (*_ONE_ARGUMENT, *_TWO_ARGUMENTS)

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|[-+*/^(),])|(?P<other>\S)"
)
# What word processors and PDF files make of the operators.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7\n\r\t", "--**   ")


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(
    text: str,
    variables: Collection[str] = (),
    constants: Mapping[str, float] | None = None,
    *,
    label: str = "expression",
    liftable: bool = False,
) -> Node:
    """The graph of `text`. If `liftable`, a variable may be under liftable functions only."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{label} has {len(text)} characters, and the limit is {MAX_LENGTH}. Shorten it."
        )
    names = {name: variable(name) for name in variables}
    numbers = {"pi": math.pi, **(constants or {})}
    names |= {name: constant(value) for name, value in numbers.items() if name not in names}
    node = _Parser(text.translate(_TYPOGRAPHY), names, label, liftable).whole()
    links = sum(item.kind not in ("sum", "variable") for item in in_order([node]))
    if links > MAX_LINKS:
        raise InputError(
            f"{label} needs {links} auxiliary variables, and the limit is {MAX_LINKS}. Simplify it."
        )
    return node


def names_in(text: str) -> set[str]:
    """The names that a formula mentions, in lower case."""
    return {match[0].lower() for match in _TOKEN.finditer(text) if match.lastgroup == "name"}


class _Parser:
    def __init__(self, text: str, names: dict[str, Node], label: str, liftable: bool) -> None:
        self._text, self._names, self._label, self._liftable = text, names, label, liftable
        self._tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self._tokens.append(_Token("end", "", len(text)))
        self._index = self._depth = 0

    @property
    def _next(self) -> _Token:
        return self._tokens[self._index]

    def _take(self, *symbols: str) -> _Token | None:
        token = self._next
        if token.kind != "symbol" or token.text not in symbols:
            return None
        self._index += 1
        return token

    def _fail(self, token: _Token, message: str) -> NoReturn:
        start = max(0, token.position - 50)
        shown = "".join(c if c.isprintable() else "?" for c in self._text[start : start + 90])
        pointer = " " * (token.position - start) + "^" * max(1, min(len(token.text), 40))
        raise InputError(f"{self._label}: {message}\n    {shown}\n    {pointer}")

    def _finite(self, node: Node, token: _Token) -> Node:
        if not all(math.isfinite(c) for c in (node.offset, *(c for c, _ in node.terms))):
            self._fail(token, "this has no finite value. Check for a division by zero or overflow.")
        return node

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self._next
        if token.text == ",":
            self._fail(token, "a comma cannot stand here. Write decimals with a point, as in 0.5.")
        if token.kind in ("number", "name") or token.text == "(":
            self._fail(token, "an operator is missing. Write products with *, as in 2*u.")
        found = "the end" if token.kind == "end" else repr(token.text)
        self._fail(token, f"expected {wanted}, but found {found}.")

    def whole(self) -> Node:
        node = self._sum()
        if self._next.kind != "end":
            self._unexpected("one of + - * / ^")
        return node

    def _sum(self) -> Node:
        start, terms = self._next, [(1.0, self._product())]
        while token := self._take("+", "-"):
            terms.append((1.0 if token.text == "+" else -1.0, self._product()))
        return self._finite(combine(terms), start)

    def _product(self) -> Node:
        node = self._signed()
        while token := self._take("*", "/"):
            other = self._signed()
            if token.text == "*":
                node = node * other
            elif node.is_constant and other.is_constant and other.offset != 0:
                node = constant(node.offset / other.offset)  # one rounding, so that 3/10 is 0.3
            else:
                node = node * self._finite(call("reciprocal", other), token)
            self._finite(node, token)
        return node

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            self._fail(self._next, f"nested deeper than the limit of {MAX_DEPTH}. Flatten it.")
        if token := self._take("+", "-"):
            node = combine([(1.0 if token.text == "+" else -1.0, self._signed())])
        else:
            node = self._atom()
            if token := self._take("^", "**"):
                node = self._finite(self._power(node, self._signed(), token), token)
        self._depth -= 1
        return node

    def _power(self, base: Node, exponent: Node, token: _Token) -> Node:
        if not exponent.is_constant:
            return call("exp", exponent * self._finite(call("log", base), token))
        value = exponent.offset
        if base.is_constant and (base.offset >= 0 or value.is_integer()):
            try:
                return constant(base.offset**value)
            except (OverflowError, ZeroDivisionError):
                return constant(math.inf)
        if abs(value) > MAX_EXPONENT:
            self._fail(token, f"the exponent is past the limit of {MAX_EXPONENT}. Lower it.")
        fraction = Fraction(value).limit_denominator(MAX_EXPONENT)
        if math.isclose(fraction, value, rel_tol=1e-15):
            return power(base, fraction)
        return call("exp", exponent * call("log", base))

    def _atom(self) -> Node:
        token = self._next
        if self._take("("):
            node = self._sum()
            self._close()
            return node
        if token.kind not in ("number", "name"):
            self._unexpected("a number, a name or (")
        self._index += 1
        if token.kind == "number":
            return self._finite(constant(float(token.text)), token)
        if token.text in self._names:
            return self._names[token.text]
        if self._take("("):
            return self._finite(self._function(token), token)
        alike = [name for name in self._names if name.lower() == token.text.lower()]
        if len(alike) == 1:
            return self._names[alike[0]]
        if token.text.lower() in FUNCTION_NAMES:
            self._fail(token, f"{token.text} is a function. Put its argument in parentheses.")
        self._fail(token, f"unknown name {token.text!r}. {suggestion(token.text, self._names)}")

    def _close(self) -> None:
        if not self._take(")"):
            self._unexpected("a closing )")

    def _function(self, token: _Token) -> Node:
        name = token.text.lower()
        if name not in FUNCTION_NAMES:
            known = LIFTABLE if self._liftable else FUNCTION_NAMES
            hint = suggestion(name, known)
            if name.startswith(("grad", "nabla", "lap", "div")):
                hint = "The derivatives are named ux, uy, uz and lap, as in (ux^2 + uy^2)/2."
            self._fail(token, f"unknown function {token.text!r}. {hint}")
        arguments = [self._sum()]
        if name in _TWO_ARGUMENTS:
            if not self._take(","):
                self._fail(token, f"{name} takes two arguments, as in {name}(a, b).")
            arguments.append(self._sum())
        self._close()
        if name in ("sqrt", "cbrt"):
            return call("root", arguments[0], degree=2 if name == "sqrt" else 3)
        node = call("log" if name == "ln" else name, *arguments)
        if self._liftable and name not in LIFTABLE and not node.is_constant:
            self._fail(
                token,
                f"{name} has no exact difference rule, so it cannot be lifted. "
                f"Write it with + - * / ^ and {', '.join(LIFTABLE)}.",
            )
        return node
