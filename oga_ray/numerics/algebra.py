"""Dense linear algebra on all of a run's threads, with rounding errors that do not depend on their
number.

A matrix is cut into blocks by its shape alone, each block goes to the BLAS on one thread, and
partial sums are added in their order. That holds within `team.reproducible`. On a GPU, each
function is the plain torch operation.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics import lapack
from oga_ray.numerics.device import to_device, to_host
from oga_ray.numerics.team import side_by_side

PANEL = 128  # The vectors that are handled at a time in a triangular product or a factorisation.
# The fewest floating-point operations in each of two blocks. With fewer, handing one over costs as
# much.
LEAST_WORK = 2e6
# The fewest operations in each of more than two blocks, as every block copies the operand that all
# share.
AMPLE_WORK = 4e7
AMPLE_LENGTH = 256  # The least length of each of more than two blocks.
MOST_BLOCKS = 32  # The most blocks that one operation is cut into.
READING = 8  # What an entry from memory costs, in floating-point operations.


def blocks(length: int, work: float, least: int = AMPLE_LENGTH) -> list[slice]:
    """Cut an axis into equal parts that share so many floating-point operations.

    Their number is a power of two. If there are more than two, each is at `least` so long.
    """
    if work < 2 * LEAST_WORK or length < 32:
        return [slice(0, length)]
    most = int(min(MOST_BLOCKS, work / AMPLE_WORK, length / max(least, AMPLE_LENGTH)))
    count = 1 << max(1, most.bit_length() - 1)
    starts = [length * i // count // 8 * 8 for i in range(count)]
    return [slice(start, stop) for start, stop in pairwise([*starts, length])]


def summed(term: Callable[[slice], np.ndarray], parts: list[slice]) -> np.ndarray:
    """Return the sum of `term` over the parts, in their order.

    Each call of `term` must give a new array.
    """
    total, *others = side_by_side(term, parts)
    for other in others:
        total += other
    return total


def length(vector: Tensor) -> float:
    """Return the Euclidean norm."""
    return math.sqrt(float(vector @ vector))


def lengths(*vectors: Tensor) -> list[float]:
    """Return the Euclidean norms, with one wait for a GPU."""
    if vectors[0].is_cpu:
        return [length(vector) for vector in vectors]
    return torch.stack([vector.norm() for vector in vectors]).tolist()


def row_lengths(matrix: Tensor) -> Tensor:
    """Return the Euclidean norm of each row."""
    if not matrix.is_cpu:
        return matrix.norm(dim=1)
    rows = matrix.numpy()
    parts = blocks(len(matrix), READING * matrix.numel())
    return torch.from_numpy(
        np.sqrt(np.concatenate(side_by_side(lambda some: np.vecdot(rows[some], rows[some]), parts)))
    )


def add_product(
    out: Tensor, left: Tensor, right: Tensor, alpha: float = 1.0, beta: float = 1.0
) -> Tensor:
    """Set out = beta out + alpha left right, in place. `out` and `left` may both be vectors."""
    if not out.is_cpu:
        if out.ndim == 1:
            return out.addmv_(right.T, left, alpha=alpha, beta=beta)
        return out.addmm_(left, right, alpha=alpha, beta=beta)
    c = np.atleast_2d(out.numpy())
    a = np.atleast_2d(left.numpy())
    b = right.numpy()
    rows, inner = a.shape
    columns = b.shape[1]
    work = 2.0 * rows * inner * columns + READING * (a.size + b.size)

    def partial(part: slice) -> np.ndarray:
        own = np.empty(c.shape, c.dtype)
        lapack.gemm(own, a[:, part], b[part], alpha)
        return own

    parts = blocks(max(rows, columns), work)
    if len(parts) == 1 and len(blocks(inner, work)) == 1:
        lapack.gemm(c, a, b, alpha, beta)
    elif max(rows, columns) < min(inner, 2 * AMPLE_LENGTH) and rows > 1:
        total = summed(partial, blocks(inner, work))
        c[:] = total + beta * c if beta else total
    elif rows > columns:
        side_by_side(lambda part: lapack.gemm(c[part], a[part], b, alpha, beta), parts)
    else:
        side_by_side(lambda part: lapack.gemm(c[:, part], a, b[:, part], alpha, beta), parts)
    return out


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right, where `left` may be a vector."""
    if not left.is_cpu:
        return torch.mv(right.T, left) if left.ndim == 1 else left @ right
    return add_product(left.new_empty(*left.shape[:-1], right.shape[1]), left, right, beta=0.0)


