"""True solutions for systems, from closed forms and classical schemes. Each gives values (m, unknowns)."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse, special
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from benchmarks.references import Array, Truth


def integrated(slope: Callable[..., Sequence[float]], end: float, start: Sequence[float]) -> Truth:
    """An ODE by Radau's method."""
    course = solve_ivp(lambda t, y: slope(*y), (0, end), start, "Radau", rtol=1e-11, atol=1e-16, dense_output=True).sol
    return lambda x, t: np.tile(course(t), (len(x), 1))


def kovasznay(x: Array, t: float, reynolds: float = 40) -> Array:
    rate = reynolds / 2 - np.hypot(reynolds / 2, 2 * np.pi)
    decay, phase = np.exp(rate * x[:, 0]), 2 * np.pi * x[:, 1]
    return np.c_[1 - decay * np.cos(phase), rate / (2 * np.pi) * decay * np.sin(phase), (1 - decay**2) / 2]


def breather(x: Array, t: float) -> Array:
    """Satsuma and Yajima's solution of i h_t + h_xx / 2 + |h|² h = 0 from 2 sech x."""
    top = 4 * np.exp(0.5j * t) * (np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x))
    h = top / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t))
    return np.c_[h.real, h.imag]


def kirsch(x: Array, radius: float, stress: float, shear_modulus: float, poisson: float) -> Array:
    """The displacements around a hole in a thin plate that is pulled along x."""
    r, angle, kappa = np.hypot(*x.T) / radius, np.arctan2(x[:, 1], x[:, 0]), (3 - poisson) / (1 + poisson)
    u = (r * (kappa + 1) + 2 * (1 + kappa) / r) * np.cos(angle) + 2 * (1 / r - r**-3) * np.cos(3 * angle)
    v = (r * (kappa - 3) + 2 * (1 - kappa) / r) * np.sin(angle) + 2 * (1 / r - r**-3) * np.sin(3 * angle)
    return stress * radius / (8 * shear_modulus) * np.c_[u, v]


def call_price(x: Array, left: float, strike: float, rate: float, volatility: float) -> Array:
    """Black and Scholes's, with so much time `left`."""
    spread = volatility * np.sqrt(left)
    d = (np.log(x[:, 0] / strike) + rate * left) / spread + spread / 2
    return x[:, 0] * special.ndtr(d) - strike * np.exp(-rate * left) * special.ndtr(d - spread)


def korteweg_de_vries(dispersion: float, modes: int = 384) -> Truth:
    """u_t + u u_x + dispersion u_xxx = 0 on the ring [-1, 1] from cos πx: Fourier modes, with an integrating factor."""
    numbers = np.pi * np.arange(modes // 2 + 1)
    rates = 1j * dispersion * numbers**3

    def slope(t: float, turned: Array) -> Array:
        u = np.fft.irfft(np.exp(rates * t) * turned, norm="forward")
        return -0.5j * numbers * np.exp(-rates * t) * np.fft.rfft(u * u, norm="forward")

    start = 0.5 * (np.arange(len(numbers)) == 1) + 0j
    course = solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-10, atol=1e-12, dense_output=True).sol
    return lambda x, t: 2 * (np.exp(1j * x * numbers + rates * t) @ course(t)).real


def cavity(levels: int = 10, degree: int = 5, viscosity: float = 0.01) -> Truth:
    """Flow in the unit square under a lid that moves with 4x(1 - x), and a pressure of mean 0.

    Taylor-Hood splines, of this degree for the pressure, on a mesh that is halved so many times towards the sides.
    """
    half = np.r_[0, 2.0 ** np.arange(-levels - 4, -4), np.arange(1, 9) / 16]
    edges = np.r_[half, 1 - half[-2::-1]]
    nodes, shares = np.polynomial.legendre.leggauss(degree + 3)
    points = (edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel()
    line = np.outer(np.diff(edges), shares / 2).ravel()

    def splines(order: int, repeats: int) -> BSpline:
        knots = np.r_[[0.0] * (order + 1), edges[1:-1].repeat(repeats), [1.0] * (order + 1)]
        return BSpline(knots, np.eye(len(knots) - order - 1), order)

    of_u, of_p = splines(degree + 1, 2), splines(degree, 1)
    values, slopes, of_pressure = (sparse.csr_array(each) for each in (of_u(points), of_u(points, 1), of_p(points)))
    pairs = (values, values), (slopes, values), (values, slopes), (of_pressure, of_pressure)
    basis, by_x, by_y, pressure = (sparse.kron(*pair, format="csr") for pair in pairs)
    weights, count = np.outer(line, line).ravel(), values.shape[1]

    def form(test: sparse.csr_array, trial: sparse.csr_array, factor: Array | float = 1.0) -> sparse.csr_array:
        return test.T @ (sparse.diags_array(weights * factor) @ trial)

    stiffness, divergence = form(by_x, by_x) + form(by_y, by_y), [-form(pressure, by_x), -form(pressure, by_y)]
    velocity, is_inner = np.zeros((2, count, count)), np.pad(np.ones((count - 2,) * 2, bool), 1).ravel()
    velocity[0, :, -1] = np.linalg.lstsq(of_u(points), 4 * points * (1 - points))[0]
    state = np.r_[velocity.ravel(), np.zeros(pressure.shape[1])]
    is_free = np.r_[is_inner, is_inner, np.ones(pressure.shape[1], bool)]
    for step in range(6):  # Stokes flow, and then Newton's method.
        parts = state[: 2 * count**2].reshape(2, -1) * bool(step)
        moved = viscosity * stiffness + form(basis, by_x, basis @ parts[0]) + form(basis, by_y, basis @ parts[1])
        oseen = sparse.block_array(
            [[moved, None, divergence[0].T], [None, moved, divergence[1].T], [*divergence, None]]
        )
        turned = sparse.block_array([[form(basis, basis, by @ part) for by in (by_x, by_y)] for part in parts])
        # A little compressibility in the Jacobian alone spares the factorisation its pivoting.
        jacobian = (oseen + sparse.block_diag([turned, -1e-6 * form(pressure, pressure)])).tocsr()
        factors = splu(jacobian[is_free][:, is_free].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        state[is_free] -= factors.solve((oseen @ state)[is_free])
    u, v, p = np.split(state, [count**2, 2 * count**2])
    fields = (of_u, u), (of_u, v), (of_p, p - weights @ (pressure @ p))
    return lambda x, t: np.transpose(
        [((own(x[:, 0]) @ c.reshape(len(own.c), -1)) * own(x[:, 1])).sum(1) for own, c in fields]
    )
