"""This module calls MKL's Fourier transforms through its C interface.

The library is loaded at run time if the user has it, and is never shipped with this package.
"""

import contextlib
import ctypes
import functools
import os
import site
import subprocess
import sys
import weakref
from collections.abc import Iterator, Sequence
from enum import IntEnum
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qce_mpi.errors import QceError
from qce_mpi.kernels.steps import NativeStep, Step
from qce_mpi.spectral.backends import mkl_trial

_TRIAL_SECONDS = 120


class _Dfti(IntEnum):
    """These are MKL's numbers for the names of its interface."""

    NUMBER_OF_TRANSFORMS = 7
    CONJUGATE_EVEN_STORAGE = 10
    PLACEMENT = 11
    INPUT_STRIDES = 12
    OUTPUT_STRIDES = 13
    INPUT_DISTANCE = 14
    OUTPUT_DISTANCE = 15
    THREAD_LIMIT = 27
    COMPLEX = 32
    REAL = 33
    SINGLE = 35
    DOUBLE = 36
    COMPLEX_COMPLEX = 39
    INPLACE = 43
    NOT_INPLACE = 44


def _candidates() -> Iterator[str]:
    """Yield the library's paths under pip and conda, then bare names, as `module load` needs."""
    for prefix in (sys.prefix, site.getuserbase(), sys.base_prefix):
        yield from sorted(map(str, Path(prefix, "lib").glob("libmkl_rt.so*")), reverse=True)
    yield from ("libmkl_rt.so.3", "libmkl_rt.so.2", "libmkl_rt.so")


@functools.cache
def library() -> ctypes.CDLL | None:
    for name in _candidates():
        with contextlib.suppress(OSError, AttributeError):
            mkl = ctypes.CDLL(name)
            mkl.MKL_Set_Threading_Layer(mkl_trial.SEQUENTIAL_LAYER)
            mkl.DftiErrorMessage.restype = ctypes.c_char_p
            return mkl
    return None


@functools.cache
def fault() -> str | None:
    """Say why the library that was found cannot be used, if it cannot."""
    if (mkl := library()) is None:
        return None
    command = [sys.executable, "-I", "-S", mkl_trial.__file__, mkl._name]
    try:
        done = subprocess.run(
            command,
            env=os.environ | {"MKL_VERBOSE": "0"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TRIAL_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):  # This says nothing about the library.
        return None
    cause = done.stdout.strip()
    if done.returncode:
        last_words = "".join((done.stdout + done.stderr).strip().splitlines()[-1:])
        cause = f"it crashed on a trial transform ({last_words or 'without a word'})"
    if not cause:
        return None
    return f"{mkl._name} cannot be used: {cause}. `pip install --force-reinstall mkl` mends that."


class Plan:
    """A plan is a batch of transforms along `axes`. The arrays' one other axis counts them."""

    def __init__(self, source: NDArray, target: NDArray, axes: Sequence[int]) -> None:
        mkl = library()
        assert mkl is not None
        self._mkl = mkl
        self._handle = ctypes.c_void_p()
        self._source, self._target = source, target
        real = next((array for array in (source, target) if array.dtype.kind == "f"), None)
        sizes = [(source if real is None else real).shape[axis] for axis in axes]
        (batch,) = set(range(source.ndim)) - set(axes)
        self._call(
            "DftiCreateDescriptor",
            ctypes.byref(self._handle),
            _Dfti.SINGLE if source.real.dtype == np.float32 else _Dfti.DOUBLE,
            _Dfti.COMPLEX if real is None else _Dfti.REAL,
            ctypes.c_long(len(sizes)),
            _longs(sizes) if len(sizes) > 1 else ctypes.c_long(sizes[0]),
        )
        weakref.finalize(self, mkl.DftiFreeDescriptor, ctypes.byref(self._handle))
        in_place = source.ctypes.data == target.ctypes.data
        self._set(_Dfti.PLACEMENT, _Dfti.INPLACE if in_place else _Dfti.NOT_INPLACE)
        self._set(_Dfti.THREAD_LIMIT, 1)
        self._set(_Dfti.NUMBER_OF_TRANSFORMS, ctypes.c_long(source.shape[batch]))
        if real is not None:
            self._set(_Dfti.CONJUGATE_EVEN_STORAGE, _Dfti.COMPLEX_COMPLEX)
        for array, strides, distance in (
            (source, _Dfti.INPUT_STRIDES, _Dfti.INPUT_DISTANCE),
            (target, _Dfti.OUTPUT_STRIDES, _Dfti.OUTPUT_DISTANCE),
        ):
            steps = [int(np.prod(array.shape[axis + 1 :])) for axis in range(array.ndim)]
            self._set(strides, _longs([0, *(steps[axis] for axis in axes)]))
            self._set(distance, ctypes.c_long(steps[batch]))
        self._call("DftiCommitDescriptor", self._handle)

    def _set(self, key: _Dfti, value: object) -> None:
        self._call("DftiSetValue", self._handle, key, value)

    def _call(self, function: str, *arguments: object) -> None:
        if status := getattr(self._mkl, function)(*arguments):
            cause = self._mkl.DftiErrorMessage(ctypes.c_long(status)).decode()
            raise QceError(f'{cause}. Set parallel.backend = "ducc0".')

    def step(self, direction: str, offset: int = 0, stride: int = 0) -> Step:
        """Return a step on the plan's arrays, shifted by offset + stride * number bytes."""
        function = ctypes.cast(getattr(self._mkl, f"DftiCompute{direction}"), ctypes.c_void_p)
        source, target = (array.ctypes.data + offset for array in (self._source, self._target))
        assert function.value and self._handle.value
        return NativeStep(
            "transforms",
            function.value,
            arguments=(self._handle.value, source, target),
            strides=(0, stride, stride),
            owners=self,
        )


def _longs(values: Sequence[int]) -> ctypes.Array[ctypes.c_long]:
    return (ctypes.c_long * len(values))(*values)
