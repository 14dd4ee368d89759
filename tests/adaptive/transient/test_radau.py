"""The tableau against what Radau IIA is known to be."""

import numpy as np
import pytest

from oga_ray.adaptive.transient.steps import radau


def test_the_quadrature_is_exact_up_to_its_degree_and_no_further():
    errors = [
        radau.WEIGHTS @ radau.NODES**degree - 1 / (degree + 1) for degree in range(2 * radau.STAGES)
    ]
    assert np.abs(errors[:-1]).max() < 1e-14 < abs(errors[-1])


def test_a_polynomial_has_its_own_derivatives_at_the_nodes():
    t = 2 * radau.NODES[:, None]
    found = radau.derivatives(np.array([[1.0], [3.0]]), t**6 + 3 * t, 2.0)
    np.testing.assert_allclose(found, [t**6 + 3 * t + 1, 6 * t**5 + 3, 30 * t**4], atol=1e-9)


@pytest.mark.parametrize("rate", [-1.0, 2j, -1e8])
def test_the_decoupled_stages_give_the_exponential(rate):
    """They solve u' = rate u from 1, whose changes satisfy (D - rate) changes = rate."""
    changes = np.linalg.solve(
        radau.DIFFERENTIATION - rate * np.eye(radau.STAGES), np.full(radau.STAGES, rate)
    )
    assert 1 + changes[-1] == pytest.approx(np.exp(rate), abs=1e-7)
    if np.isreal(rate):
        modes = radau.TO_MODES @ np.full(radau.STAGES, rate) / (radau.EIGENVALUES - rate)
        np.testing.assert_allclose((radau.FROM_MODES @ modes).real, changes, atol=1e-11)
