"""The greatest value of a quantity's formula: the best points of a rule, and a search from each."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from oga_ray.solution.quantities.functions import Approximant
from oga_ray.solution.quantities.integrals import Patch
from oga_ray.solution.quantities.integrand import Integrand, tiles

SEEDS = 12  # The most points from which the search starts.
MOST_MOVES = 400  # The most moves of one search.
FINEST = 1e-8  # The least step of a search, as a share of its first one.
SOBOL_REACH = 0.25  # The first step from a Sobol point, as a share of the window.


@dataclass
class Peak:
    """The best point so far of one search, in an extent's own coordinates and then time."""

    integrand: Integrand
    value: float  # The formula's value times the sign of the search.
    point: np.ndarray
    reach: np.ndarray  # The step along each coordinate. It is 0 for one that is fixed.
    spread: float = math.inf  # How far the values within that reach fall below the best.

    def is_near(self, other: "Peak") -> bool:
        """Return whether both searches would probably end at the same point."""
        is_close = (
            self.integrand is other.integrand
            and (np.abs(self.point - other.point) <= 2 * np.maximum(self.reach, other.reach)).all()
        )
        return bool(is_close)

    def place(self) -> tuple[np.ndarray, np.ndarray]:
        """Return its point in the unit box, and the normal there."""
        points, normal = self.integrand.extent.at(self.point[None, :-1])
        return self.integrand.in_box(points, self.point[-1:])[0], normal[0]


def highest_peak(
    patches: list[Patch], function: Approximant, sign: float, accuracy: float
) -> Peak | None:
    """Return where `sign` times the formula is greatest, or None if it has no value somewhere.

    The search ends once the values around the peak are within the relative `accuracy` of their
    range.
    """
    seeds = [seed for patch in patches for seed in _seeds(patch, function, sign)]
    if not seeds or any(math.isnan(seed.value) for seed in seeds):
        return None
    seeds.sort(key=lambda seed: -seed.value)
    peaks: list[Peak] = []
    for seed in seeds:
        if len(peaks) < SEEDS and not any(seed.is_near(peak) for peak in peaks):
            peaks.append(seed)

    allowed = accuracy * max(seeds[0].value - seeds[-1].value, accuracy * abs(seeds[0].value))
    finest = {id(peak): FINEST * peak.reach.max() for peak in peaks}
    for _ in range(MOST_MOVES):
        best = max(peak.value for peak in peaks)
        peaks = [peak for peak in peaks if peak.value + 2 * peak.spread >= best]
        moving = [
            peak for peak in peaks if peak.spread > allowed and peak.reach.max() > finest[id(peak)]
        ]
        if not moving:
            break
        for integrand in dict.fromkeys(peak.integrand for peak in moving):
            _move([peak for peak in moving if peak.integrand is integrand], function, sign)
    return max(peaks, key=lambda peak: peak.value)


def _seeds(patch: Patch, function: Approximant, sign: float) -> list[Peak]:
    """Return the best points of a patch's rule: one to a box, and one to a step in time."""
    integrand = patch.integrand
    own = patch.in_space.points
    times = patch.in_time.points[:, 0]
    lengths = np.zeros(len(times))
    if integrand.spans_time:
        lengths = patch.steps.widths[patch.in_time.boxes, 0]
    if patch.boxes is None:
        widths = np.tile(2 * SOBOL_REACH * np.ptp(integrand.extent.window, axis=0), (len(own), 1))
    else:
        widths = patch.boxes.widths[patch.in_space.boxes]

    found = []
    for some, when in tiles(len(own), len(times)):
        values = sign * integrand.on_grid(function, own[some], times[when])
        order = np.argsort(-np.where(np.isnan(values), math.inf, values), axis=None, kind="stable")
        best_times, best_points = np.unravel_index(order[: 50 * SEEDS], values.shape)
        cells = np.c_[
            patch.in_time.boxes[when][best_times], patch.in_space.boxes[some][best_points]
        ]
        if patch.boxes is None:
            cells[:, 1] = best_points
        firsts = np.sort(np.unique(cells, axis=0, return_index=True)[1])[: 3 * SEEDS]
        for time, point in zip(best_times[firsts], best_points[firsts]):
            start = np.append(own[some][point], times[when][time])
            reach = np.append(widths[some][point], lengths[when][time]) / 2
            spread = math.inf if reach.any() else 0.0
            found.append(Peak(integrand, float(values[time, point]), start, reach, spread))
    return found


def _stencil(count: int) -> np.ndarray:
    """Return the offsets (points, count) that a search tries, in units of its reach."""
    if count <= 2:
        return np.array(list(itertools.product((-1, -0.5, -0.2, 0, 0.2, 0.5, 1), repeat=count)))
    if count == 3:
        return np.array(list(itertools.product((-1, -0.4, 0, 0.4, 1), repeat=count)))
    axes = np.vstack([np.eye(count), -np.eye(count)])
    mixed = np.random.default_rng(0).uniform(-1, 1, (8 * count, count))
    return np.vstack([axes, 0.4 * axes, mixed, 0.4 * mixed])


def _move(peaks: list[Peak], function: Approximant, sign: float) -> None:
    """Move each of the peaks of one extent to the best point around it, or shorten its reach."""
    integrand = peaks[0].integrand
    extent = integrand.extent
    free = np.flatnonzero(peaks[0].reach)
    stencil = np.zeros((len(_stencil(len(free))), len(peaks[0].point)))
    stencil[:, free] = _stencil(len(free))
    lowest, highest = np.column_stack([extent.window, [0.0, 1.0]])
    trials = np.array([peak.point + peak.reach * stencil for peak in peaks]).clip(lowest, highest)

    flat = trials.reshape(-1, trials.shape[-1])
    is_held = np.ones(len(flat), bool) if extent.is_whole else extent.holds(flat[:, :-1])
    unit, normal = extent.at(flat[is_held, :-1])
    if function.problem.domain.time:
        unit = np.column_stack([unit, flat[is_held, -1]])
    values = np.full(len(flat), np.nan)
    values[is_held] = sign * integrand.at(function, unit, normal)

    for peak, points, own in zip(peaks, trials, values.reshape(len(peaks), -1)):
        best = int(np.nan_to_num(own, nan=-math.inf).argmax())
        is_far = False
        if own[best] > peak.value:
            is_far = bool((np.abs(points[best] - peak.point) > 0.9 * peak.reach)[free].any())
            peak.value = float(own[best])
            peak.point = points[best]
        peak.spread = peak.value - float(np.fmin.reduce(own, initial=peak.value))
        peak.reach = peak.reach * (1.2 if is_far else 0.3)
