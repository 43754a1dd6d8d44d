"""This module computes logarithms, exponentials and roots of whole vectors.

The C library takes one number at a time. These functions reduce the argument to a short interval,
and sum as much of a Taylor series as the precision needs:

    log(2^n m) = n ln 2 + 2 atanh((m - 1) / (m + 1)),    exp(n ln 2 + r) = 2^n exp(r).

They are good to a few units in the last place, and have NumPy's infinities and NaNs.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from qce_mpi.kernels.values import Kind, Value, intrinsic, maximum, minimum, select

_LOG_REACH = 3 - 2 * math.sqrt(2)  # the largest (m - 1)/(m + 1) for m from sqrt(1/2) to sqrt(2)
_EXP_REACH = math.log(2) / 2
# ln 2 is split in two parts. The first is so short that its product with an exponent is exact.
_LN2_HEAD = 355 / 512
_LN2_TAIL = -2.1219444005469058e-4


def _series(x: Value, coefficient: Callable[[int], float], reach: float) -> Value:
    """Sum coefficient(n) x^n, up to the term that is negligible for |x| <= reach."""
    negligible = float(np.finfo(x.kind.dtype).eps) / 4
    count = next(n for n in itertools.count(2) if coefficient(n) * reach**n < negligible)
    result = x * coefficient(count - 1) + coefficient(count - 2)
    for n in reversed(range(count - 2)):
        result = result * x + coefficient(n)
    return result


def _atanh_over_argument(s: Value) -> Value:
    return _series(s * s, lambda n: 1 / (2 * n + 1), _LOG_REACH**2)


def _expm1_over_argument(x: Value) -> Value:
    return _series(x, lambda n: 1 / math.factorial(n + 1), _EXP_REACH)


def log(x: Value) -> Value:
    dtype = x.kind.dtype
    info = np.finfo(dtype)
    integer = np.dtype(f"i{dtype.itemsize}")
    is_subnormal = x < float(info.tiny)
    bits = select(is_subnormal, x * 2.0**info.nmant, x).viewed_as(integer)
    exponent = (bits - int(dtype.type(math.sqrt(0.5)).view(integer))) >> info.nmant
    mantissa = (bits - (exponent << info.nmant)).viewed_as(dtype)
    octaves = exponent.to(np.int32).to(dtype)
    octaves = select(is_subnormal, octaves - info.nmant, octaves)
    s = (mantissa - 1) / (mantissa + 1)
    result = octaves * math.log(2) + (s + s) * _atanh_over_argument(s)
    result = select(x < math.inf, result, x)
    return select(x > 0, result, select(x.equals(0), x - math.inf, math.nan))


def exp(x: Value) -> Value:
    dtype = x.kind.dtype
    info = np.finfo(dtype)
    integer = np.dtype(f"i{dtype.itemsize}")
    limit = float(info.maxexp)  # well past overflow and underflow
    bounded = maximum(minimum(x, limit), -limit)
    octaves = intrinsic("rint", select(x.equals(x), bounded, 0) * (1 / math.log(2)))
    rest = (bounded - octaves * _LN2_HEAD) - octaves * _LN2_TAIL
    result = rest * _expm1_over_argument(rest) + 1
    count = octaves.to(np.int32)
    # The power of two is applied in two factors, which are normal even when their product is not.
    for part in (count >> 1, count - (count >> 1)):
        result = result * ((part + (info.maxexp - 1)).to(integer) << info.nmant).viewed_as(dtype)
    return result


def log_divided_difference(old: Value, new: Value) -> Value:
    """Return (log(new) - log(old)) / (new - old), free of cancellation."""
    gap = new - old
    inverse = 1 / (old + new)
    s = gap * inverse
    near = (inverse + inverse) * _atanh_over_argument(s)
    return select(abs(s) < _LOG_REACH, near, (log(new) - log(old)) / gap)


def exp_divided_difference(old: Value, new: Value) -> Value:
    gap = new - old
    before = exp(old)
    near = before * _expm1_over_argument(gap)
    return select(abs(gap) < _EXP_REACH, near, (exp(new) - before) / gap)


def ramp_divided_difference(old: Value, new: Value) -> Value:
    size = abs(old) + abs(new)
    return select(size.equals(0), 0.5, (maximum(old, 0) + maximum(new, 0)) / size)


def root(x: Value, degree: int) -> Value:
    """Return x^(1/degree). An odd root of a negative number is negative."""
    if degree == 2:
        return intrinsic("sqrt", x)
    size = abs(x) if degree % 2 else x
    guess = exp(log(size) * (1 / degree))
    # One Newton step follows, since the logarithm's rounding error grows with its size.
    ratio = size / math.prod([guess] * (degree - 1), start=guess)
    polished = select(abs(ratio - 1) < 0.5, guess + guess * (ratio - 1) * (1 / degree), guess)
    return intrinsic("copysign", polished, x)


def by_library(name: str, *arguments: Value) -> Value:
    """Call the C library's function of that name, lane by lane, in double precision."""
    listing, kind = arguments[0].listing, arguments[0].kind
    doubles = [argument.to(np.float64) for argument in arguments]
    result = doubles[0]
    scalar = Kind(np.dtype(np.float64))
    for lane in range(kind.lanes):
        items = (listing.emit(scalar, f"extractelement {x}, i64 {lane}") for x in doubles)
        value = listing.call(name, *items)
        result = listing.emit(result.kind, f"insertelement {result}, {value}, i64 {lane}")
    return result.to(kind.dtype)
