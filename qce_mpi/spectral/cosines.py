"""These kernels make a Fourier transform of length n a cosine or a sine transform (Makhoul).

Folding puts the even points first and the odd ones after them, backwards. Turning mixes modes k and
n - k of the folded series by the angle pi k / 2n. With V the Fourier transform of the folded series
and w = exp(i pi k / 2n), cosine coefficient k is

    C[k] = conj(w) V[k] + w V[n - k].

The sines of a series are the cosines, in reverse order, of that series with every other sign
changed.

Across rows, neighbouring columns pair up as complex numbers, which works because every operation is
linear. Within rows, whose length must be even, a real transform gives modes 0 to n/2.

No kernel works in place, so a row's last vector may simply overlap the one before it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.code import MOST_LANES, Code, Pointer
from qce_mpi.kernels.compiler import Share, alone, compile_step
from qce_mpi.kernels.values import Value, minimum, total
from qce_mpi.spectral.stages import Stage


def compile_together(precision: np.dtype, share: Share, in_rows: bool) -> None:
    """Have one rank compile or read every kernel for all.

    Which stages a rank needs depends on its blocks, so it builds them alone. A kernel's text does
    not depend on the sizes, so it then finds each one in memory.
    """
    length = 2 * MOST_LANES
    source, target = np.zeros((2, 1, 1, 2, length), precision)
    modes = np.zeros((2, length + 2), precision)
    fold_rows(source, target, is_odd=False, share=share)
    turn_rows(source, target, is_odd=False, share=share)
    if in_rows:
        for is_odd in (False, True):
            fold_in_rows(source[0, 0], target[0, 0], is_odd, share)
            turn_in_rows(modes, target[0, 0], is_odd, share)


def _stage(forward: Code, backward: Code, share: Share) -> Stage:
    return Stage(
        forward=[compile_step(forward, share, work="transforms")],
        backward=[compile_step(backward, share, work="transforms")],
    )


@contextmanager
def _vectors(code: Code, count: int) -> Iterator[Value]:
    """Loop over `count` numbers by vectors, of which the last may overlap the one before."""
    stop = code.integer(count)
    with code.loop(stop, code.lanes) as start:
        yield minimum(start, stop - code.lanes)


def _angles(k: NDArray, n: int) -> NDArray:
    return np.exp(0.5j * np.pi * k / n)


class _Term(NamedTuple):
    """Row k of the result gets factors[k] times row rows[k]."""

    rows: NDArray
    factors: NDArray


def fold_rows(source: NDArray, folded: NDArray, is_odd: bool, share: Share = alone) -> Stage:
    """Return the stage that folds across rows. `is_odd` selects sines instead of cosines."""
    n = source.shape[-2]
    points = np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)[::-1]])
    signs = (-1.0 if is_odd else 1.0) ** np.arange(n)
    return _stage(
        forward=_combine_rows(source, folded, [_Term(points, signs[points])]),
        backward=_combine_rows(folded, source, [_Term(np.argsort(points), signs)]),
        share=share,
    )


def turn_rows(folded: NDArray, target: NDArray, is_odd: bool, share: Share = alone) -> Stage:
    """Return the stage that turns Fourier modes across rows into cosines, or sines if `is_odd`."""
    n = target.shape[-2]
    k = np.arange(n)
    mirror = -k % n
    turn = _angles(k, n)
    stored = mirror if is_odd else k  # This maps cosines to rows, and rows to cosines.
    exists = 1.0 * (k > 0) if is_odd else np.ones(n)
    forward = [
        _Term(stored, exists * turn[stored].conj()),
        _Term(mirror[stored], exists * turn[stored]),
    ]
    backward = [_Term(stored, exists * turn), _Term(stored[mirror], -1j * (k > 0) * turn)]
    return _stage(
        _combine_rows(folded, target, forward), _combine_rows(target, folded, backward), share
    )


def _combine_rows(source: NDArray, target: NDArray, terms: list[_Term]) -> Code:
    """Trace a kernel that makes each row of `target` a linear combination of rows of `source`.

    Both are shaped (step's number, plane, row, column). A first axis of length one serves every
    step's number.
    """
    code = Code(source.dtype)
    _, planes, rows, columns = source.shape
    height, width = code.integer(rows), code.integer(columns)
    source_start, target_start = (
        code.array(array) + code.index * code.integer(array[0].size if len(array) > 1 else 0)
        for array in (source, target)
    )
    times_i = code.array(np.resize(np.array([-1, 1], source.dtype), code.lanes)).load()

    def of_row(table: NDArray, row: Value) -> Value:
        dtype = source.dtype if table.dtype.kind == "f" else np.int64
        return (code.array(np.array(table, dtype)) + row).item()

    with code.loop(code.integer(planes)) as plane, code.loop(height) as row:
        starts = [
            source_start + (plane * height + of_row(term.rows, row)) * width for term in terms
        ]
        reals = [of_row(term.factors.real, row) for term in terms]
        turned = [term for term in terms if np.iscomplexobj(term.factors)]
        imaginaries = [of_row(term.factors.imag, row) for term in turned]
        with _vectors(code, columns) as column:
            values = [(start + column).load() for start in starts]
            result = total([a * value for a, value in zip(reals, values, strict=True)])
            if turned:
                part = total([b * value for b, value in zip(imaginaries, values, strict=True)])
                result += times_i * part.shuffled([lane ^ 1 for lane in range(code.lanes)])
            (target_start + ((plane * height + row) * width + column)).store(result)
    return code


@contextmanager
def _rows(code: Code, *arrays: NDArray) -> Iterator[list[Pointer]]:
    with code.loop(code.integer(len(arrays[0]))) as row:
        yield [code.array(array) + row * code.integer(array.shape[1]) for array in arrays]


def _load_pairs(code: Code, pointer: Pointer) -> tuple[Value, Value]:
    count = 2 * code.lanes
    both = pointer.load(count)
    return both.shuffled(list(range(0, count, 2))), both.shuffled(list(range(1, count, 2)))


def _store_pairs(code: Code, pointer: Pointer, first: Value, second: Value) -> None:
    order = [lane // 2 + lane % 2 * code.lanes for lane in range(2 * code.lanes)]
    pointer.store(first.shuffled(order, following=second))


def _reversed(value: Value) -> Value:
    return value.shuffled(list(range(value.kind.lanes))[::-1])


def fold_in_rows(source: NDArray, folded: NDArray, is_odd: bool, share: Share = alone) -> Stage:
    """Return the stage that folds within each row. `is_odd` selects sines instead of cosines."""
    n = source.shape[1]

    def write(is_forward: bool) -> Code:
        code = Code(source.dtype)
        with _rows(code, source, folded) as (points, row), _vectors(code, n // 2) as pair:
            sign = code.number(-1.0 if is_odd else 1.0)
            evens, odds = row + pair, row + (code.integer(n - code.lanes) - pair)
            if is_forward:
                even, odd = _load_pairs(code, points + 2 * pair)
                evens.store(even)
                odds.store(sign * _reversed(odd))
            else:
                _store_pairs(code, points + 2 * pair, evens.load(), sign * _reversed(odds.load()))
        return code

    return _stage(forward=write(is_forward=True), backward=write(is_forward=False), share=share)


def turn_in_rows(modes: NDArray, target: NDArray, is_odd: bool, share: Share = alone) -> Stage:
    """Return the stage that turns each row's Fourier modes into cosines, or sines if `is_odd`."""
    n = target.shape[1]
    turn = _angles(np.arange(1, n // 2 + 1), n)

    def write(is_forward: bool) -> Code:
        code = Code(target.dtype)
        gain = 2 if is_forward else 1
        tables = [code.array((gain * part).astype(target.dtype)) for part in (turn.real, turn.imag)]
        with _rows(code, modes, target) as (waves, row):
            mean = code.number(0.0 if is_odd else gain) * (waves if is_forward else row).item()
            (row if is_forward else waves).store(mean)
            if not is_forward:
                (waves + 1).store(code.number(0.0))
            with _vectors(code, n // 2) as before:  # The vector starts at mode before + 1.
                cos, sin = ((table + before).load() for table in tables)
                low, high = row + (before + 1), row + (code.integer(n - code.lanes) - before)
                if is_forward:
                    real, imaginary = _load_pairs(code, waves + (2 * before + 2))
                    mode, image = cos * real + sin * imaginary, sin * real - cos * imaginary
                    low.store(image if is_odd else mode)
                    high.store(_reversed(mode if is_odd else image))
                else:
                    ends = low.load(), _reversed(high.load())
                    mode, image = reversed(ends) if is_odd else ends
                    real, imaginary = cos * mode + sin * image, sin * mode - cos * image
                    _store_pairs(code, waves + (2 * before + 2), real, imaginary)
        return code

    return _stage(forward=write(is_forward=True), backward=write(is_forward=False), share=share)
