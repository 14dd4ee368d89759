"""Data that the estimator's mesh does not resolve: which it can allow for, and which make it
unsure.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.points import Axis
from oga_ray.numerics.gauss import gauss_nodes
from oga_ray.problem.formulas.fields import sample
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart
from oga_ray.ridges.estimates.hats import NODES, WEIGHTS, Hats, along_axes, hat_values
from oga_ray.ridges.galerkin.form import Region
from oga_ray.ridges.quadrature.unit_box import on_grid

# A checkerboard of this contrast has a singularity like r^0.28, which no affordable mesh follows.
CROSS_POINT = 20
FINE_POINTS = 6  # The Gauss points of the finer rule: twice those of the mesh's own.
# An interface cuts a cell if its harmonic mean is below this share of its arithmetic one: a
# contrast of 3.
CUT = 0.8


@dataclass(frozen=True)
class Sampled:
    """A region on the Gauss points of its hats."""

    region: Region
    hats: Hats
    weights: np.ndarray
    # Of a datum's integral. A jump across the cells gives a few percent, an unresolved layer 1.
    rough_share = 0.3

    @property
    def stiffness(self) -> np.ndarray:
        operator = self.region.operator
        assert operator is not None and operator.stiffness is not None
        return operator.stiffness.numpy()

    def off_the_boundary(self) -> np.ndarray:
        """Return 1 in the cells away from the boundary, and else 0.

        A diffusion may vanish on the boundary, as in polar coordinates.
        """
        return np.pad(np.ones([len(axis) - 6 for axis in self.hats.axes]), 3).ravel()

    def roughness(self, weighted: np.ndarray) -> np.ndarray:
        """Return at each point the part of these weighted values that a multilinear function on its
        cell misses.
        """
        roots = 2 * np.array(NODES) - 1
        cells = self.hats.cells
        projection = (1 + 3 * np.outer(roots, roots)) * WEIGHTS
        smooth = weighted / self.weights
        for axis in range(len(cells)):
            smooth = projection @ smooth.reshape(3**axis * math.prod(cells[: axis + 1]), 3, -1)
        return np.abs(weighted - self.weights * smooth.ravel())


def rough_datum(
    interior: Sampled, parts: Mapping[str, Sampled]
) -> tuple[str, tuple[float, ...]] | None:
    """Return the name and the roughest point of a datum that the cells do not resolve.

    `parts` are the boundary's, by name.
    """
    assert interior.region.operator is not None
    checks = [
        ("diffusion", interior, interior.stiffness),
        (
            "diffusion",
            interior,
            interior.off_the_boundary() * interior.weights**2 / interior.stiffness,
        ),
        ("reaction", interior, interior.region.operator.mass.numpy()),
    ]
    loads = [
        (name, region, region.region.load[0].numpy())
        for name, region in {"source": interior, **parts}.items()
    ]
    # One that is all rounding does not count, as the source of a harmonic `exact` is.
    largest = max(np.abs(load).sum() for *_, load in loads)
    checks += [load for load in loads if np.abs(load[-1]).sum() > 1e-9 * largest]
    for name, region, weighted in checks:
        rough = region.roughness(weighted)
        if rough.sum() > region.rough_share * np.abs(weighted).sum():
            return name, tuple(region.region.points.coordinates[:, rough.argmax()].tolist())
    return None


def cross_point(interior: Sampled) -> int | None:
    """Return the number of a node around which the cells' diffusion forms a checkerboard, if there
    is one.
    """
    hats = interior.hats
    with np.errstate(invalid="ignore"):  # A cell outside the domain has none.
        diffusion = hats.per_cell(interior.stiffness) / hats.per_cell(interior.weights)
    for pair in itertools.combinations(range(len(hats.axes)), 2):
        blocks = np.lib.stride_tricks.sliding_window_view(diffusion, (2, 2), axis=pair)
        one = blocks[..., [0, 1], [0, 1]]
        other = blocks[..., [0, 1], [1, 0]]
        ratios = np.nan_to_num(np.maximum(one.min(-1) / other.max(-1), other.min(-1) / one.max(-1)))
        if ratios.max() > CROSS_POINT:
            cell = np.unravel_index(ratios.argmax(), ratios.shape)
            return int(
                np.ravel_multi_index([i + (j in pair) for j, i in enumerate(cell)], hats.shape)
            )
    return None


def missed_load(problem: Inspected, axes: Sequence[Axis], part: BoundaryPart | None) -> np.ndarray:
    """Return what a higher order adds to each hat's source, or to its flux on a face.

    Around a narrow source the training rule has the same cells as the mesh, and so would have the
    same error.
    """
    box = problem.box
    equation = problem.require_equation()
    face = part.face if part else None
    loads = []
    for nodes in (NODES, gauss_nodes(FINE_POINTS)):
        points, shares = on_grid(
            [replace(axis, nodes=nodes) for axis in axes], torch.device("cpu"), face
        )
        datum: Callable[[Tensor], Tensor] = problem.require_elliptic().source
        if part:
            datum = partial(equation.boundary_value, part)
        values = shares * sample(datum, box.from_unit(points.coordinates))
        tests = [
            hat_values(axis, nodes).T
            for j, axis in enumerate(axes)
            if not (face and face.axis == j)
        ]
        loads.append(along_axes(tests, values.numpy()).ravel())
    return (loads[1] - loads[0]) * box.volume / (box.sides[face.axis] if face else 1)


def soften_cut_cells(interior: Sampled) -> None:
    """Give each cell that a curved interface cuts the harmonic mean of its diffusion, in place.

    With the arithmetic mean the mesh would bridge an insulating layer, just as the network does,
    and miss that error. This way it errs on the large side.
    """
    hats = interior.hats
    weights = interior.weights
    stiffness = interior.stiffness
    harmonic = hats.per_cell(weights) / hats.per_cell(weights**2 / stiffness)
    is_cut = harmonic * hats.per_cell(weights) < CUT * hats.per_cell(stiffness)
    softened = np.where(is_cut, harmonic, 0.0)
    for axis in range(softened.ndim):
        softened = softened.repeat(3, axis)
    softened = softened.ravel() * interior.off_the_boundary()
    np.multiply(softened, weights, out=stiffness, where=softened > 0)
