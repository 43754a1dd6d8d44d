"""This module splits a formula into numbers, names and symbols."""

import re
from typing import NamedTuple

_SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079\u207b"
_LOWERED = str.maketrans(_SUPERSCRIPTS, "0123456789-")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    rf"|(?P<superscript>{_SUPERSCRIPTS[-1]}?[{_SUPERSCRIPTS[:-1]}]{{1,9}})"
    rf"|(?P<name>[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*)"
    r"|(?P<symbol>\*\*|&&|\|\||[<>=!:]=|[-+*/^(),<>&|\u2264\u2265])|(?P<other>\S)"
)
# Word processors and PDF files replace the operators by these characters.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5\u00f7\n\r\t", "--***/   ")
_SYNONYMS = {"**": "^", "&&": "&", "||": "|", "\u2264": "<=", "\u2265": ">="}


class Token(NamedTuple):
    kind: str  # number, superscript, name, symbol, other or end
    text: str
    position: int

    @property
    def symbol(self) -> str | None:
        return _SYNONYMS.get(self.text, self.text) if self.kind == "symbol" else None

    @property
    def value(self) -> float:
        """Return the value of a superscript or of a number, which may have Fortran's exponent."""
        return float(self.text.translate(_LOWERED).lower().replace("d", "e"))


def plain(text: str) -> str:
    """Return the text on one line, with ASCII arithmetic signs and every position unchanged."""
    return text.translate(_TYPOGRAPHY)


def tokens(text: str) -> list[Token]:
    matched = [Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(plain(text))]
    return [*matched, Token("end", "", len(text))]


def names_in(text: str) -> set[str]:
    return {token.text for token in tokens(text) if token.kind == "name"}
