"""The weights of the rows for equations that smooth nothing, such as those of waves and of
transport.

The steady solver's weights follow the cells. Here the projection would then make energy: an
operator that is symmetric or skew in L² is neither in a norm with such weights, so modes that the
neurons hardly resolve would grow. With the weights of an L² norm inside, and conditions that hold
almost exactly, the projected operator keeps that symmetry, and with it the energy.
"""

import numpy as np

from oga_ray.adaptive.rows.assembly import Jets
from oga_ray.adaptive.rows.blocks import Block
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.weights import BlockWeights
from oga_ray.problem.inspection.magnitudes import symbol

# The least and the most weight of a condition's row, over that with which it is the L² norm of the
# layer that its error makes.
BOUNDARY_WEIGHTS = 10.0, 60.0
SQUARE_PER_STEP = 15.0  # Between those limits, the square of that weight for each step of the span.
# The depths that a layer is tried with, as shares of the longest side.
DEPTHS = 2.0 ** -np.arange(0, 30, 0.5)


def uniform_weights(
    blocks: list[Block], slopes: Jets, cells: Cells, sizes: np.ndarray, steps: float
) -> list[BlockWeights]:
    """Return the weights of the blocks of a shifted operator.

    The first blocks are those inside, one for each unknown.

    A misfit of the conditions shifts a wave's frequency by the inverse square of their weight. The
    error in its phase adds up over the `steps` of the span, so that weight grows with their root.
    """
    boundary_weight = np.clip(np.sqrt(SQUARE_PER_STEP * steps), *BOUNDARY_WEIGHTS)
    sides = np.array(cells.domain.box.sides)
    depth = min(
        _depth(block, own, sizes, sides.max()) for block, own in zip(blocks[: len(sizes)], slopes)
    )
    found = []
    for block, own in zip(blocks, slopes):
        responses = _responses(block, own, sizes, np.array([depth]))[0]
        if block.is_integral:
            total = responses @ block.sides[0].quadrature
            found.append(BlockWeights.plain(np.array([1 / total if total > 0 else 0.0])))
            continue
        shares = block.points.share * cells.volumes[block.points.cell]
        if block.across:
            across = (cells.widths * sides)[block.points.cell][:, block.across]
            shares = boundary_weight**2 * shares * depth / across.prod(1) ** (1 / len(block.across))
        mean = np.average(responses, weights=shares)
        found.append(BlockWeights.plain(np.sqrt(shares) / (mean if mean > 0 else np.inf)))
    return found


def _responses(
    block: Block, slopes: list[np.ndarray], sizes: np.ndarray, depths: np.ndarray
) -> np.ndarray:
    """Return what a block's operator makes of layers of these depths and of the unknowns' sizes, as
    (depths, points).
    """
    space = block.operator.space
    numbers = np.repeat(1 / depths[:, None], space, axis=1)
    symbols = np.array(
        [sizes[term.unknown] * symbol(term, numbers, space) for term in block.operator.terms]
    )
    return symbols.T @ np.nan_to_num(sum(map(np.abs, slopes)), posinf=0.0)


def _depth(block: Block, slopes: list[np.ndarray], sizes: np.ndarray, longest: float) -> float:
    """Return how far an error on the boundary reaches within a step: there the derivatives in space
    begin to prevail.
    """
    responses = _responses(
        block, [np.abs(each).mean(1, keepdims=True) for each in slopes], sizes, longest * DEPTHS
    )
    index = np.searchsorted(responses[:, 0], 2 * responses[0, 0])
    return longest * float(DEPTHS[index] if index < len(DEPTHS) else 1.0)
