"""The order of an equation, and whether its conditions go with that."""

import math
from itertools import zip_longest

import torch
from torch import Tensor

from oga_ray.derivatives import Derivative
from oga_ray.errors import InputError
from oga_ray.formulas.fields import Field
from oga_ray.formulas.scope import NORMAL
from oga_ray.problems.boundary import BoundaryPart
from oga_ray.problems.operators import Operator
from oga_ray.problems.probes import Probes


def order_in_space(term: Derivative, space: int) -> int:
    return term.order - term.axes.count(space)


def _jet(operator: Operator, x: Tensor) -> Tensor:
    """Moderate values of both signs, and positive values of u over many decades."""
    generator = torch.Generator("cpu").manual_seed(0)
    jet = torch.randn(len(operator.terms), len(x), generator=generator, dtype=torch.float64, device="cpu")
    jet[0, ::2] = (4 * jet[0, ::2]).exp()
    return jet


def _slopes(operator: Operator, x: Tensor, normal: Tensor) -> Tensor:
    """An operator's slope by each term, at random values. It is 0 where the operator has no meaning."""
    values, slopes = operator.tangent(x, normal, _jet(operator, x))
    return slopes.masked_fill(~values.isfinite(), 0.0)


def _used(operator: Operator, residual: Field, x: Tensor, normal: Tensor) -> list[Derivative]:
    """The terms that the residual depends on. None if it has a meaning for no u.

    An affine residual has the same slopes for every u, so they show which coefficients are 0.
    """
    seen = [term for term, slopes in zip(operator.terms, _slopes(operator, x, normal)) if slopes.any()]
    if (found := residual.dependence(x)).is_affine:
        return seen
    written = [Derivative((0,)) if (term := residual.slots[slot]) == NORMAL else term for slot in found.slots]
    return seen + written if operator.at(x, normal, _jet(operator, x)).isfinite().any() else []


def orders_of(operator: Operator, residual: Field, probes: Probes) -> tuple[int, int]:
    """A residual's order in space and in time. A term whose coefficient is 0 does not count."""
    label = residual.label
    if not (used := _used(operator, residual, probes.x, probes.x)):
        raise InputError(f"{label}: does not depend on u, or is NaN or infinite for every u")
    order, rates = max(order_in_space(t, operator.space) for t in used), max(t.axes.count(operator.space) for t in used)
    if order not in (0, 1, 2, 4) or rates > 2:
        found = f"{rates} in time" if rates > 2 else order
        raise InputError(f"{label}: is of order {found}: the order may be 1, 2 or 4 in space, and 1 or 2 in time")
    return order, rates


def check_conditions(operator: Operator, order: int, part: BoundaryPart, conditions: list[Operator]) -> None:
    """Raise an InputError unless a part has half as many conditions as the equation has derivatives across it."""
    label, count = part.condition.label, len(conditions)
    if part.condition.type == "periodic":
        return
    if part.condition.type in ("residual", "neumann", "robin"):
        for condition, residual in zip_longest(conditions, part.condition.residuals):
            used = _used(condition, residual, *part.probes()) if residual else condition.terms
            if not used:
                raise InputError(f"{label}.residual: does not depend on u, or is NaN or infinite for every u")
            if (own := max(order_in_space(term, operator.space) for term in used)) > order:
                raise InputError(f"{label}: has a derivative of order {own}, and the equation is of order {order}")
    if (order, count) in ((2, 1), (4, 2)):
        return
    x, normal = part.probes()
    across = torch.zeros(order + 1, len(x), dtype=torch.float64, device="cpu")
    for term, slopes in zip(operator.terms, _slopes(operator, x, normal)):
        if (own := order_in_space(term, operator.space)) <= order:
            across[own] += slopes * math.prod(normal[:, axis] for axis in term.axes if axis < operator.space)
    size = _slopes(operator, part.domain.probes(), part.domain.probes()).abs().median(1).values
    least = [
        1e-12 * sum(s for t, s in zip(operator.terms, size) if order_in_space(t, operator.space) == k) for k in range(5)
    ]
    needed = max((own // 2 for own in range(order + 1) if (across[own].abs() > least[own]).any()), default=0)
    if count < needed:
        remedy = "clamped, simply-supported, periodic, or a list of two residuals" if needed > 1 else "another type"
        raise InputError(f"{label}: too few conditions on {part.name} for an equation of order {order}: give {remedy}")
    if count > max(needed, min(1, order)):
        raise InputError(f"{label}: too many conditions on {part.name} for an equation of order {order}")
