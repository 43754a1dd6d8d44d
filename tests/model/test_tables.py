"""Free energies and mobilities from tables."""

import re
import shutil

import numpy as np
import pytest

import qce_mpi
from qce_mpi.algebra.gradient import derivative, discrete_gradient
from qce_mpi.algebra.graph import evaluate, variable
from qce_mpi.job.physics import build_model
from qce_mpi.model.tables import fit_table
from tests.support import runs, shrunk
from tests.support.kernels import compiled

X = np.linspace(-1.2, 1.2, 49)
WELLS = (X**2 - 1) ** 2 / 4
CSV = "".join(f"{x!r},{y!r}\n" for x, y in zip(X.tolist(), WELLS.tolist(), strict=True))


def curve(x, y, order=0):
    node = fit_table("G", tuple(x), tuple(y)).of(variable("u"))
    for _ in range(order):
        node = derivative(node, "u")
    return node


def tabulated(tmp_path, content=CSV, **keys):
    path = tmp_path / "gibbs é.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return runs.job(model={"energy": "G(u) + grad2(u)/2", "tables": {"G": str(path)}}, **keys)


def test_it_is_smooth_everywhere_and_convex_past_its_ends():
    x = np.sort(np.random.default_rng(0).uniform(0, 3, 25))  # concave at both ends
    assert evaluate(curve(x, np.sin(x)), u=x) == pytest.approx(np.sin(x), abs=1e-12)
    u = np.linspace(-2, 5, 700_001)
    for order in range(3):
        assert np.abs(np.diff(evaluate(curve(x, np.sin(x), order), u=u))).max() < 1e-3
    is_past = (u < x[0] - 0.03) | (u > x[-1] + 0.03)
    assert evaluate(curve(x, np.sin(x), 2), u=u[is_past]).min() > 0


def test_rounded_rows_do_not_spoil_the_curvature():
    x = np.linspace(0.1, 0.9, 801)
    y = np.round(-25000 + 8000 * (x * np.log(x) + (1 - x) * np.log(1 - x)) + 20000 * x * (1 - x), 2)
    exact = 8000 / (x * (1 - x)) - 40000
    assert np.abs(evaluate(curve(x, y, 2), u=x) - exact)[20:-20].max() < 400


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_its_divided_difference_is_exact_and_stable(precision):
    node, chance = curve(X, WELLS), np.random.default_rng(0)
    old = np.concatenate([chance.uniform(-2, 2, 256), chance.choice(X, 256)]).astype(precision)
    new = (old + chance.normal(size=512) * 10.0 ** chance.integers(-17, 1, 512)).astype(precision)
    (gradient,) = discrete_gradient(node, ["u"])
    (found,), old, new = (
        compiled([gradient], {"u": new, "u_old": old}),
        old.astype(float),
        new.astype(float),
    )
    allowed = 300 * float(np.finfo(precision).eps)
    assert found == pytest.approx(evaluate(gradient, u=new, u_old=old), abs=allowed)
    assert found * (new - old) == pytest.approx(
        evaluate(node, u=new) - evaluate(node, u=old), abs=allowed
    )
    near = np.abs(new - old) < 1e-9
    assert found[near] == pytest.approx(
        evaluate(derivative(node, "u"), u=old[near]), abs=1e-8 + allowed
    )


@pytest.mark.parametrize(
    "content",
    [
        ("x(Cr);G [J/mol]\r\n" + CSV.replace(",", ";").replace(".", ",")).encode("utf-16"),
        "# from a CALPHAD tool\n" + CSV.replace(",", "\t").replace("e", "D"),
        "".join(reversed((CSV + CSV).splitlines(keepends=True))),
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    assert tabulated(tmp_path, content) == tabulated(tmp_path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CSV.replace("\n", ",1\n"), "3 columns"),
        (CSV + "1.2,7\n", "1.2 is followed by 1.2"),
        (CSV + "2,nan\n", "not finite"),
        ("0,1\n1,2\n", "needs 3 to 10000 rows"),
        ("".join(f"{n},1\n" for n in range(20_000)), "limit is 10000"),
        ("1,2\n" * 2**21, "limit of 4 MiB"),
        (b"PK\3\4", "such as CSV"),
    ],
    ids=range(7),
)
def test_refusal(tmp_path, content, cause):
    with pytest.raises(qce_mpi.InputError, match=f"model.tables.G: .*{cause}"):
        tabulated(tmp_path, content)


