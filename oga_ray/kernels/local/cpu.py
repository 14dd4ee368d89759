"""The fused CPU kernels for local neurons.

Points come in whole vectors, and sums are formed in a fixed order.
"""

import math

import numpy as np

from oga_ray.kernels.local.neurons import LOGARITHM, MAX_ORDER, ONSET, SINE
from oga_ray.kernels.simd import vectors as simd
from oga_ray.kernels.simd.activations import exp, log, sine_and_cosine
from oga_ray.kernels.simd.jit import helper, kernel
from oga_ray.kernels.simd.memory import aligned_zeros
from oga_ray.kernels.simd.tasks import in_parallel
from oga_ray.kernels.simd.vectors import EIGHT, SIXTEEN, Vector

LANES = len(SIXTEEN)
# The tasks that share a kernel's work. It is fixed, so that no sum depends on the threads.
TASKS = 8
# Below this argument a sigmoid counts as 0. That also keeps subnormal numbers out of the matrices.
VANISHED = -60.0
# How many limits a span counts as, if a spreading neuron crosses a whole cell unseen.
CROSSING = 6.0
NEAR_POLE = 1e-4  # A pole's least argument in a cell counts as at least this share of its largest.
_WIDTH = 2 + MAX_ORDER  # The entries in a row of the chain rule.
_TURNED = 256  # The columns that are transposed at a time.
Array = np.ndarray


@helper
def _store(work: Array, vectors: tuple[Vector, ...]) -> None:
    for index in range(len(vectors)):
        simd.store(work, index * LANES, vectors[index])


@helper
def _prepare(points: Array, at: int, neurons: Array, index: int, work: Array) -> bool:
    """Write σ, ..., σ⁽⁴⁾, ∂z/∂xᵢ and ∂²z/∂xᵢ² at one vector of points to `work`.

    False if σ vanishes there.

    The last row of `points` has their subdomains.
    """
    dim = len(points) - 1
    count = points.shape[1]
    own = index * neurons.shape[1]
    zero = simd.zeros(SIXTEEN)
    z = zero
    for axis in range(dim):
        y = simd.load(points, axis * count + at, zero) - simd.item(neurons, own + 1 + dim + axis)
        curvature = simd.item(neurons, own + 1 + 2 * dim + axis)
        mean_slope = simd.fma(y, curvature, simd.item(neurons, own + 1 + axis))
        z = simd.fma(y, mean_slope, z)
        slope = simd.fma(y, curvature, mean_slope)
        simd.store(work, (MAX_ORDER + 1 + axis) * LANES, slope)
        simd.store(work, (MAX_ORDER + 1 + dim + axis) * LANES, zero + 2 * curvature)
    similarity = simd.item(neurons, own + 4 * dim + 2)
    if similarity > 0:
        age = simd.load(points, (dim - 1) * count + at, zero) - simd.item(neurons, own + 2 * dim)
        inverse = 1.0 / simd.maximum(age, ONSET)
        factor = inverse if similarity == 1 else simd.sqrt(inverse)
        z = z * factor
        for row in range(MAX_ORDER + 1, MAX_ORDER + 1 + 2 * dim):
            simd.store(work, row * LANES, simd.load(work, row * LANES, zero) * factor)
        in_time = (MAX_ORDER + dim) * LANES
        simd.store(work, in_time, simd.load(work, in_time, zero) - z * inverse * similarity)
    z = z + simd.item(neurons, own)
    subdomain = simd.item(neurons, own + 4 * dim + 4)
    apart = simd.load(points, dim * count + at, zero) - subdomain
    inside = simd.exceeds(zero + (0.5 if subdomain >= 0 else math.inf), apart * apart)
    activation = simd.item(neurons, own + 4 * dim + 3)
    if activation >= LOGARITHM:
        inverse = 1.0 / z
        power = 0.0 if activation == LOGARITHM else -0.5
        value = (log(z) if activation == LOGARITHM else simd.sqrt(inverse)) * inside
        first = (inside if activation == LOGARITHM else value * power) * inverse
        second = first * inverse * (power - 1)
        third = second * inverse * (power - 2)
        _store(work, (value, first, second, third, third * inverse * (power - 3)))
        return True
    if activation == SINE:
        sine, cosine = sine_and_cosine(z)
        sine = sine * inside
        cosine = cosine * inside
        _store(work, (sine, cosine, zero - sine, zero - cosine, sine))
        return True
    inside = inside * simd.exceeds(z, VANISHED)
    if simd.total(inside) == 0:
        return False
    decay = exp(zero - z)
    value = inside / (decay + 1.0)
    first = value * value * decay
    second = first * simd.fma(value, -2.0, 1.0)
    _store(
        work,
        (
            value,
            first,
            second,
            first * simd.fma(first, -6.0, 1.0),
            second * simd.fma(first, -12.0, 1.0),
        ),
    )
    return True


