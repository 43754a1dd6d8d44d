"""This module notices when single events shorten the steps of a whole box.

It decides from reduced values, so all ranks decide alike.
"""

import statistics
from collections import deque

from qce_mpi.control.settings import DEFAULT_CHANGE, Settings
from qce_mpi.job.schema import Job, TimeSection
from qce_mpi.model.fields import TIME
from qce_mpi.model.model import Model
from qce_mpi.stepping.integrator import Integrator
from qce_mpi.stepping.state import StepRecord

_STEPS_APART, _SAMPLES = 50, 5
_LEAST_GAIN = 5.0  # Long steps must be so many times longer. They gain half as much in run time.
_FEWEST_STEPS_LEFT = 500  # With fewer steps of this size left, the run will end soon enough.


class EventWatch:
    """This suggests long steps, unless the model varies in time or the job wants more accuracy."""

    def __init__(self, job: Job, settings: Settings, model: Model) -> None:
        self._end, self._longest_dt = job.time.end, settings.max_dt or job.time.end
        self._is_wanted = settings.filters and settings.change is None and TIME not in model.given
        self._is_wanted &= settings.tolerance >= TimeSection.model_fields["tolerance"].default
        self._gains: deque[float] = deque(maxlen=_SAMPLES)

    def after(self, record: StepRecord, integrator: Integrator) -> str | None:
        """Return the advice after a step, at most once in a run. This call is collective."""
        if not self._is_wanted or record.step % _STEPS_APART:
            return None
        if self._end - record.time < _FEWEST_STEPS_LEFT * record.dt:
            return None
        now = integrator.state.progress
        if now.controller.ceiling:  # A solve has failed, which is another cause of short steps.
            return None
        change = integrator.last_typical_change()
        allowed_dt = min(record.dt * DEFAULT_CHANGE / change, self._longest_dt) if change else 0.0
        self._gains.append(allowed_dt / max(record.dt, now.controller.next_dt))
        if len(self._gains) < _SAMPLES or (gain := statistics.median(self._gains)) < _LEAST_GAIN:
            return None
        self._is_wanted = False
        return (
            f"At t = {record.time:.4g}, single events such as vanishing droplets keep the steps "
            f"{gain:.0f} times shorter than a typical interface needs. For energies, lengths, "
            'spectra and size distributions, time.accuracy = "statistics" is faster. `restart` '
            "can switch to it with --set."
        )
