"""The search for narrow data follows the operations of a torch callable, as it does those of a
formula.
"""

import numpy as np
import pytest
import torch

import oga_ray as oga
from oga_ray.api.problem import definition_of
from oga_ray.problem.formulas.bounded import bounds_of_callable

CENTRE = torch.tensor([0.3, 0.6], dtype=torch.float64)


def by_a_mask(t):
    values = torch.zeros_like(t)
    values[(t > 712.31) & (t < 712.32)] = 100
    return values


PULSES = {
    "a product": lambda t: 100 * ((t > 712.31) & (t < 712.32)),
    "where": lambda t: torch.where((t - 712.315).abs() < 0.005, 100.0, 0.0),
    "a mask": by_a_mask,
    "a Gaussian": lambda t: torch.exp(-(((t - 712.3) / 1e-3) ** 2)) / 1e-3 / np.pi**0.5,
}


def charged_by(pulse):
    return oga.Problem(time=[0, 1000], initial=0, residual=lambda t, u_t: u_t - pulse(t))


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_of_unit_area_counts(name):
    np.testing.assert_allclose(
        oga.solve(charged_by(PULSES[name])).network([[700], [900]]), [0, 1], atol=1e-4
    )


def test_a_narrow_source_gives_the_greens_function():
    problem = oga.Problem(
        [0, 1],
        dim=2,
        source=lambda x: torch.exp(-(x - CENTRE).square().sum(1) / 4e-8) / 4e-8 / np.pi,
        boundary={"default": "dirichlet"},
    )
    k = np.pi * np.arange(1, 80)
    green = np.sum(
        2
        * np.sin(0.6 * k)
        * np.sin(0.5 * k)
        * np.sinh(0.3 * k)
        * np.sinh(0.5 * k)
        / (k * np.sinh(k))
    )
    assert oga.solve(problem, tolerance=1e-2).network([[0.5, 0.5]]) == pytest.approx(
        green, rel=1e-2
    )


def test_pulses_that_no_sample_hits_have_their_own_ids():
    ends = [(712.311, 712.3111), (712.311, 712.3112), (812.311, 812.3111), (712.311, 712.3111)]
    ids = [
        definition_of(charged_by(lambda t, a=a, b=b: 1.0 * ((t > a) & (t < b)))).id for a, b in ends
    ]
    assert (len(set(ids)), ids[0]) == (3, ids[-1])


def in_place(x):
    x -= CENTRE
    x *= 2
    return x.abs_().sum(dim=1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1 - 2 / (3 + x[:, 0]) + 2 ** x[:, 1] - x[:, 0] ** 3,
        lambda x: (x - CENTRE).norm(dim=1) + torch.linalg.norm(x, dim=1, ord=1),
        lambda x: torch.sin(5 * x @ CENTRE) * x.prod(1) - (x @ torch.diag(-CENTRE)).amax(1),
        lambda x: (
            torch.sigmoid(x.T[0]).clamp(min=0.6)
            + torch.relu(0.5 - x[:, 1])
            + torch.maximum(*x.unbind(1))
        ),
        lambda x: (
            (~(x > 0.5).all(1) | (x[:, 0] <= 0.2)).double() - (x < 0.4).any(dim=1).to(x.dtype)
        ),
        lambda x: torch.stack([x[:, 1].sqrt(), -x[:, 0].tanh()], dim=-1).mean(-1, keepdim=True),
        in_place,
    ],
)
def test_the_bounds_hold_and_close_in_on_a_point(function):
    random = np.random.default_rng(0)
    lower = random.random((300, 2))
    upper = lower + random.random((300, 2)) * (1 - lower)
    low, high = bounds_of_callable(function, (lower, upper), ())
    for _ in range(20):
        values = (
            function(torch.tensor(lower + random.random((300, 2)) * (upper - lower)))
            .numpy()
            .ravel()
        )
        assert (low - 1e-12 <= values).all() and (values <= high + 1e-12).all()
    at_points = function(torch.tensor(lower)).numpy().ravel()
    np.testing.assert_allclose(
        bounds_of_callable(function, (lower, lower), ()), [at_points] * 2, atol=1e-12
    )


@pytest.mark.parametrize(
    "function",
    [lambda x: np.sin(x.numpy()[:, 0]), lambda x: x[:, 0].lgamma(), lambda x: (9 * x[:, 0]).long()],
)
def test_what_cannot_be_followed_has_no_bounds(function):
    assert bounds_of_callable(function, (np.full((3, 2), 0.1), np.ones((3, 2))), ()) is None
