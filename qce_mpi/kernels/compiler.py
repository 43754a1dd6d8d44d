"""Compiles a module's source with numba into a relocatable object file.

Every function whose name has no leading underscore becomes a C entry point, typed by its
annotations. The object refers to nothing but the C maths library, so loading it needs no numba.
"""

import inspect
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types

from qce_mpi.kernels.target import ObjectCode, target_machine

_NUMBA_TYPES = {
    "Doubles": types.CPointer(types.float64),
    "Singles": types.CPointer(types.float32),
    "int": types.int64,
    "float": types.float64,
}
# Division by zero gives inf or NaN, as in NumPy: the solver reads those as "outside the domain".
# Of fast-math, only the fused multiply-add is allowed, which hides no NaN.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def _accumulate(total: float, term: float) -> float:
    return total + term


def compile_source(source: str) -> ObjectCode:
    """Compile source that this package wrote. It never holds a user's text."""
    namespace: dict[str, Any] = {"__name__": "qce_mpi_kernel"}
    exec(compile("from __future__ import annotations\n" + source, "<kernel>", "exec"), namespace)
    functions = {
        name: value
        for name, value in namespace.items()
        if isinstance(value, FunctionType) and value.__globals__ is namespace
    }
    for name, function in functions.items():
        if name.startswith("_"):
            namespace[name] = numba.njit(forceinline=True, **_OPTIONS)(function)
    # Sums vectorise only if they may be reordered. No other operation gets that freedom.
    namespace["accumulate"] = numba.njit(fastmath={"reassoc", "contract"}, forceinline=True)(
        _accumulate
    )

    machine = target_machine()
    entries = {}
    objects = []
    for name, function in functions.items():
        if name.startswith("_"):
            continue
        kinds = [str(p.annotation) for p in inspect.signature(function).parameters.values()]
        signature = types.void(*(_NUMBA_TYPES[kind] for kind in kinds))
        compiled = numba.cfunc(signature, **_OPTIONS)(function)
        module = llvm.parse_assembly(compiled.inspect_llvm())
        _keep_only(module, compiled.native_name, machine)
        objects.append(machine.emit_object(module))
        entries[name] = (compiled.native_name, kinds)
    return ObjectCode(entries, objects)


def _keep_only(module: llvm.ModuleRef, entry: str, machine: llvm.TargetMachine) -> None:
    """Drop all but the entry point, and with it numba's calls into the Python runtime."""
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != entry:
            symbol.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=0))
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)
    if any(function.name.startswith(("Py", "numba_", "NRT_")) for function in module.functions):
        raise TypeError(f"kernel {entry} can raise or allocate, which needs numba at run time")
