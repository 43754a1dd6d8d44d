"""This module recognises a file's format by its first bytes."""

from pathlib import Path
from typing import NamedTuple

from qce_mpi.storage.text import UNDECODED, open_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_AS_NPY = "Save the field as .npy, HDF5 or text"


class Kind(NamedTuple):
    name: str
    remedy: str = ""  # advice for a format that cannot be read as a field


TEXT = Kind("text")
NPY = Kind("a NumPy array")
ZIP = Kind("a zip archive, such as .npz or .xlsx")
HDF5 = Kind("an HDF5 file")
MATLAB = Kind("a MATLAB file")
TIFF = Kind("a TIFF picture")
PICTURE = Kind("a picture")
PICKLE = Kind("pickled data, which could run code and is never loaded", _AS_NPY)
UNKNOWN = Kind(
    "binary data of no known format", 'If it is a raw volume, give its type, as in dtype = "uint8"'
)

_FROM_VTK = "Export its array from ParaView or PyVista as .npy, HDF5 or a raw volume"
_SIGNATURES = {
    (b"\x93NUMPY",): NPY,
    (b"PK\3\4", b"PK\5\6"): ZIP,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): TIFF,
    (b"\x89PNG", b"\xff\xd8\xff"): PICTURE,
    (b"MATLAB 5.0",): MATLAB,
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): PICKLE,
    (b"\x1f\x8b",): Kind("compressed with gzip", "Unpack it"),
    (b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd", b"7z\xbc\xaf"): Kind("compressed", "Unpack it"),
    (b"# vtk DataFile",): Kind("a legacy VTK file", _FROM_VTK),
    (b"NRRD0",): Kind("an NRRD volume", "Save it as a TIFF stack or a raw volume"),
    (b"ObjectType",): Kind("a MetaImage header", "Name its raw file, and give its dtype"),
    (b"CDF\1", b"CDF\2", b"CDF\5"): Kind("a classic netCDF file", "Convert it to netCDF-4"),
    (b"GIF87a", b"GIF89a"): Kind("a GIF picture", "Save it as PNG"),
    (b"RIFF",): Kind("a WebP picture, or a film", "Save the picture as PNG"),
    (b"%PDF", b"%!PS"): Kind("a PDF or PostScript document", "Save the picture in it as PNG"),
    (b"\xd0\xcf\x11\xe0",): Kind("an old Office document, such as .xls", "Save it as CSV"),
}


def kind_of(path: Path) -> Kind:
    with path.open("rb") as file:
        start = file.read(16)
    for signatures, kind in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    if start.startswith(b"BM") and start[6:10] == bytes(4):
        return PICTURE
    if _is_hdf5(path):
        return HDF5
    with open_text(path) as text:
        return _kind_of_text(text.read(4096))


def _kind_of_text(start: str) -> Kind:
    if "<VTKFile" in start:
        return Kind("a VTK XML file, such as .vti", _FROM_VTK)
    if "<Xdmf" in start:
        return Kind("an XDMF index", "Name one of the HDF5 files that it lists")
    if start.lstrip().startswith(("<?xml", "<svg", "<html", "<!DOCTYPE")):
        return Kind("an XML or HTML document", _AS_NPY)
    if start.lstrip().startswith(("{", "[[")):
        return Kind("JSON, or the like", _AS_NPY)
    has_controls = any(c < " " and c not in "\t\n\v\f\r\x1a" for c in start)
    is_foreign = start.count(UNDECODED) > len(start) / 2 or (
        set(start).isdisjoint("0123456789 \n") and len(start) > 15
    )
    return UNKNOWN if has_controls or is_foreign else TEXT


def _is_hdf5(path: Path) -> bool:
    """Look for the signature at the start, or after a user block, whose size is a power of two."""
    with path.open("rb") as file:
        for offset in (0, *(2**power for power in range(9, 24))):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False
