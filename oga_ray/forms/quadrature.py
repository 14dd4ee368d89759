"""Points and weights on the unit box and its faces."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.points import Axis, Points, Scattered, TensorGrid
from oga_ray.problems.box import Face
from oga_ray.settings import Rule

SOBOL_FACE_SHARE = 8  # A face gets this many times fewer points than the interior.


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
