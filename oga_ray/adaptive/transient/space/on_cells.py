"""The lines of partial differential equations: neurons in space, at the points of the steady
solver's cells.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch

from oga_ray.adaptive.rows.assembly import CellRows, Jets
from oga_ray.adaptive.rows.blocks import GAUSS_POINTS, Block, Sampler
from oga_ray.adaptive.rows.resolution import Slopes, penalties_of
from oga_ray.adaptive.rows.weights import BlockWeights, Weigher
from oga_ray.adaptive.transient.space.equations import Equations, Features, Imposed, Instants, Place
from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.adaptive.transient.space.lines import AtOnePoint, Basis, Lines, Weighting
from oga_ray.adaptive.transient.space.uniform import uniform_weights
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.algebra import set_diagonal, times_matrix
from oga_ray.numerics.device import to_device, to_host
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.problem.derivatives import VALUE, Derivative

# The points along each axis of a cell, by dimension, at which the norm of a function is taken.
SAMPLED_POINTS = (3, 2, 2)


class OnCells(Lines):
    """Partial differential equations, on the Gauss points of the cells or else on
    `random` points.
    """

    def __init__(
        self,
        evolution: Evolution,
        view: ProblemView,
        basis: Basis,
        random: np.random.Generator | None = None,
        sizes: np.ndarray | None = None,
    ) -> None:
        """Lay the rows on the basis's cells.

        The `sizes` of the unknowns are for a survey of these rows.
        """
        assert basis.cells is not None
        self.basis = basis
        self.view = view
        self._cells = copy.copy(basis.cells)
        self.rows = CellRows(
            view, self._cells, np.ones(view.unknowns) if sizes is None else sizes, random
        )
        shared: dict[int, list[Place]] = {}
        imposed = []
        for block in self.rows.blocks:
            places = shared.setdefault(id(block.points), self._places_of(block))
            imposed.append(Imposed(block.operator, places, block.sides[0].quadrature))
        self.equations = Equations(evolution, imposed, basis.degeneracy)

    def _places_of(self, block: Block) -> list[Place]:
        return [
            Place(side.x, side.normal, partial(features_at, side.sites, self.basis.neurons))
            for side in block.sides
        ]

    def weights(self, slopes: Jets, sizes: np.ndarray, length: float) -> list[BlockWeights]:
        """Return the steady solver's weights.

        Where nothing is smoothed they are uniform, as others would make energy.
        """
        evolution = self.equations.evolution
        if not evolution.is_parabolic:
            return uniform_weights(
                self.rows.blocks, slopes, self._cells, sizes, evolution.span / length
            )
        return self._steady_weights(slopes, sizes)

    def _steady_weights(self, slopes: Jets, sizes: np.ndarray) -> list[BlockWeights]:
        found = Weigher(self.view, self._cells, sizes, has_means=True)(self.rows.blocks, slopes)
        if self.basis.envelope is None:
            return found
        factors = np.split(self.emphasis, [rows.stop for rows in self.equations.rows])
        return [
            replace(each, points=each.points * own, factors=each.factors * own[:, None])
            for each, own in zip(found, factors)
        ]

    @cached_property
    def emphasis(self) -> np.ndarray:
        """For each point, the factor by which its row weighs more because it lies ahead of an
        invading front.
        """
        if self.basis.envelope is None:
            return np.ones(self.equations.count)
        return self.basis.envelope(
            np.concatenate([block.points.unit for block in self.rows.blocks])
        )

    def emphasis_of(self, neurons: Neurons) -> np.ndarray:
        """Return the factor by which each of these neurons weighs more because it lies ahead of an
        invading front.
        """
        if self.basis.envelope is None:
            return np.ones(len(neurons))
        points, _ = self._sample
        sizes = np.abs(to_host(features_at(self.view.sites(points), neurons, VALUE)[1]))
        return np.maximum(
            (sizes * self.basis.envelope(points)).max(1) / sizes.max(1).clip(1e-3), 1.0
        )

    def weighting(self, slopes: Jets, sizes: np.ndarray, length: float) -> Weighting:
        weights = self.weights(slopes, sizes, length)
        neurons = self.basis.neurons
        spare = 0, 0, len(neurons)
        points = np.concatenate([each.points for each in weights])
        return Weighting(
            points,
            partial(self.rows.several, weights),
            lambda own: self.rows.matrix(weights, own, neurons, spare),
        )

    def error_rows(self, slopes: Jets, sizes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return partial(self.rows.several, self._steady_weights(slopes, sizes))

    def penalties(self, sizes: np.ndarray) -> np.ndarray:
        return self._penalties / sizes[self.basis.neurons.unknown.astype(int)]

    @cached_property
    def _penalties(self) -> np.ndarray:
        return self.penalties_of(self.basis.neurons)

    def penalties_of(self, neurons: Neurons) -> np.ndarray:
        """Return the Tikhonov factors that any neurons would have on these cells, for unknowns of
        size 1.
        """
        ones = np.ones(self.view.unknowns)
        found = penalties_of(
            self.view, self._cells, ones, neurons, Slopes(), self.basis.least_penalty
        )
        return found * self.emphasis_of(neurons)

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        return sample_in(self.view, self.basis)

    @cached_property
    def _sampled(self) -> list[Features]:
        """For each unknown, the numbers of its neurons and a row for each: its mean, then its
        weighted deviations.
        """
        points, weights = self._sample
        sites = self.view.sites(points)
        found = []
        for unknown in range(self.view.unknowns):
            numbers, values = features_at(sites, self.basis.neurons, VALUE.of(unknown))
            means = (values @ to_device(weights))[:, None]
            deviations = (values - means) * to_device(np.sqrt(weights))
            found.append((numbers, torch.hstack([means, deviations])))
        return found

    def moments(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, squares = np.empty((2, len(coefficients), self.view.unknowns))
        for unknown, (numbers, sampled) in enumerate(self._sampled):
            values = times_matrix(coefficients[:, numbers], sampled)
            means[:, unknown] = values[:, 0]
            squares[:, unknown] = np.vecdot(values[:, 1:], values[:, 1:])
        return means, squares

    def products(self, coefficients: np.ndarray, others: list[np.ndarray]) -> list[np.ndarray]:
        found = np.empty((len(others), len(coefficients), self.view.unknowns))
        every = np.vstack([coefficients, *others])
        for unknown, (numbers, sampled) in enumerate(self._sampled):
            values = times_matrix(every[:, numbers], sampled).reshape(
                1 + len(others), len(coefficients), -1
            )
            found[..., unknown] = np.vecdot(values[0], values[1:])
        return list(found)

    def values(self, coefficients: np.ndarray, unknown: int) -> tuple[np.ndarray, np.ndarray]:
        numbers, sampled = self._sampled[unknown]
        found = times_matrix(coefficients[:, numbers], sampled)
        weights = self._sample[1]
        return found[:, :1] + found[:, 1:] / np.sqrt(weights), weights

    def start(self) -> np.ndarray:
        evolution = self.equations.evolution
        sample = Sampler(self.view, self._cells).inside()
        x = self.view.problem.box.from_unit(torch.from_numpy(sample.sites.points).T)
        envelope = self.basis.envelope
        roots = np.sqrt(sample.weights) * (envelope(sample.sites.points) if envelope else 1.0)
        found = np.zeros((evolution.order, len(self.basis.neurons)))
        for unknown in range(self.view.unknowns):
            numbers, values = features_at(sample.sites, self.basis.neurons, VALUE.of(unknown))
            targets = np.array(
                [
                    evolution.start(x, [VALUE.of(unknown)], order)[0]
                    for order in range(evolution.order)
                ]
            )
            # The constant takes the level, so that rounding errors go with the variation alone.
            levels = targets[:, :1] * (envelope is None)
            size = len(numbers) + len(targets)
            columns = local.zeros(size, len(roots) + size)
            columns[: len(numbers), : len(roots)] = values * to_device(roots)
            columns[len(numbers) :, : len(roots)] = to_device((targets - levels) * roots)
            set_diagonal(columns[:, len(roots) :], self._penalties[numbers])
            found[:, numbers] = Factor.of(columns, len(targets)).solutions().T
            found[:, unknown] += levels[:, 0] / float(values[0, 0])
        return found

    def sources(self, start: np.ndarray | None, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return points with the size of the one unknown there, at a `start` or else at the first
        time.

        Where a condition brings it in from outside, it counts as large.
        """
        points, _ = self._sample
        if start is None:
            x = self.view.problem.box.from_unit(torch.from_numpy(points).T)
            sizes = np.abs(self.equations.evolution.start(x, [VALUE], 0)[0])
        else:
            numbers, values = features_at(self.view.sites(points), self.basis.neurons, VALUE)
            sizes = np.abs(times_matrix(start[:1, numbers], values)[0])
        instants = Instants(self.equations, np.array([time]))
        blocks = zip(self.rows.blocks, self.equations.imposed)
        inflows = [
            block.points.unit[instants.load(each)[0] != 0] for block, each in blocks if block.across
        ]
        points = np.concatenate([points, *inflows])
        return points, np.append(sizes, np.full(len(points) - len(sizes), sizes.max() or 1.0))

    def misfit_of_start(self, start: np.ndarray, slopes: Jets, shift: float) -> np.ndarray:
        """Return the residuals that a first step has because the neurons miss some of the first
        values, and of the rates.
        """
        evolution = self.equations.evolution
        found = np.zeros((len(start), self.equations.count))
        for each, own, rows in zip(self.equations.imposed, slopes, self.equations.rows):
            place = each.places[0]
            for (order, term), slope in zip(each.parts, own[0]):
                for lower in range(min(order, evolution.orders[term.unknown])):
                    numbers, features = place.features(term)
                    misfit = (
                        times_matrix(start[lower, numbers][None], features)[0]
                        - evolution.start(place.x, [term], lower)[0]
                    )
                    found[lower, rows] += each.gathered(
                        [shift ** (order - lower) * slope * misfit[None]]
                    )[0]
        return found


def features_at(sites: Sites, neurons: Neurons, term: Derivative) -> Features:
    """Return one derivative at these points, of the neurons of that term's unknown."""
    numbers = np.flatnonzero(neurons.unknown == term.unknown)
    count = len(sites.points)
    found = local.zeros(len(numbers), count + local.LANES)
    replace(sites, terms=(term,)).add_features(neurons[numbers], np.ones((1, count)), found, 0)
    return numbers, found[:, :count]


def sample_in(
    view: ProblemView, basis: Basis, random: np.random.Generator | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a few Gauss points or `random` ones in each cell, and the weights of a
    mean over them.
    """
    if basis.cells is None:
        return np.zeros((1, 0)), np.ones(1)
    fewer = SAMPLED_POINTS[view.problem.box.dim - 1] - GAUSS_POINTS[view.problem.box.dim - 1]
    sample = Sampler(view, basis.cells, random, fewer).inside()
    return sample.sites.points, sample.weights


def lines_of(evolution: Evolution, basis: Basis, time: float) -> Lines:
    """Return the discrete problem for the steps that follow this time."""
    if basis.cells is None:
        return AtOnePoint(evolution, basis)
    return OnCells(evolution, evolution.view(time), basis)
