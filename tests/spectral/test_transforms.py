import itertools
from contextlib import closing

import numpy as np
import pytest

from qce_mpi.analysis.traffic import count_traffic
from qce_mpi.errors import InputError
from qce_mpi.parallel.team import Team
from qce_mpi.spectral import fused
from qce_mpi.spectral.decomposition import choose_process_grid
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout
from qce_mpi.spectral.resample import resampled_block
from qce_mpi.spectral.symmetry import Symmetriser
from tests.support.launch import on_ranks
from tests.support.reference import Box, mirrored


def periodic(*shape):
    return Grid(shape, tuple(map(float, shape)), (True,) * len(shape))


def check_against_mirrored_numpy(grid, team, process_grid=None):
    walls = [axis for axis in range(grid.ndim) if not grid.periodic[axis]]
    u = np.random.default_rng(0).normal(size=grid.shape)
    doubled = mirrored(u, walls)
    box = Box(doubled.shape, np.multiply(doubled.shape, grid.spacing))
    own = tuple(slice(0, n) for n in grid.shape)
    operators = ("u", *("ux", "uy", "uz")[: grid.ndim], "lap")
    expected = [doubled, *box.grad(doubled), box.lap(doubled)]
    with (
        closing(Layout(grid, team, process_grid)) as layout,
        closing(fused.FusedTransform(layout)) as transform,
    ):
        spectrum, result = layout.new_spectrum(), np.zeros(layout.shape)
        transform.forward(u[layout.block], spectrum)

        def visit(rows, values):
            for found, wanted in zip(values, expected, strict=True):
                assert np.allclose(found, wanted[own][layout.block][rows], atol=1e-11), grid
            values *= 1 + values[0] ** 2

        transform.backward(transform.sweep(spectrum, operators, visit).copy(), result)
        first, *slopes, last = ((1 + doubled**2) * part for part in expected)
        adjoint = first - box.div(slopes) + box.lap(last)
        assert np.allclose(result, adjoint[own][layout.block], atol=1e-9), grid

        # Whatever is added that no real field has must go, and nothing else.
        noise = np.random.default_rng(team.rank).normal(size=(*spectrum.shape, 2)) @ [1, 1j]
        spectrum += noise if any(grid.periodic[: grid.halved_axis or 0]) else 0
        transform.backward(spectrum, result)
        Symmetriser(layout)(spectrum)
        cleaned = layout.new_spectrum()
        transform.forward(result, cleaned)
        assert np.allclose(spectrum, cleaned, atol=1e-12), grid


def every_boundary_and_layout():
    fused.SLAB_CHUNK = fused.PENCIL_CHUNK = 500  # several chunks, the last one short
    with Team() as team:
        shapes = [(12, 14), (13, 11), (7, 12, 14), (8, 13, 11)] + [(9,), (10,), (2, 2)] * (
            team.size == 1
        )
        for shape in shapes:
            widths = [w for w in (1, 2, 3, 6) if team.size % w == 0] if len(shape) == 3 else [1]
            for kinds, width in itertools.product(
                itertools.product((True, False), repeat=len(shape)), widths
            ):
                grid = Grid(shape, tuple(0.7 * n + axis for axis, n in enumerate(shape)), kinds)
                check_against_mirrored_numpy(grid, team, (team.size // width, width))


@pytest.mark.parametrize("ranks", [1, 2, 6])
def test_derivatives_adjoints_and_symmetry(ranks):
    on_ranks(ranks, every_boundary_and_layout)


def traffic_is_what_is_sent():
    from mpi4py import MPI
    from mpi4py_fft.pencil import Transfer

    sent = []

    class Counting(MPI.Intracomm):
        def Ialltoallv(self, source, target):
            sent.extend(count * source[0].itemsize for count in source[1][0] if count)
            return super().Ialltoallv(source, target)

    for name, types in (("forward", "_subtypesA"), ("backward", "_subtypesB")):
        original = getattr(Transfer, name)

        def counted(self, a, b, call=original, types=types):
            sent.extend(t.size for r, t in enumerate(getattr(self, types)) if r != self.comm.rank)
            call(self, a, b)

        setattr(Transfer, name, counted)
    team = Team()
    for grid, process_grid in ((periodic(19, 23), (4, 1)), (periodic(9, 11, 13), (2, 2))):
        layout = Layout(grid, team, process_grid)
        layout.x_comm = Counting(layout.x_comm)
        sent.clear()
        fused.FusedTransform(layout).sweep(layout.new_spectrum(), ("u", "ux"), lambda *_: None)
        assert team.rank or count_traffic(grid, process_grid, [2]) == (sum(sent), len(sent), 1)


def test_counted_traffic():
    on_ranks(4, traffic_is_what_is_sent)


def test_process_grid_follows_the_shape():
    assert choose_process_grid(periodic(512, 512), 64) == (64, 1)
    assert choose_process_grid(periodic(256, 256, 256), 2) == (2, 1)
    assert choose_process_grid(periodic(32, 32, 32), 64) == (8, 8)
    assert choose_process_grid(periodic(2, 64, 64), 16) == (2, 8)


@pytest.mark.parametrize(
    ("shape", "ranks", "requested", "remedy"),
    [
        ((16, 16), 10, None, "largest count that works is 9"),
        ((64,), 2, None, "largest count that works is 1"),
        ((4, 4, 4), 13, None, "largest count that works is 12"),
        ((8, 8, 8), 11, None, "Use 10 ranks"),
        ((8, 8, 8), 4, (3, 2), "Launch with -n 6"),
        ((8, 8), 4, (2, 2), "would leave ranks empty"),
    ],
)
def test_too_many_ranks(shape, ranks, requested, remedy):
    with pytest.raises(InputError, match=remedy):
        choose_process_grid(periodic(*shape), ranks, requested)


@pytest.mark.parametrize("shapes", [((8, 6, 9), (13, 12, 16)), ((16, 15, 12), (8, 6, 7))])
def test_resampling_keeps_a_resolved_function(shapes):
    source, target = (
        Grid(shape, (2 * np.pi, np.pi, 2 * np.pi), (True, False, True)) for shape in shapes
    )

    def sample(grid):
        x, y, z = np.meshgrid(*map(grid.points, range(3)), indexing="ij")
        return 0.3 + np.cos(4 * x) * np.cos(5 * y) + np.sin(3 * z + x)  # cos 4x is a Nyquist mode

    block = (slice(2, 7), slice(1, 5), slice(0, target.shape[2]))
    found = resampled_block(lambda rows: sample(source)[rows], source.shape, target, block)
    assert np.allclose(found, sample(target)[block], atol=1e-13)
