"""The forms of anisotropy."""

import numpy as np
import pytest

import qce_mpi
from tests.support import reference, runs

STRENGTHS = {"twofold": 0.2, "fourfold": 0.05, "sixfold": 0.02}
CASES = [
    ("twofold", "interface", (16, 18)),
    ("fourfold", "interface", (16, 18)),
    ("fourfold", "interface", (10, 9, 8)),
    ("twofold", "gradient", (10, 9, 8)),
    ("fourfold", "gradient", (16, 18)),
    *(("sixfold", form, (16, 18)) for form in ("paper", "interface", "gradient")),
]


def model(anisotropy, form, **more):
    keys = {"anisotropy": anisotropy, "anisotropy_form": form, "alpha": STRENGTHS[anisotropy]}
    return keys | more


def waves(box):
    x = [2 * np.pi * x / size for x, size in zip(box.x, box.length, strict=True)]
    noise = np.random.default_rng(0).uniform(-0.02, 0.02, box.shape)
    return 0.1 + 0.6 * np.sin(x[0] + x[-1]) + 0.3 * np.cos(2 * x[1] - x[0]) + noise


@pytest.mark.parametrize(("anisotropy", "form", "shape"), CASES)
def test_the_energy_and_its_identity(anisotropy, form, shape):
    keys, box = model(anisotropy, form, delta=0.3, beta=0.1), reference.Box(shape, shape)
    job = runs.job(shape, 0.1, model=keys, time__dt=0.02)
    with qce_mpi.Simulation(job, initial=waves(box)) as simulation:
        first = reference.energy(box, simulation.u, **keys)
        table = runs.records(simulation)
        last = reference.energy(box, simulation.u, **keys)
    assert table["energy"][[0, -1]] == pytest.approx([first, last], rel=1e-11)
    assert runs.identity_defect(table) < 1e-10 and last < 0.999 * first


@pytest.mark.parametrize(
    ("anisotropy", "form"),
    [
        ("fourfold", "interface"),
        ("fourfold", "gradient"),
        *(
            pytest.param(name, form, marks=pytest.mark.long)
            for name in ("twofold", "sixfold")
            for form in ("interface", "gradient")
        ),
        ("sixfold", "paper"),
    ],
)
def test_a_droplet_takes_the_wulff_shape(tmp_path, anisotropy, form):
    """A quarter of it, between mirrors."""
    job = runs.job(
        (64, 64),
        6e4,
        grid__length=40,
        grid__boundary="no-flux",
        model=model(anisotropy, form),
        initial={"kind": "droplets", "centers": [[0, 0]], "radii": [24]},
        time__tolerance=1e-3,
    )
    with qce_mpi.Simulation(job) as simulation:
        simulation.run()
        np.save(tmp_path / "whole.npy", np.pad(simulation.u, (64, 0), "symmetric"))
    alpha = STRENGTHS[anisotropy]
    found = qce_mpi.wulff(anisotropy, alpha, snapshot=tmp_path / "whole.npy")
    assert found["measured_radius_ratio"] == pytest.approx((1 + alpha) / (1 - alpha), rel=0.005)


@pytest.mark.parametrize("form", ["paper", "interface", "gradient"])
def test_the_energy_length_weighs_an_interface_by_gamma(tmp_path, form):
    stripe = {"kind": "expression", "expression": "tanh((16 - abs(x - 32))/sqrt(2))"}
    job = runs.job(
        (96, 4), 50.0, grid__length=[64, 4], model=model("fourfold", form), initial=stripe
    )
    qce_mpi.run(job, tmp_path)
    assert runs.table(tmp_path, "analysis.csv")["length_energy"][-1] == pytest.approx(
        32 / 1.05, rel=0.004
    )
    assert qce_mpi.wulff(snapshot=tmp_path)["alpha"] == 0.05


def test_the_form_interface_measures_a_potential_from_its_wells():
    fields = []
    for potential in ("(u^2 - 1)^2/4", "(u^2 - 1)^2/4 + 3*u - 2"):
        keys = model("fourfold", "interface", potential=potential)
        job = runs.job(end=0.5, model=keys, time__dt=0.05)
        with qce_mpi.Simulation(job, initial=waves(reference.Box((16, 16), 16))) as simulation:
            simulation.run()
            fields.append(simulation.u.copy())
    assert np.abs(fields[0] - fields[1]).max() < 1e-6


def test_a_faceted_quench_costs_little_more_than_a_plain_one():
    counts = []
    for keys in ({}, model("fourfold", "interface"), model("fourfold", "gradient")):
        with qce_mpi.Simulation(runs.job((40, 40), 300.0, model=keys)) as simulation:
            counts.append(runs.records(simulation)["iterations"].sum())
            assert not simulation.warnings
    assert max(counts) < 2 * counts[0]


def test_a_steep_wave_feels_gamma_as_its_form_says():
    found = {
        form: qce_mpi.dispersion(runs.job(model=model("twofold", form)))
        for form in ("paper", "interface", "gradient")
    }
    k = np.array(found["paper"]["k"])
    assert found["paper"]["steep_rate_along_x"] == pytest.approx(1.2 * (k**2 - k**4))
    assert found["gradient"]["steep_rate_along_x"] == pytest.approx(k**2 - 1.44 * k**4)
    assert found["interface"]["rate"] == pytest.approx(k**2 - k**4)
    assert "steep_rate_along_x" not in found["interface"]


def test_sixfold_is_for_the_plane():
    with pytest.raises(qce_mpi.InputError, match="for the plane"):
        runs.job((8, 8, 8), model__anisotropy="sixfold")
