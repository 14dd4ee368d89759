"""Modes in four dimensions or more, by least squares on scattered points.

No cells can fill so many dimensions. The points and the neurons crowd under an envelope instead,
and the neurons lie along its principal axes.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, ndtri
from torch import Tensor

from oga_ray.adaptive.modes.aim import Aim, slopes_of
from oga_ray.adaptive.modes.envelope import ModeEnvelope
from oga_ray.adaptive.modes.functionals import values_under
from oga_ray.adaptive.modes.pencil import (
    Eigenpairs,
    Pencil,
    is_density,
    least_squares_pencil,
    tested_with,
)
from oga_ray.adaptive.modes.space import Space, Targets
from oga_ray.adaptive.modes.standing_waves import standing_waves
from oga_ray.adaptive.steady.projection import FEATURE_WORK
from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.network import Network, everlasting_network, turned
from oga_ray.numerics.algebra import row_lengths
from oga_ray.numerics.device import scaled, to_host
from oga_ray.problem.derivatives import VALUE, Derivative
from oga_ray.problem.inspection.magnitudes import symbol
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.operators import Operator
from oga_ray.ridges.quadrature.scattered import sobol

FEWEST_POINTS = 8192  # The fewest that are drawn inside the domain.
MOST_POINTS = 50_000
POINTS_PER_NEURON = 40  # Those for each neuron of the network.
POINTS_PER_CANDIDATE = 10  # Those for each neuron of a pencil, at least.
SPREADS = (1.1, 1.5, 2.2)  # The points have these multiples of the envelope's widths, or are even.
BOUNDARY_SHARE = 0.5  # The points on the boundary, over those inside.
BOUNDARY_WEIGHT = 10.0  # A condition's error moves an eigenvalue more than the equation's does.
GAUSSIAN = -20.0  # The bias with which a sigmoid is a Gaussian to eight digits.
PENALTY = 1e-7  # The Tikhonov factor of a neuron, over its norm.
VARIED_SHARE = 0.4  # The share of the candidates that are variations of the network's neurons.


class WeightedPoints(NamedTuple):
    """Points (m, dim) with their weights."""

    x: np.ndarray
    weights: np.ndarray


class ScatteredBlock(NamedTuple):
    """The weighted slopes of A and B at some points, along the envelope's axes."""

    sites: Sites
    stiffness: np.ndarray
    mass: np.ndarray


