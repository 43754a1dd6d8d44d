"""This script tries the MKL whose name it is given, and prints what is wrong with it.

It runs in a process of its own, because an MKL that lacks one of its parts ends the process without
raising an error. It imports nothing of the package, so that it starts at once.
"""

import cmath
import ctypes
import re
import sys

LOWEST_VERSION = (2023, 1)
SEQUENTIAL_LAYER = 1
_DOUBLE, _COMPLEX, _LENGTH = 36, 32, 16


def fault_of(name: str) -> str:
    mkl = ctypes.CDLL(name)
    mkl.MKL_Set_Threading_Layer(SEQUENTIAL_LAYER)
    text = ctypes.create_string_buffer(256)
    mkl.MKL_Get_Version_String(text, len(text) - 1)
    version = re.search(rb"Version (\d+)\.(\d+)", text.value)
    if version and (release := (int(version[1]), int(version[2]))) < LOWEST_VERSION:
        return "its version {}.{} is older than {}.{}".format(*release, *LOWEST_VERSION)

    # An impulse at the second point has the roots of unity for its transform.
    plan = ctypes.c_void_p()
    numbers = (ctypes.c_double * (2 * _LENGTH))(0, 0, 1)
    sizes = ctypes.c_long(1), ctypes.c_long(_LENGTH)
    status = (
        mkl.DftiCreateDescriptor(ctypes.byref(plan), _DOUBLE, _COMPLEX, *sizes)
        or mkl.DftiCommitDescriptor(plan)
        or mkl.DftiComputeForward(plan, numbers)
    )
    modes = map(complex, numbers[::2], numbers[1::2])
    errors = (abs(c - cmath.exp(-2j * cmath.pi * k / _LENGTH)) for k, c in enumerate(modes))
    return "" if status == 0 and all(e < 1e-12 for e in errors) else "a trial transform is wrong"


if __name__ == "__main__":
    print(fault_of(sys.argv[1]))
