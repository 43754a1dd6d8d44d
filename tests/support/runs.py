"""Small jobs, and what they leave behind."""

from pathlib import Path

import h5py
import numpy as np

import qce_mpi


def job(shape=(16, 16), end=1.0, **keys):
    """Keys are dotted, with __ for the dot."""
    base = {"grid": {"shape": list(shape)}, "time": {"end": end}}
    return qce_mpi.load_job(base, {key.replace("__", "."): value for key, value in keys.items()})


def job_file(folder, *arguments, **keys):
    path = Path(folder, "input.toml")
    path.write_text(job(*arguments, **keys).to_toml())
    return path


def whole(simulation, comm=None, name=None):
    from mpi4py import MPI

    field = np.zeros(simulation.job.grid.shape)
    field[simulation.block] = simulation.fields[name] if name else simulation.u
    return (comm or MPI.COMM_WORLD).allreduce(field)


def records(simulation, until=None):
    rows = [simulation.record]
    simulation.run(until, lambda s: rows.append(s.record))
    return dict(zip(rows[0]._fields, np.array(rows).T, strict=True))


def identity_defect(table):
    energy = table["energy"]
    lost = table["dissipation"] - table["work"]
    return np.max(np.abs(np.diff(energy) + lost[1:]) / np.abs(energy[1:]))


def table(folder, name="diagnostics.csv"):
    return np.atleast_1d(np.genfromtxt(Path(folder, name), delimiter=",", names=True))


def fields(path):
    with h5py.File(path, "r") as file:
        names = file.attrs.get("fields", b"u").decode().split()
        return {name: file[name][...] for name in names}


def field(path):
    """The first."""
    return next(iter(fields(path).values()))


def files(folder, kind):
    return sorted(Path(folder, kind).glob("*.h5"))


def final_field(folder):
    return field(files(folder, "checkpoints")[-1])


def snapshot_times(folder):
    times = []
    for path in files(folder, "snapshots"):
        with h5py.File(path, "r") as file:
            times.append(file.attrs["time"])
    return times


def assert_same_results(first, second):
    for name in ("diagnostics.csv", "analysis.csv", "structure.csv", "fields.xdmf"):
        assert Path(first, name).read_text() == Path(second, name).read_text(), name
    for a, b in zip(files(first, "snapshots"), files(second, "snapshots"), strict=True):
        assert a.name == b.name
        np.testing.assert_equal(fields(a), fields(b))
    np.testing.assert_equal(
        *(fields(files(folder, "checkpoints")[-1]) for folder in (first, second))
    )


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