class ScatteredSpace(Space):
    """Draws new points for each pencil and each survey."""

    def __init__(self, problem: Inspected, random: np.random.Generator) -> None:
        unit = Aim.of(problem, problem.domain.probes()).unit
        self._envelope = ModeEnvelope.of(problem, unit)
        x = torch.from_numpy(self._envelope.at(ndtri(sobol(4096, problem.box.dim, 0))))
        inside = torch.cat([x[problem.domain.includes(x)], problem.domain.probes()[:8]])
        super().__init__(problem, Aim.of(problem, inside), random)
        self._count = FEWEST_POINTS
        self._shift = 0.0  # That of the latest pencil.
        self._has_mass_on_boundary = False
        self._network = self.first_neurons()
        self._places = np.zeros(
            (0, problem.box.dim)
        )  # The last survey's, in the envelope's widths.
        self._chances = np.zeros(0)  # The squared residuals there.

    def first_neurons(self) -> Neurons:
        dim = self.problem.box.dim
        first = self._gaussians(np.zeros((1, dim)), np.ones((1, dim)))
        if not (self._envelope.fills_domain and self.problem.domain.is_box):
            return first
        waves = standing_waves(self.problem)
        waves.weights[:] = waves.weights @ self._envelope.axes
        waves.centre[:] = (waves.centre - self._envelope.mean) @ self._envelope.axes
        return Neurons.joined(first, waves)

    def _gaussians(self, centres: np.ndarray, widths: np.ndarray) -> Neurons:
        """Make Gaussians whose centres and widths are in those of the envelope."""
        neurons = Neurons.blank(*centres.shape)
        neurons.bias[:] = GAUSSIAN
        neurons.centre[:] = centres * self._envelope.widths
        neurons.curvature[:] = -1 / np.square(2 * widths * self._envelope.widths)
        return neurons

    def _inside(self, count: int) -> WeightedPoints:
        """Draw about so many points, whose weights give means over the domain."""
        domain = self.problem.domain
        dim = domain.space
        each = count // (len(SPREADS) + 1)
        numbers = [
            sobol(each, dim + 1, int(self.random.integers(2**31))) for _ in range(len(SPREADS) + 1)
        ]
        even = domain.box.from_unit(domain.spread(torch.from_numpy(numbers.pop().T.copy())))
        normal = [spread * ndtri(own[:, :dim]) for spread, own in zip(SPREADS, numbers)]
        x = np.concatenate([even.numpy(), self._envelope.at(np.concatenate(normal))])
        x = x[domain.contains(domain.box.to_unit(torch.from_numpy(x))).numpy()]

        squares = np.square(self._envelope.standardised(x)).sum(1)
        volume = np.log(np.sqrt(2 * np.pi) * self._envelope.widths).sum()
        logarithms = [-squares / (2 * own**2) - dim * np.log(own) - volume for own in SPREADS]
        logarithms.append(np.full(len(x), -np.log(domain.outer.volume)))
        return WeightedPoints(x, np.exp(-logsumexp(logarithms, axis=0)) / (each * domain.volume))

    def _blocks(self, count: int) -> list[ScatteredBlock]:
        """Make the rows of the equation, and then those of the conditions."""
        equation = self.problem.require_equation()
        box = self.problem.box
        inside = self._inside(count)
        x = torch.from_numpy(inside.x)
        first = self._block(equation.operator, x, x, np.sqrt(inside.weights))
        response = self._response(first, inside.weights)
        blocks = [first]
        some = min(len(x), max(64, int(BOUNDARY_SHARE * len(x) / len(equation.operators))))
        for part, operators in equation.operators.items():
            chosen = self.random.choice(len(x), some, replace=False)
            projected = part.surface.project(box.to_unit(x[chosen]).numpy().T.copy())
            unit, normal = map(torch.from_numpy, projected)
            is_held = part.holds_at(unit.T, normal)
            weights = inside.weights[chosen[is_held.numpy()]] * len(x) / some
            weights *= self._envelope.widths.min() / self.problem.domain.size
            for operator in operators if len(weights) else ():
                on_part = box.from_unit(unit[is_held].T)
                block = self._block(operator, on_part, normal[is_held], np.sqrt(weights))
                factor = BOUNDARY_WEIGHT * response / self._response(block, weights)
                blocks.append(
                    ScatteredBlock(block.sites, factor * block.stiffness, factor * block.mass)
                )
        return blocks

    def _block(
        self, operator: Operator, x: Tensor, normal: Tensor, factors: np.ndarray
    ) -> ScatteredBlock:
        terms, rotation = _turned_terms(operator.terms, self._envelope.axes)
        found = []
        for slopes in slopes_of(operator, x, normal, self.aim.unit):
            along_axes = rotation @ slopes
            along_axes[np.abs(along_axes) < 1e-13 * (np.abs(rotation) @ np.abs(slopes))] = 0.0
            found.append(along_axes * factors)
        return ScatteredBlock(self._sites(x.numpy(), terms), *found)

    def _sites(self, x: np.ndarray, terms: Sequence[Derivative]) -> Sites:
        dim = x.shape[1]
        points = (x - self._envelope.mean) @ self._envelope.axes
        return Sites(points, np.zeros(len(x)), (1.0,) * dim, dim, tuple(terms))

    def _response(self, block: ScatteredBlock, weights: np.ndarray) -> float:
        """Return what a block's highest derivatives make of a wave as short as the envelope."""
        numbers = 1 / self._envelope.widths[None]
        sizes = np.median(np.abs(block.stiffness) / np.sqrt(weights), axis=1)
        terms = block.sites.terms
        responses = sizes * [symbol(term, numbers, block.sites.space)[0] for term in terms]
        return float(responses[1:].sum() or responses[0] or 1.0)

    def pencil(self, neurons: Neurons, known: np.ndarray) -> Pencil:
        shift = self.aim.shift_beside(known)
        self._count = min(
            max(self._count, POINTS_PER_CANDIDATE * len(neurons)), scaled(MOST_POINTS)
        )
        blocks = self._blocks(self._count)
        self._shift = shift
        self._has_mass_on_boundary = any(block.mass.any() for block in blocks[1:])
        self.points = sum(block.mass.shape[1] for block in blocks)
        count = len(neurons)
        stiffness = local.zeros(count, self.points + local.LANES + count)
        mass = local.zeros(count, self.points + local.LANES)
        start = 0
        for block in blocks:
            block.sites.add_features(
                neurons, block.stiffness - shift * block.mass, stiffness, start
            )
            block.sites.add_features(neurons, block.mass, mass, start)
            start += block.mass.shape[1]
        self.work += stiffness.numel() * (5.0 * count + FEATURE_WORK * self.problem.box.dim)
        penalties = PENALTY * to_host(row_lengths(stiffness))
        return least_squares_pencil(stiffness, mass, penalties, shift)

    def survey(self, targets: Targets, values: np.ndarray) -> np.ndarray:
        neurons, solutions, sources, shift = targets
        blocks = self._blocks(self._count)
        squares = []
        for sites, stiffness, mass in blocks:
            residuals = values_under([(sites, stiffness)], neurons, solutions)
            residuals -= values_under([(sites, mass)], neurons, sources + shift * solutions)
            squares.append(np.square(residuals))
        self._network = neurons
        self._places = (
            np.concatenate([block.sites.points for block in blocks]) / self._envelope.widths
        )
        self._chances = np.hstack(squares).sum(0) + 1e-300
        return np.sqrt(np.hstack(squares).sum(1))

    def candidates(self, count: int, size: int) -> Neurons:
        self._count = min(max(self._count, POINTS_PER_NEURON * size), scaled(MOST_POINTS))
        random = self.random
        shape = (count, self.problem.box.dim)
        chances = self._chances / self._chances.sum()
        places = self._places[random.choice(len(chances), count, p=chances)]
        # Most changes are along a few axes, as most forces join a few coordinates.
        is_changed = random.random(shape) < random.uniform(0.15, 1.0, (count, 1))
        steps = 4 ** -random.random((count, 1))
        centres = steps * places * is_changed
        stretches = 0.3 * random.standard_normal(shape) * is_changed
        widths = 2 ** (steps * (stretches + 0.5 * random.standard_normal((count, 1)) - 0.2))
        neurons = self._gaussians(centres, widths)

        gaussians = self._network[np.flatnonzero(~self._network.is_sine)]
        varied = int(VARIED_SHARE * count)
        parents = gaussians[random.integers(len(gaussians), size=varied)]
        neurons.centre[:varied] = (
            parents.centre + (neurons.centre[:varied] - parents.centre * is_changed[:varied]) / 2
        )
        neurons.curvature[:varied] = parents.curvature / widths[:varied]
        return neurons

    def corrected(self, neurons: Neurons, pairs: Eigenpairs) -> Eigenpairs:
        """Take Rayleigh's quotient on fresh points, if the mass is a plain density."""
        x, weights = self._inside(2 * self._count)
        points = torch.from_numpy(x)
        operator = self.problem.require_equation().operator
        sites, stiffness, mass = self._block(operator, points, points, np.ones(len(x)))
        if not is_density(mass) or self._has_mass_on_boundary:
            return pairs
        vectors = pairs.real_parts(pairs.vectors)
        shifted = values_under([(sites, stiffness - self._shift * mass)], neurons, vectors)
        values = values_under([(sites, mass / mass[0])], neurons, vectors)
        found = tested_with(values * weights, shifted, values * mass[0], vectors)
        return self.aim.first(found._replace(values=self._shift + found.values), len(values))

    def refine_rule(self) -> None:
        self._count = min(2 * self._count, scaled(MOST_POINTS))

    def products(self, neurons: Neurons, vectors: np.ndarray) -> np.ndarray:
        x, weights = self._inside(4 * MOST_POINTS)
        values = values_under([(self._sites(x, [VALUE]), np.sqrt(weights)[None])], neurons, vectors)
        return values @ values.T

    def network(self, neurons: Neurons, vectors: np.ndarray) -> Network:
        moved = neurons[:]
        moved.centre[:] += self._envelope.mean @ self._envelope.axes
        table = torch.from_numpy(moved.table)
        network = everlasting_network(table, torch.from_numpy(vectors), [])
        return turned(network, self._envelope.axes.tolist())


def _turned_terms(terms: list[Derivative], axes: np.ndarray) -> tuple[list[Derivative], np.ndarray]:
    """Return the derivatives along other `axes`, and the matrix that turns slopes into theirs."""
    entries: dict[Derivative, np.ndarray] = {}
    for column, term in enumerate(terms):
        for own in itertools.product(range(len(axes)), repeat=len(term.axes)):
            row = entries.setdefault(replace(term, axes=tuple(sorted(own))), np.zeros(len(terms)))
            row[column] += axes[list(term.axes), list(own)].prod()
    return list(entries), np.array(list(entries.values()))
