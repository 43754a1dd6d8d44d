import numpy as np

import qce_mpi
from qce_mpi.algebra.parser import parse
from qce_mpi.kernels import cache, compiler
from tests.support import runs
from tests.support.kernels import compiled, written
from tests.support.launch import finish, start


def kernel_texts(monkeypatch, **keys):
    texts, load = [], compiler.load_function
    with monkeypatch.context() as patch:
        patch.setattr(compiler, "load_function", lambda t, *more: texts.append(t) or load(t, *more))
        with qce_mpi.Simulation(runs.job(**keys)) as simulation:
            simulation.step()
    assert len(texts) > 5
    return set(texts)


def test_a_damaged_entry_is_compiled_again_and_a_whole_one_is_not(tmp_path, monkeypatch):
    text = written([parse("3*u", ["u"])], {"u": np.ones(16)}, np.ones((1, 16))).finish()
    monkeypatch.setenv("QCE_MPI_CACHE", str(tmp_path))
    whole = cache.object_code(text)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert cache.object_code(text) == whole
    monkeypatch.setattr(cache, "compile_text", None)
    assert cache.object_code(text) == whole


def test_no_folder_need_be_writable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("QCE_MPI_CACHE", str(tmp_path / "file" / "cache"))
    u = np.arange(16.0)
    assert np.array_equal(compiled([parse("u^7 + u^3", ["u"])], {"u": u})[0], u**7 + u**3)


def test_one_rank_compiles_for_all(tmp_path):
    script = tmp_path / "ranks.py"
    script.write_text(
        "import qce_mpi; from mpi4py import MPI; from qce_mpi.kernels import cache\n"
        "if MPI.COMM_WORLD.rank: cache.compile_text = cache.cache_folder = None\n"
        "with qce_mpi.Simulation({'grid': {'shape': [50, 1100]}, 'time': {'end': 0.01}}) as s:\n"
        "    assert s.energy > s.run().energy\n"
    )
    finish(start("-m", "mpi4py", script, ranks=3, env={"QCE_MPI_CACHE": str(tmp_path / "cache")}))
    assert list((tmp_path / "cache").iterdir())


def test_other_parameters_and_grids_need_no_new_kernel(monkeypatch):
    kernel_texts(monkeypatch)  # A process traces some texts only once.
    first = kernel_texts(monkeypatch, model__epsilon=0.9)
    assert first == kernel_texts(monkeypatch, shape=(24, 40), model={"epsilon": 0.8, "mobility": 3})


def test_users_names_never_reach_a_kernel(monkeypatch):
    texts = kernel_texts(monkeypatch, model__potential="secret*u^4", model__constants={"secret": 2})
    assert not any("secret" in text for text in texts)
