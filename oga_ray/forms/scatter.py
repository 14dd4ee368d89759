"""The points of the residual form: Sobol points that crowd where a residual can hide between them.

That is near the walls, as for any approximation of high order, and wherever the data have narrow features.
"""

import math
from functools import lru_cache

import numpy as np
import torch

from oga_ray.features.scales import scales_of, wave_number
from oga_ray.features.survey import Zone, survey
from oga_ray.problems.problem import Definition
from oga_ray.problems.surfaces import Surface

BOUNDARY_SHARE = (
    0.6  # Of the points along an axis follow Chebyshev's density. Beyond 3D it is less, as weights multiply.
)
ZONE_SHARE = 0.5  # At most, for the data's features.
PLAIN_SIZE = 1 / 32  # A feature that needs no smaller cells than this gets no points of its own.
THIN = 1 / 16  # A box's shortest side over another, from which on u has layers at the ends of the longer.
PINHOLE = 1 / 128  # Around a larger hole, points of its own do more harm elsewhere than good.
QUICK = 0.01  # Of the span of time. What dies out more slowly needs no points of its own.
LAYER_STEPS = 2.0 ** np.arange(-1, 5)  # In widths of a layer. Each piece gets the same number of points.
JUMP_REACHES = 4.0 ** np.arange(-5, -1)  # Likewise around a jump in the data, in shares of the side.


def sobol(count: int, dim: int, stream: int) -> np.ndarray:
    """(count, dim), strictly inside the unit box."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=int(stream))
        # The engine computes its first point in single precision, which can round it to 1.
        return engine.draw(count, dtype=torch.float64).clamp_(2.0**-31, 1 - 2.0**-31).numpy()


def crowded(problem: Definition, uniform: np.ndarray, surface: Surface | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points (count, dim) moved along each axis, and the factor by which each axis thins them out.

    On a surface, they are in its own coordinates.
    """
    moved, spread, distributions = uniform.copy(), np.ones_like(uniform), _distributions(problem)
    window = surface.window.T if surface else None
    for column, axis in enumerate(surface.axes if surface else range(problem.box.dim)):
        if axis is not None:
            edges, levels = distributions[axis]
            first, last = (0.0, 1.0) if window is None else np.interp(window[column], edges, levels)
            own = first + (last - first) * uniform[:, column]
            moved[:, column] = np.interp(own, levels, edges)
            spread[:, column] = (last - first) * (np.diff(edges) / np.diff(levels))[np.searchsorted(levels, own) - 1]
    return moved, spread


def finest_feature(problem: Definition) -> float:
    """About its width, as a share of the box's side."""
    return min((size for own in _zones(problem) for *_, size in own), default=1.0)


def _zones(problem: Definition) -> list[list[Zone]]:
    features = survey(problem)
    zones = []
    for axis, (own, layers) in enumerate(zip(features.zones, _layers(problem))):
        near = [(at - reach, at + reach, reach / 4) for at in features.jumps[axis] for reach in JUMP_REACHES]
        zones.append([*own, *near, *(zone for zone in features.around_balls(axis) if zone[2] < PINHOLE), *layers])
    return [[zone for zone in own if zone[2] < PLAIN_SIZE] for own in zones]


@lru_cache(maxsize=16)
def _distributions(problem: Definition) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each axis, positions and the share of the points below each."""
    dim, zones = problem.box.dim, _zones(problem)
    for_zones = ZONE_SHARE * min(1, 3 / max(1, sum(map(bool, zones))))
    return [_distribution(own, BOUNDARY_SHARE * min(1, 3 / dim), for_zones) for own in zones]


def _layers(problem: Definition) -> list[list[Zone]]:
    """Those that convection, a reaction or a thin box may leave at the walls."""
    if problem.equation is None:
        return [[]] * problem.box.dim
    scales, layers = scales_of(problem), []
    sides = problem.box.sides[: problem.domain.space]
    for outflow, side in zip(scales.outflow, sides):
        thin = min(sides) if min(sides) < THIN * side else math.inf
        reaches = [reach for reach in min(outflow, scales.decay, thin) / side * LAYER_STEPS if reach < 0.5]
        layers.append([(*ends, reach / 4) for reach in reaches for ends in ((0.0, reach), (1 - reach, 1.0))])
    if problem.domain.time:  # The initial values' shortest waves die out first.
        number = max(math.pi, wave_number(problem))
        ends = scales.settling / number**2 / problem.box.sides[-1] * LAYER_STEPS
        layers.append([(0.0, end, end / 4) for end in ends if end < 0.5 and ends[0] < QUICK])
    return layers


def _distribution(zones: list[Zone], for_boundary: float, for_zones: float) -> tuple[np.ndarray, np.ndarray]:
    table = np.array(zones).reshape(-1, 3)
    edges = np.union1d(np.sin(np.linspace(0, math.pi / 2, 129)) ** 2, table[:, :2].clip(0, 1))
    edges = edges[np.r_[np.diff(edges) > 1e-13, True]]
    levels = (1 - for_boundary) * edges + for_boundary * np.arcsin(np.sqrt(edges)) * 2 / math.pi
    middles, density = (edges[1:] + edges[:-1]) / 2, np.zeros(len(edges) - 1)
    for start, end, size in zones:
        inside = slice(*np.searchsorted(middles, [start, end]))
        density[inside] = np.maximum(density[inside], PLAIN_SIZE / size)
    extra = np.r_[0, np.cumsum(density * np.diff(edges))]
    levels += extra * min(1, for_zones / (1 - for_zones) / max(extra[-1], 1e-300))
    return edges, (levels - levels[0]) / (levels[-1] - levels[0])
