"""The kernels that copy a chunk's rows out of every peer's tiles, and back."""

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import minimum
from qce_mpi.spectral.exchange import Piece


def copy_rows(pieces: list[Piece], planes: NDArray, chunk_planes: int, to_planes: bool) -> Code:
    """`planes` is real, and shaped (operand, plane, column of any peer)."""
    starts = np.cumsum([0, *(piece.columns for piece in pieces)])
    width = pieces[0].tiles.shape[-1]
    table = {
        "address": [piece.tiles[0, 0, piece.first_row].ctypes.data for piece in pieces],
        "tile_stride": [piece.tiles[0, 0].size for piece in pieces],
        "operand_stride": [piece.tiles[0].size for piece in pieces],
        "first_column": starts[:-1],
        "columns": np.diff(starts),
        "last_tile": (np.diff(starts) - 1) // width,
        "last_columns": (np.diff(starts) - 1) % width + 1,
    }
    code = Code(planes.dtype)
    operands, rows, row_length = map(code.integer, planes.shape)
    tile_width = code.integer(width)
    chunk_start = code.index * code.integer(chunk_planes * width)
    with code.loop(operands) as operand, code.loop(code.integer(len(pieces))) as peer:
        of_peer = {
            name: (code.array(np.array(values, np.int64)) + peer).item()
            for name, values in table.items()
        }
        tiles = code.pointer(of_peer["address"], planes.dtype)
        tiles += operand * of_peer["operand_stride"] + chunk_start
        plane = code.array(planes) + (operand * rows * row_length + of_peer["first_column"])
        with code.loop(of_peer["columns"], tile_width) as column:
            tile = tiles + column / tile_width * of_peer["tile_stride"]
            count = minimum(of_peer["columns"] - column, tile_width)
            with code.loop(rows) as row:
                in_tile, in_plane = tile + row * tile_width, plane + (row * row_length + column)
                if to_planes:
                    in_plane.copy_from(in_tile, count)
                else:
                    in_tile.copy_from(in_plane, count)
        if not to_planes:
            # MKL transforms two real columns as one complex one, so the padding's leftovers would
            # reach the last column.
            last, used = of_peer["last_tile"], of_peer["last_columns"]
            with code.loop(rows) as row:
                padding = tiles + (last * of_peer["tile_stride"] + row * tile_width + used)
                padding.clear(tile_width - used)
    return code