def test_a_moved_folder_restarts_without_the_file(tmp_path):
    job = tabulated(tmp_path, end=30.0, time__dt=0.5)
    qce_mpi.run(job, tmp_path / "whole")
    qce_mpi.run(qce_mpi.load_job(job, {"time.max_steps": 20}), tmp_path / "part")
    other = tabulated(tmp_path, CSV + "2,3\n", end=30.0, time__dt=0.5)
    with pytest.raises(qce_mpi.InputError, match="differs in model.tables"):
        qce_mpi.run(other, tmp_path / "part", resume=True)
    (tmp_path / "gibbs é.csv").unlink()
    qce_mpi.restart(shutil.move(tmp_path / "part", tmp_path / "moved"))
    runs.assert_same_results(tmp_path / "whole", tmp_path / "moved")
    assert runs.identity_defect(runs.table(tmp_path / "moved")) < 1e-10


def test_a_start_beyond_the_rows_is_warned_of(tmp_path):
    with qce_mpi.Simulation(tabulated(tmp_path, initial__mean=40)) as simulation:
        assert "beyond the rows of the table G" in simulation.warnings[0]


def test_a_tabulated_mobility_stays_positive():
    table = {"x": [0, 1, 2, 3, 4], "y": [1, 1e-3, 1e-3, 1, 1]}
    model = build_model(runs.job(model={"mobility": "M(u)", "tables": {"M": table}}))
    mobility = evaluate(model.fields[0].mobility, u=np.linspace(-9, 9, 999))
    assert mobility.min() == pytest.approx(5e-4)


def test_iron_chromium_by_formula_and_by_table():
    """Against the same problem typed in u, with plain numbers."""
    job = shrunk.job("iron-chromium", "time.end=1e5")
    c, gibbs = np.linspace(0.005, 0.995, 199), job.model.definitions["gibbs"]
    rows = evaluate(build_model(job).potential, c=c) / job.model.constants["per_mole"]
    table = {
        "model.definitions.gibbs": "G(c)",
        "model.tables.G": {"x": c.tolist(), "y": rows.round(3).tolist()},
    }
    spelled = {"iron": "(1-u)", "mixing": "u*(1-u)", "excess": "(2*u-1)", "c": "u"}
    for name, text in spelled.items():
        gibbs = re.sub(rf"\b{name}\b", text, gibbs)
    mobility = re.sub(r"\bc\b", "u", job.fields["c"].mobility)
    definitions = {k: re.sub(r"\bc\b", "u", text) for k, text in job.model.definitions.items()}
    plain = {"fields": None, "model.definitions": definitions, "model.mobility": mobility}
    plain["model.energy"] = f"6.24150934e-9*({gibbs}) + 5.07122634e-6*(ux^2 + uy^2)/2"
    curves = []
    for changes in (plain, {}, table):
        with qce_mpi.Simulation(qce_mpi.load_job(job, changes)) as simulation:
            first = simulation.energy
            curves.append([simulation.run(t).energy - first for t in (3e4, 6e4, 1e5)])
    assert curves[1] == pytest.approx(curves[0], rel=1e-3)
    assert curves[2] == pytest.approx(curves[0], rel=5e-3)


@pytest.mark.parametrize("cell", ["n/a", "", "#DIV/0!", "about 0.1", "(0.1)"])
def test_a_spoilt_first_row_is_not_taken_for_a_title(tmp_path, cell):
    path, rows = tmp_path / "g.csv", "0.2,1\n0.3,0\n0.4,1\n"
    keys = {"model__tables": {"G": str(path)}, "model__potential": "G(u)"}
    path.write_text(f"T,773\n,0\n{rows}")
    assert runs.job(**keys).model.tables["G"].x == [0.2, 0.3, 0.4]
    path.write_text(f"x,G\n{cell},2\n{rows}")
    with pytest.raises(qce_mpi.InputError, match="line 2: .*Mend or fill"):
        runs.job(**keys)
