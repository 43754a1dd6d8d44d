"""Makes compiled kernels callable with NumPy arrays."""

import ctypes
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from qce_mpi.kernels.cache import object_code
from qce_mpi.kernels.target import ObjectCode, target_machine, target_name

_SCALARS: dict[str, Any] = {"int": ctypes.c_int64, "float": ctypes.c_double}
_ARRAYS = {"Doubles": np.dtype(np.float64), "Singles": np.dtype(np.float32)}

Share = Callable[[Callable[[], Any]], Any]


def load_kernels(source: str, share: Share = lambda produce: produce()) -> SimpleNamespace:
    """The public functions of `source`, compiled.

    `share` runs its argument in one process and gives the result to all, so that one rank
    compiles or reads the cache however many there are.
    """
    target, data = share(lambda: (target_name(), _encoded(source)))
    return _link(data if target == target_name() else _encoded(source))


@functools.lru_cache(maxsize=64)
def _encoded(source: str) -> bytes:
    return object_code(source).encode()


@functools.lru_cache(maxsize=64)
def _link(data: bytes) -> SimpleNamespace:
    code = ObjectCode.decode(data)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    for item in code.objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(item))
    engine.finalize_object()
    return SimpleNamespace(
        **{name: _Kernel(engine, symbol, kinds) for name, (symbol, kinds) in code.entries.items()}
    )


class _Kernel:
    def __init__(self, engine: llvm.ExecutionEngine, symbol: str, kinds: list[str]) -> None:
        self._engine = engine  # owns the code
        prototype = ctypes.CFUNCTYPE(None, *(_SCALARS.get(kind, ctypes.c_void_p) for kind in kinds))
        self._function = prototype(engine.get_function_address(symbol))
        self._arrays = [(i, _ARRAYS[kind]) for i, kind in enumerate(kinds) if kind in _ARRAYS]

    def __call__(self, *arguments: Any) -> None:
        raw = list(arguments)
        for index, dtype in self._arrays:
            array = raw[index]
            if array.dtype != dtype:
                raise TypeError(f"kernel argument {index} is {array.dtype}, not {dtype}")
            # Twice as quick as array.ctypes.data, and it refuses an array that is not contiguous.
            raw[index] = ctypes.addressof(ctypes.c_char.from_buffer(array))
        self._function(*raw)
