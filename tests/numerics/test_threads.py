"""An id names a result, on any number of threads."""

import threading

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import oga_ray as oga
from oga_ray.numerics import team
from tests.support import ROOT, on_threads, quiet_solve


def example(name):
    return lambda: oga.load_problem(ROOT / "examples" / f"{name}.toml")


def builtin(name, dim):
    return lambda: oga.load_problem(name, dim)


def table():
    x = np.random.default_rng(0).random((600, 3))
    return oga.Problem.from_samples(x, np.sin(3 * x.prod(1)))


# Each has matrices that are large enough to be shared.
RUNS = {
    "a fit on a grid": (builtin("sines", 3), {"neurons": 64, "activation": "relu1"}),
    "a grid of candidates": (
        builtin("sines", 2),
        {"neurons": 64, "dictionary": "grid", "dict_size": 4096},
    ),
    "a fit on Sobol points": (builtin("gaussian", 6), {"neurons": 48, "activation": "relu4"}),
    "Newton's method": (
        builtin("poisson-boltzmann", 2),
        {"neurons": 24, "quadrature": "gauss:130x3"},
    ),
    "gain, nonlinear": (builtin("poisson-boltzmann", 2), {"neurons": 64, "selection": "gain"}),
    "convection": (builtin("convection", 2), {"neurons": 48, "activation": "tanh"}),
    "gain and polish": (
        builtin("neumann-cosines", 2),
        {"neurons": 32, "selection": "gain", "polish": 4},
    ),
    "the residual form": (builtin("neumann-gaussian", 4), {"neurons": 200, "form": "residual"}),
    "accurate": (
        builtin("neumann-gaussian", 5),
        {"neurons": 96, "preset": "accurate", "polish": 5},
    ),
    "accurate, nonlinear": (
        builtin("poisson-boltzmann", 2),
        {"neurons": 64, "preset": "accurate", "polish": 5},
    ),
    "accurate on a table": (table, {"neurons": 24, "preset": "accurate", "polish": 8}),
    "auto": (builtin("gabor", 2), {"tolerance": 1e-3}),
    "auto, polished": (builtin("sines", 3), {"tolerance": 1e-3}),
    "auto in time": (example("string"), {"tolerance": 1e-2}),
    "auto on a system": (
        example("plate_with_hole"),
        {"tolerance": 1e-2, "neurons": 200, "preset": "auto"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "settings"), RUNS.values(), ids=RUNS)
def test_one_two_and_four_threads_give_the_same_bits(problem, settings):
    results = []
    for count in (1, 2, 4):
        with on_threads(count), threadpool_limits(count, "blas"):
            results.append(quiet_solve(problem(), **settings))
    first, *others = results
    for other in others:
        torch.testing.assert_close(
            other.network.state_dict(), first.network.state_dict(), rtol=0, atol=0
        )
        assert other.history.drop(columns="seconds").equals(first.history.drop(columns="seconds"))


def test_a_solve_leaves_the_users_threads_as_they_were_even_if_it_fails():
    def target(x):
        seen.add(threading.current_thread())
        if is_broken:
            raise KeyboardInterrupt
        return x.sum(1).sin()

    seen = set()
    is_broken = False
    with on_threads(3), threadpool_limits(2, "blas"):
        before = threadpool_info()
        problem = oga.Problem([[0, 1]] * 2, target=target)
        quiet_solve(problem, 2, quadrature="gauss:200x3")
        is_broken = True
        with pytest.raises(KeyboardInterrupt):
            quiet_solve(problem, 2)
        assert (torch.get_num_threads(), threadpool_info()) == (3, before)
    assert seen == {threading.current_thread()}


def test_work_is_shared_keeps_its_order_and_raises_its_first_error():
    def work(item):
        if item < 2:
            both.wait()  # Only two threads get past it.
        if item in failing:
            raise ValueError(item)
        return item, torch.get_num_threads(), team.side_by_side(abs, [-item, item])

    both = threading.Barrier(2, timeout=60)
    failing = ()
    with on_threads(2):
        assert team.side_by_side(work, range(9)) == [(item, 1, [item, item]) for item in range(9)]
        failing = 1, 2, 7
        with pytest.raises(ValueError, match="1"):
            team.side_by_side(work, range(9))
