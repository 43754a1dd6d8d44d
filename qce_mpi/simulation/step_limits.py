"""This module keeps steps from skipping a model's switches and pulses in time.

It warns where it cannot be sure of that.
"""

from qce_mpi.control.progress import Progress
from qce_mpi.job.schema import Job
from qce_mpi.model.breakpoints import SAME, Breakpoints, Outlook
from qce_mpi.model.fields import TIME
from qce_mpi.model.time_dependence import find_unknown_timing, formulas_in_time
from qce_mpi.parallel.team import Team
from qce_mpi.simulation.plan import Plan

_FIRST_STEP = 1 / 16  # The step after a switch goes at most this share of the way to the next stop.
_STOPS_PREVIEWED = 1000


class StepLimits:
    """This limits each step, and adds its warnings by topic to the dictionary that it is given."""

    def __init__(self, plan: Plan, team: Team, warnings: dict[str, str]) -> None:
        self._job = plan.job
        self._team = team
        self._warnings = warnings
        self._breakpoints = None
        if TIME in plan.model.given:
            self._breakpoints = Breakpoints(plan.model, plan.grid)
            warnings |= _warn_of_unknown_times(plan)

    def narrow(self, progress: Progress, target: float) -> tuple[float, bool]:
        """Return the time that the next step must not pass, and whether it begins at a switch.

        This call is collective, since the ranks' processors may round functions differently.
        """
        if self._breakpoints is None:
            return target, False
        now = progress.time
        local = self._breakpoints.look_ahead(now, target)
        stop, width, at_switch, may_miss = self._team.max(
            [-local.stop, -local.width, local.is_at_switch, local.may_miss_switches]
        ).tolist()
        outlook = Outlook(-stop, -width, bool(at_switch), bool(may_miss))
        for topic, text in _warn_of(outlook, now, self._job).items():
            self._warnings.setdefault(topic, text)
        # A run may begin inside a pulse, so its start counts as a switch.
        begins = self._breakpoints.has_switches and not progress.last_dt
        is_at_switch = outlook.is_at_switch or begins
        first_stop = now + _FIRST_STEP * (outlook.stop - now)
        if is_at_switch and self._job.time.dt is None and first_stop > now * SAME:
            return first_stop, True
        return outlook.stop, is_at_switch


def preview_warnings(plan: Plan) -> dict[str, str]:
    """Return the warnings that a run would give, as far as its first stops show them."""
    if TIME not in plan.model.given:
        return {}
    warnings = _warn_of_unknown_times(plan)
    breakpoints = Breakpoints(plan.model, plan.grid)
    now, end = 0.0, plan.job.time.end
    for _ in range(_STOPS_PREVIEWED):
        outlook = breakpoints.look_ahead(now, end)
        warnings = _warn_of(outlook, now, plan.job) | warnings
        if (now := outlook.stop) >= end:
            break
    return warnings


def _warn_of_unknown_times(plan: Plan) -> dict[str, str]:
    return {
        f"timing of {label}": (
            f"In {label}, the time of a switch or a sharp turn depends on {cause}, so steps cannot "
            f"be made to end there. {_remedy(plan.job)}"
        )
        for label, formula in formulas_in_time(plan.model).items()
        if (cause := find_unknown_timing(formula, plan.job.time.end))
    }


def _warn_of(outlook: Outlook, now: float, job: Job) -> dict[str, str]:
    warnings = {}
    if outlook.may_miss_switches:
        warnings["switches"] = (
            "The two sides of a comparison, min or max in t are so nearly equal that some of its "
            f"switches may not be found. Write t once in it, as in abs(t - 5) < 0.1. {_remedy(job)}"
        )
    if job.time.dt is not None and outlook.width < 0.999 * job.time.dt:
        warnings["pulse"] = (
            f"After t = {now:.6g} the model has a pulse or a sharp turn that is shorter than "
            f"time.dt = {job.time.dt:g}. Steps are split there, but nothing controls their error. "
            "Lower time.dt, or remove it to adapt the steps."
        )
    return warnings


def _remedy(job: Job) -> str:
    key = "time.max_dt" if job.time.dt is None else "time.dt"
    return f"A pulse shorter than a step may be missed: keep {key} well below the shortest."
