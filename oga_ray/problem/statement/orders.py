"""The orders of the equations, and whether the conditions go with them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.derivatives import Derivative, places_of
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.scope import is_normal
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.operators import Operator


def order_in_space(term: Derivative, space: int) -> int:
    return term.order - term.axes.count(space)


def _jet(operator: Operator, x: Tensor) -> Tensor:
    """Return a random jet: moderate values of both signs, and positive values of u over many
    decades.
    """
    generator = torch.Generator("cpu").manual_seed(0)
    jet = torch.randn(
        len(operator.terms), len(x), generator=generator, dtype=torch.float64, device="cpu"
    )
    values = sum(not term.order for term in operator.terms)
    jet[:values, ::2] = (4 * jet[:values, ::2]).exp()
    return jet


def _slopes(operator: Operator, x: Tensor, normal: Tensor) -> Tensor:
    """Return an operator's slope by each term, at random values.

    It is 0 where the operator has no meaning.
    """
    values, slopes = operator.tangent(x, normal, _jet(operator, x))
    return slopes.masked_fill(~values.isfinite(), 0.0)


def _used(operator: Operator, residual: Field, x: Tensor, normal: Tensor) -> list[Derivative]:
    """Return the terms that the residual depends on, or none if it has a meaning for no u.

    An affine residual has the same slopes for every u, so they show which coefficients are 0.
    """
    seen = [
        term for term, slopes in zip(operator.terms, _slopes(operator, x, normal)) if slopes.any()
    ]
    found = residual.dependence(x)
    if found.is_affine:
        return seen
    slots = (residual.slots[slot] for slot in found.slots)
    written = [
        Derivative((0,), unknown=slot.unknown) if is_normal(slot) else slot for slot in slots
    ]
    return seen + written if operator.at(x, normal, _jet(operator, x)).isfinite().any() else []


def terms_used(
    operator: Operator, residual: Field, x: Tensor, normal: Tensor, names: Sequence[str]
) -> list[Derivative]:
    """Return the terms that a residual depends on. One whose coefficient is 0 does not count."""
    used = _used(operator, residual, x, normal)
    if not used:
        which = names[0] if len(names) == 1 else "any unknown"
        raise InputError(
            f"{residual.label}: does not depend on {which}, "
            f"or is NaN or infinite for every {names[0]}"
        )
    return used


@dataclass(frozen=True)
class Orders:
    """For each unknown: its order in space and in time, and the equation that has its highest
    derivatives.
    """

    space: tuple[int, ...]
    time: tuple[int, ...]
    own: tuple[int, ...]
    # The unknowns that are left without an equation: those of the lowest orders.
    fields: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, used: Sequence[Sequence[Derivative]], space: int, names: Sequence[str], label: str
    ) -> "Orders":
        """Find the orders from the terms that each equation uses.

        Raise `InputError` if the equations cannot determine the unknowns.
        """
        ranks = np.array(
            [[_rank(places_of(terms, j), space) for terms in used] for j in range(len(names))]
        )
        in_space = [
            [order_in_space(t, space) for terms in used for t in terms if t.unknown == j]
            for j in range(len(names))
        ]
        for name, orders, own in zip(names, in_space, ranks):
            if not orders:
                raise InputError(f"{label}: the unknown {name} appears in no equation")
            rate = own[:, 0].max()
            if rate > 2:
                remedy = f"make {name}_t one more unknown"
                raise InputError(
                    f"{label}: is of order {rate} in time, and the limit is 2: {remedy}"
                )
        if len(names) > 1 and largest_assignment(ranks[..., -1] > 0) < len(used):
            cause = "some of them have fewer unknowns than their number, and the others too many"
            raise InputError(f"{label}: the equations cannot determine all unknowns: {cause}")
        owns = (max(range(len(used)), key=lambda index: own[index].tolist()) for own in ranks)
        return cls(
            tuple(map(max, in_space)),
            tuple(ranks[..., 0].max(1).tolist()),
            tuple(owns),
            _left_over(ranks, len(used)),
        )


def _left_over(ranks: np.ndarray, equations: int) -> tuple[int, ...]:
    """Return the unknowns of the lowest orders, for which no equation is left."""
    by_rank = sorted(
        range(len(ranks)), key=lambda unknown: (max(ranks[unknown].tolist()), -unknown)
    )
    return tuple(sorted(by_rank[: len(ranks) - equations]))


def _rank(terms: Collection[Derivative], space: int) -> tuple[int, int, int]:
    """Return the order in time, the highest one along a single axis of space, and the number of
    terms.
    """
    along = (order_in_space(term, space) for term in terms if len(set(term.axes)) <= 1)
    return (
        max((term.axes.count(space) for term in terms), default=0),
        max(along, default=0),
        len(terms),
    )


def largest_assignment(table: np.ndarray) -> int:
    """Return the largest sum of entries with one from each row and column."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    return int(table[linear_sum_assignment(table, maximize=True)].sum())


