"""True solutions for transients, from series, integrals and classical schemes.

Each takes x (m, space) and a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse, special
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

Array = np.ndarray
Truth = Callable[[Array, float], Array]
# A coefficient of heat transfer, which may be infinite, and u outside.
Wall = tuple[float, Callable[[float], float]]


@dataclass(frozen=True)
class Lines:
    """c u_t + flux(u)_x = (k u_x)_x + rate(u) in one dimension, by finite volumes and SciPy's BDF
    method.
    """

    ends: tuple[float, float]
    span: tuple[float, float]
    initial: Callable[[Array], Array]
    walls: tuple[Wall, Wall]
    conductivity: Callable[[Array], Array] = np.ones_like
    capacity: Callable[[Array], Array] = np.ones_like
    flux: Callable[[Array], Array] = np.zeros_like
    rate: Callable[[Array], Array] = np.zeros_like

    def solve(self, cells: int, tolerance: float = 1e-8) -> Truth:
        width = (self.ends[1] - self.ends[0]) / cells
        centres = self.ends[0] + width * (np.arange(cells) + 0.5)
        halves = width / 2 / self.conductivity(centres)
        capacity = self.capacity(centres)
        (left, outside_left), (right, outside_right) = self.walls
        resistances = (
            np.r_[1 / left if left else np.inf, halves]
            + np.r_[halves, 1 / right if right else np.inf]
        )

        def with_walls(t: float, u: Array) -> tuple[Array, Array]:
            conducted = -np.diff(np.r_[outside_left(t), u, outside_right(t)]) / resistances
            return conducted, np.r_[
                u[0] + conducted[0] * halves[0],
                u[1:] / 2 + u[:-1] / 2,
                u[-1] - conducted[-1] * halves[-1],
            ]

        def slope(t: float, u: Array) -> Array:
            conducted, at_faces = with_walls(t, u)
            return (self.rate(u) - np.diff(conducted + self.flux(at_faces)) / width) / capacity

        start = self.initial(centres)
        pattern = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (cells, cells))
        options = {
            "rtol": tolerance,
            "atol": tolerance,
            "jac_sparsity": pattern,
            "dense_output": True,
        }
        course = solve_ivp(slope, self.span, start, "BDF", **options).sol

        def truth(x: Array, t: float) -> Array:
            u = course(t)
            first, *_, last = with_walls(t, u)[1]
            return np.interp(
                x[:, 0], np.r_[self.ends[0], centres, self.ends[1]], np.r_[first, u, last]
            )

        return truth


def cole_hopf(x: Array, t: float, viscosity: float = 0.01 / np.pi) -> Array:
    """Return the solution of Burgers's equation from u = -sin πx."""
    z = np.linspace(-14, 14, 1401)
    y = x - np.sqrt(4 * viscosity * t) * z
    weights = special.softmax(-np.cos(np.pi * y) / (2 * np.pi * viscosity) - z * z, axis=1)
    return -(np.sin(np.pi * y) * weights).sum(1)


def quenched_slab(x: Array, t: float) -> Array:
    """Solve u_t = u_xx on [0, 1] from u = 1, with u = 0 at both ends, by images."""
    images = np.arange(12 + int(12 * np.sqrt(t)))[:, None]
    layers = special.erfc((images + x) / np.sqrt(4 * t)) + special.erfc(
        (images + 1 - x) / np.sqrt(4 * t)
    )
    return 1 - ((-1.0) ** images * layers).sum(0)


def quenched_disc(x: Array, t: float) -> Array:
    """Solve u_t = Δu on the unit disc from u = 1, with u = 0 on the rim, by Bessel functions."""
    roots = _bessel_roots()[: 10 + int(2 / np.sqrt(t))]
    return special.j0(np.outer(np.hypot(*x.T), roots)) @ (
        2 * np.exp(-t * roots**2) / roots / special.j1(roots)
    )


@cache
def _bessel_roots() -> Array:
    return special.jn_zeros(0, 2000)


def allen_cahn(x: Array, t: float, modes: int = 8192, step: float = 1e-3) -> Array:
    """Solve u_t = u_xx / 10⁴ + 5u - 5u³ on the ring [-1, 1] from x² cos πx, by Fourier modes and
    Strang's splitting.
    """
    steps = int(np.ceil(t / step))
    coarse, fine = (_split(modes, t, count) for count in (steps, 2 * steps))
    values = (4 * fine - coarse) / 3
    return CubicSpline(
        np.linspace(0, 2, modes + 1), np.append(values, values[0]), bc_type="periodic"
    )(x[:, 0] % 2)


def _split(modes: int, time: float, steps: int) -> Array:
    numbers = np.arange(modes // 2 + 1)
    step = time / steps
    of_square = [
        np.where(m, 4 * (-1.0) ** m / (np.pi * m.clip(1)) ** 2, 2 / 3)
        for m in (numbers + 1, abs(numbers - 1))
    ]
    spectrum = modes * sum(of_square) / 4
    decay = np.exp(-1e-4 * (np.pi * numbers) ** 2 * step / 2)
    for _ in range(steps):
        u = np.fft.irfft(decay * spectrum)
        spectrum = decay * np.fft.rfft(u / np.sqrt(u * u + (1 - u * u) * np.exp(-10 * step)))
    return np.fft.irfft(spectrum)
