"""This module turns a traced kernel into a step that can run.

A `Share` calls its argument in one process and gives the result to all, so that only one rank
compiles or reads the cache. All ranks must then compile equally often.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from qce_mpi.kernels.cache import fingerprint, object_code
from qce_mpi.kernels.code import ENTRY, Code
from qce_mpi.kernels.steps import NativeStep
from qce_mpi.kernels.target import target_machine

Share = Callable[[Callable[[], Any]], Any]


class Function(NamedTuple):
    address: int
    engine: llvm.ExecutionEngine  # The engine owns the code.


def alone(produce: Callable[[], Any]) -> Any:
    """Call `produce` in this process. This is the `Share` of a rank that compiles by itself."""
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
    kernel = _kernel(text)
    shared_fingerprint, code = share(lambda: (kernel.fingerprint, kernel.code))
    if shared_fingerprint == kernel.fingerprint:  # They differ on another kind of processor.
        kernel.code = code
    return kernel.function


class _Kernel:
    def __init__(self, text: str) -> None:
        self._text, self.fingerprint = text, fingerprint(text)

    @functools.cached_property
    def code(self) -> bytes:
        return object_code(self._text)

    @functools.cached_property
    def function(self) -> Function:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(self.code))
        engine.finalize_object()
        return Function(engine.get_function_address(ENTRY), engine)


_kernel = functools.lru_cache(maxsize=256)(_Kernel)
