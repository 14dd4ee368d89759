"""Points and weights on the unit box and its faces."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.points import Axis, Points, Scattered, TensorGrid
from oga_ray.numerics.gauss import gauss_nodes, gauss_weights
from oga_ray.problem.geometry.box import Face
from oga_ray.problem.inspection.data.features import Features
from oga_ray.ridges.quadrature.cells import fitted_axis
from oga_ray.ridges.quadrature.scattered import sobol
from oga_ray.settings import Rule

NARROW = 1 / 200  # Data that need wider cells than this are left to `auto` and its refinements.
SOBOL_FACE_SHARE = 8  # A face gets this many times fewer points than the interior.


def gauss_axes(rule: Rule, dim: int, features: Features | None = None) -> list[Axis]:
    """Return the cells of a Gauss rule along each axis, with edges on the `features`' jumps and
    smaller in their zones.
    """
    nodes = gauss_nodes(rule.points if rule.cells else 1)
    if features is None or not rule.cells:
        return [Axis(rule.cells or 1, nodes)] * dim
    axes = []
    narrow = min(NARROW, 1 / (4 * rule.cells))
    for axis, zones in enumerate(features.zones):
        # Data that are rough nearly everywhere, as a wave is, are better served by finer equal
        # cells.
        is_local = len({int(64 * start) for start, _, size in zones if size < NARROW}) <= 32
        own = [zone for zone in zones if zone[2] < narrow and is_local] + features.around_balls(
            axis
        )
        axes.append(fitted_axis(rule.cells, nodes, features.breaks(axis), own, spare_cells(dim)))
    return axes


def spare_cells(dim: int) -> int:
    """Return how many cells the data may add to an axis: about as many as a rule for 256 neurons
    has anyway.
    """
    return {1: 4096, 2: 96, 3: 20}.get(dim, 4)


def on_grid(
    axes: Sequence[Axis], device: torch.device, face: Face | None = None
) -> tuple[TensorGrid, Tensor]:
    """Return the Gauss rule on these axes, or on one face of their product."""
    axes = list(axes)
    factors = []
    if face:
        axes[face.axis] = Axis(1, (float(face.upper),))
    for axis in axes:
        weights = gauss_weights(len(axis.nodes))
        if axis.bends:
            factors.append(np.outer(np.diff(axis.edges()), weights).ravel())
        else:
            factors.append(np.tile(weights / axis.cells, axis.cells))
    return TensorGrid(axes, device), torch.as_tensor(
        reduce(np.multiply.outer, factors).ravel(), device=device
    )


def build(
    rule: Rule,
    dim: int,
    device: torch.device,
    face: Face | None = None,
    stream: int = 0,
    features: Features | None = None,
) -> tuple[Points, Tensor]:
    """Return points in the unit box or on one of its faces, and weights that add up to 1.

    Gauss cells follow the `features`. Sobol points of different `stream`s are scrambled
    independently.
    """
    if rule.cells or (face and dim == 1):
        return on_grid(gauss_axes(rule, dim, features), device, face)
    count = max(1, rule.points // SOBOL_FACE_SHARE) if face else rule.points
    coordinates = np.ascontiguousarray(sobol(count, dim - bool(face), stream).T)
    coordinates = coordinates.take(spatial_order(coordinates), axis=1)
    if face:
        coordinates = np.insert(coordinates, face.axis, float(face.upper), axis=0)
    points = Scattered(torch.as_tensor(coordinates, device=device))
    return points, points.coordinates.new_full((count,), 1 / count)


def spatial_order(coordinates: np.ndarray) -> np.ndarray:
    """Return Morton's order of the points, in which neighbours lie close, so that kernels can skip
    tiles.
    """
    key = np.zeros(coordinates.shape[1], np.uint16)
    for bit in range(16):
        level, axis = divmod(bit, len(coordinates))
        key = (
            key << 1
            | (coordinates[axis] * 2.0 ** (level + 1)).astype(np.uint32).astype(np.uint16) & 1
        )
    return np.argsort(key, kind="stable")