@helper
def _product(work: Array, rule: Array, row: int) -> Vector:
    zero = simd.zeros(SIXTEEN)
    order = simd.item(rule, row * _WIDTH + 1)
    product = simd.load(work, order * LANES, zero)
    for factor in range(order):
        product = product * simd.load(
            work, (MAX_ORDER + 1 + simd.item(rule, row * _WIDTH + 2 + factor)) * LANES, zero
        )
    return product


@helper
def _features(
    task: int,
    points: Array,
    neurons: Array,
    rule: Array,
    ranges: Array,
    slopes: Array,
    out: Array,
    start: int,
) -> None:
    work = aligned_zeros((MAX_ORDER + 2 * len(points)) * LANES, out)
    zero = simd.zeros(SIXTEEN)
    count = points.shape[1]
    for index in range(task, len(neurons), TASKS):
        first = simd.item(ranges, 2 * index)
        last = simd.item(ranges, 2 * index + 1)
        for at in range(0, count if first < last else 0, LANES):
            if _prepare(points, at, neurons, index, work):
                place = index * out.shape[1] + start + at
                total = simd.load(out, place, zero)
                for row in range(first, last):
                    total = simd.fma(
                        _product(work, rule, row), simd.load(slopes, row * count + at, zero), total
                    )
                simd.store(out, place, total)


@kernel
def add_features(
    points: Array, neurons: Array, rule: Array, ranges: Array, slopes: Array, out: Array, start: int
) -> None:
    """Add Σ slope × product of the chain `rule` to `out`, which has a row per neuron, from the
    column `start` on.

    `ranges` has for each neuron the first of its rows of the rule, and the one after the last.
    """
    in_parallel(_features, TASKS, (points, neurons, rule, ranges, slopes, out, start))


@helper
def _sums(
    task: int,
    points: Array,
    neurons: Array,
    coefficients: Array,
    rule: Array,
    ranges: Array,
    out: Array,
) -> None:
    work = aligned_zeros((MAX_ORDER + 2 * len(points)) * LANES, out)
    zero = simd.zeros(SIXTEEN)
    count = points.shape[1]
    for at in range(task * LANES, count, TASKS * LANES):
        for index in range(len(neurons)):
            first = simd.item(ranges, 2 * index)
            last = simd.item(ranges, 2 * index + 1)
            if first < last and _prepare(points, at, neurons, index, work):
                for row in range(first, last):
                    total = simd.load(out, row * count + at, zero)
                    total = simd.fma(
                        _product(work, rule, row), simd.item(coefficients, index), total
                    )
                    simd.store(out, row * count + at, total)


@kernel
def add_sums(
    points: Array, neurons: Array, coefficients: Array, rule: Array, ranges: Array, out: Array
) -> None:
    """Add each product of the chain `rule`, summed over a network, to its row of `out`."""
    in_parallel(_sums, TASKS, (points, neurons, coefficients, rule, ranges, out))


@helper
def _moments(
    task: int, out: Array, ends: Array, nodes: Array, factors: Array, tree: Array, rows: Array
) -> None:
    """Do one task of `tree_moments`. The lanes of a vector are rows of `out`."""
    start, end = ends
    kinds = factors.shape[1]
    lanes = len(EIGHT)
    zero = simd.zeros(EIGHT)
    if task * lanes >= len(out):
        return
    sums = aligned_zeros(len(tree) * kinds * lanes, out)
    turned = aligned_zeros(_TURNED * lanes, out)
    for first in range(task * lanes, len(out), TASKS * lanes):
        own = out[first : first + lanes]
        sums[:] = 0.0
        for begin in range(0, len(nodes), _TURNED):
            count = min(_TURNED, len(nodes) - begin)
            for lane in range(len(own)):
                for point in range(count):
                    turned[np.uint64(point * lanes + lane)] = simd.item(
                        own, lane * out.shape[1] + start + begin + point
                    )
            for point in range(count):
                value = simd.load(turned, point * lanes, zero)
                node = simd.item(nodes, begin + point)
                for kind in range(kinds):
                    at = (node * kinds + kind) * lanes
                    factor = simd.item(factors, (begin + point) * kinds + kind)
                    simd.store(sums, at, simd.fma(value, factor, simd.load(sums, at, zero)))
        for node in range(len(tree) - 1, 0, -1):
            at = node * kinds * lanes
            above = int(tree[node, 0]) * kinds * lanes
            total = simd.load(sums, at, zero)
            simd.store(sums, above, simd.load(sums, above, zero) + total)
            for kind in range(1, kinds):
                moment = simd.fma(total, tree[node, kind], simd.load(sums, at + kind * lanes, zero))
                simd.store(
                    sums, above + kind * lanes, simd.load(sums, above + kind * lanes, zero) + moment
                )
        for row in range(len(rows)):
            at = (int(rows[row, 0]) * kinds + int(rows[row, 1])) * lanes
            for lane in range(len(own)):
                own[lane, end + row] = simd.item(sums, at + lane) * rows[row, 2]


