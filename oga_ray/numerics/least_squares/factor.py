"""Greedy selection on the triangular factor of a least-squares problem: forward by gain, and backward by loss."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics.algebra import divide, gram, solve_triangular
from oga_ray.numerics.least_squares.householder import triangular_factor

DEPENDENT = 1e-11  # A pivot of a Gram matrix with a unit diagonal that is mostly rounding.


@dataclass(frozen=True)
class Factor:
    """The R of a QR factorisation of [A b], for min ‖A a - b‖. Where a method allows it, b has several columns."""

    upper: Tensor
    rights: int = 1  # The columns of b.

    @classmethod
    def of(cls, columns: Tensor, rights: int = 1) -> "Factor":
        """From the columns of [A b], as the rows of a tensor that is overwritten."""
        return cls(triangular_factor(columns), rights)

    @property
    def misfit(self) -> float:
        return abs(float(self.upper[-1, -1]))

    def solution(self, right: np.ndarray | None = None) -> np.ndarray:
        """The minimiser; or that for another b, whose coordinates in the orthonormal basis of the span are `right`."""
        column = self.upper[:-1, -1] if right is None else torch.from_numpy(right).to(self.upper.device)
        return solve_triangular(self.upper[:-1, :-1], column, upper=True).cpu().numpy()

    def solutions(self) -> np.ndarray:
        """The minimiser for each column of b, as a column."""
        count = len(self.upper) - self.rights
        solved = torch.linalg.solve_triangular(self.upper[:count, :count], self.upper[:count, count:], upper=True)
        return solved.cpu().numpy()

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
        size = len(self.upper)
        index = torch.as_tensor(np.append(kept, range(size - self.rights, size)), device=self.upper.device)
        same = int(np.argmin(np.append(kept, -1) == np.arange(len(kept) + 1)))
        upper = self.upper[:, index]
        upper[same : len(index), same:] = Factor.of(upper[same:, same:].T.contiguous()).upper
        return Factor(upper[: len(index)], self.rights)

    def best_additions(self, present: int, count: int, enough: float = 0.0) -> np.ndarray:
        """Up to `count` of the columns after the `present` ones, each the one that lowers the misfit most.

        No more are taken than a misfit of `enough` needs, in all columns of b together.
        """
        outside = self.upper[present:, present:].T  # The parts outside the span of those that are present.
        vectors = outside[: -self.rights] / outside[: -self.rights].norm(dim=1, keepdim=True)
        rights = outside[-self.rights :]
        needed = float(rights.square().sum()) - enough**2 if enough else math.inf
        return present + _pivots(vectors, vectors @ rights.T, count, needed, is_best=True)

    def cheapest_removals(self, fixed: int, count: int, budget: float) -> np.ndarray:
        """Up to `count` columns after the `fixed` ones, whose removal adds at most `budget` to the squared misfit."""
        own = slice(fixed, -self.rights)
        upper = self.upper[own, own]
        eye = torch.eye(len(upper), dtype=upper.dtype, device=upper.device)
        duals = divide(upper.T, eye).T
        duals /= duals.norm(dim=1, keepdim=True)
        return fixed + _pivots(duals, duals @ self.upper[own, -self.rights :], count, budget, is_best=False)


def _pivots(vectors: Tensor, products: Tensor, count: int, budget: float, is_best: bool) -> np.ndarray:
    """A pivoted Cholesky factorisation of the Gram matrix of unit vectors, which have these products with others.

    Each pivot takes away most of those others, until the sum of the squares that are taken exceeds the `budget`.
    Or it takes away least, for as long as that sum stays within the `budget`.
    """
    matrix = gram(vectors).cpu().numpy()
    left = products.cpu().numpy().copy()
    lower = np.zeros((min(count, len(matrix)), len(matrix)))
    diagonal = np.ones(len(matrix))
    chosen = []
    for step in range(len(lower)):
        squares = np.vecdot(left, left) / diagonal.clip(DEPENDENT)
        squares = np.where(diagonal > DEPENDENT, squares, -1 if is_best else np.inf)
        pivot = int(squares.argmax() if is_best else squares.argmin())
        is_taken = budget > 0 and squares[pivot] > 0 if is_best else budget >= squares[pivot]
        if not is_taken:
            break
        budget -= squares[pivot]
        column = np.subtract(matrix[pivot], lower[:step, pivot].copy() @ lower[:step], out=lower[step])
        root = np.sqrt(diagonal[pivot])
        column /= root
        left -= np.outer(column, left[pivot] / root)
        diagonal -= column * column
        diagonal[pivot] = 0
        chosen.append(pivot)
    return np.array(chosen, int)
