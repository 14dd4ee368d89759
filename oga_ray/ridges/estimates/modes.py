"""On a box beyond three dimensions: the error from the pointwise residual and the defects on the
faces.

Divided by the diffusion, the error equation is -Δe + β·∇e + γ e = ρ. Its lowest modes are the
eigenfunctions of -Δ, and are solved for. All others have an eigenvalue above the last of those,
which bounds their share.
"""

import heapq
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics.algebra import product
from oga_ray.numerics.team import side_by_side
from oga_ray.problem.formulas.fields import sample
from oga_ray.problem.geometry.box import Face
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.ridges.estimates.estimate import Doubt, Estimate, norm_of
from oga_ray.ridges.estimates.pointwise import CPU, Network, smoothed
from oga_ray.ridges.quadrature import unit_box
from oga_ray.settings import Rule

# The number of points. Few suffice, as the pointwise residual shrinks with the error.
POINTS = 1 << 13
STREAM = 1 << 20  # The stream of Sobol points, which is far from those of the forms.
# The number of modes. In 10D they are all with a half-wave along up to two axes, and their matrix
# is good to a tenth.
MODES = 96
# The other modes are taken to lie this many times as far above the lowest as the first of them.
SPREAD = 3.0
STIFF_ROBIN = 10.0  # From this Biot number on, the error behaves as at a Dirichlet face.
LEAST_PEAK = 8 / POINTS  # The narrowest peak that the points see, as a share of the volume.
TILE = 1024  # The points that are handled at a time, which bounds the memory for a large network.


@dataclass(frozen=True)
class _FaceCondition:
    """The condition flux ∂ₙu + coefficient u = value at some points."""

    face: Face
    unit: Tensor  # (points, dim)
    flux: Tensor
    coefficient: Tensor
    value: Tensor
    is_fixed: bool


