"""Fused kernels for scattered points on the CPU.

Points are packed in tiles that fit the first-level cache, and four neurons at a time sweep a tile.
A ReLU neuron that is zero on a tile's bounding box is skipped, so points that are sorted in space
cost less.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from oga_ray.kernels.activations import Activation, Relu
from oga_ray.kernels.dense.steps import (
    TILE,
    evaluate_tile,
    find_live,
    number_directions,
    pair_separate,
    pair_shared,
)
from oga_ray.kernels.points import Points
from oga_ray.kernels.simd.activations import Code, encode
from oga_ray.kernels.simd.jit import VECTOR_BYTES, chunk_count, chunk_table, helper, kernel
from oga_ray.kernels.simd.memory import aligned_zeros, large_empty
from oga_ray.kernels.simd.tasks import in_parallel
from oga_ray.kernels.simd.vectors import Lanes

NONE_FLIPPED = np.empty((0, 0), bool)


class Tiles(NamedTuple):
    """Points in tiles that fit the first-level cache, each with its bounding box."""

    points: ndarray  # (tile, axis, point)
    boxes: ndarray  # (tile, centre or radius, axis)
    chunks: ndarray  # See `chunks_of`.


class SignedRidges(NamedTuple):
    """Ridges as a kernel takes them, with the chunks on which each has its sign flipped."""

    rows: ndarray
    flipped: ndarray  # (chunk, neuron), or empty.
    may_be_dead: bool


def _pack(points: Points, dtype: type) -> tuple[Tiles, tuple[Any, ...]]:
    """Return the points in tiles, and the SIMD lanes for their precision."""
    coordinates = points.coordinates
    if missing := -points.count % TILE:
        coordinates = torch.cat([coordinates, coordinates[:, -1:].expand(-1, missing)], dim=1)
    view = coordinates.view(points.dim, -1, TILE).transpose(0, 1)
    tiles = large_empty(view.shape, dtype)
    torch.from_numpy(tiles).copy_(view)
    low = view.amin(2)
    high = view.amax(2)
    boxes = torch.stack([(low + high) / 2, (high - low) / 2 + 1e-12], dim=1).contiguous().numpy()
    return Tiles(tiles, boxes, points.layout(chunks_of)), (dtype(0),) * (
        VECTOR_BYTES // tiles.itemsize
    )


def chunks_of(points: Points) -> ndarray:
    """Return each task's first tile, and the one after its last."""
    tiles = -(-points.count // TILE)
    return chunk_table(chunk_count(tiles, 4), tiles)


@helper
def _signed(given: SignedRidges, task: int, like: ndarray) -> tuple[ndarray, ndarray]:
    """Return the neurons as this task takes them: as rows in the working precision,
    and as columns.
    """
    rows = given.rows
    flipped = given.flipped
    neurons = aligned_zeros(rows.shape, like)
    columns = aligned_zeros(rows.shape[::-1], rows)
    for i in range(len(rows)):
        sign = -1.0 if len(flipped) and flipped[task, i] else 1.0
        for j in range(rows.shape[1]):
            neurons[i, j] = columns[j, i] = sign * rows[i, j]
    return neurons, columns


@helper
def _pair_chunk(
    task: int,
    packed: Tiles,
    lanes: Lanes,
    given: SignedRidges,
    code: Code,
    fields: ndarray,
    out: ndarray,
) -> None:
    tiles = packed.points
    sums = out[task]
    neurons, columns = _signed(given, task, tiles)
    local = aligned_zeros(len(fields) * TILE, tiles)
    projected = aligned_zeros(2 * TILE, tiles)
    peaks = aligned_zeros(len(neurons), columns)
    live = aligned_zeros(len(neurons), np.int64)
    direction = number_directions(neurons)
    shared = 2 * (direction[-1] + 1) <= len(neurons)
    for index in range(packed.chunks[task, 0], packed.chunks[task, 1]):
        size = min(TILE, fields.shape[1] - index * TILE)
        nonzero = False
        for channel in range(len(fields)):
            source = fields[channel, index * TILE :]
            target = local[channel * TILE :]
            for p in range(size):
                target[p] = source[p]
                nonzero |= source[p] != 0
            for p in range(size, TILE):
                target[p] = 0
        if nonzero:
            count = find_live(columns, packed.boxes[index], given.may_be_dead, peaks, live)
            if shared:
                pair_shared(
                    tiles[index],
                    local,
                    neurons,
                    live[:count],
                    code,
                    lanes,
                    sums,
                    (direction, projected),
                )
            else:
                pair_separate(tiles[index], local, neurons, live[:count], code, lanes, sums)


@kernel
def _pair(
    packed: Tiles, lanes: Lanes, given: SignedRidges, code: Code, fields: ndarray, sums: ndarray
) -> None:
    in_parallel(_pair_chunk, len(packed.chunks), (packed, lanes, given, code, fields, sums))


@helper
def _evaluate_chunk(
    task: int,
    packed: Tiles,
    lanes: Lanes,
    given: SignedRidges,
    code: Code,
    by_chunk: ndarray,
    out: ndarray,
) -> None:
    tiles = packed.points
    coefficients = by_chunk[task % len(by_chunk)]
    neurons, columns = _signed(given, task, tiles)
    local = aligned_zeros(len(out) * TILE, tiles)
    peaks = aligned_zeros(len(neurons), columns)
    live = aligned_zeros(len(neurons), np.int64)
    for index in range(packed.chunks[task, 0], packed.chunks[task, 1]):
        for p in range(len(local)):
            local[p] = 0
        count = find_live(columns, packed.boxes[index], given.may_be_dead, peaks, live)
        evaluate_tile(tiles[index], neurons, coefficients, live[:count], code, lanes, local)
        for channel in range(len(out)):
            source = local[channel * TILE :]
            target = out[channel, index * TILE :]
            for p in range(min(TILE, len(target))):
                target[p] = source[p]


@kernel
def _evaluate(
    packed: Tiles,
    lanes: Lanes,
    given: SignedRidges,
    code: Code,
    coefficients: ndarray,
    out: ndarray,
) -> None:
    in_parallel(
        _evaluate_chunk, len(packed.chunks), (packed, lanes, given, code, coefficients, out)
    )


def _arguments(
    points: Points, activation: Activation, neurons: Tensor, flipped: ndarray, dtype: type
) -> tuple[Any, ...]:
    given = SignedRidges(neurons.numpy(), flipped, isinstance(activation, Relu))
    return *points.layout(_pack, dtype), given, encode(activation)


def evaluate_by_chunk(
    points: Points,
    activation: Activation,
    neurons: Tensor,
    flipped: ndarray,
    coefficients: ndarray,
    out: Tensor,
) -> None:
    """Evaluate a network whose signs and coefficients differ from one chunk of points to the next.

    `flipped` and `coefficients` have a row per chunk. A flipped neuron is σ(-t) there.
    """
    _evaluate(
        *_arguments(points, activation, neurons, flipped, np.float64), coefficients, out.numpy()
    )


def pair_by_chunk(
    points: Points,
    activation: Activation,
    neurons: Tensor,
    flipped: ndarray,
    fields: Tensor,
    dtype: type,
) -> ndarray:
    """Return the sums of `pair` for each chunk of points and each neuron."""
    sums = np.zeros((len(points.layout(chunks_of)), len(neurons)))
    _pair(*_arguments(points, activation, neurons, flipped, dtype), fields.numpy(), sums)
    return sums


def evaluate(
    points: Points, activation: Activation, neurons: Tensor, coefficients: Tensor, out: Tensor
) -> None:
    evaluate_by_chunk(points, activation, neurons, NONE_FLIPPED, coefficients.numpy()[None], out)


def pair(
    points: Points,
    activation: Activation,
    neurons: Tensor,
    fields: Tensor,
    dtype: type = np.float64,
) -> Tensor:
    """Do `kernels.pair`. With `dtype` float32, for a ReLU only, a tile is summed in single
    precision at twice the speed.
    """
    return add_chunks(pair_by_chunk(points, activation, neurons, NONE_FLIPPED, fields, dtype))


def add_chunks(sums: ndarray) -> Tensor:
    # Not sum(0) alone: NumPy would add a single column in another order than several.
    return torch.from_numpy(
        np.add.accumulate(sums, axis=0)[-1] if sums.shape[1] == 1 else sums.sum(0)
    )
