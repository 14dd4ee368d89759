"""The reference solution: a problem's `exact`, or its held-out samples, on points that no run
trains on.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from oga_ray import kernels
from oga_ray.adaptive.solution import Solution
from oga_ray.kernels import passes
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import Points
from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.problem.formulas.fields import Field, sample
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.estimates.estimate import share
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.regression.prior import root_mean_square

# A smaller variation of a fit's values, relative to their norm, is their rounding.
CONSTANT = 1e-15


class ReferenceSolution:
    """Measures the L² and H¹ errors of networks by a quadrature."""

    def __init__(self, problem: Inspected, points: Points, weights: Tensor, fields: Tensor) -> None:
        """Keep `fields`: a row of values at the points, and one for each partial derivative if
        those are known.
        """
        self.problem = problem
        self.points = points
        self.weights = weights
        self.fields = fields

    @cached_property
    def _work(self) -> Tensor:
        return kernels.empty_fields(self.points, len(self.fields))

    def errors(self, network: Approximation) -> dict[str, float]:
        """Return the absolute errors in the user's units, as far as the problem allows."""
        known = self.fields[:1] if network.activation == Relu(0) else self.fields
        work = self._work[: len(known)]
        kernels.measure(
            self.points, network.activation, network.neurons, network.coefficients, work
        )
        factors = [1.0, *(1 / side for side in self.problem.box.sides)][: len(known)]
        value, *partials = passes.distances(known, work, factors, self.weights)
        if partials:
            gradient = {"h1_error": math.hypot(*partials), "h1_axis_sum": sum(partials)}
        else:
            gradient = {}
        if self.problem.equation:
            sizes = {}
        else:
            sizes = dict(zip(("estimated_error", "centred_error"), self._sizes))
        return {
            "l2_error": value,
            **gradient,
            **{name: share(value, size) for name, size in sizes.items()},
        }

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        """The norm of a fit's values, and that of their variation unless they are constant."""
        values = self.fields[0]
        weights = self.weights
        samples = self.problem.samples
        norm = math.sqrt(float(values @ (weights * values)))
        variation = math.sqrt(float(weights @ (values - weights @ values / weights.sum()).square()))
        # Few may be held out.
        variations = (
            variation,
            float(samples.values.std()) if samples else 0.0,
        )
        return norm, next((each for each in variations if each > CONSTANT * norm), norm)


def sample_sizes(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the root mean square of all samples, and that of their variation unless they are
    constant.
    """
    norm = root_mean_square(values, weights)
    variation = root_mean_square(values - np.average(values, weights=weights), weights)
    return norm, variation if variation > CONSTANT * norm else norm


def exact_fields(
    problem: Inspected, exact: Field, has_gradient: bool, points: Points, weights: Tensor
) -> Tensor:
    """Evaluate `exact` and perhaps its gradient.

    Where u is free up to a constant, its mean is taken out.
    """
    x = problem.box.from_unit(points.coordinates)
    fields = sample(exact.with_gradient, x) if has_gradient else sample(exact, x)[None]
    if problem.traits.has_null_space:
        fields[0] -= weights @ fields[0] / weights.sum()
    return fields


def cell_errors(
    problem: Inspected, exact: Field, has_gradient: bool, solution: Solution, unknown: int
) -> dict[str, float]:
    """Return the absolute errors in one unknown of a complete solution that has cells."""
    terms = (
        VALUE.of(unknown),
        *(Derivative((axis,), unknown=unknown) for axis in range(problem.box.dim * has_gradient)),
    )
    weights = []
    errors = []
    for unit, shares, jets in solution.sampled(terms):
        x = problem.box.from_unit(torch.from_numpy(unit).T)
        truth = sample(exact.with_gradient, x) if has_gradient else sample(exact, x)[None]
        errors.append(jets - truth.numpy())
        weights.append(shares)
    weight = np.concatenate(weights)
    error = np.hstack(errors)
    error[0] -= (weight * error[0]).sum() * problem.traits.has_null_space
    value, *partials = np.sqrt((weight * error**2).sum(1) * problem.domain.volume).tolist()
    return {"l2_error": value} | (
        {"h1_error": math.hypot(*partials), "h1_axis_sum": sum(partials)} if partials else {}
    )
