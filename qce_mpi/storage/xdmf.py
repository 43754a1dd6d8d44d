"""fields.xdmf: the snapshots as a time series for ParaView and VisIt."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import h5py

from qce_mpi.spectral.grid import Grid
from qce_mpi.storage.text import printable, replace_text

_REVERSED = "xdmf/zyx"


def add_reversed_view(file: h5py.File) -> None:
    """XDMF takes an array's last axis for x, so give it u with its axes reversed.

    The view is a virtual dataset, which holds no data. One mapping can move one axis past the
    others, so three axes take two views.
    """
    source = file["u"]
    if source.ndim == 3:
        source = _moved_view(file, "xdmf/yzx", source, 2)
    if source.ndim > 1:
        _moved_view(file, _REVERSED, source, 1)


def _moved_view(file: h5py.File, name: str, source: h5py.Dataset, place: int) -> h5py.Dataset:
    count, *plane = source.shape
    shape = (*plane[:place], count, *plane[place:])
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_obj_track_times(False)
    old, new = h5py.h5s.create_simple(source.shape), h5py.h5s.create_simple(shape)
    zeros, ones, source_name = (0,) * len(plane), (1,) * len(shape), source.name.encode()
    for index in range(count):
        old.select_hyperslab((index, *zeros), ones, None, (1, *plane))
        new.select_hyperslab(
            (*zeros[:place], index, *zeros[place:]),
            ones,
            None,
            (*plane[:place], 1, *plane[place:]),
        )
        plan.set_virtual(new, b".", source_name, old)
    group, _, leaf = name.partition("/")
    kind, space = source.id.get_type(), h5py.h5s.create_simple(shape)
    return h5py.Dataset(
        h5py.h5d.create(file.require_group(group).id, leaf.encode(), kind, space, plan)
    )


def write_xdmf(path: Path, name: str, grid: Grid, snapshots: Mapping[Path, float]) -> None:
    """With relative paths, so that the folder can move."""
    padding = 3 - grid.ndim

    def zyx(values: tuple[float, ...], filler: float) -> str:
        return " ".join(map(str, [filler] * padding + list(reversed(values))))

    shape = zyx(grid.shape, 1)
    origin = tuple(float(grid.points(axis)[0]) for axis in range(grid.ndim))
    root = ElementTree.Element("Xdmf", Version="2.0")
    series = ElementTree.SubElement(
        ElementTree.SubElement(root, "Domain"),
        "Grid",
        Name=printable(name),
        GridType="Collection",
        CollectionType="Temporal",
    )
    for file, time in snapshots.items():
        frame = ElementTree.SubElement(series, "Grid", Name="field", GridType="Uniform")
        ElementTree.SubElement(frame, "Time", Value=repr(time))
        ElementTree.SubElement(frame, "Topology", TopologyType="3DCoRectMesh", Dimensions=shape)
        geometry = ElementTree.SubElement(frame, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        for text in (zyx(origin, 0.0), zyx(grid.spacing, min(grid.spacing))):
            _add_numbers(geometry, "XML", "3", text)
        field = ElementTree.SubElement(frame, "Attribute", Name="u", Center="Node")
        dataset = "u" if grid.ndim == 1 else _REVERSED
        _add_numbers(field, "HDF", shape, f"{file.relative_to(path.parent).as_posix()}:/{dataset}")
    ElementTree.indent(root)
    replace_text(path, '<?xml version="1.0"?>\n' + ElementTree.tostring(root, "unicode") + "\n")


def _add_numbers(parent: ElementTree.Element, form: str, dimensions: str, text: str) -> None:
    item = ElementTree.SubElement(
        parent, "DataItem", Format=form, NumberType="Float", Precision="8", Dimensions=dimensions
    )
    item.text = text
