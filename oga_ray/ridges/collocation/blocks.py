"""From a differential operator at some points to a block of the residual form's rows."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.kernels.rows.operators import Rows, Symbols
from oga_ray.problem.derivatives import VALUE, Derivative, in_order
from oga_ray.problem.formulas.fields import sample
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.operators import UNBOUNDED, Operator
from oga_ray.ridges.collocation.form import RowBlock


@dataclass(frozen=True)
class Linear:
    """Rows Σ coefficient × derivative = target, each with a weight. A row adds up `fold` points."""

    unit: Tensor
    terms: Mapping[Derivative, Tensor | float]
    target: Tensor
    weights: Tensor
    fold: int = 1


class Blocks:
    """Makes the blocks of one problem on one device."""

    def __init__(self, problem: Inspected, device: torch.device) -> None:
        self.problem = problem
        self.box = problem.box
        self.space = problem.domain.space
        self.scales = 1 / torch.tensor(self.box.sides, dtype=torch.float64, device=device)
        self._admissible = problem.equation.admissible if problem.equation else UNBOUNDED

    def _rows(self, unit: Tensor, coefficients: Mapping[Derivative, Tensor], fold: int) -> Rows:
        symbols = Symbols(list(coefficients), self.scales, self.space < self.box.dim)
        return Rows(unit.contiguous(), symbols, torch.stack(list(coefficients.values())), fold)

    def linear(self, *parts: Linear) -> RowBlock:
        """Make one block of these rows, which have the same `fold`.

        Derivatives that no row has are left out.
        """

        def joined(tables: Iterable[Tensor]) -> Tensor:
            return torch.cat(
                [table.unflatten(-1, (parts[0].fold, -1)) for table in tables], dim=-1
            ).flatten(-2)

        terms = in_order(term for part in parts for term in part.terms)
        weighted = {
            term: joined(part.weights * part.terms.get(term, 0.0) for part in parts)
            for term in terms
        }
        kept = {term: values for term, values in weighted.items() if term == VALUE or values.any()}
        rows = self._rows(joined(part.unit for part in parts), kept, parts[0].fold)
        return RowBlock(rows, rows.folded(joined(part.weights * part.target for part in parts)))

    def nonlinear(self, operator: Operator, start: Linear, normal: Tensor) -> RowBlock:
        """Make a block that can be linearised at any network, with the points and weights of
        `start`.
        """
        x = self.box.from_unit(start.unit)
        weights = start.weights
        right = sample(operator.right, x, normal)
        rows = self._rows(
            start.unit, {term: weights * start.terms[term] for term in operator.terms}, start.fold
        )

        def tangent(jet: Tensor) -> tuple[Tensor, Tensor]:
            values, slopes = operator.tangent(x, normal, jet, self._admissible)
            return weights * slopes, rows.folded(weights * (right - values + (slopes * jet).sum(0)))

        return RowBlock(rows, rows.folded(weights * start.target), tangent)

    def linearised(
        self, operator: Operator, unit: Tensor, normal: Tensor, weights: Tensor
    ) -> Linear:
        """Return an operator's rows, linearised at the initial values or else at a typical
        constant.
        """
        x = self.box.from_unit(unit)
        equation = self.problem.require_equation()
        jet = operator.constant_jet(x)
        if not (self.problem.traits.linear or self.problem.elliptic):
            starts = [part for part in equation.boundary if part.is_initial]
            first = self.box.from_unit(torch.cat([unit[:-1], torch.zeros_like(unit[-1:])]))
            if starts:
                jet[0] = sample(lambda at: equation.boundary_value(starts[0], at), first)
            else:
                jet[0] = equation.typical
        values, slopes = operator.tangent(
            x, normal, jet, self._admissible if jet.any() else UNBOUNDED
        )
        # It may have no meaning without a slope, as with 1 / |∇u|.
        if not self.problem.traits.linear:
            values, slopes = (part.nan_to_num(0.0, 0.0, 0.0) for part in (values, slopes))
        target = sample(operator.right, x, normal) - values + (slopes * jet).sum(0)
        is_finite = (target + slopes.sum(0)).isfinite()
        if not is_finite.all():
            place = self.box.place(tuple(unit[:, ~is_finite][:, 0].tolist()))
            raise InputError(
                f"{self.problem.label}: the {operator.name} is NaN or infinite at {place}"
            )
        return Linear(unit, dict(zip(operator.terms, slopes)), target, weights)

    def size(
        self, operator: Operator, x: Tensor, normal: Tensor, number: float, is_inside: bool = False
    ) -> Tensor:
        """Return what an operator makes of a wave of this `number`.

        The wave runs along all axes if `is_inside`, and else across the boundary.
        """
        levels = self.problem.traits.levels
        jets = [x.new_zeros(len(operator.terms))]
        if not self.problem.traits.linear and len(operator.terms) > 1:
            height = (max(levels) - min(levels)) / 2 or abs(levels[0]) or 1.0
            slopes = height * self._symbols(operator, is_inside=True)
            jets = [
                torch.cat([x.new_tensor([u]), way * slopes[1:]])
                for u in dict.fromkeys(levels)
                for way in (-1, 1)
            ]
        tangents = [
            operator.tangent(x, normal, jet[:, None].expand(-1, len(x)), self._admissible)[1]
            for jet in jets
        ]
        # A defect in a condition's higher derivatives is felt far away, so it counts no less than
        # one in the first.
        powers = x.new_tensor(
            [term.order if is_inside else min(term.order, 1) for term in operator.terms]
        )
        symbols = self._symbols(operator, is_inside) * (number / math.pi) ** powers
        size = symbols @ torch.stack(tangents).abs().nanmean(0).nan_to_num(0.0, 0.0)
        return size.clamp_min(1e-6 * size.mean()) if size.any() else torch.ones_like(size)

    def _symbols(self, operator: Operator, is_inside: bool) -> Tensor:
        """Return the size of each of an operator's derivatives, for half a wave across the box."""
        rates = [math.pi / side for side in self.box.sides]
        laplacian = sum(rate**2 for rate in rates[: self.space]) / self.space
        rates[: self.space] = [
            rate / (self.space**0.5 if is_inside else 1) for rate in rates[: self.space]
        ]
        sizes = [
            math.prod(rates[j] for j in term.axes) * laplacian**term.laplacians
            for term in operator.terms
        ]
        return self.scales.new_tensor(sizes)
