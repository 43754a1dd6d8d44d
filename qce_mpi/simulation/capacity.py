"""This module checks that a run fits into the memory of its nodes, and into MPI's counts."""

from qce_mpi.errors import InputError
from qce_mpi.parallel.team import Team
from qce_mpi.simulation import memory
from qce_mpi.simulation.plan import Plan
from qce_mpi.spectral.decomposition import largest_block
from qce_mpi.spectral.exchange import window_bytes
from qce_mpi.storage.aggregation import BUFFER_BYTES


def check_memory(plan: Plan, team: Team, keeps_fields: bool) -> None:
    neighbours = team.node()[0]
    per_rank = plan.array_bytes(keeps_fields=keeps_fields) + BUFFER_BYTES
    room = min(memory.available_bytes(neighbours), neighbours * memory.address_space_bytes())
    with team.together():
        if plan.job.limits.check_memory and neighbours * per_rank > room:
            shape = " x ".join(map(str, plan.grid.shape))
            raise InputError(
                f"A {shape} grid needs {memory.in_words(per_rank)} of memory a rank, "
                f"so {memory.in_words(neighbours * per_rank)} for the {neighbours} on "
                f"this node, which has {memory.in_words(room)} free. Use more nodes, a smaller "
                "grid or solver.depth = 1; limits.check_memory = false tries anyway."
            )
        check_counts(plan)


def can_map_neighbours(plan: Plan, team: Team, keeps_fields: bool) -> bool:
    """Return whether `ulimit -v` leaves every rank room for its node's whole shared window."""
    neighbours = min(team.node()[0], plan.process_grid[0])
    window = neighbours * window_bytes(plan.tiling, plan.demand)
    need = plan.array_bytes(keeps_fields=keeps_fields) + window + memory.PROCESS_BYTES
    return not team.max(need > memory.address_space_bytes())


def check_counts(plan: Plan) -> None:
    """Refuse a message too long for MPI's 32-bit counts. All operands travel in one message."""
    points = largest_block(plan.grid, plan.process_grid)
    operands = plan.demand.operands
    if plan.process_grid != (1, 1) and points * max(operands, 2) >= 2**31:
        raise InputError(
            f"A rank would exchange {operands} fields of {points:,} points at once, which is more "
            "than MPI can count. Use more ranks."
        )
