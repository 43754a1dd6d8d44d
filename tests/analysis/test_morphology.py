"""Domains on any ranks, against SciPy on the whole field."""

import math
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from scipy import ndimage

import qce_mpi
from qce_mpi.analysis.morphology import lifshitz_slyozov, measure_morphology, morphology_bytes
from qce_mpi.parallel.team import Team
from qce_mpi.spectral.grid import Grid
from qce_mpi.spectral.layout import Layout
from tests.support import runs
from tests.support.launch import on_ranks


def scipys_sizes(mask, periodic):
    labels, count = ndimage.label(mask)
    for axis in np.flatnonzero(periodic):
        for place in np.ndindex(labels.take(0, axis).shape):
            first, last = (labels.take(end, axis)[place] for end in (0, -1))
            if first and last:
                labels[labels == last] = first
    sizes = np.bincount(labels.ravel(), minlength=count + 1)[1:]
    return sorted(sizes[sizes > 0])


def measured(grid, height, pencils=False):
    with Team() as team:
        process_grid = [team.size // 2, 2] if pencils and team.size % 2 == 0 else [team.size]
        with closing(Layout(grid, team, process_grid if grid.ndim > 1 else None)) as layout:
            return measure_morphology(layout, height[layout.block])


def sizes_and_shapes():
    chance = np.random.default_rng(0)
    for shape, share in (((19, 14), 0.55), ((7, 13, 6), 0.3), ((13, 12), 0.0), ((13, 12), 1.0)):
        for periodic in ((True,) * 3, (False,) * 3, (True, False, True)):
            grid = Grid(shape, tuple(map(float, shape)), periodic[: len(shape)])
            height = share - chance.random(shape)
            found, sizes = measured(grid, height, pencils=len(shape) == 3)
            expected = scipys_sizes(height > 0, grid.periodic)
            assert np.repeat(*sizes).tolist() == expected and found.domains == len(expected)
    # Across the corner of a periodic box, or an eighth of them between walls.
    for is_periodic, part in ((True, 1), (False, 8)):
        grid = Grid((48, 56, 40), (24.0, 24.0, 24.0), (is_periodic,) * 3)
        points = [
            (grid.points(axis) + 12) % 24 - 12 if is_periodic else grid.points(axis) / 2
            for axis in range(3)
        ]
        x, y, z = np.meshgrid(*points, indexing="ij")
        for distance, area, euler in (
            (8 - np.sqrt(x**2 + y**2 + z**2), 4 * np.pi * 8**2, 1),
            (
                3 - np.hypot(np.hypot(x, y) - 7.5, z),
                4 * np.pi**2 * 7.5 * 3,
                0 if is_periodic else 1,
            ),
        ):
            found, _ = measured(grid, np.tanh(distance), pencils=True)
            assert found.interface_area == pytest.approx(
                area * (1 if is_periodic else 4) / part, rel=0.02
            )
            assert (found.domains, found.euler) == (1, euler)


@pytest.mark.parametrize(
    "ranks",
    [1, pytest.param(2, marks=pytest.mark.long), 3, pytest.param(6, marks=pytest.mark.long)],
)
def test_counts_sizes_areas_and_topology(ranks):
    on_ranks(ranks, sizes_and_shapes)


def test_lifshitz_and_slyozovs_distribution_has_its_known_peak():
    radius, density = lifshitz_slyozov(3)
    assert (radius[density.argmax()], density.max()) == pytest.approx((1.135, 2.15), abs=0.01)


def test_a_run_counts_the_minority_and_restarts_exactly(tmp_path):
    centers = [[8 + 16.25 * i, 8 + 16.25 * j] for i in range(4) for j in range(4)]
    drops = {"kind": "droplets", "centers": centers, "radii": [5] * 16, "width": 1.41}
    job = runs.job((64, 64), 3.0, initial=drops, time__dt=0.5, output__morphology={"steps": 2})
    qce_mpi.run(job, tmp_path / "whole")
    table, sizes = (
        runs.table(tmp_path / "whole", name) for name in ("morphology.csv", "domains.csv")
    )
    assert table["domains"].tolist() == table["euler"].tolist() == [16] * 4
    assert table["interface_area"][0] == pytest.approx(16 * 2 * np.pi * 5, rel=0.03)
    assert (sizes["count"] * sizes["volume"])[sizes["step"] == 0].sum() == pytest.approx(
        16 * np.pi * 25, rel=0.02
    )
    qce_mpi.run(qce_mpi.load_job(job, {"time.max_steps": 3}), tmp_path / "part")
    qce_mpi.restart(tmp_path / "part")
    assert np.array_equal(runs.table(tmp_path / "part", "domains.csv"), sizes)
    qce_mpi.write_report(tmp_path / "whole")
    assert (tmp_path / "whole/figures/domains.png").exists()


def test_a_grain_that_has_vanished_is_no_domain(tmp_path):
    drop = {"kind": "droplets", "centers": [[8, 8]], "radii": [3], "inside": 1, "outside": 0}
    fields = {"a": {"conserved": False, "initial": drop}, "b": {}}
    keys = {"model__energy": "a^2*(1 - a)^2 + grad2(a) + b^2", "output__morphology": {"every": 20}}
    qce_mpi.run(runs.job(end=20.0, fields=fields, **keys), tmp_path)
    assert runs.table(tmp_path, "morphology.csv")["domains"].tolist() == [1, 0]


def winding_domains():
    """Near the threshold of percolation, a domain crosses the blocks' faces again and again."""
    chance = np.random.default_rng(1)
    for shape, share in (((64, 90), 0.6), ((16, 18, 20), 0.32)):
        grid = Grid(shape, tuple(map(float, shape)), (True,) * len(shape))
        height = share - chance.random(shape)
        _, sizes = measured(grid, height, pencils=len(shape) == 3)
        assert np.repeat(*sizes).tolist() == scipys_sizes(height > 0, grid.periodic)


@pytest.mark.parametrize("ranks", [4, pytest.param(16, marks=pytest.mark.long)])
def test_winding_domains(ranks):
    on_ranks(ranks, winding_domains)


def measure_noise(block, process_grid):
    shape = tuple(n * p for n, p in zip(block, (*process_grid, 1), strict=True))
    grid = Grid(shape, tuple(map(float, shape)), (True,) * 3)
    with Team() as team, closing(Layout(grid, team, process_grid)) as layout:
        measure_morphology(layout, np.ones(block, np.float32))  # for its imports
        for share in (0.5, 0.25):
            tracemalloc.start()
            noise = np.random.default_rng(team.rank).random(block, np.float32)
            noise -= 1 - share
            measure_morphology(layout, noise)
            assert tracemalloc.get_traced_memory()[1] < morphology_bytes(block) < 256 * 2**20
            tracemalloc.stop()


@pytest.mark.parametrize(
    ("block", "process_grid"),
    [
        ((32, 32, 2048), (2, 1)),
        pytest.param((32, 32, 2048), (8, 8), marks=pytest.mark.long),
        pytest.param((1, 2048, 2048), (4, 1), marks=pytest.mark.long),
    ],
)
def test_a_rank_needs_the_same_memory_however_many_there_are(block, process_grid):
    """Each has the block that it would have of 2048^3 on 4,096 or 2,048 ranks, full of noise."""
    on_ranks(math.prod(process_grid), measure_noise, block, process_grid)
