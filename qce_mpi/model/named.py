"""This module lists the named potentials and anisotropies. Each is only an expression."""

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
    """An anisotropy is Gamma = 1 + alpha * shape, or 1 + alpha cos(folds * angle) in the plane.

    `shape` is a formula in G, Q and R. G is the squared gradient, Q is the sum of the fourth powers
    of the gradient's components, and R is G^2 plus the terms that make the anisotropy fade.
    `lowest` holds the minimum of `shape` in each number of dimensions for which it is defined. Its
    maximum is 1.
    """

    shape: str
    folds: int
    lowest: tuple[float, ...]

    @property
    def critical_alpha(self) -> float:
        """Return the alpha at which the stiffness Gamma + Gamma'' first reaches zero."""
        return 1 / (self.folds**2 - 1)

    def formula(self, ndim: int, form: str) -> str:
        squares = f"({squared_gradient(ndim)})"
        shape = self.shape.format(
            G=squares,
            Q=f"({' + '.join(f'{name}^4' for name in GRADIENT[:ndim])})",
            R=f"({FORMS[form].fading.format(G=squares)})",
        )
        return f"1 + alpha*{shape}"


ANISOTROPIES = {
    "twofold": Anisotropy("(2*ux^2 - {G})/sqrt{R}", 2, (0.0, -1.0, -1.0)),
    "fourfold": Anisotropy("(4*{Q} - 3*{G}^2)/{R}", 4, (0.0, -1.0, -5 / 3)),
    "sixfold": Anisotropy(
        "(2*ux^2 - {G})*(4*(2*ux^2 - {G})^2 - 3*{G}^2)/{R}^(3/2)", 6, (0.0, -1.0)
    ),
}


class Form(NamedTuple):
    """A form says how Gamma enters the density.

    W is the potential over epsilon^2, and B is beta lap^2 / 2.
    """

    density: str
    fading: str
    levels_wells: bool = False  # If true, W is measured from the common tangent of its wells.


FORMS = {
    "paper": Form("Gamma*(G/2 + W + B)", "{G}^2 + delta^4"),
    # G = 2W in an interface at rest. There this is the paper's form, and elsewhere Gamma fades.
    "interface": Form("Gamma*(G/2 + W + B)", "{G}^2 + delta^4 + ({G} - 2*W)^2", levels_wells=True),
    "gradient": Form("Gamma^2*G/2 + W + B", "{G}^2 + delta^4"),  # This is Kobayashi's form.
}


def squared_gradient(ndim: int) -> str:
    return " + ".join(f"{name}^2" for name in GRADIENT[:ndim])
