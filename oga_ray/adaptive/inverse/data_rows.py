"""The rows of an inverse problem that are no part of the equation: observations, and a penalty on
roughness.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from torch import Tensor

from oga_ray.adaptive.rows.blocks import Block, Sampler
from oga_ray.problem.derivatives import VALUE, Derivative, in_order
from oga_ray.problem.statement.observations import Observations
from oga_ray.problem.statement.operators import Jet, Operator

Weighted = tuple[Block, np.ndarray]  # A block, with a weight for each of its rows.


def observed(
    sampler: Sampler, observations: Observations, chosen: np.ndarray, weights: np.ndarray
) -> Iterator[Weighted]:
    """Yield a block for each unknown, of the `chosen` observations with their weights."""
    for unknown in np.unique(observations.unknown[chosen]).tolist():
        own = chosen[observations.unknown[chosen] == unknown]
        operator = _operator(VALUE.of(unknown), sampler)
        yield sampler.at(operator, observations.unit[own], observations.values[own]), weights[own]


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
            for block in sampler.on(part, _operator(Derivative((a, b), unknown=unknown), sampler)):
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


def _operator(term: Derivative, sampler: Sampler) -> Operator:
    return Operator("datum", in_order([term]), partial(_term, term), sampler.problem.domain.space)


def _term(term: Derivative, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return jet[term]
