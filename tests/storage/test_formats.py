"""Starts from pictures, archives, MATLAB's files and raw volumes."""

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import qce_mpi
from qce_mpi.storage.fields import Request, open_field
from tests.support import runs

VALUES = np.random.default_rng(0).uniform(-1, 1, (5, 4, 6))


def read(path, **keys):
    with open_field(path, Request(**keys)) as file:
        whole = file.read(tuple(slice(0, n) for n in file.shape))
        part = tuple(slice(1, n, 2) for n in file.shape)
        assert np.array_equal(file.read(part), whole[part])
    return whole


@pytest.mark.parametrize(
    ("dtype", "black", "white", "options"),
    [
        ("u2", 65535, 0, {"photometric": "miniswhite"}),
        ("u1", 255, 0, {"photometric": "miniswhite"}),
        ("i1", -128, 127, {}),
        ("i2", -32768, 32767, {"byteorder": ">"}),
        ("u2", 0, 65535, {"byteorder": ">", "compression": "lzw", "predictor": True}),
        ("u2", 0, 65535, {"compression": "zlib", "tile": (16, 16), "bigtiff": True}),
        ("u1", 0, 255, {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}),
        ("?", 0, 1, {}),
    ],
)
def test_a_tiff_goes_from_black_to_white(tmp_path, dtype, black, white, options):
    stored = np.round(black + (white - black) * (VALUES + 1) / 2).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, **{"photometric": "minisblack"} | options)
    assert np.abs(read(tmp_path / "a.tif") - VALUES).max() <= 1 / abs(white - black)


def test_a_tiff_of_twelve_bits(tmp_path):
    packed = np.frombuffer(bytes.fromhex("000fff800001"), "u1").reshape(2, 3)
    tifffile.imwrite(tmp_path / "a.tif", packed, photometric="minisblack", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        file.pages[0].tags["BitsPerSample"].overwrite(12)
        file.pages[0].tags["ImageWidth"].overwrite(2)
    assert read(tmp_path / "a.tif", range=[0, 4095]).round(9).tolist() == [[0, 4095], [2048, 1]]


@pytest.mark.parametrize("dtype", ["<f8", ">f4"])
def test_a_tiff_of_floats_keeps_its_values(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "a.tif", VALUES.astype(dtype), photometric="minisblack")
    assert np.array_equal(read(tmp_path / "a.tif"), VALUES.astype(dtype))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_a_viewer_turns_it(tmp_path, orientation):
    grey = np.arange(24, dtype="u1").reshape(4, 6)
    tifffile.imwrite(
        tmp_path / "a.tif", grey, extratags=[(274, "H", 1, orientation)], compression="zlib"
    )
    with Image.open(tmp_path / "a.tif") as image:
        assert np.allclose(read(tmp_path / "a.tif", range=[0, 255]), np.asarray(image))


def test_a_stack_that_is_cut_short_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((8, 40, 40), "u1"), compression="zlib")
    whole = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(qce_mpi.InputError, match="cannot be read"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", ["jpg", "bmp"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_and_bmp(tmp_path, suffix, mode):
    grey = np.add.outer(8 * np.arange(16), 4 * np.arange(24)).astype("u1")
    Image.fromarray(grey).convert(mode).save(tmp_path / f"a.{suffix}", quality=95)
    assert np.abs(read(tmp_path / f"a.{suffix}", range=[0, 255]) - grey).max() < 3


def test_archives_and_matlab(tmp_path):
    np.savez(tmp_path / "one.npz", VALUES)
    np.savez_compressed(tmp_path / "two.npz", c=np.asfortranarray(VALUES), other=VALUES[0])
    scipy.io.savemat(tmp_path / "one.mat", {"phi": VALUES, "dx": 0.1})
    scipy.io.savemat(tmp_path / "two.mat", {"c": VALUES, "other": VALUES[0]}, do_compression=True)
    for suffix in ("npz", "mat"):
        assert np.array_equal(read(tmp_path / f"one.{suffix}"), VALUES)
        assert np.array_equal(read(tmp_path / f"two.{suffix}", field="c"), VALUES)
        assert np.array_equal(read(tmp_path / f"two.{suffix}", dataset="other"), VALUES[0])
        with pytest.raises(qce_mpi.InputError, match="one of: c, other"):
            read(tmp_path / f"two.{suffix}")
    np.savez(tmp_path / "objects.npz", np.full(4, None))
    with pytest.raises(qce_mpi.InputError, match="never loaded"):
        read(tmp_path / "objects.npz")


def test_a_raw_volume_needs_its_type(tmp_path):
    labels = (VALUES > 0).astype(">u2")
    labels.T.tofile(tmp_path / "a.raw")
    keys = {"kind": "file", "path": str(tmp_path / "a.raw"), "transpose": True}

    def start(**more):
        with qce_mpi.Simulation(runs.job(VALUES.shape, initial=keys | more)) as simulation:
            return simulation.u.copy()

    assert np.array_equal(start(dtype=">u2", levels=[0, 1]), np.sign(VALUES))
    for more, cause in (
        ({}, "raw volume, give its type"),
        ({"dtype": "uint8"}, "240 bytes"),
        ({"dtype": "O"}, "no type"),
    ):
        with pytest.raises(qce_mpi.InputError, match=cause):
            start(**more)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b'<?xml version="1.0"?>\n<VTKFile type="ImageData">\n1 2 3\n4 5', "VTK XML"),
        (b"# vtk DataFile Version 3.0\n1 2 3", "legacy VTK"),
        (b"GIF89a", "GIF"),
        (b"%PDF-1.4", "PDF"),
        (b"[[1, 2], [3, 4]]", "JSON"),
        (np.linspace(0, 1, 500).tobytes(), "binary data"),
    ],
    ids=range(6),
)
def test_anything_else_is_refused_as_what_it_is(tmp_path, content, kind):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(qce_mpi.InputError, match=f" is .*{kind}"):
        read(tmp_path / "a")


def test_labels_are_warned_of_and_levels_mend_them(tmp_path):
    labels = (VALUES > 0.3).astype("u1")
    tifffile.imwrite(tmp_path / "a.tif", labels, photometric="minisblack")
    keys = {"kind": "file", "path": str(tmp_path / "a.tif"), "range": [0, 1]}
    logs = []
    for name, more in (("as it is", {}), ("mended", {"levels": [0, 1]})):
        qce_mpi.run(runs.job(labels.shape, 1e-3, initial=keys | more), tmp_path / name)
        logs.append((tmp_path / name / "run.log").read_text())
    assert "0 to 0.00392157" in logs[0] and "set initial.levels = [0, 1]" in logs[0]
    assert f"0 to 1, mean {labels.mean():.6g}" in logs[1] and "initial.levels" not in logs[1]
