"""The density of the collocation points along each axis.

They crowd where a residual can hide between them.

That is near the boundary, as for any approximation of high order, and wherever the data have narrow
features.
"""

import math

import numpy as np

from oga_ray.problem.inspection.data.features import Features, Zone
from oga_ray.problem.inspection.scales import Scales
from oga_ray.problem.statement.statement import Statement

# The share of an axis's points that have Chebyshev's density. Beyond 3D it is less, as the weights
# multiply.
BOUNDARY_SHARE = 0.6
ZONE_SHARE = 0.5  # The largest share of an axis's points that go to the data's features.
PLAIN_SIZE = 1 / 32  # A feature that needs no smaller cells than this gets no points of its own.
# If a box's shortest side is below this share of another, u has layers at the ends of the longer.
THIN = 1 / 16
# The size up to which a hole gets points of its own. Around a larger one they do more harm
# elsewhere than good.
PINHOLE = 1 / 128
QUICK = 0.01  # What dies out within this share of the span gets points of its own.
# The ends of the pieces of a layer, in its widths. Each piece gets the same number of points.
LAYER_STEPS = 2.0 ** np.arange(-1, 5)
# The ends of the pieces around a jump in the data, in shares of the side.
JUMP_REACHES = 4.0 ** np.arange(-5, -1)
# Positions along an axis, and the share of the points below each.
Distribution = tuple[np.ndarray, np.ndarray]


def narrow_zones(features: Features, expected: list[list[Zone]]) -> list[list[Zone]]:
    """Return the zones of each axis that need points of their own: the data's, those around jumps,
    and `expected` layers.
    """
    zones = []
    for axis, (own, layers) in enumerate(zip(features.zones, expected)):
        near = [
            (at - reach, at + reach, reach / 4)
            for at in features.jumps[axis]
            for reach in JUMP_REACHES
        ]
        zones.append(
            [
                *own,
                *near,
                *(zone for zone in features.around_balls(axis) if zone[2] < PINHOLE),
                *layers,
            ]
        )
    return [[zone for zone in own if zone[2] < PLAIN_SIZE] for own in zones]


def expected_layers(problem: Statement, scales: Scales, wave_number: float) -> list[list[Zone]]:
    """Return the boundary layers that convection, a reaction, a thin box or the initial values may
    leave along each axis.
    """
    sides = problem.box.sides[: problem.domain.space]
    layers = []
    for outflow, side in zip(scales.outflow, sides):
        thin = min(sides) if min(sides) < THIN * side else math.inf
        reaches = [
            reach for reach in min(outflow, scales.decay, thin) / side * LAYER_STEPS if reach < 0.5
        ]
        layers.append(
            [(*ends, reach / 4) for reach in reaches for ends in ((0.0, reach), (1 - reach, 1.0))]
        )
    if problem.domain.time:  # The initial values' shortest waves die out first.
        number = max(math.pi, wave_number)
        ends = scales.settling / number**2 / problem.box.sides[-1] * LAYER_STEPS
        layers.append([(0.0, end, end / 4) for end in ends if end < 0.5 and ends[0] < QUICK])
    return layers


def distributions_for(zones: list[list[Zone]]) -> list[Distribution]:
    """Return for each axis a mixture of the uniform density, Chebyshev's, and one that is 1 / size
    in each of its zones.
    """
    for_zones = ZONE_SHARE * min(1, 3 / max(1, sum(map(bool, zones))))
    return [_distribution(own, BOUNDARY_SHARE * min(1, 3 / len(zones)), for_zones) for own in zones]


def _distribution(zones: list[Zone], for_boundary: float, for_zones: float) -> Distribution:
    table = np.array(zones).reshape(-1, 3)
    edges = np.union1d(np.sin(np.linspace(0, math.pi / 2, 129)) ** 2, table[:, :2].clip(0, 1))
    edges = edges[np.r_[np.diff(edges) > 1e-13, True]]
    levels = (1 - for_boundary) * edges + for_boundary * np.arcsin(np.sqrt(edges)) * 2 / math.pi
    middles = (edges[1:] + edges[:-1]) / 2
    density = np.zeros(len(edges) - 1)
    for start, end, size in zones:
        inside = slice(*np.searchsorted(middles, [start, end]))
        density[inside] = np.maximum(density[inside], PLAIN_SIZE / size)
    extra = np.r_[0, np.cumsum(density * np.diff(edges))]
    levels += extra * min(1, for_zones / (1 - for_zones) / max(extra[-1], 1e-300))
    return edges, (levels - levels[0]) / (levels[-1] - levels[0])
