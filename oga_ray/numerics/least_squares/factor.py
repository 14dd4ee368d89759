"""The triangular factor of a least-squares problem, and the greedy choice of its columns."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics.algebra import divide, gram, solve_triangular
from oga_ray.numerics.least_squares.householder import triangular_factor
from oga_ray.numerics.least_squares.pivoting import Pivoting

# A pivot of a Gram matrix with a unit diagonal that is smaller than this is mostly rounding.
DEPENDENT = 1e-11


@dataclass(frozen=True)
class Factor:
    """The R of a QR factorisation of [A b], for the problem min ‖A a - b‖.

    Where a method says so, b may have several columns.
    """

    upper: Tensor
    rights: int = 1  # The columns of b.

    @classmethod
    def of(cls, columns: Tensor, rights: int = 1) -> "Factor":
        """Factorise [A b], whose columns are the rows of this tensor. The tensor is overwritten."""
        return cls(triangular_factor(columns), rights)

    @classmethod
    def of_quadratic(cls, lower: Tensor, start: np.ndarray, gradient: np.ndarray) -> "Factor":
        """Return the factor for which ‖A a - b‖² / 2 has this `gradient` at a `start`.

        `lower` is the Cholesky factor of AᵀA.
        """
        square = lower.T.triu()
        slope = solve_triangular(lower, lower.new_tensor(gradient), upper=False)
        upper = torch.nn.functional.pad(square, (0, 1, 0, 1))
        upper[:-1, -1] = square @ lower.new_tensor(start) - slope
        return cls(upper)

    @property
    def misfit(self) -> float:
        """Return the norm of the least residual."""
        return abs(float(self.upper[-1, -1]))

    def solution(self, right: np.ndarray | None = None) -> np.ndarray:
        """Return the minimiser.

        With `right`, return that for another b, which has these coordinates in the orthonormal
        basis of the span.
        """
        if right is None:
            column = self.upper[:-1, -1]
        else:
            column = torch.from_numpy(right).to(self.upper.device)
        return solve_triangular(self.upper[:-1, :-1], column, upper=True).cpu().numpy()

    def solutions(self) -> np.ndarray:
        """Return the minimiser for each column of b, as a column."""
        count = len(self.upper) - self.rights
        solved = torch.linalg.solve_triangular(
            self.upper[:count, :count], self.upper[:count, count:], upper=True
        )
        return solved.cpu().numpy()

    def normal_solution(self, right: np.ndarray) -> np.ndarray:
        """Multiply these columns by (AᵀA)⁻¹."""
        columns = torch.from_numpy(right).to(self.upper.device)
        return torch.cholesky_solve(columns, self.upper[:-1, :-1], upper=True).cpu().numpy()

    def norm_of(self, vector: np.ndarray) -> float:
        """Return ‖A vector‖."""
        return float((self.upper[:-1, :-1] @ torch.from_numpy(vector).to(self.upper.device)).norm())

    def conditional(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Describe how the solution follows if its first `count` entries are moved by a vector c.

        Return the matrices D and M: the solution changes by D c, and the squared misfit rises
        by ‖M c‖².
        """
        upper = self.upper[:-1, :-1]
        eye = torch.eye(len(upper), count, dtype=upper.dtype, device=upper.device)
        basis, triangle = torch.linalg.qr(torch.linalg.solve_triangular(upper.T, eye, upper=False))
        information = torch.linalg.solve_triangular(triangle.T, eye[:count], upper=False)
        directions = torch.linalg.solve_triangular(upper, basis @ information, upper=True)
        return directions.cpu().numpy(), information.cpu().numpy()

    def of_columns(self, kept: np.ndarray) -> "Factor":
        """Return the factor of the problem with only these columns of A. Those before the first gap
        need no work.
        """
        size = len(self.upper)
        index = torch.as_tensor(
            np.append(kept, range(size - self.rights, size)), device=self.upper.device
        )
        same = int(np.argmin(np.append(kept, -1) == np.arange(len(kept) + 1)))
        upper = self.upper[:, index]
        upper[same : len(index), same:] = Factor.of(upper[same:, same:].T.contiguous()).upper
        return Factor(upper[: len(index)], self.rights)

    def best_additions(self, present: int, count: int, enough: float = 0.0) -> np.ndarray:
        """Choose up to `count` columns after the `present` ones, each the one that gains most.

        No more are taken than a misfit of `enough` needs, in all columns of b together.
        """
        # The parts outside the span of those that are present.
        outside = self.upper[present:, present:].T
        vectors = outside[: -self.rights] / outside[: -self.rights].norm(dim=1, keepdim=True)
        rights = outside[-self.rights :]
        needed = float(rights.square().sum()) - enough**2 if enough else math.inf
        pivoting = _pivoting(vectors, vectors @ rights.T, count)
        while len(pivoting.pivots) < min(count, len(vectors)):
            gains = np.fmax(pivoting.gains(DEPENDENT), -1.0)
            best = int(gains.argmax())
            if not (needed > 0 and gains[best] > 0):
                break
            needed -= gains[best]
            pivoting.take(best)
        return present + np.array(pivoting.pivots, int)

    def cheapest_removals(self, fixed: int, count: int, budget: float) -> np.ndarray:
        """Choose up to `count` columns after the `fixed` ones, each the one whose removal costs
        least.

        Together they add at most `budget` to the squared misfit.
        """
        own = slice(fixed, -self.rights)
        upper = self.upper[own, own]
        eye = torch.eye(len(upper), dtype=upper.dtype, device=upper.device)
        duals = divide(upper.T, eye).T
        duals /= duals.norm(dim=1, keepdim=True)
        # To remove a column is to take its dual vector out of the span, so the gain is a loss here.
        pivoting = _pivoting(duals, duals @ self.upper[own, -self.rights :], count)
        while len(pivoting.pivots) < min(count, len(duals)):
            losses = np.fmin(pivoting.gains(DEPENDENT), np.inf)
            cheapest = int(losses.argmin())
            if not losses[cheapest] <= budget:
                break
            budget -= losses[cheapest]
            pivoting.take(cheapest)
        return fixed + np.array(pivoting.pivots, int)


def _pivoting(vectors: Tensor, products: Tensor, count: int) -> Pivoting:
    """Prepare up to `count` pivots among unit vectors that have these products with residuals."""
    matrix = gram(vectors).cpu().numpy()
    return Pivoting(matrix, np.ones(len(matrix)), products.cpu().numpy(), min(count, len(matrix)))
