"""Runs, files and studies of several fields."""

import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import qce_mpi
from tests.support import coupled, runs
from tests.support.launch import cli


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return qce_mpi.run(coupled.job(False, 2.0), tmp_path_factory.mktemp("whole")).folder


def test_each_field_is_in_every_output(whole):
    last = runs.fields(runs.files(whole, "snapshots")[-1])
    table, analysis = runs.table(whole), runs.table(whole, "analysis.csv")
    assert list(last) == ["a", "b", "eta"] and table.dtype.names[-2:] == ("mass_b", "mass_eta")
    shells = runs.table(whole, "structure.csv")
    shells = shells[shells["time"] == 2]
    for name, suffix in (("a", ""), ("b", "_b"), ("eta", "_eta")):
        u = last[name]
        assert table[f"mass{suffix}"][-1] == pytest.approx(coupled.BOX.cell * u.sum())
        assert analysis[f"u_max{suffix}"][-1] == u.max()
        assert shells["modes"] @ shells[f"s{suffix}"] == pytest.approx(u.var() * (8 * np.pi) ** 2)
    frame = ElementTree.parse(whole / "fields.xdmf").findall(".//Grid/Grid")[-1]
    for attribute in frame.findall("Attribute"):
        file, dataset = attribute[0].text.split(":")
        with h5py.File(whole / file) as opened:
            assert np.array_equal(opened[dataset][...].T, last.pop(attribute.get("Name")))
    assert not last
    found = qce_mpi.write_report(whole, out=whole / "page")
    assert len(found["laws"]) == 3 and (whole / "page/figures/each-field.png").exists()


def test_a_restart_is_exact_and_goes_on_on_other_ranks(whole, tmp_path):
    qce_mpi.run(coupled.job(False, 2.0, time__max_steps=12), tmp_path / "part")
    shutil.copytree(tmp_path / "part", tmp_path / "copy")
    qce_mpi.restart(tmp_path / "part")
    runs.assert_same_results(whole, tmp_path / "part")
    cli("restart", tmp_path / "copy", ranks=3)
    assert np.abs(runs.final_field(tmp_path / "copy") - runs.final_field(whole)).max() < 1e-4


def test_a_branch_may_refine_the_grid_and_add_a_field(whole, tmp_path):
    changes = {
        "grid.shape": [30, 26],
        "time.end": 2.01,
        "fields.new": {"initial": {"mean": 3}},
        "model.energy": coupled.MODEL["energy"] + " + new^2",
    }
    qce_mpi.restart(whole, changes, tmp_path)
    before, after = (
        runs.fields(runs.files(f, "snapshots")[i]) for f, i in ((whole, -1), (tmp_path, 0))
    )
    assert after.pop("new").mean() == pytest.approx(3, abs=0.01)
    for name, u in after.items():
        assert u[::2, ::2] == pytest.approx(before[name], abs=1e-12)
    with pytest.raises(qce_mpi.InputError, match="fields.b.initial.expression cannot change"):
        qce_mpi.restart(whole, {"fields.b.initial.expression": "0"}, tmp_path / "other")


def test_a_snapshot_starts_each_field_by_its_name(whole):
    path = runs.files(whole, "snapshots")[-1]
    changes = {f"fields.{name}.initial": None for name in coupled.STARTS}
    job = qce_mpi.load_job(
        coupled.job(), changes | {"initial": {"kind": "file", "path": str(path)}}
    )
    with qce_mpi.Simulation(job) as simulation:
        np.testing.assert_equal(simulation.fields, runs.fields(path))


def test_dispersion_gives_the_eigenvalues_of_each_mode(tmp_path):
    found = qce_mpi.dispersion(coupled.job(), mean={"a": 0.1, "b": 2e-4, "eta": 0.3}, out=tmp_path)
    flat, wave = np.array([0.1, 0.2, 0.3])[:, None, None], np.cos(coupled.BOX.x[0] / 2)
    pushes = (1e-6 * unit[:, None, None] * wave for unit in np.eye(3))
    columns = [coupled.rate(flat + p, True) - coupled.rate(flat - p, True) for p in pushes]
    expected = np.linalg.eigvals([(c * wave).mean(axis=(1, 2)) / 1e-6 for c in columns])
    rates = [CubicSpline(found["k"], own)(0.5) for own in found["rates"]]
    assert rates == pytest.approx(sorted(expected, reverse=True), abs=1e-6)
    assert max(found["rate"]) == pytest.approx(found["fastest_rate"], rel=1e-3)


def test_dispersion_of_one_field_that_is_not_conserved():
    found = qce_mpi.dispersion(runs.job(fields={"eta": {"conserved": False, "mobility": 2}}))
    assert found["rate"] == pytest.approx(2 * (1 - np.square(found["k"])))
    assert found["unstable_band"] == pytest.approx([0, 1]) and found["fastest_wavenumber"] == 0


def test_converge_and_lift(tmp_path):
    found = qce_mpi.converge(
        coupled.job(False, 0.2, time__dt=0.025), factors=[1, 1.5, 3], out=tmp_path
    )
    assert found["time"]["order"] == pytest.approx([2], abs=0.1)
    assert found["space"]["error"][1] < found["space"]["error"][0] / 3
    said = cli("lift", "(a*b)^2 + grad2(a - b)", "--field", "a", "--field", "b").stdout
    assert said.endswith("in each iteration: a, b\n")
