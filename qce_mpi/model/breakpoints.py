"""The times at which steps must end, so that none passes over a switch or a pulse.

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

SAME = 1 + 1e-12  # Times this close are one time, as they are for outputs.
_OCTAVES = 2.0 ** np.arange(-100, 1023)
_SHORTEST_SPAN = 2.0**-36  # of its time
_BATCH = 512  # spans
_PARTS = 16  # into which a bracket is cut
_MOST_BRACKETS = 256  # in one span; more show that the bounds are too wide to be of use


class Outlook(NamedTuple):
    stop: float  # which the next step must not pass
    width: float  # of the pulse or the turn that sets the stop; infinite if none does
    is_at_switch: bool
    is_doubtful: bool  # whether a pair of switches before the stop may have gone unseen


class Breakpoints:
    """The times that it is asked about must not go back."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self._model = TimeDependence(list(formulas_in_time(model).values()), grid)
        is_smooth = self._model.is_smooth(np.zeros_like(_OCTAVES), _OCTAVES)
        self._smooth_until = _OCTAVES[np.logical_and.accumulate(is_smooth)].max(initial=0.0)
        # The spans that are yet to be searched.
        self._edges, self._is_smooth = _OCTAVES, np.zeros(len(_OCTAVES) - 1, dtype=bool)
        self._span_ends: list[float] = []
        self._switches: list[float] = []
        self._doubtful: list[tuple[float, float]] = []

    @property
    def has_switches(self) -> bool:
        return self._model.has_switches

    def look_ahead(self, now: float, target: float) -> Outlook:
        """A step may reach the next switch, or the end of the span after this one. That end recedes
        before steps that are short enough, and so leaves them as they are."""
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
        self._doubtful = [span for span in self._doubtful if span[1] > now]
        is_doubtful = any(start < stop for start, _ in self._doubtful)
        return Outlook(stop, width, passed > 0, is_doubtful)

    def _search(self, earliest: float, latest: float) -> None:
        """Go through the next batch of spans between those times."""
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
        starts, ends, spans = span_starts, span_ends, np.arange(len(span_starts))
        found: list[float] = []
        is_doubtful = np.zeros(len(spans), dtype=bool)
        while spans.size:
            edges = starts[:, None] + (ends - starts)[:, None] * np.linspace(0, 1, _PARTS + 1)
            may, does = self._model.find_switches(edges)
            is_crowded = np.bincount(spans, may.sum(axis=1), len(is_doubtful)) > _MOST_BRACKETS
            is_last = ends - starts <= _PARTS * np.spacing(starts)
            is_doubtful |= is_crowded
            # Signs that change so often are round-off, and following them would never end.
            is_noise = np.bincount(spans, does.sum(axis=1), len(is_doubtful)) > _MOST_BRACKETS
            found += edges[:, 1:][does & is_last[:, None]].tolist()
            kept = np.where(is_doubtful[spans, None], does, may)
            rows, columns = np.nonzero(kept & ~(is_last | is_noise[spans])[:, None])
            starts, ends, spans = edges[rows, columns], edges[rows, columns + 1], spans[rows]
        # The last digits are round-off, and without them a time is as the user typed it.
        self._switches = sorted({*self._switches, *(float(f"{time:.14g}") for time in found)})
        self._doubtful += zip(span_starts[is_doubtful], span_ends[is_doubtful], strict=True)
