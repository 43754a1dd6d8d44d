from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

import qce_mpi
from tests.support import runs


@pytest.mark.parametrize("shape", [(8, 12, 16), (8, 12), (8,)])
def test_axes_spacing_and_times_survive_a_move(tmp_path, shape):
    """Read by XDMF's rule that the last axis is x. tools/check_xdmf.py asks VTK itself."""
    ndim, name = len(shape), "<script>a & b</script>"
    job = runs.job(
        shape,
        1e-9,
        name=name,
        grid={
            "shape": shape,
            "length": [4, 3, 32][:ndim],
            "boundary": ["no-flux", "periodic", "periodic"][:ndim],
        },
        model__energy="u^2",
        initial={"kind": "expression", "expression": " + ".join(["x", "10*y", "100*z"][:ndim])},
        output__snapshots={"every": 5e-10},
    )
    seen = []

    def look(_):
        seen.append(len(ElementTree.parse(tmp_path / "a/fields.xdmf").findall(".//Time")))

    qce_mpi.run(job, tmp_path / "a", callback=look)
    assert seen == [1, 2, 3]
    folder = (tmp_path / "a").rename(tmp_path / "b")
    series = ElementTree.parse(folder / "fields.xdmf").find("Domain/Grid")
    assert series.get("Name") == name
    assert [float(time.get("Value")) for time in series.iter("Time")] == [0, 5e-10, 1e-9]
    domain, frame = ElementTree.parse(folder / "fields.xdmf").find("Domain"), series[0]
    assert frame.find("Geometry").get("GeometryType") == "VXVYVZ"  # which VisIt reads alike
    listed = (
        domain.find(item.text.removeprefix("/Xdmf/Domain/")) for item in frame.find("Geometry")
    )
    z, y, x = np.meshgrid(*[np.array(i.text.split(), float) for i in listed][::-1], indexing="ij")
    assert frame.find("Topology").get("Dimensions") == " ".join(map(str, x.shape))
    data = frame.find("Attribute/DataItem")
    path, dataset = data.text.split(":")
    with h5py.File(folder / path, "r") as file:
        assert np.allclose(file[dataset][...].ravel(), (x + 10 * y + 100 * z).ravel())
