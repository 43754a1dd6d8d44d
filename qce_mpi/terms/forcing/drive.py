"""A drive, which comes from no energy: a field's chemical potential is mu = dE/du + drive.

The formula may use any field's value, first derivatives and Laplacian. Active model B has the drive
lambda |grad u|^2, and a non-reciprocal mixture has alpha b for a and -alpha a for b. A conserved
field keeps its mass. The drive is taken at each stage of a step, and its work is -(drive, u1 - u0).
"""

from collections.abc import Mapping

from qce_mpi.algebra.graph import Node
from qce_mpi.terms.term import FieldTerm


class Drive(FieldTerm):
    meaning = "added to the chemical potential"

    def __init__(self, formulas: Mapping[int, Node]) -> None:
        self.potentials = formulas
