"""Selection by gain, against least squares that are solved anew for each choice."""

import numpy as np
import pytest

from oga_ray.numerics.least_squares.pivoting import Pivoting

RANDOM = np.random.default_rng(0)
VECTORS = RANDOM.standard_normal((8, 30))
RESIDUALS = RANDOM.standard_normal((2, 30))


def pivoting_of(vectors):
    gram = vectors @ vectors.T
    return Pivoting(gram, gram.diagonal(), vectors @ RESIDUALS.T, most=4)


def squared_misfit(taken):
    return np.linalg.lstsq(VECTORS[taken].T, RESIDUALS.T)[1].sum()


def test_a_gain_is_the_fall_in_the_squared_misfit_of_all_residuals():
    pivoting = pivoting_of(VECTORS)
    for pivot in (5, 2, 7):
        pivoting.take(pivot)

    gains = pivoting.gains(1e-10)
    for other in (0, 1, 3, 4, 6):
        fall = squared_misfit([5, 2, 7]) - squared_misfit([5, 2, 7, other])
        assert gains[other] == pytest.approx(fall)


def test_a_vector_in_the_span_has_no_gain():
    pivoting = pivoting_of(np.vstack([VECTORS, VECTORS[0] - 2 * VECTORS[1]]))
    pivoting.take(0)
    pivoting.take(1)

    assert np.flatnonzero(np.isnan(pivoting.gains(1e-10))).tolist() == [0, 1, 8]
