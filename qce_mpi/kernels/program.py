"""A program runs all its steps on one tile or chunk after another, so the data stay in cache."""

import ctypes
import functools
import time
from collections.abc import Callable, Sequence

import numpy as np

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.compiler import Share, load_function
from qce_mpi.kernels.steps import NativeStep, Step, check_status
from qce_mpi.kernels.values import INDEX, Value
from qce_mpi.parallel.stopwatch import Stopwatch

Program = Callable[[], None]

_HEAD = np.dtype([(name, "i8") for name in ("first", "direction", "count", "steps")])
_ROW = np.dtype([("address", "i8"), ("arguments", "i8", 3), ("strides", "i8", 3), ("timer", "i8")])
_Driver = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


def in_turn(programs: Sequence[Program]) -> Program:
    def run() -> None:
        for program in programs:
            program()

    return run


class Programmer:
    def __init__(self, stopwatch: Stopwatch, share: Share) -> None:
        self._stopwatch = stopwatch
        self._driver = load_function(_driver_text(), share)

    def program(self, steps: Sequence[Step], numbers: range) -> Program:
        """Return a program that runs all the steps for each of the numbers in turn.

        If all steps are native, it runs without Python. Otherwise Python does the loop.
        """
        native = [step for step in steps if isinstance(step, NativeStep)]
        if len(native) < len(steps):
            return functools.partial(_interpret, steps, numbers, self._stopwatch)
        timer = self._stopwatch.address_of
        head = np.array([(numbers.start, numbers.step, len(numbers), len(steps))], _HEAD)
        rows = np.array([(s.address, s.arguments, s.strides, timer(s.work)) for s in native], _ROW)
        drive = functools.partial(_Driver(self._driver.address), head.ctypes.data, rows.ctypes.data)
        return functools.partial(_drive, drive, owners=(self, native, head, rows))


def _drive(drive: Callable[[], int], owners: object) -> None:
    """Run the compiled loop. `owners` only keeps alive the memory that the loop reads."""
    check_status(drive())


def _interpret(steps: Sequence[Step], numbers: range, stopwatch: Stopwatch) -> None:
    stopwatch.charge("other")
    for number in numbers:
        for step in steps:
            step.run(number)
            stopwatch.charge(step.work)


def _word(layout: np.dtype, name: str) -> int:
    """Return the offset of a field in a record, in words of 8 bytes."""
    assert layout.fields is not None
    return layout.fields[name][1] // 8


@functools.cache
def _driver_text() -> str:
    """Return the LLVM text of the loop that calls and times native steps.

    Its two arguments are the addresses of a `_HEAD` and of an array with a `_ROW` for each step.
    """
    code = Code(np.float32)  # This flushes subnormal numbers, in a library's transforms too.
    head = {name: (code.argument_block + _word(_HEAD, name)).item() for name in _HEAD.names or ()}
    rows = code.pointer(code.index, INDEX.dtype)
    clock = code.variable(INDEX._replace(lanes=2))
    status = code.variable(INDEX)

    def nanoseconds() -> Value:
        code.run("clock_gettime", f"i32 {time.CLOCK_MONOTONIC}", clock, result="i32")
        return clock.item() * 10**9 + (clock + 1).item()

    status.store(code.literal(0, INDEX))
    with code.loop(head["count"]) as turn, code.loop(head["steps"]) as step:
        number = head["first"] + turn * head["direction"]
        row = rows + step * (_ROW.itemsize // 8)
        first, stride = (row + _word(_ROW, name) for name in ("arguments", "strides"))
        arguments = [(first + n).item() + (stride + n).item() * number for n in range(3)]
        function, timer = (
            code.pointer((row + _word(_ROW, name)).item(), INDEX.dtype)
            for name in ("address", "timer")
        )
        began = nanoseconds()
        # MKL's transforms are variadic. A plain function does not mind being called as if it were.
        call = f"call i64 (i64, ...) {function.name}({', '.join(map(str, arguments))})"
        result = code.emit(INDEX, call)
        timer.store(timer.item() + (nanoseconds() - began))
        status.store(code.emit(INDEX, f"or {status.item()}, {result.name}"))
    return code.finish(status.item())
