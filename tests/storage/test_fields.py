import pickle

import h5py
import numpy as np
import pytest
from PIL import Image

import qce_mpi
from tests.support import runs
from tests.support.launch import cli

VALUES = np.array(
    [[0.5, -0.25, 0.125], [1e-3, 0.0, -0.75], [0.375, 0.625, -1.0], [0.875, 1.0, -0.5]]
)
TEXT = "".join(",".join(map(str, row)) + "\n" for row in VALUES)
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


def start(path, shape=VALUES.shape, **keys):
    initial = {"kind": "file", "path": str(path), **keys}
    with qce_mpi.Simulation(runs.job(shape, initial=initial)) as simulation:
        return simulation.u.copy()


def saved(tmp_path, content):
    path = tmp_path / "mon champ é.dat"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "<f4", ">f2", ">i4", "u1", "?"])
def test_npy_and_hdf5_of_any_real_type_and_order(tmp_path, dtype):
    array = np.abs(8 * VALUES).astype(dtype)
    np.save(tmp_path / "c.npy", array)
    np.save(tmp_path / "f.npy", np.asfortranarray(array))
    with h5py.File(tmp_path / "field.h5", "w") as file:
        file["results/phi"] = array
    for name in ("c.npy", "f.npy", "field.h5"):
        assert np.array_equal(start(tmp_path / name), array)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.rstrip(),
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le")),
        ("# température\n" + TEXT).encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        *(TEXT.replace(",", mark) for mark in (" ", "\t", ";", ", ", "   ", " | ")),
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", " "),
        "sep=;\nTrempe du 3 mai, essai 2;;\n;;\n" + EUROPEAN.replace("\n", ";\n;;\n"),
        "Run 7\ny0,y1,y2\n\n" + TEXT.replace("\n", "\n\n"),
        '"' + TEXT.rstrip().replace(",", '","').replace("\n", '"\n"') + '"',
        '"' + EUROPEAN.rstrip().replace(";", '","').replace("\n", '"\n"') + '"',
        TEXT.replace("0.001", "1.0D-03").replace("-", "\u2212").replace("1.0\n", "1\n"),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    assert np.array_equal(start(saved(tmp_path, content)), VALUES)


@pytest.mark.parametrize("separator", [",", " ", ";"])
def test_a_long_text_is_read_in_batches_and_checked_to_its_end(tmp_path, separator):
    field = np.random.default_rng(0).uniform(-1, 1, (300, 500))
    lines = [separator.join(map(repr, row)) for row in field.tolist()]
    assert np.array_equal(start(saved(tmp_path, "\n".join(lines)), field.shape), field)
    lines[280] += f"{separator}1"
    with pytest.raises(qce_mpi.InputError, match="line 281: 501 values, but line 1 has 500"):
        start(saved(tmp_path, "\n".join(lines)), field.shape)


@pytest.mark.parametrize("separator", ["\n", ","])
def test_a_column_or_a_row_is_a_1d_field(tmp_path, separator):
    assert start(saved(tmp_path, separator.join(["0.1", "0.2", "0.3"])), (3,)).tolist() == [
        0.1,
        0.2,
        0.3,
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (EUROPEAN.replace("0,625", "1.625"), "line 3.*group thousands"),
        (TEXT.replace("0.375,", ""), "line 3: 2 values, but line 1 has 3"),
        (TEXT.replace("0.625", ""), "line 3: a value is missing"),
        (TEXT.replace("0.625", "#DIV/0!"), "line 3: '#DIV/0!' is not a number"),
        (TEXT.replace("0.625", "NaN"), r"NaN at index \[2, 1\]"),
        (TEXT.replace("0.5,", "#N/A,", 1), "line 1: '#N/A' is not a number"),
        (TEXT.replace("0.5,", ",", 1).replace(",", "\t"), "line 1: a value is missing"),
        ("", "holds no numbers"),
        (pickle.dumps(VALUES), "never loaded"),
        (b"PK\3\4", "zip archive"),
        (b"\x93NUMPY\1\0", "cannot be read"),
    ],
)
def test_refusal(tmp_path, content, cause):
    with pytest.raises(qce_mpi.InputError, match=cause):
        start(saved(tmp_path, content))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_pickle_inside_npy_is_not_run(tmp_path):
    np.save(tmp_path / "a.npy", np.full(VALUES.shape, Trap(tmp_path / "sprung")))
    with pytest.raises(qce_mpi.InputError, match="never loaded"):
        start(tmp_path / "a.npy")
    assert not (tmp_path / "sprung").exists()


