"""Whether a solution is singular at the corners and holes of its domain, from a short run of the residual form.

The data do not tell: it depends on whether they happen to fit. But on a smooth solution the residual of a network of
sines falls faster than any power of its size, and at a singularity about as its inverse.
"""

from functools import lru_cache

import torch

from oga_ray.errors import CombinationError
from oga_ray.features.corners import singular_corners
from oga_ray.forms.residual import ResidualForm
from oga_ray.forms.rules import MAX_GAUSS_DIM
from oga_ray.problems.problem import Definition
from oga_ray.settings import Settings
from oga_ray.solver.checks import check_run
from oga_ray.solver.factoring import one_thread
from oga_ray.solver.least_squares import misfit_of
from oga_ray.solver.run import Run
from oga_ray.solver.stops import Stop
from oga_ray.solver.workspace import Workspace

# About a second. A run's own seed and size play no part, so that all runs of a sweep get the same form.
TRIAL = Settings(256, activation="sin", dictionary="adaptive", selection="gain", form="residual")
SMOOTH_GAIN = 20  # Over the last two doublings. Corners and holes give 2 to 12, and smooth solutions 35 or more.
RESOLVED = 1e-9  # Of the first neuron's residual. Below, rounding slows a smooth solution too.


@lru_cache(maxsize=16)
def is_singular(problem: Definition) -> bool:
    """Beyond three dimensions of space, every corner and hole that may be singular is taken to be."""
    if problem.equation is None or not (problem.domain.holes or singular_corners(problem)):
        return False
    return problem.domain.space > MAX_GAUSS_DIM or not _converges_quickly(problem)


def _converges_quickly(problem: Definition) -> bool:
    try:
        check_run(problem, TRIAL)
    except CombinationError:
        return False
    with one_thread():  # The outcome is part of a run's id.
        run = Run(Workspace(problem, torch.device("cpu")), TRIAL)
        while not run.stop:
            run.step()
        networks = [checkpoint.network for checkpoint in run.monitor.checkpoints]
        quarter = next(each for each in networks if 4 * len(each) >= len(networks[-1]))
        form = run.monitor.form
        assert isinstance(form, ResidualForm)
        first, earlier, last = (misfit_of(each, form) for each in (networks[0], quarter, networks[-1]))
    return run.stop != Stop.NOT_CONVERGED and last <= max(earlier / SMOOTH_GAIN, RESOLVED * first)
