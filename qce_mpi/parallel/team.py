"""This module lets the ranks of one simulation reduce values together, and fail together."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from qce_mpi.errors import InputError, QceError, describe
from qce_mpi.parallel.stopwatch import Stopwatch

T = TypeVar("T")
E = TypeVar("E", bound=BaseException)

# A failed rank waits this long for the others before it concludes that they are not coming.
_PATIENCE_SECONDS = 3.0
_SHARED = "_qce_raised_on_every_rank"


def on_all_ranks(error: E) -> E:
    """Mark an error that every rank is raising, because reduced or common values decided it."""
    setattr(error, _SHARED, True)
    return error


def is_on_all_ranks(error: BaseException) -> bool:
    return bool(getattr(error, _SHARED, False))


def unshared(error: E) -> E:
    """Remove the mark of `shared` from an error.

    An error from a user's code may be one rank's alone, even if another team has shared it.
    """
    setattr(error, _SHARED, False)
    return error


@contextmanager
def users_code() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        unshared(error)
        raise


class Team:
    """A team has a private copy of a communicator, so its messages never meet the caller's."""

    def __init__(self, comm: MPI.Intracomm | None = None) -> None:
        parent = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(parent, MPI.Intracomm) or parent == MPI.COMM_NULL:
            raise InputError(
                "comm must be an mpi4py intracommunicator that this rank belongs to. Call this "
                "only on its ranks."
            )
        # Unlike Dup, Split leaves behind any topology, which mpi4py-fft would take for its own.
        self.comm = MPI.Intracomm(parent.Split(0, parent.rank))
        self._failures = self.comm.Dup()
        self.rank, self.size = self.comm.rank, self.comm.size
        self.is_root = self.rank == 0
        self.stopwatch = Stopwatch()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        for comm in (self.comm, self._failures):
            if comm != MPI.COMM_NULL:
                comm.Free()

    def node(self) -> tuple[int, int]:
        """Count the ranks on this rank's node, and the processors that they may run on."""
        neighbours = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0)
        allowed = neighbours.allgather(affinity)
        neighbours.Free()
        return len(allowed), len(set().union(*allowed))

    def sum(self, values: ArrayLike) -> NDArray[np.float64]:
        return self._reduce(values, MPI.SUM)

    def max(self, values: ArrayLike) -> NDArray[np.float64]:
        return self._reduce(values, MPI.MAX)

    def _reduce(self, values: ArrayLike, operation: MPI.Op) -> NDArray[np.float64]:
        self.stopwatch.charge("other")
        result = np.array(values, dtype=np.float64)
        if self.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        self.stopwatch.charge("reductions")
        return result

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0. Every rank gets its result, or raises its error."""
        result = None
        with self.together():
            if self.is_root:
                result = action()
        return self.comm.bcast(result)

    def from_root(self, produce: Callable[[], T]) -> T:
        """Run `produce` on rank 0, and give every rank its result.

        Unlike `on_root`, this takes one message and shares no error, so it is for work that does
        not fail on a user's input.
        """
        return self.comm.bcast(produce() if self.is_root else None)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Wrap local work, so that if any rank fails, all raise the lowest failed rank's error."""
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        first = np.array([self.size if failure is None else self.rank])
        self.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        if first[0] == self.size:
            return
        source = int(first[0])
        copy = self.comm.bcast(_portable(failure) if self.rank == source else None, root=source)
        raise on_all_ranks(failure if failure is not None and self.rank == source else copy)

    @contextmanager
    def never_hanging(
        self, last_words: Callable[[BaseException], None] | None = None
    ) -> Iterator[None]:
        """Wrap collective work, so that an error on only some ranks aborts them all."""
        try:
            yield
        except BaseException as error:
            self.abort_unless_all_failed(error, last_words)
            raise

    @contextmanager
    def deadline(self, seconds: float, error: QceError) -> Iterator[None]:
        """Abort all ranks with `error` if the collective work within takes over `seconds`.

        A library call within must release the GIL, so that the watching thread can run.
        """
        is_done = threading.Event()

        def watch() -> None:
            """Wait a second at a time, so that a job's suspension counts as only one second."""
            if not any(is_done.wait(1) for _ in range(math.ceil(seconds))):
                self._end_all(error)

        if self.is_root:
            threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            is_done.set()

    def abort_unless_all_failed(
        self, error: BaseException, last_words: Callable[[BaseException], None] | None = None
    ) -> None:
        """Abort unless every rank has failed, since the others would wait for ever.

        Before the abort, the lowest of the failed ranks calls `last_words` with its error.
        """
        if self.size > 1 and not is_on_all_ranks(error) and not self._all_arrive():
            self._abort(error, last_words)
        on_all_ranks(error)

    def _all_arrive(self) -> bool:
        barrier = self._failures.Ibarrier()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True

    def _abort(
        self, error: BaseException, last_words: Callable[[BaseException], None] | None
    ) -> None:
        """Abort all ranks. Each failed rank tells those above it, so only the lowest reports."""
        notes = [self._failures.isend(None, rank) for rank in range(self.rank + 1, self.size)]
        deadline = time.monotonic() + 1.0
        while time.monotonic() < deadline:
            MPI.Request.Testall(notes)
            if self._failures.iprobe():
                time.sleep(10 * _PATIENCE_SECONDS)
                break
            time.sleep(0.01)
        try:
            if last_words is not None:
                last_words(error)
        finally:
            self._end_all(error)

    def _end_all(self, error: BaseException) -> None:
        try:
            print(f"error on rank {self.rank}: {describe(error)}", file=sys.stderr, flush=True)
            time.sleep(0.1)  # The launcher needs time to pass the message on.
        finally:
            self.comm.Abort(error.exit_status if isinstance(error, QceError) else 1)


def _portable(error: Exception | None) -> Exception | None:
    """Return an error fit to send to other ranks: a QceError as it is, any other as its text."""
    return error if error is None or isinstance(error, QceError) else QceError(describe(error))
