"""The domains that output.morphology has counted."""

from typing import Any

import numpy as np

from qce_mpi.analysis.morphology import DOMAIN_COLUMNS, Morphology, lifshitz_slyozov, radius_of
from qce_mpi.report.drawing import panels, plain, png
from qce_mpi.report.results import Results
from qce_mpi.spectral.grid import Array
from qce_mpi.storage.table import for_each_field, read_table

_FEWEST_DOMAINS = 15  # in a state whose sizes are shown
_MOST_OF_ALL = 0.5  # of the phase in one domain, past which it is no droplet
_LAST_SHARE = 0.2  # of the time: the states from then on are pooled


def domains(views: list[Results]) -> bytes | None:
    """Each of `views` is of one field."""
    views = [view for view in views if view.folder.morphology.exists()]
    if not views:
        return None
    figure, (count, area, euler, sizes) = panels(2, 2, 5.4, 3.6)
    for view in views:
        own, names = Morphology._fields, view.model.names
        table = read_table(
            view.folder.morphology, for_each_field(("step", "time", *own), own, names)
        ).columns
        for axes, name in ((count, "domains"), (area, "interface_area"), (euler, "euler")):
            if (values := table.get(view.column(name, view.field))) is not None:
                shown, gapped = table["time"] > 0, np.where(values > 0, values, np.nan)
                curve = values if axes is euler else gapped
                axes.plot(table["time"][shown], curve[shown], ".-", label=f" {plain(view.label)}")
    for axes, title in (
        (count, "Domains"),
        (area, "Interface area"),
        (euler, "Euler characteristic"),
    ):
        has_points = any(np.isfinite(line.get_ydata()).any() for line in axes.lines)
        axes.set(title=title, xlabel="t", xscale="log" if has_points else "linear")
        axes.set_yscale("log" if has_points and axes is not euler else "linear")
    if 1 < len(views) <= 12:
        count.legend(fontsize="small")
    draw_sizes(sizes, views)
    return png(figure)


def draw_sizes(axes: Any, views: list[Results]) -> None:
    """Of all order parameters if there are several, and else of the first field."""
    names = {view.field for view in views if not view.is_conserved}
    names = names if len(names) > 1 else {views[0].field}
    views, ndim = [view for view in views if view.field in names], views[0].grid.ndim
    radii = np.concatenate([scaled_radii(view) for view in views])
    what = views[0].field if len(names) == 1 else "the order parameters"
    axes.set(
        xlabel="radius over its mean",
        title=f"Droplets of {what}, from t = {_late(views[0]):.3g} on",
    )
    if not radii.size:
        axes.text(0.5, 0.5, "Too few separate droplets", ha="center", transform=axes.transAxes)
        return
    axes.hist(
        radii, np.linspace(0, max(2, radii.max()), 21), density=True, label=f"{radii.size} radii"
    )
    if ndim > 1:
        axes.plot(*lifshitz_slyozov(ndim), "k", label="Lifshitz-Slyozov, if dilute")
    axes.legend(fontsize="small", loc="upper left")


def _late(view: Results) -> float:
    return _LAST_SHARE * float(view.diagnostics["time"][-1])


def scaled_radii(view: Results) -> Array:
    table, states = read_table(view.folder.domains, DOMAIN_COLUMNS).columns, [np.zeros(0)]
    if set(table) != set(DOMAIN_COLUMNS):
        return np.zeros(0)
    is_own = table["field"] == view.model.names.index(view.field)
    for time in np.unique(table["time"][is_own & (table["time"] >= _late(view))]):
        rows = is_own & (table["time"] == time)
        volumes = np.repeat(table["volume"][rows], table["count"][rows].astype(int))
        if volumes.size >= _FEWEST_DOMAINS and volumes.max() < _MOST_OF_ALL * volumes.sum():
            radii = radius_of(volumes, view.grid.ndim)
            states.append(radii / radii.mean())
    return np.concatenate(states)
