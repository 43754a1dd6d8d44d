import re
import shutil
import subprocess

import numpy as np
import pytest

from qce_mpi.job.physics import build_model
from qce_mpi.kernels import cache, compiler
from qce_mpi.kernels.library import load_kernels
from qce_mpi.model.split import split_energy
from qce_mpi.stepping.codegen import generate_kernels
from qce_mpi.stepping.modes import _source
from tests.support import runs
from tests.support.launch import finish, start

SOURCE = "def scale(x: Doubles, n: int, by: float):\n    for i in range(n):\n        x[i] *= by\n"


def source_of(**keys):
    model = build_model(runs.job(**keys).model, 2)
    return generate_kernels(split_energy(model.density, (True, True)), model.mobility, 2).text


def test_a_damaged_entry_is_compiled_again_and_a_whole_one_is_not(tmp_path, monkeypatch):
    monkeypatch.setenv("QCE_MPI_CACHE", str(tmp_path))
    cache.object_code(SOURCE)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    mended = cache.object_code(SOURCE)
    monkeypatch.setattr(compiler, "compile_source", None)
    assert cache.object_code(SOURCE).objects == mended.objects


def test_no_folder_need_be_writable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("QCE_MPI_CACHE", str(tmp_path / "file" / "cache"))
    x = np.arange(5.0)
    load_kernels(SOURCE + "# uncached").scale(x, 5, 3.0)
    assert x.tolist() == [0, 3, 6, 9, 12]


def test_one_rank_compiles_for_all(tmp_path):
    script = tmp_path / "ranks.py"
    script.write_text(
        "import sys, numpy as np\n"
        "from qce_mpi.kernels.library import load_kernels\n"
        "from qce_mpi.parallel.team import Team\n"
        "team, x = Team(), np.ones(3)\n"
        f"load_kernels({SOURCE!r}, team.on_root).scale(x, 3, 2.0)\n"
        "assert x.sum() == 6 and ('numba' in sys.modules) == team.is_root\n"
    )
    finish(start("-m", "mpi4py", script, ranks=3, env={"QCE_MPI_CACHE": str(tmp_path / "cache")}))
    assert len(list((tmp_path / "cache").iterdir())) == 1


def test_other_parameters_need_no_new_kernel():
    assert source_of(model__epsilon=0.3) == source_of(model__epsilon=0.07)


def test_users_names_never_reach_the_source():
    assert "secret" not in source_of(model__potential="secret*u^4", model__constants={"secret": 2})


@pytest.mark.skipif(not shutil.which("objdump"), reason="needs a disassembler")
def test_the_hot_kernels_vectorise(tmp_path):
    hot = {"residual", "mix", "measure", "extrapolate", "discrete_gradient", "stiffness"}
    for source in (
        _source(),
        source_of(),
        source_of(model__anisotropy="fourfold", model__beta=0.1),
    ):
        code = cache.object_code(source)
        for name, machine_code in zip(code.entries, code.objects, strict=True):
            (tmp_path / "kernel.o").write_bytes(machine_code)
            listing = subprocess.check_output(["objdump", "-d", tmp_path / "kernel.o"], text=True)
            assert name not in hot or re.search(r"(mul|fmadd\d+)pd|fmul\s+v\d+\.2d", listing), name
