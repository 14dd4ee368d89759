"""A problem's exact solution, or its held-out samples, on points that no run trains on."""

import math
from functools import cached_property

import torch
from torch import Tensor

from oga_ray import kernels
from oga_ray.estimates.estimate import share
from oga_ray.forms.blocks import Blocks
from oga_ray.forms.weak import WeakForm
from oga_ray.kernels import passes
from oga_ray.kernels.activations import Relu
from oga_ray.kernels.points import Points
from oga_ray.problems.fields import sample
from oga_ray.problems.laws import derivatives_of
from oga_ray.problems.problem import Definition
from oga_ray.problems.walls import BOUNDARY_PROBES
from oga_ray.solver.approximation import Approximation

CONSTANT = 1e-12  # A smaller variation, relative to the norm, is rounding.


class ReferenceSolution:
    def __init__(self, problem: Definition, points: Points, weights: Tensor, values: Tensor | None = None) -> None:
        """`values` are those of samples."""
        self.problem, self.points, self.weights = problem, points, weights
        self.fields = exact_fields(problem, points, weights) if values is None else values[None]

    @cached_property
    def _work(self) -> Tensor:
        return kernels.empty_fields(self.points, len(self.fields))

    def errors(self, network: Approximation) -> dict[str, float]:
        """Absolute errors in the user's units, as far as the problem allows."""
        truth = self.fields[:1] if network.activation == Relu(0) else self.fields
        work = self._work[: len(truth)]
        kernels.evaluate(self.points, network.activation, network.neurons, network.coefficients, work)
        factors = [1.0, *(1 / side for side in self.problem.box.sides)][: len(truth)]
        value, *partials = passes.distances(truth, work, factors, self.weights)
        gradient = {"h1_error": math.hypot(*partials), "h1_axis_sum": sum(partials)} if partials else {}
        sizes = {} if self.problem.equation else dict(zip(("estimated_error", "centred_error"), self._sizes))
        return {"l2_error": value, **gradient, **{name: share(value, size) for name, size in sizes.items()}}

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        """The norm of a fit's values, and that of their variation unless they are constant."""
        values, weights, samples = self.fields[0], self.weights, self.problem.samples
        norm = math.sqrt(float(values @ (weights * values)))
        variation = math.sqrt(float(weights @ (values - weights @ values / weights.sum()).square()))
        variations = variation, float(samples.values.std()) if samples else 0.0  # Few may be held out.
        return norm, next((each for each in variations if each > CONSTANT * norm), norm)


def exact_fields(problem: Definition, points: Points, weights: Tensor) -> Tensor:
    """With the gradient, if there is one."""
    exact, x = problem.exact, problem.box.from_unit(points.coordinates)
    assert exact is not None
    fields = sample(exact.with_gradient, x) if problem.has_gradient else sample(exact, x)[None]
    if problem.traits.has_null_space:
        fields[0] -= weights @ fields[0] / weights.sum()
    return fields


def inconsistency(problem: Definition, form: WeakForm, truth: Tensor) -> float:
    """How badly the exact solution fails the equation, from 0 to 1, tested with powers of each coordinate."""
    assert problem.exact is not None
    sides = truth.new_tensor(problem.box.sides)[:, None]
    sums, sizes = truth.new_zeros(2, 3, problem.box.dim)
    for region in form.regions:
        x = region.points.coordinates
        if region is form.regions[0]:
            fields = region.buffer("work").copy_(truth)
        else:
            fields = sample(problem.exact.with_gradient, problem.box.from_unit(x))[: region.channels]
        if region.channels > 1:
            fields[1:] *= sides
        residual = region.to_residual(fields)
        if region is form.regions[0]:
            # Terms that cancel set the scale too, or a constant solution would leave only rounding.
            sizes += region.load.abs().sum() + 1e-6 * region.metric.stiffness @ truth[0].abs()  # type: ignore[union-attr,operator]
        for power in range(3):
            terms = [residual[0] * x**power]
            if power and region.channels > 1:
                terms.append(power * residual[1:] * x ** (power - 1))
            sums[power] += sum(term.sum(1) for term in terms)
            sizes[power] += sum(term.abs().sum(1) for term in terms)
    return float((sums.abs().max() / sizes.max()).nan_to_num(0.0))


def pointwise_inconsistency(problem: Definition) -> float:
    """The same from each law at its probes, as a share of what the law makes of a function of that size."""
    equation, exact = problem.equation, problem.exact
    assert equation and exact
    inside = problem.domain.probes()[:BOUNDARY_PROBES]
    placed = [(equation.operator, inside, inside, 1)]
    for part, operators in equation.operators.items():
        x, normal = part.probes()
        if is_periodic := part.condition.type == "periodic":
            x, normal = torch.cat([x, x - normal * x.new_tensor(problem.box.sides)]), torch.cat([normal, -normal])
        placed += [(operator, x, normal, 1 + is_periodic) for operator in operators if operator.given or is_periodic]
    blocks, height, worst = Blocks(problem, inside.device), float(exact(inside).detach().abs().mean()), 0.0
    for operator, x, normal, fold in placed:
        jet = derivatives_of(exact, x, operator.terms, operator.space)
        (values, slopes), right = operator.tangent(x, normal, jet), operator.right(x, normal)
        size = (
            (slopes * jet).abs().sum(0)
            + right.abs()
            + 0.1 * height * blocks.size(operator, x, normal, 1.0, is_inside=True)
        )
        worst = max(worst, float(((values - right).view(fold, -1).sum(0).abs().mean() / size.mean()).nan_to_num(0.0)))
    return worst
