"""This module defines the types of a job's values. Each accepts any unambiguous spelling."""

import datetime
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationInfo

from qce_mpi.algebra.graph import constant
from qce_mpi.algebra.parser import parse_in
from qce_mpi.algebra.scope import PI, Scope
from qce_mpi.errors import InputError, suggestion

_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_UNITS = {
    "d": "d(?:ays?)?",
    "h": "h(?:(?:ou)?rs?)?",
    "m": "m(?:in(?:ute)?s?)?",
    "s": "s(?:ec(?:ond)?s?)?",
}
_DURATIONS = [
    re.compile(r"(?:(?P<d>\d{1,5})-)?(?P<h>\d{1,6}):(?P<m>[0-5]?\d):(?P<s>[0-5]?\d(?:\.\d+)?)"),
    re.compile(r"(?P<d>\d{1,5})-(?P<h>\d{1,6})(?::(?P<m>[0-5]?\d))?"),
    re.compile(r"(?P<s>\d+(?:\.\d*)?(?:e[-+]?\d+)?)"),
    re.compile(
        "".join(rf"(?:(?P<{u}>\d{{1,9}}(?:\.\d+)?) ?{word} ?)?" for u, word in _UNITS.items())
    ),
]


def number(value: Any, constants: Mapping[str, float] | None = None) -> float:
    if isinstance(value, str):
        names = PI | {name: constant(known) for name, known in (constants or {}).items()}
        scope = Scope(names, declaring="Declare it in model.constants.")
        try:
            parsed = parse_in(scope, value, label=f"{value[:40]!r} is not a number")
        except InputError as error:
            raise ValueError(str(error)) from None
        for typed, meant in parsed.by_case.items():
            if meant not in PI:
                raise ValueError(f"{typed} is no constant. Declare it, or write {meant}.")
        value = parsed.node.offset
    if isinstance(value, bool) or not hasattr(value, "__float__") or hasattr(value, "__len__"):
        raise ValueError(f"expected a number, but got {_shown(value)}. Write one such as 0.5.")
    if not -1e300 < (value if isinstance(value, int) else float(value)) < 1e300:
        raise ValueError(f"{_shown(value)} is not a finite number. Write one such as 0.5.")
    return float(value)


def _number(value: Any, info: ValidationInfo) -> float:
    """Convert a value to a number. The validation's context holds the job's constants."""
    if type(value) is float and abs(value) < 1e300:  # A list of droplets may hold a million.
        return value
    return number(value, info.context)


def _whole_number(value: Any, info: ValidationInfo) -> int:
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 40:
        return int(value)
    real = _number(value, info)
    tolerance = 1e-14 * abs(real) if isinstance(value, str) else 0.0  # "0.3/0.1" has round-off.
    if abs(real - round(real)) > tolerance:
        raise ValueError(f"expected a whole number, but got {_shown(value)}. Round it.")
    return value if isinstance(value, int) else round(real)


def seconds(value: Any) -> float:
    """Return a duration in seconds.

    It may be [D-]HH:MM:SS, D-HH[:MM], numbers with units as in 1h30m, or a number of seconds.
    """
    text = (value.isoformat() if isinstance(value, datetime.time) else str(value)).strip().lower()
    total = math.nan
    if match := next(filter(None, (form.fullmatch(text) for form in _DURATIONS)), None):
        total = sum(float(part or 0) * _SECONDS[unit] for unit, part in match.groupdict().items())
    if not 0 < total < math.inf:
        raise ValueError(
            f"{_shown(value)} is not a duration. Write it as HH:MM:SS, 90m, 2h, or 1-12 for a day "
            "and 12 hours."
        )
    return total


def _duration(value: Any) -> str:
    seconds(value)
    return value.isoformat() if isinstance(value, datetime.time) else str(value).strip()


def as_list(value: Any) -> list[Any]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def canonical(word: str) -> str:
    return re.sub(r"[\s_\u2013-]+", "-", word.strip().lower())


def one_of(*choices: str) -> BeforeValidator:
    def choose(value: Any) -> str:
        if not isinstance(value, str) or canonical(value) not in choices:
            hint = suggestion(canonical(str(value)), choices)
            raise ValueError(f"{_shown(value)} is not a choice here. {hint}")
        return canonical(value)

    return BeforeValidator(choose)


def _formula(value: Any) -> str | float:
    return value if isinstance(value, str) else number(value)


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _list_unless_auto(value: Any) -> list[Any] | None:
    return None if str(value).lower() in ("auto", "none") else as_list(value)


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_whole_number), Field(ge=0, lt=2**63)]
Count = Annotated[Whole, Field(ge=1)]
Duration = Annotated[str, BeforeValidator(_duration)]
Formula = Annotated[str | float, BeforeValidator(_formula)]
Listed = BeforeValidator(as_list)
ListedOrAuto = BeforeValidator(_list_unless_auto)
