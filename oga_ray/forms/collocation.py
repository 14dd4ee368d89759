"""From a problem and a number of points to its residual form.

Each row is scaled to the units of u, so a problem's own units and the shape of its box do not matter.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.features.survey import survey
from oga_ray.forms import quadrature
from oga_ray.forms.assembly import FIRST_STEP, held_samples
from oga_ray.forms.protocol import Role
from oga_ray.forms.residual import Block, ResidualForm
from oga_ray.forms.rules import ROWS_PER_NEURON, mean_rule
from oga_ray.forms.scatter import crowded, sobol
from oga_ray.kernels.rows.operators import LAPLACIAN, VALUE, Derivative, Rows, Symbols
from oga_ray.problems.fields import sample
from oga_ray.problems.problem import Definition
from oga_ray.problems.traits import Probes
from oga_ray.settings import Rule

WAVE_NUMBER = 3.0  # Of a typical error, per neuron along an axis, were the neurons a grid.
LAYERED = 100.0  # The Péclet number from which an outflow counts as a layer.
OUTFLOW = 10.0  # A Dirichlet row's weight there, over the root of the layer's width.


def collocate(problem: Definition, rule: Rule, device: torch.device, role: Role) -> ResidualForm:
    builder = _Builder(problem, rule, device, role)
    return ResidualForm(builder.blocks(), problem.traits, rule, role, problem.equation is None)


class _Builder:
    def __init__(self, problem: Definition, rule: Rule, device: torch.device, role: Role) -> None:
        self.problem, self.box, self.rule, self.device, self.role = problem, problem.box, rule, device, role
        self.scales = 1 / torch.tensor(self.box.sides, dtype=torch.float64, device=device)
        self.stream = 4 * rule.points + 2 * (role == Role.INDEPENDENT)
        # A residual of wave number k costs an error of 1 / k² inside, and of 1 / √k on the boundary.
        self.wave_number = max(math.pi, WAVE_NUMBER * (rule.points / ROWS_PER_NEURON) ** (1 / self.box.dim))

    def blocks(self) -> list[Block]:
        problem, count, dim = self.problem, self.rule.points, self.box.dim
        if problem.samples:
            points, weights, values = held_samples(problem, self.device, self.role)
            return [self._block(points.coordinates, {VALUE: 1.0}, values, weights.sqrt())]
        if problem.equation is None:
            unit, weights = self._inside(count)
            assert problem.exact is not None
            return [self._block(unit, {VALUE: 1.0}, sample(problem.exact, self.box.from_unit(unit)), weights)]
        per_face = 1 if dim == 1 else max(1, count // (4 if dim == 2 else 2) // (2 * dim))
        blocks = [self._interior(max(1, count - 2 * dim * per_face)), self._boundary(per_face)]
        return [*blocks, self._mean()] if problem.traits.floating else blocks

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=self.device)

    def _inside(self, count: int) -> tuple[Tensor, Tensor]:
        """Points (dim, count), and the weights of their rows."""
        points, spread = crowded(self.problem, sobol(count, self.box.dim, self.stream))
        # Where the points crowd, an equation's residual varies quickly, and so causes less error.
        discount = np.sqrt(spread.min(1).clip(max=1)) if self.problem.equation else 1.0
        return self._tensor(points.T), self._tensor(np.sqrt(spread.prod(1) / count) * discount)

    def _block(self, unit: Tensor, terms: dict[Derivative, Tensor | float], target: Tensor, weights: Tensor) -> Block:
        """Leaves out the derivatives that no row has."""
        weighted = {term: weights * coefficient for term, coefficient in terms.items()}
        kept = {term: values for term, values in weighted.items() if term == VALUE or values.any()}
        rows = Rows(unit.contiguous(), Symbols(list(kept), self.scales), torch.stack(list(kept.values())))
        return Block(rows, weights * target)

    def _interior(self, count: int) -> Block:
        equation, (unit, weights) = self.problem.equation, self._inside(count)
        assert equation is not None
        x, reaction, is_linear = self.box.from_unit(unit), equation.reaction, self.problem.traits.linear
        diffusion, convection = sample(equation.diffusion, x), sample(equation.convection, x)
        drift, source = convection - sample(equation.diffusion_gradient, x), sample(equation.source, x)
        level = torch.full_like(diffusion, 0.0 if is_linear else reaction.typical)
        slope = sample(reaction.slope, x, level)
        # What the operator makes of half a wave across the box.
        size = math.pi**2 * diffusion * self.scales.square().mean() + slope.abs()
        size = size + math.pi * (convection * self.scales[:, None]).square().mean(0).sqrt()
        weights = weights / size.clamp_min(1e-6 * size.mean())
        terms = {VALUE: slope, **{Derivative((axis,)): part for axis, part in enumerate(drift)}, LAPLACIAN: -diffusion}
        if is_linear:
            offset = sample(reaction, x, level)
            reaction.field.require((offset + slope).isfinite(), x, "is NaN or infinite")
            return self._block(unit, terms, source - offset, weights)
        if self.role == Role.STARTING:  # One short step in time from the guess, as in the weak form.
            guess = sample(equation.guess, x) if equation.guess else level
            states = (guess, *(torch.full_like(guess, u) for u in self.problem.traits.levels))
            fastest = torch.stack([sample(reaction.slope, x, u).abs().max() for u in states]).max()
            rate = torch.maximum(fastest, diffusion.mean() * self.scales.min() ** 2) / FIRST_STEP

            def from_values(u: Tensor) -> Tensor:
                return source + rate * u - sample(reaction, x, u)

            step = self._block(unit, terms | {VALUE: rate.expand_as(level)}, from_values(guess), weights)
            return replace(step, next_target=lambda u: weights * from_values(u))
        block = self._block(unit, terms, source, weights)

        def tangent(derivatives: Tensor) -> tuple[Tensor, Tensor]:
            u = derivatives[0]
            mass = weights * sample(reaction.slope, x, u)
            target = block.target + mass * u - weights * sample(reaction, x, u)
            return torch.cat([mass[None], block.rows.coefficients[1:]]), target

        return Block(block.rows, block.target, tangent)

    def _boundary(self, per_face: int) -> Block:
        equation, box = self.problem.equation, self.box
        assert equation is not None
        points, spread = crowded(self.problem, sobol(2 * box.dim * per_face, box.dim, self.stream + 1))
        own = [slice(index * per_face, (index + 1) * per_face) for index in range(2 * box.dim)]
        for face, part in zip(box.faces, own):
            points[part, face.axis], spread[part, face.axis] = face.upper, 1.0
        unit = self._tensor(points.T)
        weights = self._tensor(np.sqrt(spread.prod(1) / per_face)) * self.wave_number**1.5 / math.pi**2
        mass, values, fluxes = torch.ones_like(weights), torch.empty_like(weights), torch.zeros_like(unit)
        for face, part in zip(box.faces, own):
            x, condition = box.from_unit(unit[:, part]), equation.conditions[face]
            values[part] = sample(partial(equation.boundary_value, face), x)
            # From just inside: a diffusion may vanish on a wall, as in polar coordinates.
            inside = box.from_unit(unit[:, part].clamp(1e-15, 1 - 1e-15))
            diffusion = sample(equation.diffusion, inside)
            if condition.type == "dirichlet":
                # Where the flow leaves, a defect spoils only the layer. Enforced, it would tilt the whole solution.
                peclet = equation.drift_along(face.axis, inside) * face.normal * box.sides[face.axis] / diffusion
                most = torch.where(peclet > LAYERED, OUTFLOW * peclet.clamp_min(1) ** -0.5, math.inf)
                weights[part] *= (most * math.pi**2 / self.wave_number**1.5).clamp_max(1)
            else:
                mass[part] = sample(condition.coefficient, x) if condition.coefficient else 0.0
                fluxes[face.axis, part] = face.normal * diffusion
                weights[part] /= diffusion * self.wave_number / box.sides[face.axis] + mass[part].abs()
        terms = {VALUE: mass, **{Derivative((axis,)): flux for axis, flux in enumerate(fluxes)}}
        return self._block(unit, terms, values, weights)

    def _mean(self) -> Block:
        """One row, which picks the solution of mean zero."""
        rule = mean_rule(self.box.dim, self.rule)
        features = survey(self.problem) if rule.cells else None
        points, shares = quadrature.build(rule, self.box.dim, self.device, features=features)
        rows = Rows(points.coordinates, Symbols([VALUE], self.scales), shares[None], fold=points.count)
        return Block(rows, shares.new_zeros(1))


def refusal(problem: Definition, degree: int | None) -> str | None:
    """Why the residual form would solve another equation than this one, with a ReLU of this `degree`."""
    if problem.equation is None:
        return None
    if degree is not None and degree < 3:
        return f"the residual form needs continuous second derivatives, which relu{degree} lacks: use relu3 or tanh"
    if interface := survey(problem).interface:
        place = problem.box.place(interface.point)
        return f"the diffusion of {problem.name} jumps at {place}, which only the weak form can see"
    if not problem.equation.has_diffusion_gradient(Probes.of(problem.box).x):
        return f"the residual form needs the diffusion's gradient: write that of {problem.name} in torch operations"
    return None
