"""The rows of an inverse problem that are no part of the equation: observations, and a penalty on
roughness.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from oga_ray.adaptive.rows.blocks import Block, Sampler
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.statement.measured.gauges import operator_of_term
from oga_ray.problem.statement.measured.observations import Observations

Weighted = tuple[Block, np.ndarray]  # A block, with a weight for each of its rows.


def observed(
    sampler: Sampler, observations: Observations, chosen: np.ndarray, weights: np.ndarray
) -> Iterator[Weighted]:
    """Yield a block for each gauge of the `chosen` observations, with their weights."""
    some = observations[chosen]
    for gauge in sampler.problem.require_equation().gauges.of(some):
        own = gauge.readings
        block = sampler.at(gauge.operator, some.unit[own], gauge.normal, some.values[own])
        yield block, weights[chosen[own]]


def roughness(sampler: Sampler, sizes: np.ndarray) -> Iterator[Weighted]:
    """Yield the blocks that penalise the curvature of whatever only observations determine.

    The squares add up to the mean square of the Hessian: of a field in the domain, and of a missing
    value along its part of the boundary.
    """
    sides = sampler.box.sides
    cells = sampler.cells
    for part, unknown in sampler.problem.require_equation().unsettled:
        if part is None or len(part.surface.normal_axes) > 1:
            across = []
        else:
            across = part.surface.normal_axes
        for a, b in itertools.combinations_with_replacement(
            sorted({*range(len(sides))} - {*across}), 2
        ):
            term = Derivative((a, b), unknown=unknown)
            for block in sampler.on(part, operator_of_term(term, sampler.problem.domain.space)):
                shares = (
                    block.points.share
                    * np.delete(cells.widths, across, 1).prod(1)[block.points.cell]
                )
                yield (
                    block,
                    np.sqrt((1 + (a != b)) * shares / shares.sum())
                    * sides[a]
                    * sides[b]
                    / sizes[unknown],
                )
