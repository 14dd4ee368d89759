"""The line search and Levenberg-Marquardt, on problems whose answers are known."""

import numpy as np

from oga_ray.numerics.least_squares.damping import DampedStep, LevenbergMarquardt, backtrack


def test_a_line_search_saves_newtons_method_on_the_arctangent():
    x = 3.0  # Full steps diverge from beyond 1.39.
    lengths = []
    for _ in range(6):

        def attempt(length, x=x):
            moved = x - length * np.arctan(x) * (1 + x * x)
            return moved if abs(moved) <= abs(x) else None

        length, x = backtrack((1.0, 0.5, 0.25, 0.125), attempt)
        lengths.append(length)

    assert abs(x) < 1e-12
    assert lengths[:2] == [0.25, 1.0]


def test_a_line_search_that_finds_nothing_says_so():
    assert backtrack((1.0, 0.5), lambda length: None) == (0.0, None)


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def test_levenberg_marquardt_follows_rosenbrocks_valley():
    x = np.array([-1.2, 1.0])
    method = LevenbergMarquardt(damping=1e-3, trials=10)

    def attempt(damping):
        jacobian = np.array([[-20 * x[0], 10], [-1, 0]])
        normal = jacobian.T @ jacobian + damping * np.eye(2)
        moved = x - np.linalg.solve(normal, jacobian.T @ rosenbrock(x))
        if np.linalg.norm(rosenbrock(moved)) <= np.linalg.norm(rosenbrock(x)):
            return DampedStep(moved, 1 / 3)
        return DampedStep()

    for _ in range(40):
        x = method.step(attempt)

    np.testing.assert_allclose(x, [1, 1], atol=1e-10)


def test_levenberg_marquardt_gives_up_after_its_trials():
    method = LevenbergMarquardt(damping=1.0, trials=3)

    assert method.step(lambda damping: DampedStep()) is None
    assert method.damping == 64