def conditions_needed(inside: Sequence[Operator], part: BoundaryPart, unknowns: int) -> int:
    """Return the fewest conditions that a part needs: one for each pair of
    derivatives across it.
    """
    if part.condition.type == "periodic":
        return 0
    x, normal = part.probes()
    pairs = np.zeros((len(inside), unknowns), int)
    for row, operator in zip(pairs, inside):
        sizes = _slopes(operator, part.domain.probes(), part.domain.probes()).abs().median(1).values
        for term, slopes, size in zip(operator.terms, _slopes(operator, x, normal), sizes):
            across = slopes * math.prod(
                normal[:, axis] for axis in term.axes if axis < operator.space
            )
            if (across.abs() > 1e-12 * size).any():
                row[term.unknown] = max(
                    row[term.unknown], order_in_space(term, operator.space) // 2
                )
    return largest_assignment(pairs)


def _order_across(operator: Operator, order: int, part: BoundaryPart) -> int:
    """Return the highest order of the equation's derivatives across a part of the boundary.

    Their coefficients may vanish there, or cancel.
    """
    x, normal = part.probes()
    inside = part.domain.probes()
    typical = _slopes(operator, inside, inside).abs().median(1).values
    across = torch.zeros(order + 1, len(x), dtype=torch.float64, device="cpu")
    sizes = torch.zeros(order + 1, dtype=torch.float64, device="cpu")
    for term, slopes, size in zip(operator.terms, _slopes(operator, x, normal), typical):
        own = order_in_space(term, operator.space)
        if own <= order:
            axes = [axis for axis in term.axes if axis < operator.space]
            across[own] += slopes * math.prod(normal[:, axis] for axis in axes)
            sizes[own] += size
    is_present = (across.abs() > 1e-12 * sizes[:, None]).any(1)
    return max(is_present.nonzero()[:, 0].tolist(), default=0)


def check_conditions(
    operator: Operator, order: int, part: BoundaryPart, conditions: list[Operator], name: str
) -> None:
    """Raise `InputError` unless a part has a condition for each two derivatives across it."""
    label = part.condition.label
    count = len(conditions)
    if part.condition.type == "periodic":
        return
    if part.condition.residuals or part.condition.type in ("neumann", "robin"):
        for condition, residual in zip_longest(conditions[::-1], part.condition.residuals[::-1]):
            if residual:
                used = terms_used(condition, residual, *part.probes(), [name])
            else:
                used = condition.terms
            own = max(order_in_space(term, operator.space) for term in used)
            if own > order:
                raise InputError(
                    f"{label}: has a derivative of order {own}, "
                    f"and the equation is of order {order}"
                )
    if (order, count) in ((2, 1), (3, 1), (3, 2), (4, 2)):  # These are always right.
        return
    needed = _order_across(operator, order, part) // 2
    if count < needed:
        if needed > 1:
            remedy = "clamped, simply-supported, periodic, or a list of two residuals"
        else:
            remedy = "another type"
        raise InputError(
            f"{label}: too few conditions on {part.name} for an equation of order {order}: "
            f"give {remedy}"
        )
    if count > max(needed, min(1, order)):
        raise InputError(
            f"{label}: too many conditions on {part.name} for an equation of order {order}"
        )
