"""The solution of a transient, as far as a march has come."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from oga_ray.adaptive.solution import NoSolution, Sampled, Solution, in_users_units
from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.adaptive.transient.space.on_cells import features_at, sample_in
from oga_ray.adaptive.transient.space.section import order_in_time, part_in_space
from oga_ray.adaptive.transient.steps import radau
from oga_ray.adaptive.transient.stretch import Stretch
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.network import Network, in_regions, stepped_network
from oga_ray.numerics.algebra import matrix_product
from oga_ray.numerics.device import to_host
from oga_ray.numerics.gauss import gauss_nodes, gauss_weights
from oga_ray.problem.derivatives import VALUE, Derivative

SAMPLED_TIMES = 5  # The Gauss points in each step at which a course is sampled.
TILE = 1 << 19  # The most entries of a temporary matrix.
MOST_SAMPLED = 300_000  # The most points at which a solution is compared with an exact one.
# An unfinished march is kept as far as its carried error is below this share of the size so far.
RELIABLE = 0.1


@dataclass(frozen=True, eq=False)
class Course(Solution):
    """The solution of a transient, as stretches of steps.

    Its `error` is at first the march's own estimate: that of each step, and what became of the
    earlier ones.
    """

    evolution: Evolution
    stretches: tuple[Stretch, ...]
    local_error: np.ndarray  # The part of that estimate that is not inherited.

    @classmethod
    def of(cls, evolution: Evolution, stretches: Sequence[Stretch]) -> Solution:
        if not stretches:
            return NoSolution.of(evolution.problem)

        def over_steps(name: str) -> np.ndarray:
            return np.concatenate([getattr(each, name) for each in stretches])

        shares = over_steps("lengths") / stretches[-1].times[-1]
        means = over_steps("mean")
        mean = means[0] + shares @ (means - means[0])
        local = np.sqrt(shares @ np.square(over_steps("local_error")))
        error = np.hypot(local, np.sqrt(shares @ np.square(over_steps("carried_error"))))
        end = stretches[-1].times[-1] / evolution.span
        return cls(
            problem=evolution.problem,
            size=max(len(each.basis.neurons) for each in stretches),
            points=max(each.points for each in stretches),
            end=end,
            mean=mean,
            variation=np.sqrt(shares @ (over_steps("variance") + np.square(means - mean))),
            floor=np.sqrt(shares @ np.square(over_steps("floor"))),
            error=error if end == 1 else error + math.inf,
            inference=None,
            evolution=evolution,
            stretches=tuple(stretches),
            local_error=local,
        )

    @property
    def steps(self) -> int:
        return sum(len(each.lengths) for each in self.stretches)

    def reliable(self) -> Solution:
        """Return the course up to the first step whose inherited error is a large share of the size
        so far.
        """
        largest = np.zeros(len(self.mean))
        for index, each in enumerate(self.stretches):
            sizes = np.maximum(np.sqrt(each.variance + np.square(each.mean)), each.floor)
            sizes = np.maximum.accumulate(np.maximum(sizes, largest))
            lost = np.flatnonzero((each.carried_error > RELIABLE * sizes).any(1))
            if len(lost):
                kept = [each.first(lost[0])] if lost[0] else []
                return Course.of(self.evolution, [*self.stretches[:index], *kept])
            largest = sizes[-1]
        return self

    def distance(self, other: "Course") -> np.ndarray:
        """Return the root mean square of the difference from another complete course."""
        squares = np.zeros(len(self.mean))
        for points, times, weights in self._grids():
            difference = self.on_grid(points, times)[0] - other.on_grid(points, times)[0]
            squares += (np.square(difference) * weights).sum((1, 2))
        return np.sqrt(squares)

    def norms_of_changes(self, changes: np.ndarray) -> np.ndarray:
        """Return for each column of changes in the parameters the root mean square of what it does
        to each unknown.
        """
        squares = np.zeros((changes.shape[1], len(self.mean)))
        for points, times, weights in self._grids():
            moved = np.tensordot(changes.T, self.on_grid(points, times)[1:], 1)
            squares += (np.square(moved) * weights).sum((2, 3))
        return np.sqrt(squares)

    def moved(self, change: np.ndarray) -> "Course":
        """Return the course after a change in the parameters, to first order."""
        stretches = []
        for each in self.stretches:
            polynomials = each.polynomials.copy()
            polynomials[:, 0] += np.einsum("p,spdn->sdn", change, polynomials[:, 1:])
            stretches.append(replace(each, polynomials=polynomials))
        return replace(self, stretches=tuple(stretches))

    def at(self, unit: np.ndarray, term: Derivative) -> np.ndarray:
        """Return a derivative at points of the unit box, and its slopes by the
        parameters, as rows.
        """
        space = self.evolution.space
        times = unit[:, -1] * self.evolution.span
        found = np.zeros((self.stretches[0].polynomials.shape[1], len(unit)))
        for stretch, own in self._by_stretch(times):
            for some in np.array_split(
                own, math.ceil(len(own) * stretch.polynomials[0].size / TILE)
            ):
                coefficients = stretch.coefficients(times[some], order_in_time(term, space))
                numbers, values = self._features(
                    stretch, unit[some, :-1], part_in_space(term, space)
                )
                found[:, some] = np.vecdot(coefficients[..., numbers], values.T)
        return found

    def jets(self, unit: np.ndarray, terms: Sequence[Derivative]) -> np.ndarray:
        """Return these derivatives and their slopes, as (1 + parameters, terms, points)."""
        return np.stack([self.at(unit, term) for term in terms], axis=1)

    def sampled(self, terms: Sequence[Derivative]) -> Iterator[Sampled]:
        random = np.random.default_rng(1)
        share = min(1.0, MOST_SAMPLED / sum(weights.size for _, _, weights in self._grids()))
        for points, times, weights in self._grids():
            kept = random.random(weights.shape) < share
            jets = np.array([self.on_grid(points, times, [term])[0, 0][kept] for term in terms])
            when, where = kept.nonzero()
            if len(when):
                yield (
                    np.c_[points[where], times[when] / self.evolution.span],
                    weights[kept] / share,
                    jets,
                )

    def _grids(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield fresh points in space, some times, and the weights (times, points) of a mean over
        the whole course.
        """
        random = np.random.default_rng(0)
        shares = gauss_weights(SAMPLED_TIMES) / gauss_weights(SAMPLED_TIMES).sum()
        for stretch in self.stretches:
            points, in_space = sample_in(self.evolution.first_view, stretch.basis, random)
            times = (
                stretch.times[:-1, None] + np.outer(stretch.lengths, gauss_nodes(SAMPLED_TIMES))
            ).ravel()
            in_time = np.outer(stretch.lengths, shares).ravel() / self.stretches[-1].times[-1]
            count = max(SAMPLED_TIMES, TILE // max(len(points), stretch.polynomials[0].size))
            for first in range(0, len(times), count):
                yield (
                    points,
                    times[first : first + count],
                    np.outer(in_time[first : first + count], in_space),
                )

    def _by_stretch(self, times: np.ndarray) -> Iterator[tuple[Stretch, np.ndarray]]:
        """Yield each stretch that has some of these times, with their numbers."""
        which = np.searchsorted([each.times[-1] for each in self.stretches[:-1]], times)
        for index in np.unique(which):
            yield self.stretches[index], np.flatnonzero(which == index)

    def _features(
        self, stretch: Stretch, points: np.ndarray, term: Derivative
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.evolution.space:
            return np.array([term.unknown]), np.ones((1, len(points)))
        sites = self.evolution.first_view.sites(points)
        numbers, features = features_at(sites, stretch.basis.neurons, term)
        return numbers, to_host(features)

    def on_grid(
        self, points: np.ndarray, times: np.ndarray, terms: Sequence[Derivative] = ()
    ) -> np.ndarray:
        """Return the array (1 + parameters, terms, times, points).

        Without `terms`, it has the value of each unknown.
        """
        terms = terms or [VALUE.of(unknown) for unknown in range(len(self.mean))]
        space = self.evolution.space
        found = np.zeros(
            (self.stretches[0].polynomials.shape[1], len(terms), len(times), len(points))
        )
        for stretch, own in self._by_stretch(times):
            for index, term in enumerate(terms):
                numbers, features = self._features(stretch, points, part_in_space(term, space))
                coefficients = stretch.coefficients(times[own], order_in_time(term, space))[
                    ..., numbers
                ]
                for values, each in zip(found[:, index], coefficients):
                    values[own] = matrix_product(np.ascontiguousarray(each), features)
        return found

    def network(self) -> Network:
        box = self.problem.box
        stretches = self.stretches
        elapsed = np.concatenate([[0.0], *(each.times[1:] for each in stretches)])
        times = box.lower[-1] + elapsed
        polynomials = [each.polynomials[:, 0] for each in stretches]
        if not self.evolution.space:
            polynomials = [2 * each for each in polynomials]  # A constant neuron is 1/2.
        if box.is_backward:
            stretches = stretches[::-1]
            times = box.upper[-1] - elapsed[::-1]
            signs = (-1.0) ** np.arange(radau.STAGES + 1)
            polynomials = [each[::-1] * signs[:, None] for each in polynomials[::-1]]
        neurons = Neurons.joined(*(each.basis.neurons for each in stretches)).with_time()
        table, planes = in_users_units(self.problem, neurons)
        limits = [-math.inf, math.inf]
        if self.end < 1:
            limits[0 if box.is_backward else 1] = times[0 if box.is_backward else -1]
        coefficients = [torch.from_numpy(each.copy()) for each in polynomials]
        network = stepped_network(table, coefficients, times, limits, planes)
        return in_regions(network, self.problem.domain)