class ModeEstimator:
    """The spectral estimator. Integrals are means over Sobol points."""

    def __init__(self, problem: Inspected) -> None:
        self._problem = problem
        self._terms = problem.require_elliptic()
        box = problem.box
        self._unit = unit_box.build(Rule(POINTS), box.dim, CPU, stream=STREAM)[0].coordinates.T
        self._x = x = box.from_unit(self._unit.T)
        self._sides = x.new_tensor(box.sides)
        self._diffusion = sample(self._terms.diffusion, x)
        self._source = sample(self._terms.source, x)
        self._drift = (
            sample(self._terms.convection, x).T - self._diffusion_gradient()
        ) / self._diffusion[:, None]
        self._parts = [
            self._part(part, index)
            for index, part in enumerate(problem.require_equation().boundary)
        ]

        # Along each axis a mode is cos(frequency x - phase).
        fixed = x.new_tensor([part.is_fixed for part in self._parts]).view(-1, 2)
        orders, self._next = _lowest_modes((fixed.sum(1) / 2).tolist(), box.sides)
        self._frequencies = math.pi * x.new_tensor(orders)
        self._phases = math.pi / 2 * fixed[:, 0]
        self._eigenvalues = (self._frequencies / self._sides).square().sum(1)
        self._modes = self._modes_at(self._unit)
        self._on_boundary = side_by_side(
            lambda w: self._modes_at(w.unit, w.face.axis if w.is_fixed else None), self._parts
        )
        self._transport = self._without_reaction()

    def _diffusion_gradient(self) -> Tensor:
        """Return the gradient of the diffusion, by differences, as a callable need not be
        differentiable by torch.
        """
        box = self._problem.box
        steps = 1e-6 * torch.eye(self._problem.box.dim, dtype=torch.float64, device=CPU)
        if self._diffusion.std() == 0:
            return torch.zeros_like(self._x)
        ends = [
            [(self._unit + sign * step).clamp(1e-9, 1 - 1e-9) for sign in (-1, 1)] for step in steps
        ]
        rises = [
            torch.sub(*(self._terms.diffusion(box.from_unit(end.T)).detach() for end in pair))
            for pair in ends
        ]
        return (
            torch.stack([rise / (a - b).sum(1) for rise, (a, b) in zip(rises, ends)], dim=1)
            / self._sides
        )

    def _part(self, part: BoundaryPart, index: int) -> _FaceCondition:
        box = self._problem.box
        condition = part.condition
        face = part.face
        assert face is not None
        rule = Rule(POINTS * unit_box.SOBOL_FACE_SHARE >> min(7, box.dim.bit_length() + 1))
        unit = unit_box.build(rule, box.dim, CPU, face, STREAM + 1 + index)[0].coordinates
        x = box.from_unit(unit)
        value = sample(partial(self._problem.require_equation().boundary_value, part), x)
        if condition.type == "dirichlet":
            return _FaceCondition(
                face, unit.T, torch.zeros_like(value), torch.ones_like(value), value, True
            )
        flux = sample(self._terms.diffusion, box.from_unit(unit.clamp(1e-9, 1 - 1e-9)))
        if condition.coefficient:
            coefficient = sample(condition.coefficient, x)
        else:
            coefficient = torch.zeros_like(value)
        is_fixed = bool((coefficient * box.sides[face.axis] > STIFF_ROBIN * flux).all())
        return _FaceCondition(face, unit.T, flux, coefficient, value, is_fixed)

    def _modes_at(self, unit: Tensor, along: int | None = None) -> Tensor:
        """Evaluate the modes, or their derivatives `along` an axis, as (points, modes).

        Their mean square is 1.
        """
        modes = unit.new_ones(len(unit), len(self._frequencies))
        for axis, (x, frequencies, phase) in enumerate(
            zip(unit.T, self._frequencies.T, self._phases)
        ):
            distinct, index = frequencies.unique(return_inverse=True)
            angles = x[:, None] * distinct - phase
            scale = torch.where(distinct > 0, 2**0.5, 1.0)
            if axis == along:
                factors = -distinct / self._sides[axis] * angles.sin()
            else:
                factors = angles.cos()
            modes *= (scale * factors)[:, index]
        return modes

    def _without_reaction(self) -> Tensor:
        matrix = torch.diag(self._eigenvalues)
        for axis in self._drift.any(0).nonzero()[:, 0].tolist():
            matrix += (
                self._modes.T
                @ (self._drift[:, axis, None] * self._modes_at(self._unit, axis))
                / POINTS
            )
        for part, modes in zip(self._parts, self._on_boundary):
            if not part.is_fixed and part.coefficient.any():
                matrix += _mass(modes, part.coefficient / part.flux) / self._sides[part.face.axis]
        return matrix

    def __call__(self, given: Network) -> Estimate:
        terms = self._terms
        traits = self._problem.traits
        volume = self._problem.box.volume
        network = _Derivatives(given, self._sides)
        u, convection, laplacian = network.at(self._unit, self._drift)
        residual = (
            (self._source - terms.reaction(self._x, u).detach()) / self._diffusion
            + laplacian
            - convection
        )
        screening = terms.reaction.slope(self._x, u) / self._diffusion
        lowest = float(self._eigenvalues[0])
        typical = lowest + SPREAD * (self._next - lowest)
        # At which a condition's defect dies out.
        rate = math.sqrt(typical + max(0.0, float(screening.mean())))

        load = self._modes.T @ residual / POINTS
        pieces = [(residual / (typical + screening.clamp_min(-self._next / 2)), self._unit)]
        for part, modes in zip(self._parts, self._on_boundary):
            side = float(self._sides[part.face.axis])
            normal = torch.zeros_like(part.unit)
            normal[:, part.face.axis] = part.face.normal
            trace, slope, _ = network.at(part.unit, normal)
            defect = part.value - part.flux * slope - part.coefficient * trace
            # Green's identity, which at a Dirichlet face has the modes' normal derivatives.
            if part.is_fixed:
                known = -part.face.normal * defect / part.coefficient
            else:
                known = defect / part.flux
            load += modes.T @ known / (len(known) * side)
            depth = min(1.0, 1 / (2 * rate * side))
            pieces.append(
                (
                    depth**0.5 * defect / (rate * part.flux + part.coefficient.clamp_min(0)),
                    part.unit,
                )
            )
        matrix = self._transport + _mass(self._modes, screening)
        if traits.has_null_space:
            matrix[0] = 0.0
            matrix[0, 0] = 1.0
            load[0] = -u.mean()
        low = torch.linalg.solve_ex(matrix, load).result

        squares = [float(piece.square().mean()) for piece, _ in pieces]
        error = math.sqrt(float(low @ low) + sum(squares)) + network.smoothing_error(self._unit, u)
        if low @ low > sum(squares):
            piece = self._modes @ low
            unit = self._unit
        else:
            piece, unit = pieces[int(np.argmax(squares))]
        weights = np.full(POINTS, volume / POINTS)
        worst = tuple(unit[piece.abs().argmax()].tolist())
        outside = norm_of((u - u.clamp(*self._problem.require_equation().range)).numpy(), weights)
        estimate = Estimate.of(
            error * volume**0.5, (u + self._modes @ low).numpy(), weights, worst, outside
        )
        if not traits.linear and (screening.min() < 0 or not traits.convex):
            estimate = replace(
                estimate, unstable=bool(torch.linalg.eigvals(matrix.nan_to_num()).real.min() < 0)
            )
        return self._doubted(estimate, screening)

    def _doubted(self, estimate: Estimate, screening: Tensor) -> Estimate:
        features = self._problem.features
        if features.interface:
            return replace(estimate, doubt=Doubt.INTERFACE, worst=features.interface.point)
        if peak := features.narrower_than(LEAST_PEAK):
            return replace(estimate, doubt=Doubt.ROUGH_DATA, culprit=peak.name, worst=peak.point)
        if screening.mean() < -0.8 * self._next:
            return replace(estimate, doubt=Doubt.SHORT_WAVES)
        return estimate


