"""Sums of powers of linear forms, Σ c (a·x)^k, at a cost that does not grow with their number.

By the multinomial theorem (a·x)^k = Σ weight(m) m(a) m(x) over the monomials m of degree k. So the
sum is the polynomial in x whose coefficients are the weighted moments of the a's, and the same with
a and x exchanged.
"""

import itertools
import math
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.jit import VECTOR_BYTES, helper, kernel
from oga_ray.kernels.simd.memory import aligned_zeros
from oga_ray.kernels.simd.tasks import in_parallel
from oga_ray.kernels.simd.vectors import Lanes, fma, item, load, store

# The points that are handled at a time. They fill eight registers, which share a monomial's
# bookkeeping.
WIDTH = VECTOR_BYTES // 2
LANES = (0.0,) * (WIDTH // 8)
PARTS = (0,) * 8
# In single precision, after this many points, sums are carried on in double: rounding errors grow
# with the sum.
SHORT_SUM = 1024
# The fewest monomials that are summed in single precision. Fewer gain little, and come with few
# axes, where a long run of points has one sign.
FEWEST_IN_SINGLE = 500


class Vectors(NamedTuple):
    """Groups of vectors (column - origin, last). All fields but the first have a row per group.

    An array with an entry per vector has a single row, or a row per group if the groups share
    columns.
    """

    columns: ndarray
    origins: ndarray
    lasts: ndarray  # Empty rows stand for ones.
    blocks: ndarray  # The group's first block of WIDTH columns, and the one after its last.


@cache
def _monomials(variables: int, degree: int) -> tuple[ndarray, ndarray]:
    """Return the monomials of one degree less, as ascending lists of variables, and the weights of
    their multiples.

    Column 0 of a list is 1 if it differs from the one before it in more than its last variable.
    """
    parents = list(itertools.combinations_with_replacement(range(variables), degree - 1))
    table = [
        [i == 0 or parent[:-1] != parents[i - 1][:-1], *parent] for i, parent in enumerate(parents)
    ]
    weights = [
        math.factorial(degree) / math.prod(map(math.factorial, Counter(monomial).values()))
        for monomial in itertools.combinations_with_replacement(range(variables), degree)
    ]
    return np.array(table, np.int64), np.array(weights)


@helper
def _copy_block(source: ndarray, start: int, shift: float, target: ndarray, offset: int) -> None:
    if start + WIDTH <= len(source):
        store(target, offset, load(source, start, simd.repeat(simd.zeros(LANES), PARTS)) - shift)
        for at in range(start + 2 * WIDTH, start + 3 * WIDTH, 8):
            simd.prefetch(source, at)
    else:
        for p in range(WIDTH):
            target[offset + p] = source[start + p] - shift if start + p < len(source) else 0.0


@helper
def _copy_vectors(
    vectors: Vectors, group: int, block: int, x: ndarray, offset: int, stride: int
) -> None:
    columns = vectors.columns
    origin = vectors.origins[group]
    last = vectors.lasts[group]
    for j in range(len(columns)):
        _copy_block(columns[j], block * WIDTH, origin[j], x, offset + j * stride)
    if len(last):
        _copy_block(last, block * WIDTH, 0.0, x, offset + len(columns) * stride)


@helper
def _moments_of_group(
    task: int, vectors: Vectors, parents: ndarray, lanes: Lanes, all_masses: ndarray, outs: ndarray
) -> None:
    # A group's channels follow each other, while it is in the cache.
    group, channel = divmod(task, len(outs))
    masses = all_masses[channel, group % all_masses.shape[1]]
    out = outs[channel, group]
    narrow = simd.zeros(lanes)
    depth = parents.shape[1] - 1
    variables = len(vectors.columns) + 1
    stem = wide = simd.repeat(narrow, PARTS)
    width = len(lanes) * len(PARTS)
    x = aligned_zeros((variables + 1) * width, lanes)
    sums = aligned_zeros(len(out) * len(lanes), lanes)
    x[:] = 1.0
    start = vectors.blocks[group, 0]
    stop = vectors.blocks[group, 1]
    step = width // WIDTH
    for block in range(start, stop, step):
        for part in range(step):
            _copy_vectors(vectors, group, block + part, x, part * WIDTH, width)
            _copy_block(masses, (block + part) * WIDTH, 0.0, x, variables * width + part * WIDTH)
        at = 0
        for row in range(0, parents.size, depth + 1):
            if item(parents, row):
                stem = load(x, variables * width, wide)
                for level in range(1, depth):
                    stem = stem * load(x, item(parents, row + level) * width, wide)
            first = item(parents, row + depth) if depth else 0
            product = stem * load(x, first * width, wide) if depth else stem
            for j in range(first, variables):
                store(
                    sums,
                    at,
                    simd.fold_products(product, load(x, j * width, wide), load(sums, at, narrow)),
                )
                at += len(lanes)
        if block + step >= stop or (
            step > 1 and (block + step - start) % (SHORT_SUM // WIDTH) == 0
        ):
            for monomial in range(len(out)):
                out[monomial] += simd.total(load(sums, monomial * len(lanes), narrow))
                store(sums, monomial * len(lanes), narrow)


@kernel
def _moments(
    vectors: Vectors, parents: ndarray, lanes: Lanes, masses: ndarray, sums: ndarray
) -> None:
    in_parallel(
        _moments_of_group, len(sums) * len(vectors.blocks), (vectors, parents, lanes, masses, sums)
    )


@helper
def _polynomial_on_group(
    task: int, vectors: Vectors, parents: ndarray, by_group: ndarray, outs: ndarray
) -> None:
    group, channel = divmod(task, len(outs))
    coefficients = by_group[channel, group]
    out = outs[channel, group % outs.shape[1]]
    zero = simd.repeat(simd.zeros(LANES), PARTS)
    depth = parents.shape[1] - 1
    variables = len(vectors.columns) + 1
    x = aligned_zeros((variables + 1) * WIDTH, out)
    total_at = variables * WIDTH
    x[:] = 1.0
    for block in range(vectors.blocks[group, 0], vectors.blocks[group, 1]):
        _copy_vectors(vectors, group, block, x, 0, WIDTH)
        _copy_block(out, block * WIDTH, 0.0, x, total_at)
        at = 0
        branch = zero
        for parent in range(len(parents)):
            first = parents[parent, depth] if depth else 0
            leaves = zero
            for j in range(first, variables):
                leaves = fma(load(x, j * WIDTH, zero), item(coefficients, at), leaves)
                at += 1
            branch = fma(leaves, load(x, first * WIDTH, zero), branch) if depth else leaves
            if parent + 1 == len(parents) or parents[parent + 1, 0]:
                for level in range(1, depth):
                    branch = branch * load(x, parents[parent, level] * WIDTH, zero)
                store(x, total_at, load(x, total_at, zero) + branch)
                branch = zero
        if (block + 1) * WIDTH <= len(out):
            store(out, block * WIDTH, load(x, total_at, zero))
        else:
            for p in range(len(out) - block * WIDTH):
                out[block * WIDTH + p] = x[total_at + p]


@kernel
def _add_polynomials(
    vectors: Vectors, parents: ndarray, coefficients: ndarray, out: ndarray
) -> None:
    in_parallel(
        _polynomial_on_group, len(out) * len(vectors.blocks), (vectors, parents, coefficients, out)
    )


def add_powers(
    sources: Vectors,
    masses: ndarray,
    degree: int,
    targets: Vectors,
    out: ndarray,
    dtype: type = np.float64,
) -> None:
    """Add Σ masses (source·target)^degree, over the sources of its group, to each target's entry of
    `out`.

    The first axis of `masses` and `out` runs over channels, each with sums of its own. With `dtype`
    float32, the moments may be summed in single precision, two blocks at a time: only the last
    sources may fill an odd number.
    """
    parents, weights = _monomials(len(sources.columns) + 1, degree)
    sums = np.zeros((len(masses), len(sources.blocks), len(weights)))
    zero = dtype(0) if len(weights) >= FEWEST_IN_SINGLE else np.float64(0)
    _moments(sources, parents, (zero,) * (WIDTH // zero.itemsize), masses, sums)
    _add_polynomials(targets, parents, weights * sums, out)