def matrix_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left @ right for arrays on the host. A small product goes straight to NumPy."""
    if (len(left) + READING) * right.size < LEAST_WORK:
        return left @ right
    return product(torch.from_numpy(left), torch.from_numpy(right)).numpy()


def times_matrix(vectors: np.ndarray, matrix: Tensor) -> np.ndarray:
    """Return vectors @ matrix, for a few rows on the host and a matrix on the current device."""
    if matrix.is_cpu:
        return matrix_product(vectors, matrix.numpy())
    return to_host(to_device(vectors) @ matrix)


def set_diagonal(matrix: Tensor, values: np.ndarray) -> None:
    """Write values from the host on the first places of a matrix's diagonal."""
    matrix.diagonal()[: len(values)] = to_device(values)


def lower_gram(vectors: Tensor) -> Tensor:
    """Return the Gram matrix V Vᵀ of these rows, at half the cost: only its lower triangle is
    complete.
    """
    if not vectors.is_cpu:
        return vectors @ vectors.T
    v = vectors.numpy()
    count, width = vectors.shape

    def partial(part: slice) -> np.ndarray:
        own = np.zeros((count, count), v.dtype)
        lapack.syrk(own, v[:, part])
        return own

    parts = blocks(width, count**2 * width, least=2 * count)
    if count <= 4 * PANEL or len(parts) == 1:
        return torch.from_numpy(summed(partial, parts))
    gram = np.zeros((count, count), v.dtype)
    side_by_side(
        lambda start: _add_to_panel(gram, v, start, 2 * PANEL, 1.0), range(0, count, 2 * PANEL)
    )
    return torch.from_numpy(gram)


def _add_to_panel(
    lower: np.ndarray, vectors: np.ndarray, start: int, width: int, alpha: float
) -> None:
    """Add alpha V Vᵀ to some columns of a lower triangle."""
    own = slice(start, start + width)
    below = slice(start + width, None)
    lapack.syrk(lower[own, own], vectors[own], alpha, 1.0)
    lapack.gemm(lower[below, own], vectors[below], vectors[own].T, alpha, 1.0)


def gram(vectors: Tensor) -> Tensor:
    """Return the whole of V Vᵀ."""
    lower = lower_gram(vectors)
    return lower + lower.tril(-1).T if lower.is_cpu else lower


def divide(lower: Tensor, vectors: Tensor) -> Tensor:
    """Overwrite the vectors with lower⁻¹ vectors, and return them."""
    if not vectors.is_cpu:
        return vectors.copy_(torch.linalg.solve_triangular(lower, vectors, upper=False))
    matrix = lower.numpy()
    v = vectors.numpy()
    side_by_side(lambda part: lapack.trsm(matrix, v[:, part]), blocks(v.shape[1], len(v) * v.size))
    return vectors


def solve_triangular(matrix: Tensor, vector: Tensor, upper: bool) -> Tensor:
    """Return matrix⁻¹ vector. On the CPU it copies no view of a larger matrix, which would take
    longer than the solution.
    """
    if not vector.is_cpu:
        return torch.linalg.solve_triangular(matrix, vector[:, None], upper=upper)[:, 0]
    lapack.trsv(matrix.numpy(), solution := vector.numpy().copy(), upper)
    return torch.from_numpy(solution)


def cholesky_solve(lower: Tensor, vector: Tensor) -> Tensor:
    """Return (L Lᵀ)⁻¹ vector."""
    return solve_triangular(lower.T, solve_triangular(lower, vector, upper=False), upper=True)


def cholesky(lower: Tensor, shift: Tensor | float = 0.0) -> Tensor | None:
    """Return the Cholesky factor of the symmetric matrix that has this lower triangle, with `shift`
    added to its diagonal.

    It returns None if that matrix is not positive definite.
    """
    factor = lower.tril().contiguous()
    factor.diagonal().add_(shift)
    if not factor.is_cpu:
        factor, failed = torch.linalg.cholesky_ex(factor)
        # CUDA reports no NaN.
        return factor if (failed == 0) & factor.diagonal().isfinite().all() else None
    rest = factor.numpy()
    while len(rest) > 3 * PANEL:
        if not lapack.potrf(rest[:PANEL, :PANEL]):
            return None
        rest = _eliminated(rest)
    return factor if lapack.potrf(rest) else None


def _eliminated(matrix: np.ndarray) -> np.ndarray:
    """Return the Schur complement of a first panel whose diagonal block is factorised."""
    panel = matrix[PANEL:, :PANEL]
    rest = matrix[PANEL:, PANEL:]
    divide(torch.from_numpy(matrix[:PANEL, :PANEL]), torch.from_numpy(panel).T)
    side_by_side(
        lambda start: _add_to_panel(rest, panel, start, PANEL, -1.0), range(0, len(rest), PANEL)
    )
    return rest
