"""Measurements on points that the solver never trains on."""

import math

import torch

from oga_ray import kernels
from oga_ray.kernels.activations import Relu
from oga_ray.problems.fields import sample
from oga_ray.problems.forms import WeakForm
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.workspace import Workspace


def errors(workspace: Workspace, form: WeakForm, approximation: Approximation) -> dict[str, float]:
    """Absolute errors in the user's units, as far as the problem allows."""
    truth, activation = workspace.truth(), approximation.activation
    if truth is None:
        return {}
    if activation == Relu(0):
        truth = truth[:1]
    interior = form.regions[0]
    fields = interior.buffer("work", len(truth))
    kernels.evaluate(interior.points, activation, approximation.neurons, approximation.coefficients, fields)
    stretch = truth.new_tensor([1.0, *workspace.problem.box.sides])[: len(truth), None]
    squares = torch.addcdiv(truth, fields, stretch, value=-1, out=fields).square_() @ form.weights
    value, *partials = squares.sqrt().tolist()
    gradient = {"h1_error": math.hypot(*partials), "h1_axis_sum": sum(partials)} if partials else {}
    return {"l2_error": value, **gradient}


def compare(form: WeakForm, approximation: Approximation, earlier: Approximation) -> tuple[float, float]:
    """The L² distance between two networks of one run, and the quadrature gap.

    On the training points, the later residual vanishes on their difference δ. The gap is what it gives on
    these points, over ‖δ‖²: the share of the recent progress that fitted the quadrature and not the problem.
    """
    fields, change = approximation.change_from(earlier, form)
    distance = math.sqrt(float(change[0][0].square() @ form.weights))
    size = form.norm_squared(change)
    return distance, float(form.slope(fields, change)) / size if size > 0 else 0.0


def inconsistency(workspace: Workspace, form: WeakForm) -> float:
    """How badly the exact solution fails the equation, from 0 to 1, tested with powers of each coordinate."""
    problem = workspace.problem
    if problem.exact is None or problem.equation is None:
        return 0.0
    sides = form.weights.new_tensor(problem.box.sides)[:, None]
    sums, sizes = form.weights.new_zeros(2, 3, problem.box.dim)
    for region in form.regions:
        x = region.points.coordinates
        if region is form.regions[0]:
            fields = region.buffer("work").copy_(workspace.truth())  # type: ignore[arg-type]
        else:
            fields = sample(problem.exact.with_gradient, problem.box.from_unit(x))[: region.channels]
        if region.channels > 1:
            fields[1:] *= sides
        residual = region.to_residual(fields)
        for power in range(3):
            terms = [residual[0] * x**power]
            if power and region.channels > 1:
                terms.append(power * residual[1:] * x ** (power - 1))
            sums[power] += sum(term.sum(1) for term in terms)
            sizes[power] += sum(term.abs().sum(1) for term in terms)
    return float((sums.abs().max() / sizes.max()).nan_to_num(0.0))
