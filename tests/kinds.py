"""One problem of each kind of equation, with all its data written out, for the property tests.

In the formulas, X is the first coordinate from the domain's own origin, U is u in its own units,
and U_x and the like are its derivatives in them. `statement` moves the origin, and changes those
units.
"""

import re
from dataclasses import dataclass, field

import numpy as np

SQUARE = [[0, 1], [0, 1]]
BUBBLE = "X*(1 - X)*y*(1 - y)"
L_SHAPE = {"box": [[-1, 1], [-1, 1]], "without": {"notch": {"box": [[0, 1], [-1, 0]]}}}
HOLED = {"box": SQUARE, "without": {"hole": {"ball": {"centre": [0.4, 0.5], "radius": 0.2}}}}


@dataclass(frozen=True)
class Kind:
    domain: object
    solution: str  # Also the value on the boundary. A is a constant near 1.
    bubble: str  # Zero on the boundary.
    terms: dict = field(default_factory=dict)
    fluxes: dict = field(default_factory=dict)


KINDS = {
    "poisson": Kind(
        SQUARE, "sin(3*A*X)*exp(y)", BUBBLE, {"source": "(9*A^2 - 1)*sin(3*A*X)*exp(y)"}
    ),
    "laplace": Kind(SQUARE, "exp(2*A*X)*cos(2*A*y)", "sin(pi*X)*sin(pi*y)"),
    "peak": Kind(
        [[0, 1]],
        "exp(-2000*A*(X - 0.3)^2)",
        "X*(1 - X)",
        {"source": "4000*A*(1 - 4000*A*(X - 0.3)^2)*exp(-2000*A*(X - 0.3)^2)"},
    ),
    "nonlinear": Kind([[0, 1]], "1/(X + A)", "sin(pi*X)", {"reaction": "2*U^3", "source": "0"}),
    "l-shape": Kind(L_SHAPE, "exp(A*X)*cos(A*y)", "X*y*(1 - X^2)*(1 - y^2)", {"source": "0"}),
    "corner": Kind(
        L_SHAPE, "A*hypot(X, y)^(2/3)*sin(2/3*(atan2(-y, -X) + pi))", "X*y*(1 - X^2)*(1 - y^2)"
    ),
    "hole": Kind(
        HOLED, "A*log((X - 0.4)^2 + (y - 0.5)^2)", f"{BUBBLE}*((X - 0.4)^2 + (y - 0.5)^2 - 0.04)"
    ),
    "rotated": Kind(
        SQUARE,
        "exp(A*X - y)",
        BUBBLE,
        {"diffusion": [[2, 0.5], [0.5, 1]], "source": "-(2*A^2 - A + 1)*exp(A*X - y)"},
        {"x_max": "(2*A - 0.5)*exp(A*X - y)"},
    ),
    "five-axes": Kind(
        [[0, 1]] * 5, "exp(A*X)*cos(A*y)", f"{BUBBLE}*z*(1 - z)*x4*(1 - x4)*x5*(1 - x5)"
    ),
    "heat": Kind([[0, 1]], "exp(-4*A^2*t)*cos(2*A*X)", "X*(1 - X)*exp(t)", {"time": [0, 1]}),
    "wave": Kind(
        [[0, 1]],
        "cos(5*A*X)*cos(5*A*t)",
        "X*(1 - X)",
        {"time": [0, 1], "residual": "U_tt - U_xx", "initial_rate": "0"},
    ),
    "front": Kind(
        [[0, 1]],
        "0.5 - tanh(A*(2*X - t))",
        "X*(1 - X)",
        {"time": [0, 1], "residual": "U_t + U*U_x - U_xx/(4*A)"},
    ),
    "conduction": Kind(SQUARE, "sqrt(2 + exp(A*X)*cos(A*y))", BUBBLE, {"diffusion": "U"}),
}


def statement(name, seed, *, exact=False, bubble=0.0, offset=0.0, scale=1.0, shift=0.0):
    """The keywords of `Problem` for u = offset + scale U, with the first axis moved by `shift`."""
    kind = KINDS[name]
    constant = round(np.random.default_rng(seed).uniform(0.8, 1.2), 3)

    def written(text):
        text = re.sub(r"\bU(_\w+)", rf"(u\1/{scale})", text)
        names = {"A": constant, "X": f"(x - {shift})", "U": f"((u - {offset})/{scale})"}
        return re.sub(r"\b[AXU]\b", lambda match: str(names[match[0]]), text)

    def level(text):
        return written(f"{offset} + {scale}*({text})")

    terms = {
        key: written(value if key in ("diffusion", "residual") else f"{scale}*({value})")
        if isinstance(value, str)
        else value
        for key, value in kind.terms.items()
    }
    # Exactly 0 on the boundary: in the residual form, rounding can decide between nearly dependent
    # candidates.
    inside = f"{bubble}*{kind.bubble}*(abs({kind.bubble}) > 1e-12)"
    boundary = {"default": {"type": "dirichlet", "value": level(f"{kind.solution} + {inside}")}}
    for face, flux in kind.fluxes.items():
        boundary[face] = {"type": "neumann", "value": written(f"{scale}*({flux})")}
    if "time" in terms:
        terms["initial"] = level(f"{kind.solution} + {bubble}*t*sin(40*X)")
    return {"domain": _moved(kind.domain, shift), "boundary": boundary, **terms} | (
        {"exact": level(kind.solution)} if exact else {}
    )


def _moved(shape, shift):
    if isinstance(shape, list):
        return [[end + shift for end in shape[0]], *shape[1:]]
    if "centre" in shape:
        return shape | {"centre": [shape["centre"][0] + shift, *shape["centre"][1:]]}
    return {key: _moved(part, shift) for key, part in shape.items()}
