"""Each controller alone, on made-up sequences of errors and changes."""

import itertools
import math

import numpy as np
import pytest

from qce_mpi.control import precision
from qce_mpi.control.adaptive_steps import ErrorControl, LongSteps
from qce_mpi.control.controller import StepMeasures
from qce_mpi.control.fixed_steps import FixedSteps
from qce_mpi.control.progress import ControllerState, PrecisionState


def follow(controller, measures, targets):
    """Return the ends of the accepted steps, and the number of rejections."""
    state, times, rejections = ControllerState(), [0.0], 0
    for target in targets:
        while times[-1] < target:
            dt, time = controller.propose(state, times[-1], target)
            is_accepted, state = controller.judge(state, dt, measures(times[-1], dt))
            times += [time] if is_accepted else []
            rejections += not is_accepted
    return np.array(times), rejections


def test_fixed_steps_keep_to_their_multiples_around_a_target():
    times, _ = follow(FixedSteps(0.1), lambda t, dt: StepMeasures(error=1e9), [0.25, 0.5])
    assert times == pytest.approx([0, 0.1, 0.2, 0.25, 0.3, 0.4, 0.5], abs=1e-15)
    assert FixedSteps(0.1).back_off(0.1) is None


@pytest.mark.parametrize("order", [2, 4])
def test_error_control_settles_where_the_error_meets_the_tolerance(order):
    controller = ErrorControl(1e-4, first_dt=1e-6, largest_dt=math.inf, order=order)
    times, rejections = follow(controller, lambda t, dt: StepMeasures(dt ** (order + 1)), [50.0])
    steps = np.diff(times)
    assert rejections == 0 and np.all(steps[1:] <= 2.0001 * steps[:-1])
    assert np.median(steps) == pytest.approx(0.9 * 1e-4 ** (1 / (order + 1)), rel=0.002)


def test_a_sudden_event_is_rejected_and_then_resolved():
    def measures(t, dt):
        return StepMeasures((1e6 if t + dt > 10 and t < 10.5 else 1.0) * dt**3)

    times, rejections = follow(ErrorControl(1e-3, 0.01, math.inf, 2), measures, [20.0])
    assert rejections > 0
    assert all(measures(a, b - a).error <= 2e-3 for a, b in itertools.pairwise(times))


def test_random_targets_are_met_exactly_and_leave_no_sliver():
    targets = np.cumsum(np.random.default_rng(0).uniform(1, 5, 40)).tolist()
    controller = ErrorControl(1.0, first_dt=0.3, largest_dt=0.3, order=2)
    times, _ = follow(controller, lambda t, dt: StepMeasures(error=0.0), targets)
    assert set(targets) <= set(times)
    assert np.diff(times).min() > 0.15 - 1e-12 and np.diff(times).max() < 0.3 + 1e-6


def test_a_failed_solve_sets_a_ceiling_that_lifts_slowly():
    controller = ErrorControl(1.0, 1.0, math.inf, 2)
    state = controller.back_off(8.0)
    for count in range(1, 10):
        _, state = controller.judge(state, state.next_dt, StepMeasures(error=0.0))
        assert state.next_dt == pytest.approx(4 * 1.05**count)


def test_long_steps_find_the_law_of_coarsening_and_ignore_the_error():
    """An interface moves at t^(-2/3), so equal changes take steps in proportion to t^(2/3)."""

    def measures(t, dt):
        return StepMeasures(error=1e9, typical_change=dt * (1 + t) ** (-2 / 3))

    times, rejections = follow(LongSteps(1e-4, 0.01, math.inf, change=0.15), measures, [1e6])
    late = slice(len(times) // 2, -5)
    assert rejections == 0
    assert np.diff(times)[late] / times[:-1][late] ** (2 / 3) == pytest.approx(0.15, rel=0.02)


def test_the_wait_for_single_precision_doubles_and_then_fades():
    state, waits = PrecisionState(), []
    for step in range(10):
        state = precision.after_failure(state, step)
        waits.append(state.double_until - step)
    assert waits == [2, 4, 8, 16, 32, 64, 128, 256, 256, 256]
    assert precision.after_step(state, 1.0, 0.0, was_single=False).wait == 256
    assert precision.after_step(state, 1.0, 0.0, was_single=True).wait == 192