def test_complex_numbers_and_unknown_datasets_are_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["phi"], file["psi"] = VALUES, 1j * VALUES
    assert np.array_equal(start(tmp_path / "a.h5", dataset="phi"), VALUES)
    for keys, cause in (({}, "one of: phi, psi"), ({"dataset": "psi"}, "real numbers")):
        with pytest.raises(qce_mpi.InputError, match=cause):
            start(tmp_path / "a.h5", **keys)


def test_a_wrong_shape_and_its_remedies(tmp_path):
    path = saved(tmp_path, TEXT)
    with pytest.raises(qce_mpi.InputError, match=r"\(4, 3\).*\(3, 4\).*transpose = true"):
        start(path, (3, 4))
    with pytest.raises(qce_mpi.InputError, match=r"\(4, 3\).*\(8, 9\).*resample = true"):
        start(path, (8, 9))
    assert np.array_equal(start(path, (3, 4), transpose=True), VALUES.T)
    assert np.allclose(start(path, (8, 9), resample=True)[::2, ::3], VALUES, atol=1e-14)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize(("dtype", "channels"), [("u1", 1), ("u2", 1), ("u1", 3)])
def test_pictures_map_onto_the_range(tmp_path, suffix, dtype, channels):
    white = np.iinfo(dtype).max
    grey = (np.abs(VALUES) * 0.9 * white).astype(dtype)
    Image.fromarray(np.dstack([grey] * channels).squeeze()).save(tmp_path / f"a.{suffix}")
    assert np.allclose(
        start(tmp_path / f"a.{suffix}", range=[0.3, 0.7]), 0.3 + 0.4 * (grey / white)
    )


def test_a_stack_is_3d_and_colour_is_refused(tmp_path):
    stack = np.arange(24, dtype="u1").reshape(2, 4, 3)
    Image.fromarray(stack[0]).save(
        tmp_path / "a.tif", save_all=True, append_images=[Image.fromarray(stack[1])]
    )
    assert np.allclose(start(tmp_path / "a.tif", stack.shape), stack / 127.5 - 1)
    Image.fromarray(stack).save(tmp_path / "a.png")
    with pytest.raises(qce_mpi.InputError, match="in colour"):
        start(tmp_path / "a.png", (2, 4))


def test_each_rank_reads_its_block_and_one_reports_a_nan(tmp_path):
    field = np.random.default_rng(0).uniform(-1, 1, (6, 5, 8))
    np.save(tmp_path / "a.npy", np.asfortranarray(field))
    keys = {
        "initial": {"kind": "file", "path": str(tmp_path / "a.npy")},
        "parallel__process_grid": [2, 2],
    }
    path = runs.job_file(tmp_path, field.shape, 1e-4, **keys)
    cli(path, "--out", tmp_path / "good", ranks=4)
    assert np.array_equal(start(runs.files(tmp_path / "good", "snapshots")[0], field.shape), field)
    field[5, 4, 2] = np.nan
    np.save(tmp_path / "a.npy", field)
    done = cli(path, "--out", tmp_path / "bad", ranks=4, status=2)
    assert done.stderr.count("NaN at index [5, 4, 2]") == 1 and not (tmp_path / "bad").exists()


def test_a_header_of_pandas_is_no_row_unless_the_grid_needs_it(tmp_path):
    path = saved(tmp_path, "0,1,2\n" + 5 * "0.5,0.25,0.75\n")
    with pytest.raises(qce_mpi.InputError, match="line 1: .*pandas"):
        start(path, (10, 6), resample=True)
    assert start(path, (6, 3))[0].tolist() == [0, 1, 2]


def test_thousands_are_not_taken_for_decimals(tmp_path):
    with pytest.raises(qce_mpi.InputError, match="line 1: .*1,020 may group thousands"):
        start(saved(tmp_path, "980\t1,020\n1,100\t995\n"), (2, 2))
