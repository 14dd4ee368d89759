"""Wrong answers that a small `estimated_error` could hide."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import oga_ray as oga
from tests.support import dirichlet, quiet_solve, true_error


def cooled_slab(x, t):
    """From 1 to 0, with unit width and diffusivity."""
    k = math.pi * torch.arange(1, 400, 2, dtype=torch.float64)[:, None]
    return (4 / k * (k * x).sin() * (-(k**2) * t).exp()).sum(0)


@pytest.mark.slow
def test_a_quench_in_kelvin():
    bar = oga.Problem(
        [[0, 0.04], [0, 0.02]],
        time=[0, 30],
        initial=360,
        diffusion=5e-5,
        boundary={"default": dirichlet(300)},
    )
    result = quiet_solve(bar, 64)
    x = torch.rand(4000, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    u = 300 + 60 * cooled_slab(x[:, 0], x[:, 2] * 0.9375) * cooled_slab(x[:, 1], x[:, 2] * 3.75)
    error = (result.network(x * torch.tensor([0.04, 0.02, 30])) - u).norm()
    assert error / u.norm() < 0.03
    assert 0.1 < error / (u - u.mean()).norm() < 3 * result.centred_error
    assert "of the solution's variation" in result.warnings[-1]


def test_a_table_of_noise_around_room_temperature():
    random = np.random.default_rng(0)
    result = quiet_solve(
        oga.Problem.from_samples(random.random((600, 2)), random.normal(293, 4, 600)), 32
    )
    assert result.estimated_error < 0.03
    assert result.centred_error > 0.95
    assert any("of their variation" in warning for warning in result.warnings)


def test_a_fits_centred_error_is_its_error_over_the_standard_deviation():
    result = oga.solve(oga.Problem([[0, 1]], target="5 + sin(2*pi*x)"), 24)
    assert result.centred_error == pytest.approx(
        result.history.l2_error.iloc[-1] * 2**0.5, rel=1e-6
    )
    assert result.history.centred_error.iloc[-1] == result.centred_error


@pytest.mark.parametrize("preset", [None, "accurate"])
def test_a_constant_solution_raises_no_alarm(preset):
    problem = oga.Problem([[0, 1], [0, 1]], boundary={"default": dirichlet(300)})
    result = oga.solve(problem, 64, preset=preset)
    assert (
        true_error(result, problem, lambda x, y: 300 + 0 * x)
        < 3 * result.centred_error + 1e-14
        < 1e-4
    )


def test_exact_does_not_turn_the_warning_off():
    problem = oga.Problem([[0, 1]], exact="sin(40*x)", boundary={"default": "dirichlet"})
    with pytest.warns(oga.AccuracyWarning, match="the estimated error is"):
        oga.solve(problem, 4)


def flame_front(x, t):
    """Kuramoto-Sivashinsky on a ring of length 22, by Fourier's method."""
    k = math.tau / 22 * np.arange(33)
    grid = np.arange(64) * math.tau / 64

    def rate(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    u = solve_ivp(
        rate, (0, 14), np.cos(grid) * (1 + np.sin(grid)), "BDF", dense_output=True, rtol=1e-7
    ).sol(t.numpy())
    modes = np.fft.rfft(u, axis=0) * np.exp(1j * np.outer(k, x.numpy())) / 64
    return 2 * modes.real.sum(0) - modes[0].real


@pytest.mark.exhaustive
def test_a_flame_front_is_right_or_warns():
    problem = oga.Problem(
        [[0, 22]],
        time=[0, 14],
        initial="cos(2*pi*x/22)*(1 + sin(2*pi*x/22))",
        residual="u_t + u*u_x + u_xx + u_xxxx",
        boundary={"default": "periodic"},
    )
    result = quiet_solve(problem, 256, preset="accurate")
    assert result.warnings or true_error(result, problem, flame_front) < 0.05


def test_the_estimate_carries_errors_through_growth():
    """A mean of 1e-8 outgrows the decaying wave.

    The network that ignores it has a tiny residual.
    """
    terms = {
        "initial": "cos(pi*x) + 1e-8",
        "residual": "u_t - 0.11*u_xx - u",
        "boundary": {"default": "neumann"},
    }
    problem = oga.Problem([[0, 1]], time=[0, 20], **terms)
    result = quiet_solve(problem, 64)
    rate = 1 - 0.11 * math.pi**2
    error = true_error(
        result, problem, lambda x, t: (math.pi * x).cos() * (rate * t).exp() + 1e-8 * t.exp()
    )
    assert error / 3 < result.estimated_error < 3 * error
    assert any("grow in time" in warning for warning in result.warnings)


@pytest.mark.parametrize("neurons", [16, 64])
def test_a_small_seed_that_saturates_is_right_or_warns(neurons):
    problem = oga.Problem(
        [[0, 1]],
        time=[0, 14],
        initial=1e-4,
        residual="u_t - u_xx - u*(1 - u)",
        boundary={"default": "neumann"},
    )
    result = quiet_solve(problem, neurons)
    error = true_error(result, problem, lambda x, t: 1 / (1 + 9999 * (-t).exp()))
    assert result.warnings or error < 3 * result.estimated_error


@pytest.mark.parametrize("preset", [None, "accurate"])
def test_the_error_is_that_of_the_returned_network(preset):
    start = 1.7e9
    ends = {"x_min": dirichlet(1), "x_max": dirichlet(math.exp(-10))}
    problem = oga.Problem([[start, start + 1]], reaction="100*u", boundary=ends)
    result = quiet_solve(problem, 128, preset=preset)
    error = true_error(result, problem, lambda x: (-10 * (x - start)).exp())
    assert error / 3 < result.estimated_error < 3 * error
