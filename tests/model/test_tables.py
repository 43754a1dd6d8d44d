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


GIBBS = [(n / 20, -21000 - 7 * (n - 9) ** 2) for n in range(1, 20)]


def gibbs_text(row):
    return "".join(row.format(x=x, percent=round(100 * x), y=y) + "\n" for x, y in GIBBS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,1\n" + gibbs_text("{x},{y}"), "line 1: .*pandas"),
        ("0\t1\n" + CSV.replace(",", "\t"), "line 1: .*pandas"),
        (",0,1\n" + gibbs_text("{percent},{x},{y}"), "index=False"),
        (gibbs_text("{percent}\t{y:,}"), "line 1: .*-21,448 may group thousands"),
        (gibbs_text('{percent},"{y:,}"'), "may group thousands"),
        (gibbs_text("{percent};{y:,}").replace(",", "."), "may group thousands"),
        ("1\t-1 200\n2\t-900\n3\t-800\n4\t-900\n", "line 1: .*thousands in groups"),
        ("about 1,12\n2,9\n3,8\n4,9\n", "line 1: 'about 1' is not a number"),
        (gibbs_text("{percent}%,{y}"), "line 1: '5%' is a percentage"),
        ("x;G\n" + gibbs_text("{percent}%;{y} J"), "line 2: '5%' is a percentage"),
    ],
    ids=range(10),
)
def test_text_that_could_be_misread_is_refused_by_its_cause(tmp_path, content, cause):
    with pytest.raises(qce_mpi.InputError, match=cause):
        tabulated(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("source; a database\n" * 70 + gibbs_text("{x},{y}"), GIBBS),
        ("0e0,1\n" + gibbs_text("{x},{y}"), [(0, 1), *GIBBS]),
        ("0,1\n1,0.5\n2,0.25\n3,0.125\n", [(0, 1), (1, 0.5), (2, 0.25), (3, 0.125)]),
        ("1\t-21,4430\n2\t-21,542\n3\t5\n", [(1, -21.443), (2, -21.542), (3, 5)]),
        ("0,5\t-21,443\n2\t-21,542\n3\t5\n", [(0.5, -21.443), (2, -21.542), (3, 5)]),
    ],
    ids=range(5),
)
def test_text_that_shows_its_meaning_is_read(tmp_path, content, rows):
    table = tabulated(tmp_path, content).model.tables["G"]
    assert list(zip(table.x, table.y, strict=True)) == rows


@pytest.mark.parametrize("how", ["--set", "edited", "edited without read_from"])
def test_a_branch_uses_the_rows_of_a_changed_path(tmp_path, how):
    first, other = tmp_path / "first", tmp_path / "other.csv"
    qce_mpi.run(tabulated(tmp_path, end=0.01), first)
    np.savetxt(other, np.column_stack([X, WELLS + 3]))
    overrides, text = {"time.end": 0.02}, (first / "job.toml").read_text()
    if how == "--set":
        overrides["model.tables.G.path"] = str(other)
    else:
        text = re.sub(r"(?m)^path = .*", 'path = "../other.csv"', text)
    if how == "edited without read_from":
        text = re.sub(r"read_from = .*", "", text)
    (first / "job.toml").write_text(text)
    with pytest.raises(qce_mpi.InputError, match="differs in model.tables"):
        qce_mpi.restart(first, overrides)
    qce_mpi.restart(first, overrides, tmp_path / "branch")
    gain = runs.table(tmp_path / "branch")["energy"][0] - runs.table(first)["energy"][-1]
    assert gain == pytest.approx(3 * 16 * 16)
    assert qce_mpi.load_job(tmp_path / "branch" / "job.toml").model.tables["G"].path == str(other)


def test_a_path_may_be_set_where_the_job_names_only_the_file(tmp_path):
    table = tabulated(tmp_path).model.tables["G"]
    keys = {"grid": {"shape": 8}, "time": {"end": 1}, "model": {"tables": {"G": "gone.csv"}}}
    assert qce_mpi.load_job(keys, {"model.tables.G.path": table.path}).model.tables["G"] == table


@pytest.mark.parametrize("is_gone", [True, False])
def test_a_folder_without_read_from_keeps_its_rows_and_says_so(tmp_path, is_gone):
    job = tabulated(tmp_path, end=0.01)
    job.model.tables["G"].read_from = None
    qce_mpi.run(job, tmp_path / "run")
    assert "cannot be found" not in (tmp_path / "run" / "run.log").read_text()
    (tmp_path / "gibbs é.csv").write_text(CSV + "2,3\n")
    if is_gone:
        (tmp_path / "gibbs é.csv").unlink()
    assert qce_mpi.restart(tmp_path / "run", {"time.end": 0.02}).time == 0.02
    assert qce_mpi.load_job(tmp_path / "run" / "job.toml").model.tables["G"].y == WELLS.tolist()
    assert "cannot be found" in (tmp_path / "run" / "run.log").read_text()
