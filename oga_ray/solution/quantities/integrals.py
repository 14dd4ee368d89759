"""The integral of a quantity's formula, and what other approximants make of it.

Up to three axes of space, Gauss's rule starts on the function's own cells and steps. Those on
which two orders differ most are halved. Beyond, the points are those of scrambled Sobol sequences.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oga_ray.ridges.quadrature.scattered import sobol
from oga_ray.solution.quantities.boxes import Boxes, Nodes
from oga_ray.solution.quantities.functions import Approximant, Piece
from oga_ray.solution.quantities.integrand import Integrand, tiles

# The Gauss points along each axis of the coarser rule, by the number of axes.
ORDERS = (1, 5, 3, 3)
# In this first share of a span, differences count less by their size. After a jump, a coarse
# solution takes up heat a little later than a fine one, but it takes up the same amount.
EARLY = 0.1
ORDER_IN_TIME = 4  # They integrate a step's polynomial exactly.
MOST_PASSES = 40  # The most passes of halving, enough to close in on a singularity.
MOST_POINTS = 400_000  # The most points times times that halving adds to one piece.
SCRAMBLINGS = 8  # The independent Sobol sequences, whose spread gives the rule's error.
STANDARD_ERRORS = 3  # That error, in standard errors of their mean.
FIRST_SOBOL = 1 << 9  # The first points of each sequence.
MOST_SOBOL = 1 << 20  # The most points times times of all sequences together.


class Summed(NamedTuple):
    """The value of an integral, the error of its rule, and the volume that it is taken over."""

    value: float
    error: float
    volume: float


@dataclass
class Differences:
    """The integrals of a formula's size, and of its differences for other approximants."""

    size: float
    signed: np.ndarray
    absolute: np.ndarray
    largest: float = 0.0  # The largest share that one point has in the first difference.
    place: tuple[float, ...] = ()  # That point, in the unit box.


