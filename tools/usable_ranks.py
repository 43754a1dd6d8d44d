"""usable_ranks.py CORES [ARGS]: the most ranks, up to CORES, that the job in ARGS can feed."""

import contextlib
import sys
from pathlib import Path

from qce_mpi.cli.arguments import parse_arguments
from qce_mpi.errors import InputError
from qce_mpi.job.overrides import parse_assignments
from qce_mpi.job.reading import load_job
from qce_mpi.spectral.decomposition import choose_process_grid


def usable_ranks(cores: int, words: list[str]) -> int:
    with contextlib.suppress(InputError):  # the run itself will report it
        arguments = parse_arguments(words)
        source = Path(arguments.source, "job.toml") if "source" in arguments else arguments.job
        if source and not Path(source).is_file() and Path(source).exists():
            return cores  # a pipe, which can be read only once
        job = load_job(source, parse_assignments(arguments.set))
        for ranks in range(cores, 0, -1):
            with contextlib.suppress(InputError):
                choose_process_grid(job.grid.build(), ranks, job.parallel.process_grid)
                return ranks
    return cores


if __name__ == "__main__":
    words = sys.argv[2:]
    print(1 if {"-h", "--help"} & set(words) else usable_ranks(int(sys.argv[1]), words))
