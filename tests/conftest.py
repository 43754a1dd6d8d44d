import os

from hypothesis import settings

from tests.support import launch  # noqa: F401  (notes the environment before MPI starts)

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
