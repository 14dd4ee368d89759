"""Ahead of a front that invades the unstable state u = 0, errors would grow into fronts of their own.

So what is within the error of 0 at the end of a window is cut off. That slows the front, by a share that falls at least
with the square of the cutoff's logarithm. Two marches with different cutoffs show by how much.
"""

import math

import numpy as np

from oga_ray.adaptive.cutoff import Cutoff
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.growth import Growth
from oga_ray.adaptive.rows import Rows
from oga_ray.adaptive.seeding import first_cells
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.window import Window
from oga_ray.inspection.problem import Inspected

E_FOLDINGS = 8.0  # Of a disturbance in the rest of the span. Fewer are better met by accuracy.
MARGIN = 4.0  # Of the cutoff over the largest error.
HIGHEST = 0.05  # Of the cutoff over the largest value.
AHEAD = 0.02  # The least share of the domain that it cuts.


def cutoff_after(growth: Growth, rate: float) -> Cutoff | None:
    """For the values at the end of a window in which disturbances grow at this rate, if they need one."""
    window, stage, problem = growth.window, growth.stages[-1], growth.window.problem
    is_scalar = window.unknowns == 1 and window.is_first_order_in_time and not problem.traits.linear
    if not (is_scalar and rate * (1 - window.end) > E_FOLDINGS and stage.error.shape and (last := growth.samples()[1])):
        return None
    (values,), (errors,) = last(stage.network), last(stage.error.shape)
    level, largest = MARGIN * float(np.abs(errors).max()), float(np.abs(values).max())
    if not 0 < level < HIGHEST * largest or _is_seeded(problem, level):
        return None
    cutoff = Cutoff(level, level / largest, level * math.exp(-rate))
    is_cut = np.abs(cutoff(problem, last.sites.points, values)) < np.abs(values) / 2
    return cutoff if last.weights @ is_cut > AHEAD else None


def _is_seeded(problem: Inspected, level: float) -> bool:
    """Whether there is a source, or boundary data so small that what they start would be cut off."""
    rows = Rows(whole := Window(problem), first_cells(whole), np.ones(1))
    inside, *others = rows.at(Expansion.constant([0.0], problem.box.dim)).residuals
    data = [np.abs(own) for block, own in zip(rows.blocks[1:], others) if not block.is_initial]
    return bool(inside.any()) or any(0 < own.max() < level for own in data)


def depth(solution: Solution) -> float:
    """Minus the logarithm of its typical cutoff's share. 0 without any."""
    shares = [piece.window.cutoff.share for piece in solution.pieces if piece.window.cutoff]
    return -float(np.log(shares).mean()) if shares else 0.0


def with_error_of_cutoff(solution: Solution, before: Solution | None) -> Solution:
    """Extrapolated from the march `before`. Without one that has a higher cutoff, no digit is known."""
    error = solution.variation
    if before and 0 < depth(before) < depth(solution):
        error = np.fmin(error, solution.distance(before) / ((depth(solution) / depth(before)) ** 2 - 1))
    return solution.with_errors_times(1 + error / solution.error)
