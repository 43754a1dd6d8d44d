"""Makes decisions independent of the number of ranks.

Global sums differ in their last bits between rank counts. Rounding what is derived from them gives
every rank count the same steps, and the same path to each solution.
"""

import math


def quantise(value: float, bits: int = 10) -> float:
    """Round to so many significant bits."""
    mantissa, exponent = math.frexp(value)
    return math.ldexp(round(mantissa * 2**bits), exponent - bits) if math.isfinite(value) else value
