"""The Radau IIA collocation method, on a step from 0 to 1 (Hairer and Wanner, Solving ODEs II,
section IV.5).

On each step the solution is the polynomial through its start and its values at the nodes, which are
called stages. The equation holds at the nodes. The last one is the end of the step, so algebraic
constraints hold there too.
"""

import math

import numpy as np
from numpy.polynomial import legendre

# An even number, so that all eigenvalues of the differentiation matrix come in complex pairs.
STAGES = 6

NODES = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1])) + 1) / 2
NODES[-1] = 1.0


def legendre_values(places: np.ndarray, degree: int = STAGES) -> np.ndarray:
    """Return the Legendre polynomials of a step at these places in it, with a row
    for each place.
    """
    return legendre.legvander(2 * places - 1, degree)


def legendre_slopes(places: np.ndarray, order: int = 1) -> np.ndarray:
    """Return the derivatives of the Legendre polynomials of a step at these places in it, with a
    row for each place.
    """
    derivatives = legendre.legder(np.eye(STAGES + 1), order)
    return 2**order * legendre_values(places, STAGES - order) @ derivatives


# The Legendre coefficients of the polynomial through the start and the stages, and of that through
# the stages alone.
THROUGH_START = np.linalg.inv(legendre_values(np.append(0.0, NODES)))
THROUGH_STAGES = np.linalg.inv(legendre_values(NODES, STAGES - 1))

WEIGHTS = THROUGH_STAGES[0]  # The weights of the quadrature over a step.
# Extrapolates the stages to the start.
AT_START = (legendre_values(np.zeros(1), STAGES - 1) @ THROUGH_STAGES)[0]

# It takes the stages less the start to the derivatives at the nodes.
DIFFERENTIATION = (legendre_slopes(NODES) @ THROUGH_START)[:, 1:]

_values, _vectors = np.linalg.eig(DIFFERENTIATION)
_upper = np.flatnonzero(_values.imag > 0)
EIGENVALUES = _values[_upper]  # One of each pair.
TO_MODES = np.linalg.inv(_vectors)[_upper]
# The real part of its product counts both members of each pair.
FROM_MODES = 2 * _vectors[:, _upper]
# What a derivative in time makes of a change, over the step's length.
SHIFT = float(np.abs(EIGENVALUES).min())


def e_foldings_within(error: float) -> float:
    """Return the exponential growth that one step follows with this relative error.

    It would damp a far faster one.
    """
    # Of the Padé approximation.
    constant = 1 / (math.comb(2 * STAGES - 1, STAGES) * math.factorial(2 * STAGES))
    return (error / constant) ** (1 / (2 * STAGES))


def derivatives(start: np.ndarray, changes: np.ndarray, length: float) -> np.ndarray:
    """Return the values and the derivatives in time at the nodes, as an array (order + 1, stages,
    ...).

    `start` has a row for the value and, in an equation of second order, one for the rate. `changes`
    are the stages less the value at the start.
    """
    found = np.empty((len(start) + 1, *changes.shape))
    found[0] = start[0] + changes
    found[1] = DIFFERENTIATION @ changes / length
    if len(start) > 1:
        found[2] = DIFFERENTIATION @ (found[1] - start[1]) / length
    return found
