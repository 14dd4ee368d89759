"""True solutions for systems, from closed forms and classical schemes.

Each gives values (m, unknowns).
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy import special
from scipy.integrate import solve_ivp

from benchmarks.references import Array, Truth

Pair = tuple[Array, Array]  # The factors of a tensor basis along x and y, at the nodes.


def integrated(slope: Callable[..., Sequence[float]], end: float, start: Sequence[float]) -> Truth:
    """Integrate an ODE by Radau's method."""
    course = solve_ivp(
        lambda t, y: slope(*y), (0, end), start, "Radau", rtol=1e-11, atol=1e-16, dense_output=True
    ).sol
    return lambda x, t: np.tile(course(t), (len(x), 1))


def kovasznay(x: Array, t: float, reynolds: float = 40) -> Array:
    rate = reynolds / 2 - np.hypot(reynolds / 2, 2 * np.pi)
    decay = np.exp(rate * x[:, 0])
    phase = 2 * np.pi * x[:, 1]
    return np.c_[
        1 - decay * np.cos(phase), rate / (2 * np.pi) * decay * np.sin(phase), (1 - decay**2) / 2
    ]


def breather(x: Array, t: float) -> Array:
    """Return Satsuma and Yajima's solution of i h_t + h_xx / 2 + |h|² h = 0 from 2 sech x."""
    top = 4 * np.exp(0.5j * t) * (np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x))
    h = top / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t))
    return np.c_[h.real, h.imag]


def kirsch(x: Array, radius: float, stress: float, shear_modulus: float, poisson: float) -> Array:
    """Return the displacements around a hole in a thin plate that is pulled along x."""
    r = np.hypot(*x.T) / radius
    angle = np.arctan2(x[:, 1], x[:, 0])
    kappa = (3 - poisson) / (1 + poisson)
    u = (r * (kappa + 1) + 2 * (1 + kappa) / r) * np.cos(angle) + 2 * (1 / r - r**-3) * np.cos(
        3 * angle
    )
    v = (r * (kappa - 3) + 2 * (1 - kappa) / r) * np.sin(angle) + 2 * (1 / r - r**-3) * np.sin(
        3 * angle
    )
    return stress * radius / (8 * shear_modulus) * np.c_[u, v]


def call_price(x: Array, left: float, strike: float, rate: float, volatility: float) -> Array:
    """Return Black and Scholes's price, with so much time `left`."""
    spread = volatility * np.sqrt(left)
    d = (np.log(x[:, 0] / strike) + rate * left) / spread + spread / 2
    return x[:, 0] * special.ndtr(d) - strike * np.exp(-rate * left) * special.ndtr(d - spread)


