"""QR factorisation at the rate of matrix products: randomized Cholesky QR, with Householder's as
the fallback.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics import lapack
from oga_ray.numerics.algebra import READING, blocks, cholesky, divide, lower_gram, product, summed
from oga_ray.numerics.least_squares.householder import triangular_factor
from oga_ray.numerics.team import side_by_side

# The columns of the sketch for each vector. The vectors then have a condition number of about 4.
SKETCH_WIDTH = 3


@lru_cache(maxsize=8)
def _signs(count: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def _sketch(vectors: np.ndarray) -> np.ndarray:
    """Return a matrix with fewer columns, each of which is a sum of the given ones with random
    signs.
    """
    count, width = vectors.shape
    columns = min(width, SKETCH_WIDTH * count + 32)
    signs = _signs(width)
    whole = width // columns * columns
    sketch = np.empty((count, columns))

    def fill(some: slice) -> None:
        folded = vectors[some, :whole].reshape(-1, whole // columns, columns)
        np.einsum("vfc,fc->vc", folded, signs[:whole].reshape(-1, columns), out=sketch[some])
        sketch[some, : width - whole] += vectors[some, whole:] * signs[whole:]

    side_by_side(fill, blocks(count, READING * vectors.size))
    return sketch


def _preconditioned(vectors: np.ndarray) -> tuple[Tensor, Tensor]:
    """Divide the vectors by the factor of their sketch.

    Returns that factor, and their Gram matrix afterwards.
    """
    lower = triangular_factor(torch.from_numpy(_sketch(vectors))).numpy().T
    np.fill_diagonal(lower, np.where(np.abs(lower.diagonal()) < 1e-16, 1e-16, lower.diagonal()))

    def gram_of(points: slice) -> np.ndarray:
        lapack.trsm(lower, vectors[:, points])
        gram = np.zeros(lower.shape)
        lapack.syrk(gram, vectors[:, points])
        return gram

    gram = summed(
        gram_of, blocks(vectors.shape[1], 2 * len(vectors) * vectors.size, least=2 * len(vectors))
    )
    return torch.from_numpy(lower), torch.from_numpy(gram)


def _by_householder(vectors: Tensor) -> Tensor:
    basis, upper = torch.linalg.qr(vectors.T)
    vectors.copy_(basis.T)
    return upper.T


def orthonormalise(vectors: Tensor, is_nearly: bool = False) -> Tensor:
    """Make the independent rows of `vectors` orthonormal in place.

    Returns the lower-triangular L with old = L new.

    The QR factor of a random sketch makes them nearly so, however ill conditioned they are, and a
    Cholesky factor of their Gram matrix does the rest. With `is_nearly` the first step is left out.
    Householder's method on the whole would take three times as long, but on a GPU it spares dozens
    of launches and every wait.
    """
    if not len(vectors):
        return vectors.new_zeros(0, 0)
    if not vectors.is_cpu:
        return _by_householder(vectors)
    first, gram = (None, lower_gram(vectors)) if is_nearly else _preconditioned(vectors.numpy())
    second = cholesky(gram)
    # The sketch can lose a vector that lives on a few points.
    if second is None or gram.numpy().diagonal().max() > 1e3 * second.numpy().diagonal().min() ** 2:
        second = _by_householder(vectors)
    else:
        divide(second, vectors)
    return second if first is None else product(first, second)
