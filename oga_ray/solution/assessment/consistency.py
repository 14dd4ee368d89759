"""Whether the user's `exact` solves the stated problem.

If not, errors against it would mean nothing.
"""

import torch
from torch import Tensor

from oga_ray.problem.formulas.fields import Field, sample
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BOUNDARY_PROBES
from oga_ray.problem.statement.operators import derivatives_of
from oga_ray.ridges.collocation.blocks import Blocks
from oga_ray.ridges.galerkin.form import WeakForm


def weak_inconsistency(problem: Inspected, exact: Field, form: WeakForm, known: Tensor) -> float:
    """Return the weak residual of `exact` against powers of each coordinate, from 0 to 1.

    `known` has its fields inside.
    """
    sides = known.new_tensor(problem.box.sides)[:, None]
    sums, sizes = known.new_zeros(2, 3, problem.box.dim)
    for region in form.regions:
        x = region.points.coordinates
        if region is form.regions[0]:
            fields = region.buffer("work").copy_(known)
        else:
            fields = sample(exact.with_gradient, problem.box.from_unit(x))[: region.channels]
        if region.channels > 1:
            fields[1:] *= sides
        residual = region.to_residual(fields)
        if region is form.regions[0]:
            # Terms that cancel set the scale too, or a constant solution would leave only rounding.
            sizes += region.load.abs().sum() + 1e-6 * region.metric.stiffness @ known[0].abs()  # type: ignore[union-attr,operator]
        for power in range(3):
            terms = [residual[0] * x**power]
            if power and region.channels > 1:
                terms.append(power * residual[1:] * x ** (power - 1))
            sums[power] += sum(term.sum(1) for term in terms)
            sizes[power] += sum(term.abs().sum(1) for term in terms)
    return float((sums.abs().max() / sizes.max()).nan_to_num(0.0))


def pointwise_inconsistency(problem: Inspected, exact: Field) -> float:
    """Return the largest mean residual of `exact` in the equation or a condition, as a share of the
    size of their terms.
    """
    equation = problem.require_equation()
    inside = problem.domain.probes()[:BOUNDARY_PROBES]
    placed = [(equation.operator, inside, inside, 1)]
    for part, operators in equation.operators.items():
        x, normal = part.probes()
        if is_periodic := part.condition.type == "periodic":
            x = torch.cat([x, x - normal * x.new_tensor(problem.box.sides)])
            normal = torch.cat([normal, -normal])
        placed += [
            (operator, x, normal, 1 + is_periodic)
            for operator in operators
            if operator.given or is_periodic
        ]
    blocks = Blocks(problem, inside.device)
    height = float(exact(inside).detach().abs().mean())
    worst = 0.0
    for operator, x, normal, fold in placed:
        jet = derivatives_of(exact, x, operator.terms, operator.space)
        values, slopes = operator.tangent(x, normal, jet)
        right = operator.right(x, normal)
        floor = 0.1 * height * blocks.size(operator, x, normal, 1.0, is_inside=True)
        size = (slopes * jet).abs().sum(0) + right.abs() + floor
        worst = max(
            worst,
            float(
                ((values - right).view(fold, -1).sum(0).abs().mean() / size.mean()).nan_to_num(0.0)
            ),
        )
    return worst