@kernel
def tree_moments(
    out: Array, ends: Array, nodes: Array, factors: Array, tree: Array, rows: Array
) -> None:
    """Write the sums and first moments over subtrees of the columns from `ends[0]` on to those from
    `ends[1]` on.

    Each column has a node, and `factors` for its sum and its moments about that node. A row of
    `tree` has a node's parent, which goes before it, and its offsets from that. Each of `rows` has
    a node, a kind of sum, and a weight.
    """
    in_parallel(_moments, TASKS, (out, ends, nodes, factors, tree, rows))


@helper
def _spans(
    task: int,
    cells: Array,
    neurons: Array,
    limit: float,
    by_neuron: Array,
    by_cell: Array,
    a: Array,
) -> None:
    """Do one task of `add_unresolved`."""
    dim = (cells.shape[1] - 2) // 2
    spans = aligned_zeros(cells.shape[1], np.float64)
    for index in range(task, len(neurons), TASKS):
        own = neurons[index]
        bias = own[0]
        birth = own[2 * dim]
        similarity = own[-3]
        activation = own[-2]
        subdomain = own[-1]
        for cell in range(len(cells)):
            if subdomain >= 0 and subdomain != cells[cell, -1]:
                continue

            # The range of the argument over the cell, and how far it moves along each axis.
            low = bias
            high = bias
            widest = 0
            factor = 1.0
            if similarity:  # It is alike at all times, so it is judged in the middle of the cell's.
                age = (cells[cell, dim - 1] + cells[cell, 2 * dim - 1]) / 2 - birth
                factor = max(age, ONSET) ** -similarity
            for axis in range(dim):
                w = factor * own[1 + axis]
                c = factor * own[1 + 2 * dim + axis]
                centre = own[1 + dim + axis]
                first = cells[cell, axis] - centre
                last = cells[cell, dim + axis] - centre
                slope = w + c * (first + last)
                spans[axis] = (abs(slope) + 2 * abs(c) * (last - first)) * (last - first)
                left = first * (w + c * first)
                right = last * (w + c * last)
                least = min(left, right)
                most = max(left, right)
                if (w + 2 * c * first) * (w + 2 * c * last) < 0:
                    least = min(least, -w * w / (4 * c))
                    most = max(most, -w * w / (4 * c))
                low = low + least
                high = high + most
                if spans[axis] > spans[widest]:
                    widest = axis

            # It may cross the cell before the first points.
            if similarity and cells[cell, dim - 1] <= birth:
                crossing = limit * (1 + CROSSING * (1 - max(high - bias, bias - low)))
                if crossing > max(spans[widest], limit):
                    widest = dim - 1
                    spans[dim - 1] = crossing

            if activation >= LOGARITHM:
                # It is judged by the distance of its poles. Those of a sigmoid are π from the real
                # axis.
                widest = 0
                for axis in range(dim):
                    width = cells[cell, dim + axis] - cells[cell, axis]
                    spans[axis] = (
                        math.pi
                        * width
                        * math.sqrt(own[1 + 2 * dim + axis] / max(low, NEAR_POLE * high))
                    )
                    if spans[axis] > spans[widest]:
                        widest = axis

            # A sigmoid is flat far from where its argument vanishes.
            distance = 0.0 if activation else max(low, -high, 0.0)
            if spans[widest] > limit and distance < 30:
                unseen = (
                    cells[cell, -2] * ((spans[widest] / limit - 1) ** 2 * math.exp(-distance)) ** 2
                )
                by_neuron[index] += unseen
                by_cell[task, cell, widest] += unseen * a[index] ** 2


@kernel
def add_unresolved(
    cells: Array, neurons: Array, limit: float, by_neuron: Array, by_cell: Array, a: Array
) -> None:
    """Add up what `local.unresolved` returns.

    A row of `cells` has two corners, a weight and a subdomain. `a` has the network's coefficients.
    """
    in_parallel(_spans, TASKS, (cells, neurons, limit, by_neuron, by_cell, a))
