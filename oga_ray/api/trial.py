"""Whether a solution is singular at the corners and holes of its domain, from a short run of the
residual form.

The data do not tell: it depends on whether they happen to fit. But on a smooth solution the
residual of a network of sines falls faster than any power of its size, and at a singularity about
as its inverse.
"""

from typing import cast

import torch

from oga_ray.api.discretisations import discretisation_for
from oga_ray.numerics import team
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.collocation.form import ResidualForm
from oga_ray.ridges.greedy.update import Stop
from oga_ray.ridges.greedy.workspace import Workspace
from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM
from oga_ray.settings import Settings
from oga_ray.solution.assessment.assessor import Assessor
from oga_ray.solution.runs.ridges import RidgeRun

# About a second. A run's own seed and size play no part, so that all runs of a sweep get the same
# form.
TRIAL = Settings(256, activation="sin", dictionary="adaptive", selection="gain", form="residual")
# The least fall of the residual over the last two doublings for a smooth solution. Corners and
# holes give 2 to 12, and smooth solutions 35 or more.
SMOOTH_GAIN = 20
# Below this share of the first neuron's residual, rounding slows a smooth solution too.
RESOLVED = 1e-9


def has_singularity(problem: Inspected) -> bool:
    """Return whether the solution is singular.

    Beyond three dimensions of space, every corner and hole is taken to be.
    """
    if problem.equation is None or not (problem.domain.holes or problem.singular_corners):
        return False
    return problem.domain.space > MAX_GAUSS_DIM or not _converges_quickly(problem)


def _converges_quickly(problem: Inspected) -> bool:
    collocation = discretisation_for(problem, TRIAL)
    if collocation.conflict():
        return False
    with team.reproducible():  # The outcome is part of a run's id.
        run = RidgeRun(collocation, Workspace(problem, torch.device("cpu")), Assessor(problem))
        while not run.stop:
            run.step()
        networks = [checkpoint.network for checkpoint in run.monitor.checkpoints]
        quarter = next(each for each in networks if 4 * len(each) >= len(networks[-1]))
        form = cast(ResidualForm, run.monitor.form)
        first, earlier, last = (form.misfit(each) for each in (networks[0], quarter, networks[-1]))
    return run.stop != Stop.NOT_CONVERGED and last <= max(earlier / SMOOTH_GAIN, RESOLVED * first)
