"""The function at which a nonlinear equation is first linearised."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import State
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local import Sites
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.conditions import FIXING
from oga_ray.problem.statement.operators import jet_of

# The first distance from u = 0, if that is a solution. It grows if another solution is stable.
DISTURBANCE = 0.01
PROBES = 256  # The number of points on which the heights of a mound are compared.


def start_of(view: ProblemView) -> State:
    """Return the user's guess, or else a constant, unless the equation is degenerate there."""
    problem = view.problem
    traits = view.problem.traits
    if problem.equation is None or traits.linear:
        return Expansion.constant([0.0] * view.unknowns, problem.box.dim)
    if traits.has_guess or (problem.equation.is_system and problem.domain.time):
        return Guess(problem)
    if problem.equation.is_system:
        return Expansion.constant(
            [each or DISTURBANCE * traits.trivial for each in traits.typical], problem.box.dim
        )
    if traits.degenerate:
        return _best_mound(view)
    typical = problem.equation.typical
    return Expansion.constant([typical or DISTURBANCE * traits.trivial], problem.box.dim)


@dataclass(frozen=True)
class Guess:
    """A start that gives each unknown the user's guess, or its initial values, or its typical
    value.
    """

    problem: Inspected

    def __call__(self, sites: Sites) -> np.ndarray:
        functions = [partial(self.values, unknown) for unknown in range(len(self.problem.names))]
        return _jet(self.problem, functions, sites)

    def values(self, unknown: int, x: Tensor) -> Tensor:
        """Evaluate the start of one unknown at points (m, dim)."""
        equation = self.problem.require_equation()
        if unknown in equation.guesses:
            return equation.guesses[unknown](x)
        for part in equation.boundary:
            if (
                part.is_initial
                and part.condition.type == "dirichlet"
                and unknown in part.condition.named
            ):
                start = part.condition.named[unknown] or equation.exact[unknown]
                at_start = torch.cat(
                    [x[:, :-1], torch.full_like(x[:, -1:], self.problem.box.lower[-1])], dim=1
                )
                if start.is_differentiable(at_start.detach()):
                    return start(at_start)
        typical = self.problem.traits.typical or (equation.typical,)
        return x.new_full((len(x),), typical[unknown])


def _jet(problem: Inspected, functions: list[partial[Tensor]], sites: Sites) -> np.ndarray:
    x = problem.box.from_unit(torch.from_numpy(sites.points).T)
    return jet_of(functions, x, sites.terms, sites.space).nan_to_num(0.0, 0.0, 0.0).numpy()


@dataclass(frozen=True)
class Mound:
    """A multiple of the distance from where u is given, on top of its typical value."""

    problem: Inspected
    height: float

    def __call__(self, sites: Sites) -> np.ndarray:
        return _jet(self.problem, [partial(self._values)], sites)

    def _values(self, x: Tensor) -> Tensor:
        equation = self.problem.require_equation()
        fixed = [
            part for part in equation.boundary if part.condition.type in FIXING
        ] or equation.boundary
        nearness = x.new_zeros(len(x))
        for surface in dict.fromkeys(part.surface for part in fixed):
            distance = surface.level(x)
            nearness = nearness + 1 / (distance.abs() + 1e-6 * min(self.problem.box.sides))
        return equation.typical + self.height / nearness


def _best_mound(view: ProblemView) -> Mound:
    """Choose the mound whose height leaves the least residual.

    Where both signs do, it is positive.
    """
    problem = view.problem
    equation = view.problem.require_equation()
    x = problem.domain.probes()[:PROBES]
    operator = equation.operator
    level = operator.constant_jet(x, equation.typical)
    right = operator.right(x, x)
    shape = (
        torch.from_numpy(
            Mound(problem, 1.0)(view.sites(problem.box.to_unit(x).T.numpy(), operator.terms))
        )
        - level
    )
    heights = np.outer([1, -1], np.logspace(-12, 12, 97)).ravel()
    residuals = (
        (operator.at(x, x, level + height * shape) - right).abs().nan_to_num(np.inf).median()
        for height in heights
    )
    scores = np.array([float(each) for each in residuals]) * np.where(heights > 0, 1, 1.01)
    return Mound(problem, float(heights[scores.argmin()]))
