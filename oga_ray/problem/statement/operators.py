"""A differential operator with its right side, at single points: left(x, u and its derivatives) =
right(x).

The values of u and of its derivatives at a point are called its jet.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import chain, product

import torch
from torch import Tensor

from oga_ray.problem.derivatives import VALUE, Derivative, in_order
from oga_ray.problem.formulas.fields import Field, Function, derivative
from oga_ray.problem.formulas.scope import is_normal

Jet = Mapping[Derivative, Tensor]
# A left side, as a function of the points and the normals, both (m, dim), and of the jet.
Left = Callable[[Tensor, Tensor, Jet], Tensor]
UNBOUNDED = -math.inf, math.inf
# A sum below this share of its terms is rounding. Derivatives lose a few digits more than values
# do.
CANCELLED = 1e-12


@dataclass(frozen=True, eq=False)
class Operator:
    """An equation or one of its conditions.

    It may be nonlinear: its slopes come from automatic differentiation.
    """

    name: str  # What messages call its right side.
    terms: list[Derivative]  # The derivatives that the left side takes, in order.
    left: Left
    space: int
    # The right side. Without it, that is the left side at `exact`, or else 0.
    given: Field | None = None
    exact: tuple[Field, ...] = ()  # The exact solution for each unknown, if it is known.

    def right(self, x: Tensor, normal: Tensor) -> Tensor:
        """Return the right side at points (m, dim), which on the boundary have these normals."""
        if self.given or not self.exact:
            return self.given(x) if self.given else x.new_zeros(len(x))
        values = self.manufactured(self.exact, x, normal)
        self.exact[0].require(values.isfinite(), x, f"gives a {self.name} that is NaN or infinite")
        return values

    def manufactured(self, solution: Sequence[Function], x: Tensor, normal: Tensor) -> Tensor:
        """Return the right side for which `solution` is one.

        It is exactly 0 if only rounding is left of it.
        """
        if len(self.terms) == 1:
            return self.at(x, normal, solution[0](x)[None]).detach()
        groups = [_without_laplacians(term, self.space) for term in self.terms]
        parts = jet_of(solution, x, [*chain(*groups)], self.space).split(
            [len(group) for group in groups]
        )
        values, slopes = self.tangent(
            x, normal, torch.stack([sum(part[1:], part[0]) for part in parts])
        )
        return without_rounding(
            values, (slopes.abs() * torch.stack([part.abs().sum(0) for part in parts])).sum(0)
        )

    def constant_jet(self, x: Tensor, u: float | Tensor = 0.0) -> Tensor:
        """Return the jet at these points of a function that has the value `u` and
        no derivatives.
        """
        jet = x.new_zeros(len(self.terms), len(x))
        jet[0] = u
        return jet

    def level_jet(self, x: Tensor, levels: Iterable[float | Tensor]) -> Tensor:
        """Return the jet at these points of functions that are constant, with a value for each
        unknown.
        """
        jet = x.new_zeros(len(self.terms), len(x))
        for unknown, level in enumerate(levels):
            if VALUE.of(unknown) in self.terms:
                jet[self.terms.index(VALUE.of(unknown))] = level
        return jet

    def at(self, x: Tensor, normal: Tensor, jet: Tensor) -> Tensor:
        """Return the left side, for a `jet` with a row for each term."""
        return self.left(x, normal, dict(zip(self.terms, jet)))

    def tangent(
        self, x: Tensor, normal: Tensor, jet: Tensor, admissible: tuple[float, float] = UNBOUNDED
    ) -> tuple[Tensor, Tensor]:
        """Return the left side, and its slope by each term.

        Beyond the `admissible` it is continued linearly in u.
        """
        with torch.enable_grad():
            inside = torch.cat([jet[:1].clamp(*admissible), jet[1:]]).requires_grad_()
            values = self.at(x, normal, inside)
            slopes = derivative(values, inside)
        # A cusp, like that of |∇u|.
        slopes = slopes.masked_fill(values.isfinite() & ~slopes.isfinite(), 0.0)
        return values.detach() + (jet[0] - inside[0].detach()) * slopes[0], slopes


def without_rounding(values: Tensor, terms: Tensor) -> Tensor:
    """Return zeros if all these sums are no more than the rounding errors of terms of these sizes.

    So a true solution adds nothing to an equation that is complete, not even noise.
    """
    terms = terms.nan_to_num(0.0, 0.0)
    is_rounding = len(values) and (values.abs() <= CANCELLED * (terms + terms.median())).all()
    return torch.zeros_like(values) if is_rounding else values


def _without_laplacians(term: Derivative, space: int) -> list[Derivative]:
    """Return the partial derivatives whose sum a term is."""
    return [
        Derivative(term.axes + axes * 2, unknown=term.unknown)
        for axes in product(range(space), repeat=term.laplacians)
    ]


def jet_of(
    solution: Sequence[Function], x: Tensor, terms: Sequence[Derivative], space: int
) -> Tensor:
    """Return the jet at the points, with a row for each term, of a function for each unknown."""
    jet = x.new_zeros(len(terms), len(x))
    for unknown, function in enumerate(solution):
        if places := [place for place, term in enumerate(terms) if term.unknown == unknown]:
            jet[places] = derivatives_of(
                function, x, [terms[place].of(0) for place in places], space
            )
    return jet


def derivatives_of(field: Function, x: Tensor, terms: list[Derivative], space: int) -> Tensor:
    """Return the jet of a function at the points, with a row for each term, by automatic
    differentiation.
    """

    def gradient(term: Derivative, again: bool) -> Tensor:
        return derivative(of(term, True), x, again)

    def of(term: Derivative, again: bool) -> Tensor:
        if term.axes:
            return (kept if again else passing)(Derivative(term.axes[:-1], term.laplacians), again)[
                :, term.axes[-1]
            ]
        if term.laplacians:
            return sum(
                (of(Derivative((j, j), term.laplacians - 1), again) for j in range(space)), zero
            )
        return values

    kept = cache(gradient)
    passing = lru_cache(1)(gradient)
    zero = x.new_zeros(len(x))
    with torch.enable_grad():
        x = x.detach().requires_grad_(terms != [VALUE])
        values = field(x)
        return torch.stack([of(term, False).detach().clone() for term in terms])


def with_normal(slots: Iterable[Derivative], normal_axes: list[int]) -> list[Derivative]:
    """Return the terms that these `slots` need, where u_n stands for the derivatives along the
    normal's axes.
    """
    along = [Derivative((axis,)) for axis in normal_axes]
    return in_order(
        term.of(slot.unknown) for slot in slots for term in (along if is_normal(slot) else [slot])
    )


def of_slots(
    function: Callable[..., Tensor], slots: list[Derivative], normal_axes: list[int]
) -> Left:
    """Return the left side that is a function of x and these derivatives."""
    return partial(_of_slots, function, slots, normal_axes)


def _of_slots(
    function: Callable[..., Tensor],
    slots: list[Derivative],
    axes: list[int],
    x: Tensor,
    normal: Tensor,
    jet: Jet,
) -> Tensor:
    def across(unknown: int) -> Tensor:
        return sum(
            (normal[:, axis] * jet[Derivative((axis,), unknown=unknown)] for axis in axes),
            x.new_zeros(()),
        )

    return function(x, *(across(slot.unknown) if is_normal(slot) else jet[slot] for slot in slots))
