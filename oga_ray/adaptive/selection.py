"""Greedy selection on the triangular factor of a least-squares problem: forward by gain, and backward by loss."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.runtime.algebra import divide, gram, solve_triangular
from oga_ray.runtime.householder import triangular_factor

DEPENDENT = 1e-11  # A pivot of a Gram matrix with a unit diagonal that is mostly rounding.


@dataclass(frozen=True)
class Factor:
    """The R of a QR factorisation of [A b], for min ‖A a - b‖."""

    upper: Tensor

    @classmethod
    def of(cls, columns: Tensor) -> "Factor":
        """From the columns of [A b], as the rows of a tensor that is overwritten."""
        return cls(triangular_factor(columns))

    @property
    def misfit(self) -> float:
        return abs(float(self.upper[-1, -1]))

    def solution(self, right: np.ndarray | None = None) -> np.ndarray:
        """The minimiser; or that for another b, whose coordinates in the orthonormal basis of the span are `right`."""
        column = self.upper[:-1, -1] if right is None else torch.from_numpy(right).to(self.upper.device)
        return solve_triangular(self.upper[:-1, :-1], column, upper=True).cpu().numpy()

    def normal_solution(self, right: np.ndarray) -> np.ndarray:
        """(AᵀA)⁻¹ times these columns."""
        columns = torch.from_numpy(right).to(self.upper.device)
        return torch.cholesky_solve(columns, self.upper[:-1, :-1], upper=True).cpu().numpy()

    def conditional(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """If the first entries are moved from the minimiser by c, and the others follow: the matrices D and M.

        The solution changes by D c, and the squared misfit rises by ‖M c‖².
        """
        upper = self.upper[:-1, :-1]
        eye = torch.eye(len(upper), count, dtype=upper.dtype, device=upper.device)
        basis, triangle = torch.linalg.qr(torch.linalg.solve_triangular(upper.T, eye, upper=False))
        information = torch.linalg.solve_triangular(triangle.T, eye[:count], upper=False)
        directions = torch.linalg.solve_triangular(upper, basis @ information, upper=True)
        return directions.cpu().numpy(), information.cpu().numpy()

    def of_columns(self, kept: np.ndarray) -> "Factor":
        """The factor of the problem with only these columns of A. Those before the first gap need no work."""
        index = torch.as_tensor(np.append(kept, len(self.upper) - 1), device=self.upper.device)
        same, upper = int(np.argmin(np.append(kept, -1) == np.arange(len(kept) + 1))), self.upper[:, index]
        upper[same : len(index), same:] = Factor.of(upper[same:, same:].T.contiguous()).upper
        return Factor(upper[: len(index)])

    def best_additions(self, present: int, count: int) -> np.ndarray:
        """Up to `count` of the columns after the `present` ones, each the one that lowers the misfit most."""
        outside = self.upper[present:, present:].T  # The parts outside the span of those that are present.
        vectors = outside[:-1] / outside[:-1].norm(dim=1, keepdim=True)
        return present + _pivots(vectors, vectors @ outside[-1], count, None)

    def cheapest_removals(self, fixed: int, count: int, budget: float) -> np.ndarray:
        """Up to `count` columns after the `fixed` ones, whose removal adds at most `budget` to the squared misfit."""
        upper = self.upper[fixed:-1, fixed:-1]
        eye = torch.eye(len(upper), dtype=upper.dtype, device=upper.device)
        duals = divide(upper.T, eye).T
        duals /= duals.norm(dim=1, keepdim=True)
        return fixed + _pivots(duals, duals @ self.upper[fixed:-1, -1], count, budget)


def _pivots(vectors: Tensor, products: Tensor, count: int, budget: float | None) -> np.ndarray:
    """A pivoted Cholesky factorisation of the Gram matrix of unit vectors, which have these products with another.

    Each pivot takes away most of that other vector, or with a `budget` for the sum of their squares, least.
    """
    matrix, left = gram(vectors).cpu().numpy(), products.cpu().numpy().copy()
    lower, diagonal, chosen = np.zeros((min(count, len(matrix)), len(matrix))), np.ones(len(matrix)), []
    for step in range(len(lower)):
        squares = np.where(
            diagonal > DEPENDENT, left * left / diagonal.clip(DEPENDENT), -1 if budget is None else np.inf
        )
        pivot = int(squares.argmax() if budget is None else squares.argmin())
        budget = None if budget is None else budget - squares[pivot]
        if not (squares[pivot] > 0 if budget is None else budget >= 0):
            break
        column = np.subtract(matrix[pivot], lower[:step, pivot].copy() @ lower[:step], out=lower[step])
        root = np.sqrt(diagonal[pivot])
        column /= root
        left -= column * (left[pivot] / root)
        diagonal -= column * column
        diagonal[pivot] = 0
        chosen.append(pivot)
    return np.array(chosen, int)
