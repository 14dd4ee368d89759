"""The steps of a dense kernel on one tile of points. `cpu` explains the method."""

from typing import Any

import numpy as np
from numpy import ndarray

from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.activations import Code, activate
from oga_ray.kernels.simd.jit import VECTOR_BYTES, helper
from oga_ray.kernels.simd.memory import CACHE_LINE, aligned_zeros
from oga_ray.kernels.simd.vectors import Lanes, Vector, fma, item, load, store

# The points of a tile. With their fields, they fit the first-level cache up to about ten
# dimensions.
TILE = 256
# Its length is the number of vectors of points that are handled at a time: two, where there are 32
# registers.
ABREAST = (0,) * (VECTOR_BYTES // 64)


@helper
def _fetch_next(tile: ndarray, start: int, p: int, points: int) -> None:
    """While the first neurons sweep a tile, prefetch the next one, in step with `points` points
    from `p` on.
    """
    if start == 0:
        first = tile.size + p * len(tile)
        for at in range(first, first + points * len(tile), CACHE_LINE // tile.itemsize):
            simd.prefetch(tile, at)


@helper
def find_live(
    columns: ndarray, box: ndarray, skip_dead: bool, peaks: ndarray, live: ndarray
) -> int:
    """List the neurons that may be nonzero in `box`, and count them."""
    dim = box.shape[1]
    count = columns.shape[1]
    for i in range(count):
        peaks[i] = columns[dim, i]
    for j in range(dim):
        centre = box[0, j]
        radius = box[1, j]
        for i in range(count):
            peaks[i] += columns[j, i] * centre + abs(columns[j, i]) * radius
    found = 0
    for i in range(count):
        live[np.uint64(found)] = i
        found += (peaks[i] > 0) | (not skip_dead)
    return found


@helper
def _four(live: ndarray, start: int, count: int) -> tuple[int, int, int, int]:
    """Return the next four of a list. Its last entry fills a short group."""
    last = count - 1
    second = min(start + 1, last)
    third = min(start + 2, last)
    fourth = min(start + 3, last)
    return item(live, start), item(live, second), item(live, third), item(live, fourth)


@helper
def _project(
    source: ndarray, offset: int, neurons: ndarray, four: tuple[int, ...], zero: Vector
) -> tuple[Vector, ...]:
    """Return w·v for four neurons, where the components of v lie TILE apart from `offset` on."""
    width = neurons.shape[1]
    a = b = c = d = zero
    for j in range(width - 1):
        v = load(source, offset + j * TILE, zero)
        a = fma(v, item(neurons, four[0] * width + j), a)
        b = fma(v, item(neurons, four[1] * width + j), b)
        c = fma(v, item(neurons, four[2] * width + j), c)
        d = fma(v, item(neurons, four[3] * width + j), d)
    return a, b, c, d


@helper
def _biases(neurons: ndarray, four: tuple[int, ...]) -> tuple[float, ...]:
    width = neurons.shape[1]
    a = (four[0] + 1) * width
    b = (four[1] + 1) * width
    c = (four[2] + 1) * width
    d = (four[3] + 1) * width
    return item(neurons, a - 1), item(neurons, b - 1), item(neurons, c - 1), item(neurons, d - 1)


@helper
def _add_both(t: Vector, code: Code, r: Vector, flux: Vector, total: Vector) -> Vector:
    value, slope = activate(t, code)
    return fma(slope, flux, fma(value, r, total))


@helper
def pair_separate(
    tile: ndarray,
    local: ndarray,
    neurons: ndarray,
    live: ndarray,
    code: Code,
    lanes: Lanes,
    sums: ndarray,
) -> None:
    """Add one tile's share of `pair` to the sums of the live neurons, four at a time."""
    count = len(live)
    zero = simd.zeros(lanes)
    wide = simd.repeat(zero, ABREAST)
    step = len(lanes) * len(ABREAST)
    for start in range(0, count, 4):
        four = _four(live, start, count)
        bias = _biases(neurons, four)
        a = b = c = d = zero
        if len(local) == TILE:
            for p in range(0, TILE, step):
                _fetch_next(tile, start, p, step)
                t = _project(tile, p, neurons, four, wide)
                r = load(local, p, wide)
                a = simd.fold_products(activate(t[0] + bias[0], code)[0], r, a)
                b = simd.fold_products(activate(t[1] + bias[1], code)[0], r, b)
                c = simd.fold_products(activate(t[2] + bias[2], code)[0], r, c)
                d = simd.fold_products(activate(t[3] + bias[3], code)[0], r, d)
        else:
            for p in range(0, TILE, len(lanes)):
                _fetch_next(tile, start, p, len(lanes))
                t = _project(tile, p, neurons, four, zero)
                r = load(local, p, zero)
                flux = _project(local, TILE + p, neurons, four, zero)
                a = _add_both(t[0] + bias[0], code, r, flux[0], a)
                b = _add_both(t[1] + bias[1], code, r, flux[1], b)
                c = _add_both(t[2] + bias[2], code, r, flux[2], c)
                d = _add_both(t[3] + bias[3], code, r, flux[3], d)
        totals = (simd.total(a), simd.total(b), simd.total(c), simd.total(d))
        for member in range(min(4, count - start)):
            sums[four[member]] += totals[member]


@helper
def pair_shared(
    tile: ndarray,
    local: ndarray,
    neurons: ndarray,
    live: ndarray,
    code: Code,
    lanes: Lanes,
    sums: ndarray,
    shared: Any,
) -> None:
    """Add the sums of `pair_separate`, bit for bit, with one projection for all neurons of one
    direction.

    `shared` holds the neurons' `number_directions`, and room for the projections.
    """
    zero = simd.zeros(lanes)
    direction, projected = shared
    gradient = len(local) > TILE
    current = -1
    for i in live:
        if direction[i] != current:
            current = direction[i]
            for p in range(0, TILE, len(lanes)):
                store(projected, p, _project(tile, p, neurons, (i, i, i, i), zero)[0])
                if gradient:
                    store(
                        projected,
                        TILE + p,
                        _project(local, TILE + p, neurons, (i, i, i, i), zero)[0],
                    )
        bias = neurons[i, -1]
        total = zero
        for p in range(0, TILE, len(lanes)):
            t = load(projected, p, zero) + bias
            r = load(local, p, zero)
            if gradient:
                total = _add_both(t, code, r, load(projected, TILE + p, zero), total)
            else:
                total = fma(activate(t, code)[0], r, total)
        sums[i] += simd.total(total)


@helper
def number_directions(neurons: ndarray) -> ndarray:
    """Number the neurons' directions, so that consecutive neurons that differ in the bias alone
    have one number.
    """
    direction = aligned_zeros(len(neurons), np.int64)
    for i in range(1, len(neurons)):
        differs = False
        for j in range(neurons.shape[1] - 1):
            differs |= neurons[i, j] != neurons[i - 1, j]
        direction[i] = direction[i - 1] + differs
    return direction


@helper
def _combine(values: Any, factors: Any, total: Vector) -> Any:
    total = fma(values[1], factors[1], fma(values[0], factors[0], total))
    return fma(values[3], factors[3], fma(values[2], factors[2], total))


@helper
def evaluate_tile(
    tile: ndarray,
    neurons: ndarray,
    coefficients: ndarray,
    live: ndarray,
    code: Code,
    lanes: Lanes,
    local: ndarray,
) -> None:
    """Add the live neurons' values on one tile to `local`, four at a time."""
    count = len(live)
    zero = simd.repeat(simd.zeros(lanes), ABREAST)
    step = len(lanes) * len(ABREAST)
    width = neurons.shape[1]
    for start in range(0, count, 4):
        four = _four(live, start, count)
        bias = _biases(neurons, four)
        outer = (
            coefficients[four[0]],
            coefficients[four[1]] * (start + 1 < count),
            coefficients[four[2]] * (start + 2 < count),
            coefficients[four[3]] * (start + 3 < count),
        )
        for p in range(0, TILE, step):
            _fetch_next(tile, start, p, step)
            t = _project(tile, p, neurons, four, zero)
            a = activate(t[0] + bias[0], code)
            b = activate(t[1] + bias[1], code)
            c = activate(t[2] + bias[2], code)
            d = activate(t[3] + bias[3], code)
            store(local, p, _combine((a[0], b[0], c[0], d[0]), outer, load(local, p, zero)))
            if len(local) > TILE:
                slopes = (a[1] * outer[0], b[1] * outer[1], c[1] * outer[2], d[1] * outer[3])
                for j in range(width - 1):
                    inner = (
                        item(neurons, four[0] * width + j),
                        item(neurons, four[1] * width + j),
                        item(neurons, four[2] * width + j),
                        item(neurons, four[3] * width + j),
                    )
                    at = (j + 1) * TILE + p
                    store(local, at, _combine(slopes, inner, load(local, at, zero)))
