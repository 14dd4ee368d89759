"""QR factorisation at the rate of matrix products: randomized Cholesky QR, with Householder's as the fallback."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from oga_ray.runtime.algebra import PANEL, cholesky, lower_gram, one_thread

SKETCH_WIDTH = 3  # Columns per vector. The vectors are then orthonormal up to a condition number of about 4.


def _divide(lower: Tensor, vectors: Tensor) -> Tensor:
    """lower⁻¹ vectors, in place."""
    for start in range(0, len(vectors), PANEL):
        part = slice(start, start + PANEL)
        vectors[part].addmm_(lower[part, :start], vectors[:start], alpha=-1)
        torch.linalg.solve_triangular(lower[part, part].T, vectors[part].T, upper=True, left=False, out=vectors[part].T)
    return vectors


@lru_cache(maxsize=8)
def _signs(count: int, device: torch.device) -> Tensor:
    return torch.as_tensor(np.random.default_rng(0).choice([-1.0, 1.0], count), device=device)


def _by_householder(vectors: Tensor) -> Tensor:
    with one_thread():
        basis, upper = torch.linalg.qr(vectors.T)
    vectors.copy_(basis.T)
    return upper.T


def orthonormalise(vectors: Tensor, is_nearly: bool = False) -> Tensor:
    """Make the independent rows of `vectors` orthonormal in place. Returns the lower-triangular L with old = L new.

    The QR factor of a random sketch makes them nearly so, however ill conditioned they are, and a Cholesky factor of
    their Gram matrix does the rest. With `is_nearly` the first step is left out. Householder's method on the whole
    would take three times as long, but on a GPU it spares dozens of launches and every wait.
    """
    if not vectors.is_cpu and len(vectors):
        return _by_householder(vectors)
    count, width = vectors.shape
    first = torch.eye(count, dtype=vectors.dtype, device=vectors.device)
    if not count:
        return first
    if not is_nearly:
        columns = min(width, SKETCH_WIDTH * count + 32)
        whole = width // columns * columns
        signed = vectors * _signs(width, vectors.device)
        sketch = signed[:, :whole].unflatten(1, (-1, columns)).sum(1)
        sketch[:, : width - whole] += signed[:, whole:]
        with one_thread():
            first = torch.linalg.qr(sketch.T, mode="r").R.T
        first.diagonal().masked_fill_(first.diagonal().abs() < 1e-16, 1e-16)
        _divide(first, vectors)
    gram = lower_gram(vectors)
    second = cholesky(gram)
    # The sketch can lose a vector that lives on a few points.
    if second is None or gram.diagonal().max() > 1e3 * second.diagonal().min() ** 2:
        return first @ _by_householder(vectors)
    _divide(second, vectors)
    return first @ second
