"""From a traced kernel to a step that can run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from qce_mpi.kernels.cache import fingerprint, object_code
from qce_mpi.kernels.code import ENTRY, Code
from qce_mpi.kernels.steps import NativeStep
from qce_mpi.kernels.target import target_machine

# Runs its argument in one process and gives the result to all, so that one rank compiles or reads
# the cache however many there are. All must then compile equally often.
Share = Callable[[Callable[[], Any]], Any]

_REMEMBERED = 256


class Function(NamedTuple):
    address: int
    engine: llvm.ExecutionEngine  # which owns the code


def alone(produce: Callable[[], Any]) -> Any:
    return produce()


def compile_step(code: Code, share: Share = alone, work: str = "kernels") -> NativeStep:
    function = load_function(code.finish(), share)
    arguments = np.array(code.arguments, np.int64)
    return NativeStep(
        work,
        function.address,
        arguments=(arguments.ctypes.data, 0, 0),
        strides=(0, 1, 0),
        owners=(function, arguments, code.arrays),
    )


def load_function(text: str, share: Share = alone) -> Function:
    theirs, code = share(lambda: (fingerprint(text), _remembered_code(text)))
    return _link(code if theirs == fingerprint(text) else _remembered_code(text))


_remembered_code = functools.lru_cache(maxsize=_REMEMBERED)(object_code)


@functools.lru_cache(maxsize=_REMEMBERED)
def _link(code: bytes) -> Function:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Function(engine.get_function_address(ENTRY), engine)
