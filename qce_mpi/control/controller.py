"""Defines a step controller. Each one lands exactly on a target time.

A controller has no memory. Its calls take a `ControllerState` and return the next, so a checkpoint
holds all that it knows.
"""

from typing import NamedTuple, Protocol

from qce_mpi.control.progress import ControllerState

SAME_TIME = 1e-6  # Two times that differ by less than this share of a step count as one.


class Proposal(NamedTuple):
    dt: float
    time: float  # The step ends here.


class StepMeasures(NamedTuple):
    """Both are relative to the fields' scales. The error is None where it cannot be estimated."""

    error: float | None = None
    typical_change: float = 0.0


class Controller(Protocol):
    """Attributes:
    tolerance: This is the error allowed in a step, or zero if that is not controlled.
    shortfall, remedy: These make the message for a step that can never be accepted.
    """

    tolerance: float
    shortfall: str
    remedy: str

    def propose(self, state: ControllerState, now: float, target: float) -> Proposal: ...

    def judge(
        self, state: ControllerState, dt: float, measures: StepMeasures
    ) -> tuple[bool, ControllerState]:
        """Return whether a step that has been solved is accepted, and the next state."""

    def back_off(self, dt: float) -> ControllerState | None:
        """Return the state after a solve that failed, or None if there is nothing else to try."""