class Patch:
    """One extent during one piece of the span."""

    def __init__(self, integrand: Integrand, piece: Piece, function: Approximant) -> None:
        self.integrand = integrand
        self._function = function
        self.steps = integrand.first_steps(piece)
        self.in_time = integrand.rule_in_time(self.steps, ORDER_IN_TIME)
        self.boxes = None
        if piece.cells is not None:
            self.boxes = integrand.first_boxes(piece.cells)
        elif not integrand.extent.window.size:
            self.boxes = Boxes.between([])

        if self.boxes is None:
            self.in_space = self._sobol(0, 2 * FIRST_SOBOL)
        else:
            self.in_space = integrand.rule_in_space(self.boxes, ORDERS[self.boxes.axes])

    @property
    def volume(self) -> float:
        return float(self.in_space.weights.sum() * self.in_time.weights.sum())

    def compare(self, others: Sequence[Approximant], times: np.ndarray, found: Differences) -> None:
        """Add this patch's share to a comparison, with these `times` in the place of its own."""
        integrand = self.integrand
        own = self.in_space.points
        for some, when in tiles(len(own), len(times)):
            weights = np.outer(self.in_time.weights[when], self.in_space.weights[some])
            values = integrand.on_grid(self._function, own[some], times[when])
            found.size += float(np.abs(weights * values).sum())
            for index, other in enumerate(others):
                shares = weights * (integrand.on_grid(other, own[some], times[when]) - values)
                sizes = np.abs(shares)
                if integrand.spans_time:
                    sizes *= (times[when, None] / EARLY).clip(0, 1)
                found.signed[index] += shares.sum()
                found.absolute[index] += sizes.sum()
                if index == 0 and sizes.max() > found.largest:
                    points = integrand.in_box(integrand.extent.at(own[some])[0], times[when])
                    found.largest = float(sizes.max())
                    found.place = tuple(points[sizes.argmax()].tolist())

    def integral(self, allowed: float) -> Summed:
        """Integrate the formula, with a rule whose error is within `allowed` if
        that is affordable.
        """
        integrand = self.integrand
        in_time = self.in_time
        of_time = 0.0
        if integrand.spans_time:

            def over_steps(steps: Boxes, order: int) -> np.ndarray:
                rule = integrand.rule_in_time(steps, order)
                sums, _ = self._sums(self.in_space, rule)
                return _by_box(rule, sums, len(steps))

            most = MOST_POINTS // max(1, len(self.in_space.points))
            steps, whole = _refined(self.steps, over_steps, ORDER_IN_TIME, allowed, most)
            if not integrand.extent.window.size:
                weight = float(self.in_space.weights.sum())
                return whole._replace(volume=weight * whole.volume)
            in_time = integrand.rule_in_time(steps, ORDER_IN_TIME)
            of_time = whole.error

        if self.boxes is None:
            found = self._by_sobol(in_time, allowed)
        else:

            def over_boxes(boxes: Boxes, order: int) -> np.ndarray:
                rule = integrand.rule_in_space(boxes, order)
                _, sums = self._sums(rule, in_time)
                return _by_box(rule, sums, len(boxes))

            most = MOST_POINTS // len(in_time.points)
            _, found = _refined(self.boxes, over_boxes, ORDERS[self.boxes.axes], allowed, most)
        return Summed(found.value, found.error + of_time, found.volume * in_time.weights.sum())

    def _sums(self, in_space: Nodes, in_time: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """Return the formula's integral over space at each time, and that over time
        at each point.
        """
        times = in_time.points[:, 0]
        at_times = np.zeros(len(times))
        at_points = np.zeros(len(in_space.points))
        for some, when in tiles(len(at_points), len(times)):
            values = self.integrand.on_grid(self._function, in_space.points[some], times[when])
            at_times[when] += values @ in_space.weights[some]
            at_points[some] += in_time.weights[when] @ values
        return at_times, at_points

    def _sobol(self, seed: int, count: int) -> Nodes:
        """Return those of the first points of one scrambled sequence that lie in the extent."""
        extent = self.integrand.extent
        lowest, highest = extent.window
        own = lowest + (highest - lowest) * sobol(count, len(lowest), seed)
        if not extent.is_whole:
            own = own[extent.holds(own)]
        weight = extent.density_at(own) * (highest - lowest).prod() / count
        return Nodes(own, np.full(len(own), weight), np.zeros(len(own), int))

    def _by_sobol(self, in_time: Nodes, allowed: float) -> Summed:
        """Integrate over space with ever longer sequences, until their spread is small enough."""
        count = FIRST_SOBOL
        while True:
            rules = [self._sobol(seed, count) for seed in range(SCRAMBLINGS)]
            values = np.array([rule.weights @ self._sums(rule, in_time)[1] for rule in rules])
            volumes = np.array([rule.weights.sum() for rule in rules])
            # A mean has at most the spread of its integral and that of its volume together.
            of_volume = volumes.std(ddof=1) / volumes.mean().clip(1e-300)
            spread = values.std(ddof=1) + abs(values.mean()) * of_volume
            error = STANDARD_ERRORS * float(spread) / math.sqrt(SCRAMBLINGS)
            count *= 4
            if not error > allowed or SCRAMBLINGS * count * len(in_time.points) > MOST_SOBOL:
                return Summed(float(values.mean()), error, float(volumes.mean()))


def _by_box(rule: Nodes, values: np.ndarray, count: int) -> np.ndarray:
    """Return the integral of these values over each box, and each box's volume, as two rows."""
    integrals = np.bincount(rule.boxes, rule.weights * values, count)
    return np.array([integrals, np.bincount(rule.boxes, rule.weights, count)])


def _refined(
    boxes: Boxes,
    integrate: Callable[[Boxes, int], np.ndarray],
    order: int,
    allowed: float,
    most: int,
) -> tuple[Boxes, Summed]:
    """Halve the boxes on which two rules differ most, and return them with the finer rule's
    integral.

    It ends when the difference is within `allowed`, or once it has added at `most` so many points.
    """
    fine = integrate(boxes, order + 1)
    if not boxes.axes:
        return boxes, Summed(float(fine[0].sum()), 0.0, float(fine[1].sum()))
    differences = fine[0] - integrate(boxes, order)[0]
    room = most // (2 * (order + 1)) ** boxes.axes
    for _ in range(MOST_PASSES):
        if not (_error_of(differences) > allowed and room > 0):
            break
        sizes = np.abs(differences)
        worst = np.argsort(-sizes, kind="stable")[:room]
        worst = worst[sizes[worst] >= sizes.max() / 8]
        room -= len(worst)
        halves = boxes[worst].halved(range(boxes.axes))
        of_halves = integrate(halves, order + 1)
        kept = np.delete(np.arange(len(boxes)), worst)
        boxes = boxes[kept] + halves
        fine = np.hstack([fine[:, kept], of_halves])
        differences = np.append(differences[kept], of_halves[0] - integrate(halves, order)[0])
    return boxes, Summed(float(fine[0].sum()), _error_of(differences), float(fine[1].sum()))


def _error_of(differences: np.ndarray) -> float:
    """Return the error of a sum whose parts have these errors. They may all have one sign."""
    return max(abs(float(differences.sum())), float(np.linalg.norm(differences)))
