"""This module finds the times at which steps must end, so that none skips a switch or a pulse.

Time is cut at the powers of two, and each span is halved until the model is smooth in it. The
switches are then bracketed within each span. Spans are found as the run comes near them, but they
depend on the model alone, so a restart finds the same ones, whatever its end.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qce_mpi.model.model import Model
from qce_mpi.model.time_dependence import TimeDependence, formulas_in_time
from qce_mpi.spectral.grid import Grid

SAME = 1 + 1e-12  # Two times within this ratio count as the same, as they do for outputs.
_OCTAVES = 2.0 ** np.arange(-100, 1023)
_SHORTEST_SPAN = 2.0**-36  # relative to the time at which the span ends
_BATCH = 512  # So many spans are searched at once.
_PARTS = 16  # Each pass cuts a bracket into so many parts.
_MOST_BRACKETS = 256  # More in one span show that the interval bounds are too wide to be of use.


class Outlook(NamedTuple):
    stop: float  # The next step must not pass this time.
    width: float  # This is the width of the pulse or turn that sets the stop, or else infinity.
    is_at_switch: bool
    may_miss_switches: bool  # A pair of switches before the stop may have gone unseen.


class Breakpoints:
    """This finds a model's breakpoints on demand. The times asked about must not decrease."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self._model = TimeDependence(list(formulas_in_time(model).values()), grid)
        is_smooth = self._model.is_smooth(np.zeros_like(_OCTAVES), _OCTAVES)
        self._smooth_until = _OCTAVES[np.logical_and.accumulate(is_smooth)].max(initial=0.0)
        self._edges = _OCTAVES  # These bound the spans that are yet to be searched.
        self._is_smooth = np.zeros(len(_OCTAVES) - 1, dtype=bool)
        self._span_ends: list[float] = []
        self._switches: list[float] = []
        self._unresolved: list[tuple[float, float]] = []

    @property
    def has_switches(self) -> bool:
        return self._model.has_switches

    def look_ahead(self, now: float, target: float) -> Outlook:
        """Return how far a step from `now` towards `target` may go.

        It may reach the next switch, or the end of the span after the present one. That end moves
        on before short steps reach it, so it does not alter them.
        """
        while True:
            del self._span_ends[: bisect.bisect_right(self._span_ends, now * SAME)]
            del self._switches[: bisect.bisect_left(self._switches, now / SAME)]
            passed = bisect.bisect_right(self._switches, now * SAME)
            limits = self._switches[passed : passed + 1] + self._span_ends[1:2]
            stop = min(limits, default=math.inf)
            if min(stop, target) * SAME**2 < self._edges[0] or not self._is_smooth.size:
                break
            self._search(now / SAME**2, target * SAME**2)
        ends_at_switch = len(self._switches) > passed and stop * SAME >= self._switches[passed]
        if ends_at_switch:
            stop = self._switches[passed]
        is_pulse = passed > 0 or now == 0 or not ends_at_switch
        width = stop - now if is_pulse and stop <= target * SAME else math.inf
        if stop * SAME >= target:
            stop = target
        self._unresolved = [span for span in self._unresolved if span[1] > now]
        may_miss_switches = any(start < stop for start, _ in self._unresolved)
        return Outlook(stop, width, passed > 0, may_miss_switches)

    def _search(self, earliest: float, latest: float) -> None:
        """Search the next batch of spans between the times `earliest` and `latest`."""
        while True:
            self._drop(max(int(np.searchsorted(self._edges, earliest)) - 1, 0))
            count = int(np.searchsorted(self._edges[:-1][:_BATCH], latest, side="right"))
            rough = np.flatnonzero(~self._is_smooth[:count])
            if not rough.size:
                break
            starts, ends = self._edges[rough], self._edges[rough + 1]
            is_smooth = self._model.is_smooth(starts, ends) | (ends <= self._smooth_until)
            is_smooth |= ends - starts <= _SHORTEST_SPAN * ends
            self._is_smooth[rough] = is_smooth
            halved = rough[~is_smooth] + 1
            self._edges = np.insert(self._edges, halved, (starts + ends)[~is_smooth] / 2)
            self._is_smooth = np.insert(self._is_smooth, halved, False)
        starts, ends = self._edges[:count], self._edges[1 : count + 1]
        self._span_ends += ends[ends >= self._smooth_until].tolist()
        if self.has_switches:
            self._bracket_switches(starts, ends)
        self._drop(count)

    def _drop(self, count: int) -> None:
        self._edges, self._is_smooth = self._edges[count:], self._is_smooth[count:]

    def _bracket_switches(self, span_starts: NDArray, span_ends: NDArray) -> None:
        starts, ends = span_starts, span_ends
        count = len(span_starts)
        spans = np.arange(count)
        times: list[float] = []
        is_unresolved = np.zeros(count, dtype=bool)
        while spans.size:
            edges = starts[:, None] + (ends - starts)[:, None] * np.linspace(0, 1, _PARTS + 1)
            may_switch, switches = self._model.find_switches(edges)
            is_last = ends - starts <= _PARTS * np.spacing(starts)
            is_unresolved |= np.bincount(spans, may_switch.sum(axis=1), count) > _MOST_BRACKETS
            # Signs that change so often are round-off, and following them would never end.
            is_noise = np.bincount(spans, switches.sum(axis=1), count) > _MOST_BRACKETS
            times += edges[:, 1:][switches & is_last[:, None]].tolist()
            kept = np.where(is_unresolved[spans, None], switches, may_switch)
            rows, columns = np.nonzero(kept & ~(is_last | is_noise[spans])[:, None])
            starts, ends, spans = edges[rows, columns], edges[rows, columns + 1], spans[rows]
        # The last digits are round-off, and without them a time is as the user typed it.
        self._switches = sorted({*self._switches, *(float(f"{time:.14g}") for time in times)})
        self._unresolved += zip(span_starts[is_unresolved], span_ends[is_unresolved], strict=True)
