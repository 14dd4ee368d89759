"""Quadrature on the unit box and its faces, and the choice of a rule."""

import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.points import Axis, Points, Scattered, TensorGrid
from oga_ray.problems.box import Face
from oga_ray.settings import Rule

MAX_GAUSS_DIM = 3
MAX_AUTO_POINTS = 1 << 22
MILD_KINK = 5  # From this degree on, a kink costs a Gauss rule little.
SOBOL_FACE_SHARE = 8  # A face gets this many times fewer points than the interior.


def auto_rule(dim: int, neurons: int, degree: int | None, equation: bool = False, refinements: int = 0) -> Rule:
    """A rule that `neurons` neurons do not exploit on a typical problem; each refinement is finer.

    `degree` is that of the ReLU, or None for a smooth activation.
    """
    if dim > MAX_GAUSS_DIM:
        points = max(1 << 15, 1 << (256 * neurons - 1).bit_length()) << 2 * refinements
        return Rule(min(points, MAX_AUTO_POINTS))
    spacings = neurons ** (1 / dim)  # Neurons per axis, were they a grid.
    if degree is None:  # These reward a high order. With ReLU, the kinks limit the order whatever the rule.
        points, cells = 8, spacings / 2
    elif equation and degree >= MILD_KINK and dim == 3:
        points, cells = 4, 0.1 * neurons**0.75
    elif equation:
        # An equation's residual fields do not shrink with the error, so the quadrature error of a kink
        # along the grid stays while the scores fall. The exponents follow where that was seen to win.
        in_1d = max(16 * neurons, min(neurons, 512) ** 2 / 8)  # Rounding ends most 1D runs before 512.
        points, cells = 3, (in_1d, max(6 * spacings, neurons / 3), 0.3 * neurons**0.75)[dim - 1]
    else:
        points, cells = 3, (8, 4, 2.5)[dim - 1] * spacings
    cells = max(cells, (512, 96, 28)[dim - 1] / points) * (4, 2, 1.5)[dim - 1] ** refinements
    return Rule(points, min(math.ceil(round(cells, 6)), int(MAX_AUTO_POINTS ** (1 / dim) / points)))


def independent_rule(rule: Rule, dim: int, neurons: int, degree: int | None) -> Rule:
    """The rule on which results are judged: about as fine as `rule`, and never coarse."""
    least = auto_rule(dim, neurons, degree)
    if not least.cells:
        return Rule(max(least.points, min(1 << rule.count(dim).bit_length() - 1, MAX_AUTO_POINTS)))
    per_axis = rule.count(dim) ** (1 / dim)
    cells = max(least.cells, round(per_axis / least.points))
    while math.gcd(cells, rule.cells or 1) > 1 or cells == rule.cells:  # No shared cell edges or nodes.
        cells += 1
    if cells % 2 and (rule.cells or 0) % 2:  # Both would have a node at the centre.
        cells = next(c for c in range(cells + 1, 4 * cells, 2) if math.gcd(c, rule.cells or 1) == 1)
    return Rule(least.points, cells)


def build(
    rule: Rule, dim: int, device: torch.device, face: Face | None = None, stream: int = 0
) -> tuple[Points, Tensor]:
    """Points in the unit box or on one of its faces, and weights that add up to 1.

    Sobol points of different `stream`s are scrambled independently.
    """
    if rule.cells or (face and dim == 1):
        nodes, weights = np.polynomial.legendre.leggauss(rule.points if rule.cells else 1)
        axes = [Axis(rule.cells or 1, tuple((nodes + 1) / 2))] * dim
        factors = [np.tile(weights / 2 / axes[0].cells, axes[0].cells)] * dim
        if face:
            axes[face.axis], factors[face.axis] = Axis(1, (float(face.upper),)), np.ones(1)
        return TensorGrid(axes, device), torch.as_tensor(reduce(np.multiply.outer, factors).ravel(), device=device)
    count = max(1, rule.points // SOBOL_FACE_SHARE) if face else rule.points
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dim - bool(face), scramble=True, seed=int(stream))
        # The engine computes its first point in single precision, which can round it to 1.
        rows = engine.draw(count, dtype=torch.float64).clamp_(2.0**-31, 1 - 2.0**-31)
    coordinates = rows.T.contiguous().numpy()
    coordinates = coordinates.take(spatial_order(coordinates), axis=1)
    if face:
        coordinates = np.insert(coordinates, face.axis, float(face.upper), axis=0)
    points = Scattered(torch.as_tensor(coordinates, device=device))
    return points, points.coordinates.new_full((count,), 1 / count)


def spatial_order(coordinates: np.ndarray) -> np.ndarray:
    """An order (Morton's) in which neighbours in the list lie close, so that kernels can skip tiles."""
    key = np.zeros(coordinates.shape[1], np.uint16)
    for bit in range(16):
        level, axis = divmod(bit, len(coordinates))
        key = key << 1 | (coordinates[axis] * 2.0 ** (level + 1)).astype(np.uint32).astype(np.uint16) & 1
    return np.argsort(key, kind="stable")
