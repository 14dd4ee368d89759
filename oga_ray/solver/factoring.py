"""Dense factorisations at the rate of matrix products. Only those products can round differently on more threads."""

import contextlib
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

SKETCH_WIDTH = 3  # Columns per line. The lines are then orthonormal up to a condition number of about 4.
PANEL = 128  # Lines at a time in a triangular product or solve.


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """LAPACK's rounding errors depend on its threads, and a polish would magnify the difference."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def length(vector: Tensor) -> float:
    """Not by `norm`, whose rounding errors depend on the threads."""
    parts = torch.nn.functional.pad(vector, (0, -len(vector) % 1024)).view(-1, 1024)
    return math.sqrt(float(parts.square().sum(1).sum()))


def lengths(*vectors: Tensor) -> list[float]:
    """With one wait for a GPU."""
    if vectors[0].is_cpu:
        return [length(vector) for vector in vectors]
    return torch.stack([vector.norm() for vector in vectors]).tolist()


def cholesky(lower: Tensor) -> Tensor | None:
    """Of the symmetric matrix with this lower triangle. None if that is not positive definite."""
    with one_thread():
        factor, failed = torch.linalg.cholesky_ex(lower)
    return None if failed else factor


def lower_gram(lines: Tensor) -> Tensor:
    """The lower triangle of lines linesᵀ. Some of the upper one is missing."""
    gram = lines.new_zeros(len(lines), len(lines))
    for start in range(0, len(lines), PANEL):
        gram[start:, start : start + PANEL] = lines[start:] @ lines[start : start + PANEL].T
    return gram


def _divide(lower: Tensor, lines: Tensor) -> Tensor:
    """lower⁻¹ lines, in place."""
    for start in range(0, len(lines), PANEL):
        part = slice(start, start + PANEL)
        lines[part].addmm_(lower[part, :start], lines[:start], alpha=-1)
        torch.linalg.solve_triangular(lower[part, part].T, lines[part].T, upper=True, left=False, out=lines[part].T)
    return lines


@lru_cache(maxsize=8)
def _signs(count: int, device: torch.device) -> Tensor:
    return torch.as_tensor(np.random.default_rng(0).choice([-1.0, 1.0], count), device=device)


def _by_householder(lines: Tensor) -> Tensor:
    with one_thread():
        basis, upper = torch.linalg.qr(lines.T)
    lines.copy_(basis.T)
    return upper.T


def orthonormalise(lines: Tensor, is_nearly: bool = False) -> Tensor:
    """Make independent `lines` orthonormal in place. Returns the lower-triangular L with old = L new.

    The QR factor of a random sketch makes them nearly so, however ill conditioned they are, and a Cholesky factor
    of their Gram matrix does the rest. Householder's method on the whole would take three times as long, but on a
    GPU it spares dozens of launches and every wait.
    """
    if not lines.is_cpu and len(lines):
        return _by_householder(lines)
    count, width = lines.shape
    first = torch.eye(count, dtype=lines.dtype, device=lines.device)
    if not count:
        return first
    if not is_nearly:
        columns = min(width, SKETCH_WIDTH * count + 32)
        whole = width // columns * columns
        signed = lines * _signs(width, lines.device)
        sketch = signed[:, :whole].unflatten(1, (-1, columns)).sum(1)
        sketch[:, : width - whole] += signed[:, whole:]
        with one_thread():
            first = torch.linalg.qr(sketch.T, mode="r").R.T
        first.diagonal().masked_fill_(first.diagonal().abs() < 1e-16, 1e-16)
        _divide(first, lines)
    gram = lower_gram(lines)
    second = cholesky(gram)
    # The sketch can lose a line that lives on a few points.
    if second is None or gram.diagonal().max() > 1e3 * second.diagonal().min() ** 2:
        return first @ _by_householder(lines)
    _divide(second, lines)
    return first @ second
