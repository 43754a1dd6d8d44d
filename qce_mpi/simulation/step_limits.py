"""Keeps steps from passing over what a model does in time, and warns where that is not sure."""

from qce_mpi.job.schema import Job
from qce_mpi.model.breakpoints import SAME, Breakpoints, Outlook
from qce_mpi.model.fields import TIME
from qce_mpi.model.time_dependence import find_unknown_timing, formulas_in_time
from qce_mpi.parallel.team import Team
from qce_mpi.simulation.plan import Plan
from qce_mpi.stepping.state import Progress

_FIRST_STEP = 1 / 16  # after a switch, of the way to the next stop
_STOPS_PREVIEWED = 1000


class StepLimits:
    """It adds its warnings to those that it is given, by topic."""

    def __init__(self, plan: Plan, team: Team, warnings: dict[str, str]) -> None:
        self._job, self._team, self._warnings = plan.job, team, warnings
        self._breakpoints = None
        if TIME in plan.model.given:
            self._breakpoints = Breakpoints(plan.model, plan.grid)
            warnings |= _warn_of_unknown_times(plan)

    def narrow(self, progress: Progress, target: float) -> tuple[float, bool]:
        """The time that the next step must not pass, and whether it begins at a switch.

        It is collective, since the ranks' processors may round functions differently.
        """
        if self._breakpoints is None:
            return target, False
        now = progress.time
        own = self._breakpoints.look_ahead(now, target)
        stop, width, at_switch, doubtful = self._team.max(
            [-own.stop, -own.width, own.is_at_switch, own.is_doubtful]
        ).tolist()
        outlook = Outlook(-stop, -width, bool(at_switch), bool(doubtful))
        for topic, text in _warn_of(outlook, now, self._job).items():
            self._warnings.setdefault(topic, text)
        # A run may begin inside a pulse.
        begins = self._breakpoints.has_switches and not progress.last_dt
        is_at_switch = outlook.is_at_switch or begins
        first_stop = now + _FIRST_STEP * (outlook.stop - now)
        if is_at_switch and self._job.time.dt is None and first_stop > now * SAME:
            return first_stop, True
        return outlook.stop, is_at_switch


def preview_warnings(plan: Plan) -> dict[str, str]:
    """Those that a run would give, as far as its first stops."""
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
    if outlook.is_doubtful:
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
