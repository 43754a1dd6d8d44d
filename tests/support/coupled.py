"""A mixed system: two conserved fields of unlike size with cross mobilities, and an order
parameter. `rate` is the same in plain NumPy."""

import numpy as np

from tests.support import reference, runs

SMALL = 1e-3
BOX = reference.Box((15, 13), 8 * np.pi)
STARTS = {
    "a": "0.1 + 0.4*cos(x/2)",
    "b": "s*(0.2 + 0.3*sin(x/4 + y/2))",
    "eta": "0.3 + 0.5*cos(y/4)*sin(x/4)",
}
MODEL = {
    "energy": "(a^2 - 1)^2/4 + (B^2 - 1)^2/4 + (a*B)^2/2 + 0.4*a*B + (eta^2 - a)^2/2"
    " + grad2(a + 0.3*B)/2 + grad2(B)/2 + grad2(eta)",
    "definitions": {"B": "b/s"},
    "constants": {"s": SMALL},
}
MOBILITIES = {
    True: {"a": 1, "b": "s^2*(1 + a^2)", "cross": "-0.4*s*(1 - eta/2)", "eta": "2 + a"},
    False: {"a": 1, "b": "s^2", "cross": "-0.4*s", "eta": 2},
}


def job(varies=True, end=1.0, **keys):
    own = MOBILITIES[varies]
    fields = {
        name: {"mobility": own[name], "initial": {"kind": "expression", "expression": text}}
        for name, text in STARTS.items()
    }
    fields["a"]["cross_mobility"] = {"b": own["cross"]}
    fields["eta"]["conserved"] = False
    return runs.job(BOX.shape, end, grid__length=BOX.length, model=MODEL, fields=fields, **keys)


def start():
    """With b in units of SMALL."""
    x, y = BOX.x
    return np.array(
        [
            0.1 + 0.4 * np.cos(x / 2),
            0.2 + 0.3 * np.sin(x / 4 + y / 2),
            0.3 + 0.5 * np.cos(y / 4) * np.sin(x / 4),
        ]
    )


def rate(fields, varies):
    a, b, eta = fields
    mu_a = a**3 - a + a * b**2 + 0.4 * b - (eta**2 - a) - BOX.lap(a + 0.3 * b)
    mu_b = b**3 - b + a**2 * b + 0.4 * a - 0.3 * BOX.lap(a + 0.3 * b) - BOX.lap(b)
    mu_eta = 2 * eta * (eta**2 - a) - 2 * BOX.lap(eta)
    own, cross = 1 + varies * a**2, -0.4 * (1 - varies * eta / 2)
    pushes = list(zip(BOX.grad(mu_a), BOX.grad(mu_b), strict=True))
    return np.array(
        [
            BOX.div([p + cross * q for p, q in pushes]),
            BOX.div([cross * p + own * q for p, q in pushes]),
            -(2 + varies * a) * mu_eta,
        ]
    )


def exact(varies, end=1.0):
    from scipy.integrate import solve_ivp  # here, since every rank imports this file

    def flat_rate(_, flat):
        return rate(flat.reshape(3, *BOX.shape), varies).ravel()

    found = solve_ivp(flat_rate, (0, end), start().ravel(), "DOP853", rtol=1e-12, atol=1e-13)
    return found.y[:, -1].reshape(3, *BOX.shape)


def gathered(simulation):
    fields = np.array([runs.whole(simulation, name=name) for name in STARTS])
    return fields / np.array([1, SMALL, 1])[:, None, None]
