"""Sets of points in the unit box."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Axis:
    """The interval [0, 1], cut into cells that have their nodes at the same ascending fractions of
    their widths.

    The cells are equal, or else equal between `bends`: pairs of an edge's number and its position.
    """

    cells: int
    nodes: tuple[float, ...]
    bends: tuple[tuple[int, float], ...] = ()

    def __len__(self) -> int:
        return self.cells * len(self.nodes)

    def pieces(self) -> np.ndarray:
        """Return the numbers and the positions of the edges between which the cells are equal, as
        two rows.
        """
        return np.array([(0, 0.0), *self.bends, (self.cells, 1.0)]).T

    def edges(self) -> np.ndarray:
        return np.interp(np.arange(self.cells + 1), *self.pieces())

    def coordinates(self) -> np.ndarray:
        in_cells = (np.arange(self.cells)[:, None] + np.array(self.nodes)).ravel()
        return np.interp(in_cells, *self.pieces()) if self.bends else in_cells / self.cells


class Points:
    """The base of all sets of points. `coordinates` has shape (dim, count)."""

    coordinates: Tensor

    def __init__(self, dim: int, count: int, device: torch.device) -> None:
        self.dim = dim
        self.count = count
        self.device = device
        self.device_type = device.type  # Asking torch each time is slow.
        self._layouts: dict[Hashable, Any] = {}

    def layout(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """Return `build(self, *arguments)`, a kernel's own arrangement of the points, which is
        computed only once.
        """
        key = (build, *arguments)
        if key not in self._layouts:
            self._layouts[key] = build(self, *arguments)
        return self._layouts[key]


class Scattered(Points):
    """Points with no structure."""

    def __init__(self, coordinates: Tensor) -> None:
        super().__init__(coordinates.shape[0], coordinates.shape[1], coordinates.device)
        self.coordinates = coordinates.contiguous()


class TensorGrid(Points):
    """The points of a product of axes. The last axis runs fastest."""

    def __init__(self, axes: Sequence[Axis], device: torch.device) -> None:
        super().__init__(len(axes), math.prod(map(len, axes)), device)
        self.axes = tuple(axes)
        # A face has an axis with one point, which would make every line a single point.
        self.line_axis = max((j for j, axis in enumerate(axes) if len(axis) > 1), default=0)

    @cached_property
    def coordinates(self) -> Tensor:  # type: ignore[override]
        return self._product([axis.coordinates() for axis in self.axes])

    @cached_property
    def line_centres(self) -> Tensor:
        """The middle of each grid line, with shape (dim, lines)."""
        middle = np.array([0.5])
        along = [
            middle if j == self.line_axis else axis.coordinates()
            for j, axis in enumerate(self.axes)
        ]
        return self._product(along)

    def _product(self, axes: list[np.ndarray]) -> Tensor:
        mesh = torch.meshgrid(
            [torch.as_tensor(axis, device=self.device) for axis in axes], indexing="ij"
        )
        return torch.stack(mesh).reshape(self.dim, -1)


class CutGrid(Points):
    """Some of a grid's points, in its order, and then scattered ones.

    The grid's kernels serve the first part.
    """

    def __init__(self, grid: TensorGrid, kept: Tensor, rest: Scattered) -> None:
        super().__init__(grid.dim, len(kept) + rest.count, grid.device)
        self.grid = grid
        self.kept = kept
        self.rest = rest
        whole = grid._product([axis.coordinates() for axis in grid.axes])
        self.coordinates = torch.cat([whole[:, kept], rest.coordinates], dim=1)
