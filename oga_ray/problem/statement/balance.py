"""An equation as a balance law, div(flux) + rest = right side, with first derivatives at most."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.derivatives import VALUE, Derivative, in_order
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.statement.divergence import Divergence
from oga_ray.problem.statement.operators import Jet, Left, Operator, of_slots
from oga_ray.problem.statement.orders import order_in_space

# A direction to which no surface is likely to be parallel. It tells the two sides of one apart.
SKEW = np.sqrt([1.0, 2.0, 3.0, 5.0]) ** np.pi


@dataclass(frozen=True)
class Balance:
    """The parts of one equation, each as the left side of an operator with these `terms`.

    The equation's own left side is `factor` × (div `flux` + `rest`).
    """

    terms: list[Derivative]
    flux: list[Left]  # It has an entry for each axis of space.
    rest: Left
    factor: Left

    @classmethod
    def of_residual(cls, residual: Field, space: int) -> "Balance | None":
        """Split a formula. Return None for a callable, or if a higher derivative is left over."""
        if residual.term is None:
            return None
        fields = residual.parts()
        terms = in_order(slot for field in fields for slot in field.slots)
        if any(order_in_space(term, space) > 1 for term in terms):
            return None
        *flux, rest, factor = (of_slots(field.unchecked, field.slots, []) for field in fields)
        return cls(terms, flux, rest, factor)

    @classmethod
    def of_divergence(cls, terms: Divergence) -> "Balance":
        """Split an equation with the four keys. Its rest lacks any term in time."""
        space = terms.operator.space
        flux: list[Left] = [partial(_diffusive, terms, axis) for axis in range(space)]
        slopes = in_order(Derivative((axis,)) for axis in range(space))
        return cls(slopes, flux, partial(_carried_and_reacted, terms), _one)

    def through(self, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
        """Return the component of the flux along the normal."""
        parts = (normal[:, axis] * each(x, normal, jet) for axis, each in enumerate(self.flux))
        return torch.stack([*parts]).sum(0)


def jump_of(unknown: int, space: int) -> Operator:
    """Return the operator that, added up over both sides of a surface, gives an unknown's jump."""
    term = VALUE.of(unknown)
    return Operator("interface", in_order([term]), partial(_signed, term), space)


def _signed(term: Derivative, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return (normal @ normal.new_tensor(SKEW[: normal.shape[1]])).sign() * jet[term]


def _gradient(terms: Divergence, jet: Jet) -> Tensor:
    return torch.stack([jet[Derivative((axis,))] for axis in range(terms.operator.space)], dim=1)


def _diffusive(terms: Divergence, axis: int, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return -terms.diffusion.times(x, _gradient(terms, jet), jet[VALUE])[:, axis]


def _carried_and_reacted(terms: Divergence, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    carried = (terms.convection(x).T * _gradient(terms, jet)).sum(1)
    return carried + terms.reaction.field.unchecked(x, jet[VALUE])


def _one(x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return x.new_ones(len(x))
