import gc
import os

from hypothesis import settings

from tests.support import launch  # noqa: F401  (notes the environment before MPI starts)

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure():
    """Each worker keeps to a core. A waiting rank then yields to its own peers, and not for a whole
    time slice to the other worker."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        cores = sorted(os.sched_getaffinity(0))
        count = min(int(os.environ["PYTEST_XDIST_WORKER_COUNT"]), len(cores))
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % count :: count])


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all that the tests imported
