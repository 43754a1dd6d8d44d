"""Pictures of the field."""

import io
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from qce_mpi.report.combined import combined_slice, legend
from qce_mpi.report.drawing import draw_field, panels, plain, png
from qce_mpi.report.results import Results, Slice

T = TypeVar("T")

_MOST_FRAMES = 40


def _spread_over(items: list[T], count: int) -> list[T]:
    """Evenly, and with the last."""
    picks = np.linspace(len(items) - 1, 0, min(count, len(items))).round().astype(int)
    return [items[index] for index in picks[::-1]]


def _read(run: Results, path: Path, normal: int = 2) -> Slice | None:
    is_combined = len(run.each_field) > 1 and run.grid.ndim > 1
    return combined_slice(run, path, normal) if is_combined else run.read_slice(path, normal)


def _explain_colours(figure: Figure, image: Any, run: Results, axes: Any, **bar: Any) -> None:
    if image.get_array().ndim == 2:
        figure.colorbar(image, ax=axes, label=run.field, **bar)
    elif axes is image.axes:  # beside this picture, and not beside what follows it
        axes.legend(
            handles=legend(run), loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small"
        )
    else:
        figure.legend(handles=legend(run), loc="outside right center", fontsize="small")


def _slices(run: Results, count: int) -> list[Slice]:
    found = (_read(run, path) for path in _spread_over(run.field_files(), count))
    return [item for item in found if item is not None]


def _telling(run: Results, count: int) -> list[Slice]:
    """The first, and others with enough contrast to show on a common colour scale."""
    slices = _slices(run, 3 * count)
    contrast = max((item.values.std() for item in slices), default=0.0)
    clear = [item for item in slices[1:] if item.values.std() >= 0.3 * contrast]
    return slices[:1] + _spread_over(clear if len(clear) > 1 else slices[1:], count - 1)


def _limits(slices: list[Slice]) -> tuple[float, float]:
    low, high = min(s.values.min() for s in slices), max(s.values.max() for s in slices)
    return (low, high) if high > low else (low - 1, high + 1)


def _title(run: Results, item: Slice) -> str:
    across = [name for axis, name in enumerate("xyz"[: run.grid.ndim]) if axis not in item.axes]
    return f"t = {item.time:.4g}" + "".join(f", middle of {name}" for name in across)


def _draw(
    axes: Any, run: Results, item: Slice, limits: tuple[float, float], prefix: str = ""
) -> Any:
    lengths, corner = (
        tuple(own[a] for a in item.axes) for own in (run.grid.length, run.grid.corner)
    )
    names = ["xyz"[axis] for axis in item.axes] + [run.field]
    axes.set(xlabel=names[0], ylabel=names[1])
    offset = 0.0 if run.grid.periodic[0] else 0.5
    return draw_field(
        axes, item.values, lengths, limits, prefix + _title(run, item), offset, corner
    )


def _gallery(shown: list[tuple[Results, Slice, str]]) -> bytes | None:
    if not shown:
        return None
    columns = min(3, len(shown))
    figure, axes = panels(-(-len(shown) // columns), columns, 4.0, 3.6)
    limits = _limits([item for _, item, _ in shown])
    images = [
        _draw(a, run, s, limits, prefix) for a, (run, s, prefix) in zip(axes, shown, strict=False)
    ]
    for unused in axes[len(shown) :]:
        unused.set_axis_off()
    if drawn := [image for image in images if image is not None]:
        _explain_colours(figure, drawn[-1], shown[-1][0], axes, shrink=0.7)
    return png(figure)


def fields(runs: list[Results]) -> bytes | None:
    """One run through time, or each run's latest field."""
    if len(runs) > 1:
        return _gallery([(r, s, plain(r.label) + "\n") for r in runs[:12] for s in _slices(r, 1)])
    run = runs[0]
    if run.grid.ndim < 3:
        return _gallery([(run, item, "") for item in _telling(run, 6)])
    others = [_read(run, path, normal) for path in run.field_files()[-1:] for normal in (1, 0)]
    return _gallery([(run, item, "") for item in (*_telling(run, 4), *others) if item is not None])


def each_field(run: Results) -> bytes | None:
    """The latest of each, on a scale of its own."""
    found = [(v, v.read_slice(path)) for path in run.field_files()[-1:] for v in run.each_field]
    shown = [(view, item) for view, item in found if item is not None]
    if not shown:
        return None
    columns = min(3 + (len(shown) > 6), len(shown))
    figure, all_axes = panels(-(-len(shown) // columns), columns, 4.0, 3.4)
    for axes, (view, item) in zip(all_axes, shown, strict=False):
        if (image := _draw(axes, view, item, _limits([item]), f"{view.field}, ")) is not None:
            figure.colorbar(image, ax=axes, shrink=0.8)
    for unused in all_axes[len(shown) :]:
        unused.set_axis_off()
    return png(figure, 110 if len(shown) < 7 else 70)


def summary(run: Results) -> bytes:
    figure, (left, right) = panels(1, 2, 5.0, 4.2)
    for item in _slices(run, 1):
        if (image := _draw(left, run, item, _limits([item]))) is not None:
            _explain_colours(figure, image, run, left)
    time, energy = run.diagnostics["time"], run.diagnostics["energy"]
    is_logarithmic = run.job.time.dt is None and time.size > 1
    # Only what the axis shows is plotted, or else the first instant would set the other's range.
    shown = time >= (max(time[1], time[-1] * 1e-5) if is_logarithmic else 0)
    right.plot(time[shown], energy[shown], label="in all")
    if run.job.model.elasticity is not None:
        right.plot(time[shown], run.diagnostics["elastic_energy"][shown], label="elastic")
        right.legend()
    right.set(xlabel="t", ylabel="E", title="Free energy")
    right.set_xscale("log" if is_logarithmic else "linear")
    return png(figure)


def animation(run: Results) -> bytes | None:
    slices = _slices(run, _MOST_FRAMES)
    if len(slices) < 2:
        return None
    figure, (axes,) = panels(1, 1, 4.8, 4.6)
    image = _draw(axes, run, slices[-1], _limits(slices))
    FigureCanvasAgg(figure).draw()
    canvas: Any = figure.canvas
    # Only the data and the title are drawn anew, over a copy of the empty frame.
    figure.set_layout_engine("none")
    data = axes.lines[0] if image is None else image
    data.set_animated(True)
    axes.set_title("")
    canvas.draw()
    empty, frames = canvas.copy_from_bbox(figure.bbox), []
    for item in slices:
        canvas.restore_region(empty)
        data.set(
            **({"ydata": item.values} if image is None else {"data": item.values.swapaxes(0, 1)})
        )
        axes.title.set_text(_title(run, item))
        axes.draw_artist(data)
        axes.draw_artist(axes.title)
        frame = Image.fromarray(np.array(canvas.buffer_rgba())[..., :3])
        frames.append(frame.quantize(128, Image.Quantize.MAXCOVERAGE))
    buffer = io.BytesIO()
    durations = [250] * (len(frames) - 1) + [1500]
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    return buffer.getvalue()
