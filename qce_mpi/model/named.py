"""The named models. Each is only an expression."""

from typing import NamedTuple

from qce_mpi.model.fields import GRADIENT


class Potential(NamedTuple):
    formula: str
    defaults: dict[str, float]


POTENTIALS = {
    "double-well": Potential("(u^2 - 1)^2/4", {}),
    "sextic": Potential("a*u^2/2 + b*u^4/4 + c*u^6/6", {"a": -1.0, "b": 0.5, "c": 0.5}),
    "flory-huggins": Potential(
        "(1 + u)*log(1 + u) + (1 - u)*log(1 - u) + theta*u^2", {"theta": -1.5}
    ),
}


class Anisotropy(NamedTuple):
    """Gamma = 1 + alpha * shape, which in the plane is 1 + alpha cos(folds * angle)."""

    shape: str  # in G, the squared gradient, and Q, the sum of its components' fourth powers
    folds: int
    lowest: tuple[float, float, float]  # of shape, in 1, 2 and 3 dimensions; its highest is 1

    @property
    def critical_alpha(self) -> float:
        """Where the stiffness Gamma + Gamma'' first reaches zero."""
        return 1 / (self.folds**2 - 1)

    def formula(self, ndim: int) -> str:
        fourth_powers = " + ".join(f"{name}^4" for name in GRADIENT[:ndim])
        shape = self.shape.format(G=f"({squared_gradient(ndim)})", Q=f"({fourth_powers})")
        return f"1 + alpha*{shape}"


ANISOTROPIES = {
    "twofold": Anisotropy("(2*ux^2 - {G})/sqrt({G}^2 + delta^4)", 2, (0.0, -1.0, -1.0)),
    "fourfold": Anisotropy("(4*{Q} - 3*{G}^2)/({G}^2 + delta^4)", 4, (0.0, -1.0, -5 / 3)),
}


def squared_gradient(ndim: int) -> str:
    return " + ".join(f"{name}^2" for name in GRADIENT[:ndim])
