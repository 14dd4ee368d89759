"""The eigenproblem on some neurons, and the greedy choice among them."""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import torch
from torch import Tensor

from oga_ray.adaptive.steady.projection import NotFinite
from oga_ray.numerics.algebra import divide, product, row_lengths
from oga_ray.numerics.least_squares.cholesky_qr import orthonormalise
from oga_ray.numerics.least_squares.factor import Factor

DENSE = 200  # Up to this size, all eigenvalues of a matrix cost less than Arnoldi's method.
INFINITE = 1e-12  # An inverse eigenvalue below this share of the largest is only rounding.
RESTARTS = 30  # The most restarts of Arnoldi's method.
LEFT = 0.25  # A stage leaves about this share of what all its candidates offer.
PRUNED = 0.05  # The share of a stage's gain that dropping neurons may give back.
DROPPED_SHARE = 0.3  # The largest share of the neurons that it drops.


class Eigenpairs(NamedTuple):
    """Eigenvalues, which may be complex, and the coefficients of their modes as columns."""

    values: np.ndarray
    vectors: np.ndarray

    def some(self, which: np.ndarray | slice) -> "Eigenpairs":
        return Eigenpairs(self.values[which], self.vectors[:, which])

    def real_parts(self, vectors: np.ndarray) -> np.ndarray:
        """Make real columns of complex ones. A conjugate pair gives its real and imaginary part."""
        return np.where(self.values.imag < 0, vectors.imag, vectors.real)


@dataclass(frozen=True)
class Pencil:
    """The problem R c = (λ - shift) P c, where R is upper triangular.

    R c is what A - shift B makes of the coefficients c, in an orthonormal basis of its range. P c
    is the projection of what B makes of them. So R⁻¹ P approximates a compact operator, and any
    spurious eigenvalue lies far from the shift.
    """

    lower: Tensor  # The transpose of R.
    mass: Tensor  # The transpose of P.
    shift: float
    is_symmetric: bool  # Whether P R⁻¹ is.

    def __len__(self) -> int:
        return len(self.lower)

    def eigenpairs(self, count: int, side: float = 0.0) -> Eigenpairs:
        """Return at least so many eigenpairs that are nearest to the shift, if there are so many.

        If it is symmetric, return all, unless they are known to lie on one `side` of the shift.
        """
        inverse = divide(self.lower, self.mass.clone()).T.cpu().numpy()
        size = len(self)
        if self.is_symmetric and side:
            largest = (max(size - count, 0), size - 1)
            inverses, vectors = scipy.linalg.eigh(side * inverse, subset_by_index=largest)
            inverses = side * inverses
        elif self.is_symmetric:
            inverses, vectors = scipy.linalg.eigh(inverse, driver="evd")
        else:
            inverses, vectors = _largest(inverse, count)
        sizes = np.abs(inverses)
        is_finite = sizes > INFINITE * sizes.max()
        upper = self.lower.T.cpu().numpy()
        coefficients = scipy.linalg.solve_triangular(upper, vectors[:, is_finite])
        return Eigenpairs(self.shift + 1 / inverses[is_finite], coefficients)

    def responses(self, sources: np.ndarray) -> np.ndarray:
        """Solve (A - shift B) u = B f for the coefficients of each f, which are columns."""
        rights = self.mass.T @ self.mass.new_tensor(sources)
        return torch.linalg.solve_triangular(self.lower.T, rights, upper=True).cpu().numpy()

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """Return ‖R c‖ for each column."""
        return (self.lower.T @ self.lower.new_tensor(vectors)).norm(dim=0).cpu().numpy()

    def choice(self, targets: np.ndarray, fixed: int, present: int, added: range) -> np.ndarray:
        """Choose the neurons that best approximate the functions whose coefficients are `targets`.

        It adds to the `present` ones as many as pay, within a range, and drops some that do little.
        The first so many are `fixed`.
        """
        count = targets.shape[1]
        upper = torch.nn.functional.pad(self.lower.T, (0, count, 0, count))
        upper[:-count, -count:] = self.lower.T @ self.lower.new_tensor(targets)
        whole = Factor(upper, count)
        offered = float(upper[present:, -count:].norm())
        needed = len(whole.best_additions(present, added.stop, LEFT * offered))
        kept = np.append(
            np.arange(present), whole.best_additions(present, max(needed, added.start))
        )
        factor = whole.of_columns(kept)
        gain = offered**2 - float(factor.upper[-count:, -count:].square().sum())
        most = int(DROPPED_SHARE * len(kept))
        return np.delete(kept, factor.cheapest_removals(fixed, most, PRUNED * max(gain, 0.0)))

    def of_neurons(self, kept: np.ndarray) -> "Pencil":
        """Return the pencil on some of the neurons."""
        index = torch.as_tensor(kept, device=self.lower.device)
        basis = self.lower[index]
        lower = orthonormalise(basis)
        return Pencil(lower, product(self.mass[index], basis.T), self.shift, self.is_symmetric)


def _largest(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at least so many of a matrix's largest eigenvalues, with their vectors."""
    size = len(matrix)
    if size > DENSE + 4 * count:
        # Arnoldi's method fails where many eigenvalues are nearly as large.
        with contextlib.suppress(scipy.sparse.linalg.ArpackError):
            return scipy.sparse.linalg.eigs(
                matrix, count, v0=np.ones(size), ncv=3 * count + 20, maxiter=RESTARTS
            )
    return scipy.linalg.eig(matrix)


def least_squares_pencil(
    stiffness: Tensor, mass: Tensor, penalties: np.ndarray, shift: float
) -> Pencil:
    """Make the pencil of the weighted rows of A - shift B and of B, with a row for each neuron.

    The `stiffness` has a further column of zeros for each neuron, and is overwritten.
    """
    count = len(stiffness)
    norms = row_lengths(stiffness)
    if not (norms.isfinite().all() and mass.isfinite().all()):
        raise NotFinite
    least = torch.hypot(norms.new_tensor(penalties), 1e-14 * norms).clamp(min=1e-30)
    stiffness[:, -count:].diagonal().copy_(least)
    norms = torch.hypot(norms, least)[:, None]
    stiffness /= norms
    lower = norms * orthonormalise(stiffness)
    width = min(mass.shape[1], stiffness.shape[1] - count)
    return Pencil(lower, product(mass[:, :width], stiffness[:, :width].T), shift, False)


def tested_with(
    tests: np.ndarray, stiffness: np.ndarray, mass: np.ndarray, vectors: np.ndarray
) -> Eigenpairs:
    """Solve within the span of a few `vectors`, with a residual that is orthogonal to the `tests`.

    The other arguments have a row of values for each vector: what two operators make of it.
    """
    ratios = np.linalg.lstsq(tests @ stiffness.T, tests @ mass.T)[0]
    inverses, combinations = np.linalg.eig(ratios)
    return Eigenpairs(1 / inverses, vectors @ combinations)


def is_density(slopes: np.ndarray) -> bool:
    """Return whether a mass with these slopes (terms, points) takes the value, with one sign."""
    return bool(not slopes[1:].any() and (slopes[0] * slopes[0, 0] > 0).all())
