"""Householder's QR factorisation by panels, on all of a run's threads and with the same rounding
errors on any number.

While the other threads apply one panel's reflections, one applies them to the next panel and
factorises that. This look-ahead hides the factorisations of the panels, which are slow and serial.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics import lapack
from oga_ray.numerics.team import side_by_side

PANEL = 64  # The columns of a panel.
TILE = 192  # The columns that one thread reflects at a time.
LEAST_WORK = 1.5e8  # Below so many floating-point operations, one call of LAPACK is faster.


@dataclass(frozen=True)
class _Reflections:
    """The reflections of one panel, in the compact form of Schreiber and Van Loan (SIAM J. Sci.

    Stat. Comput. 10, 1989).
    """

    rows: slice
    vectors: np.ndarray
    triangle: np.ndarray

    @classmethod
    def of(cls, panel: np.ndarray, rows: slice) -> "_Reflections":
        """Factorise these rows of some columns, and leave the triangular factor in them."""
        return cls(rows, panel[:, rows], lapack.geqrt(panel[:, rows]))

    def apply(self, columns: np.ndarray) -> None:
        lapack.gemqrt(self.vectors, self.triangle, columns[:, self.rows])


def triangular_factor(columns: Tensor) -> Tensor:
    """Return the R of a matrix with no more columns than rows.

    Its columns are the rows of the tensor, which is overwritten.
    """
    count, height = columns.shape
    if not columns.is_cpu or count <= 2 * PANEL or 2 * height * count**2 < LEAST_WORK:
        return torch.geqrf(columns.T, out=(columns.T, columns.new_empty(count)))[0][:count].triu()
    matrix = columns.numpy()
    # Zeros at the end stay until a panel reaches them. So rows of Tikhonov terms, or a triangle,
    # cost little.
    tail = matrix[:, : -count - 1 : -1] != 0
    ends = np.maximum.accumulate(height - np.where(tail.any(1), tail.argmax(1), count))

    def factorised(start: int) -> _Reflections:
        stop = min(start + PANEL, count)
        return _Reflections.of(matrix[start:stop], slice(start, max(stop, ends[stop - 1])))

    def reflect(first: int) -> _Reflections | None:
        reflections.apply(matrix[first : first + (PANEL if first == start else TILE)])
        return factorised(start) if first == start else None

    reflections = factorised(0)
    for start in range(PANEL, count, PANEL):
        reflections = (
            side_by_side(reflect, [start, *range(start + PANEL, count, TILE)])[0] or reflections
        )
    return columns[:, :count].T.triu()
