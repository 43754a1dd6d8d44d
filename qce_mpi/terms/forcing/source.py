"""A source, such as a reaction or latent heat: du/dt gains a formula.

That may use the fields' first derivatives and Laplacians. It is taken at each stage of a step, and
its work is the integral of the source times mu.
"""

from collections.abc import Mapping

from qce_mpi.algebra.graph import Node
from qce_mpi.terms.term import FieldTerm


class Source(FieldTerm):
    meaning = "added to the rate of change"

    def __init__(self, formulas: Mapping[int, Node]) -> None:
        self.sources = formulas
