"""The part of the energy density that is taken at the grid points: E = integral of f.

It may depend on the fields, their first derivatives and Laplacians, the place and the time. The
scheme derives its discrete gradient.
"""

from qce_mpi.model.split import Split
from qce_mpi.terms.term import Term


class Density(Term):
    def __init__(self, split: Split) -> None:
        self.density = split.pointwise