def korteweg_de_vries(dispersion: float, modes: int = 384) -> Truth:
    """Solve u_t + u u_x + dispersion u_xxx = 0 on the ring [-1, 1] from cos πx, by Fourier modes
    with an integrating factor.
    """
    numbers = np.pi * np.arange(modes // 2 + 1)
    rates = 1j * dispersion * numbers**3

    def slope(t: float, turned: Array) -> Array:
        u = np.fft.irfft(np.exp(rates * t) * turned, norm="forward")
        return -0.5j * numbers * np.exp(-rates * t) * np.fft.rfft(u * u, norm="forward")

    start = 0.5 * (np.arange(len(numbers)) == 1) + 0j
    course = solve_ivp(
        slope, (0, 1), start, "DOP853", rtol=1e-10, atol=1e-12, dense_output=True
    ).sol
    return lambda x, t: 2 * (np.exp(1j * x * numbers + rates * t) @ course(t)).real


def _corner_flows(x: Array, y: Array) -> Array:
    """Return u, v and p over the viscosity for the stream functions ±2r²θ, which are what is
    singular in Stokes flow here.
    """
    total = 0 * np.array([x + y] * 3)
    for along, sign in ((x, 1), (1 - x, -1)):
        r = np.sqrt(along**2 + (1 - y) ** 2) + 1e-100
        angle = 2 * np.arctan((1 - y) / (r + along))
        total += [
            4 * (1 - y) * angle + 2 * along,
            sign * (4 * along * angle - 2 * (1 - y)),
            8 * sign * np.log(r),
        ]
    return total


def _lifting(x: Array, y: Array) -> Array:
    """Return the corner flows, and a Coons patch that gives their velocity the cavity's boundary
    values.
    """

    def gap(a: Array | int, b: Array | int) -> Array:
        a = a + 0 * (x + y)
        b = b + 0 * (x + y)
        return np.array([4 * a * (1 - a) * b, 0 * a]) - _corner_flows(a, b)[:2]

    total = _corner_flows(x, y)
    for end, (of_x, of_y) in enumerate(((1 - x, 1 - y), (x, y))):
        total[:2] += of_y * gap(x, end) + of_x * (
            gap(end, y) - (1 - y) * gap(end, 0) - y * gap(end, 1)
        )
    return total


def cavity(degree: int = 32, viscosity: float = 0.01) -> Truth:
    """Solve for the flow in the unit square under a lid that moves with 4x(1 - x), with a pressure
    of mean 0.

    Galerkin's method for all but the corner flows, with polynomials of this degree, and two less
    for the pressure.
    """
    s, shares = legendre.leggauss(6 * degree)
    line = shares / 2
    count = degree - 1
    grid = np.meshgrid((1 + s) / 2, (1 + s) / 2, indexing="ij")
    bubbles = np.eye(degree + 1, count) - np.eye(degree + 1, count, -2)
    plain = legendre.legvander(s, degree - 2)
    values, slopes = (legendre.legval(s, legendre.legder(bubbles, order, 2)).T for order in (0, 1))
    basis = (values, values)
    by = [(slopes, values), (values, slopes)]
    of_p = (plain, plain)
    # Complex steps give the derivatives.
    lid = _lifting(*grid)
    step = 1e-30j
    lid_slopes = [
        _lifting(grid[0] + a, grid[1] + b).imag / step.imag for a, b in ((step, 0), (0, step))
    ]

    def form(test: Pair, trial: Pair, factor: Array | float = 1.0) -> Array:
        first, second = (
            (a[:, :, None] * b[:, None]).reshape(len(s), -1) for a, b in zip(test, trial)
        )
        product = first.T @ (np.outer(line, line) * factor) @ second
        return product.reshape((count,) * 4).swapaxes(1, 2).reshape(count**2, -1)

    def load(test: Pair, function: Array) -> Array:
        return (test[0].T @ (np.outer(line, line) * function) @ test[1]).ravel()

    state = np.zeros((3, count, count))
    stiffness = viscosity * sum(form(each, each) for each in by)
    divergence = [-form(of_p, each) for each in by]
    mass = form(of_p, of_p)
    for _ in range(6):  # Newton's method.
        velocity = [values @ own @ values.T + lid[i] for i, own in enumerate(state[:2])]
        gradient = [
            [a @ state[i] @ b.T + own[i] for (a, b), own in zip(by, lid_slopes)] for i in (0, 1)
        ]
        residual = [
            load(basis, velocity[0] * own[0] + velocity[1] * own[1])
            + viscosity * (load(by[0], own[0]) + load(by[1], own[1]) - load(by[i], lid[2]))
            + divergence[i].T @ state[2].ravel()
            for i, own in enumerate(gradient)
        ] + [-load(of_p, gradient[0][0] + gradient[1][1])]
        moved = stiffness + form(basis, by[0], velocity[0]) + form(basis, by[1], velocity[1])
        rows = [
            [
                *(form(basis, basis, gradient[i][j]) + moved * (i == j) for j in (0, 1)),
                divergence[i].T,
            ]
            for i in (0, 1)
        ]
        # A little compressibility fixes the level of p.
        jacobian = np.block([*rows, [*divergence, -1e-7 * mass]])
        state -= np.linalg.solve(jacobian, np.concatenate(residual)).reshape(state.shape)
    state[2, 0, 0] -= load(of_p, plain @ state[2] @ plain.T + viscosity * lid[2])[0]

    def truth(x: Array, t: float) -> Array:
        parts = [
            legendre.legval2d(2 * x[:, 0] - 1, 2 * x[:, 1] - 1, c)
            for c in (*(bubbles @ state[:2] @ bubbles.T), state[2])
        ]
        return np.transpose(parts) + _lifting(*x.T).T * [1, 1, viscosity]

    return truth
