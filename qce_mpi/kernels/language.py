"""The names that kernel source may use besides `math`."""

from typing import Any, TypeAlias

# Flat, contiguous arrays of float64 and float32. Compiled code sees bare pointers.
Doubles: TypeAlias = Any
Singles: TypeAlias = Any


def accumulate(total: float, term: float) -> float:
    """An addition that the compiler may reorder, so that a sum over a loop vectorises."""
    return total + term
