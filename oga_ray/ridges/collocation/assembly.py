"""Collocation assembly: from a problem and a number of rows to its residual form.

Each row is scaled to the units of u, so a problem's own units and the shape of its box do not
matter.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.formulas.fields import sample
from oga_ray.problem.inspection.corners import clearance
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.inspection.scales import local_terms
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.problem.statement.divergence import Divergence
from oga_ray.problem.statement.equation import Equation
from oga_ray.ridges.collocation.blocks import Blocks, Linear
from oga_ray.ridges.collocation.form import ResidualForm, RowBlock
from oga_ray.ridges.collocation.rules import ROWS_PER_NEURON, mean_rule
from oga_ray.ridges.greedy.form import FIRST_STEP, FormKey, Role
from oga_ray.ridges.quadrature import measures, places
from oga_ray.ridges.quadrature.measures import held_samples
from oga_ray.ridges.quadrature.rules import MAX_GAUSS_DIM
from oga_ray.settings import Rule

# The wave number of a typical error, for each neuron along an axis if the neurons were a grid.
WAVE_NUMBER = 3.0
LAYERED = 100.0  # The Péclet number from which an outflow counts as a layer.
REACH = 0.5  # The reach of the discount around a corner or a hole, in shortest sides of the box.
LIGHT = 0.2  # The factor on the boundary where the interior is hard. It was measured to be best.
# The factor on the boundary for high orders and dimensions. It was measured to be best.
HEAVY = 3.0
OUTFLOW = 10.0  # A Dirichlet row's weight at an outflow, over the root of the layer's width.


def collocate(problem: Inspected, rule: Rule, device: torch.device, role: Role) -> ResidualForm:
    """Assemble the residual form with about `rule.points` rows."""
    return ResidualForm(
        _Builder(problem, rule, device, role).blocks(), FormKey(collocate, rule, role), problem
    )


class _Builder:
    """Places the rows, and weighs each by the error that its residual would cause."""

    def __init__(self, problem: Inspected, rule: Rule, device: torch.device, role: Role) -> None:
        self.problem = problem
        self.box = problem.box
        self.rule = rule
        self.device = device
        self.role = role
        self.make = Blocks(problem, device)
        self.stream = 4 * rule.points + (2 if role == Role.INDEPENDENT else 0)
        # A residual of wave number k costs an error of 1 / k² inside, and of 1 / √k on the
        # boundary.
        self.wave_number = max(
            math.pi, WAVE_NUMBER * (rule.points / ROWS_PER_NEURON) ** (1 / self.box.dim)
        )

    def blocks(self) -> list[RowBlock]:
        """Return the rows inside, then those on the boundary, and one for the mean if nothing else
        fixes the level of u.
        """
        problem = self.problem
        equation = self.problem.equation
        count = self.rule.points
        dim = self.box.dim
        if problem.samples:
            points, weights, values = held_samples(
                problem, self.device, self.role == Role.INDEPENDENT
            )
            return [
                self.make.linear(Linear(points.coordinates, {VALUE: 1.0}, values, weights.sqrt()))
            ]
        if equation is None or (
            self.role == Role.STARTING and equation.guess and not problem.elliptic
        ):
            unit, weights = self._inside(count)
            target = equation.guess if equation else problem.target
            assert target is not None
            return [
                self.make.linear(
                    Linear(unit, {VALUE: 1.0}, sample(target, self.box.from_unit(unit)), weights)
                )
            ]
        quarters = 2  # So many quarters of the rows lie on the boundary.
        if dim == 2:
            quarters = 1
        elif dim > MAX_GAUSS_DIM and not problem.is_plain:
            quarters = 3
        parts = list(places.on_boundary(problem, count * quarters // 4, self.stream + 1))
        unit, weights = self._inside(
            max(1, count - sum(part.unit.shape[1] for part in parts), count // 4)
        )
        if problem.elliptic:
            interior = self._elliptic(equation, problem.elliptic, unit, weights)
        else:
            interior = self._by_operator(equation, unit, weights)
        blocks = [interior, *self._boundary(equation, parts)]
        if problem.traits.has_null_space:
            blocks.append(self._mean())
        return blocks

    def _inside(self, count: int) -> tuple[Tensor, Tensor]:
        """Return points (dim, count) inside the domain, and the weights of their rows."""
        unit, spread = places.inside(self.problem, count, self.stream)
        # Where the points crowd, an equation's residual varies quickly, and so causes less error.
        if self.problem.equation:
            discount = np.sqrt(spread[:, : self.problem.domain.space].min(1).clip(max=1))
        else:
            discount = 1.0
        weights = torch.as_tensor(np.sqrt(spread.prod(1) / count) * discount, device=self.device)
        unit = unit.contiguous().to(self.device)
        return unit, weights * self._distance_weight(unit, 2) if self.problem.equation else weights

    def _distance_weight(self, unit: Tensor, order: int) -> Tensor | float:
        """Return a factor for rows of this order near a corner or a small hole.

        A large residual does little harm there.
        """
        if self.problem.is_plain or not order:
            return 1.0
        return (clearance(self.problem, self.problem.singular_corners, unit) / REACH).clamp_max(
            1
        ) ** (order / 2)

    def _elliptic(
        self, equation: Equation, terms: Divergence, unit: Tensor, weights: Tensor
    ) -> RowBlock:
        """Return the rows of an equation in divergence form.

        Only its reaction has to be linearised again and again.
        """
        x = self.box.from_unit(unit)
        reaction = terms.reaction
        scales = self.make.scales
        diffusion, convection, source = (
            sample(each, x) for each in (terms.diffusion, terms.convection, terms.source)
        )
        level = torch.full_like(diffusion, equation.typical)
        slope = sample(reaction.slope, x, level)
        # What the operator makes of half a wave across the box.
        size = math.pi**2 * diffusion * scales.square().mean() + slope.abs()
        size = size + math.pi * (convection * scales[:, None]).square().mean(0).sqrt()
        weights = weights / size.clamp_min(1e-6 * size.mean())
        transport = terms.transport(x)
        is_finite = torch.stack(list(transport.values())).isfinite().all(0)
        terms.diffusion.fields[0][0].require(is_finite, x, "has no finite derivative")
        part = Linear(unit, {VALUE: slope, **transport}, source, weights)
        if self.problem.traits.linear:
            offset = sample(reaction, x, level)
            reaction.field.require((offset + slope).isfinite(), x, "is NaN or infinite")
            return self.make.linear(replace(part, target=source - offset))
        # One short step in time from the guess, as in the weak form.
        if self.role == Role.STARTING:
            guess = sample(equation.guess, x) if equation.guess else level
            states = (guess, *(torch.full_like(guess, u) for u in self.problem.traits.levels))
            fastest = torch.stack([sample(reaction.slope, x, u).abs().max() for u in states]).max()
            rate = torch.maximum(fastest, diffusion.mean() * scales.min() ** 2) / FIRST_STEP

            def from_values(u: Tensor) -> Tensor:
                return source + rate * u - sample(reaction, x, u)

            step = Linear(
                unit, {**part.terms, VALUE: rate.expand_as(level)}, from_values(guess), weights
            )
            return replace(self.make.linear(step), next_target=lambda u: weights * from_values(u))
        block = self.make.linear(part)

        def tangent(derivatives: Tensor) -> tuple[Tensor, Tensor]:
            u = derivatives[0]
            mass = weights * sample(reaction.slope, x, u)
            target = block.target + mass * u - weights * sample(reaction, x, u)
            return torch.cat([mass[None], block.rows.coefficients[1:]]), target

        return RowBlock(block.rows, block.target, tangent)

    def _by_operator(self, equation: Equation, unit: Tensor, weights: Tensor) -> RowBlock:
        """Return the rows of any other equation, whose coefficients come from automatic
        differentiation.
        """
        # Scaled for short waves, fourth-order rows would be so light that no single neuron is
        # better than u = 0.
        number = self.wave_number if equation.order <= 2 else math.pi
        operator = equation.operator
        x = self.box.from_unit(unit)
        size = self.make.size(operator, x, x, number, is_inside=True)
        part = self.make.linearised(operator, unit, x, weights * (number / math.pi) ** 2 / size)
        if self._is_linearised:
            return self.make.linear(part)
        return self.make.nonlinear(operator, part, x)

    @property
    def _is_linearised(self) -> bool:
        return self.problem.traits.linear or self.role == Role.STARTING

    def _boundary(self, equation: Equation, parts: list[places.PartPoints]) -> list[RowBlock]:
        """Return the rows of all conditions.

        The linear ones share one block, and the periodic ones another.
        """
        shared = {1: list[Linear](), 2: list[Linear]()}
        blocks = []
        for part, *tensors in parts:
            unit, normal, shares = (tensor.to(self.device) for tensor in tensors)
            weights = (
                shares.sqrt() * self.wave_number**1.5 / math.pi**2 * self._emphasis(equation, part)
            )
            fold = 1
            if part.condition.type == "dirichlet" and not part.is_initial:
                weights = weights * self._outflow_discount(equation, unit, normal)
            if part.condition.type == "periodic":
                unit = torch.cat([unit, unit + (normal != 0).T], dim=1)
                fold = 2
                normal = torch.cat([normal, -normal])
                weights = weights.repeat(2)
            for operator in equation.operators[part]:
                size = self.make.size(operator, self.box.from_unit(unit), normal, self.wave_number)
                size = size / self._distance_weight(unit, operator.terms[-1].order)
                size = size.view(fold, -1).mean(0).repeat(fold)
                rows = replace(
                    self.make.linearised(operator, unit, normal, weights / size), fold=fold
                )
                takes_u = (
                    equation.divergence
                    and equation.divergence.diffusion.takes_u
                    and len(operator.terms) > 1
                )
                if (part.condition.residuals or takes_u) and not self._is_linearised:
                    blocks.append(self.make.nonlinear(operator, rows, normal))
                else:
                    shared[fold].append(rows)
        return [
            *(self.make.linear(*same_fold) for same_fold in shared.values() if same_fold),
            *blocks,
        ]

    def _emphasis(self, equation: Equation, part: BoundaryPart) -> float:
        """Return a factor on the weight of a part of the boundary, against that of the interior."""
        if self.problem.is_plain:
            return 1.0
        is_hard_inside = self.problem.singular_corners or self.problem.domain.time
        emphasis = 1.0
        if equation.order > 2 or self.box.dim > MAX_GAUSS_DIM:
            emphasis = HEAVY
        elif is_hard_inside:
            emphasis = LIGHT
        if part.is_initial:  # A short wave in the initial values may die out early.
            lifetime = self.problem.scales.settling / self.wave_number**2 / self.box.sides[-1]
            return emphasis * min(1.0, (lifetime * self.wave_number) ** 0.5)
        return emphasis

    def _outflow_discount(self, equation: Equation, unit: Tensor, normal: Tensor) -> Tensor | float:
        """Return a factor for Dirichlet rows where the flow leaves: a defect there spoils only the
        boundary layer.
        """
        if not any(map(math.isfinite, self.problem.scales.outflow)):
            return 1.0
        # From just inside: a diffusion may vanish on the boundary, as in polar coordinates.
        diffusion, convection, _ = local_terms(
            equation, self.box.from_unit(unit - 1e-15 * normal.T), equation.typical
        )
        across = (normal * self.make.scales).norm(dim=1)
        peclet = (convection.T * normal[:, : len(convection)]).sum(1) / across / diffusion
        most = torch.where(peclet > LAYERED, OUTFLOW * peclet.clamp_min(1) ** -0.5, math.inf)
        return (most * math.pi**2 / self.wave_number**1.5).clamp_max(1).detach()

    def _mean(self) -> RowBlock:
        """Return the row mean(u) = 0, which picks one solution if any constant could be added."""
        points, shares = measures.for_mean(
            self.problem, mean_rule(self.box.dim, self.rule), self.device
        )
        zero = torch.zeros_like(shares)
        return self.make.linear(
            Linear(points.coordinates, {VALUE: 1.0}, zero, shares, points.count)
        )
