"""The passes between the two operations. Torch would take several trips through memory for each.

On the CPU each is one compiled loop, which gives a thread the same points as the other kernels do.
"""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from oga_ray.kernels import reference
from oga_ray.kernels.reference import Weights
from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.jit import chunk_count, chunk_range, helper, kernel
from oga_ray.kernels.simd.tasks import in_parallel
from oga_ray.kernels.simd.vectors import SIXTEEN, fma, item, load, store

BLOCK = 512  # The number of points whose channels fit the first-level cache together.
_NO_ROW = np.empty(0)
_NO_ROWS = np.empty((0, 0))


@helper
def _scale(row: ndarray, factors: ndarray, factor: float, start: int, stop: int) -> None:
    for p in range(np.uint64(start), np.uint64(stop)):
        row[p] = row[p] * factors[p] * factor


@helper
def _add_products(row: ndarray, a: ndarray, b: ndarray, start: int, stop: int) -> None:
    for p in range(np.uint64(start), np.uint64(stop)):
        row[p] += a[p] * b[p]


@helper
def _subtract(row: ndarray, other: ndarray, start: int, stop: int) -> None:
    for p in range(np.uint64(start), np.uint64(stop)):
        row[p] -= other[p]


@helper
def _weigh_chunk(task: int, fields: ndarray, weights: Any, chunks: int) -> None:
    mass, stiffness, stretch, drift, source = weights
    begin, end = chunk_range(task, chunks, len(mass))
    for start in range(begin, end, BLOCK):
        stop = min(start + BLOCK, end)
        _scale(fields[0], mass, 1.0, start, stop)
        for j in range(len(drift)):
            _add_products(fields[0], drift[j], fields[1 + j], start, stop)
        for j in range(len(fields) - 1):
            _scale(fields[1 + j], stiffness, stretch[j, 0] if len(stretch) else 1.0, start, stop)
        if len(source):
            _subtract(fields[0], source, start, stop)


@kernel
def _weigh(
    fields: ndarray,
    mass: ndarray,
    stiffness: ndarray,
    stretch: ndarray,
    drift: ndarray,
    source: ndarray,
    chunks: int,
) -> None:
    in_parallel(_weigh_chunk, chunks, (fields, (mass, stiffness, stretch, drift, source), chunks))


def on_gpu() -> ModuleType:
    from oga_ray.kernels import cuda  # Triton comes only with a CUDA build of torch.

    return cuda


def add_up(table: Tensor) -> Tensor:
    """Return each row's sum, in an order that does not depend on the number of rows."""
    return table.cumsum(1)[:, -1] if table.is_cpu else on_gpu().add_up(table)


def weigh(fields: Tensor, weights: Weights, source: Tensor | None = None) -> None:
    """Overwrite (u, ∇u) with their image, less `source` in the first channel."""
    mass = weights.mass
    stiffness = weights.stiffness
    stretch = weights.stretch
    drift = weights.drift
    if not fields.is_cpu:
        on_gpu().weigh(fields, weights, source)
    elif weights.codrift is not None or (stiffness is None and fields.shape[0] > 1):
        # On the boundary, so few.
        reference.weigh(fields, weights, source)
    else:
        _weigh(
            fields.numpy(),
            mass.numpy(),
            _NO_ROW if stiffness is None else stiffness.numpy(),
            _NO_ROWS if stretch is None else stretch.numpy(),
            _NO_ROWS if drift is None else drift.numpy(),
            _NO_ROW if source is None else source.numpy(),
            chunk_count(fields.shape[1], 4096),
        )


@helper
def _squared_distance(
    truth: ndarray, row: ndarray, factor: float, weights: ndarray, start: int, stop: int
) -> float:
    sums = simd.zeros(SIXTEEN)
    whole = stop - (stop - start) % 16
    for p in range(start, whole, 16):
        error = load(truth, p, sums) - load(row, p, sums) * factor
        sums = fma(error * error, load(weights, p, sums), sums)
    total = simd.total(sums)
    for p in range(whole, stop):
        total += (truth[p] - row[p] * factor) ** 2 * weights[p]
    return total


@helper
def _distances_on_chunk(
    task: int, truth: ndarray, fields: ndarray, factors: ndarray, weights: ndarray, sums: ndarray
) -> None:
    start, stop = chunk_range(task, len(sums), len(weights))
    for j in range(len(fields)):
        sums[task, j] = _squared_distance(truth[j], fields[j], factors[j], weights, start, stop)


@kernel
def _squared_distances(
    truth: ndarray, fields: ndarray, factors: ndarray, weights: ndarray, sums: ndarray
) -> None:
    in_parallel(_distances_on_chunk, len(sums), (truth, fields, factors, weights, sums))


def distances(truth: Tensor, fields: Tensor, factors: list[float], weights: Tensor) -> list[float]:
    """Return the weighted norm of truth - factor fields, for each channel.

    `fields` may be overwritten.
    """
    if not fields.is_cpu:
        errors = torch.addcmul(
            truth, fields, truth.new_tensor(factors)[:, None], value=-1, out=fields
        )
        return (errors.square_() @ weights).sqrt().tolist()
    sums = np.empty((chunk_count(len(weights), 4096), len(factors)))
    _squared_distances(truth.numpy(), fields.numpy(), np.array(factors), weights.numpy(), sums)
    return np.sqrt(sums.sum(0)).tolist()


@kernel
def _project(
    basis: ndarray, norms: ndarray, row: ndarray, combination: ndarray
) -> tuple[float, float, float]:
    size = len(row) - 1
    zero = simd.zeros(SIXTEEN)
    projected = 0.0
    cancellation = 0.0
    for i in range(size):
        at = i * basis.shape[1]
        whole = (i + 1) // 16 * 16
        sums = zero
        for j in range(0, whole, 16):
            sums = fma(load(basis, at + j, zero), load(row, j, zero), sums)
        inside = simd.total(sums)
        for j in range(whole, i + 1):
            inside += item(basis, at + j) * item(row, j)
        projected += inside * inside
        for j in range(0, whole, 16):
            store(
                combination, j, fma(load(basis, at + j, zero), -inside, load(combination, j, zero))
            )
        for j in range(whole, i + 1):
            combination[j] -= item(basis, at + j) * inside
    for j in range(size):
        cancellation += (combination[j] * norms[j]) ** 2
    combination[size] = 1.0
    return row[size], projected, cancellation


def project(basis: Tensor, norms: Tensor, row: Tensor) -> tuple[Tensor, float, float, float]:
    """Take one step of Gram-Schmidt, from a Gram `row` and the leading block T of the
    lower-triangular `basis`.

    With r the row without its last entry and p = Tᵀ T r, it gives (-p, 1), that entry, ‖T r‖² and
    ‖norms p‖².
    """
    if row.is_cpu:
        combination = np.zeros(row.shape[0])
        norm_squared, projected, cancellation = _project(
            basis.numpy(), norms.numpy(), row.numpy(), combination
        )
        return torch.from_numpy(combination), norm_squared, projected, cancellation
    return on_gpu().project(basis, norms, row)
