"""Linear algebra whose rounding errors do not depend on the number of threads, but for matrix products."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

PANEL = 128  # Vectors at a time in a triangular product or solve.


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Run on one thread: LAPACK's rounding errors depend on its threads, and a polish would magnify the difference."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def length(vector: Tensor) -> float:
    """The Euclidean norm, summed in a fixed order, which `norm` is not."""
    parts = torch.nn.functional.pad(vector, (0, -len(vector) % 1024)).view(-1, 1024)
    return math.sqrt(float(parts.square().sum(1).sum()))


def lengths(*vectors: Tensor) -> list[float]:
    """The Euclidean norms, with one wait for a GPU."""
    if vectors[0].is_cpu:
        return [length(vector) for vector in vectors]
    return torch.stack([vector.norm() for vector in vectors]).tolist()


def cholesky(lower: Tensor) -> Tensor | None:
    """The Cholesky factor of the symmetric matrix with this lower triangle. None if that is not positive definite."""
    with one_thread():
        factor, failed = torch.linalg.cholesky_ex(lower)
    return None if failed else factor


def lower_gram(vectors: Tensor) -> Tensor:
    """The Gram matrix V Vᵀ of these rows, at half the cost: only its lower triangle is complete."""
    gram = vectors.new_zeros(len(vectors), len(vectors))
    for start in range(0, len(vectors), PANEL):
        gram[start:, start : start + PANEL] = vectors[start:] @ vectors[start : start + PANEL].T
    return gram
