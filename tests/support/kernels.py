"""Graphs through the kernel compiler."""

import numpy as np

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.compiler import compile_step
from qce_mpi.kernels.expressions import write_expressions


def written(roots, arrays, results):
    code = Code(results.dtype)
    with code.loop(code.integer(results.shape[1]), code.lanes) as place:
        variables = {name: (code.array(array) + place).load() for name, array in arrays.items()}
        for row, value in zip(results, write_expressions(code, roots, variables), strict=True):
            (code.array(row) + place).store(value)
    return code


def compiled(roots, arrays):
    """The arrays' length is a multiple of 16."""
    like = next(iter(arrays.values()))
    results = np.zeros((len(roots), like.size), like.dtype)
    compile_step(written(roots, arrays, results)).run(0)
    return results
