import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qce_mpi
from qce_mpi.diagnostics.model_warnings import model_warnings
from qce_mpi.job.overrides import parse_assignments
from tests.support import runs

CLEAN = """# Température de trempe
[grid]
shape = [16, 12]
length = [8.0, 6.0]
boundary = "no-flux"

[model]
epsilon = 0.5
potential = "flory-huggins"

[time]
end = 2.0

[output]
checkpoints = { wall = "00:15:00" }
"""


def load(tmp_path, content):
    path = tmp_path / "mon expérience 1.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return qce_mpi.load_job(path)


@pytest.mark.parametrize(
    "saved",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n  "),
        CLEAN.upper(),
        CLEAN.replace("no-flux", "No Flux").replace("flory-", "Flory_"),
        CLEAN.replace("2.0", "2").replace("[16, 12]", "[16.0, 12.0]"),
        CLEAN.replace("0.5", '"0.5"').replace("16,", '"16",').replace("8.0", '"2^3"'),
        CLEAN.replace('"00:15:00"', "00:15:00"),
        CLEAN.replace(" = ", "\u00a0=\u00a0"),
    ],
)
def test_a_job_as_people_save_it(tmp_path, saved):
    job = load(tmp_path, saved)
    assert (job.grid.shape, job.grid.length, job.model.epsilon) == ([16, 12], [8, 6], 0.5)
    assert job == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (CLEAN.replace("0.5", "0,5"), "line 8.*decimals with a point"),
        (CLEAN.replace('"no-flux"', "\u201cno-flux\u201d"), "line 5.*straight quotes"),
        ("My job\n" + CLEAN, "line 1"),
        (('name = "é"\n' + CLEAN).encode("cp1252"), "line 1.*UTF-8"),
        (CLEAN + "[Time]\nend = 3", "given twice"),
        ("x = " + "[" * 5000, "too deeply"),
        (b"\x89HDF\r\n\x1a\n" + b"\1\0\2\3\4" * 99, "use `restart`"),
    ],
)
def test_an_ambiguous_file_gets_the_cause_and_line(tmp_path, saved, cause):
    with pytest.raises(qce_mpi.InputError, match=cause):
        load(tmp_path, saved)


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("model.epsilom=1", "Did you mean epsilon?"),
        ("time.epsilon=1", "Did you mean model.epsilon?"),
        ("tme.end=1", "Did you mean time?"),
        ("time.end=nan", "not a finite number"),
        ("time.end=true", "expected a number"),
        ("time.end=soon", "not a number"),
        ("time.end=", "time.end is missing"),
        ("time.dt=-0.1", "greater than 0"),
        ("time=5", "expected a table"),
        ("time.end.x=5", "no table"),
        ("grid.shape=[8.5, 8]", "whole number"),
        ("grid.shape=[2, 2, 2, 2]", "at most 3"),
        ("grid.length=[1, 2, 3]", "one for each axis"),
        ("grid.boundary=no-flx", "Did you mean no-flux?"),
        ("model.potential=flory-hugins", "Did you mean flory-huggins?"),
        ("model.energy=uz^2", "unknown name 'uz'"),
        ("model.mobility=-1", "Make it positive"),
        ("model.constants.u=1", "cannot name a constant"),
        ('model={anisotropy="twofold", alpha=1.2}', "Gamma"),
        ("initial.radii=[1]", 'belongs to kind = "droplets"'),
        ("initial.kind=file", "needs path"),
        ("output.checkpoints.wall=15:00", "HH:MM:SS"),
        ("output.checkpoints.exact=true", "never changes the steps"),
        ("time.end", "KEY=VALUE"),
    ],
)
def test_bad_input(assignment, cause):
    with pytest.raises(qce_mpi.InputError, match=re.escape(cause)):
        qce_mpi.load_job(None, parse_assignments([assignment]))


def test_cubic_anisotropy_is_refused_earlier_in_3d():
    model = {"anisotropy": "fourfold", "alpha": 0.7}
    assert runs.job((8, 8), model=model).model.delta == 0.1
    with pytest.raises(qce_mpi.InputError, match="between -1 and 0.6"):
        runs.job((8, 8, 8), model=model)


def test_set_takes_toml_words_and_expressions():
    words = ["time.dt=1/6", "grid.shape=[8, 4]", "solver.method=mann", "model.constants.K=2"]
    job = qce_mpi.load_job(None, parse_assignments(words))
    assert (job.time.dt, job.grid.length, job.solver.method) == (1 / 6, [8, 4], "mann")
    assert job.model.constants == {"K": 2}


def test_another_kind_replaces_the_old_ones_keys():
    before = runs.job(time__dt=0.1, output__snapshots={"per_decade": 2})
    changes = {"initial.expression": "x", "initial.kind": "expression", "time.tolerance": 1e-3}
    after = qce_mpi.load_job(before, changes | {"output.snapshots.every": 0.5}).to_dict()
    assert after["initial"] == {"kind": "expression", "expression": "x"}
    assert "dt" not in after["time"] and "per_decade" not in after["output"]["snapshots"]


def test_a_fields_path_is_relative_to_the_job_file(tmp_path):
    job = load(tmp_path, CLEAN + '[initial]\nkind = "file"\npath = "a b/é.npy"')
    assert job.initial.path == str(tmp_path / "a b" / "é.npy")


@pytest.mark.parametrize(
    ("model", "warning"),
    [
        ({"anisotropy": "fourfold", "alpha": 0.07}, "Set model.beta"),
        ({"anisotropy": "twofold", "alpha": -0.4}, "Set model.beta"),
        ({"anisotropy": "twofold", "alpha": 0.3}, None),
        ({"anisotropy": "fourfold", "alpha": 0.2, "beta": 0.1}, None),
        ({"alpha": 0.1}, "alpha is ignored"),
        ({"potential": "flory-huggins", "constants": {"thetta": -2}}, "thetta"),
        ({"energy": "u^4 + ux^2", "beta": 1}, "beta is ignored"),
    ],
)
def test_warnings(model, warning):
    assert [warning in text for text in model_warnings(runs.job(model=model))] == [True] * bool(
        warning
    )


def test_a_mobility_that_no_field_takes_is_told():
    (text,) = model_warnings(runs.job(model__mobility=3, fields={"c": {"mobility": 2}}))
    assert "model.mobility is ignored" in text


KEYS = [
    f"{section}.{key}"
    for section, keys in runs.job().model_dump().items()
    if isinstance(keys, dict)
    for key in keys
]
scalars = st.booleans() | st.integers() | st.floats() | st.text(max_size=5)


@given(st.dictionaries(st.sampled_from(KEYS), scalars | st.lists(scalars, max_size=3), max_size=2))
def test_any_value_is_refused_or_survives_being_written(changes):
    try:
        job = qce_mpi.load_job(None, changes)
    except qce_mpi.InputError:
        return
    assert qce_mpi.load_job(tomllib.loads(job.to_toml())) == job
