"""Problems of modes, with their published or derived eigenvalues."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

import oga_ray as oga


class Case(NamedTuple):
    """A problem's keywords, its true eigenvalues, and the relative accuracy of those."""

    keywords: dict[str, Any]
    truth: Sequence[float]
    digits: float = 1e-13

    def problem(self) -> oga.Problem:
        usual: dict[str, Any] = {"modes": {"eigenvalue": "lam", "count": len(self.truth)}}
        return oga.Problem(**usual | self.keywords)


def drum(domain: Any, truth: Sequence[float], digits: float = 1e-13) -> Case:
    """Return a membrane that is held along its whole edge."""
    keywords = {
        "domain": domain,
        "residual": "laplace(u) + lam*u",
        "boundary": {"default": "dirichlet"},
    }
    return Case(keywords, truth, digits)


L_SHAPE = {"polygon": [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]}
ALIKE = (2.537944000, 3.655509714, 5.175559356, 6.537557444, 7.248077863, 9.209294998)


def l_shape() -> Case:
    truth = [9.639723844, 15.197251926, 2 * np.pi**2, 29.521481114, 31.912635957]
    truth += [41.474509890, 44.948487781, 5 * np.pi**2, 5 * np.pi**2]
    return drum(L_SHAPE, truth, 1e-10)


def first_drum() -> Case:
    corners = [[-1, -1], [1, -1], [1, -3], [3, -1], [3, 1], [-1, 1], [-1, 3], [-3, 1]]
    return drum({"polygon": corners}, ALIKE, 1e-9)


def second_drum() -> Case:
    corners = [[1, 1], [-1, 1], [-1, 3], [-3, 3], [-3, 1], [1, -3], [1, -1], [3, -1]]
    return drum({"polygon": corners}, ALIKE, 1e-9)


def clamped_plate() -> Case:
    keywords = {
        "domain": [[0, 1], [0, 1]],
        "residual": "laplace(laplace(u)) - lam*u",
        "boundary": {"default": "clamped"},
    }
    return Case(keywords, [1294.93398, 5386.65658, 5386.65658, 11710.8112], 1e-8)


def plane_stress(domain: Any, boundary: dict[str, Any], **parameters: float) -> dict[str, Any]:
    """Return the keywords of a sheet that vibrates in its plane. Its other edges are free."""
    return {
        "domain": domain,
        "unknowns": ["u", "v"],
        "parameters": parameters,
        "definitions": {
            "sxx": "E/(1 - nu^2)*(u_x + nu*v_y)",
            "syy": "E/(1 - nu^2)*(v_y + nu*u_x)",
            "sxy": "E/(2*(1 + nu))*(u_y + v_x)",
        },
        "residual": ["div([sxx, sxy]) + lam*rho*u", "div([sxy, syy]) + lam*rho*v"],
        "boundary": {"default": {"residual": ["sxx*n_x + sxy*n_y", "sxy*n_x + syy*n_y"]}}
        | boundary,
    }


def fv32() -> Case:
    """Return NAFEMS FV32, a tapered membrane. Its eigenvalues are squares of angular
    frequencies.
    """
    domain = {"polygon": [[0, -2.5], [10, -0.5], [10, 0.5], [0, 2.5]]}
    keywords = plane_stress(domain, {"x_min": "dirichlet"}, E=200e9, nu=0.3, rho=8000)
    hertz = np.array([44.623, 130.03, 162.70, 246.05, 379.90, 391.44])
    return Case(keywords, np.square(2 * np.pi * hertz).tolist(), 1e-3)


def column(top: str) -> Case:
    """Return the first buckling load of Euler's column, by the supports at its foot and its top."""
    free = {"residual": ["u_xx", "u_xxx + lam*u_x"]}
    root = optimize.brentq(lambda k: np.tan(k) - k, 4.4, 4.6, xtol=1e-15)
    foot, head, number = {
        "pinned": ("simply-supported", "simply-supported", np.pi),
        "clamped": ("clamped", "clamped", 2 * np.pi),
        "propped": ("clamped", "simply-supported", root),
        "free": ("clamped", free, np.pi / 2),
    }[top]
    keywords = {
        "domain": [[0, 1]],
        "residual": "u_xxxx + lam*u_xx",
        "boundary": {"x_min": foot, "x_max": head},
    }
    return Case(keywords, [number**2])


def oscillators(dim: int, count: int) -> Case:
    """Return the lowest levels of a chain of coupled oscillators."""
    couplings = " - ".join(f"x{axis}*x{axis + 1}" for axis in range(1, dim))
    keywords = {
        "domain": [[-8, 8]] * dim,
        "residual": f"-laplace(u) + (sum(xi^2) - {couplings})*u - lam*u",
        "boundary": {"default": "dirichlet"},
    }
    frequencies = np.sqrt(1 - np.cos(np.arange(1, dim + 1) * np.pi / (dim + 1)))
    levels = [
        frequencies.sum() + 2 * sum(quanta)
        for total in range(count)
        for quanta in itertools.combinations_with_replacement(frequencies, total)
    ]
    return Case(keywords, sorted(levels)[:count])


def quartic_wells(dim: int) -> Case:
    """Return the two lowest levels of uncoupled quartic oscillators, which no Gaussian holds."""
    keywords = {
        "domain": [[-4, 4]] * dim,
        "residual": "-laplace(u) + sum(xi^4)*u - lam*u",
        "boundary": {"default": "dirichlet"},
    }
    lowest = 1.0603620904841829
    second = 3.7996730298013941
    return Case(keywords, [dim * lowest, *[(dim - 1) * lowest + second] * dim])


def rectangle(ratio: float, count: int = 10) -> Case:
    numbers = np.square(np.pi * np.arange(1, count + 1))
    return drum(
        [[0, ratio], [0, 1]],
        np.sort(np.add.outer(numbers / ratio**2, numbers).ravel())[:count].tolist(),
    )


def disc(radius: float, count: int = 10) -> Case:
    zeros = np.concatenate([special.jn_zeros(abs(order), count) for order in range(-count, count)])
    domain = {"ball": {"centre": [0, 0], "radius": radius}}
    return drum(domain, np.square(np.sort(zeros)[:count] / radius).tolist())


def annulus(inner: float, count: int = 10) -> Case:
    """Return a ring whose outer radius is 1."""

    def cross(order: int, k: Any) -> Any:
        return special.jv(order, k) * special.yv(order, k * inner) - special.yv(
            order, k
        ) * special.jv(order, k * inner)

    grid = np.linspace(1, 4 * np.pi / (1 - inner) + count, 2000)
    zeros = []
    for order in range(-count, count):
        function = partial(cross, abs(order))
        for index in np.flatnonzero(np.diff(np.sign(function(grid)))):
            zeros.append(optimize.brentq(function, grid[index], grid[index + 1], xtol=1e-14))
    hole = {"ball": {"centre": [0, 0], "radius": inner}}
    domain = {"ball": {"centre": [0, 0], "radius": 1}, "without": {"hole": hole}}
    return drum(domain, np.square(np.sort(zeros)[:count]).tolist())