def _mass(modes: Tensor, weights: Tensor) -> Tensor:
    if not weights.any():
        return modes.new_zeros(modes.shape[1], modes.shape[1])
    return product(modes.T, weights[:, None] * modes) / len(weights)


def _lowest_modes(
    first: list[float], sides: tuple[float, ...]
) -> tuple[list[tuple[float, ...]], float]:
    """Return the lowest modes' numbers of half-waves along each axis, from the `first` on, and the
    next eigenvalue.
    """

    def entry(orders: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
        return sum((math.pi * order / side) ** 2 for order, side in zip(orders, sides)), orders

    found: list[tuple[float, ...]] = []
    queue = [entry(tuple(first))]
    seen = set()
    while len(found) < max(MODES, len(sides) + 1):
        orders = heapq.heappop(queue)[1]
        found.append(orders)
        for axis in range(len(sides)):
            higher = (*orders[:axis], orders[axis] + 1, *orders[axis + 1 :])
            if higher not in seen:
                seen.add(higher)
                heapq.heappush(queue, entry(higher))
    return found, queue[0][0]


class _Derivatives:
    """A network's value, slope along given vectors, and Laplacian, in the user's units."""

    def __init__(self, network: Network, sides: Tensor) -> None:
        self._original = network
        self._sides = sides
        self._activation, self._neurons, self._coefficients = smoothed(self._original)

    def at(self, unit: Tensor, vectors: Tensor) -> Tensor:
        activation = self._activation
        outer = self._coefficients
        factor, lower = self._activation.derivative()
        weights = self._neurons[:, :-1] / self._sides

        def on_tile(start: int) -> Tensor:
            points = unit[start : start + TILE]
            directions = vectors[start : start + TILE]
            t = torch.addmm(self._neurons[:, -1], points, self._neurons[:, :-1].T)
            slope = (activation.slope(t) @ (outer[:, None] * weights) * directions).sum(1)
            laplacian = lower.slope(t) @ (factor * outer * weights.square().sum(1))
            return torch.stack([activation.value(t) @ outer, slope, laplacian])

        return torch.cat(side_by_side(on_tile, range(0, len(unit), TILE)), dim=1)

    def smoothing_error(self, unit: Tensor, smoothed: Tensor) -> float:
        activation, neurons, coefficients = self._original
        if activation == self._activation:
            return 0.0
        values = (
            activation.value(torch.addmm(neurons[:, -1], unit, neurons[:, :-1].T)) @ coefficients
        )
        return float((values - smoothed).square().mean().sqrt())
