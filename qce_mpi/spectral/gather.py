"""These kernels copy a chunk's rows out of every peer's tiles, and back."""

import numpy as np
from numpy.typing import NDArray

from qce_mpi.kernels.code import Code
from qce_mpi.kernels.values import select
from qce_mpi.spectral.exchange import Piece

_TILES_AHEAD = 2  # This prefetch distance was the fastest when measured.


def copy_rows(pieces: list[Piece], planes: NDArray, chunk_planes: int, to_planes: bool) -> Code:
    """Trace the kernel that copies one chunk from the tiles to `planes`, or the other way.

    `planes` is real, and shaped (operand, plane, column of any peer).
    """
    starts = np.cumsum([0, *(piece.columns for piece in pieces)])
    width = pieces[0].tiles.shape[-1]
    table = {
        "address": [piece.tiles[0, 0, piece.first_row].ctypes.data for piece in pieces],
        "tile_stride": [piece.tiles[0, 0].size for piece in pieces],
        "operand_stride": [piece.tiles[0].size for piece in pieces],
        "first_column": starts[:-1],
        "whole_tiles": np.diff(starts) // width,
        "last_columns": np.diff(starts) % width,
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
        stride, rest = of_peer["tile_stride"], of_peer["last_columns"]

        # A tile's rows are too short for memcpy, and too far from the next for the processor to
        # fetch them unasked.
        with code.loop(of_peer["whole_tiles"]) as tile, code.loop(rows) as row:
            in_tile = tiles + (tile * stride + row * tile_width)
            in_plane = plane + (tile * tile_width + row * row_length)
            with code.loop(tile_width, code.lanes) as column:
                there = (in_tile + column).streamed(ahead=stride * _TILES_AHEAD)
                if to_planes:
                    (in_plane + column).store(there.load())
                else:
                    there.store((in_plane + column).load())

        with code.loop(select(rest > 0, rows, 0)) as row:
            in_tile = tiles + (of_peer["whole_tiles"] * stride + row * tile_width)
            in_plane = plane + (of_peer["whole_tiles"] * tile_width + row * row_length)
            if to_planes:
                in_plane.copy_from(in_tile, rest)
            else:
                # MKL transforms two real columns as one complex one, so leftovers in the padding
                # would reach the last column.
                in_tile.copy_from(in_plane, rest)
                (in_tile + rest).clear(tile_width - rest)
    return code
