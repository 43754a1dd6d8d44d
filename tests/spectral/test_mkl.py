"""An MKL that is installed but does not work, and what its cosine transforms compile."""

import shutil
import subprocess

import pytest

import qce_mpi
from qce_mpi.kernels import compiler
from tests.support import runs
from tests.support.launch import on_ranks
from tests.support.machine import BACKENDS

IMITATION = """
#include <stdio.h>
#include <stdlib.h>
int MKL_Set_Threading_Layer(int layer) { return layer; }
void MKL_Get_Version_String(char *text, int size) { snprintf(text, size, "Version %s-Product", V); }
const char *DftiErrorMessage(long status) { return ""; }
long DftiCreateDescriptor(void *plan, ...) { return 0; }
long DftiCommitDescriptor(void *plan) { return 0; }
long DftiComputeForward(void *plan, ...) { if (DIES) puts("no libmkl_def.so"), exit(2); return 0; }
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    ("version", "dies", "cause"),
    [
        ("2022.2", 0, "2022.2 is older than 2023.1"),
        ("2025.0", 0, "trial transform is wrong"),
        ("2025.0", 1, "crashed on a trial transform (no libmkl_def.so)"),
    ],
)
def test_a_bad_mkl_gives_way_to_ducc0_with_a_message(tmp_path, version, dies, cause):
    library = tmp_path / "libmkl_rt.so"
    command = ["cc", "-shared", "-fPIC", f'-DV="{version}"', f"-DDIES={dies}", "-o", library]
    subprocess.run([*command, "-x", "c", "-"], input=IMITATION, text=True, check=True)
    on_ranks(2, run_with, library, tmp_path / "run")
    status = qce_mpi.read_status(tmp_path / "run")
    assert (status["state"], status["backend"]) == ("finished", "ducc0")
    assert cause in status["warnings"]["backend"]


def run_with(library, folder):
    from qce_mpi.spectral.backends import dfti

    dfti._candidates = lambda: [library]
    dfti.library.cache_clear()
    qce_mpi.run(runs.job(end=0.01), folder)
    with pytest.raises(qce_mpi.InputError, match='cannot be used.*"auto"'):
        qce_mpi.Simulation(runs.job(parallel__backend="mkl"))


def step_between_walls():
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank:
        compiler.object_code = lambda text: pytest.fail("only rank 0 may compile or read the cache")
    for shape, process_grid in (((35, 64), [3]), ((10, 11, 98), [1, 3])):
        keys = {"parallel": {"backend": "mkl", "process_grid": process_grid}}
        job = runs.job(shape, grid__boundary="no-flux", model__mobility="1 + u^2", **keys)
        with qce_mpi.Simulation(job) as simulation:
            before = simulation.energy
            assert simulation.step().energy < before


@pytest.mark.skipif("mkl" not in BACKENDS, reason="needs MKL")
def test_between_walls_only_the_first_rank_compiles():
    on_ranks(3, step_between_walls)
