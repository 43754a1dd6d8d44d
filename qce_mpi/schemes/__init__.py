"""These are the time schemes, by their `time.order`."""

from qce_mpi.schemes.gauss import Gauss
from qce_mpi.schemes.midpoint import Midpoint
from qce_mpi.schemes.scheme import Scheme

SCHEMES: dict[int, Scheme] = {2: Midpoint(), 4: Gauss()}
