"""Values that are within their error of 0 are set to 0, where that state is unstable. See `invasion`."""

from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.inspection.problem import Inspected


@dataclass(frozen=True)
class Cutoff:
    level: float
    share: float  # Of the largest value.
    seed: float  # An initial value that would grow to the level within the span. Where there is one, nothing is cut.

    def __call__(self, problem: Inspected, unit: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What is left of the values at these points of the unit box."""
        equation, start = problem.require_equation(), np.c_[unit[:, :-1], np.zeros(len(unit))]
        (operator,) = (each for part, own in equation.operators.items() if part.is_initial for each in own)
        x = problem.box.from_unit(torch.from_numpy(start).T)
        is_bare = operator.right(x, torch.zeros_like(x)).abs().numpy() <= self.seed
        return values * np.where(is_bare, -np.expm1(-np.square(values / self.level)), 1.0)
